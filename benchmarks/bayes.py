"""A Bayesian fit of 500 rows, against REML fits of the same model."""

from harness import FORMULA, XY, compared, report, seconds, survey
from sklearn.base import clone

import spatreg as sr


def cost(model, data):
    """Return the seconds of a REML fit and of a Bayesian one, with its table of the posterior."""
    bayes = clone(model).set_params(method="bayes")
    return seconds(lambda: model.fit(data), 5), seconds(lambda: bayes.fit(data).posterior_)


if __name__ == "__main__":
    matern = sr.cov.Matern(smoothness=1.5)
    lattice = sr.cov.AR1("col") * sr.cov.AR1("row")
    for name, covariance in {"exponential": "exponential", "Matérn 3/2": matern}.items():
        for seed in range(3):
            reml, bayes = cost(sr.SLM(FORMULA, coords=XY, covariance=covariance), survey(500, seed))
            what, detail = f"Bayes, {name}, n = 500, seed {seed}", compared(bayes, reml)
            report(what, bayes / reml, "REML fits", at_most=15, detail=detail)
    trial = survey(500).assign(col=[i % 20 for i in range(500)], row=[i // 20 for i in range(500)])
    field = sr.cov.Exponential(1.0, 4.0)
    trial["z"] = trial.a + sr.simulate.gaussian_field(
        trial, field, nugget=0.25, coords=("col", "row"), random_state=0
    )
    reml, bayes = cost(sr.SLM(FORMULA, covariance=lattice), trial)
    report("Bayes, AR1 × AR1, n = 500", bayes / reml, "REML fits", 15, detail=compared(bayes, reml))
