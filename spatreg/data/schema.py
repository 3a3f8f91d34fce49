"""Everything that a model reads from a table, and which rows are complete."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatreg._types import Array, Columns, Crs, Indices, Mask, Matrix, Table
from spatreg.cov.kernels import SameGroup
from spatreg.cov.random import RIDGE
from spatreg.cov.sites import COORDS, Sites
from spatreg.data.columns import (
    aligned,
    as_numbers,
    as_response,
    as_table,
    column,
    computed,
    crossed,
    fetching_once,
    find_columns,
    level_codes,
    levels_of,
    named_rows,
    number_block,
)
from spatreg.data.design import INTERCEPT, Design
from spatreg.data.doubts import (
    check_magnitude,
    dated_columns,
    warn_of_dates_for_numbers,
    warn_of_leak,
    warn_of_near_levels,
    warn_of_slopes,
)
from spatreg.data.formula import Formula
from spatreg.data.formula_design import design_for
from spatreg.data.frame import ColumnSpec, ListedLevels, ModelFrame
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.precision import precision_block
from spatreg.data.term_blocks import FormulaTerms
from spatreg.errors import InputError, check_choice, counted, listing, warn


class Schema:
    """A model's reading of its training table, which it then applies to new tables.

    Attributes
    ----------
    design : Design
    terms : FormulaTerms
        The formula's random terms, smooths and offset.
    locator : Locator or None
        Set if coordinates are needed or were given.
    numbers, groups : dict
        As in `ColumnSpec`, with the table's own labels.
    responses : list of str
        Set by `observe`.
    group_levels : dict
        For each block of codes, the levels of the training rows. Set by `learn`.
    training : DataFrame
        A copy of the complete training rows. Set by `learn`.
    """

    def __init__(
        self,
        data: Table,
        formula: str | None,
        coords: Columns,
        crs: Crs,
        needs: ColumnSpec,
        user: str,
    ) -> None:
        table = as_table(data)
        if 0 in table.shape and not (len(table) and hasattr(data, "columns")):
            raise InputError(
                f"The table has {len(table)} sample(s) and {table.shape[1]} feature(s) "
                f"(shape={table.shape}) while a minimum of 1 is required."
            )
        self.needs, self.user = needs, user
        self.columns, self.index, self.named = table.columns, table.index, not _is_array(data)
        geometry = geometry_of(table)
        self.locator: Locator | None = None
        if needs.located and needs.random_terms and coords is None and geometry is None:
            raise InputError(
                f"{user} needs coordinates. Name their columns, as in coords=('x', 'y'), or pass a "
                "GeoDataFrame. For a mixed model with no spatial field, give covariance=None.",
                arguments=["coords=", "GeoDataFrame", "covariance="],
            )
        if needs.located or coords is not None or geometry is not None:
            self.locator = Locator.learn(table, coords, crs, user)
        self.numbers = {k: find_columns(table, v, _argument(k)) for k, v in needs.numbers.items()}
        self._crossed: dict[Hashable, tuple[Hashable, ...]] = {
            name: find_columns(table, name.split(":"), _argument(key))
            for key, name in needs.groups.items()
            if isinstance(name, str) and ":" in name and name not in table.columns
        }
        self.groups = {
            key: name if name in self._crossed else find_columns(table, name, _argument(key))[0]
            for key, name in needs.groups.items()
        }
        self.precision = {k: find_columns(table, v, str(k))[0] for k, v in needs.precision.items()}
        #: Blocks of `Sites` that a fit works out from the predictors.
        self.derived: Mapping[Hashable, Callable[[ModelFrame], Matrix]] = {}
        self._origins: dict[Hashable, Array] = {}
        self._extra = [*(n for ns in self.numbers.values() for n in ns), *self.groups.values()]
        reserved = {*self._extra, *((self.locator and self.locator.columns) or ())}
        reserved.update(*self._crossed.values(), self.precision.values())
        if geometry is not None:
            reserved.add(geometry.name)
        self._formula = None if formula is None else Formula(formula, table, reserved)
        self.terms = FormulaTerms(self._formula)
        self._add_terms(table)
        if self._formula is None:
            self.design = Design(
                [n for n in table.columns if n not in reserved], needs.for_distance
            )
        else:
            self.design = design_for(self._formula, needs.for_distance)
        self.responses: list[str] = []
        self._observed = False
        self._measured: list[Hashable] = []
        self._dated: set[Hashable] = set()
        self._part_levels: dict[Hashable, list[Hashable]] = {}
        self.group_levels: dict[Hashable, list[Hashable]] = {}

    def _add_terms(self, table: pd.DataFrame) -> None:
        """Add the columns of the formula's random terms and offset, if the model takes them."""
        self.terms.check_taken(self.user, self.needs.random_terms, self.needs.offset is not None)
        for term in self.terms.grouped:
            if len(term.parts) > 1:
                if term.factor in table.columns:
                    raise InputError(
                        f"The combinations in {term.text} would take the name of the column "
                        f"{term.factor!r}. Rename that column, or put it in `backticks`."
                    )
                self._crossed[term.factor] = term.parts
            self.groups[SameGroup(term.factor).key] = term.factor
        self._extra += [*(term.factor for term in self.terms.grouped), *self.terms.variables]

    @property
    def variables(self) -> list[Hashable]:
        """The columns that a prediction reads, apart from the coordinates."""
        extra = (part for name in self._extra for part in self._crossed.get(name, [name]))
        return list(dict.fromkeys([*self.design.variables, *extra]))

    @property
    def levels(self) -> dict[Hashable, list[Hashable]]:
        """The training levels of each column that is read as a factor."""
        groups = {name: self.group_levels[key] for key, name in self.groups.items()}
        return self._part_levels | groups | self.terms.levels | self.design.levels

    @property
    def _evaluated(self) -> set[Hashable]:
        """The columns whose values enter the terms of the formula."""
        return {*self.design.variables, *self.terms.variables}

    @property
    def settled_formula(self) -> str | None:
        """The formula, if its response has learnt from the table, as y - mean(y) does.

        A model that is given it defines the response of any rows as `observe` did.
        """
        return None if self._formula is None else self._formula.settled()

    def factors_of(self, key: Hashable) -> tuple[Hashable, ...]:
        """Return the columns behind a block of codes: one, or those of "gen:site"."""
        return self._crossed.get(str(self.groups[key]), (self.groups[key],))

    def reads_location(self, trend: bool = False) -> bool:
        """Tell whether a prediction, or its trend alone, depends on where the row lies."""
        if self.locator is None:
            return False
        drift = set(self.locator.columns or ()) & self._evaluated
        return bool(drift) or (self.needs.located and not trend)

    def warn_if_far(self, table: pd.DataFrame) -> None:
        """Warn if the rows, as `table` returned them, lie far from all the training rows."""
        if self.locator is None or not set(self.variables) <= set(table.columns):
            return
        columns = self.locator.columns
        if geometry_of(table) is not None or (columns and set(columns) <= set(table.columns)):
            few = self.locator.coordinates(table.iloc[:: 1 + len(table) // 1000])
            if self.locator.far_rows(few).any() or self.locator.is_shrunk(few):
                self.locator.warn_if_far(self.locator.coordinates(table), "The table to predict")

    def predictors(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table as the design reads it: a longitude has one spelling, that of the data."""
        for name in dated_columns(table, self._measured) ^ self._dated:
            if name in table.columns:
                warn_of_dates_for_numbers(column(table, name), column(self.training, name))
        locator = self.locator
        if locator is None or locator.meridian is None or locator.columns is None:
            return table
        if locator.columns[0] not in self._evaluated:
            return table
        longitudes = as_numbers(column(table, locator.columns[0]))
        table = table.copy()
        table[locator.columns[0]] = locator.unwrapped(longitudes[:, None].repeat(2, axis=1))[:, 0]
        return table

    def table(self, data: Table) -> pd.DataFrame:
        """Return new data as a table. An array is matched to the training columns by position."""
        table = as_table(data)
        if _is_array(data) or not (self.named or set(self.columns) <= set(table.columns)):
            if table.shape[1] != len(self.columns):
                raise InputError(
                    f"X has {table.shape[1]} features, but {self.user} is expecting "
                    f"{len(self.columns)} features as input. Give the columns of the training "
                    "data, in their order or by name."
                )
            table = table.set_axis(self.columns, axis=1)
        if self._crossed:
            known = self._part_levels
            made = {str(n): crossed(table, parts, known) for n, parts in self._crossed.items()}
            table = table.assign(**made)
        axes = list((self.locator and self.locator.columns) or ())
        if self.locator and geometry_of(table) is not None and set(axes) & self._evaluated:
            table = table.copy()
            table[axes] = self.locator.coordinates(table)  # A drift in x and y is reprojected too.
        return table

    def observe(self, data: Table, y: ArrayLike | None) -> tuple[Array, list[str]]:
        """Return the response of every row, NaN where it is missing, and its names."""
        table, formula = self.table(data), self._formula
        given, names = (None, []) if y is None else self._given(y, table, not _is_array(data))
        if formula is not None and formula.responses:
            names = [formula.label(expression) for expression in formula.responses]
            read = formula.columns_in(" ".join(formula.responses))
            if given is None or set(read) <= set(table.columns):
                values = np.column_stack([formula.response(e, table) for e in formula.responses])
                if given is not None:
                    _check_agreement(values, given, names, table.index)
                given = values if len(names) > 1 else values[:, 0]
            elif given.size != len(table) * len(names):
                raise InputError(
                    f"The formula has {counted(len(names), 'response')}, and y has not."
                )
            elif names != [str(name) for name in read]:
                warn(
                    f"X lacks {listing(read)}, so y is taken to be {', '.join(names)} already. "
                    "Keep that column in X to have this checked, or write '~ predictors'."
                )
        if given is None:
            raise InputError(
                f"{self.user} requires y to be passed, but the target y is None. Pass y, or give a "
                "formula with a response, such as 'height ~ age'."
            )
        if given.ndim == 2 and not self.needs.several_responses:
            raise InputError(
                f"{self.user} takes one response, not {listing(names)}. Fit one model for each, or "
                "write a sum as I(a + b)."
            )
        if not self._observed:
            self._observed = True
            self.warn_of_leak(table, given, names)
        return given, names

    def warn_of_leak(self, table: pd.DataFrame, observed: Array, names: list[str]) -> None:
        """Warn if the response of a table is among its predictors."""
        predictors = [*self.design.variables, *self.numbers.get(RIDGE, ())]
        formula = self._formula
        sources = [list(formula.columns_in(e)) for e in formula.responses] if formula else []
        warn_of_leak(table, predictors, observed, names, sources)

    def incomplete(self, table: pd.DataFrame) -> dict[str, Mask]:
        """Return, for each column with gaps that the model reads, which rows lack it."""
        self.terms.check_offset_given(table)
        names = self.variables
        if len(names) > 20 and table.columns.is_unique and set(names) <= set(table.columns):
            part = table[names]
            unsure = [not isinstance(dtype, np.dtype) for dtype in part.dtypes]
            names = [name for name, gap in (part.isna().any() | np.array(unsure)).items() if gap]
        gaps = {str(name): pd.isna(column(table, name).array) for name in names}
        if self.needs.located and self.locator is not None:
            gaps["coordinates"] = np.isnan(self.locator.coordinates(table)).any(axis=1)
        return {name: rows for name, rows in gaps.items() if rows.any()}

    def gaps(self, table: pd.DataFrame, observed: Array, names: list[str]) -> dict[str, Mask]:
        """As `incomplete`, with the responses that `observe` returned too."""
        absent = [*zip(names, np.isnan(observed).reshape(len(table), -1).T, strict=True)]
        absent += [(str(n), pd.isna(column(table, n).values)) for n in self.precision.values()]
        return self.incomplete(table) | {name: rows for name, rows in absent if rows.any()}

    def learn_levels(self, table: pd.DataFrame) -> None:
        """Settle the levels of each block of codes: those of the rows, unless they are listed."""
        self.group_levels = {k: levels_of(column(table, name)) for k, name in self.groups.items()}
        self.group_levels |= {key: list(own.levels) for key, own in self.needs.listed.items()}

    def learn(self, data: Table, y: ArrayLike | None, missing: str) -> ModelFrame:
        """Read the training rows, and settle the levels of the factors on them."""
        check_choice("missing", missing, ("drop", "raise"))
        data, y = computed(data, y)
        table = self.table(data)
        self._observed = True  # Of a leak, a model warns once its fit has succeeded.
        values, self.responses = self.observe(data, y)
        gaps = self.gaps(table, values, self.responses)
        positions = complete_positions(table.index, gaps, missing)
        kept = table.iloc[positions] if gaps else table
        self.training = kept.copy()
        self.learn_levels(kept)
        x = self.design.learn(self.predictors(kept))
        check_magnitude(values[positions], self.responses)
        self._measured = [name for name in self.design.variables if name not in self.design.levels]
        self._measured += [name for names in self.numbers.values() for name in names]
        self._dated = dated_columns(kept, self._measured)
        for name, parts in self._crossed.items():
            self._part_levels |= {part: levels_of(column(kept, part)) for part in parts}
            warn_of_slopes(
                str(name), [column(kept, p) for p in parts if p not in self.design.levels]
            )
        for term in (term for term in self.terms.grouped if len(term.parts) == 1):
            if term.factor not in self.design.levels:
                warn_of_slopes(term.text, [column(kept, term.factor)])
        if RIDGE in self.numbers and INTERCEPT in self.design.terms:
            # The intercept absorbs an offset, which would otherwise swamp the covariance.
            block = number_block(kept, self.numbers[RIDGE])
            means = block.mean(axis=0)
            self._origins[RIDGE] = means * (np.abs(means) > 100 * block.std(axis=0))
        sites, offset = self.sites(kept, measured=True), None
        if self.terms.variables or self.terms.splines:
            read = self.predictors(kept)
            sites = Sites({**sites.blocks, **self.terms.blocks(read, learn=True)}, sites.levels)
            offset = self.terms.offsets(read, learn=True)
        return ModelFrame(x, sites, positions, kept.index, values[positions], offset)

    @fetching_once()
    def read(self, table: pd.DataFrame, measured: bool = False) -> ModelFrame:
        """Read the complete rows of a new table, as `table` returned it.

        Rows that were `measured`, as held-out ones were, have their known error variances.
        """
        positions = np.arange(len(table))
        if gaps := self.incomplete(table):
            positions = np.flatnonzero(~np.any(list(gaps.values()), axis=0))
            table = table.iloc[positions]
        x = self.design.matrix(read := self.predictors(table))
        blocks = {**self.sites(table, measured).blocks, **self.terms.blocks(read)}
        frame = ModelFrame(
            x, Sites(blocks), positions, table.index, offset=self.terms.offsets(read)
        )
        derived = {key: block(frame) for key, block in self.derived.items()}
        return replace(frame, sites=Sites(blocks | derived)) if derived else frame

    def sites(self, table: pd.DataFrame, measured: bool = False) -> Sites:
        """Return what covariances read from complete rows. A new level gets a new code."""
        blocks = {key: number_block(table, names) for key, names in self.numbers.items()}
        for key, origin in self._origins.items():
            blocks[key] -= origin
        if self.needs.located and self.locator is not None:
            blocks = {COORDS: self.locator.points(table), **blocks}
        for key, name in self.groups.items():
            values, known = column(table, name), self.group_levels[key]
            codes = level_codes(values, known)
            if (new := codes < 0).any():
                if key in self.needs.listed:
                    raise _unlisted(values[new], self.needs.listed[key])
                warn_of_near_levels(values[new], known)
                codes[new] = len(known) + pd.factorize(values[new])[0]
            blocks[key] = codes[:, None].astype(float)
        for key, name in self.precision.items():
            blocks[key] = precision_block(table, key, name, measured)
        return Sites(blocks or {COORDS: np.zeros((len(table), 0))}, self.group_levels)

    def _given(self, y: Table, table: pd.DataFrame, indexed: bool) -> tuple[Array, list[str]]:
        if isinstance(y, pd.Categorical):
            y, indexed = pd.Series(y), False
        y = aligned(y, table, "y", indexed)
        if y.ndim > 2:
            raise InputError(f"y must have one or two dimensions, not the shape {y.shape}.")
        if y.ndim == 2 and y.shape[1] == 1 and not self.needs.several_responses:
            from sklearn.utils.validation import column_or_1d

            y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else column_or_1d(y, warn=True)
        if y.ndim == 1:
            name = getattr(y, "name", None)
            name = "y" if name is None else str(name)
            series = y if isinstance(y, pd.Series) else pd.Series(y, table.index, copy=False)
            return as_response(series.rename(name)), [name]
        if not isinstance(y, pd.DataFrame):
            y = pd.DataFrame(y, table.index, [f"y{i}" for i in range(y.shape[1])])
        values = np.column_stack([as_response(column(y, name)) for name in y.columns])
        return values, [str(name) for name in y.columns]


def complete_positions(index: pd.Index, gaps: Mapping[str, Mask], missing: str = "drop") -> Indices:
    """Return the positions of the rows with no gap, and count the others in one warning."""
    if not gaps:
        return np.arange(len(index))
    lacking = np.any(list(gaps.values()), axis=0)
    what = f"a missing value in {listing(gaps)}"
    if lacking.all():
        raise InputError(f"Every row has {what}, so nothing is left to use.")
    where = named_rows(index, lacking)
    if missing == "raise":
        raise InputError(f"There is {what} in {where}. Fill it in, or use missing='drop'.")
    warn(f"Dropped {lacking.sum():,} of {len(index):,} rows with {what}: {where}.")
    return np.flatnonzero(~lacking)


def _unlisted(values: pd.Series, listed: ListedLevels) -> InputError:
    lacking = values.drop_duplicates().tolist()
    return InputError(
        f"{listed.owner} lacks {counted(len(lacking), 'level')} that the table has in "
        f"{values.name!r}: {listing(lacking)}. Its own are {listing(listed.levels, 3)}. Check the "
        "spelling, add what is missing to its matrix or graph, or leave those rows out."
    )


def _is_array(data: object) -> bool:
    named = hasattr(data, "columns") or isinstance(data, Mapping | pd.Series)
    return not named and not getattr(getattr(data, "dtype", None), "names", None)


def _argument(key: Hashable) -> str:
    """Name the argument behind a block, for a message."""
    kind = key[0] if isinstance(key, tuple) else key
    return {"group": "random or by", "features": "ridge"}.get(str(kind), str(kind))


def _check_agreement(values: Array, given: Array, names: list[str], index: pd.Index) -> None:
    differs = np.ones(len(values), dtype=bool)
    if given.size == values.size:
        given = given.reshape(values.shape)
        slack = 1e-9 * np.abs(np.nan_to_num(values)).max(axis=0)
        differs[:] = ~np.isclose(given, values, rtol=1e-6, atol=slack, equal_nan=True).all(axis=1)
    if differs.any():
        raise InputError(
            f"The formula and y disagree: {', '.join(names)} differs from y in "
            f"{named_rows(index, differs)}. Leave y out, or pass the formula's response as y."
        )
