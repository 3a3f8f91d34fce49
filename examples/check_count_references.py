"""Compare the GLMM with numbers from R's glm, glm.nb, glmer and glmmTMB.

Usage: python check_count_references.py [FOLDER]. FOLDER holds rongelap.csv (geoRglm's radiation
counts) and loaloa.csv (spaMM's villages), which are not bundled; without it they are passed over.
count_references.json has each R call and its numbers.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatreg as sr

REFERENCES = json.loads(Path(__file__).with_name("count_references.json").read_text("utf-8"))


def fitted(entry, data, **changes):
    """Fit an entry's model. Some of them are overdispersed on purpose."""
    with warnings.catch_warnings(action="ignore", category=sr.FitWarning):
        return sr.GLMM(**entry["model"] | changes).fit(data)


def differences(model, entry):
    """Return the largest relative difference in each kind of estimate that the entry has."""
    found = {"coef": model.params_, "se": model.summary().coefficients.se}
    found |= {"se_fixed_covariance": np.sqrt(np.diag(model.cov_params_)), "nugget": model.nugget_}
    found |= {"dispersion": model.dispersion_, "power": getattr(model, "power_", None)}
    found |= {name: getattr(model.covariance_, name, None) for name in ("psill", "range")}
    if "new" in entry:
        link = model.predict_interval(pd.DataFrame(entry["new"]), scale="link")
        found |= {"link": link.prediction, "link_se": link.se}
    pairs = {name: (found[name], entry[name]) for name in found if name in entry}
    for name, variance in entry.get("random_variances", {}).items():
        pairs[name] = model.random_variances_[name], variance
    return {name: float(np.abs(np.divide(*pair) - 1).max()) for name, pair in pairs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    print("| model | peer | log-likelihood, less the peer's | largest difference of an estimate |")
    print("|---|---|--:|--:|")
    for name, entry in REFERENCES.items():
        if entry["data"] in sr.datasets.names():
            data = sr.datasets.load(entry["data"])
        elif folder is None:
            continue
        else:
            data = pd.read_csv(folder / f"{entry['data']}.csv")
        model = fitted(entry, data)
        gap, worst = model.loglik_ - entry["loglik"], max(differences(model, entry).values())
        print(f"| {name} | {entry['source']} | {gap:+.4f} | {worst:.2%} |", flush=True)


if __name__ == "__main__":
    main()
