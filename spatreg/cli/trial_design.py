"""The design of a trial, from the columns of its file, and the model that follows from it."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import pandas as pd

import spatreg as sr
from spatreg.cli import inputs
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.spelling import written_cells
from spatreg.cov import AR1, Covariance, Diagonal, FactorAnalytic, Identity, Known, Unstructured
from spatreg.data.columns import crossed
from spatreg.data.files.options import Options
from spatreg.data.files.reader import read_numbered
from spatreg.errors import InputError, counted, listing, suggestion, warn
from spatreg.estimators.linear.checks import level_notes
from spatreg.estimators.linear.fit import LinearFit
from spatreg.models.base import fit_of

#: The names by which a column is found, in small letters and without punctuation.
USUAL = {
    "response": "yield grainyield yld",
    "genotype": "gen geno genotype variety cultivar entry line hybrid clone accession",
    "site": "env environment site location loc county trial",
    "rep": "rep replicate replication",
    "block": "block blk iblock subblock incompleteblock",
    "row": "row",
    "col": "col column range",
    "treatment": "",
    "whole_plot": "",
}
_FACTORS = ("genotype", "site", "rep", "block", "treatment")


@dataclass
class Trial:
    """A table of plots, and the column that plays each part; "" if none does."""

    table: pd.DataFrame
    response: str
    genotype: str
    site: str
    rep: str
    block: str
    row: str
    col: str
    treatment: str
    whole_plot: str
    blup: bool
    gxe: str | None
    field: str
    control: str | None
    kinship: pd.DataFrame | None

    @property
    def measured(self) -> pd.DataFrame:
        """The plots that have a response."""
        return self.table.dropna(subset=self.response)

    @property
    def has_field(self) -> bool:
        """Whether the model has a spatial field."""
        return bool(self.row) and self.field != "none"

    def describe(self) -> str:
        """Say which column plays which part, and which play none."""
        parts = [f"{p.replace('_', ' ')} {getattr(self, p)!r}" for p in USUAL if getattr(self, p)]
        used = {name for part in USUAL for name in getattr(self, part).split(":")}
        idle = [name for name in self.table.columns if name not in {*used, self.site}]
        return f"Columns: {', '.join(parts)}." + f" Not used: {listing(idle)}." * bool(idle)

    def model(self) -> sr.SLM:
        """Return the model, not yet fitted."""
        field = AR1(self.col) * AR1(self.row) if self.has_field else None
        by = self.site if self.site and self.has_field else None
        random, separate = self._genetic() or (), bool(by) and self.field == "separate"
        return sr.SLM(self._formula(), covariance=field, random=random, by=by, separate=separate)

    def fit(self) -> sr.SLM:
        """Fit the model, and warn in the command's own terms of what it cannot tell."""
        with warnings.catch_warnings():
            lone = self.gxe and not self.measured.duplicated([self.genotype, self.site]).any()
            if lone and (self.kinship is None or self.gxe == "diagonal"):
                warnings.filterwarnings("ignore", "The random term 'gxe' has a level for each row")
                warn(
                    "No genotype has two plots at one site, so what is particular to it there "
                    "cannot be told from a plot's error. The CV and the means at each site are in "
                    "doubt, and with correlations all the means. Leave out --gxe."
                )
            model = self.model().fit(self.table)
        for note in level_notes(cast(LinearFit, fit_of(model)).gls):
            warn(f"{note} A field that the sites share, or none, may serve better: see --field.")
        return model

    def _formula(self) -> str:
        """Take sites and treatments as fixed, and what varies within a site as random."""
        gen, site, treatment, rep = self.genotype, self.site, self.treatment, self.rep
        fixed = [[site or rep], [treatment]]
        random = [[site, rep] * bool(site and rep), [site, rep, self.block] * bool(self.block)]
        if self.whole_plot:
            random.append([site, rep, self.block, self.whole_plot])
        genetic = [[gen]] * (
            not self._genetic() or (self.gxe == "diagonal" and self.kinship is None)
        )
        (random if self.blup else fixed).extend([*genetic, [gen, treatment] * bool(treatment)])
        if site and treatment:
            random.append([site, treatment])
        if site and not self.gxe and self.measured.duplicated([gen, site]).any():
            random.append([gen, site])
        terms = [_joined(names) for names in fixed if any(names)]
        terms += [f"(1|{_joined(names)})" for names in random if any(names)]
        return f"{_joined([self.response])} ~ {' + '.join(terms) or 1}"

    def _genetic(self) -> dict[Hashable, Covariance]:
        """Return the terms of the genotypes that a formula cannot hold."""
        related = None if self.kinship is None else Known(self.kinship, self.genotype)
        if self.gxe in (None, "diagonal"):
            terms: dict[Hashable, Covariance] = {} if related is None else {"kinship": related}
            return terms | (
                {"gxe": Diagonal(self.site) * Identity(self.genotype)} if self.gxe else {}
            )
        sites: Covariance = Unstructured(self.site)
        if self.gxe != "unstructured":
            sites = FactorAnalytic(self.site, int(str(self.gxe)[-1]))
        return {"gxe": sites * (related or Identity(self.genotype))}


def read_trial(given: Given) -> Trial:
    """Read FILE, and settle the part of each column."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It is read again, with its labels as text.
        parts = _parts(inputs.read_data(given).table, given)
    labels = [name for part in _FACTORS for name in _split(parts[part], part)]
    table = inputs.read_data({**given, "text": labels}).table
    if len(sites := _split(parts["site"], "site")) > 1:
        parts["site"] = " ".join(sites)
        table = table.drop(columns=sites).assign(**{parts["site"]: crossed(table, sites, {})})
    kinship = _read_kinship(given["kinship"]) if given["kinship"] else None
    blup = bool(given["blup"] or given["gxe"] or given["kinship"])
    options = blup, given["gxe"], given["field"] or "separate", given["control"], kinship
    trial = Trial(table, *parts.values(), *options)  # type: ignore[call-arg,arg-type]
    _fill_absent_blocks(trial)
    _settle(trial, given)
    return trial


def _parts(table: pd.DataFrame, given: Given) -> dict[str, str]:
    """Return the column that each option names, or else the one with a usual name."""
    columns, parts = [str(name) for name in table.columns], dict.fromkeys(USUAL, "")
    for part in (part for part in USUAL if given[part] not in (None, "none")):
        parts[part] = ":".join(_found(name, columns, part) for name in _split(given[part], part))
    named = [name for part in USUAL if part != "whole_plot" for name in _split(parts[part], part)]
    if twice := [name for name in dict.fromkeys(named) if named.count(name) > 1]:
        raise InputError(f"The column {listing(twice)} is named by two options. Give it one part.")
    for part in (part for part in USUAL if given[part] is None):
        found = [c for c in columns if _plain(c) in USUAL[part].split() and c not in named]
        if part == "site":
            found = _environments(table, found, named)
        if len(found) > 1:
            raise InputError(f"The {part} could be {listing(found)}. Name one with --{part}.")
        parts[part] = found[0] if found else ""
    for part in (part for part in ("response", "genotype") if not parts[part]):
        raise InputError(f"Name the {part} with --{part}. The columns are {listing(columns, 20)}.")
    return parts


def _environments(table: pd.DataFrame, places: list[str], taken: list[str]) -> list[str]:
    """Return the column of environments if there is one, or else each place joined to the year."""
    if whole := [name for name in places if _plain(name).startswith("env")]:
        return whole
    years = (name for name in table.columns if _plain(name) == "year" and name not in taken)
    year = [name for name in years if table[name].nunique() > 1][:1]
    return [":".join([place, *year]) for place in places] or year


def _fill_absent_blocks(trial: Trial) -> None:
    """Keep a site that names no replicates, or no blocks, by taking it to have one."""
    for part in ("rep", "block"):
        if not (trial.site and (name := getattr(trial, part))):
            continue
        labels, sites = trial.table[name], trial.table[trial.site]
        lacking = sites.notna() & ~sites.isin(sites[labels.notna()])
        if lacking.any():
            trial.table[name] = labels.astype(object).mask(lacking, "none")
            where = listing(sites[lacking].unique())
            tell(f"{name!r} is empty at {where}, so it has one level there.")


def _settle(trial: Trial, given: Given) -> None:
    """Leave out the parts that the plots cannot support, and refuse options that need them."""
    plots = trial.measured
    for part in ("site", "rep", "block"):
        outer = [getattr(trial, p) for p in _FACTORS[1 : _FACTORS.index(part)] if getattr(trial, p)]
        if name := getattr(trial, part):
            before = len(plots[outer].drop_duplicates()) if outer else 1
            if len(plots[[*outer, name]].drop_duplicates()) == before:
                setattr(trial, part, "")
    if given["gxe"] and not trial.site:
        raise InputError("--gxe needs several sites. Name their column with --site.")
    if trial.whole_plot and trial.whole_plot not in (trial.genotype, trial.treatment):
        raise InputError("--whole-plot must be the column of --genotype or of --treatment.")
    if trial.whole_plot and not (trial.treatment and (trial.rep or trial.block)):
        raise InputError("A split plot needs a --treatment, and its replicates in --rep.")
    if fault := _why_no_field(trial):
        if {given["row"], given["col"], given["field"]} - {None, "none"}:
            raise InputError(f"No field can be fitted: {fault}. Mend that, or use --field none.")
        if trial.row and trial.col:
            tell(f"No field is fitted, since {fault}.")
        trial.row = trial.col = ""
    levels = [*plots[trial.genotype].dropna().unique(), *getattr(trial.kinship, "index", ())]
    if trial.control is not None and trial.control not in levels:
        raise InputError(
            f"--control {trial.control!r} is no genotype. {suggestion(trial.control, levels)}"
        )


def _why_no_field(trial: Trial) -> str:
    if not (trial.row and trial.col):
        return "it needs both --row and --col"
    plots, place = trial.measured, [trial.row, trial.col]
    if any(plots[name].dtype.kind not in "fiu" for name in place):
        return f"{trial.row!r} and {trial.col!r} must both hold numbers"
    if lacking := int(plots[place].isna().any(axis=1).sum()):
        return f"the row or column is missing for {counted(lacking, 'plot')}"
    if (repeated := plots.duplicated([*place, *filter(None, [trial.site])])).any():
        return f"line {repeated.idxmax()} has the row and column of an earlier plot of its site"
    if min(plots[name].nunique() for name in place) < 2:
        return "all plots lie in one row or column"
    return ""


def _read_kinship(path: str) -> pd.DataFrame:
    """Read a matrix whose first line and first column name the genotypes."""
    path, sheet = inputs.file_and_part(path)
    source = read_numbered(path, Options(sheet=sheet, header=1))
    matrix = source.table.iloc[:, 1:]
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{path!r} has {counted(len(matrix), 'row')} and {counted(matrix.shape[1], 'column')} "
            "of values. --kinship needs a square table, with the genotypes in its first line and "
            "in its first column."
        )
    names = written_cells(source, 0) if source.cells else source.table.iloc[:, 0].astype(str)
    return matrix.set_axis(names.tolist())


def _found(name: str, columns: list[str], part: str) -> str:
    close = [name] if name in columns else [c for c in columns if _plain(c) == _plain(name)]
    if len(close) != 1:
        option = part.replace("_", "-")
        raise InputError(f"--{option} {name!r} is no column. {suggestion(name, columns)}")
    return close[0]


def _split(name: str, part: str) -> list[str]:
    return [] if not name else name.split(":") if part == "site" else [name]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def _joined(names: list[str]) -> str:
    return ":".join(name if name.isidentifier() else f"`{name}`" for name in names if name)
