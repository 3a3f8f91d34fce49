"""The third step of cross-validation: one model's predictions of the rows that are held out."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from spatreg._types import Indices, Vector
from spatreg.errors import InputError, counted
from spatreg.evaluation.adapter import SklearnAdapter
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.inputs import CVModel, fitted_model, take
from spatreg.models.base import fit_of, offers, predictive_of, schema_of
from spatreg.models.offsets import with_offset
from spatreg.models.predictive import Predictive
from spatreg.parallel import Outcome, WarningLog, attempt, map_folds, with_progress
from spatreg.solvers.factor import PredictOptions
from spatreg.splits.base import Pair


@dataclass(frozen=True, eq=False)
class OutOfFold:
    """One record for each time that a row was tested, fold after fold.

    Attributes
    ----------
    rows, folds : ndarray
    predictives : list of Predictive
        End to end, they cover the records.
    refitted : int
        How many folds were fitted anew.
    """

    rows: Indices
    folds: Indices
    predictives: list[Predictive]
    refitted: int

    @property
    def has_se(self) -> bool:
        """Whether the model gave standard errors."""
        return all(predictive.scale is not None for predictive in self.predictives)

    @cached_property
    def prediction(self) -> Vector:
        """NaN where a fold's training rows could not estimate the row's trend."""
        return self.collect(lambda predictive: predictive.prediction)

    def collect(self, read: Callable[[Predictive], Vector]) -> Vector:
        """Read something from every predictive distribution, for all records."""
        return np.concatenate([read(predictive) for predictive in self.predictives])


def hold_out(
    model: CVModel,
    folds: CVFolds,
    options: PredictOptions,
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
    numbers = [fold for fold, test in enumerate(folds.tests) if len(test)]
    outcomes: dict[int, Outcome[Predictive]] = {}
    if not refit and offers(model.estimator, "holdout"):
        closed = attempt(partial(_closed_forms, model, folds, numbers, options, progress))
        log.note_kinds(closed.warnings, f"{label}: ")
        if closed.error is not None:
            return closed.error
        if isinstance(closed.value, OutOfFold):
            return closed.value
        outcomes = closed.value
    if rest := [fold for fold in numbers if fold not in outcomes]:
        refitted = map_folds(partial(_refit, model, options), folds.pairs(rest), n_jobs, progress)
        outcomes |= zip(rest, refitted, strict=True)
    log.note_folds(label, {fold: outcomes[fold].warnings for fold in numbers}, len(numbers))
    if errors := {fold: e for fold in numbers if (e := outcomes[fold].error) is not None}:
        first = min(errors)
        errors[first].add_note(f"In fold {first}; {len(errors)} of {len(numbers)} folds failed.")
        return errors[first]
    tests = [folds.tests[fold] for fold in numbers]
    labels = np.repeat(numbers, [len(test) for test in tests])
    predictives = _joined([outcomes[fold].value for fold in numbers])
    held = OutOfFold(np.concatenate(tests), labels, predictives, len(rest))
    return _shortcoming(held, tolerant=not isinstance(model.estimator, SklearnAdapter)) or held


def _closed_forms(
    model: CVModel, folds: CVFolds, numbers: list[int], options: PredictOptions, progress: bool
) -> dict[int, Outcome[Predictive]] | OutOfFold:
    """Fit once and predict the folds that allow it; those of leave-one-out all at once."""
    fitted, outcomes, rows = model.fit(), {}, np.concatenate(folds.tests)
    fit, schema = fit_of(fitted), schema_of(fitted)
    if folds.leaves_one_out and (predictive := fit.leave_one_out(options)) is not None:
        predictive = with_offset(schema, fit.frame, predictive)
        in_fold_order = Predictive.gather([(np.argsort(rows), predictive)], len(rows))
        return OutOfFold(rows, np.array(numbers), [in_fold_order], 0)
    pairs = with_progress(folds.pairs(numbers), progress, "fold")
    for fold, (train, test) in zip(numbers, pairs, strict=True):
        distinct = (train[1:] > train[:-1]).all() or np.bincount(train).max() == 1
        if distinct and (predictive := fit.holdout(train, test, options)) is not None:
            if schema.terms.offset:
                predictive = with_offset(schema, fit.frame.take(test), predictive)
            outcomes[fold] = Outcome(_one_response(predictive, model.column))
    return outcomes


def _refit(model: CVModel, options: PredictOptions, fold: Pair) -> Predictive:
    """Fit to the training rows of a fold, and predict its test rows."""
    train, test = fold
    fitted = fitted_model(model.on(train).fit())
    return _one_response(predictive_of(fitted, take(model.X, test), options), model.column)


def _one_response(predictive: Predictive, column: int | None) -> Predictive:
    if predictive.location.ndim == 1:
        return predictive
    wide = {name: part for name, part in vars(predictive).items() if np.ndim(part) == 2}
    return replace(predictive, **{name: part[:, column] for name, part in wide.items()})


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


def _joined(predictives: list[Predictive]) -> list[Predictive]:
    """Join neighbours of one form, so that thousands of folds are scored at once."""

    def form(predictive: Predictive) -> tuple[object, ...]:
        return (
            predictive.scale is None,
            predictive.df is None,
            predictive.transform,
            predictive.mean is None,
            predictive.floor,
            getattr(predictive, "family", None),
            getattr(predictive, "weights", None),
            id(predictive.errors),
        )

    joined = []
    for _, group in itertools.groupby(predictives, form):
        parts = list(group)
        ends = np.cumsum([len(part.location) for part in parts])
        placed = [(np.arange(e - len(p.location), e), p) for e, p in zip(ends, parts, strict=True)]
        joined.append(Predictive.gather(placed, ends[-1]))
    return joined
