"""What GAM, AdditiveModel, EigenFilter and SAR have in common."""

import pickle
from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import XY, assert_passes_estimator_checks, survey

import spatreg as sr

MODELS = {
    "gam": sr.GAM,
    "gam_df": partial(sr.GAM, df=5),
    "random": sr.EigenFilter,
    "forward": partial(sr.EigenFilter, selection="forward"),
    "error": sr.SAR,
    "lag": partial(sr.SAR, kind="lag"),
} | ({"additive": sr.AdditiveModel} if find_spec("pygam") else {})


@pytest.fixture(params=MODELS)
def make(request):
    return partial(MODELS[request.param], coords=XY)


@pytest.mark.parametrize("name", [n for n in MODELS if n not in ("gam_df", "lag")])
def test_estimator_checks(name):
    options = {"weights": 3} if name == "error" else {}
    assert_passes_estimator_checks(MODELS[name](coords=(0,), **options))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.filterwarnings("ignore:There are no p-values")
def test_order_units_and_origin_do_not_matter_on_a_grid(make, scale):
    data = sr.simulate.field_trial(64, size=8, outcome="linear").data
    new = data[:9].assign(x=data["x"] + 0.5)

    def moved(table):
        return table.assign(x=30 * table["x"] + 5e5, y=30 * table["y"] + 6e6, z=scale * table["z"])

    plain = make("z ~ f1").fit(data)
    other = make("z ~ f1").fit(moved(data).sample(frac=1, random_state=0))
    limits = other.predict_interval(moved(new).iloc[:, ::-1]) / scale
    assert_allclose(limits, plain.predict_interval(new), rtol=1e-4, atol=1e-6)
    assert_allclose(other.anova(), plain.anova(), rtol=1e-3)
    whitened = other.residuals("whitened").sort_index()
    assert_allclose(whitened, plain.residuals("whitened"), atol=1e-4)


def test_gaps_stay_aligned_and_the_table_is_unchanged(make):
    data = survey()
    data.loc[3, "z"] = data.loc[8, "x"] = np.nan
    before = data.copy()
    with pytest.warns(sr.FitWarning, match="Dropped 2 of 60") as caught:
        model = make("z ~ a").fit(data)
    assert len(caught) == 1
    assert np.flatnonzero(model.residuals().isna()).tolist() == [3, 8]
    assert np.flatnonzero(np.isnan(model.predict(data))).tolist() == [8]
    assert model.predict_interval(data[:0]).shape == (0, 4)
    assert data.equals(before)


def test_the_trend_is_the_linear_terms(make):
    data = survey()
    model = pickle.loads(pickle.dumps(make("z ~ a").fit(data)))
    trend = model.intercept_ + model.coef_[0] * data["a"]
    assert_allclose(model.predict_trend(data), trend)
    assert_allclose(model.residuals(), data["z"] - trend, atol=1e-10)
    far = model.predict_interval(data[:2].assign(a=[0.0, 100.0], x=0.5, y=0.5))["se"]
    assert far[1] > 3 * far[0]


@pytest.mark.filterwarnings("ignore:There are no p-values")
def test_an_aliased_column_is_dropped_by_name(make):
    data = survey().assign(b=lambda d: 2 * d["a"])
    with pytest.warns(sr.FitWarning, match="Dropped 'b'"):
        model = make("z ~ a + b + g").fit(data)
    plain = make("z ~ a + g").fit(data)
    assert_allclose(model.summary().coefficients, plain.summary().coefficients, rtol=1e-5)
    assert_allclose(model.contrasts("g"), plain.contrasts("g"), rtol=1e-5)


def test_a_constant_response_is_predicted(make):
    data = survey().assign(z=3.0)
    limits = make("z ~ a").fit(data).predict_interval(data)
    assert_allclose(limits[["prediction", "lower", "upper"]], 3.0)


def test_repeated_sites_fit_in_any_order(make):
    data = survey(80)
    data.loc[40:, list(XY)] = data.loc[:39, list(XY)].to_numpy()
    first, second = (make("z ~ a").fit(d).predict_interval(data) for d in (data, data[::-1]))
    assert_allclose(first, second, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda d: d.assign(x=1.0, y=2.0), "one place"), (lambda d: d[:3], "Too few rows")],
)
def test_hopeless_data_get_a_plain_message(make, change, message):
    with pytest.raises(sr.InputError, match=message):
        make("z ~ a").fit(change(survey()))


def test_coordinates_are_never_guessed_but_come_from_a_geometry(make):
    import geopandas

    data = survey()
    with pytest.raises(sr.InputError, match="needs coordinates"):
        make("z ~ a", coords=None).fit(data)
    shapes = geopandas.points_from_xy(5e5 + 1e3 * data["x"], 5e6 + 1e3 * data["y"], crs=32631)
    located = geopandas.GeoDataFrame(data[["z", "a"]], geometry=shapes)
    model = make("z ~ a", coords=None).fit(located)
    expected = make("z ~ a").fit(data[:]).predict(data.assign(x=data["x"] + 0.01))
    shifted = located.set_geometry(located.translate(10)).to_crs(4326)
    assert_allclose(model.predict(shifted), expected, atol=1e-4)


def test_all_enter_a_comparison_and_beat_ols():
    data = survey(150, covariance=sr.cov.Gaussian(2.0, 0.3))
    models = {name: kind("z ~ a", coords=XY) for name, kind in MODELS.items()}
    table = sr.compare(models | {"ols": sr.OLS("z ~ a")}, data, cv=sr.RandomKFold(4)).table
    assert table.index[-1] == "ols"
    assert table["coverage"].between(0.88, 1).all()
