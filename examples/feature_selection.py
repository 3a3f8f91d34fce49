"""Find the few of 200 measurements that predict yield, on 100 plots of a patchy field.

The trial is simulated, so that the selection can be checked against the truth.
"""

import argparse
from pathlib import Path

import pandas as pd

import spatreg as sr

XY = ("x", "y")
EFFECTS = pd.Series({"f1": 0.8, "f2": -0.8, "f3": 0.6, "f4": -0.6, "f5": 0.4})


def harvest(trial):
    """Return the plots with a dose of nitrogen, and a yield in t/ha."""
    plots = trial.data.drop(columns="ring")
    nitrogen = plots.index % 3 * 60
    signal = 6 + 0.005 * nitrogen + plots[EFFECTS.index] @ EFFECTS
    return plots.assign(nitrogen=nitrogen, grain=signal + plots.z).drop(columns="z")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("."))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    trial = sr.simulate.field_trial(n=100, p=200, effect_sd=0)
    plots, next_year = harvest(trial), harvest(trial.new_field())
    options = {
        "coords": XY,
        "unpenalized": "nitrogen",
        "scale_response": True,
        "center_folds": True,
    }
    model = sr.GLSElasticNet("grain ~ .", **options).fit(plots)
    plain = sr.BasisElasticNet("grain ~ .", basis=None, **options).fit(plots)

    print(f"Field: {model.covariance_}, nugget {model.nugget_:.2f}\n")
    effects = pd.DataFrame({"estimate": model.params_[model.selected_]})
    print(effects.assign(truth=EFFECTS).fillna(0).round(2), end="\n\n")
    scores = {
        name: {
            "selected": len(net.selected_),
            "sensitivity": sr.metrics.sensitivity(EFFECTS.index, net.selected_),
            "true discoveries": sr.metrics.true_discovery_proportion(EFFECTS.index, net.selected_),
            "spatial share": sr.metrics.spatial_share(trial.spatial, net.selected_),
            "new-field R²": sr.metrics.centered_r2(next_year.grain, net.predict_trend(next_year)),
        }
        for name, net in {"GLS": model, "plain": plain}.items()
    }
    print(pd.DataFrame(scores).round(2))

    model.plot_path()[0].figure.savefig(out / "selection_path.png", dpi=80)
    model.plot_field()[0].figure.savefig(out / "selection_field.png", dpi=80)
    model.params_[model.selected_].rename("effect").to_csv(
        out / "selected.csv", index_label="feature"
    )


if __name__ == "__main__":
    main()
