"""GeoPackages and workbooks, in which a written table joins what the file holds already."""

import re
import shutil
import sqlite3
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from spatreg.errors import InputError, listing

if TYPE_CHECKING:
    from openpyxl import Workbook

#: The sheet that a table is written to.
SHEET = "table"
_SQLITE = b"SQLite format 3\0"
#: The parts of a workbook that survive being loaded and saved.
_PLAIN_PART = re.compile(
    r".*/|.*\.rels|\[Content_Types\]\.xml|docProps/.*|xl/(theme|printerSettings|tables)/.*"
    r"|xl/(workbook|styles|sharedStrings|worksheets/[^/]*)\.xml"
)
_FORMULA_OR_EXTENSION = re.compile(rb"<(\w+:)?(f|extLst)[ />]")


def copy_existing(path: Path, draft: Path) -> None:
    """Start a draft as a copy of the file that it replaces, if that can hold other tables."""
    if draft.suffix.lower() == ".xlsx" and other_sheets(path):
        shutil.copyfile(path, draft)
    elif draft.suffix.lower() == ".gpkg" and _start(path) == _SQLITE:
        try:  # Unlike a copy of the bytes, a backup has the edits that still lie in the log.
            with closing(sqlite3.connect(path)) as old, closing(sqlite3.connect(draft)) as new:
                old.execute("SELECT count(*) FROM gpkg_contents")
                old.backup(new)
        except sqlite3.Error as error:
            raise InputError(
                f"The layers of {path.name} cannot be kept ({error}). Close it in other programs, "
                "or write to another file."
            ) from error


@contextmanager
def own_layer(draft: Path) -> Iterator[str]:
    """Yield the name of the layer to write, and check afterwards that the others are there."""
    before = _layers(draft)
    yield next((name for name in before if name.lower() == draft.stem.lower()), draft.stem)
    if lost := before - _layers(draft):
        raise InputError(
            f"Writing {draft.name} would lose its layers {listing(sorted(lost))}. Write to "
            "another file."
        )


def other_sheets(path: Path) -> list[str]:
    """Return the sheets that writing must keep, and refuse if they would not stay as they are."""
    from python_calamine import CalamineError, CalamineWorkbook

    if not _start(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return []
    try:
        with path.open("rb") as file:
            names = CalamineWorkbook.from_filelike(file).sheet_names
    except CalamineError as error:
        raise InputError(
            f"The sheets of {path.name} cannot be kept ({error}). Write to another file."
        ) from error
    others = [name for name in names if name.lower() != SHEET]
    if others and not _is_plain(path):
        raise InputError(
            f"{path.name} has the sheets {listing(others, 12)}, whose formulas, charts or other "
            "contents would not survive the writing. Write to another file."
        )
    return others


def open_workbook(draft: Path) -> "Workbook":
    """Return the draft's workbook, or a new one, with an empty sheet for the table."""
    from openpyxl import Workbook, load_workbook

    if not draft.exists():
        book = Workbook(write_only=True)
        book.create_sheet(SHEET)
        return book
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = load_workbook(draft, rich_text=True)
    names = [name.lower() for name in book.sheetnames]
    place = names.index(SHEET) if SHEET in names else None
    if place is not None:
        book.remove(book.worksheets[place])
    book.create_sheet(SHEET, place)
    return book


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(len(_SQLITE))


def _layers(path: Path) -> set[str]:
    if _start(path) != _SQLITE:
        return set()
    with closing(sqlite3.connect(path)) as database:
        return {name for (name,) in database.execute("SELECT table_name FROM gpkg_contents")}


def _is_plain(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        parts = archive.namelist()
        sheets = (archive.read(part) for part in parts if part.startswith("xl/worksheets/"))
        known = all(map(_PLAIN_PART.fullmatch, parts))
        return known and not any(map(_FORMULA_OR_EXTENSION.search, sheets))
