"""The second step of cross-validation: from ``cv=`` to the folds and weights of all models."""

import copy
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from sklearn.model_selection import PredefinedSplit

from spatreg._types import Indices, Mask, Matrix, Vector
from spatreg.data.columns import as_numbers, column, named_rows
from spatreg.data.locations import Locator
from spatreg.data.targets import target_points
from spatreg.distances import SiteIndex, distinct_sites
from spatreg.errors import InputError, counted, listing, suggestion, warn
from spatreg.evaluation.inputs import CVData, PerRow
from spatreg.splits.base import Folds, Pair
from spatreg.splits.resolve import CrossValidator, GivenFolds, Scheme, make_folds, resolve_cv


class CVFolds:
    """One CV scheme on one table. A record is one test of one row; they are sorted by row and fold.

    Parameters
    ----------
    data : CVData
    cv, weighting
        As for `cross_validate`.
    by_predictors : bool, default False
        Whether random folds follow the predictors too, and not the sites alone.

    Attributes
    ----------
    table : DataFrame
        The complete rows.
    labels : pandas.Index
        The index of the user's table.
    positions : ndarray
        Where the complete rows stand in it.
    tests : list of ndarray
        The test rows of each fold that every model can predict.
    leaves_one_out : bool
        Whether each row is tested once, alone, and predicted from all the others.
    dropped, unseen : ndarray
        The positions there of incomplete rows, and of rows with a level that a fold lacked.
    rows, folds, observed, weights : ndarray
        For each record: its row in `table`, its fold, its response and its weight.
    order : ndarray
        Where each record stands among `tests`, end to end.
    weighting : str
        How the weights were chosen, in words.
    coordinates : ndarray or None
        Of the rows of `table`.
    """

    def __init__(
        self, data: CVData, cv: Scheme, weighting: PerRow = None, by_predictors: bool = False
    ) -> None:
        self.table, self.labels, self.positions = data.table, data.whole.index, data.kept
        self.dropped = np.delete(np.arange(len(data.whole)), data.kept)
        self.response, self.groups = data.response, data.groups
        self.context, self.locator = data.context, data.locator
        self.coordinates = None if data.locator is None else data.locator.coordinates(data.table)
        self.splitter = _splitter(data, cv, by_predictors)
        self._splits = make_folds(self.splitter, data.table, data.observed, data.groups)
        self.notes = self._splits.notes
        self.tests, unseen, self.leaves_one_out = _predictable(data, self._splits)
        self.unseen = data.kept[unseen]
        self._lay_out(data, weighting, np.zeros(sum(map(len, self.tests)), dtype=bool))

    def pairs(self, numbers: Sequence[int]) -> Folds:
        """Return the training and test rows of some folds, each made when it is asked for."""
        return Folds(
            len(numbers), lambda i: (self._splits.pair(numbers[i])[0], self.tests[numbers[i]])
        )

    def scored(self, data: CVData, weighting: PerRow, lost: Mask) -> Self:
        """Return what a result keeps: the records but for the `lost`, and no training rows."""
        kept = copy.copy(self)
        if lost.any():
            rows = np.concatenate(self.tests)
            warn(
                f"Not scored for any model: {counted(lost.sum(), 'row')} that a fold's training "
                "rows cannot estimate, as when a predictor is constant in them "
                f"({named_rows(self.table.index[rows], lost)})."
            )
            kept.unseen = np.union1d(self.unseen, self.positions[rows[lost]])
            kept._lay_out(data, weighting, lost)
        del kept._splits
        return kept

    def _lay_out(self, data: CVData, weighting: PerRow, lost: Mask) -> None:
        """Sort and weight the records."""
        rows = np.concatenate(self.tests)
        folds = np.repeat(np.arange(len(self.tests)), [len(test) for test in self.tests])
        order = np.lexsort([folds, rows])
        self.order = order[~lost[order]]
        self.rows, self.folds = rows[self.order], folds[self.order]
        self.observed = data.observed[self.rows]
        weights, self.weighting = _weights(data, self._splits, self.rows, weighting)
        if not weights.any():
            raise InputError("Every row that is tested has the weight 0. Check weighting.")
        self.weights = weights / weights.sum()

    @property
    def n_folds(self) -> int:
        """The number of folds that were scored."""
        return len(np.unique(self.folds))

    def located(self, purpose: str) -> tuple[Locator, Matrix]:
        """Return the locator and the coordinates of each record, or refuse for lack of them."""
        if self.locator is None or self.coordinates is None:
            raise InputError(
                f"{purpose} needs locations. Pass coords, as in coords=('x', 'y').",
                arguments=["coords"],
            )
        return self.locator, self.coordinates[self.rows]

    def describe(self) -> str:
        """Say in one line what was scored."""
        scored, name = len(np.unique(self.rows)), type(self.splitter).__name__
        rows = counted(len(self.labels), "row")
        rows = rows if rows.startswith(f"{scored:,} ") else f"{scored:,} of {rows}"
        weighted = f", {self.weighting}" if self.weighting else ""
        return f"{self.response} on {rows}, {counted(self.n_folds, 'fold')} of {name}{weighted}"


def _splitter(data: CVData, cv: Scheme, by_predictors: bool) -> CrossValidator:
    """Return the splitter of the complete rows."""
    variables = (name for model in data.models.values() for name in model.schema.design.variables)
    features, context = list(dict.fromkeys(variables)), vars(data.context)
    order_by = [
        name
        for name in (features if by_predictors else ())
        if pd.api.types.infer_dtype(column(data.table, name)) != "mixed"
    ]
    splitter = resolve_cv(cv, **context, features=features or None, order_by=order_by)
    if isinstance(splitter, GivenFolds | PredefinedSplit) and len(data.kept) < len(data.whole):
        return resolve_cv(_among_kept(data, splitter), **context)
    return splitter


def _among_kept(data: CVData, splitter: CrossValidator) -> list[Pair]:
    """Carry folds that were made for the user's table over to its complete rows."""
    row = np.full(len(data.whole), -1)
    row[data.kept] = np.arange(len(data.kept))
    moved = [(row[train], row[test]) for train, test in make_folds(splitter, data.whole)]
    return [(train[train >= 0], test[test >= 0]) for train, test in moved if test.max() >= 0]


def _predictable(data: CVData, splits: Folds) -> tuple[list[Indices], Mask, bool]:
    """Take out of each test set the rows with a level that its training rows lack.

    Return the test sets, the rows taken out, and whether the scheme is leave-one-out.
    """
    factors = {k: v for model in data.models.values() for k, v in model.factor_codes().items()}
    tests, unseen = [], np.zeros(len(data.kept), dtype=bool)
    culprits: dict[Hashable, None] = {}
    alone = len(splits) == len(data.kept)
    for train, test in splits:
        alone = alone and len(train) + 1 == len(splits) and bool((train[1:] > train[:-1]).all())
        for name, codes in factors.items():
            known = np.bincount(codes[train], minlength=len(codes))[codes[test]] > 0
            if not known.all():
                unseen[test[~known]], culprits[name], test = True, None, test[known]
        tests.append(test)
    if not any(map(len, tests)):
        raise InputError(
            f"Every test row has a level of {listing(culprits)} that its training rows lack. "
            "Leave that factor out, make it random, or use other folds."
        )
    if unseen.any():
        warn(
            f"Not scored for any model: {counted(unseen.sum(), 'row')} with a level of "
            f"{listing(culprits)} that the fold's training rows lack "
            f"({named_rows(data.table.index, unseen)})."
        )
    alone = alone and len(np.unique(np.concatenate(tests))) == len(splits)
    return tests, unseen, alone


def _weights(data: CVData, splits: Folds, rows: Indices, weighting: PerRow) -> tuple[Vector, str]:
    """Return the weight of each record, and how they were chosen."""
    word = weighting if isinstance(weighting, str) else None
    if weighting is None and splits.weights is not None:
        weights = splits.weights[rows]
        return weights, "each location weighted equally" if np.ptp(weights) else ""
    if weighting is None or word == "uniform":
        return np.ones(len(rows)), ""
    if word == "target":
        return _target_shares(data, rows), "weighted by share of the target"
    if word is not None and word not in data.whole.columns:
        known = ["target", "uniform", *data.whole.columns]
        raise InputError(
            f"weighting={word!r} is not known. {suggestion(word, known)}", arguments=["weighting="]
        )
    given = data.per_row(weighting, "weighting")
    assert given is not None
    if given.ndim != 1:
        raise InputError(f"weighting must be one number a row, not of shape {given.shape}.")
    weights = as_numbers(pd.Series(given, name="weighting"))[data.kept]
    if (bad := ~(weights >= 0)).any():
        where = named_rows(data.table.index, bad)
        raise InputError(f"weighting is missing or negative in {where}. Use 0 to ignore a row.")
    return weights[rows], "with given weights"


def _target_shares(data: CVData, rows: Indices) -> Vector:
    """Share out the target's points to the nearest scored location, and those among its records."""
    if data.locator is None or data.context.target is None:
        raise InputError(
            "weighting='target' needs coords and a target: the map's points, polygon or raster.",
            arguments=["weighting=", "coords"],
        )
    sites, site = distinct_sites(data.locator.points(data.table)[rows])
    targets = target_points(data.context.target, data.locator, max(5000, 50 * len(sites)))
    shares = SiteIndex(sites).graph(targets, 1).sum(axis=0)
    return (shares / np.bincount(site))[site]
