"""Models ranked under one CV scheme."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from spatreg._types import Indices, Vector
from spatreg.data import notebook
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.noise import noise_multiple, rmse_difference_se, spatial_blocks
from spatreg.evaluation.validation import PRESENCE_SCORES, SCORES, CrossValidation, brief

SHOWN = ["rmse", "rmse_diff", "rmse_diff_se", "mae", "bias", "r2", "coverage", "width", "crps"]


class Ranking:
    """The results and failures of all models on the same records.

    Attributes
    ----------
    table : DataFrame
        A row a model, best first. A model that failed comes last, with no scores.
    best : str or None
        None if every model failed.
    multiple : float
        How many standard errors a model may be behind the best, and be within noise of it.
    """

    def __init__(
        self,
        folds: CVFolds,
        results: dict[Hashable, CrossValidation],
        failures: dict[Hashable, str],
    ) -> None:
        self.folds, self.failures = folds, failures
        self.results = dict(sorted(results.items(), key=lambda item: item[1].scores["rmse"]))
        self.best = next(iter(self.results), None)
        blocks, rows = _blocks(folds), []
        self.multiple = noise_multiple(len(results), len(np.unique(blocks[folds.weights > 0])))
        for result in self.results.values():
            best = self.results[self.best]
            se = rmse_difference_se(result.residuals, best.residuals, folds.weights, blocks)
            rows.append([*result.scores, result.scores["rmse"] - best.scores["rmse"], se])
        names = self.results[self.best].scores.index if self.results else SCORES
        columns = [*names, "rmse_diff", "rmse_diff_se"]
        index = pd.Index([*self.results, *failures], name="model", tupleize_cols=False)
        self.table = pd.DataFrame(rows + [[np.nan] * len(columns)] * len(failures), index, columns)

    @property
    def shown(self) -> list[str]:
        """The columns to print. Intervals say little about a 0 or a 1, so they make room."""
        added = [name for name in PRESENCE_SCORES if name in self.table]
        hidden = ("mae", "coverage", "width", "crps") if "brier" in added else ()
        return [*(name for name in SHOWN if name not in hidden), *added, "moran_i"]

    @property
    def within_noise(self) -> list[Hashable]:
        """The other models that are no more than `multiple` standard errors behind the best."""
        close = ~(self.table["rmse_diff"] > self.multiple * self.table["rmse_diff_se"])
        return [name for name in self.results if name != self.best and close[name]]

    def calibration(self) -> dict[Hashable, Vector]:
        """Return the coverage at the usual levels, of each model that has intervals."""
        curves = {name: result.calibration().to_numpy() for name, result in self.results.items()}
        return {name: curve for name, curve in curves.items() if not np.isnan(curve).all()}

    def verdict(self) -> str:
        """Say which model is best, and whether that may be chance."""
        if len(self.results) < 2:
            return "Only one model was scored." if self.results else "No model was scored."
        if not (close := self.within_noise):
            return f"Best: {self.best}, by more than two standard errors."
        return f"Best: {self.best}. Within noise of it: {', '.join(map(str, close))}."

    def cautions(self) -> list[str]:
        """Say what a reader who goes by the best RMSE alone would miss."""
        notes = []
        if self.results and self.table["r2"].max() <= 0:
            notes.append("No r2 is above 0: by rmse, no model beats the mean of the tested rows.")
        losses = self.table.get("log_loss", pd.Series()).dropna()
        if "brier" not in self.table and len(losses) and losses.idxmin() != self.best:
            notes.append(
                f"By log_loss, which a few large counts sway less, {losses.idxmin()} is the best."
            )
        return notes

    def fitting(self) -> str:
        """Say which models were refitted, and which were in closed form."""
        ways: dict[str, list[str]] = {}
        for name, result in self.results.items():
            ways.setdefault(result.how, []).append(str(name))
        if len(ways) == 1:
            return f"Models {next(iter(ways))}"
        return "; ".join(f"{', '.join(names)} {how}" for how, names in ways.items())

    def text(self, level: float) -> str:
        """Lay the ranking out for a terminal."""
        table = self.table[self.shown].rename_axis(None).to_string(float_format=brief, na_rep="-")
        return "\n".join([self.folds.describe(), self._how(level), table, *self._remarks()])

    def html(self, level: float, design: Hashable) -> str:
        """Lay the ranking out for a notebook."""
        title = ("" if design is None else f"{design}: ") + self.folds.describe()
        table = self.table[self.shown].rename_axis(None)
        return notebook.shown(title, self._how(level), table, *self._remarks())

    def _how(self, level: float) -> str:
        return f"{self.fitting()}; {100 * level:g}% intervals"

    def _remarks(self) -> list[str]:
        failed = (f"{name} failed: {reason}" for name, reason in self.failures.items())
        return [self.verdict(), *self.cautions(), *self.folds.notes, *failed]


def _blocks(folds: CVFolds) -> Indices:
    """Return the block of each record. With no locations to go by, each row is a block."""
    if folds.locator is not None:
        blocks = spatial_blocks(folds.locator.space.embed(folds.located("A block")[1]))
        if blocks.any():
            return blocks
    return folds.rows
