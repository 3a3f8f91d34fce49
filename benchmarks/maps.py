"""Prediction at many sites: against PyKrige, and the memory of a total and of a raster."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import FORMULA, XY, in_fresh_process, report, seconds, survey

import spatreg as sr


def sites(count):
    rng = np.random.default_rng(1)
    values = np.c_[rng.random((count, 2)), rng.normal(size=(count, 3))]
    return pd.DataFrame(values, columns=list("xyabc"))


def against_pykrige():
    from pykrige import OrdinaryKriging

    data, new, parameters = survey(1000), sites(50_000), {"psill": 1, "range": 0.3, "nugget": 0.25}
    covariance, nugget = sr.cov.from_pykrige("exponential", parameters)
    model = sr.Kriging("z ~ 1", coords=XY, covariance=covariance, nugget=nugget)
    given = (data.x, data.y, data.z, "exponential", parameters)
    ours = seconds(lambda: model.fit(data).predict(new, return_std=True))
    theirs = seconds(lambda: OrdinaryKriging(*given).execute("points", new.x, new.y))
    what, detail = "Kriging with se, 1,000 points to 50,000", f"{ours:.2f} s against {theirs:.2f} s"
    report(what, theirs / ours, "× PyKrige", at_least=2, detail=detail)


def total(on_grid):
    model, cells = sr.SLM(FORMULA, coords=XY).fit(survey(1000)), sites(100_000)
    if on_grid:
        cells["x"], cells["y"] = np.mgrid[0:1:400j, 0:1:250j].reshape(2, -1)
    return seconds(lambda: model.predict_total(cells), 1)


def raster(folder, side=5000):
    import rasterio

    source, rng = Path(folder, "covariates.tif"), np.random.default_rng(0)
    transform = rasterio.Affine(1 / side, 0, 0, 0, -1 / side, 1)
    with rasterio.open(source, "w", "GTiff", side, side, 3, None, transform, "float32") as file:
        file.descriptions = list("abc")
        for row in range(0, side, 100):
            strip = rng.standard_normal((3, 100, side), np.float32)
            file.write(strip, window=((row, row + 100), (0, side)))
    model = sr.SLM(FORMULA, coords=XY).fit(survey(155))
    return seconds(lambda: sr.predict_raster(model, source, Path(folder, "map.tif")), 1)


if __name__ == "__main__":
    against_pykrige()
    for on_grid, cells in [(True, "grid cells"), (False, "scattered units")]:
        time, peak = in_fresh_process(total, on_grid)
        report(
            f"Total over 100,000 {cells} from 1,000 plots", peak, "GB", 1, detail=f"{time:.1f} s"
        )
    with tempfile.TemporaryDirectory() as folder:
        time, peak = in_fresh_process(raster, folder)
    report("Raster of 25 million cells, SLM on 155 plots", peak, "GB", 1, detail=f"{time:.0f} s")
