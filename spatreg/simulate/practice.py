"""Made-up files for the tutorials, in the forms in which users keep their own."""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from spatreg._types import Array
from spatreg.errors import check_choice, require


def practice_files(topic: str, folder: str | Path = "practice") -> list[str]:
    """Write the files of a tutorial into a folder. A file that is there already is kept.

    Parameters
    ----------
    topic : {"forest", "trial", "seedlings"}
        ``"forest"`` has plots, a lidar raster and stands, and needs the extra ``raster``.
        ``"trial"`` has varieties at three sites. ``"seedlings"`` has counts on clustered plots,
        and the cells of their map.
    folder : str or Path, default "practice"
        Where the files go. It may hold those of the other topics.

    Returns
    -------
    list of str
        The names of the files.

    Examples
    --------
    >>> import tempfile
    >>> import spatreg as sr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sr.simulate.practice_files("seedlings", folder)
    ['seedlings.csv', 'cells.csv']
    """
    check_choice("topic", topic, _TOPICS)
    write, names = _TOPICS[topic]
    Path(folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as drafts:
        write(np.random.default_rng(0), *(Path(drafts, name) for name in names))
        for name in names:
            if not Path(folder, name).exists():
                shutil.copy(Path(drafts, name), folder)
    return list(names)


def _patches(rng: np.random.Generator, shape: tuple[int, int], width: float) -> Array:
    """Return noise that is smoothed over `width` cells, with the mean 0 and the variance 1."""
    pattern = gaussian_filter(rng.normal(size=shape), width)
    return (pattern - pattern.mean()) / pattern.std()


def _forest(rng: np.random.Generator, plots: Path, lidar: Path, stands: Path) -> None:
    import geopandas as gpd
    import shapely

    rasterio = require("rasterio", "raster")
    shape, cell, west, north, crs = (40, 60), 20, 500_000, 5_200_800, "EPSG:32632"
    height = np.clip(20 + 5 * _patches(rng, shape, 2), 2, None)
    volume = 14 * height + 35 * _patches(rng, shape, 5) + rng.normal(0, 30, shape)

    transform = rasterio.Affine(cell, 0, west, 0, -cell, north)
    with rasterio.open(lidar, "w", "GTiff", *shape[::-1], 1, crs, transform, "float32") as file:
        file.write(height, 1)
        file.set_band_description(1, "height")

    row, col = np.unravel_index(rng.choice(height.size, 80, replace=False), shape)
    table = pd.DataFrame({"plot": range(1, 81), "x": west + cell * (col + 0.5)})
    table["y"], table["volume"] = north - cell * (row + 0.5), volume[row, col].clip(0).round(1)
    text = table.to_csv(sep=";", decimal=",", index=False, lineterminator="\n")
    plots.write_text(f"Inventory of the upper valley\n\n{text}", "utf-8")

    corners = [(west + x, north - y) for x in (0, 400, 800) for y in (400, 800)]
    outlines = [shapely.box(x, y, x + 400, y + 400) for x, y in corners]
    columns = {"stand": list("ABCDEF"), "district": ["north", "south"] * 3}
    gpd.GeoDataFrame(columns, geometry=outlines, crs=crs).to_file(stands)


def _trial(rng: np.random.Generator, series: Path) -> None:
    names, merit = np.array([f"V{number:02}" for number in range(1, 21)]), rng.normal(0, 0.5, 20)
    row, col = np.divmod(np.arange(60), 10)
    sites = []
    for site, level in {"Hill": 6.5, "Marsh": 7.5, "Plain": 8.5}.items():
        variety = np.concatenate([rng.permutation(20) for _ in range(3)])
        genetic, soil = merit + rng.normal(0, 0.25, 20), 0.5 * _patches(rng, (6, 10), 1).ravel()
        grain = level + genetic[variety] + soil + rng.normal(0, 0.3, 60)
        plan = {"site": site, "rep": row // 2 + 1, "row": row + 1, "col": col + 1}
        sites.append(pd.DataFrame({**plan, "variety": names[variety], "yield": grain.round(2)}))
    table = pd.concat(sites, ignore_index=True).astype({"yield": object})
    table.loc[[2, 75], "yield"] = "*"
    table.to_excel(series, index=False)


def _seedlings(rng: np.random.Generator, plots: Path, cells: Path) -> None:
    shape = (50, 50)
    y, x = 20 * np.indices(shape).reshape(2, -1) + 10
    cover = np.clip(50 + 15 * _patches(rng, shape, 1).ravel(), 0, 100).round()
    density = np.exp(2.5 - 0.02 * cover + 0.7 * _patches(rng, shape, 4).ravel())
    grid = pd.DataFrame({"x": x, "y": y, "cover": cover.astype(int)})
    grid.to_csv(cells, index=False)

    around = [np.argsort(np.hypot(x - a, y - b))[:25] for a, b in rng.uniform(50, 950, (12, 2))]
    sampled = np.unique([rng.choice(near, 7, replace=False) for near in around])
    area = rng.choice([1, 2], len(sampled))
    table = grid.iloc[sampled].assign(area=area, seedlings=rng.poisson(area * density[sampled]))
    table.to_csv(plots, index=False)


_TOPICS: dict[str, tuple[Callable[..., None], tuple[str, ...]]] = {
    "forest": (_forest, ("plots.csv", "lidar.tif", "stands.gpkg")),
    "trial": (_trial, ("series.xlsx",)),
    "seedlings": (_seedlings, ("seedlings.csv", "cells.csv")),
}
