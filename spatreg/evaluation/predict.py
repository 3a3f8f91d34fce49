"""The held-out forecasts of one model over the folds of one design."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from spatreg._types import Array
from spatreg.errors import FitWarning, InputError, counted
from spatreg.evaluation.inputs import Plan
from spatreg.evaluation.protocol import CVModel, SklearnAdapter
from spatreg.models.base import PredictOptions, with_progress
from spatreg.models.predictive import Predictive
from spatreg.parallel import Outcome, map_folds

T = TypeVar("T")
_NUMBERS = re.compile(r"(?<!\w)[-+]?\d[\d.,e+-]*(?: \d[\d.,]*)*")


class WarningLog:
    """Issues each warning once, however many models and folds raise it, and keeps the texts."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def run(self, work: Callable[[], T]) -> T:
        """Call `work`, and pass on those of its warnings that are new."""
        outcome = _attempt(work)
        for warning in outcome.warnings:
            self.note(warning)
        if outcome.error is not None:
            raise outcome.error
        return outcome.value

    def note(self, warning: Warning, prefix: str = "") -> None:
        """Issue a warning unless it has been issued. Another library's keeps its own wording."""
        if str(warning) in self.messages or prefix + str(warning) in self.messages:
            return
        self.messages.append(prefix + str(warning))
        ours = isinstance(warning, FitWarning)
        Outcome(warnings=(FitWarning(self.messages[-1]) if ours else warning,)).result()

    def note_folds(self, label: str, raised: Mapping[int, Iterable[Warning]], total: int) -> None:
        """Issue one warning for all those of the folds that differ only in their numbers."""
        kinds: dict[str, dict[int, Warning]] = {}
        for fold, caught in raised.items():
            for warning in caught:
                kinds.setdefault(_NUMBERS.sub("#", str(warning)), {}).setdefault(fold, warning)
        for kind in kinds.values():
            where = f"{label}, in {len(kind):,} of {counted(total, 'fold')}: "
            self.note(next(iter(kind.values())), where)


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """One record for each time that a row was tested, fold after fold.

    Attributes
    ----------
    rows, folds : ndarray
    forecasts : list of Predictive
        End to end, they cover the records.
    refitted : int
        How many folds were fitted anew.
    """

    rows: Array
    folds: Array
    predictives: list[Predictive]
    refitted: int

    @property
    def has_se(self) -> bool:
        """Whether the model gave standard errors."""
        return all(predictive.scale is not None for predictive in self.predictives)

    @cached_property
    def prediction(self) -> Array:
        """NaN where a fold's training rows could not estimate the row's trend."""
        return self.collect(lambda predictive: predictive.prediction)

    def collect(self, read: Callable[[Predictive], Any]) -> Array:
        """Read something from every forecast, for all records."""
        return np.concatenate([read(predictive) for predictive in self.predictives])


def hold_out(
    candidate: CVModel,
    plan: Plan,
    request: PredictOptions,
    log: WarningLog,
    label: str,
    *,
    refit: bool = True,
    n_jobs: int | None = None,
    progress: bool = False,
) -> OutOfFold | Exception:
    """Predict every fold, in closed form where that is allowed and possible.

    A failure is returned, not raised, so that it is not confused with a warning made an error.
    """
    numbers = [fold for fold, test in enumerate(plan.tests) if len(test)]
    outcomes: dict[int, Outcome] = {}
    if not refit and candidate.has_closed_form:
        closed = _attempt(partial(_closed_forms, candidate, plan, numbers, request, progress))
        for warning in {_NUMBERS.sub("#", str(w)): w for w in closed.warnings}.values():
            log.note(warning, f"{label}: ")
        if closed.error is not None:
            return closed.error
        if isinstance(outcomes := closed.value, OutOfFold):
            return outcomes
    if rest := [fold for fold in numbers if fold not in outcomes]:
        refitted = map_folds(
            partial(candidate.refitted, request), plan.pairs(rest), n_jobs, progress
        )
        outcomes |= zip(rest, refitted, strict=True)
    log.note_folds(label, {fold: outcomes[fold].warnings for fold in numbers}, len(numbers))
    if errors := {fold: e for fold in numbers if (e := outcomes[fold].error) is not None}:
        first = min(errors)
        errors[first].add_note(f"In fold {first}; {len(errors)} of {len(numbers)} folds failed.")
        return errors[first]
    tests = [plan.tests[fold] for fold in numbers]
    folds = np.repeat(numbers, [len(test) for test in tests])
    predictives = _joined([outcomes[fold].value for fold in numbers])
    held = OutOfFold(np.concatenate(tests), folds, predictives, len(rest))
    return _shortcoming(held, tolerant=not isinstance(candidate.estimator, SklearnAdapter)) or held


def _closed_forms(
    candidate: CVModel, plan: Plan, numbers: list[int], request: PredictOptions, progress: bool
) -> dict[int, Outcome] | OutOfFold:
    """Fit once and predict the folds that allow it; those of leave-one-out all at once."""
    fitted, outcomes, rows = candidate.fit(), {}, np.concatenate(plan.tests)
    if plan.leaves_one_out and (predictive := candidate.each_alone(fitted, request)) is not None:
        in_fold_order = Predictive.gather([(np.argsort(rows), predictive)], len(rows))
        return OutOfFold(rows, np.array(numbers), [in_fold_order], 0)
    for fold in with_progress(numbers, progress, "fold"):
        if (predictive := candidate.closed_form(fitted, request, plan.pair(fold))) is not None:
            outcomes[fold] = Outcome(predictive)
    return outcomes


def _shortcoming(held: OutOfFold, tolerant: bool) -> InputError | None:
    """Refuse predictions that are not finite, but for a few rows that a fold cannot estimate."""
    lost = ~np.isfinite(held.prediction)
    if not lost.any() or (
        tolerant and lost.mean() <= 0.5 and np.isnan(held.prediction[lost]).all()
    ):
        return None
    return InputError(
        f"The prediction is not finite for {counted(lost.sum(), 'row')}, first in fold "
        f"{held.folds[lost][0]}. Simplify the model, or use folds that train on more rows."
    )


def _attempt(work: Callable[[], Any]) -> Outcome:
    return map_folds(lambda _: work(), [None], 1)[0]


def _joined(predictives: list[Predictive]) -> list[Predictive]:
    """Join neighbours of one form, so that thousands of folds are scored at once."""

    def form(predictive: Predictive) -> tuple[Any, ...]:
        return (
            predictive.scale is None,
            predictive.df is None,
            predictive.transform,
            id(predictive.errors),
        )

    joined = []
    for _, group in itertools.groupby(predictives, form):
        parts = list(group)
        ends = np.cumsum([len(part.centre) for part in parts])
        placed = [(np.arange(e - len(p.centre), e), p) for e, p in zip(ends, parts, strict=True)]
        joined.append(Predictive.gather(placed, ends[-1]))
    return joined
