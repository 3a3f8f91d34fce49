"""Measure how often each p-value falls to 0.05 or less when there is nothing to find.

Each study draws 60 plots on which its null hypothesis holds, and returns its p-values by name.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from scipy.special import expit
from sklearn.linear_model import Ridge

import spatreg as sr
from spatreg.cov import Exponential

XY, PLOTS, F = ("x", "y"), 60, "z ~ a + g"


def plots(rng, n=PLOTS):
    """Return plots with a treatment g, a block and a covariate a, none of which has an effect.

    The response is either `noise`, which is independent, or `z`, which adds a random field.
    """
    sites = rng.random((n, 2))
    data = pd.DataFrame(sites, columns=XY).assign(a=rng.normal(size=n), noise=rng.normal(size=n))
    data["g"], data["block"] = np.resize([*"ABCD"], n), np.arange(n) // 4 % 10
    return data.assign(z=field(sites, rng) + 0.5 * data["noise"])


def field(sites, rng):
    return np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.2)) @ rng.normal(size=len(sites))


def effects(name, model, test="kenward-roger"):
    return {
        f"{name}: coefficient": model.summary(test).coefficients["p"]["a"],
        f"{name}: anova": model.anova(test)["p"]["g"],
    }


def patterns(name, model, kinds):
    return {f"{name}: Moran, {kind}": model.moran(kind).p for kind in kinds}


def values(rng):
    data = plots(rng)
    noise, xy = data["noise"].to_numpy(), data[[*XY]].to_numpy()
    local = sr.local_moran(noise, xy)
    return {
        "Moran, inverse distance": sr.moran(noise, xy).p,
        "Moran, 8 neighbours": sr.moran(noise, xy, weights=8).p,
        "Moran, two-sided": sr.moran(noise, xy, alternative="two-sided").p,
        "Moran, permutations": sr.moran(noise, xy, permutations=99).p,
        "correlogram, one bin": sr.correlogram(noise, xy, n_bins=5).table["p"].iloc[1],
        "local Moran, one row": local["p"][0],
        "local Moran, least adjusted p": local["p_adjusted"].min(),
        "local Moran, permutations": sr.local_moran(noise, xy, permutations=39)["p"][0],
    }


def least_squares(rng):
    data = plots(rng)
    model = sr.OLS("noise ~ a + g + x + y", coords=XY).fit(data)
    found = effects("OLS", model) | patterns("OLS", model, ("raw", "whitened", "loo"))
    for test in ("hc0", "hc1", "hc2", "hc3"):
        found |= effects(f"OLS, {test}", model, test)
    without = sr.OLS("noise ~ a + x + y").fit(data)
    return found | {"OLS: likelihood ratio": sr.likelihood_ratio(without, model).p}


def gls(rng):
    model = sr.SLM(F, coords=XY).fit(plots(rng))
    found = effects("GLS, SLM", model) | effects("GLS, SLM, plain", model, "residual")
    found["contrasts: none, one pair"] = model.contrasts("g", adjust="none")["p"].iloc[0]
    for adjust in ("tukey", "holm", "bonferroni"):
        found[f"contrasts: {adjust}, any pair"] = model.contrasts("g", adjust=adjust)["p"].min()
    return found | patterns("SLM", model, ["whitened"])


def kriging(rng):
    model = sr.Kriging(F, coords=XY, covariance=Exponential(1, 0.2), nugget=0.25).fit(plots(rng))
    name = "Kriging, covariance given"
    return effects(name, model) | patterns(name, model, ["whitened"])


def surfaces(rng):
    data, found = plots(rng), {}
    data["z"] = np.sin(5 * data["x"]) * np.cos(4 * data["y"]) + 0.5 * data["noise"]
    for name, model in {"GAM": sr.GAM, "random filter": sr.EigenFilter}.items():
        fit = model(F, coords=XY).fit(data)
        found |= effects(name, fit) | patterns(name, fit, ["whitened"])
    return found


def additive(rng):
    data = plots(rng)
    data["z"] = np.sin(5 * data["x"]) * np.cos(4 * data["y"]) + 0.5 * data["noise"]
    model = sr.AdditiveModel(F, coords=XY).fit(data)
    return effects("additive", model) | patterns("additive", model, ["whitened"])


def autoregression(rng):
    data, found = plots(rng), {}
    distances = cdist(data[[*XY]], data[[*XY]])
    graph = (distances.argsort(axis=1).argsort(axis=1) <= 8) & (distances > 0)
    data["z"] = np.linalg.solve(np.eye(PLOTS) - 0.5 * graph / 8, data["noise"])
    for kind in ("error", "lag"):
        model = sr.SAR(F, coords=XY, kind=kind).fit(data)
        found |= effects(f"SAR, {kind}", model) | patterns(f"SAR, {kind}", model, ["whitened"])
    pair = (model("noise ~ a", coords=XY).fit(data) for model in (sr.OLS, sr.SAR))
    return found | {"SAR: likelihood ratio of rho": sr.likelihood_ratio(*pair, simulations=19).p}


def generalised(name, data, formula="count ~ a + g", **settings):
    model = sr.GLMM(formula, coords=XY, **settings).fit(data)
    return effects(name, model) | patterns(name, model, ["quantile"])


def counts(rng):
    data = plots(rng)
    data["count"] = rng.poisson(np.exp(1 + 0.7 * field(data[[*XY]], rng)))
    return generalised("GLMM, Poisson field", data)


def blocked_shares(rng):
    data = plots(rng).assign(trials=10)
    data["count"] = rng.binomial(10, expit(rng.normal(0, 0.7, 10)[data["block"]]))
    settings = {"family": "binomial", "trials": "trials", "covariance": None, "random": "block"}
    return generalised("GLMM, binomial blocks", data, **settings)


def clumps(rng):
    data = plots(rng).assign(count=rng.negative_binomial(2, 0.3, PLOTS))
    settings = {"family": "negative_binomial", "covariance": None}
    return generalised("GLMM, plain negative binomial", data, **settings)


def skewed_trial(rng):
    """Test 15 treatments in four blocks, where ML makes the spread far too small."""
    data = plots(rng).assign(g=np.resize([*"ABCDEFGHIJKLMNO"], PLOTS), block=np.arange(PLOTS) // 15)
    data["z"] = rng.gamma(3, np.exp(rng.normal(0, 0.4, 4)[data["block"]]))
    model = sr.GLMM(F, family="gamma", covariance=None, random="block").fit(data)
    return effects("GLMM, gamma trial", model)


def nets(rng):
    data = plots(rng).eval("z = z + a").eval("noise = noise + a")
    data = data.join(pd.DataFrame(rng.normal(size=(PLOTS, 40))).add_prefix("m"))
    terms, few = " + ".join(["a", *data.filter(regex="^m")]), {"alpha": 0.2, "n_alphas": 2, "cv": 2}
    plain = sr.GLSElasticNet(f"noise ~ {terms}", coords=XY, covariance=None, **few).fit(data)
    known = {"covariance": Exponential(1, 0.2), "nugget": 0.25}
    spatial = sr.GLSElasticNet(f"z ~ {terms}", coords=XY, **known, **few).fit(data)
    return patterns("elastic net", plain, ["raw"]) | patterns(
        "net, covariance given", spatial, ["whitened"]
    )


def held_out(rng):
    data, found = plots(rng), {}
    for design in ("random", "block"):
        result = sr.cross_validate(
            sr.OLS("noise ~ a + x + y"), data, coords=XY, cv=design, refit=False
        )
        found[f"OLS: Moran, held out, {design} folds"] = result.moran().p
    return found


def withheld(rng):
    """Return the p-values that are always NaN, so that one run shows it."""
    data = plots(rng)
    forward = sr.EigenFilter(F, coords=XY, selection="forward").fit(data)
    kriged = sr.Kriging(F, coords=XY).fit(data)
    return {
        **effects("Kriging", kriged),
        **patterns("Kriging", kriged, ("whitened", "loo")),
        **effects("forward filter", forward),
        **patterns("forward filter", forward, ("whitened", "loo")),
        **patterns("k-NN", sr.KNN(F, coords=XY).fit(data), ("raw", "loo")),
        **patterns("Learner", sr.Learner(Ridge(), F, coords=XY).fit(data), ("raw", "out_of_fold")),
        **patterns("SLM", sr.SLM(F, coords=XY).fit(data), ["loo"]),
        **patterns("SAR", sr.SAR(F, coords=XY).fit(data), ["loo"]),
        "SLM: Moran, held out": sr.cross_validate(sr.SLM(F, coords=XY), data, cv=2).moran().p,
    }


def ratio(null, alternative, data, **options):
    return sr.likelihood_ratio(null.fit(data), alternative.fit(data), **options).p


def ratios(rng):
    data = plots(rng)
    blocks, free = sr.GLS("noise ~ a", covariance=None, random="block"), sr.GLS("z ~ a", coords=XY)
    return {
        "likelihood ratio: a random factor": ratio(sr.OLS("noise ~ a"), blocks, data),
        "likelihood ratio: a given nugget": ratio(
            sr.GLS("z ~ a", coords=XY, nugget=0.25), free, data
        ),
    }


# With 19 simulations the test at 5% has the same level as with the default, at a tenth of the cost.
def field_ratio(rng):
    pair = sr.OLS("noise ~ a"), sr.GLS("noise ~ a", coords=XY)
    return {"likelihood ratio: a field": ratio(*pair, plots(rng), simulations=19)}


def trend_ratio(rng):
    pair = (sr.GLS(formula, coords=XY, method="ml") for formula in ("z ~ a", "z ~ a + x"))
    return {"likelihood ratio: a gradient, by ML": ratio(*pair, plots(rng), simulations=19)}


def anisotropy(rng):
    pair = (
        sr.GLS("z ~ a", coords=XY, covariance=Exponential(anisotropic=b)) for b in (False, True)
    )
    return {"likelihood ratio: anisotropy": ratio(*pair, plots(rng), simulations=19)}


def edge(rng):
    cells = np.indices((10, 6)).reshape(2, -1).T
    residuals = field(cells / 10, rng) + rng.normal(0, 0.5, PLOTS)
    return {"edge effect": sr.edge_effect(residuals, pd.DataFrame(cells, columns=XY), XY).p}


def clustering(rng):
    """Return 0 where kNNDM takes a random sample for a clustered one."""
    data, target = (pd.DataFrame(rng.random((n, 2)), columns=XY) for n in (PLOTS, 500))
    notes = sr.KNNDM(5, coords=XY, target=target).folds(data).notes
    return {"kNNDM: clustering": float("fell back" in notes[0])}


def rankings(rng):
    """Return 0 where a model is left out of "within noise": of four equals, or a worse fifth."""
    data, found = pd.DataFrame(rng.random((100, 6)), columns=[*"xyabcd"]), {}
    data["z"] = data[[*"abcd"]].sum(axis=1) + rng.normal(0, 0.3, 100)
    designs = {"random": 5, "block": "block"}
    models = {name: sr.OLS(f"z ~ {name}") for name in "abcd"}
    ranking = sr.compare(models, data, coords=XY, cv=designs, refit=False)
    for design in designs:
        found[f"one of four equals, {design} folds"] = len(ranking[design].within_noise) == 3
    return found


def power(rng):
    """Return 0 where a model that lacks two of four predictors is told from the full one."""
    data = pd.DataFrame(rng.random((100, 6)), columns=[*"xyabcd"])
    data["z"] = data[[*"abcd"]].sum(axis=1) + rng.normal(0, 0.3, 100)
    models = {terms: sr.OLS(f"z ~ {terms}") for terms in ("a + b + c + d", "a + b", "c + d", "a")}
    designs = {"random": 5, "block": "block"}
    ranking = sr.compare(models, data, coords=XY, cv=designs, refit=False)
    return {f"a worse model, {d} folds": "a + b" in ranking[d].within_noise for d in designs}


STUDIES = {
    study.__name__: study
    for study in (
        *(values, least_squares, gls, kriging, surfaces, additive, autoregression, nets, held_out),
        *(counts, blocked_shares, clumps, skewed_trial),
        *(
            withheld,
            ratios,
            field_ratio,
            trend_ratio,
            anisotropy,
            edge,
            clustering,
            rankings,
            power,
        ),
    )
}


def one_run(study, seed, run):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.FitWarning)
        return STUDIES[study](np.random.default_rng([seed, run]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| test | rejects, % | withheld, % | runs |\n|---|---|---|---|")
    for name in args.study:
        runs = 1 if name == "withheld" else args.runs
        work = (delayed(one_run)(name, args.seed, run) for run in range(runs))
        for test, p in pd.DataFrame(Parallel(args.jobs)(work), dtype=float).items():
            rate = f"{100 * (p.dropna() <= 0.05).mean():.1f}" if p.notna().any() else "–"
            print(f"| {test} | {rate} | {100 * p.isna().mean():.0f} | {runs:,} |", flush=True)
