"""Means over polygons, and the area of a plot."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spatreg as sr
from spatreg.data.nodes import nodes_of

WKT = [
    "POLYGON((181000 333200,181100 333200,181100 333300,181000 333300,181000 333200))",
    "POLYGON((179200 330200,179600 330200,179600 330600,179200 330600,179200 330200))",
    "POLYGON((180300 332000,180700 332000,180400 332300,180300 332000))",
    "POLYGON((179000 330900,179500 330900,179500 331000,179100 331000,179100 331400,1"
    "79000 331400,179000 330900))",
    "POLYGON((179800 331300,180200 331300,180200 331700,179800 331700,179800 331300),"
    "(179900 331400,179900 331600,180100 331600,180100 331400,179900 331400))",
    "MULTIPOLYGON(((180500 332500,180600 332500,180600 332600,180500 332600,180500 33"
    "2500)),((180800 332800,181000 332800,181000 333000,180800 333000,180800 332800)))",
]
# gstat 2.1.0, with block = 2,500 points in each polygon, and 6,000 in their union:
# krige(log(zinc) ~ 1, vgm(0.59, "Sph", 900, 0.05))
ORDINARY = {
    "block": {
        "prediction": [5.9009172, 5.1513323, 5.4211282, 6.5973742, 5.114281, 5.824872],
        "se": [0.15601533, 0.13588047, 0.15776098, 0.18442178, 0.15246675, 0.14984513],
    },
    "point": {
        "prediction": [5.9021524, 5.0650577, 5.3037057, 6.7307355, 5.0529751, 5.7110804],
        "se": [0.32135859, 0.40131691, 0.3808877, 0.40677121, 0.45782633, 0.40238324],
    },
    "union": {"estimate": 5.5260927, "se": 0.071074342},
}
# krige(log(zinc) ~ dist, vgm(0.2, "Exp", 300, 0.05))
UNIVERSAL = {
    "block": {
        "prediction": [6.0825655, 5.1249811, 5.6938086, 6.3725332, 5.2952035, 6.0179579],
        "se": [0.14035111, 0.11737422, 0.13568372, 0.14111431, 0.12620486, 0.12938273],
    },
    "point": {
        "prediction": [6.0852717, 5.1052692, 5.5799627, 6.4426855, 5.3217582, 5.9144297],
        "se": [0.30049725, 0.35523275, 0.34153637, 0.35933302, 0.39057161, 0.35452108],
    },
    "union": {"estimate": 5.5760149, "se": 0.059373333},
}
XY, FIELD = ("x", "y"), sr.cov.Exponential(0.2, 300)


@pytest.fixture(scope="module")
def soil():
    table = sr.datasets.load("meuse")
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=28992)


@pytest.fixture(scope="module")
def model(soil):
    return sr.SLM("log(zinc) ~ dist", covariance=FIELD, nugget=0.05).fit(soil)


@pytest.fixture
def stands():
    dist = {"dist": [0.1, 0.4, 0.2, 0.15, 0.45, 0.1]}
    return gpd.GeoDataFrame(dist, list("abcdef"), geometry=shapely.from_wkt(WKT), crs=28992)


def frame(*shapes):
    return gpd.GeoDataFrame({"dist": np.full(len(shapes), 0.2)}, geometry=list(shapes), crs=28992)


def filled(shape, side=60):
    """Return the centres of a fine grid's cells within a polygon."""
    west, south, east, north = shape.bounds
    u, v = (np.mgrid[:side, :side].reshape(2, -1) + 0.5) / side
    x, y = west + u * (east - west), south + v * (north - south)
    return pd.DataFrame({"x": x, "y": y, "dist": 0.2})[shapely.contains_xy(shape, x, y)]


@pytest.mark.parametrize("estimator", [sr.SLM, sr.Kriging])
@pytest.mark.parametrize(
    ("formula", "field", "gstat"),
    [
        ("log(zinc) ~ 1", sr.cov.Spherical(0.59, 900), ORDINARY),
        ("log(zinc) ~ dist", FIELD, UNIVERSAL),
    ],
)
def test_blocks_match_gstat(soil, stands, estimator, formula, field, gstat):
    model = estimator(formula, covariance=field, nugget=0.05).fit(soil)
    for support in ("block", "point"):
        found = model.predict_interval(stands, support=support)
        assert_allclose(found.prediction[:5], gstat[support]["prediction"][:5], atol=3e-3)
        assert_allclose(found.se, gstat[support]["se"], rtol=5e-3)
    # gstat's grid over the two parts of the last polygon misses their mean by up to 0.006.
    parts = [filled(part, 40).assign(dist=0.1) for part in stands.geometry["f"].geoms]
    places = [gpd.GeoDataFrame(p, geometry=gpd.points_from_xy(p.x, p.y), crs=28992) for p in parts]
    last = model.predict_interval(stands[5:], support="block").prediction["f"]
    assert last == pytest.approx(gstat["block"]["prediction"][5], abs=6e-3)
    exact = np.average([model.predict(part).mean() for part in places], weights=[1, 4])
    assert last == pytest.approx(exact, abs=1e-3)
    union = model.predict_total(stands, stat="mean", limits="model").iloc[0]
    assert union.estimate == pytest.approx(gstat["union"]["estimate"], abs=3e-3)
    assert union.se == pytest.approx(gstat["union"]["se"], rel=5e-3)


def test_nodes_have_the_area_and_the_centroid_of_any_polygon():
    shapes = [*shapely.from_wkt(WKT), shapely.Point(3e5, 5e6).buffer(70).reverse()]
    shapes += [
        shapely.LineString([(0, 0), (900, 700)]).buffer(0.01),
        shapely.box(1, 1, 1.001, 1.002),
    ]
    owner, points, area = nodes_of(np.array(shapes), np.full(len(shapes), 37.0))
    for number, shape in enumerate(shapes):
        own = owner == number
        assert area[own].sum() == pytest.approx(shape.area, rel=1e-8)
        assert_allclose(np.average(points[own], 0, area[own]), shape.centroid.coords[0], atol=1e-5)


@pytest.mark.parametrize("reach", [10, 40, 2000])
def test_the_error_of_a_block_holds_at_any_range(soil, reach):
    square = shapely.box(179200, 330200, 179400, 330400)
    model = sr.SLM("log(zinc) ~ 1", covariance=sr.cov.Exponential(1, reach), nugget=0.05).fit(soil)
    fine, plots = filled(square, 50)[list(XY)].to_numpy(), soil[list(XY)].to_numpy()
    lag = (np.arange(500) + 0.5) / 500
    density = np.outer(1 - lag, 1 - lag)
    within = np.average(np.exp(-200 * np.hypot(lag, lag[:, None]) / reach), weights=density)
    system = np.pad(
        np.exp(-cdist(plots, plots) / reach) + 0.05 * np.eye(155), (0, 1), constant_values=1
    )
    system[-1, -1] = 0
    cross = np.r_[np.exp(-cdist(plots, fine) / reach).mean(axis=1), 1]
    se = np.sqrt(within - cross @ np.linalg.solve(system, cross))
    assert model.predict_interval(frame(square), support="block").se[0] == pytest.approx(
        se, rel=0.02
    )


def test_a_sliver_is_its_line_and_a_speck_its_point(model):
    line = shapely.LineString([(179000, 330000), (180500, 332500)])
    speck = shapely.box(179500, 331000, 179500.001, 331000.001)
    found = model.predict_interval(
        frame(line.buffer(1e-3, cap_style="flat"), speck), support="block"
    )
    along = frame(*line.interpolate((np.arange(2000) + 0.5) / 2000, normalized=True))
    exact = model.predict_total(along, "mean", 1, plot_area=1e-9, limits="model").iloc[0]
    assert found.prediction[0] == pytest.approx(exact.estimate, abs=2e-3)
    assert found.se[0] == pytest.approx(exact.se, rel=0.02)
    assert_allclose(
        found[1:], model.predict_interval(frame(speck.centroid), kind="mean"), rtol=1e-4
    )


@pytest.mark.parametrize("transform", [None, "log", "sqrt"])
def test_a_block_is_the_mean_of_the_map_whatever_else_is_asked(soil, stands, transform):
    model = sr.SLM(
        "zinc ~ dist + x + I((y - 331000) ** 2)", coords=XY, response_transform=transform
    )
    together = model.fit(soil).predict_interval(stands.assign(dist=0.2), support="block")
    alone = model.predict_interval(stands[3:4].assign(dist=0.2), support="block")
    assert_allclose(alone, together[3:4], rtol=1e-8)
    mapped = model.predict(filled(stands.geometry["d"], 100)).mean()
    assert alone.prediction["d"] == pytest.approx(mapped, rel=3e-3)


@pytest.mark.parametrize(
    "estimator",
    [
        sr.OLS("zinc ~ dist + I((x - 180000) ** 2)", coords=XY),
        sr.OLS("zinc ~ dist"),
        sr.GAM("zinc ~ dist", coords=XY),
        sr.KNN("zinc ~ dist", coords=XY, k=5, se="geo"),
        sr.Kriging("zinc ~ 1", coords=XY, neighbors=40),
        sr.SLM("zinc ~ dist", coords=XY, solver="vecchia"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_of_totals_averages_over_a_block(soil, stands, estimator):
    model, fine = estimator.fit(soil[::2]), filled(stands.geometry["b"], 40)
    found = model.predict_interval(frame(stands.geometry["b"]), support="block", plot_area=400)
    exact = model.predict_total(fine, "mean", 100, plot_area=400, limits="model")
    assert_allclose(found, exact, atol=0.02 * exact.se.iloc[0])


@pytest.mark.parametrize("transform", ["log", "log1p", "sqrt"])
@pytest.mark.parametrize("side", [1, 5, 15])
def test_the_moments_of_a_back_transformed_area_agree_with_draws(transform, side):
    rng = np.random.default_rng(0)
    plots = pd.DataFrame(rng.uniform(0, 3000, (60, 2)), columns=XY)
    z = sr.simulate.gaussian_field(plots, FIELD, nugget=0.1, coords=XY, random_state=0)
    plots["v"] = (3 + z) ** 2 if transform == "sqrt" else np.exp(3 + z)
    model = sr.SLM("v ~ 1", coords=XY, covariance=FIELD, nugget=0.1, response_transform=transform)
    assert model.fit(plots)._fitted.correction is None
    cells = pd.DataFrame(1000 + 100 * np.mgrid[:side, :side].reshape(2, -1).T, columns=XY)
    drawn = model.predict_total(cells, level=0.9, limits="model")
    found = model.predict_total(cells, weights=1, plot_area=1, level=0.9, limits="model")
    # Within three standard errors of 2,000 draws.
    assert_allclose(found.se, drawn.se, rtol=0.07)
    assert_allclose(found, drawn, atol=0.25 * drawn.se.iloc[0])
    if side == 1 and transform != "sqrt":  # One log-normal plot is exact.
        assert_allclose(found, model.predict_interval(cells, level=0.9), rtol=1e-8)


def test_many_stands_add_up_to_their_union(model):
    corners = np.mgrid[179000:180500:100, 330000:332000:100].reshape(2, -1)
    squares = frame(*shapely.box(*corners, *(corners + 100)))
    total = model.predict_total(squares, "mean", limits="model").iloc[0]
    each = model.predict_interval(squares, support="block")
    assert total.estimate == pytest.approx(each.prediction.mean(), rel=1e-10)
    whole = model.predict_total(frame(squares.union_all()), "mean", limits="model").iloc[0]
    assert_allclose(total, whole, rtol=3e-3)


def test_plot_area_leaves_a_share_of_the_nugget(model, stands):
    none, some = (model.predict_interval(stands, support="block", plot_area=a) for a in (None, 400))
    assert_allclose(some.se**2 - none.se**2, 0.05 * 400 / stands.area)
    surface = model.predict_interval(stands, kind="mean", support="block", plot_area=400)
    assert_allclose(surface, none)
    centre = model.predict_interval(stands, support="point", plot_area=400)
    bare = model.predict_interval(stands, kind="mean", support="point")
    assert_allclose(centre.se**2 - bare.se**2, 0.05 * 400 / stands.area)
    hectares = model.predict_total(stands, "mean", stands.area / 1e4, stands.index, plot_area=0.04)
    assert_allclose(hectares.se, some.se)


def test_a_stand_is_not_one_plot(soil, model):
    row = soil[:1].assign(geometry=soil[:1].translate(50), ha=40)
    with pytest.warns(sr.FitWarning, match="Give plot_area") as caught:
        plot = model.predict_total(row, weights="ha").se.iloc[0] / 40
    stand = model.predict_total(row, weights="ha", plot_area=0.04).se.iloc[0] / 40
    assert len(caught) == 1 and plot**2 - stand**2 == pytest.approx(0.05 * 0.999)


def test_a_centroid_warns_unless_the_model_was_fitted_on_polygons(soil, model, stands):
    with pytest.warns(sr.FitWarning, match="support='block'"):
        assert model.predict_interval(stands).equals(
            model.predict_interval(stands, support="point")
        )
    areal = sr.SLM(**model.get_params(deep=False))
    areal.fit(soil.assign(geometry=soil.buffer(5)))
    centres = stands.assign(geometry=stands.centroid)
    assert_allclose(areal.predict_interval(stands), model.predict_interval(centres))
    assert_allclose(areal.predict_total(stands, "mean"), model.predict_total(centres, "mean"))


def test_another_crs_and_degrees(soil, model, stands):
    expected = model.predict_interval(stands, support="block", plot_area=400)
    found = model.predict_interval(stands.to_crs(4326), support="block", plot_area=400)
    assert_allclose(found, expected, rtol=1e-3)
    globe = sr.SLM("log(zinc) ~ dist", covariance=sr.cov.Exponential(0.2, 0.3), nugget=0.05)
    globe.fit(soil.to_crs(4326))
    assert_allclose(
        globe.predict_interval(stands, support="block", plot_area=400), expected, rtol=5e-3
    )
    mean = globe.predict_total(stands.to_crs(4326), "mean")
    assert_allclose(mean, model.predict_total(stands, "mean"), rtol=5e-3)
    with pytest.raises(sr.InputError, match="degrees"):
        globe.predict_total(stands.to_crs(4326), plot_area=400)


def test_empty_invalid_and_overlapping_polygons(model):
    square = shapely.box(179200, 330200, 179600, 330600)
    gaps = frame(square, shapely.Polygon(), None)
    with pytest.warns(sr.FitWarning, match="no area in rows 1, 2"):
        found = model.predict_interval(gaps, support="block")
    assert found.se.isna().tolist() == [False, True, True]
    with pytest.raises(sr.InputError, match="rows 1, 2"):
        model.predict_total(gaps)
    bow = shapely.Polygon(np.array(square.exterior.coords)[[0, 2, 1, 3]])
    with pytest.warns(sr.FitWarning, match="invalid polygon in row 0"):
        found = model.predict_interval(frame(bow), support="block")
    assert_allclose(found, model.predict_interval(frame(shapely.make_valid(bow)), support="block"))
    with pytest.warns(sr.FitWarning, match="rows 0, 1 overlap"):
        model.predict_total(frame(square, square.buffer(-50)))


def test_a_polygon_that_only_reprojection_breaks_is_mended_in_silence(model):
    west, south, east, north = 5.73, 50.96, 5.75, 50.97
    ends = (south, -0.002), (north, 0.002)
    tips = [shapely.Polygon([(5.74, y), (west, y + d), (east, y + d)]) for y, d in ends]
    shape = shapely.MultiPolygon([shapely.box(west, south, east, north), *tips])
    stand = gpd.GeoDataFrame({"dist": [0.2]}, geometry=[shape], crs=4326)
    assert stand.is_valid.all() and not stand.to_crs(28992).is_valid.all()
    assert model.predict_interval(stand, support="block").notna().all(axis=None)


def test_plots_within_blocks_do_not_count_twice_in_silence(model, stands):
    with pytest.warns(sr.FitWarning, match="lie within the polygons"):
        model.predict_total(stands, "mean", include_sample=True, limits="model")


def test_a_plot_area_in_another_unit_is_doubted(model, stands):
    with pytest.warns(sr.FitWarning, match="plot_area is 100 times"):
        model.predict_total(stands[:2], weights=4, plot_area=400, limits="model")


def test_polygons_among_points_are_not_centroids_in_silence(model, stands):
    mixed = frame(stands.geometry["a"], stands.centroid["b"])
    with pytest.warns(sr.FitWarning, match="Other rows are no polygons"):
        found = model.predict_total(mixed, limits="model")
    assert_allclose(found, model.predict_total(mixed, support="point", limits="model"))


def test_what_cannot_be_served_is_refused(soil, model, stands):
    for options, message in [
        ({"support": "area"}, "not known"),
        ({"plot_area": 0}, "plot_area must"),
        ({"plot_area": 400}, "area of each row"),
        ({"support": "block"}, "must hold polygons"),
        ({"weights": -soil.dist, "plot_area": 1}, "negative"),
        ({"weights": soil.om, "plot_area": 1}, "missing"),
        ({"weights": 0 * soil.dist, "plot_area": 1, "stat": "mean"}, "all 0"),
    ]:
        with pytest.raises(sr.InputError, match=message):
            model.predict_total(soil, **options)
    with pytest.raises(sr.InputError, match="single plots"):
        sr.GLS("zinc ~ dist").fit(soil).predict_interval(stands, support="block")
    knn = sr.KNN("zinc ~ dist", k=5).fit(soil)
    with pytest.raises(sr.InputError, match="se='geo'"):
        knn.predict_total(stands, support="block")
