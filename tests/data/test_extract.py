"""Raster values at plots, against cells cut by Shapely and against known geometry."""

import tracemalloc

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import spatreg as sr

rasterio = pytest.importorskip("rasterio")
pytest.importorskip("exactextract")

Affine = rasterio.Affine
X, Y, UTM, XY = 500_000, 5_200_000, 32611, ("x", "y")
NORTH_UP = Affine(10, 0, X, 0, -10, Y + 200)
CELLS = np.random.default_rng(0).uniform(5, 30, (20, 30))


@pytest.fixture
def write(tmp_path):
    def write(values=CELLS, name="height", transform=NORTH_UP, crs=UTM, nodata=None, **tags):
        values = values.reshape(-1, *values.shape[-2:])
        size = dict(zip(("count", "height", "width"), values.shape, strict=True))
        path, crs = tmp_path / f"{name}.tif", crs and f"EPSG:{crs}"
        with rasterio.open(
            path, "w", dtype=values.dtype, transform=transform, crs=crs, nodata=nodata, **size
        ) as file:
            file.write(values)
            for tag, value in tags.items():
                setattr(file, tag, value)
        return path

    return write


def frame(shapes, crs=UTM):
    return gpd.GeoDataFrame(geometry=list(shapes), crs=crs)


def box(left, bottom, right, top):
    return shapely.box(X + left, Y + bottom, X + right, Y + top)


def plots(n=12):
    x, y = np.random.default_rng(1).uniform(30, 170, (2, n))
    return gpd.GeoDataFrame(
        {"x": X + x, "y": Y + y}, geometry=shapely.points(X + x, Y + y), crs=UTM
    )


def cut(shapes, values=CELLS, transform=NORTH_UP):
    down, across = np.nonzero(~np.isnan(values))
    corners = np.stack([across[:, None] + [0, 1, 1, 0], down[:, None] + [0, 0, 1, 1]], axis=-1)
    a, b, c, d, e, f = transform[:6]
    cells = shapely.polygons(corners @ np.array([[a, d], [b, e]]) + [c, f])
    areas = [shapely.area(shapely.intersection(cells, shape)) for shape in shapes]
    return [np.average(values[down, across], weights=area) for area in areas]


STANDS = [
    box(13, 27, 148, 111),
    box(0, 0, 300, 200),
    box(41, 41, 42, 43),
    box(20, 20, 180, 180) - box(55, 55, 120, 133),
    box(5, 5, 28, 33) | box(201, 150, 277, 188),
    shapely.Polygon([(X - 20, Y + 50), (X + 170, Y + 3), (X + 90, Y + 215)]),
]


def test_a_point_takes_its_cell_as_rasterio_samples_it(write):
    table = pd.DataFrame(plots()[["x", "y"]]).set_axis([7] * 12)
    table.iloc[0] = X + 20, Y + 30
    before, path = table.copy(), write()
    result = sr.extract(table, path, coords=XY)
    with rasterio.open(path) as file:
        assert result.height.tolist() == [v[0] for v in file.sample(table.to_numpy())]
    pd.testing.assert_frame_equal(table, before)
    pd.testing.assert_frame_equal(result[["x", "y"]], before)


@pytest.mark.parametrize(
    "transform",
    [NORTH_UP, Affine(10, 0, X, 0, 10, Y), Affine(11, 2, X - 30, 1, -13, Y + 210)],
    ids=["north up", "south up", "sheared"],
)
@pytest.mark.parametrize("small", [False, True])
def test_means_are_weighted_by_area(write, transform, small, monkeypatch):
    if small:
        for name, value in {"_TILE": 7, "_SHAPES": 5, "_CELLS": 60}.items():
            monkeypatch.setattr(f"spatreg.data.extraction.{name}", value)
    values = np.where(CELLS > 27, np.nan, CELLS)
    values[12:18, 2:7] = 9
    path = write(np.nan_to_num(values, nan=-1), transform=transform, nodata=-1)
    stands = [s for s in STANDS if s.area > 2]
    assert sr.extract(frame(stands), path).height.tolist() == pytest.approx(
        cut(stands, values, transform), rel=1e-6
    )
    circles = plots().buffer(17.8, 512)
    assert sr.extract(plots(), path, radius=17.8).height.tolist() == pytest.approx(
        cut(circles, values, transform), rel=1e-5
    )


def test_points_and_polygons_mix(write):
    shapes = [STANDS[2], shapely.Point(X + 41, Y + 41, 3), shapely.MultiPoint([(X + 41, Y + 41)])]
    assert sr.extract(frame(shapes), write()).height.tolist() == pytest.approx([CELLS[15, 4]] * 3)


def test_rasters_are_given_as_for_predict_raster(write):
    pair = write(np.stack([CELLS, 2 * CELLS]), "pair", descriptions=("low", "high"))
    coarse = write(np.full((2, 2), 4.0), "coarse", Affine(200, 0, X, 0, -200, Y + 300))
    listed = sr.extract(plots(), [coarse, pair])
    assert list(listed)[3:] == ["coarse", "low", "high"] and listed.crs == UTM
    assert (listed.coarse == 4).all() and (listed.high == 2 * listed.low).all()
    with rasterio.open(pair) as file:
        named = sr.extract(plots(), {"a": (str(pair), 2), "low": file, "year": 2020})
        assert not file.closed
    assert named.a.equals(listed.high) and named.low.equals(listed.low)
    assert (named.year == 2020).all()
    assert sr.extract(plots(), pair, bands=["p", "q"]).q.equals(listed.high)
    assert list(sr.extract(plots()[:0], pair, radius=5))[3:] == ["low", "high"]


def test_scale_offset_and_each_band_s_own_nodata(write):
    stored = np.stack([np.full((20, 30), 100), np.full((20, 30), 255)]).astype("uint8")
    path = write(stored, nodata=255, scales=(0.5, 1), offsets=(-3, 0))
    for radius in (None, 12):
        result = sr.extract(plots(), path, radius=radius)
        assert np.allclose(result["band 1"], 47) and result["band 2"].isna().all()


def test_a_polygon_over_nodata_takes_nothing_from_the_cells_that_it_touches(write):
    values = CELLS.copy()
    values[10:, :10] = np.nan
    assert sr.extract(frame([box(0, 0, 100, 100)]), write(values)).height.isna().all()


def test_an_undeclared_nodata_warns(write):
    with pytest.warns(sr.FitWarning, match="-9999"):
        sr.extract(plots(), write(np.where(CELLS > 25, -9999, CELLS)), radius=20)


@pytest.mark.parametrize("crs", [4326, 3857, 5070])
def test_the_plots_system_does_not_matter(write, crs):
    path = write()
    for table, radius in [(plots(), None), (plots(), 15), (frame(STANDS), None)]:
        expected = sr.extract(table, path, radius=radius).height
        assert np.allclose(sr.extract(table.to_crs(crs), path, radius=radius).height, expected)
    columns = plots().to_crs(crs).get_coordinates()
    moved = sr.extract(columns, path, coords=XY, crs=crs)
    assert moved.height.equals(sr.extract(plots(), path).height)


def test_a_radius_is_in_the_unit_of_the_plots(write):
    feet = plots().to_crs("+proj=utm +zone=11 +datum=WGS84 +units=ft")
    expected = sr.extract(plots(), write(), radius=15.24).height
    assert np.allclose(sr.extract(feet, write(), radius=50).height, expected)


@pytest.mark.parametrize(("crs", "cell"), [(4326, 1e-4), (3857, 12)])
def test_a_circle_is_round_on_the_ground(write, crs, cell):
    centre = frame([shapely.Point(15, 62)], 4326)
    x, y = centre.to_crs(crs).get_coordinates().iloc[0]
    transform = Affine(cell, 0, x - 15 * cell, 0, -cell, y + 10 * cell)
    local = pyproj.CRS("+proj=aeqd +lon_0=15 +lat_0=62 +datum=WGS84")
    circle = centre.to_crs(local).buffer(40, 256).to_crs(crs)
    path = write(transform=transform, crs=crs)
    for table in (centre, centre.to_crs(32633)):
        assert sr.extract(table, path, radius=40).height.tolist() == pytest.approx(
            cut(circle, CELLS, transform), rel=1e-5
        )


def test_cells_in_degrees_count_by_their_area(write):
    north = np.repeat([1.0, 0.0], 30)[:, None]
    path = write(north, transform=Affine(1, 0, 0, 0, -1, 60), crs=4326)
    result = sr.extract(frame([shapely.box(0, 0, 1, 60)], 4326), path)
    assert result.height[0] == pytest.approx(1 - np.sin(np.pi / 6) / np.sin(np.pi / 3))


def test_longitudes_wrap(write):
    values = np.arange(360.0)[None].repeat(2, axis=0)
    pacific = write(values, "a", Affine(1, 0, 0, 0, -1, 1), 4326)
    assert sr.extract(frame([shapely.Point(-100.5, 0)], 4326), pacific).a[0] == 259
    world = write(values, "b", Affine(1, 0, -180, 0, -1, 1), 4326)
    seam = frame([shapely.Point(180, 0)], 4326)
    assert sr.extract(seam, world, radius=500).b[0] == pytest.approx(359 / 2)
    assert sr.extract(seam, world).b[0] in (0, 359)


@pytest.mark.parametrize("radius", [None, 10])
def test_plots_off_the_raster_or_without_a_place(write, radius):
    table = pd.DataFrame({"x": [X + 55, X - 500, X + 55], "y": Y + 55.0}, ["in", "off", "lost"])
    with pytest.warns(sr.FitWarning, match="does not reach row 'off'"):
        result = sr.extract(table, write(), coords=XY, radius=radius)
    assert result.height.isna().tolist() == [False, True, False]
    table.loc["lost", "y"] = np.nan
    with pytest.warns(sr.FitWarning, match="no location.*row 'lost'"):
        result = sr.extract(table.drop("off"), write(), coords=XY, radius=radius)
    assert result.height.isna().tolist() == [False, True]
    with pytest.warns(sr.FitWarning, match="declare the plots' system"):
        sr.extract(plots().to_crs(4326).get_coordinates(), write(), coords=XY, radius=radius)
    with pytest.warns(sr.FitWarning, match="does not reach row 0"):
        sr.extract(frame([shapely.Point(-27, 0)], 4326), write(), radius=radius)


def test_a_stand_that_is_mostly_off_the_raster_warns(write):
    with pytest.warns(sr.FitWarning, match="less than half of row 0"):
        result = sr.extract(frame([box(-90, 0, 10, 10)]), write())
    assert result.height[0] == pytest.approx(CELLS[-1, 0])


def test_empty_and_invalid_polygons(write):
    corners = np.array([(0, 0), (100, 100), (100, 0), (0, 100), (50, 50)]) + np.array([X, Y])
    wings = shapely.Polygon(corners[[0, 4, 3]]) | shapely.Polygon(corners[[1, 4, 2]])
    parts = [box(0, 0, 60, 60), box(30, 30, 95, 95)]
    table = frame([shapely.Polygon(corners[:4]), shapely.MultiPolygon(parts)])
    before = table.copy()
    with pytest.warns(sr.FitWarning, match="invalid in rows 0, 1"):
        result = sr.extract(table, write())
    assert result.height.tolist() == pytest.approx(cut([wings, shapely.union_all(parts)]))
    assert result.geometry.to_wkb().equals(before.geometry.to_wkb())
    with pytest.warns(sr.FitWarning, match="empty geometry, in rows 0, 1"):
        result = sr.extract(frame([shapely.Polygon(), None, STANDS[0]]).to_crs(4326), write())
    assert result.height.isna().tolist() == [True, True, False]


def test_bad_input(write):
    path, bare = write(), pd.DataFrame(plots()[["x", "y"]])
    cases = {
        "already have a column 'height'": (plots().assign(height=1), path, {}),
        "Several bands are named 'height'": (plots(), [path, path], {}),
        "no band": (plots(), {"year": 1}, {}),
        "cannot be read": (plots(), path.with_name("none.tif"), {}),
        "radius must be": (plots(), path, {"radius": -1}),
        "radius is for points": (frame(STANDS), path, {"radius": 5}),
        "a line": (frame([STANDS[0].exterior]), path, {}),
        "needs coordinates": (bare, path, {}),
        "two coordinates": (bare, path, {"coords": "x"}),
        "different systems": (bare, [path, write(name="b", crs=32612)], {"coords": XY}),
    }
    for message, (table, raster, options) in cases.items():
        with pytest.raises(sr.InputError, match=message):
            sr.extract(table, raster, **options)


def test_a_huge_raster_is_read_in_parts(tmp_path):
    path, side = tmp_path / "huge.tif", 100_000
    profile = {"width": side, "height": side, "count": 1, "dtype": "uint8", "crs": f"EPSG:{UTM}"}
    options = {"tiled": True, "sparse_ok": True, "transform": Affine(1, 0, X, 0, -1, Y)}
    with rasterio.open(path, "w", **profile, **options) as file:
        file.write(np.full((1, 300, 300), 100, "uint8"), window=((0, 300), (0, 300)))
    shapes = [box(0, -3000, 3000, 0), shapely.Point(X + 5, Y - 5), shapely.Point(X + 9e4, Y - 9e4)]
    sr.extract(frame(shapes[1:]), path, radius=1)
    tracemalloc.start()
    result = sr.extract(frame(shapes), path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.huge.tolist() == pytest.approx([1, 100, 0]) and peak < 3000**2 * 4
