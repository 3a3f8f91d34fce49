import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import XY, ZINC

import spatreg as sr

FIXED = {"covariance": sr.cov.Exponential(0.15, 200), "nugget": 0.05}


@pytest.fixture
def points():
    return sr.datasets.load("meuse", geometry=True)


@pytest.fixture
def cells():
    return sr.datasets.load("meuse_grid", geometry=True)[::100]


@pytest.fixture
def expected(meuse, grid):
    return sr.SLM(ZINC, coords=XY, **FIXED).fit(meuse).predict(grid[::100])


@pytest.mark.parametrize("coords", [None, XY])
def test_other_systems_are_reprojected(coords, points, cells, expected):
    model, degrees = sr.SLM(ZINC, coords=coords, **FIXED).fit(points), cells.to_crs(4326)
    rewritten = degrees.assign(x=degrees.geometry.x, y=degrees.geometry.y)
    for table in (cells, degrees, degrees.drop(columns=list(XY)), rewritten, cells.iloc[:, ::-1]):
        assert_allclose(model.predict(table), expected, atol=1e-4)


def test_a_drift_in_the_coordinates_is_reprojected_too(points, cells):
    model, other = (
        sr.Kriging("log(zinc) ~ x + y", coords=XY, **FIXED).fit(points),
        cells.to_crs(32631),
    )
    for table in (other.assign(x=other.geometry.x, y=other.geometry.y), other[["geometry"]]):
        assert_allclose(model.predict(table), model.predict(cells), atol=1e-4)


def test_polygons_stand_at_their_centroids(points, cells, expected):
    model = sr.SLM(ZINC, **FIXED).fit(points)
    assert_allclose(model.predict(cells.set_geometry(cells.buffer(20))), expected)


def test_degrees_give_ranges_in_km(points):
    metres, km = (
        sr.SLM(ZINC).fit(table).covariance_.range for table in (points, points.to_crs(4326))
    )
    assert_allclose(1000 * km, metres, rtol=0.01)


def test_an_undeclared_system_is_not_guessed(meuse, cells, expected):
    model, bare = sr.SLM(ZINC, coords=XY, **FIXED).fit(meuse), cells.drop(columns=list(XY))
    assert_allclose(model.predict(bare), expected)
    with pytest.raises(sr.InputError, match="Declare the training data's system"):
        model.predict(bare.to_crs(4326))


def test_a_missing_geometry_is_a_missing_value(points):
    points.loc[3, "geometry"] = None
    with pytest.warns(sr.FitWarning, match="Dropped 1 of 155 rows.*coordinates"):
        model = sr.SLM(ZINC, **FIXED).fit(points)
    assert np.isnan(model.predict(points)).nonzero()[0].tolist() == [3]


def test_degrees_without_a_crs_are_pointed_out():
    day = sr.datasets.load("ozone").query("date < '1987-06-04'")
    with pytest.warns(sr.FitWarning, match="crs='EPSG:4326'"):
        sr.SLM("ozone ~ 1", coords=("lon", "lat"), **FIXED).fit(day)
    with pytest.raises(sr.InputError, match="Longitude comes first"):
        sr.SLM("ozone ~ 1", coords=("lat", "lon"), crs=4326).fit(day)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"coords": ("x", "Y")}, "Did you mean 'y'"),
        ({"coords": ("x", "x")}, "twice"),
        ({"coords": ("x", "y", "elev", "dist")}, "one to three"),
        ({"coords": XY, "crs": 4326}, "not a .longitude, latitude."),
        ({"coords": XY, "crs": "somewhere"}, "not a known reference system"),
    ],
)
def test_bad_coordinates(arguments, message, meuse):
    with pytest.raises(sr.InputError, match=message):
        sr.SLM(ZINC, **arguments).fit(meuse)


def test_dates_count_in_days():
    week = sr.datasets.load("ozone").query("date < '1987-06-08' and lon < -90")
    week["day"], week["text"] = week.date.dt.day, week.date.dt.strftime("%Y-%m-%d")
    fits = [
        sr.SLM("ozone ~ 1", coords=("lon", "lat"), crs=4326, covariance=covariance, nugget=20)
        .fit(week)
        .loglik_
        for on in ("date", "day", "text")
        for covariance in [sr.cov.Exponential(200, 300) * sr.cov.Exponential(range=2, on=on)]
    ]
    assert_allclose(fits[1:], fits[0])
    week["text"] = week.date.dt.strftime("%d/%m/%Y")
    with pytest.raises(sr.InputError, match="ambiguous date '03/06/1987'"):
        sr.SLM("ozone ~ 1", covariance=sr.cov.Exponential(on="text")).fit(week)
