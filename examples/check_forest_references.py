"""Compare spatreg with numbers from R on forest data that are not bundled.

Usage: python check_forest_references.py FOLDER, where FOLDER holds tally.csv (yaImpute's Tally
Lake plots) and milk.csv (spending on milk in 43 small areas). Each check yields a name, spatreg's
numbers, R's numbers and a relative tolerance.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import spatreg as sr

# survey 4.1.1: svydesign(~1, strata=~stratum, fpc=~N); svytotal, after calibrate(linear) for the
# regressions. Each entry has the estimates, and then their standard errors.
TALLY_SURVEY = {
    None: {
        ("1", None): [1246706.5, 115802.07],
        ("slope + b4", None): [1161101.5, 101014.67],
        ("1", "domain"): [621397.55, 625308.94, 96723.007, 102614.7],
        ("slope + b4", "domain"): [546988.5, 614113.03, 69686.353, 77652.048],
        ("domain * (slope + b4)", "domain"): [543598.55, 630627.65, 67036.959, 78240.858],
    },
    "stratum": {
        ("1", None): [1078382.6, 97699.317],
        ("slope + b4", None): [1089487.5, 87156.938],
        ("1", "domain"): [548868.32, 529514.27, 81460.611, 83458.532],
        ("slope + b4", "domain"): [566372.42, 523115.06, 55006.77, 66760.124],
        ("domain * (slope + b4)", "domain"): [567714.42, 522103.77, 55626.941, 66980.113],
    },
}
# The same, by svyby(svytotal) after one calibration: the regression of a domain's part of douglas.
TALLY_SVYBY = {
    None: {"north": [578641.54, 88845.449], "south": [582459.98, 92356.199]},
    "stratum": {"north": [552694.18, 79020.271], "south": [536793.29, 80913.674]},
}
# metafor 3.8.1: blup(rma(spend ~ region, vi=v, method="REML", REMLf=FALSE)); the first six areas.
MILK = {
    "log-likelihood": [5.1656187],
    "variance of areas": [0.018550335],
    "coefficients": [0.96818899, 0.13278031, 0.22694622, -0.24130104],
    "their se": [0.069362208, 0.10300089, 0.092329961, 0.081617217],
    "predictions": [1.0219705, 1.047602, 1.0679514, 0.76081657, 0.84615704, 0.97437271],
    "se of those": [0.11221341, 0.071238308, 0.073323024, 0.089307156, 0.094510515, 0.10432558],
}


def tally_survey(folder):
    tally = pd.read_csv(folder / "tally.csv")
    tally["stratum"] = np.where(tally.b4 < 65, "dark", "light")
    tally["domain"] = np.where(tally.y < 5363000, "south", "north")
    for strata, cases in TALLY_SURVEY.items():
        step = np.where(tally.stratum == "dark", 5, 11) if strata else 8
        plots = tally[np.arange(len(tally)) % step == 0]
        for (terms, by), expected in cases.items():
            found = sr.survey_total(f"douglas ~ {terms}", plots, tally, strata=strata, by=by)
            name = f"Tally Lake: douglas ~ {terms}, strata={strata}, by={by}"
            yield name, [*found.estimate, *found.se], expected, 1e-6
        for domain, expected in TALLY_SVYBY[strata].items():
            part = plots.assign(douglas=plots.douglas * (plots.domain == domain))
            found = sr.survey_total("douglas ~ slope + b4", part, tally, strata=strata)
            name = f"Tally Lake: one calibration, strata={strata}, {domain}"
            yield name, [*found.estimate, *found.se], expected, 1e-6


def milk_fay_herriot(folder):
    milk = pd.read_csv(folder / "milk.csv")
    model = sr.SLM("spend ~ region", covariance=None, random="area", nugget=0, error_variance="v")
    areas = model.fit(milk).predict_interval(milk[:6], kind="mean")
    found = {
        "log-likelihood": [model.loglik_],
        "variance of areas": [model.random_variances_["area"]],
        "coefficients": model.params_,
        "their se": model.summary(test="residual").coefficients.se,
        "predictions": areas.prediction,
        "se of those": areas.se,
    }
    for name, expected in MILK.items():
        yield f"Milk, Fay-Herriot: {name}", found[name], expected, 1e-5


CHECKS = [tally_survey, milk_fay_herriot]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, failures = parser.parse_args().folder, 0
    for check in CHECKS:
        for name, found, expected, tolerance in check(folder):
            gap = np.abs(np.divide(found, expected) - 1).max()
            failures += not gap <= tolerance
            print(f"{'ok  ' if gap <= tolerance else 'FAIL'} {gap:.1e}  {name}")
    if failures:
        raise SystemExit(f"{failures} checks differ from R.")


if __name__ == "__main__":
    main()
