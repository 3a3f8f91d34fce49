"""Work on a real cluster of two processes on the loopback interface."""

import os
import time

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import rasterio
from distributed import Client, LocalCluster
from support import XY, ZINC

import spatreg as sr


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def test_prediction_is_lazy(meuse, grid):
    model, read = sr.SLM(ZINC, coords=XY).fit(meuse), []
    expected = model.predict_interval(grid, 0.9)
    table = dd.from_pandas(grid, 3).map_partitions(
        lambda p: read.append(len(p)) or p, meta=grid[:0]
    )
    lazy = model.predict_interval(table, 0.9)
    assert not read
    model.fit(meuse[:50])
    pd.testing.assert_frame_equal(lazy.compute(scheduler="threads"), expected)
    assert sum(read) == len(grid)


def test_one_cluster_serves_comparisons_rasters_and_partitions(
    client, meuse, grid, tmp_path, monkeypatch
):
    monkeypatch.setattr("spatreg.data.rasters._WINDOW_CELLS", 40)
    models = {"ols": sr.OLS(ZINC), "slm": sr.SLM(ZINC, covariance=sr.cov.Exponential(range=200))}
    model, source = sr.SLM(ZINC, coords=XY).fit(meuse), tmp_path / "dist.tif"
    transform = rasterio.Affine(300, 0, 178_400, 0, -300, 333_800)
    with rasterio.open(source, "w", "GTiff", 10, 12, 1, None, transform, "float32") as file:
        file.write(np.random.default_rng(0).random((1, 12, 10)))

    def results(n_jobs):
        table = sr.compare(models, meuse, coords=XY, cv="block", n_jobs=n_jobs).table
        with rasterio.open(
            sr.predict_raster(model, source, tmp_path / "map.tif", n_jobs=n_jobs)
        ) as file:
            return table, file.read()

    alone = results(None)
    with joblib.parallel_config("dask"):
        spread = results(-1)
    pd.testing.assert_frame_equal(spread[0], alone[0])
    np.testing.assert_allclose(spread[1], alone[1])
    partitioned = model.predict_interval(dd.from_pandas(grid, 4)).compute()
    pd.testing.assert_frame_equal(partitioned, model.predict_interval(grid))


def test_a_worker_that_stops_mid_run_changes_nothing(client, meuse, tmp_path):
    marker, parent = tmp_path / "stopped", os.getpid()

    class Stopping(sr.OLS):
        def fit(self, X, y=None):
            if os.getpid() != parent and len(X) == 139 and not marker.exists():
                marker.write_text(str(os.getpid()))
                time.sleep(0.2)
                os._exit(1)
            return super().fit(X, y)

    expected = sr.cross_validate(sr.OLS(ZINC), meuse, cv="random").predictions
    with joblib.parallel_config("dask"):
        found = sr.cross_validate(Stopping(ZINC), meuse, cv="random", n_jobs=-1).predictions
    assert int(marker.read_text()) != parent
    pd.testing.assert_frame_equal(found, expected)


def test_a_lazy_column_and_its_table_come_from_one_pass(meuse):
    table, turns = meuse[["x", "y", "zinc"]], iter(range(100))

    def reordered(part):
        return part.sample(frac=1, random_state=next(turns)).reset_index(drop=True)

    lazy = dd.from_pandas(table, npartitions=1).map_partitions(reordered, meta=table[:0])
    expected = sr.moran(table.zinc, table, coords=XY).statistic
    with dask.config.set(scheduler="synchronous"):
        assert sr.moran(lazy.zinc, lazy, coords=XY).statistic == pytest.approx(expected)
