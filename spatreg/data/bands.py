"""The bands of rasters by name, however the rasters are given."""

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

from spatreg._types import Array
from spatreg.data.nodata import missing_codes
from spatreg.errors import InputError, require, warn

if TYPE_CHECKING:
    from rasterio.io import DatasetReader
    from rasterio.windows import Window

    #: A raster, open or as the path of its file.
    Raster: TypeAlias = DatasetReader | str | os.PathLike[str]
else:
    Raster = object

#: One raster, several, or a mapping from names to rasters, to their bands, or to constants.
Rasters: TypeAlias = Raster | Sequence[Raster] | Mapping[Hashable, object]
#: For GDAL's cache, whose own default is a twentieth of the machine's memory.
CACHE_BYTES = 1 << 27


class Band(NamedTuple):
    """A band of an open raster. Its `number` counts from 1."""

    name: str
    dataset: "DatasetReader"
    number: int

    def read(self, window: "Window") -> Array:
        """Return a window's values, scaled and offset as the file says, with NaN for nodata."""
        dataset, place = self.dataset, self.number - 1
        try:
            stored = dataset.read(self.number, window=window, masked=True)
        except OSError as error:
            raise InputError(
                f"Rows {window[0][0]} to {window[0][1] - 1} of {dataset.name!r} cannot be read. "
                "The file may be cut short; copy it again."
            ) from error
        values = stored.astype(float).filled(float("nan"))
        return values * dataset.scales[place] + dataset.offsets[place]

    def warn_of_codes(self, values: Array) -> bool:
        """Warn if the values seem to hold an undeclared nodata, and tell whether they do."""
        if codes := missing_codes(values, self.name):
            warn(
                f"The band {self.name!r} has {codes[0]}, which was read as a number but looks like "
                "a code for a missing value. If it is one, make it the raster's nodata, as with "
                f"rio edit-info --nodata {codes[0]}."
            )
        return bool(codes)


class Bands:
    """Opens rasters and names their bands. The files are closed with `exits`.

    Attributes
    ----------
    datasets : list
    found : list of Band
        Two may share a name.
    constants : dict
        The entries of a mapping that are no rasters.
    """

    def __init__(self, source: Rasters, names: Sequence[str] | None, exits: ExitStack) -> None:
        self._exits = exits
        self.datasets: list[DatasetReader] = []
        self.constants: dict[Hashable, object] = {}
        self.found = (
            self._named(source) if isinstance(source, Mapping) else self._listed(source, names)
        )

    def _open(self, source: Raster) -> "DatasetReader":
        rasterio = require("rasterio", "raster")
        if not is_raster(source):
            try:
                source = self._exits.enter_context(rasterio.open(os.fspath(source)))
            except (rasterio.errors.RasterioIOError, TypeError) as error:
                raise InputError(f"{source!r} cannot be read as a raster: {error}") from error
        elif source.closed:
            raise InputError(f"The raster {source.name!r} is closed. Pass its path instead.")
        self.datasets.append(source)
        return source

    def _listed(self, source: Raster | Sequence[Raster], names: Sequence[str] | None) -> list[Band]:
        """Name bands as given, or by their description, or a lone one by its file."""
        datasets = [
            self._open(s) for s in (source if isinstance(source, list | tuple) else [source])
        ]
        found = [(dataset, band) for dataset in datasets for band in dataset.indexes]
        if names is None:
            names = [
                dataset.descriptions[band - 1]
                or (Path(dataset.name).stem if dataset.count == 1 else f"band {i + 1}")
                for i, (dataset, band) in enumerate(found)
            ]
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        if len(names) != len(found):
            raise InputError(
                f"bands has {len(names)} names, and the source has {len(found)} bands. Give one "
                "name for each, in order."
            )
        return [Band(name, *place) for name, place in zip(names, found, strict=True)]

    def _named(self, source: Mapping[Hashable, object]) -> list[Band]:
        found = []
        for name, entry in source.items():
            file, band = entry if isinstance(entry, tuple) else (entry, None)
            if not (isinstance(file, str | os.PathLike) or is_raster(file)):
                self.constants[name] = entry
                continue
            dataset = self._open(file)
            if band is None and dataset.count > 1 and name in dataset.descriptions:
                band = dataset.descriptions.index(name) + 1
            if band not in dataset.indexes and (band, dataset.count) != (None, 1):
                raise InputError(
                    f"{dataset.name!r} has {dataset.count} bands. Say which one holds {name!r}, as "
                    "in (file, 1)."
                )
            found.append(Band(str(name), dataset, band or 1))
        return found


def is_raster(source: object) -> "TypeGuard[DatasetReader]":
    """Tell whether this is an open rasterio dataset."""
    return hasattr(type(source), "read_masks")
