"""The high-dimensional study of Hawinkel et al. (2022): 50 plots and 100 to 300 features.

Each run draws one trial. The runs take the four patterns in turn, the same for the outcome and the
features, and then the numbers of features, so a multiple of 12 runs is balanced. The paper crosses
all patterns of outcome and features, and tests models that are trained on 40 plots.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import spatreg as sr

XY, PLOTS = ("x", "y"), 50
PATTERNS, FEATURES = ("gaussian", "linear", "edge", "none"), (100, 200, 300)
DESIGNS = {"blocked": sr.BlockKFold(5, coords=XY), "random": sr.RandomKFold(5)}
SCORES = {
    "new": "new-field R²",
    "mixed": "R² with no pattern",
    "sensitivity": "sensitivity",
    "tdp": "true discoveries",
    "spatial": "spatial share",
    "selected": "selected",
}


def nets(formula, **options):
    """Return the four nets, tuned as in the paper."""
    options |= {"coords": XY, "scale_response": True, "center_folds": True}
    return {
        "plain": sr.BasisElasticNet(formula, basis=None, **options),
        "GLS": sr.GLSElasticNet(formula, **options),
        "eigenvectors": sr.BasisElasticNet(formula, basis="eigen", **options),
        "thin plate": sr.BasisElasticNet(formula, basis="thin_plate", **options),
    }


def within_r2(observed, errors, groups):
    """Return the pooled R² around the mean of each group."""
    table = pd.DataFrame({"observed": np.asarray(observed), "errors": np.asarray(errors)})
    squares = ((table - table.groupby(np.asarray(groups)).transform("mean")) ** 2).sum()
    return 1 - squares.errors / squares.observed


def fold_r2(model, data):
    """Return the R² on the folds that tuned the model."""
    fold = np.empty(len(data))
    for number, (_, test) in enumerate(model.cv.split(data)):
        fold[test] = number
    return within_r2(data.z, model.residuals("cv"), fold)


def new_field_r2(model, fields):
    return within_r2(fields.z, fields.z - model.predict_trend(fields), fields.field)


def selection_scores(model, trial, rest):
    limits = model.predict_interval(rest, level=0.9)
    spatial = trial.spatial.index[trial.spatial]
    return {
        "sensitivity": sr.metrics.sensitivity(trial.active, model.selected_),
        "tdp": sr.metrics.true_discovery_proportion(trial.active, model.selected_),
        "spatial": sr.metrics.spatial_share(spatial, model.selected_),
        "selected": len(model.selected_),
        "coverage": rest.z.between(limits.lower, limits.upper).mean(),
        "converged": float(model.converged_),
    }


def one_run(run, seed, steps, ridge_only=False):
    """Return a record for each model and design of folds."""
    rng = np.random.default_rng([seed, run])
    pattern, p = PATTERNS[run % 4], FEATURES[run // 4 % 3]
    trial = sr.simulate.field_trial(
        2 * PLOTS, p, outcome=pattern, regressors=pattern, random_state=rng
    )
    order = rng.permutation(2 * PLOTS)
    data, rest = trial.data.iloc[order[:PLOTS]], trial.data.iloc[order[PLOTS:]]
    small = [trial.new_field(25, size=5, random_state=rng).data for _ in range(8)]
    tests = {
        "new": pd.concat(field.assign(field=i) for i, field in enumerate(small)),
        "mixed": trial.new_field(200, spatial=False, random_state=rng).data.assign(field=0),
    }
    models = {
        (design, name): model
        for design, cv in DESIGNS.items()
        for name, model in nets(trial.formula, cv=cv, n_alphas=steps).items()
    }
    models["blocked", "GLS, default tuning"] = sr.GLSElasticNet(
        trial.formula, coords=XY, cv=DESIGNS["blocked"], n_alphas=steps
    )
    ridge = {"coords": XY, "ridge": trial.features, "covariance": sr.cov.Matern(smoothness=1.0)}
    if ridge_only:
        models = {("blocked", "Bayes Matérn"): sr.GLS("z ~ 1", method="bayes", **ridge)}
    models["blocked", "ridge with Matérn"] = sr.GLS("z ~ 1", **ridge)
    records = []
    for (design, name), model in models.items():
        with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
            model.fit(data)
        record = {"run": run, "pattern": pattern, "p": p, "design": design, "model": name}
        record |= {test: new_field_r2(model, fields) for test, fields in tests.items()}
        if hasattr(model, "selected_"):
            record |= {"cv": fold_r2(model, data), **selection_scores(model, trial, rest)}
        records.append(record)
    return records


def print_table(title, values, keys):
    """Print the means of each group, with their Monte Carlo standard errors."""
    print(f"\n{title}\n")
    print("| " + " | ".join([*keys, *values.columns]) + " |")
    print("|---" * (len(keys) + values.shape[1]) + "|")
    for labels, group in values.groupby(level=keys, sort=False):
        cells = [
            "" if column.isna().all() else f"{column.mean():.2f} ± {column.sem():.2f}"
            for _, column in group.items()
        ]
        labels = labels if isinstance(labels, tuple) else [labels]
        print("| " + " | ".join([*map(str, labels), *cells]).replace(" ± nan", "") + " |")


def report(records):
    results = pd.DataFrame(records).set_index(["design", "pattern", "p", "run", "model"])
    blocked = results.loc["blocked"]
    scores = blocked.filter(SCORES).rename(columns=SCORES)
    print(f"{scores.index.get_level_values('run').nunique()} runs")
    print_table("Tuned on blocked folds", scores, ["pattern", "model"])
    by_p = scores[SCORES["new"]].droplevel("pattern").unstack("model", sort=False)
    print_table("New-field R² by the number of features", by_p, ["p"])
    if "selected" not in scores:
        return

    plain = scores.xs("plain", level="model").reindex(scores.index.droplevel("model"))
    paired = scores - plain.to_numpy()
    patterned = paired.drop("plain", level="model").query("pattern != 'none'")
    print_table("Difference from the plain net, in fields with a pattern", patterned, ["model"])

    random = results.loc["random"]
    blocked = blocked.reindex(random.index)
    gaps = {
        "random-fold R²": random.cv,
        "blocked-fold R²": blocked.cv,
        "new-field R²": blocked.new,
        "random − new": random.cv - random.new,
        "blocked − new": blocked.cv - blocked.new,
    }
    print_table("Cross-validated against new-field R²", pd.DataFrame(gaps), ["pattern", "model"])
    checks = results.loc["blocked", ["coverage", "converged"]].dropna()
    print_table("Coverage of 90% intervals in the same field, and convergence", checks, ["model"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=15, help="the length of each path")
    parser.add_argument(
        "--ridge-only", action="store_true", help="fit only the ridge model, by REML and by Bayes"
    )
    options = parser.parse_args()
    tasks = (
        joblib.delayed(one_run)(run, options.seed, options.steps, options.ridge_only)
        for run in range(options.runs)
    )
    report([record for records in joblib.Parallel(options.jobs)(tasks) for record in records])


if __name__ == "__main__":
    main()
