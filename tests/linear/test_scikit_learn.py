import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from support import XY, ZINC, assert_passes_estimator_checks

import spatreg as sr

KINDS = [sr.OLS, sr.GLS, sr.SLM, sr.Kriging]


@pytest.mark.parametrize("kind", KINDS)
def test_estimator_checks(kind):
    assert_passes_estimator_checks(kind() if kind is sr.OLS else kind(coords=[0]))


@pytest.mark.parametrize("kind", KINDS)
def test_pickle_and_cross_val_predict(kind, meuse):
    model = kind(ZINC, coords=XY).fit(meuse)
    table = model.predict_interval(meuse)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict_interval(meuse), table)
    predicted = cross_val_predict(model, meuse, np.log(meuse.zinc), cv=KFold(2))
    assert_allclose(predicted[78:], clone(model).fit(meuse[:78]).predict(meuse[78:]))


def test_grid_search_needs_no_y(meuse):
    choices = {"formula": [ZINC, "log(zinc) ~ elev"], "covariance": [sr.cov.Exponential(range=200)]}
    folds = sr.BlockKFold(3, coords=XY)
    search = GridSearchCV(sr.SLM(coords=XY), choices, cv=folds, error_score="raise").fit(meuse)
    assert search.best_params_["formula"] == ZINC


def test_a_model_lacks_the_calls_that_make_no_sense_for_it():
    assert not hasattr(sr.GLS(), "predict_total")
    assert not hasattr(sr.OLS(), "random_effects")
    assert not hasattr(sr.SLM(), "params_")
