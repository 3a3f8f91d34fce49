"""Totals from random samples of whole censuses: the SLM, k-NN, GREG and the plain expansion.

Each run samples plots from a population whose total is known, and every method estimates the total
of the other units with 90% limits. Moscow Mountain is bundled, and two populations are simulated.
With --data, the folder's tally.csv, moose.csv and bcef.csv are resampled too. They come from the
R packages yaImpute (TallyLake), sptotal (AKmoose_df) and spNNGP (BCEF), and have the columns x, y
and those of the formulas below. Bias, error (RMSE) and width are in per cent of the true total.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from forest_simulation import LEVEL, XY, study_parser
from joblib import Parallel, delayed
from sklearn.cluster import KMeans

import spatreg as sr


def simulated(kind, seed):
    """Draw 400 cells with a trend in `a` and a spatial pattern. Half of the patchy ones are 0."""
    rng, axis = np.random.default_rng([seed, 1]), np.linspace(0, 1, 20)
    cells = pd.DataFrame({"x": np.tile(axis, 20), "y": np.repeat(axis, 20)})
    cells["a"] = rng.standard_normal(400)
    field = sr.cov.Exponential(0.5, 0.2)
    signal = cells.a / 2 + sr.simulate.gaussian_field(
        cells, field, nugget=0.3, coords=XY, random_state=rng
    )
    if kind == "Gaussian":
        return cells.assign(z=10 + signal)
    present = rng.uniform(size=400) < 1 / (1 + np.exp(-2 * signal))
    return cells.assign(z=present * rng.gamma(2, np.exp(signal / 2)))


def cases(folder):
    """Yield a name, a census or the kind of simulated one, a formula and the size of a sample."""
    moscow = sr.datasets.load("moscow").rename(columns={"EASTING": "x", "NORTHING": "y"})
    moscow = moscow[[*XY, "Total_BA", "THPL_BA", "HTMEAN", "CCMEAN"]]
    moscow.attrs.clear()  # pandas would copy them with every column that is read
    yield "Moscow, all species", moscow, "Total_BA ~ HTMEAN + CCMEAN", 50
    yield "Moscow, cedar", moscow, "THPL_BA ~ HTMEAN + CCMEAN", 50
    if folder is not None:
        tally, moose, bcef = (pd.read_csv(folder / f"{n}.csv") for n in ("tally", "moose", "bcef"))
        yield "moose", moose.dropna(), "count ~ stratum", 80
        yield "Tally Lake, spruce", tally, "spruce ~ slope + b4", 80
        yield "Tally Lake, Douglas-fir", tally, "douglas ~ slope + b4", 100
        yield "BCEF", bcef[:1000], "height ~ cover", 80
    for kind in ("Gaussian", "patchy"):
        yield kind, kind, "z ~ a", 80


def run(census, formula, n, seed, transforms):
    """Return each method's estimate and limits for the unsampled units, and their true total."""
    warnings.simplefilter("ignore", sr.FitWarning)
    census = simulated(census, seed) if isinstance(census, str) else census
    y, plots = formula.split()[0], census.sample(n, random_state=seed)
    rest, found = census.drop(plots.index), {}
    if transforms:
        for name in ("sqrt", "log1p", "log")[: 2 + (census[y] > 0).all()]:
            model = sr.SLM(formula, coords=XY, response_transform=name).fit(plots)
            found[f"SLM, {name}"] = total = model.predict_total(rest, level=LEVEL)
            assert np.isclose(model.predict(rest).sum(), total.estimate.item(), rtol=1e-9)
    else:
        model = sr.SLM(formula, coords=XY).fit(plots)
        found["SLM"] = model.predict_total(rest, level=LEVEL)
        found["SLM, model's limits"] = model.predict_total(rest, level=LEVEL, limits="model")
        found["k-NN"] = sr.KNN(formula, k=5).fit(plots).predict_total(rest, level=LEVEL)
        for name, design in {"GREG": formula, "expansion": f"{y} ~ 1"}.items():
            found[name] = sr.survey_total(design, plots, census, level=LEVEL) - plots[y].sum()
    truth = rest[y].sum()
    return [(name, *total.to_numpy()[0, [0, 2, 3]], truth) for name, total in found.items()]


def zones_run(census, formula, n, seed, zones):
    """Return the estimate, limits and truth of each zone's unsampled units, for each zoning."""
    warnings.simplefilter("ignore", sr.FitWarning)
    y, plots = formula.split()[0], census.sample(n, random_state=seed)
    rest, found = census.drop(plots.index), []
    model = sr.SLM(formula, coords=XY).fit(plots)
    for size, zone in zones.loc[rest.index].items():
        totals = model.predict_total(rest, by=zone, level=LEVEL)
        found.append(totals.assign(truth=rest[y].groupby(zone).sum(), size=size))
    return pd.concat(found)


def zones_study(name, census, formula, n, seeds, jobs):
    """Print the coverage for single units, and for compact zones of about 5 and 25 units."""
    zones = pd.DataFrame({1: np.arange(len(census))}, census.index)
    for size in (5, 25):
        clusters = KMeans(len(census) // size, n_init=1, random_state=0)
        zones[size] = clusters.fit_predict(census[list(XY)])
    runs = pd.concat(
        Parallel(jobs)(delayed(zones_run)(census, formula, n, s, zones) for s in seeds)
    )
    runs = runs.assign(high=runs.truth > runs.upper, held=runs.eval("lower <= truth <= upper"))
    for size, part in runs.groupby("size"):
        richest = part[part.truth >= part.truth.quantile(0.9)]
        shares = part.held.mean(), part.high.mean(), richest.held.mean()
        print(f"| {name} | {size} | {' | '.join(f'{share:.2f}' for share in shares)} |", flush=True)


def scores(runs):
    errors, scale = runs.estimate - runs.truth, 100 / runs.truth.mean()
    low, high = (runs.truth < runs.lower).mean(), (runs.truth > runs.upper).mean()
    return (
        f"{scale * errors.mean():+.1f} ({scale * errors.sem():.1f}) | "
        f"{scale * np.sqrt((errors**2).mean()):.1f} | {1 - low - high:.3f} | {high:.3f} | "
        f"{scale * (runs.upper - runs.lower).mean():.2f}"
    )


def main():
    parser = study_parser(__doc__, runs=500)
    parser.add_argument("--data", type=Path, help="the folder of the other censuses")
    parser.add_argument("--transforms", action="store_true", help="compare transformed responses")
    parser.add_argument("--zones", action="store_true", help="score stands and small zones")
    parser.add_argument("--only", default="", help="a part of the names of the populations to run")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    chosen = [case for case in cases(options.data) if options.only in case[0]]
    if options.zones:
        print("| population | units in a zone | coverage | truth above | richest tenth |")
        print("|---" * 5 + "|")
        for case in (case for case in chosen if not isinstance(case[1], str)):
            zones_study(*case, seeds, options.jobs)
        return
    print("| population | method | bias | error | coverage | truth above | width |")
    print("|---" * 7 + "|")
    for name, *case in chosen:
        runs = Parallel(options.jobs)(delayed(run)(*case, s, options.transforms) for s in seeds)
        columns = ["method", "estimate", "lower", "upper", "truth"]
        table = pd.DataFrame([row for rows in runs for row in rows], columns=columns)
        for method, part in table.groupby("method", sort=False):
            print(f"| {name} | {method} | {scores(part)} |", flush=True)


if __name__ == "__main__":
    main()
