"""KNN, SAR and Learner are made again from their state, with no search and no draw."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from support import XY, survey

import spatreg as sr

SEARCHES = [
    "sklearn.ensemble.RandomForestRegressor.fit",
    "spatreg.estimators.knn.imputer.Imputer.others",
    "spatreg.estimators.knn.variances.minimize",
    "spatreg.estimators.learner.make_folds",
    "spatreg.estimators.linear.estimation.estimate",
    "spatreg.estimators.sar.autoregression.minimize_scalar",
]
KNN = sr.KNN("z ~ a + x", coords=XY, n_trees=5)
LEARNER = sr.Learner(RandomForestRegressor(5), "z ~ a", coords=XY)
CASES = {
    "chosen": (KNN, {"k": "auto", "distance": "auto"}),
    "forest": (KNN, {"distance": "forest", "random_state": None}),
    "chosen forest": (
        KNN,
        {"distance": ["forest", "raw"], "k": [2, 4], "random_state": np.random.default_rng(1)},
    ),
    "itervar": (KNN, {"distance": "forest", "se": "itervar"}),
    "geo": (KNN, {"formula": "z + a ~ x + y", "se": "geo"}),
    "error": (sr.SAR("z ~ a", coords=XY), {}),
    "lag": (sr.SAR("z ~ a", coords=XY), {"kind": "lag"}),
    "learner": (LEARNER, {}),
    "kriged": (LEARNER, {"krige": True, "cv": "block"}),
}


def attributes(model):
    return {name: repr(value) for name, value in vars(model).items() if name.endswith("_")}


@pytest.mark.filterwarnings("ignore::spatreg.errors.FitWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_state_gives_the_same_fit_without_a_search(case, monkeypatch):
    template, arguments = CASES[case]
    data = survey(60)
    new = data.assign(a=data.a + 0.1, x=data.x * 0.99)
    model = clone(template).set_params(**arguments).fit(data)
    state = model._fitted.state()
    with monkeypatch.context() as patch:
        for name in SEARCHES:
            patch.setattr(name, lambda *_, name=name, **__: pytest.fail(f"{name} ran"))
        copy = clone(model)._learn(data, None, state)
        intervals, residuals = copy.predict_interval(new), copy.residuals()
    pd.testing.assert_frame_equal(intervals, model.predict_interval(new), rtol=1e-10)
    np.testing.assert_allclose(residuals, model.residuals(), atol=1e-12)
    assert attributes(copy) == attributes(model)
    if isinstance(model, sr.KNN):
        for table in (new, None):
            pd.testing.assert_frame_equal(copy.donors(table), model.donors(table))
