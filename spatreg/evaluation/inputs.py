"""Models, their common rows and their folds: all that is settled before anything is fitted."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import PredefinedSplit

from spatreg._types import Array
from spatreg.data.columns import aligned, as_table, column, computed, named_rows
from spatreg.data.locations import Locator, geometry_of
from spatreg.data.schema import complete_positions
from spatreg.errors import InputError, counted, listing, warn
from spatreg.evaluation.protocol import CVModel, SpatialContext, columns_of, model_of, placed, take
from spatreg.splits.base import Folds, Pair
from spatreg.splits.resolve import GivenFolds, make_folds, resolve_cv


@dataclass(frozen=True, eq=False)
class Plan:
    """The folds of one design, as positions among the complete rows.

    Attributes
    ----------
    splitter : splitter
    folds : Folds
        As the splitter made them.
    tests : list of ndarray
        The test rows of each fold that every model can predict.
    unseen : ndarray
        The rows taken out of some fold, for a level that its training rows lack.
    leaves_one_out : bool
        Whether each row is tested once, alone, and predicted from all the others.
    """

    splitter: Any
    folds: Folds
    tests: list[Array]
    unseen: Array
    leaves_one_out: bool

    def pair(self, fold: int) -> Pair:
        """Return the training rows of a fold, and its test rows that can be predicted."""
        return self.folds.pair(fold)[0], self.tests[fold]

    def pairs(self, numbers: Sequence[int]) -> Folds:
        """Return `pair` for some of the folds, each made when it is asked for."""
        return Folds(len(numbers), lambda i: self.pair(numbers[i]))


class CVData:
    """Regressors that share a response, on the rows that are complete for all of them.

    Attributes
    ----------
    candidates : dict
        The regressors by name, each holding the complete rows.
    place : SpatialContext
    locator : Locator or None
    whole : DataFrame
        The user's table.
    kept : ndarray
        The positions of the complete rows in it.
    table : DataFrame
        Those rows.
    observed, groups : ndarray
    response : str
    """

    def __init__(
        self,
        estimators: Mapping[Any, Any],
        data: Any,
        y: Any,
        place: SpatialContext,
        designs: Collection[Any],
        response: str | None = None,
        groups: Any = None,
    ) -> None:
        data, y, groups = computed(data, y, groups)
        self.whole = as_table(data, "data")
        named = hasattr(data, "columns") or isinstance(data, Mapping)
        self.indexed = isinstance(data, pd.DataFrame)
        X, y = self.whole if named else self.whole.to_numpy(), self.per_row(y, "y")
        models = [model_of(estimator) for estimator in estimators.values()]
        shared = _settle(place, models)
        self.place = replace(_settle(shared, designs), target=_settle(place, designs).target)
        read = {}
        for (name, estimator), model in zip(estimators.items(), models, strict=True):
            # A splitter's coordinates would vanish from the predictors of a model with no formula.
            found = self.place if columns_of(model).located else shared
            estimator = placed(estimator, place, replace(found, target=self.place.target))
            read[name] = CVModel.read(estimator, X, y, response)
        _check_one_response(read)
        gaps = {name: rows for each in read.values() for name, rows in each.gaps().items()}
        self.locator: Locator | None = None
        if self.place.coords is not None or geometry_of(self.whole) is not None:
            self.locator = Locator.learn(self.whole, self.place.coords, self.place.crs, "cv")
            if (lost := np.isnan(self.locator.coordinates(self.whole).sum(axis=1))).any():
                gaps["coordinates"] = lost | gaps.get("coordinates", False)
        strict = any(model.missing == "raise" for model in models)
        self.kept = complete_positions(self.whole.index, gaps, "raise" if strict else "drop")
        self.table = self.whole.iloc[self.kept]
        self.groups = take(self.per_row(groups, "groups"), self.kept)
        self.candidates = {
            name: replace(each.on(self.kept), groups=self.groups) for name, each in read.items()
        }
        first = next(iter(self.candidates.values()))
        self.observed, self.response = first.observed, first.response
        self._codes = {k: v for c in self.candidates.values() for k, v in c.factor_codes().items()}

    def per_row(self, values: Any, argument: str) -> Any:
        """Return a column's name or per-row values as values in the order of the user's table."""
        if isinstance(values, str):
            return column(self.whole, values)
        return None if values is None else aligned(values, self.whole, argument, self.indexed)

    def plan(self, cv: Any, by_predictors: bool = False) -> Plan:
        """Make the folds of one design. Random ones follow the sites, and predictors if asked."""
        features = [name for c in self.candidates.values() for name in c.schema.design.variables]
        features = list(dict.fromkeys(features))
        order_by = [
            name
            for name in (features if by_predictors else ())
            if pd.api.types.infer_dtype(column(self.table, name)) != "mixed"
        ]
        splitter = resolve_cv(cv, **vars(self.place), features=features or None, order_by=order_by)
        if isinstance(splitter, GivenFolds | PredefinedSplit) and len(self.kept) < len(self.whole):
            splitter = resolve_cv(self._among_kept(splitter), **vars(self.place))
        folds = make_folds(splitter, self.table, self.observed, self.groups)
        tests, unseen = [], np.zeros(len(self.kept), dtype=bool)
        culprits: dict[Any, None] = {}
        alone = len(folds) == len(self.kept)
        for train, test in folds:
            alone = alone and len(train) + 1 == len(folds) and bool((train[1:] > train[:-1]).all())
            for name, codes in self._codes.items():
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
                f"({named_rows(self.table.index, unseen)})."
            )
        alone = alone and len(np.unique(np.concatenate(tests))) == len(folds)
        return Plan(splitter, folds, tests, np.flatnonzero(unseen), alone)

    def _among_kept(self, splitter: Any) -> list[Pair]:
        """Carry folds that were made for the user's table over to its complete rows."""
        place = np.full(len(self.whole), -1)
        place[self.kept] = np.arange(len(self.kept))
        moved = [(place[train], place[test]) for train, test in make_folds(splitter, self.whole)]
        return [(train[train >= 0], test[test >= 0]) for train, test in moved if test.max() >= 0]


def _settle(place: SpatialContext, owners: Iterable[Any]) -> SpatialContext:
    """Complete a place from models or splitters, and from those that they wrap."""
    for owner in owners:
        place = place.completed_by(owner)
        inner = (getattr(owner, name, None) for name in ("model", "dead_zone", "cv"))
        place = _settle(place, (each for each in inner if each is not None))
    return place


def _check_one_response(candidates: Mapping[Any, CVModel]) -> None:
    (first_name, first), *others = candidates.items()
    slack = 1e-9 * np.abs(np.nan_to_num(first.observed)).max()
    for name, other in others:
        if not np.allclose(other.observed, first.observed, rtol=1e-9, atol=slack, equal_nan=True):
            raise InputError(
                f"Model {first_name!r} predicts {first.response} and model {name!r} predicts "
                f"{other.response}, so their errors cannot be compared. Give both one response; "
                "SLM(response_transform=...) fits on another scale and answers on this one."
            )
