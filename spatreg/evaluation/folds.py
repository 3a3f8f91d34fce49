"""The rows, folds and weights that all models share under one design."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.columns import as_numbers, named_rows
from spatreg.data.locations import Locator
from spatreg.data.targets import target_points
from spatreg.distances import SiteIndex, distinct_sites
from spatreg.errors import InputError, counted, suggestion, warn
from spatreg.evaluation.inputs import CVData, Plan
from spatreg.evaluation.protocol import SpatialContext


@dataclass(frozen=True, eq=False)
class Setting:
    """One design on one table. A record is one test of one row; they are sorted by row and fold.

    Attributes
    ----------
    table : DataFrame
        The complete rows.
    labels : pandas.Index
        The index of the user's table.
    positions : ndarray
        Where the complete rows stand in it.
    dropped, unseen : ndarray
        The positions there of incomplete rows, and of rows with a level that a fold lacked.
    rows, folds, observed, weights : ndarray
        For each record: its row in `table`, its fold, its response and its weight.
    order : ndarray
        Where each record stands among all that the folds yield.
    weighting : str
        How the weights were chosen, in words.
    coordinates : ndarray or None
        Of the rows of `table`.
    """

    table: pd.DataFrame
    labels: pd.Index
    positions: Array
    dropped: Array
    unseen: Array
    rows: Array
    folds: Array
    observed: Array
    weights: Array
    order: Array
    weighting: str
    response: str
    splitter: Any
    groups: Any
    notes: tuple[str, ...]
    place: SpatialContext
    locator: Locator | None
    coordinates: Array | None

    @classmethod
    def of(cls, trial: CVData, plan: Plan, weighting: Any, lost: Array | None = None) -> Self:
        """Lay out and weight the records of a design, but for those that some model has `lost`."""
        rows = np.concatenate(plan.tests)
        folds = np.repeat(np.arange(len(plan.tests)), [len(test) for test in plan.tests])
        order, locator = np.lexsort([folds, rows]), trial.locator
        unseen = plan.unseen
        if lost is not None:
            order, unseen = order[~lost[order]], np.union1d(unseen, rows[lost])
            warn(
                f"Not scored for any model: {counted(lost.sum(), 'row')} that a fold's training "
                "rows cannot estimate, as when a predictor is constant in them "
                f"({named_rows(trial.table.index, rows[lost])})."
            )
        weights, words = _weights(trial, plan, rows[order], weighting)
        if not weights.any():
            raise InputError("Every row that is tested has the weight 0. Check weighting.")
        return cls(
            table=trial.table,
            labels=trial.whole.index,
            positions=trial.kept,
            dropped=np.delete(np.arange(len(trial.whole)), trial.kept),
            unseen=trial.kept[unseen],
            rows=rows[order],
            folds=folds[order],
            observed=trial.observed[rows[order]],
            weights=weights / weights.sum(),
            order=order,
            weighting=words,
            response=trial.response,
            splitter=plan.splitter,
            groups=trial.groups,
            notes=plan.folds.notes,
            place=trial.place,
            locator=locator,
            coordinates=None if locator is None else locator.coordinates(trial.table),
        )

    @property
    def n_folds(self) -> int:
        """The number of folds that were scored."""
        return len(np.unique(self.folds))

    def located(self, purpose: str) -> tuple[Locator, Array]:
        """Return the locator and the coordinates of each record, or refuse for lack of them."""
        if self.locator is None or self.coordinates is None:
            raise InputError(f"{purpose} needs locations. Pass coords, as in coords=('x', 'y').")
        return self.locator, self.coordinates[self.rows]

    def describe(self) -> str:
        """Say in one line what was scored."""
        scored, name = len(np.unique(self.rows)), type(self.splitter).__name__
        rows = counted(len(self.labels), "row")
        rows = rows if rows.startswith(f"{scored:,} ") else f"{scored:,} of {rows}"
        weighted = f", {self.weighting}" if self.weighting else ""
        return f"{self.response} on {rows}, {counted(self.n_folds, 'fold')} of {name}{weighted}"


def _weights(trial: CVData, plan: Plan, rows: Array, weighting: Any) -> tuple[Array, str]:
    """Return the weight of each record, and how they were chosen."""
    word = weighting if isinstance(weighting, str) else None
    if weighting is None and plan.folds.weights is not None:
        weights = plan.folds.weights[rows]
        return weights, "each location weighted equally" if np.ptp(weights) else ""
    if weighting is None or word == "uniform":
        return np.ones(len(rows)), ""
    if word == "target":
        return _target_shares(trial, rows), "weighted by share of the target"
    if word is not None and word not in trial.whole.columns:
        known = ["target", "uniform", *trial.whole.columns]
        raise InputError(f"weighting={word!r} is not known. {suggestion(word, known)}")
    given = trial.per_row(weighting, "weighting")
    if given.ndim != 1:
        raise InputError(f"weighting must be one number a row, not of shape {given.shape}.")
    weights = as_numbers(pd.Series(given, name="weighting"))[trial.kept]
    if (bad := ~(weights >= 0)).any():
        where = named_rows(trial.table.index, bad)
        raise InputError(f"weighting is missing or negative in {where}. Use 0 to ignore a row.")
    return weights[rows], "with given weights"


def _target_shares(trial: CVData, rows: Array) -> Array:
    """Share out the target's points to the nearest scored location, and those among its records."""
    if trial.locator is None or trial.place.target is None:
        raise InputError(
            "weighting='target' needs coords and a target: the map's points, polygon or raster."
        )
    sites, site = distinct_sites(trial.locator.points(trial.table)[rows])
    targets = target_points(trial.place.target, trial.locator, max(5000, 50 * len(sites)))
    shares = SiteIndex(sites).graph(targets, 1).sum(axis=0)
    return (shares / np.bincount(site))[site]
