"""Block kriging of stands, and totals by zones from a raster, each against its plain form.

Usage: python areas.py [blocks | zones] [cells]
"""

import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from harness import FORMULA, XY, compared, in_fresh_process, report, seconds, survey

import spatreg as sr


def mosaic(count):
    """Return irregular polygons that tile the unit square."""
    rng, square = np.random.default_rng(2), shapely.box(0, 0, 1, 1)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.random((count, 2))), extend_to=square)
    shapes = shapely.intersection(shapely.get_parts(cells), square)
    return gpd.GeoDataFrame(rng.normal(size=(count, 3)), columns=list("abc"), geometry=shapes)


def blocks():
    plots, stands = survey(1000), mosaic(5000)
    fixed = {"covariance": sr.cov.Exponential(1.0, 0.1), "nugget": 0.25}
    for name, given in [("estimated", {}), ("given", fixed)]:
        model = sr.SLM(FORMULA, coords=XY, **given).fit(plots)
        model.predict_interval(stands[:5], support="block")
        ours, plain = (
            seconds(lambda m=model, s=s: m.predict_interval(stands, support=s))
            for s in ("block", "point")
        )
        what = f"5,000 stands from 1,000 plots, covariance {name}"
        report(what, ours / plain, "× centroids", 20, detail=compared(ours, plain))


def write_raster(path, side):
    import rasterio

    rng, transform = np.random.default_rng(0), rasterio.Affine(1 / side, 0, 0, 0, -1 / side, 1)
    with rasterio.open(path, "w", "GTiff", side, side, 3, None, transform, "float32") as file:
        file.descriptions = list("abc")
        for row in range(0, side, 100):
            rows = min(100, side - row)
            strip = rng.standard_normal((3, rows, side), np.float32)
            file.write(strip, window=((row, row + rows), (0, side)))


def on_raster(path, zones):
    model = sr.SLM(FORMULA, coords=XY).fit(survey(155))
    if zones is None:
        return seconds(lambda: sr.predict_raster(model, path, path.with_name("map.tif")), 1)
    return seconds(lambda: model.predict_total(path, by=mosaic(zones)), 1)


def zones(cells):
    with tempfile.TemporaryDirectory() as folder:
        write_raster(path := Path(folder, "covariates.tif"), int(np.ceil(np.sqrt(cells))))
        plain = in_fresh_process(on_raster, path, None)[0]
        for count, name in [(500, "500 zones"), (1, "One zone")]:
            ours, peak = in_fresh_process(on_raster, path, count)
            what = f"{name} of {cells:,} cells, SLM on 155 plots"
            report(what, ours / plain, "× predict_raster", 3, detail=compared(ours, plain))
            report(what, peak, "GB", 2)


if __name__ == "__main__":
    if "zones" not in sys.argv:
        blocks()
    if "blocks" not in sys.argv:
        zones(int(sys.argv[2]) if len(sys.argv) > 2 else 10_000_000)
