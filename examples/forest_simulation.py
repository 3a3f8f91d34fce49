"""The simulation study of Ver Hoef and Temesgen (2013): the spatial linear model against k-NN.

Four studies print Markdown tables, with Monte Carlo standard errors in brackets:

methods    seven methods on Gaussian, Poisson and binary populations (the paper's Table 1)
glmm       the GLMM beside the SLM, on the Poisson and binary populations
errors     standard errors that vary from point to point: SLM, IterVar and kNNGeo
lognormal  totals of a log-normal response, back-transformed in three ways

MAH and MSN are k-NN with the Mahalanobis or the most-similar-neighbour distance and 1 or 5 donors,
bstNN chooses both from the data, and LM is least squares. RMSPE is the root mean squared prediction
error, and SRB the bias over the standard deviation of the errors. The populations follow the
paper's printed recipe, which does not give its populations exactly. Unlike the paper, LM and SLM
use t quantiles, and the MSN errors come from a refit without each plot.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

import spatreg as sr

XY, LEVEL = ("x", "y"), 0.9
FORMULA = "z ~ x1 + x2 + x4 + x5 + x7 + x8"
# A sample that is all 1 gives intervals of no width, whose coverage rounding must not decide.
SLACK = 1e-9
KINDS = ("gaussian", "poisson", "binary")


def seven_methods(formula, coords):
    return {
        "MAH1": sr.KNN(formula, k=1, distance="mahalanobis"),
        "MAH5": sr.KNN(formula, k=5, distance="mahalanobis"),
        "MSN1": sr.KNN(formula, k=1, distance="msn"),
        "MSN5": sr.KNN(formula, k=5, distance="msn"),
        "bstNN": sr.KNN(formula, k="auto", distance="auto"),
        "LM": sr.OLS(formula),
        "SLM": sr.SLM(formula, coords=coords),
    }


def assess(model, plots, rest, response, stat="total", ranks=False):
    """Fit one model to the plots, and score it on the other units and on the population."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sr.FitWarning)
        model.fit(plots)
    prediction, se, lower, upper = model.predict_interval(rest, LEVEL).to_numpy().T
    total = model.predict_total(rest, stat, include_sample=True, level=LEVEL, limits="model")
    total = total.iloc[0]
    observed, z = rest[response].to_numpy(), norm.ppf((1 + LEVEL) / 2)
    everything = np.r_[plots[response], observed]
    truth = everything.sum() if stat == "total" else everything.mean()
    return {
        "point error": np.mean(prediction - observed),
        "point square": np.mean((prediction - observed) ** 2),
        "point cover": sr.metrics.coverage(observed, lower - SLACK, upper + SLACK),
        "point normal": np.mean(np.abs(prediction - observed) <= z * se + SLACK),
        "total error": total.estimate - truth,
        "total square": (total.estimate - truth) ** 2,
        "total cover": total.lower - SLACK <= truth <= total.upper + SLACK,
        "total normal": abs(total.estimate - truth) <= z * total.se + SLACK,
        "correct": sr.metrics.share_correct(observed, prediction) if stat == "mean" else np.nan,
        "tau": sr.metrics.kendall_tau(observed, prediction, se) if ranks else np.nan,
        "converged": model.converged_,
        "warned": bool(caught),
        "constant": np.ptp(plots[response].to_numpy()) == 0,
    }


def repeat(run, case, options):
    """Return the scores of each method, a row a run. Each run has a random stream of its own."""
    seeds = np.random.SeedSequence(options.seed).spawn(options.runs)
    results = Parallel(options.jobs)(delayed(run)(case, np.random.default_rng(s)) for s in seeds)
    return {name: pd.DataFrame([r[name] for r in results], dtype=float) for name in results[0]}


def cell(value, error):
    """Round a figure to the second digit of its Monte Carlo error."""
    if not error > 0:
        return f"{value:.3f}"
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{digits}f} ({error:.{digits}f})"


def mean_of(column):
    return lambda runs: cell(runs[column].mean(), runs[column].sem())


def rmspe_of(what):
    def rmspe(runs):
        root = np.sqrt(runs[f"{what} square"].mean())
        return cell(root, runs[f"{what} square"].sem() / (2 * root))

    return rmspe


def srb_of(what):
    def srb(runs):
        errors = runs[f"{what} error"]
        spread = np.sqrt(runs[f"{what} square"].mean() - errors.mean() ** 2)
        return cell(errors.mean() / spread, errors.sem() / spread)

    return srb


def paper_scores():
    scores = {}
    for what in ("point", "total"):
        scores[f"{what}s: RMSPE"] = rmspe_of(what)
        scores[f"{what}s: SRB"] = srb_of(what)
        scores[f"{what}s: coverage"] = mean_of(f"{what} cover")
        scores[f"{what}s: coverage, normal quantile"] = mean_of(f"{what} normal")
    return scores | {"fits that warned": mean_of("warned")}


def show(title, results, scores):
    print(f"\n### {title}\n\n| | {' | '.join(results)} |\n|{'---|' * (len(results) + 1)}")
    for name, score in scores.items():
        print(f"| {name} | {' | '.join(score(runs) for runs in results.values())} |", flush=True)


def draw(kind, n, rng):
    population = sr.simulate.forest_population(kind, random_state=rng)
    population.attrs.clear()  # pandas would copy them with every column that is read
    return sr.simulate.sample_plots(population, n, random_state=rng)


def methods_run(kind, rng):
    plots, rest = draw(kind, 100, rng)
    models = seven_methods(FORMULA, XY)
    stat = "mean" if kind == "binary" else "total"
    return {name: assess(model, plots, rest, "z", stat) for name, model in models.items()}


def methods_study(options):
    for kind in options.kind:
        scores = paper_scores()
        if kind == "binary":
            scores = {"points: share correct": mean_of("correct")} | scores
            scores["samples that are all 0 or all 1"] = mean_of("constant")
        show(f"{kind.capitalize()}, n = 100", repeat(methods_run, kind, options), scores)


def glmm_run(kind, rng):
    """Where the sample is constant the GLMM is refused, and the SLM's constant stands for it."""
    plots, rest = draw(kind, 100, rng)
    stat, options = "total", {"family": "poisson", "nugget": None}
    if kind == "binary":
        stat, options = "mean", {"family": "binomial"}
    slm = assess(sr.SLM(FORMULA, coords=XY), plots, rest, "z", stat)
    if slm["constant"]:
        return {"SLM": slm, "GLMM": slm}
    glmm = sr.GLMM(FORMULA, coords=XY, **options)
    return {"SLM": slm, "GLMM": assess(glmm, plots, rest, "z", stat)}


def glmm_study(options):
    scores = {name: score for name, score in paper_scores().items() if "normal" not in name}
    scores["totals: coverage, if the sample varies"] = lambda runs: mean_of("total cover")(
        runs[runs.constant == 0]
    )
    scores["converged"] = mean_of("converged")
    for kind in (kind for kind in options.kind if kind != "gaussian"):
        show(f"{kind.capitalize()}, n = 100", repeat(glmm_run, kind, options), scores)


def errors_run(n, rng):
    plots, rest = draw("gaussian", n, rng)
    models = {
        "SLM": sr.SLM(FORMULA, coords=XY),
        "IterVar": sr.KNN(FORMULA, coords=XY, distance="mahalanobis", se="itervar"),
        "kNNGeo": sr.KNN(FORMULA, coords=XY, distance="mahalanobis", se="geo"),
    }
    return {name: assess(model, plots, rest, "z", ranks=True) for name, model in models.items()}


def errors_study(options):
    scores = paper_scores() | {"Kendall's tau": mean_of("tau"), "converged": mean_of("converged")}
    for n in (100, 30):
        show(f"Standard errors, Gaussian, n = {n}", repeat(errors_run, n, options), scores)


def lognormal_run(n, rng):
    """Draw log z as a trend in three covariates, an exponential field and noise, and total z."""
    axis = np.linspace(-1, 1, 20)
    cells = pd.DataFrame({"x": np.tile(axis, 20), "y": np.repeat(axis, 20)})
    cells[["a", "b", "c"]] = rng.standard_normal((400, 3))
    field = sr.simulate.gaussian_field(
        cells, sr.cov.Exponential(0.75, 0.5), nugget=0.25, coords=XY, random_state=rng
    )
    cells["z"] = np.exp(1 + 0.5 * cells.a - 0.25 * cells.b + 0.25 * cells.c + field)
    plots, rest = sr.simulate.sample_plots(cells, n, random_state=rng)
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        model = sr.SLM("z ~ a + b + c", coords=XY, response_transform="log").fit(plots)
        fitted = {"covariance": model.covariance_, "nugget": model.nugget_}
        on_logs = sr.SLM("log(z) ~ a + b + c", coords=XY, **fitted).fit(plots)
        total = model.predict_total(rest, level=LEVEL, random_state=rng).iloc[0]
    centre, se = on_logs.predict(rest, return_std=True)
    estimates = {
        'response_transform="log"': total.estimate,
        "exp(ŷ)": np.exp(centre).sum(),
        "exp(ŷ + v/2)": np.exp(centre + se**2 / 2).sum(),
    }
    truth = rest.z.sum()
    results = {name: {"estimate": value, "truth": truth} for name, value in estimates.items()}
    results['response_transform="log"'] |= {"low": truth < total.lower, "high": truth > total.upper}
    return results


def relative_bias(runs):
    ratio = runs.estimate.mean() / runs.truth.mean()
    error = (runs.estimate - ratio * runs.truth).sem() / runs.truth.mean()
    return cell(100 * (ratio - 1), 100 * error)


def lognormal_study(options):
    def share(expression):
        return lambda runs: mean_of("s")(runs.eval(f"s = {expression}")) if "low" in runs else ""

    scores = {
        "bias of the total, %": relative_bias,
        "coverage": share("1 - low - high"),
        "truth below the interval": share("low"),
        "truth above the interval": share("high"),
    }
    for n in (100, 30):
        show(f"Log-normal totals, n = {n}", repeat(lognormal_run, n, options), scores)


def study_parser(description, runs):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main():
    studies = {
        "methods": methods_study,
        "glmm": glmm_study,
        "errors": errors_study,
        "lognormal": lognormal_study,
    }
    parser = study_parser(__doc__, runs=2000)
    parser.add_argument("--study", nargs="+", choices=studies, default=list(studies))
    parser.add_argument("--kind", nargs="+", choices=KINDS, default=KINDS)
    options = parser.parse_args()
    for name in options.study:
        studies[name](options)


if __name__ == "__main__":
    main()
