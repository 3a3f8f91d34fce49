"""`read_table`: tell a file's form from its content, and read it."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from spatreg.data import limits
from spatreg.data.files import foreign, stored, workbook
from spatreg.data.files.cells import Cells
from spatreg.data.files.delimited import delimited_cells
from spatreg.data.files.header import column_names
from spatreg.data.files.kinds import GUARD, typed_table
from spatreg.data.files.layout import table_part
from spatreg.data.files.numbers import PAD
from spatreg.data.files.options import Options, words
from spatreg.errors import InputError, listing, suggestion

_STORED = {
    b"PAR1": stored.read_parquet,
    b"SQLite format 3\0": stored.read_layer,
    b"fgb\x03": stored.read_layer,
    b"\0\0\x27\x0a": stored.read_shapefile,
    b"<stata_dta>": foreign.read_stata,
    b"$FL2@(#)": foreign.read_spss,
    b"$FL3@(#)": foreign.read_spss,
}
_PACKED: dict[bytes, Callable[[Path], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BINARY = {".xlsx", ".xlsm", ".xlsb", ".ods", ".parquet", ".gpkg", ".shp", ".fgb", ".zip"}
_IN_ARCHIVE = {".csv", ".tsv", ".txt", ".geojson", ".shp", ".gpkg", ".parquet"}


class Reading(NamedTuple):
    """A table, and the text of each of its columns if the file had them as text."""

    table: pd.DataFrame
    cells: Sequence[pa.ChunkedArray] = ()


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    names: Sequence[str] | None = None,
    fill: bool = False,
    missing: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    sheet: str | int | list[str | int] | None = None,
    layer: str | int | None = None,
) -> pd.DataFrame:
    r"""Read a table from a local file, as people save them.

    What the file shows is detected. Where it is ambiguous, the error names the option to give.

    Parameters
    ----------
    path : str or path
        Delimited text, plain or compressed; an Excel or OpenDocument workbook; Parquet; a
        GeoPackage, GeoJSON, FlatGeobuf or a shapefile; a file of Stata, or with the extras
        ``r`` and ``spss`` one of R or SPSS.
    sep : str, optional
        One character, ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark of numbers such as 1,234 that could have either.
    encoding : str, optional
        Such as ``"cp1250"``. A byte-order mark overrules it.
    header : int, optional
        The line of the column names, counted from 1 as in a spreadsheet; 0 if there is none.
    footer : int, optional
        How many rows to leave out at the end. By default, totals and remarks.
    names : sequence of str, optional
        Column names in place of the file's.
    fill : bool, default False
        Whether a line with too few cells is taken to end in missing values.
    missing : str, number or sequence, optional
        Further marks of a missing value, beside empty cells, ``NA``, ``.`` and ``*``.
    text : str or sequence of str, optional
        Columns to keep as they are written. ``NA`` is a word in them.
    dayfirst : bool, optional
        Whether 03/06/1987 is in June.
    sheet, layer : str or int, optional
        By name, or counted from 1. Needed if several hold a table. The data frames in an
        .RData file count as layers. A list of sheets, or ``"all"``, puts them below each other,
        with their names in the column ``sheet``.

    Returns
    -------
    DataFrame, or a GeoDataFrame if the file has geometry

    Examples
    --------
    A title, semicolons and decimal commas need no argument.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import spatreg as sr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "plots.csv")
    ...     _ = path.write_text("Spring survey\nplot;height\nA;12,5\nB;-9999\nC;9,75\n")
    ...     sr.read_table(path, missing=-9999)
      plot  height
    0    A   12.50
    1    B     NaN
    2    C    9.75
    """
    options = Options(
        sep,
        decimal,
        encoding,
        header,
        footer,
        words(names),
        fill,
        words(missing),
        words(text),
        dayfirst,
        sheet,
        layer,
    )
    table = read_numbered(path, options).table
    table.index = pd.RangeIndex(len(table))
    return table


def read_numbered(path: str | os.PathLike[str], options: Options) -> Reading:
    """Read a table whose index is the line, the row of the sheet, or the feature counted from 1."""
    file = local_file(path)
    try:
        return _read(file, options)
    except InputError as error:
        raise type(error)(f"{file.name}: {error}", arguments=error.arguments) from error
    except (ImportError, Warning):
        raise
    except MemoryError as error:
        raise InputError(f"{file.name} does not fit in memory. Split the table.") from error
    except Exception as error:  # each parser has errors of its own for a damaged file
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{file.name} is damaged or of an unknown form ({reason}). Save or export it again."
        ) from error


def local_file(path: object) -> Path:
    """Return the absolute path of a file on this machine that can be read."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, and is a {type(path).__name__}.")
    name = os.fsdecode(path)
    if re.match(r"\w\w+://|/vsi", name):
        raise InputError(f"{name!r} is not a local file. Download it first.")
    file = Path(os.path.abspath(os.path.expanduser(name)))
    if not os.path.exists(file):
        listed = os.path.isdir(file.parent) and os.access(file.parent, os.R_OK)
        offer = suggestion(file.name, os.listdir(file.parent) if listed else ())
        advice = offer if offer.endswith("?") else "Check the name and the folder."
        raise InputError(f"There is no file {name!r}. {advice}")
    if not file.is_file():
        raise InputError(f"{name!r} is a folder or a device. Name a file.")
    if not os.access(file, os.R_OK):
        raise InputError(f"You have no permission to read {name!r}.")
    return file


def is_tiff(path: Path) -> bool:
    """Tell whether a file is a TIFF."""
    return _start(path).startswith(_TIFF)


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(64)


def _read(path: Path, options: Options) -> Reading:
    size, start, suffix = path.stat().st_size, _start(path), path.suffix.lower()
    limits.FILE_BYTES.check(size, "The file has")
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        with path.open("rb") as file:
            return _from_cells(workbook.other_cells(file, options), options, stored=True)
    if start.startswith(_TIFF):
        raise InputError("This is a raster, not a table. It can be a target, or be predicted on.")
    readers = [reader for mark, reader in _STORED.items() if start.startswith(mark)]
    if suffix in (".geojson", ".json"):
        readers.append(stored.read_geojson)
    if foreign.is_old_stata(start):
        readers.append(foreign.read_stata)
    if suffix == ".dbf" and b"\0" in start:
        readers.append(stored.read_layer)
    if readers:
        return _numbered(readers[0](path, options))
    foreign.refuse_unread(start)
    if suffix in _BINARY:
        raise InputError(
            f"The content is not that of a {suffix} file. Save it again, or rename it."
        )
    if foreign.is_r(data := _unpacked(path, start, size), suffix):
        return _numbered(foreign.read_r(data, options))
    cells, sep = delimited_cells(data, options)
    del data
    cells = table_part(cells, options)
    return _from_cells(cells, options, doubt_points=sep == ";")


def _numbered(table: pd.DataFrame) -> Reading:
    table.index = pd.RangeIndex(1, len(table) + 1)
    return Reading(table)


def _unpacked(path: Path, start: bytes, size: int) -> bytes:
    for mark, opener in _PACKED.items():
        if start.startswith(mark):
            limit, data = limits.unpacked_bytes(size), bytearray()
            with opener(path) as file:
                while block := file.read(1 << 24):
                    data += block
                    limit.check(len(data), "The file unpacks to")
            return bytes(data)
    return path.read_bytes()


def _read_archive(path: Path, options: Options) -> Reading:
    """Read a workbook, which is a zip archive too, or the one table in an archive."""
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.unpacked_bytes(path.stat().st_size).check(size, "The file unpacks to")
        members = set(archive.namelist())
        if members & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}:
            read = workbook.xlsx_cells if "xl/workbook.xml" in members else workbook.other_cells
            file.seek(0)
            return _from_cells(read(file, options), options, stored=True)
        inner = {name: PurePosixPath(name) for name in members if "__MACOSX" not in name}
        tables = sorted(p for p in inner.values() if p.suffix.lower() in _IN_ARCHIVE)
        tables = [p for p in tables if p.suffix.lower() != ".txt"] or tables
        if len(tables) != 1:
            found = listing(map(str, tables)) or "no table"
            raise InputError(f"The archive holds {found}. Unpack it, and name one table.")
        with tempfile.TemporaryDirectory() as folder:
            for name, part in inner.items():
                if (part.parent, part.stem) == (tables[0].parent, tables[0].stem) and part.suffix:
                    Path(folder, "table" + part.suffix).write_bytes(archive.read(name))
            unpacked = Path(folder, "table" + tables[0].suffix)
            if _start(unpacked).startswith((b"PK\x03\x04", *_PACKED)):
                raise InputError("The archive holds another archive. Unpack it first.")
            return _read(unpacked, options)


def _from_cells(
    cells: Cells, options: Options, doubt_points: bool = False, stored: bool = False
) -> Reading:
    written = [re.sub(GUARD, r"\1", name).removesuffix(PAD) for name in cells.header.cells]
    is_stacked = cells.lines.dtype == object  # Then the columns have their names already.
    names = written if is_stacked else column_names(written, options)
    columns, labels = dict(zip(names, cells.columns, strict=True)), {names[i] for i in cells.labels}
    table = typed_table(columns, cells.lines, options, doubt_points, labels, stored)
    table.index = pd.Index(cells.lines)
    return Reading(table, cells.columns)
