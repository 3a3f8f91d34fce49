"""The resampling experiment of Ver Hoef and Temesgen (2013), on the Moscow Mountain plots.

The 165 plots stand for a whole population. Each run samples some, at random or mostly from the
north-west, and predicts the others and the total. Monte Carlo standard errors are in brackets.
"""

from forest_simulation import assess, paper_scores, repeat, seven_methods, show, study_parser

import spatreg as sr

FORMULA = "Total_BA ~ HTMEAN + HTSTD + CCMEAN + INTMEAN + ELEVMEAN"
COORDS = ("EASTING", "NORTHING")


def run(case, rng):
    population, n, design = case
    plots, rest = sr.simulate.sample_plots(population, n, design, coords=COORDS, random_state=rng)
    models = seven_methods(FORMULA, COORDS)
    return {name: assess(model, plots, rest, "Total_BA") for name, model in models.items()}


def main():
    parser = study_parser(__doc__, runs=500)
    parser.add_argument("--plots", type=int, default=50, help="the size of each sample")
    options = parser.parse_args()
    population = sr.datasets.load("moscow")
    population.attrs.clear()  # pandas would copy them with every column that is read
    for design in ("balanced", "unbalanced"):
        results = repeat(run, (population, options.plots, design), options)
        show(f"Moscow Mountain, {design}, n = {options.plots}", results, paper_scores())


if __name__ == "__main__":
    main()
