"""Totals and means over a population of units, and over its domains."""

import numbers
from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from spatreg._types import Array, Columns, Indices, Seed, Table
from spatreg.data.columns import (
    aligned,
    as_numbers,
    column,
    fetching_once,
    level_codes,
    levels_of,
    named_rows,
)
from spatreg.data.schema import ModelFrame
from spatreg.errors import (
    InputError,
    check_choice,
    check_count,
    check_level,
    check_number,
    suggestion,
)
from spatreg.models.base import Model, optional
from spatreg.models.fit import DrawsFit, Sums, TotalsFit


class Totals(Model):
    """The calls of a model that can sum its predictions.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
    >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
    >>> model.predict_total(grid, stat="mean")[["estimate", "se"]].round(2)
          estimate    se
    mean       5.7  0.03
    """

    def predict_total(
        self,
        X: Table,
        stat: str = "total",
        weights: Columns | ArrayLike = None,
        by: Columns | ArrayLike = None,
        include_sample: bool = False,
        level: float = 0.95,
        random_state: Seed = 0,
        *,
        limits: str = "robust",
    ) -> pd.DataFrame:
        """Predict the total or the mean of the response over the rows of `X`.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
            The units that were not sampled. Every row must be complete.
        stat : {"total", "mean"}
        weights : str, float or array-like, optional
            A column, such as each unit's area; one area for all; or one value for each row.
        by : str, list of str or array-like, optional
            A column of domains, such as districts; several; or one label for each row.
        include_sample : bool, default False
            Whether the population also holds the training rows, at their observed values. They
            then need the columns `weights` and `by` too.
        level : float, default 0.95
        random_state : int, Generator or None, default 0
            Seeds the draws behind the errors of a transformed response.
        limits : {"robust", "model"}
            Whether the limits are fitted to the model's own held-out errors, or trust the model.
            ``se`` is the model's in both cases.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, in one row or one for each domain.
        """
        check_choice("stat", stat, ("total", "mean"))
        check_choice("limits", limits, ("robust", "model"))
        check_level(level)
        table, rows = self._complete_rows(X)
        tables = {"X": table} | (
            {"the training data": self._schema.training} if include_sample else {}
        )
        if not (size := sum(map(len, tables.values()))):
            raise InputError("X has no rows, so there is nothing to sum.")
        domain: Indices = np.zeros(size, np.intp)
        area, index = np.ones(size), pd.Index([stat])
        if isinstance(weights, numbers.Real) and weights not in table.columns:
            check_number("weights", weights, 0)
            area *= float(weights)
        elif weights is not None:
            area = _areas(_per_unit(weights, tables, "weights"))
        if by is not None:
            named = isinstance(by, list | tuple) and by and set(by) <= set(table.columns)
            factors = cast(Sequence[object], by) if named else [by]
            domain, index = _domains([_per_unit(factor, tables, "by") for factor in factors])
        matrix = csr_array((area, (domain, np.arange(size))), (len(index), size))
        plain = weights is None and by is None
        sums = Sums(matrix[:, : len(table)], plain, level, random_state, limits)
        values = np.zeros((len(index), *self._fitted.frame.y.shape[1:], 4))
        if len(table):
            values += cast(TotalsFit, self._fitted).total(rows, sums)
        if include_sample:
            values += (matrix[:, len(table) :] @ self._fitted.frame.y)[..., None] * [1, 0, 1, 1]
        if stat == "mean":
            if not (sizes := matrix.sum(axis=1)).all():
                raise InputError(
                    f"The weights of {index[sizes.argmin()]!r} are all 0. Drop its rows."
                )
            values = (values.T / sizes).T
        return self._tabulate(values, index, "estimate")

    @optional("draws")
    def sample(
        self, X: Table, n: int = 1, random_state: Seed = None, kind: str = "observation"
    ) -> Array:
        """Draw whole maps, given the data and the fitted covariance.

        The spread of any function over the draws, such as the area above a threshold, gives its
        interval. The draws allow for the error of the estimated trend.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        n : int, default 1
        random_state : int, Generator or None
        kind : {"observation", "mean"}
            Whether to draw new observations or the noise-free surface.

        Returns
        -------
        ndarray of shape (len(X), n)
            In the response's units. An incomplete row is NaN.
        """
        check_count("n", n)
        check_choice("kind", kind, ("observation", "mean"))
        X = self._checked(X)
        table = self._schema.table(X)
        frame, draws = self._schema.read(table), np.full((len(table), n), np.nan)
        if len(frame):
            fit, rng = cast(DrawsFit, self._fitted), np.random.default_rng(random_state)
            draws[frame.positions] = fit.sample(frame, n, kind == "observation", rng)
        return draws

    @fetching_once()
    def _complete_rows(self, X: Table) -> tuple[pd.DataFrame, ModelFrame]:
        """Read a table in which no row may be left out."""
        X = self._checked(X)
        table = self._schema.table(X)
        for name, rows in self._schema.incomplete(table).items():
            raise InputError(
                f"A total needs every row, but {name!r} is missing in "
                f"{named_rows(table.index, rows)}. Fill those in, or drop the rows."
            )
        return table, self._schema.read(table)


def _per_unit(given: object, tables: dict[str, pd.DataFrame], argument: str) -> pd.Series:
    """Return a complete column that runs over all the tables."""
    if isinstance(given, Hashable) and pd.api.types.is_scalar(given):
        for name, table in tables.items():
            if given not in table.columns:
                raise InputError(
                    f"{argument} names {given!r}, but {name} has no such column. "
                    f"{suggestion(given, table.columns)}",
                    arguments=[argument, "X"],
                )
        values = pd.concat([column(table, given) for table in tables.values() if len(table)])
    elif len(tables) > 1:
        raise InputError(f"With include_sample, {argument} must name a column of both tables.")
    elif np.ndim(cast(ArrayLike, given)) > 1 or (
        isinstance(given, list) and len(given) != len(tables["X"])
    ):
        raise InputError(f"{argument} must name one column, or give one value for each row of X.")
    else:
        values = pd.Series(aligned(given, tables["X"], argument)).set_axis(tables["X"].index)
        values = values.rename(values.name or argument)
    if (absent := values.isna().to_numpy()).any():
        raise InputError(
            f"{values.name!r} is missing in {named_rows(values.index, absent)}, and a total needs "
            "every row. Fill it in, or drop the rows."
        )
    return values


def _domains(factors: list[pd.Series]) -> tuple[Indices, pd.Index]:
    """Return each unit's domain, and the combinations of levels that occur."""
    levels = [levels_of(factor) for factor in factors]
    codes = [level_codes(*pair) for pair in zip(factors, levels, strict=True)]
    found, domain = np.unique(codes, axis=1, return_inverse=True)
    index = pd.MultiIndex(levels, found, names=[factor.name for factor in factors])
    return domain.ravel(), index if len(factors) > 1 else index.get_level_values(0)


def _areas(values: pd.Series) -> Array:
    area = as_numbers(values)
    if (area < 0).any():
        raise InputError(
            f"The weights {values.name!r} are negative in {named_rows(values.index, area < 0)}. "
            "Give areas or counts."
        )
    return area
