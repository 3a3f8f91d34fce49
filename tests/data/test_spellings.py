"""A row means the same however its cells are written, and whichever library holds them."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import XY, survey

import spatreg as sr

FIXED = {"covariance": sr.cov.Exponential(0.15, 200), "nugget": 0.05}
SPATIAL = [sr.SLM, sr.GLS, sr.Kriging, sr.GAM]
FAR = "far from the data.*CRS"


@pytest.fixture
def day():
    return sr.datasets.load("ozone").query("date < '1987-06-04'")


@pytest.mark.parametrize("trained", [int, float, str])
@pytest.mark.parametrize(
    "arguments",
    [
        {"formula": "yield ~ C(b)", "covariance": None},
        {"formula": "yield ~ 1", "covariance": None, "random": "b"},
        {"formula": "yield ~ 1", "covariance": None, "random": "b:half"},
        {"formula": "yield ~ 1", "coords": XY, "by": "b", **FIXED},
    ],
)
def test_an_id_is_one_level_as_text_and_as_a_number(trained, arguments, wheat):
    table = wheat.assign(b=wheat.block.str[1].astype(int).astype(trained), half=wheat.col // 12)
    model, row = sr.SLM(**arguments).fit(table), table[wheat.block == "B4"][:1]
    for cell in (4, 4.0, "4", *(["4.0", "04"] if trained is not str else [])):
        assert_allclose(model.predict(row.assign(b=cell)), model.predict(row))


def test_new_and_doubtful_levels_of_a_random_factor(wheat):
    labels = wheat.block.map({"B1": "1.1", "B2": "1.10", "B3": "north", "B4": "2"})
    model = sr.SLM("yield ~ 1", covariance=None, random="b").fit(wheat.assign(b=labels))
    assert len(model.random_effects()) == 4
    assert_allclose(model.predict(pd.DataFrame({"b": ["south", 9, "2.0"]})), model.intercept_)
    with pytest.raises(sr.InputError, match="'b' has 1.1, which may be any of"):
        model.predict(pd.DataFrame({"b": [1.1]}))
    with pytest.warns(sr.FitWarning, match="'b' has 'North ', which counts as a new level"):
        model.predict(pd.DataFrame({"b": ["North "]}))


def test_a_column_that_mixes_two_spellings():
    data = survey().assign(k=np.arange(60) % 3)
    mixed = data.assign(k=[str(k) if i < 20 else k for i, k in enumerate(data.k)])
    assert_allclose(sr.OLS("z ~ k").fit(mixed).params_, sr.OLS("z ~ C(k)").fit(data).params_)


@pytest.mark.parametrize("kind", [sr.OLS, sr.SLM, sr.KNN])
@pytest.mark.parametrize("east", [0, 88, 268], ids=["at home", "across 0", "across 180"])
def test_a_longitude_has_one_meaning(kind, east, day):
    def fitted(table):
        fixed = {"covariance": sr.cov.Exponential(100, 200), "nugget": 20} if kind is sr.SLM else {}
        return kind("ozone ~ lon + lat", coords=("lon", "lat"), crs=4326, **fixed).fit(table)

    expected, moved = fitted(day).predict(day), day.lon + east
    spellings = [day.assign(lon=moved % 360), day.assign(lon=(moved + 180) % 360 - 180)]
    for model in map(fitted, spellings):
        for table in spellings:
            assert_allclose(model.predict(table), expected, rtol=1e-6)


def test_worldwide_longitudes_stay_as_written():
    rng = np.random.default_rng(0)
    world = pd.DataFrame({"lon": rng.uniform(-170, 175, 30), "lat": rng.uniform(-60, 60, 30)})
    model = sr.OLS("z ~ lon", coords=("lon", "lat"), crs=4326).fit(world.assign(z=world.lon))
    assert_allclose(model.predict(world[:3].assign(lon=[-179, 179, 350])), [-179, 179, -10])


@pytest.mark.parametrize("kind", SPATIAL)
def test_a_table_far_from_the_data(kind, meuse, grid):
    model, cells = kind("log(zinc) ~ dist", coords=XY).fit(meuse), grid[::50]
    for table in (
        cells.assign(x=cells.y, y=cells.x),
        cells.assign(x=cells.x / 1e3, y=cells.y / 1e3),
    ):
        for call in (model.predict, model.predict_interval):
            with pytest.warns(sr.FitWarning, match=FAR):
                call(table)
        assert_allclose(model.predict_trend(table), model.predict_trend(cells))
    for table in (cells, cells.assign(x=cells.x + 8000)):
        assert np.isfinite(model.predict(table)).all()


def test_totals_draws_and_drifts_far_from_the_data(meuse, grid):
    model, swapped = (
        sr.SLM("zinc ~ dist", coords=XY).fit(meuse),
        grid.assign(x=grid.y, y=grid.x)[:9],
    )
    drift = sr.OLS("zinc ~ x + y", coords=XY).fit(meuse)
    for call in (model.predict_total, lambda table: model.sample(table, 2), drift.predict):
        with pytest.warns(sr.FitWarning, match=FAR):
            call(swapped)
    plain = sr.OLS("zinc ~ dist", coords=XY).fit(meuse)
    assert_allclose(plain.predict(swapped), plain.predict(grid[:9]))


def test_a_large_region_in_other_units():
    data = survey().eval("x = 1e4 + 2.7e5 * x").eval("y = 3e5 + 3e5 * y")
    model = sr.SLM("z ~ a", coords=XY, **FIXED).fit(data)
    for table in (data.assign(x=data.x / 1e3, y=data.y / 1e3), data.assign(x=5.0, y=52.0)):
        with pytest.warns(sr.FitWarning, match=FAR):
            model.predict(table)


def test_folds_may_lie_far_apart():
    data = pd.concat([survey(30, s).eval(f"x = x + {1000 * s}").assign(site=s) for s in (0, 1)])
    folds = [(np.arange(30), np.arange(30, 60)), (np.arange(30, 60), np.arange(30))]
    model = sr.SLM("z ~ a", coords=XY, covariance=sr.cov.Exponential(1, 0.2), nugget=0.2)
    assert sr.cross_validate(model, data.reset_index(drop=True), cv=folds).scores.rmse < 2


def write_raster(path, west, north, step, crs, shape=(4, 4)):
    rasterio = pytest.importorskip("rasterio")
    grid = {"height": shape[0], "width": shape[1], "crs": crs, "count": 1, "dtype": "float32"}
    transform = rasterio.Affine(step, 0, west, 0, -step, north)
    with rasterio.open(path, "w", transform=transform, **grid) as out:
        out.write(np.full((1, *shape), 0.3, "float32"))
    return path


@pytest.mark.parametrize(
    "place", [(5.72, 51.0, 0.01, None), (179e3, 333e3, 500, 32631), (879e3, 333e3, 500, 28992)]
)
def test_a_raster_far_from_the_data(place, meuse, tmp_path):
    model = sr.SLM("zinc ~ dist", coords=XY, crs=28992, **FIXED).fit(meuse)
    with pytest.warns(sr.FitWarning, match=FAR) as caught:
        sr.predict_raster(model, write_raster(tmp_path / "dist.tif", *place), tmp_path / "map.tif")
    assert len(caught) == 1


@pytest.mark.parametrize("place", [(5.72, 51.0, 0.01, 4326), (179e3, 831e3, 1000, 28992, (600, 2))])
def test_a_raster_over_the_data_is_quiet(place, meuse, tmp_path, monkeypatch):
    monkeypatch.setattr("spatreg.data.rasters._WINDOW_CELLS", 200)
    model = sr.SLM("zinc ~ dist", coords=XY, crs=28992, **FIXED).fit(meuse)
    source = write_raster(tmp_path / "dist.tif", *place)
    assert sr.predict_raster(model, source, tmp_path / "map.tif").exists()


def test_a_dask_table_is_computed_once(meuse):
    frames = pytest.importorskip("dask.dataframe")
    rng, table = np.random.default_rng(0), meuse[["zinc", "dist"]]
    lazy = frames.from_pandas(table, 3).map_partitions(
        lambda part: part.iloc[np.random.default_rng().permutation(len(part))], meta=table[:0]
    )
    left, right = (
        frames.from_pandas(meuse[[name]].assign(id=meuse.index).iloc[rng.permutation(155)], 4)
        for name in table
    )
    expected = sr.OLS("zinc ~ dist").fit(meuse)
    for each in (lazy, left.merge(right, on="id")):
        assert_allclose(sr.OLS("zinc ~ dist").fit(each).params_, expected.params_)
        assert_allclose(sr.OLS().fit(each[["dist"]], each.zinc).params_, expected.params_)
        assert_allclose(expected.score(each), expected.score(meuse))
        scores = sr.cross_validate(sr.OLS(), each[["dist"]], each.zinc, cv=5).scores
        assert scores.rmse < 0.8 * meuse.zinc.std()


@pytest.mark.parametrize("kind", [sr.OLS, sr.SLM, sr.KNN])
@pytest.mark.parametrize("extra", [0, 21])
def test_a_nan_that_is_not_null_is_missing(kind, extra):
    data = survey().drop(columns="g").assign(a=lambda table: table.a.mask(table.index == 1))
    data = data.join(pd.DataFrame(np.random.default_rng(0).random((60, extra))).add_prefix("v"))
    arrow = data.assign(a=pd.arrays.ArrowExtensionArray(pa.array(data.a.to_numpy())))
    options = FIXED if kind is sr.SLM else {}
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 60"):
        results = [kind("z ~ .", coords=XY, **options).fit(t).predict(t) for t in (data, arrow)]
    assert_allclose(*results)
    assert np.isnan(results[1]).sum() == 1


def test_arrow_columns_and_tables():
    dates = [datetime.date(2021, 5, 1 + i % 9) for i in range(60)]
    data = survey().assign(t=pd.to_datetime(dates)).astype({"g": "category"})
    table = pa.Table.from_pandas(data.assign(t=dates))
    expected = sr.OLS("z ~ t + g + a").fit(data).params_
    for each in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        pd.testing.assert_series_equal(sr.OLS("z ~ t + g + a").fit(each).params_, expected)


@pytest.mark.parametrize("ending", ["T12:00:00Z", "T12:00:00", "T14:00+02:00", " 12:00"])
def test_iso_times(ending, meuse):
    text = [f"2021-05-0{i % 5 + 1}{ending}" for i in range(155)]
    covariance = sr.cov.Exponential(1e5, 300) * sr.cov.Exponential(range=2, on="t")
    tables = [meuse.assign(t=t) for t in (text, pd.to_datetime(text))]
    model = sr.SLM("zinc ~ 1", coords=XY, covariance=covariance, nugget=1e4)
    assert_allclose(*(model.fit(table).loglik_ for table in tables))
    splitter = sr.splits.SpaceTimeSplit("t", "forecast", 3, coords=XY)
    first, second = ([test.tolist() for _, test in splitter.split(table)] for table in tables)
    assert first == second


@pytest.mark.parametrize(
    ("form", "sign"),
    [
        ("{}°{}'{}\"E", 1),
        ("W {}° {}′ {}″", -1),
        ("-{}°{}'{}''", -1),
        ("{} {} {} S", -1),
        ("N{}°{minutes}'", 1),
        ("{degrees}°W", -1),
    ],
)
def test_degrees_minutes_and_seconds(form, sign):
    data, minutes = survey(), np.arange(60)
    angle = 5 + minutes / 60 + 10.5 / 3600
    text = [
        form.format(5, m, 10.5, minutes=m + 0.175, degrees=a)
        for m, a in zip(minutes, angle, strict=True)
    ]
    model = sr.SLM("z ~ x", coords=XY, crs=4326, **FIXED)
    tables = (data.assign(x=text), data.assign(x=sign * angle))
    assert_allclose(*(model.fit(table).predict(table) for table in tables))


def test_a_bad_angle_is_named():
    data = survey().assign(x=["5°44'10\"E"] * 59 + ["5°74'10\"E"])
    with pytest.raises(sr.InputError, match="'x' holds angles, but '5°74"):
        sr.SLM("z ~ 1", coords=XY).fit(data)


@pytest.mark.parametrize("mark", ["ND", "n.d.", "BDL", "<LOD", "<0.5"])
@pytest.mark.parametrize("marks", [1, 3, 7])
def test_detection_limits_are_no_factor_unless_declared(mark, marks):
    cells = [mark] * marks + ["1.2", "0.8", "2.4", "3.1", "0.7", "5", "6"][: 8 - marks]
    data = survey().assign(cd=np.resize(cells, 60))
    for formula in ("z ~ cd", "z ~ log(cd)", "z ~ a * cd", "cd ~ a"):
        with pytest.raises(sr.InputError, match=r"'cd'.*detection limit.*C\(cd\)"):
            sr.OLS(formula).fit(data)
    declared = sr.OLS("z ~ C(cd)").fit(data).params_
    assert_allclose(sr.OLS("z ~ cd").fit(data.astype({"cd": "category"})).params_, declared)
    assert len(declared) == 9 - marks


@pytest.mark.parametrize(
    "levels",
    [
        ["control", "0.5", "1.5"],
        ["<5", "5-10", ">10"],
        ["ND", "SD", "MN"],
        ["N0", "N60", "N120"],
        ["10°", "20°", "30°"],
    ],
)
def test_labels_stay_a_factor(levels):
    assert len(sr.OLS("z ~ v").fit(survey().assign(v=levels * 20)).params_) == 3


def test_numbered_labels_stay_apart():
    labels = [f"1.{i}" for i in range(1, 16)]
    assert len(sr.OLS("z ~ v").fit(survey().assign(v=labels * 4)).params_) == 15


@pytest.mark.parametrize("kind", [sr.OLS, sr.KNN])
def test_a_categorical_response_is_no_number(kind, meuse):
    table = meuse.astype({"soil": "category"})
    for formula, y in {"soil ~ dist": None, "log(soil) ~ dist": None, "dist": table.soil}.items():
        with pytest.raises(sr.InputError, match="'soil' is categorical"):
            kind(formula).fit(table, y)


def test_a_measurement_in_a_random_factor(wheat):
    def fitted(name, table=wheat):
        return sr.GLS("yield ~ 1", covariance=None, random=name).fit(table)

    with pytest.warns(sr.FitWarning, match="'block:x'.*measurement 'x'.*no slope"):
        fitted("block:x")
    assert len(fitted("block:col").random_effects()) == 88
    assert len(fitted("block:x", wheat.astype({"x": "category"})).random_effects()) == 88
    assert len(fitted("block:dose", wheat.assign(dose=wheat.col % 3 / 2)).random_effects()) == 12


def test_a_refit_keeps_no_result_of_the_fit_before(meuse):
    model = sr.SLM("log(zinc) ~ dist", coords=XY, **FIXED).fit(meuse)
    model.selection_ = "of an earlier fit"
    assert not hasattr(model.fit(meuse), "selection_")
