import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import XY, survey

import spatreg as sr


@pytest.mark.parametrize(
    "model",
    [
        sr.GLSElasticNet(krige=True),
        sr.GLSElasticNet(alpha=0.05, covariance=None),
        sr.BasisElasticNet(),
        sr.BasisElasticNet(basis="eigen", rule="min"),
    ],
    ids=repr,
)
def test_a_net_is_rebuilt_from_its_state_without_a_path_or_folds(model, monkeypatch):
    data, new = survey(), survey(8, seed=1)
    model = clone(model).set_params(formula="z ~ a + g", coords=XY, n_alphas=6).fit(data)
    for name in ("alternation.estimate", "alternation.maximize", "problem.descend"):
        monkeypatch.setattr(f"spatreg.estimators.net.{name}", None)
    monkeypatch.setattr("spatreg.estimators.net.base.make_folds", None)
    again = clone(model)._learn(data, None, model._fitted.state())
    assert_allclose(again.predict_interval(new), model.predict_interval(new), atol=1e-10)
    assert_allclose(again.residuals("cv"), model.residuals("cv"))
    pd.testing.assert_frame_equal(again.path_, model.path_)
    assert (again.selected_, again.alpha_) == (model.selected_, model.alpha_)
    for ours, theirs in zip(again.plot_path()[0].lines, model.plot_path()[0].lines, strict=True):
        assert_allclose(ours.get_ydata(), theirs.get_ydata())
