"""The design of a trial, from the columns of its file, and the model that follows from it."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

import spatreg as sr
from spatreg.cli import inputs
from spatreg.cli._types import Given
from spatreg.cli.console import tell
from spatreg.cli.spelling import written_cells
from spatreg.cli.trial_columns import USUAL, has_sheets, parts_of, warn_of_other_yields
from spatreg.cov import AR1, Covariance, Diagonal, FactorAnalytic, Identity, Known, Unstructured
from spatreg.data.columns import crossed
from spatreg.data.files.options import Options
from spatreg.data.files.reader import read_numbered
from spatreg.data.files.stacked import SHEET
from spatreg.errors import InputError, counted, listing, suggestion, warn
from spatreg.models.misspelt import warn_of_spellings
from spatreg.variance import ByLevel

_FACTORS = ("genotype", "site", "rep", "block", "treatment")
#: Labels that a sheet may have only on their first row, within a site.
_RUNS = ("rep", "block", "treatment", "genotype")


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
    site_errors: bool

    @property
    def measured(self) -> pd.DataFrame:
        """The plots that have a response."""
        return self.table.dropna(subset=self.response)

    @property
    def has_field(self) -> bool:
        """Whether the model has a spatial field."""
        return bool(self.row) and self.field != "none"

    @property
    def has_own_fields(self) -> bool:
        """Whether each site's field and nugget have parameters of their own."""
        return bool(self.site) and self.has_field and self.field == "separate"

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
        unequal = self.site and self.site_errors and not self.has_own_fields
        return sr.SLM(
            self._formula(),
            covariance=field,
            random=self._genetic() or (),
            by=by,
            separate=self.has_own_fields,
            variance=ByLevel(self.site) if unequal else None,
        )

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
            return self.model().fit(self.table)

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
        columns = parts_of(inputs.read_data(given).table, given)
    labels = [name for part in _FACTORS for name in columns[part]]
    table = inputs.read_data({**given, "text": labels}).table
    parts, sites = {part: " ".join(names) for part, names in columns.items()}, columns["site"]
    if given["response"] is None:
        warn_of_other_yields(table, parts["response"])
    sheets = table[SHEET] if has_sheets(table.columns, given) else None
    for name in sites:
        table[name] = _filled_down(table[name], sheets, table[parts["response"]].notna())
    if sheets is not None and given["site"] is None and SHEET not in labels:
        _check_sheets(table, sites, columns["rep"])
    if len(sites) > 1:
        table = table.drop(columns=sites).assign(**{parts["site"]: crossed(table, sites, {})})
    kinship = _read_kinship(given["kinship"]) if given["kinship"] else None
    blup = bool(given["blup"] or given["gxe"] or given["kinship"])
    options = blup, given["gxe"], given["field"] or "separate", given["control"], kinship
    trial = Trial(table, *parts.values(), *options, given["site_errors"])  # type: ignore[call-arg,arg-type]
    _fill_down(trial)
    _fill_absent_blocks(trial)
    _settle(trial, given)
    _check_labels(trial)
    return trial


def _check_sheets(table: pd.DataFrame, sites: list[str], rep: list[str]) -> None:
    """Refuse to guess whether the sheets that share a site and a replicate are one trial."""
    groups = table[[*sites, *rep, SHEET]].dropna().drop_duplicates()
    if (again := groups.duplicated([*sites, *rep])).any():
        site, first = ":".join(sites), groups[again].iloc[0]
        raise InputError(
            f"The site {listing(first[sites])} is on {first[SHEET]!r} and on an earlier sheet. If "
            f"those are different trials or years, give --site {f'{site}:{SHEET}'!r}. If they are "
            f"parts of one trial, give --site {site!r}."
        )


def _fill_down(trial: Trial) -> None:
    """Repeat labels that are written only on the first of their rows."""
    table = trial.table
    for name in filter(None, (getattr(trial, part) for part in _RUNS)):
        sites = table[trial.site] if trial.site else None
        table[name] = _filled_down(table[name], sites, table[trial.response].notna())


def _filled_down(labels: pd.Series, sites: pd.Series | None, measured: pd.Series) -> pd.Series:
    """Fill each site whose first row has a label, and in which no label follows another."""
    written, within = labels.notna(), pd.Series(0, labels.index) if sites is None else sites
    crowded = written & written.groupby(within, observed=True).shift(fill_value=False)
    starts = written.groupby(within, observed=True).transform("first").eq(True)
    sparse = starts & crowded.groupby(within, observed=True).transform("any").eq(False)
    if not (count := int((sparse & ~written & measured).sum())):
        return labels
    warn(
        f"{labels.name!r} is written only where it changes, so {counted(count, 'plot')} took the "
        "label above them. That is right only if the rows were never sorted: if they were, fill "
        "the cells in."
    )
    return labels.mask(sparse, labels.ffill())


def _check_labels(trial: Trial) -> None:
    """Warn of a name with two spellings, and of plots that no column tells apart."""
    plots = trial.measured
    for name in filter(None, (getattr(trial, part) for part in _FACTORS)):
        warn_of_spellings(name, sorted(plots[name].dropna().unique(), key=str))
    keys = [name for part in _FACTORS if (name := getattr(trial, part))]
    if (trial.rep or trial.block) and plots.dropna(subset=keys).duplicated(
        keys, False
    ).mean() > 0.75:
        warn(
            f"Most genotypes have several rows in one level of {trial.block or trial.rep!r}, and "
            "each row counts as a plot of its own. If they are from different sites, years or "
            "treatments, name that column with --site or --treatment. If they are samples from "
            "one plot, average them first."
        )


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
            raise InputError(
                f"No spatial pattern can be fitted: {fault}. Correct that, or use --field none."
            )
        if trial.row and trial.col:
            tell(f"No spatial pattern is fitted, since {fault}.")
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
        hint = " of its site" if trial.site else " (name a column of sites with --site)"
        return f"line {repeated.idxmax()} has the row and column of an earlier plot{hint}"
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


def _joined(names: list[str]) -> str:
    return ":".join(name if name.isidentifier() else f"`{name}`" for name in names if name)
