"""The user's files as tables, with the column names as the command line spells them."""

import os
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path

import pandas as pd

from spatreg.cli._types import Given
from spatreg.cli.models import covariance_columns, parse_variance
from spatreg.cli.schemes import SCHEMES
from spatreg.cli.spelling import written_cells
from spatreg.data.files.containers import other_sheets
from spatreg.data.files.numbers import MISSING, NO_NUMBER, PAD, is_number
from spatreg.data.files.options import Options
from spatreg.data.files.reader import Reading, is_tiff, local_file, read_numbered
from spatreg.data.files.workbook import cell_text
from spatreg.data.files.writer import writer_for
from spatreg.data.formula import names_in
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.numbered import would_merge
from spatreg.errors import InputError, listing
from spatreg.variance import ByLevel

_NAMING = (
    *("coords", "text", "random", "by", "smooth", "location", "means", "domain", "weights"),
    *("precision", "error_variance", "strata", "trials"),
)
#: The columns that these name are labels, as are those in C() or after a bar in a formula.
_GROUPING = ("random", "by", "location", "means", "domain", "strata", "cv")
_IN_C = re.compile(r"\b(?:C|factor)\(\s*`?([^`,()]+?)`?\s*[,)]")
_AFTER_BAR = re.compile(r"\|((?:`[^`]*`|[^`|)])*)")
_TEXT = ("string", "categorical")
#: These describe how numbers and dates are spelt, so they hold for a second table too.
_SHARED = ("decimal", "dayfirst", "missing")


def read_data(given: Given) -> Reading:
    """Read FILE. Its index is the line in the file, so that messages point there."""
    options = Options(**{f.name: given[f.name] for f in fields(Options) if f.name in given})
    source = read_numbered(given["file"], options)
    table = _with_groups(source, given)
    for name in given["text"]:
        table[name] = _as_factor(table[name])
    coords = given["coords"]
    if geometry_of(table) is not None and len(coords) == 2 and not set(coords) & set(table):
        table[coords] = Locator.learn(table, None, None, "spatreg").coordinates(table)
    return Reading(table, source.cells)


def read_places(path: str, data: pd.DataFrame, given: Given) -> Reading | Path:
    """Read a target or the rows to predict, to match FILE. A raster stays a path."""
    path, part = file_and_part(path)
    if is_tiff(file := local_file(path)):
        return file
    texts = (name for name in data if pd.api.types.infer_dtype(data[name]) in _TEXT)
    labels = [name for name in texts if name not in given["coords"]]
    shared = {name: given[name] for name in _SHARED}
    options = Options(sheet=part, layer=part, text_if_present=labels, **shared)
    try:
        source = read_numbered(file, options)
    except InputError as error:
        if not (given["encoding"] or given["sep"]):
            advice = re.sub(
                r"\b(sheet|layer)='(.*?)'(?=\.)", lambda m: repr(f"{path}#{m[2]}"), str(error)
            )
            raise InputError(advice, arguments=error.arguments) from error
        source = read_numbered(file, replace(options, encoding=given["encoding"], sep=given["sep"]))
    table = respelt(_with_groups(source, given, data), data.columns, strict=False)
    for name in (name for name in labels if name in table.columns):
        table[name] = _as_levels_of(data[name], table[name])
    return Reading(table, source.cells)


def read_zones(path: str, given: Given) -> Reading:
    """Read a file of polygons."""
    naming: Given = {**given, "formula": None, "coords": [], "text": []}
    zones = read_places(path, pd.DataFrame(), naming)
    if not isinstance(zones, Reading) or geometry_of(zones.table) is None:
        raise InputError(f"{path!r} holds no polygons. Give a GeoPackage, GeoJSON or a shapefile.")
    return zones


def read_target(data: pd.DataFrame, given: Given) -> pd.DataFrame | Path | None:
    """Read --target, if it is given."""
    places = read_places(given["target"], data, given) if given["target"] else None
    return places.table if isinstance(places, Reading) else places


def respelt(table: pd.DataFrame, names: Iterable[str], strict: bool = True) -> pd.DataFrame:
    """Give columns the spelling of `names`, where only case or outer spaces differ.

    Examples
    --------
    >>> import pandas as pd
    >>> list(respelt(pd.DataFrame(columns=["ZINC ", "dist"]), ["zinc"]))
    ['zinc', 'dist']
    """
    columns: dict[str, list[str]] = {}
    for column in table.columns:
        columns.setdefault(_folded(column), []).append(column)
    wanted, renamed = dict.fromkeys(names), {}
    copies: dict[str, pd.Series] = {}
    for name in (name for name in wanted if name not in table.columns):
        found = columns.get(_folded(name), [])
        if len(found) > 1 and strict:
            raise InputError(f"{name!r} could be the column {listing(found)}. Spell it exactly.")
        if len(found) == 1 and (found[0] in wanted or found[0] in renamed):
            copies |= {name: table[found[0]]} if strict else {}
        elif len(found) == 1:
            renamed[found[0]] = name
    return table.rename(columns=renamed).assign(**copies) if renamed or copies else table


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, to write over an input or to where nothing can be written."""
    sources = [local_file(file_and_part(path)[0]) for path in inputs if path is not None]
    for shapes in [path for path in sources if path.suffix.lower() == ".shp"]:
        sources += filter(Path.exists, map(shapes.with_suffix, (".dbf", ".shx", ".prj", ".cpg")))
    seen = set()
    for name in (name for name in outputs if name is not None):
        path = Path(os.path.realpath(os.path.expanduser(name)))
        if path.exists() and any(map(path.samefile, sources)):
            raise InputError(f"{name!r} is an input, and is never replaced. Write to another file.")
        if path in seen:
            raise InputError(f"Two results would both go to {name!r}. Name a file for each.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(
                f"Cannot write {name!r}. Name a file in a folder that you may write to."
            )
        seen.add(path)


def check_forms(tables: Iterable[str | None]) -> None:
    """Refuse, before any work, a name that tells no form, or a workbook that would be harmed."""
    for name in tables:
        if name is not None:
            writer_for(name)
            if name.lower().endswith(".xlsx"):
                other_sheets(Path(name).expanduser())


def check_picture(name: str | None) -> None:
    """Refuse, before any work, a name that tells no form of picture."""
    if name and not name.lower().endswith((".png", ".pdf", ".svg")):
        raise InputError("--plot must end in .png, .pdf or .svg.")


def file_and_part(word: str) -> tuple[str, str | None]:
    """Split ``survey.gpkg#grid`` into the file and its layer or sheet."""
    path, _, part = word.rpartition("#")
    return (path, part) if os.path.isfile(path) and not os.path.exists(word) else (word, None)


def names(given: Given, table: pd.DataFrame) -> list[str]:
    """Return every column name on the command line."""
    found = names_in(given["formula"] or "", list(table.columns))
    for value in filter(None, map(given.get, _NAMING)):
        found += [value] if isinstance(value, str) else value
    folds = [name for name in given.get("cv", ()) if name.lower() not in SCHEMES]
    if given.get("variance") and (on := str(parse_variance(given["variance"]).on)) != "fitted":
        found.append(on)
    return [*found, *covariance_columns(given.get("covariance")), *folds]


def groups(given: Given) -> list[str]:
    """Return the columns that the command line uses as labels."""
    found = _IN_C.findall(given["formula"] or "")
    for factors in _AFTER_BAR.findall(given["formula"] or ""):
        found += [name.strip(" `") for name in re.findall("`[^`]*`|[^`:/(),]+", factors)]
    for value in filter(None, map(given.get, _GROUPING)):
        words = [value] if isinstance(value, str) else value
        found += [part for word in words for part in re.split("[:/]", word)]
    if given.get("variance") and isinstance(function := parse_variance(given["variance"]), ByLevel):
        found.append(str(function.on))
    return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _as_factor(values: pd.Series) -> pd.Categorical:
    """Return labels as a factor, with whole numbers in their own order."""
    levels = values.dropna().unique().tolist()
    numbered = all(level.isdecimal() for level in levels)
    return pd.Categorical(values, sorted(levels, key=int if numbered else str))


def _with_groups(source: Reading, given: Given, data: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return the table respelt, with groups such as 1.1 and 1.10 kept apart."""
    table = respelt(source.table, names(given, source.table if data is None else data))
    grouping = groups(given)
    for position, name in enumerate(table.columns[: len(source.cells)]):
        own = data is None or name not in data.columns
        if own and name in grouping and table[name].dtype.kind == "f":
            labels = written_cells(source, position).where(table[name].notna())
            if would_merge(labels.dropna().unique()):
                table[name] = _as_factor(labels)
    return table


def _as_levels_of(known: pd.Series, labels: pd.Series) -> pd.Series:
    """Return labels as FILE has them. Where it has no such level, NA is missing and 2.0 is 2."""
    levels = {cell_text(level).removesuffix(PAD): level for level in known.dropna().unique()}
    levels |= {level: level for level in levels.values()}
    missing = (
        NO_NUMBER
        if all(map(is_number, labels[~labels.isin(NO_NUMBER)].dropna().unique()))
        else MISSING
    )

    def level(label: str) -> object:
        if label not in levels and label in missing:
            return None
        number = label.replace(",", ".") if is_number(label) else label
        truth = label.capitalize() if label.lower() in ("true", "false") else label
        spellings = (label, number, re.sub(r"^(-?\d+)\.0+$", r"\1", number), truth)
        return next((levels[each] for each in spellings if each in levels), label)

    return labels.astype(object).map({label: level(label) for label in labels.dropna().unique()})
