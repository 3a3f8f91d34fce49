"""What ``spatreg describe`` says about a raster."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd

from spatreg import plots
from spatreg._types import Array, Axes
from spatreg.cli.next_steps import term
from spatreg.cli.outputs import aligned, laid_out
from spatreg.cli.places import named_system
from spatreg.cli.typed import line
from spatreg.data.bands import Band, Bands
from spatreg.data.rasters import cell_points, crs_of
from spatreg.distances import row_blocks
from spatreg.errors import counted

_WINDOW_CELLS, _MAPPED_SIDE = 1 << 20, 400


class RasterDescription:
    """The bands and the grid of a raster.

    Attributes
    ----------
    columns : DataFrame
        ``band, missing, min, mean, max``, over all cells.
    """

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        with ExitStack() as exits:
            bands = Bands(path, None, exits).found
            grid = bands[0].dataset
            self.columns = pd.DataFrame(map(_band, bands))
            self._shape, self._cell, self._bounds = grid.shape, grid.res, grid.bounds
            self._crs = crs_of(grid)

    def text(self) -> str:
        """Lay everything out for a terminal."""
        (rows, columns), (west, south, east, north) = self._shape, self._bounds
        unit = f" (unit: {self._crs.axis_info[0].unit_name})" if self._crs else ""
        facts = {
            "Cell size": f"{self._cell[0]:.8g} by {self._cell[1]:.8g}{unit}",
            "Extent": f"x from {west:.8g} to {east:.8g}; y from {south:.8g} to {north:.8g}",
            "Reference system": named_system(self._crs)[1] if self._crs else "none is declared",
        }
        size = f"{counted(len(self.columns), 'band')} of {columns:,} by {rows:,} cells"
        advice = "Try next, with your own file of plots, its response and its coordinates:"
        return "\n\n".join(
            [
                f"{self._name} is a raster with {size}.",
                f"{laid_out(self.columns)}\nA formula names each band as it is named here.",
                aligned(facts),
                f"{advice}\n  {self._command()}",
            ]
        )

    def content(self) -> dict[str, object]:
        """Return everything for JSON."""
        west, south, east, north = self._bounds
        return {
            "bands": self.columns,
            "shape": list(self._shape),
            "cell": list(self._cell),
            "crs": self._crs and named_system(self._crs)[0],
            "bounds": [[west, south], [east, north]],
            "next": [self._command()],
        }

    def plot(self, ax: Axes) -> None:
        """Map the first band, thinned if it is large."""
        (height, width), step = self._shape, -(-max(self._shape) // _MAPPED_SIDE)
        with ExitStack() as exits:
            band = Bands(self._path, None, exits).found[0]
            strips = [_strip(band, slice(row, row + 1))[0] for row in range(0, height, step)]
            rows, columns = np.mgrid[0:height:step, 0:width:step].reshape(2, -1) + 0.5
            xy = cell_points(band.dataset, columns, rows)
        plots.value_map(xy, np.array(strips)[:, ::step].ravel(), label=band.name, ax=ax)

    def _command(self) -> str:
        terms = map(term, self.columns["band"][:5])
        plots = ["plots.csv", "--formula", f"volume ~ {' + '.join(terms)}", "--coords", "x,y"]
        return line("predict", *plots, "--at", self._name, "--out", "prediction.tif")


def _strip(band: Band, rows: slice) -> Array:
    return band.read(((rows.start, rows.stop), (0, band.dataset.width)))


def _band(band: Band) -> dict[str, object]:
    height, width = band.dataset.shape
    count, total, low, high, doubted = 0, 0.0, np.nan, np.nan, False
    for rows in row_blocks(height, width, _WINDOW_CELLS):
        values = _strip(band, rows)
        if len(values := values[np.isfinite(values)]):
            count, total = count + len(values), total + values.sum()
            low, high = np.fmin(low, values.min()), np.fmax(high, values.max())
            doubted = doubted or band.warn_of_codes(values)
    spread = {"min": low, "mean": total / count if count else np.nan, "max": high}
    return {"band": band.name, "missing": height * width - count, **spread}
