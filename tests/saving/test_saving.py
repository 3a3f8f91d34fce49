"""A loaded model is the saved one, and a file can do no harm."""

import datetime
import decimal
import json
import pickle
import subprocess
import sys
import zipfile

import geopandas
import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
from catalogue import ESTIMATORS, FORMULA, PLAIN, SPLITTERS, folds_of, plain_fit, quietly
from libpysal.graph import Graph
from libpysal.weights import KNN
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    SplineTransformer,
    StandardScaler,
)

import spatreg as sr
from spatreg.data.expression import Expression

DATA, NEW, XY = PLAIN.training("scattered"), PLAIN.new("scattered"), {"coords": ("x", "y")}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.spatreg"


def reloaded(model, path, new=NEW, trust=False):
    sr.save(model, path)
    loaded = sr.load(path, trust)
    assert_allclose(*(quietly(m.predict_interval, new, 0.8) for m in (loaded, model)), rtol=1e-8)
    return loaded


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old.encode() in members["model.json"]
    members["model.json"] = members["model.json"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def test_a_new_process_predicts_alike_and_neither_searches_nor_unpickles(tmp_path):
    names = list({name.split()[0]: name for name in reversed(ESTIMATORS)}.values())
    for name in names:
        sr.save(plain_fit(name, "scattered"), tmp_path / name)
    NEW.to_parquet(tmp_path / "new")
    script = """
import json, sys, warnings
import pandas as pd, spatreg as sr
from spatreg.mixed import optimize
warnings.simplefilter("ignore")
optimize.Objective.__init__ = None
[sr.load(f"{sys.argv[1]}/{name}") for name in sys.argv[2:]]  # Packages unpickle as they import.
unpickled = []
sys.addaudithook(lambda event, what: event == "pickle.find_class" and unpickled.append(what))
models = [sr.load(f"{sys.argv[1]}/{name}") for name in sys.argv[2:]]
assert not unpickled, unpickled
new = pd.read_parquet(f"{sys.argv[1]}/new")
print(json.dumps([model.predict_interval(new).to_numpy().tolist() for model in models]))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path, *names])
    for name, found in zip(names, json.loads(printed), strict=True):
        expected = quietly(plain_fit(name, "scattered").predict_interval, NEW)
        assert_allclose(found, expected, rtol=1e-8, err_msg=name)


def test_the_file_grows_as_the_rows(path):
    table = pd.DataFrame(np.random.default_rng(0).random((2000, 5)), columns=list("xyabz"))
    model = sr.SLM("z ~ a + b", covariance=sr.cov.Exponential(1, 0.1), nugget=0.5, **XY)
    sr.save(model.fit(table), path)
    assert path.stat().st_size < 100_000


def test_a_table_returns_whole(path):
    n, days = len(DATA), pd.date_range("2020-03-01", periods=len(DATA))
    odd = [1, "1", 2.5, None, np.nan, True, datetime.date(2020, 1, 2), (1, 2), pd.NA, b"x"]
    odd += [decimal.Decimal("1.10"), pd.Timestamp("2020-01-01", tz="Europe/Paris"), np.int8(3)]
    table = DATA.assign(
        g=pd.Categorical(DATA.g, ["g02", "unused", "g00", "g01"], ordered=True),
        date=days,
        zoned=days.tz_localize("Europe/Berlin"),
        span=days - days[0],
        month=days.to_period("M"),
        band=pd.cut(DATA.x, 3),
        mixed=np.fromiter((odd * n)[:n], object),
        words=DATA.block.astype(object),
        text=DATA.block.astype("string").mask(DATA.b == 1),
        count=DATA.b.astype("Int16").mask(DATA.b == 2),
        flag=DATA.b > 1,
        arrow=DATA.m1.astype(pd.ArrowDtype(pa.float32())),
    ).set_axis(pd.MultiIndex.from_arrays([DATA.site, list(days[::-1])], names=["farm", None]))
    table[7], table[("t", 1)] = np.float32(0.1), 2
    model = sr.OLS("z ~ g + date + flag + words").fit(table)
    loaded = reloaded(model, path, table)
    assert_frame_equal(loaded._source.table, table, check_exact=True)
    assert_series_equal(loaded.params_, model.params_)


def test_dropped_rows_and_a_learnt_response(path):
    table = DATA.assign(a=DATA.a.mask(DATA.z > 15)).set_axis([f"p{i}" for i in DATA.index])
    model = quietly(sr.SLM("scale(z) ~ a", random="block:site", **XY).fit, table)
    table["z"] = 0.0
    loaded = reloaded(model, path)
    assert str(loaded.summary()) == str(model.summary())
    assert_series_equal(loaded.residuals(), model.residuals())
    asked = {"by": "g", "include_sample": True}
    assert_frame_equal(
        *(quietly(lambda m=m: m.predict_total(NEW, **asked)) for m in (loaded, model))
    )
    calibrated = sr.Calibrated(sr.OLS("scale(z) ~ a"), 3)
    reloaded(quietly(calibrated.fit, table.assign(z=DATA.z.to_numpy())), path)


def test_arrays_and_a_separate_response(path):
    x, new = (table[["x", "y", "a"]].to_numpy() for table in (DATA, NEW))
    model = quietly(sr.SLM(coords=(0, 1)).fit, x, list(DATA.z))
    assert not hasattr(reloaded(model, path, new), "feature_names_in_")
    reloaded(sr.KNN().fit(pd.DataFrame(x), DATA[["z", "w"]][::-1]), path, pd.DataFrame(new))


def test_geometry_and_its_reference_system(path):
    data, new = (
        geopandas.GeoDataFrame(t, geometry=geopandas.points_from_xy(t.x, t.y + 50), crs=4326)
        for t in (DATA, NEW)
    )
    model = sr.Kriging(FORMULA, crs=data.estimate_utm_crs())
    loaded = reloaded(quietly(model.fit, data.rename_geometry("place")), path, new.to_crs(3857))
    assert loaded.crs == model.crs


def test_graphs(path):
    points = DATA[["x", "y"]].to_numpy()
    graph = Graph.build_knn(points, 4)
    for weights in (graph, graph.transform("r"), KNN(points, 4), graph.sparse):
        reloaded(quietly(sr.SAR(FORMULA, weights=weights).fit, DATA), path, DATA)


def other_splitters():
    ticks = np.linspace(0, 1, 5)
    lines = [shapely.LineString([(t, a), (t, a + 0.25)]) for t in ticks for a in ticks[:-1]]
    lines += [shapely.LineString([(a, t), (a + 0.25, t)]) for t in ticks for a in ticks[:-1]]
    roads = sr.distances.Network(geopandas.GeoDataFrame(geometry=lines))
    matrix = sr.distances.Precomputed(cdist(*[DATA[["x", "y"]]] * 2))
    yield sr.DeadZone(sr.BlockKFold(4), 0.1, sr.distances.Combined([roads, matrix]), **XY)
    yield sr.KNNDM(3, shapely.box(0, 0, 1, 1), **XY)
    yield sr.RandomKFold(3, random_state=np.random.default_rng(3), **XY)
    yield KFold(3, shuffle=True, random_state=np.random.RandomState(3))


def test_splitters_split_alike(path):
    model = sr.Learner(Ridge(), FORMULA, cv=3).fit(DATA)
    for cv in [*(make(PLAIN) for make in SPLITTERS.values()), *other_splitters()]:
        model.cv = model._source.arguments["cv"] = cv
        sr.save(model, path)
        assert folds_of(sr.load(path).cv, "scattered") == folds_of(cv, "scattered"), cv


def test_settings_that_change_after_the_fit_are_not_saved(path):
    model = quietly(sr.Calibrated(sr.SLM(FORMULA, **XY), 3, refit=False).fit, DATA)
    expected = model.predict(NEW)
    model.set_params(model__covariance="gaussian", model__formula="z ~ a")
    with pytest.warns(sr.FitWarning, match="'model' changed after the fit"):
        sr.save(model, path)
    assert sr.load(path).model.covariance == "exponential"
    assert_allclose(sr.load(path).predict(NEW), expected, rtol=1e-8)


@pytest.mark.parametrize(
    "estimator",
    [
        HistGradientBoostingRegressor(max_iter=2),
        GaussianProcessRegressor(optimizer=None, alpha=0.1),
        KNeighborsRegressor(),
        make_pipeline(ColumnTransformer([("s", SplineTransformer(), ["a"])]), Ridge()),
        GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1, 9]}, cv=2),
        RandomizedSearchCV(Ridge(), {"alpha": stats.uniform(1, 2)}, n_iter=2, scoring="r2", cv=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_ordinary_estimators_need_no_trust(estimator, path):
    reloaded(sr.Learner(estimator, "z ~ a + b", cv=2).fit(DATA), path)


def test_models_within_models_need_no_trust(path):
    x, new = DATA[["x", "y", "a"]], NEW[["x", "y", "a"]]
    search = GridSearchCV(sr.KNN(), {"k": [2, 5], "formula": ["~ a", "~ x + a"]}, cv=2)
    for inner in (search, make_pipeline(StandardScaler(), sr.KNN()), Ridge()):
        reloaded(quietly(sr.Calibrated(inner, 2).fit, x, DATA.z), path, new)


def test_another_function_in_an_estimator_needs_trust(path):
    pipeline = make_pipeline(FunctionTransformer(np.nan_to_num), Ridge())
    model = sr.Learner(pipeline, "z ~ a", cv=2).fit(DATA)
    with pytest.warns(sr.FitWarning, match="nan_to_num.*trust=True"):
        reloaded(model, path, trust=True)
    with pytest.raises(sr.InputError, match="nan_to_num"):
        sr.load(path)
    model.set_params(estimator__functiontransformer__func=lambda x: x).fit(DATA)
    with pytest.raises(sr.InputError, match="cannot be saved"):
        sr.save(model, path)


def test_a_tree_that_points_outside_itself_is_refused(path):
    model = sr.Learner(RandomForestRegressor(1, random_state=0), "z ~ a", cv=2).fit(DATA)
    tree = model.estimator_.estimators_[0].tree_
    tree.feature[0] = 1
    model._predict_table = lambda *_: int("no prediction")
    sr.save(model, path)
    with pytest.raises(sr.InputError, match="points outside"):
        sr.load(path)


def test_documented_functions_need_no_trust(path):
    formula = "np.log(z) ~ C(g, Sum) + ns(a, df=2) + I(b > mean(b)) + np.maximum(x, 1 / np.pi)"
    reloaded(sr.OLS(formula).fit(DATA), path)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("z ~ log(x) + np.cbrt(a)", "np.cbrt"),
        ("np.cbrt(z) ~ a", "np.cbrt"),
        ("z ~ I((a + 1).clip(0))", ".clip"),
        ("z ~ {sqrt(np.square(a))}", "np.square"),
    ],
)
def test_another_function_needs_trust_and_nothing_is_evaluated(
    formula, named, nested, path, monkeypatch
):
    model = sr.Calibrated(sr.OLS(formula), 3) if nested else sr.OLS(formula)
    with pytest.warns(sr.FitWarning, match=f"{named}.*trust=True"):
        reloaded(model.fit(DATA), path, trust=True)
    monkeypatch.delattr(Expression, "evaluate")
    with pytest.raises(sr.InputError, match=f"uses '{named}'"):
        sr.load(path)


def test_a_formula_among_the_estimates_runs_nothing(path, tmp_path):
    sr.save(sr.Calibrated(sr.OLS("z ~ a"), 3).fit(DATA), path)
    formula = json.dumps(f"z ~ np.save('{(tmp_path / 'trace').as_posix()}', a)")
    index = '{"index": [{"objects": [["formula"], {"tuple": [1]}]}, null]}'
    series = f'{{"series": [{{"objects": [[{formula}], {{"tuple": [1]}}]}}, {index}, null]}}'
    rewrite(path, '"tuned": {"dict": {}}', f'"tuned": {series}')
    with pytest.raises(sr.InputError, match="uses 'np.save'"):
        sr.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_and_newer_files(path):
    sr.save(model := sr.OLS(FORMULA).fit(DATA), path)
    whole = path.read_bytes()
    for data in (b"", b"x,y\n1,2\n", whole[:200], whole[:-9], whole[:99] + b"??" + whole[101:]):
        path.write_bytes(data)
        with pytest.raises(sr.InputError, match="damaged"):
            sr.load(path)
    for old, new, message in [
        ('"version": 1', '"version": 2', "format 2.*Upgrade"),
        ('"class": "OLS"', '"class": "Popen"', "damaged"),
    ]:
        sr.save(model, path)
        rewrite(path, old, new)
        with pytest.raises(sr.InputError, match=message):
            sr.load(path)


def test_a_model_that_predicts_otherwise_says_so(path):
    sr.save(sr.OLS("z ~ a").fit(DATA), path)
    rewrite(path, "z ~ a", "z ~ b")
    with pytest.warns(sr.FitWarning, match="does not predict as it did"):
        sr.load(path)


def test_a_pickle_runs_only_with_trust(path, capsys):
    class Loud:
        def __reduce__(self):
            return print, ("it ran",)

    path.write_bytes(pickle.dumps(Loud()))
    with pytest.raises(sr.InputError, match="pickle.*trust=True"):
        sr.load(path)
    assert capsys.readouterr().out == ""
    with pytest.raises(sr.InputError, match="not a model"):
        sr.load(path, trust=True)
    model = plain_fit("SLM", "scattered")
    for compress in (0, 3, ("gzip", 3), ("bz2", 3), ("xz", 3), ("lzma", 3)):
        joblib.dump(model, path, compress)
        assert_allclose(sr.load(path, trust=True).predict(NEW), model.predict(NEW), rtol=1e-8)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    sr.save(model := sr.OLS(FORMULA).fit(DATA), path)
    before = path.read_bytes()
    for other, message in [(sr.OLS(), "not fitted"), (Ridge(), "own models")]:
        with pytest.raises(sr.InputError, match=message):
            sr.save(other, path)

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", full)
    with pytest.raises(OSError, match="No space"):
        sr.save(model, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("given", [iter, lambda names: dict.fromkeys(names).keys()])
def test_names_that_can_be_read_once_are_fitted_and_saved(given, path):
    def calibrated(names):
        return quietly(sr.Calibrated(sr.SLM("z ~ 1", ridge=names, **XY), 2).fit, DATA)

    loaded = reloaded(calibrated(given(["a", "b"])), path)
    assert loaded.model.ridge == ["a", "b"]
    assert_allclose(loaded.predict(NEW), calibrated(["a", "b"]).predict(NEW), rtol=1e-8)


def encoding_pipeline():
    steps = [(StandardScaler(), np.number), (OneHotEncoder(), [object, "string"])]
    parts = [(step, make_column_selector(dtype_include=kind)) for step, kind in steps]
    x = DATA[["a"]].assign(kind=np.where(DATA.b > DATA.b.median(), "p", "q").astype(object))
    model = sr.Calibrated(make_pipeline(make_column_transformer(*parts), Ridge()), KFold(2))
    return quietly(model.fit, x, DATA.z), x


def test_columns_chosen_by_type_need_no_trust(path):
    model, x = encoding_pipeline()
    reloaded(model, path, x)


def test_a_regressor_that_cannot_predict_its_stored_rows_is_saved(path):
    """A pickle of the first release gives such a model blank rows of numbers."""
    model, x = encoding_pipeline()
    model._schema.training = pd.DataFrame(0.0, range(2), x.columns)
    reloaded(model, path, x)
