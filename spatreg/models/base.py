"""The one interface of all models. A model adds `_fit` and `_forecast`."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.data.columns import aligned, computed, fetching_once, named_rows
from spatreg.data.locations import Locator
from spatreg.data.schema import ColumnSpec, ModelFrame, Schema, complete_positions
from spatreg.distances import row_blocks
from spatreg.errors import InputError, check_choice, check_level
from spatreg.models.predictive import Predictive

_CHUNK_CELLS = 1 << 22
_IN_PARTS = ContextVar("in_parts", default=False)


@dataclass(frozen=True)
class PredictOptions:
    """What a forecast must hold, so that a model does no more work than is asked for.

    Attributes
    ----------
    se, df : bool
        Whether the standard error is wanted, and its degrees of freedom too.
    noise : bool
        Whether the target is a new observation, rather than the noise-free surface.
    trend : bool
        Whether to predict the fixed part alone, as for a new field.
    progress : bool
        Whether to show a bar over the chunks of the table.
    """

    se: bool = False
    df: bool = False
    noise: bool = True
    trend: bool = False
    progress: bool = False


def with_progress(items: Sequence[Any], progress: bool, unit: str) -> Iterable[Any]:
    """Return the items, behind a progress bar if one is wanted."""
    if not progress:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit)


@contextmanager
def in_parts() -> Iterator[None]:
    """Predict parts of a larger map, which may lie far from the data though the whole does not."""
    token = _IN_PARTS.set(True)
    try:
        yield
    finally:
        _IN_PARTS.reset(token)


def _predict_partition(table: pd.DataFrame, model: "Model", arguments: Any) -> pd.DataFrame:
    with in_parts():
        return model.predict_interval(table, *arguments)


class Model(RegressorMixin, BaseEstimator):
    """Base of all models: a scikit-learn regressor whose coordinates are columns of ``X``."""

    formula: str | None
    coords: Any
    crs: Any
    missing: str

    def _columns(self) -> ColumnSpec:
        """Check the model's own arguments, and say what it reads from a table."""
        return ColumnSpec()

    def _fit(self, rows: ModelFrame) -> None:
        """Fit to the complete training rows."""
        raise NotImplementedError

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        """Predict one chunk of complete rows, which may be empty."""
        raise NotImplementedError

    def _held_out(self, train: Array, test: Array, request: PredictOptions) -> Predictive | None:
        """Predict some training rows from others without a refit; None if there is no such way."""
        return None

    def _each_held_out(self, request: PredictOptions) -> Predictive | None:
        """As `_held_out` for every row from all the others, at once; None to go row by row."""
        return None

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array of shape (n, columns)
            The predictors and coordinates, and the response if the formula names one.
        y : array-like, optional
            The response. If the formula's response is in `X` too, the two must be equal.

        Returns
        -------
        self
        """
        self._forget()
        X, y = computed(X, y)
        with fetching_once():
            self._schema = self._new_schema(X)
            self._rows = self._schema.learn(X, y, self.missing)
        self._fit(self._rows)
        self._schema.warn_of_leak(self._schema.training, self._rows.y, self._schema.responses)
        columns = self._schema.columns
        if self._schema.named and columns.inferred_type == "string":
            self.feature_names_in_ = np.asarray(columns, dtype=object)
        self.n_features_in_ = len(columns)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict new rows. An incomplete row gives NaN in its own place.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        return_std : bool, default False
            Whether to return the standard error of a new observation too.

        Returns
        -------
        ndarray, or a pair of them
        """
        predictive = self._forecast_table(self._checked(X), PredictOptions(se=return_std))
        return (predictive.prediction, predictive.se) if return_std else predictive.prediction

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        kind: str = "observation",
        quantile: str = "t",
        progress: bool = False,
    ) -> pd.DataFrame:
        """Predict new rows, with standard errors and intervals.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or Dask DataFrame
            For a Dask DataFrame the result is one too, and nothing is computed yet.
        level : float, default 0.95
        kind : {"observation", "mean"}
            Whether the interval is for a new observation, or for the noise-free surface. For a
            model that predicts only the trend, ``"mean"`` is the trend.
        quantile : {"t", "normal"}
            Student's t, which allows for the estimated variances, or the classical interval.
        progress : bool, default False

        Returns
        -------
        DataFrame
            ``prediction, se, lower, upper`` on the index of `X`. With several responses the
            columns gain an outer level.
        """
        check_level(level)
        check_choice("kind", kind, ("observation", "mean"))
        check_choice("quantile", quantile, ("t", "normal"))
        if hasattr(type(X), "map_partitions"):
            from dask import delayed

            arguments, model = (level, kind, quantile), delayed(copy.copy(self), traverse=False)
            meta = self.predict_interval(X._meta, *arguments)
            return X.map_partitions(_predict_partition, model, arguments, meta=meta)
        X = self._checked(X)
        request = PredictOptions(True, quantile == "t", kind == "observation", progress=progress)
        predictive = self._forecast_table(X, request)
        return self._tabulate(predictive.columns(level), self._schema.table(X).index, "prediction")

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return R² on the complete rows. The response is found as in `fit`.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y : array-like, optional
        sample_weight : array-like, optional

        Returns
        -------
        float
        """
        X, y, sample_weight = computed(X, y, sample_weight)
        predicted, table = self.predict(X), self._schema.table(X)
        observed, names = self._schema.observe(X, y)
        gaps = self._schema.incomplete(table)
        if (absent := np.isnan(observed.reshape(len(table), -1).sum(axis=1))).any():
            gaps[", ".join(names)] = absent
        rows = complete_positions(table.index, gaps, self.missing)
        if sample_weight is not None:
            weights = aligned(sample_weight, table, "sample_weight", hasattr(X, "columns"))
            sample_weight = np.asarray(weights)[rows]
        return float(r2_score(observed[rows], predicted[rows], sample_weight=sample_weight))

    def plot_prediction(self, X: Any, ax: Any = None) -> Any:
        """Map the prediction and its standard error, with the training sites on top.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        ax : pair of matplotlib axes, optional

        Returns
        -------
        The two axes.
        """
        from spatreg import plots

        (X,) = computed(X)
        prediction, se = (v.reshape(len(v), -1)[:, 0] for v in self.predict(X, return_std=True))
        schema, locator = self._schema, self._locator("A map")
        return plots.prediction_map(
            locator.coordinates(schema.table(X)),
            prediction,
            se,
            label=schema.responses[0],
            names=locator.names,
            sites=locator.coordinates(schema.training),
            ax=ax,
        )

    def _forget(self) -> None:
        """Drop the results of an earlier fit."""
        for name in [n for n in vars(self) if n.endswith("_") and not n.startswith("_")]:
            delattr(self, name)

    def _checked(self, X: Any, trend: bool = False) -> Any:
        """Return a user's table in memory, having warned if it lies far from the data.

        The folds of a cross-validation, and the parts of a larger table, skip this check.
        """
        check_is_fitted(self)
        (X,) = computed(X)
        if self._schema.reads_location(trend) and not _IN_PARTS.get():
            self._schema.warn_if_far(self._schema.table(X))
        return X

    def _locator(self, purpose: str) -> Locator:
        check_is_fitted(self)
        if self._schema.locator is None:
            raise InputError(
                f"{purpose} needs coordinates. Give {type(self).__name__} coords=('x', 'y'), or "
                "fit it to a GeoDataFrame."
            )
        return self._schema.locator

    def _new_schema(self, X: Any) -> Schema:
        return Schema(X, self.formula, self.coords, self.crs, self._columns(), type(self).__name__)

    def _forecast_table(self, X: Any, request: PredictOptions) -> Predictive:
        """Predict every row of a table, a chunk at a time."""
        check_is_fitted(self)
        table = self._schema.table(X)
        width = sum(block.shape[1] for block in (self._rows.x, *self._rows.sites.blocks.values()))
        parts = []
        chunks = list(row_blocks(len(table), width + 50, _CHUNK_CELLS)) or [slice(0, 0)]
        for chunk in with_progress(chunks, request.progress, "chunk"):
            whole = chunk.stop - chunk.start == len(table)
            rows = self._schema.read(table if whole else table.iloc[chunk])
            parts.append((chunk.start + rows.positions, self._forecast(rows, request)))
        return Predictive.gather(parts, len(table))

    @fetching_once()
    def _complete_rows(self, X: Any, purpose: str) -> tuple[pd.DataFrame, ModelFrame]:
        """Read a table in which no row may be left out."""
        X = self._checked(X)
        table = self._schema.table(X)
        for name, rows in self._schema.incomplete(table).items():
            raise InputError(
                f"{purpose} needs every row, but {name!r} is missing in "
                f"{named_rows(table.index, rows)}. Fill those in, or drop the rows."
            )
        return table, self._schema.read(table)

    def _tabulate(self, values: Array, index: Any, first: str) -> pd.DataFrame:
        """Label `Predictive.columns`, under the name of each response if there are several."""
        names = [first, "se", "lower", "upper"]
        if values.ndim == 2:
            return pd.DataFrame(values, index, names)
        columns = pd.MultiIndex.from_product([self._schema.responses, names])
        return pd.DataFrame(values.reshape(len(values), len(columns)), index, columns)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags


class Trended(Model):
    """A model with a part that holds in a new field. Its `_forecast` heeds `PredictOptions.trend`."""

    def predict_trend(self, X: Any) -> Array:
        """Predict from the predictors alone, without the spatial part, as for a new field.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array

        Returns
        -------
        ndarray
        """
        return self._forecast_table(
            self._checked(X, trend=True), PredictOptions(trend=True)
        ).prediction
