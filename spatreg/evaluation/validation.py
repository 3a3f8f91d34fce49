"""The cross-validated predictions of one model, and their scores."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatreg import metrics, plots
from spatreg._types import Axes, Indices, Matrix, Vector
from spatreg.data.notebook import shown
from spatreg.diagnostics.moran import Moran, moran_test
from spatreg.diagnostics.nulls import LeastSquares, Null, Withheld
from spatreg.diagnostics.spread import growth_notes
from spatreg.errors import InputError, check_choice, check_level, counted
from spatreg.evaluation.folds import CVFolds
from spatreg.evaluation.inputs import CVModel
from spatreg.evaluation.losses import crps_of, is_of_counts, log_loss_of
from spatreg.evaluation.predict import OutOfFold
from spatreg.models.predictive import Predictive
from spatreg.plots.levels import residual_maps

SCORES = ("rmse", "mae", "bias", "r2", "nrmse", "srb", "coverage", "width", "crps", "moran_i")
PRESENCE_SCORES = ("brier", "log_loss", "auc")
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
#: Moran's I costs a pass over all pairs, so the score takes at most so many locations.
MOST_SITES = 20_000
_SHARED = Withheld(
    "the residuals of a fold share the error of one fit, which looks like a pattern. For a test, "
    "use moran() of the fitted model"
)


def score_names(observed: Vector, held: Iterable[OutOfFold]) -> tuple[str, ...]:
    """Return the scores for a response, and for the predictions of all the models of it."""
    if np.isin(observed, (0, 1)).all():
        return SCORES + PRESENCE_SCORES
    counts = any(is_of_counts(predictive) for each in held for predictive in each.predictives)
    return SCORES + ("log_loss",) * counts


class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    predictions : DataFrame
        ``row, fold, observed, prediction, se, lower, upper`` for each time that a row was tested,
        sorted by ``row``, which is its position in the data.
    scores : Series
        ``rmse, mae, bias, r2, nrmse, srb, coverage, width, crps, moran_i``, pooled over all
        predictions. Those that need an se or locations are NaN without them. A response of 0 and 1
        adds ``brier, log_loss, auc``, and a model of counts adds ``log_loss``.
    weights : ndarray
        The weight of each prediction in the scores. They sum to one.
    refit : bool
        Whether any fold was fitted anew; `how` says it in words.
    dropped, unseen : ndarray
        The positions of incomplete rows, and of rows with a level that their fold's training rows
        lacked.
    of_presence : bool
        Whether the response is 0 or 1.
    notes : tuple of str
        What the CV scheme decided.
    warnings : list of str

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y"))
    >>> sr.cross_validate(model, soil, cv="loo", refit=False).predictions[:2].round(2)
       row  fold  observed  prediction    se  lower  upper
    0    0     0      6.93        6.90  0.44   6.03   7.77
    1    1     1      7.04        6.71  0.44   5.84   7.58
    """

    def __init__(
        self,
        name: Hashable,
        setting: CVFolds,
        held: OutOfFold,
        level: float,
        warnings: list[str],
        model: CVModel,
        names: tuple[str, ...] = SCORES,
    ) -> None:
        self._names, self.of_presence = names, "brier" in names
        self._model, self._fields = model, model.fields()
        self.name, self.level, self.warnings = name, level, warnings
        self.setting, self._held = setting, held
        self.weights, self.notes, self.refit = setting.weights, setting.notes, held.refitted > 0
        self.dropped, self.unseen = setting.dropped, setting.unseen
        self._prediction = held.prediction[setting.order]
        self._limits = self._limits_at(level)
        self.predictions = pd.DataFrame(
            {
                "row": setting.positions[setting.rows],
                "fold": setting.folds,
                "observed": setting.observed,
                "prediction": self._prediction,
                "se": self._read(lambda predictive: predictive.se),
                "lower": self._limits[0],
                "upper": self._limits[1],
            }
        )
        self.scores = pd.Series(self._score(np.arange(len(setting.rows))), name=name)

    @property
    def how(self) -> str:
        """Whether the folds were refitted or in closed form."""
        refitted, folds = self._held.refitted, self.setting.n_folds
        if refitted == folds:
            return "refitted in each fold"
        return "in closed form" + (f", but for {counted(refitted, 'refitted fold')}" * self.refit)

    @property
    def residuals(self) -> Vector:
        """Observed minus predicted, for each row of `predictions`."""
        return self.setting.observed - self._prediction

    @property
    def fields(self) -> pd.Series | None:
        """The level of `by` for each row of `predictions`; None for a model without it."""
        return None if self._fields is None else self._fields.iloc[self.setting.rows]

    @cached_property
    def fold_scores(self) -> pd.DataFrame:
        """The scores within each fold, and its number of rows ``n``."""
        folds = pd.Series(self.setting.folds).groupby(self.setting.folds).indices
        scores = [{"n": len(records), **self._score(records)} for records in folds.values()]
        return pd.DataFrame(scores, pd.Index(list(folds), name="fold"))

    @cached_property
    def marginal_moran_i(self) -> float:
        """Moran's I of the response itself, to set beside the ``moran_i`` of the residuals."""
        return self._moran_score(self.setting.observed, np.arange(len(self.weights)))

    def moran(self, of: str = "residuals", **options: Any) -> Moran:
        """Test for spatial pattern. A row that was tested several times counts by its mean.

        The residuals of a fold share the error of one fit, which looks like a pattern. For `OLS`
        and `GLS` the test is therefore that of the least-squares residuals of the same rows. For
        other models ``p`` is NaN. With `by`, only pairs within a level count.

        Parameters
        ----------
        of : {"residuals", "observed"}
        **options
            As for `spatreg.moran`.

        Returns
        -------
        Moran
        """
        check_choice("of", of, ("residuals", "observed"))
        setting = self.setting
        values = self.residuals if of == "residuals" else setting.observed
        rows, means, points = self._by_row(values, np.arange(len(values)))
        null: Null | None = None
        if of == "residuals":
            x = self._model.linear_trend()
            null = _SHARED if x is None else LeastSquares(x, self._model.observed).take(rows)
        return moran_test(
            means,
            points,
            setting.located("Moran's I")[0].space,
            index=setting.table.index[rows],
            positions=setting.positions[rows],
            size=len(setting.labels),
            null=null,
            groups=self._groups(rows),
            **options,
        )

    def calibration(self, levels: Sequence[float] = LEVELS) -> pd.Series:
        """Return the coverage that the intervals achieve at each nominal level.

        Parameters
        ----------
        levels : sequence of float

        Returns
        -------
        Series
        """
        achieved = pd.Series(np.nan, pd.Index(levels, name="nominal"), name="coverage")
        for i, level in enumerate(levels if self._held.has_se else ()):
            check_level(level)
            limits = self._limits_at(level)
            achieved.iloc[i] = metrics.coverage(self.setting.observed, *limits, self.weights)
        return achieved

    def plot(
        self, kind: str = "predictions", ax: Axes | None = None
    ) -> "Axes | NDArray[np.object_]":
        """Draw the held-out predictions.

        Parameters
        ----------
        kind : {"predictions", "calibration", "residuals"}
            Observed against predicted, achieved against nominal coverage, or a map of residuals.
            For a response of 0 and 1, the first shows ten groups of rows with like predictions.
        ax : matplotlib Axes, optional
            For the map of a model with `by`, one for each level.

        Returns
        -------
        matplotlib Axes
        """
        check_choice("kind", kind, ("predictions", "calibration", "residuals"))
        setting = self.setting
        if kind == "calibration":
            achieved = self.calibration()
            return plots.calibration(achieved.index, achieved.to_numpy(), ax=ax)
        if kind == "predictions":
            pairs = pd.DataFrame({"observed": setting.observed, "predicted": self._prediction})
            if self.of_presence:
                pairs = pairs.groupby(np.ceil(10 * pairs.predicted.rank(pct=True))).mean()
            label = setting.response
            return plots.observed_predicted(pairs.observed, pairs.predicted, label=label, ax=ax)
        locator, xy = setting.located("A map of residuals")
        label = "observed − predicted"
        if (fields := self.fields) is not None:
            return residual_maps(xy, self.residuals, fields, label, locator.names, ax)
        return plots.value_map(
            xy, self.residuals, label=label, names=locator.names, diverging=True, ax=ax
        )

    def _repr_html_(self) -> str:
        how = f"{self.name} {self.how}; {100 * self.level:g}% intervals"
        own = self.predictions[["observed", "prediction", "se"]].to_numpy(float).T
        scores = pd.DataFrame([self.scores.to_dict()])
        return shown(self.setting.describe(), how, scores, *self.notes, *growth_notes(*own))

    def __repr__(self) -> str:
        head = f"{self.setting.describe()}\n{self.name} {self.how}; {100 * self.level:g}% intervals"
        table = self.scores.to_frame("").T.to_string(index=False, float_format=brief, na_rep="-")
        own = self.predictions[["observed", "prediction", "se"]].to_numpy(float).T
        return "\n".join([head, table, *self.notes, *growth_notes(*own)])

    def _read(self, read: Callable[[Predictive], Vector]) -> Vector:
        """Read a column from the predictive distributions; NaN if the model has no se."""
        if not self._held.has_se:
            return np.full(len(self.weights), np.nan)
        return self._held.collect(read)[self.setting.order]

    def _limits_at(self, level: float) -> tuple[Vector, Vector]:
        return (
            self._read(lambda predictive: predictive.quantile((1 - level) / 2)),
            self._read(lambda predictive: predictive.quantile((1 + level) / 2)),
        )

    @cached_property
    def _crps(self) -> Vector:
        return self._losses(crps_of)

    @cached_property
    def _log_losses(self) -> Vector:
        return self._losses(log_loss_of)

    def _losses(self, loss: Callable[[Predictive, Vector], Vector]) -> Vector:
        ends = np.cumsum([len(predictive.location) for predictive in self._held.predictives])
        observed = np.full(ends[-1], np.nan)
        observed[self.setting.order] = self.setting.observed
        parts = iter(np.split(observed, ends))
        return self._read(lambda predictive: loss(predictive, next(parts)))

    def _score(self, records: Indices) -> dict[str, float]:
        scores = dict.fromkeys(self._names, np.nan)
        y, w = self.setting.observed[records], self.weights[records]
        if not w.any():
            return scores
        for name in SCORES[:6]:
            scores[name] = getattr(metrics, name)(y, self._prediction[records], w)
        lower, upper = (limit[records] for limit in self._limits)
        if not np.isnan([lower, upper]).any():
            scores["coverage"] = metrics.coverage(y, lower, upper, w)
            scores["width"] = metrics.width(lower, upper, w)
            scores["crps"] = float(np.average(self._crps[records], weights=w))
        if self.of_presence:
            chances = np.clip(self._prediction[records], 0, 1)
            scores["brier"] = metrics.brier(y, chances, w)
            scores["log_loss"] = metrics.log_loss(y, chances, w)
            scores["auc"] = metrics.auc(y, self._prediction[records], w)
        elif "log_loss" in scores:
            scores["log_loss"] = float(np.average(self._log_losses[records], weights=w))
        scores["moran_i"] = self._moran_score(self.residuals, records)
        return scores

    def _by_row(self, values: Vector, records: Indices) -> tuple[Indices, Vector, Matrix]:
        """Return the distinct rows among some records, their mean values and their points."""
        locator, xy = self.setting.located("Moran's I")
        rows, first, row = np.unique(self.setting.rows[records], True, True)
        means = np.bincount(row, values[records]) / np.bincount(row)
        return rows, means, locator.space.embed(xy[records[first]])

    def _groups(self, rows: Indices) -> Indices | None:
        return None if self._fields is None else pd.factorize(self._fields.iloc[rows])[0]

    def _moran_score(self, values: Vector, records: Indices) -> float:
        if self.setting.locator is None or len(records) < 4:
            return np.nan
        rows, means, points = self._by_row(values, records)
        if len(points) > MOST_SITES:
            site = np.unique(points, axis=0, return_inverse=True)[1].ravel()
            drawn = np.random.default_rng(0).permutation(site.max() + 1)[site] < MOST_SITES
            rows, means, points = rows[drawn], means[drawn], points[drawn]
        try:
            space = self.setting.locator.space
            return moran_test(means, points, space, groups=self._groups(rows)).statistic
        except InputError:  # equal values, or a single location
            return np.nan


def brief(number: float) -> str:
    """Write a score with three significant digits, and in full from 1,000 to a million."""
    return f"{number:.0f}" if 99.95 <= abs(number) < 1e6 or number == 0 else f"{number:#.3g}"
