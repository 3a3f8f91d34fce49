"""The one interface of all models: it reads tables, asks the `Fit`, and labels the answer."""

import copy
from collections.abc import Callable, Iterator, MappingView, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array, Axes, Columns, Crs, Table
from spatreg.data.columns import aligned, computed, fetching_once
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.locations import Locator
from spatreg.data.rasters import names_rasters, thinned_cells
from spatreg.data.schema import Schema, complete_positions
from spatreg.distances import row_blocks
from spatreg.errors import InputError, check_choice, check_level, warn
from spatreg.models import blocks, diagnosis
from spatreg.models.fit import Fit, State
from spatreg.models.offsets import less_offset, with_offset
from spatreg.models.predictive import Predictive
from spatreg.models.source import Source
from spatreg.models.summing import Summing
from spatreg.parallel import with_progress
from spatreg.solvers.factor import PredictOptions

if TYPE_CHECKING:
    from spatreg.diagnostics.moran import Moran

_CHUNK_CELLS = 1 << 22
_LISTS_OF_COLUMNS = frozenset({"coords", "random", "by", "ridge", "smooth", "unpenalized"})
_IN_PARTS = ContextVar("in_parts", default=False)
_Call = TypeVar("_Call", bound=Callable[..., object])


def optional(feature: str) -> Callable[[_Call], _Call]:
    """Hide a call from the models that do not offer this feature."""
    return cast(Callable[[_Call], _Call], available_if(lambda model: feature in model._offers))


@contextmanager
def in_parts() -> Iterator[None]:
    """Predict parts of a larger map, which may lie far from the data though the whole does not."""
    token = _IN_PARTS.set(True)
    try:
        yield
    finally:
        _IN_PARTS.reset(token)


def _predict_partition(
    table: pd.DataFrame,
    model: "Model",
    arguments: tuple[float, str, str],
    areas: tuple[str | None, float | None],
) -> pd.DataFrame:
    with in_parts():
        return model.predict_interval(table, *arguments, support=areas[0], plot_area=areas[1])


class Model(RegressorMixin, BaseEstimator):
    """Base of all models: a scikit-learn regressor whose coordinates are columns of ``X``.

    A subclass has two hooks, `_columns` and `_fit`.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)").fit(soil)
    >>> model.predict_interval(soil[:1]).round(2)
       prediction    se  lower  upper
    0         6.9  0.44   6.03   7.77
    """

    formula: str | None
    coords: Columns
    crs: Crs
    missing: str
    #: Which of "trend", "residuals", "draws", "random effects" and "holdout" its `Fit` serves.
    #: "kriging" says that it predicts from a covariance, "regression" that its trend does alone.
    _offers: ClassVar[frozenset[str]] = frozenset()

    def _columns(self) -> ColumnSpec:
        """Check the model's own arguments, and say what it reads from a table."""
        return ColumnSpec()

    def _fit(self, frame: ModelFrame, state: State) -> Fit:
        """Fit to the complete training rows, and set the public attributes.

        `state` is empty, or for a saved model it is that of the fit, which spares the search.
        """
        raise NotImplementedError

    if not TYPE_CHECKING:  # A type checker would take any attribute for a known one.

        def __setattr__(self, name: str, value: object) -> None:
            """List the names that a generator yields, since they are read more than once."""
            if name in _LISTS_OF_COLUMNS and isinstance(value, Iterator | MappingView):
                value = list(value)
            super().__setattr__(name, value)

    def fit(self, X: Table, y: ArrayLike | None = None) -> Self:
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

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> round(model.covariance_.range, -1), round(model.nugget_, 2)
        (190.0, 0.05)
        """
        return self._learn(X, y, {})

    def _learn(self, X: Table, y: ArrayLike | None, state: State) -> Self:
        self._forget()
        X, y = computed(X, y)
        with fetching_once():
            self._schema = self._new_schema(X)
            frame = self._schema.learn(X, y, self.missing)
        self._source = Source.of(self, X, y, self._schema)
        self._fitted = self._fit(less_offset(self._schema, frame), state)
        self._schema.warn_of_leak(self._schema.training, frame.y, self._schema.responses)
        columns = self._schema.columns
        if self._schema.named and columns.inferred_type == "string":
            self.feature_names_in_ = np.asarray(columns, dtype=object)
        self.n_features_in_ = len(columns)
        return self

    def predict(self, X: Table, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Predict new rows. An incomplete row gives NaN in its own place.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        return_std : bool, default False
            Whether to return the standard error of a new observation too.

        Returns
        -------
        ndarray, or a pair of them

        Examples
        --------
        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> values, se = model.predict(grid[:2], return_std=True)
        >>> values.round(1).tolist(), se.round(2).tolist()
        ([7.0, 7.0], [0.42, 0.4])
        """
        X = self._checked(X, noise=return_std)
        predictive = self._predict_table(X, PredictOptions(se=return_std))
        return (predictive.prediction, predictive.se) if return_std else predictive.prediction

    def predict_interval(
        self,
        X: Table,
        level: float = 0.95,
        kind: str = "observation",
        quantile: str = "t",
        progress: bool = False,
        *,
        support: str | None = None,
        plot_area: float | None = None,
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
        support : {"block", "point"}, optional
            Whether a polygon stands for the mean over its area (block kriging) or for its
            centroid. The default is the centroid, with a warning if the model was fitted on points.
        plot_area : float, optional
            The area that one training row measures, in the unit of the CRS squared. A polygon of
            area A then has the noise of the mean of A / `plot_area` plots. Without it a block has
            no noise, and a centroid that of one plot.

        Returns
        -------
        DataFrame
            ``prediction, se, lower, upper`` on the index of `X`. With several responses the
            columns gain an outer level.

        Examples
        --------
        The mean at a place is known more closely than one new measurement there.

        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> model.predict_interval(grid[:1], level=0.9).round(2)
           prediction    se  lower  upper
        0        7.03  0.42   6.32   7.73
        >>> model.predict_interval(grid[:1], level=0.9, kind="mean").round(2)
           prediction    se  lower  upper
        0        7.03  0.36    6.4   7.65
        """
        check_level(level)
        check_choice("kind", kind, ("observation", "mean"))
        check_choice("quantile", quantile, ("t", "normal"))
        blocks.check_support(support, plot_area)
        if hasattr(X, "map_partitions") and hasattr(X, "_meta") and not isinstance(X, pd.DataFrame):
            from dask import delayed

            arguments, model = (level, kind, quantile), delayed(copy.copy(self), traverse=False)
            meta = self.predict_interval(X._meta, *arguments)
            areas = support, plot_area
            return X.map_partitions(_predict_partition, model, arguments, areas, meta=meta)
        X = self._checked(X, noise=kind == "observation")
        table = self._schema.table(X)
        if support is None and blocks.larger_than_plots(self._schema, table):
            mean = "" if self._why_no_areas() else "Use support='block' for its mean, or else "
            warn(
                "Each polygon is predicted at its centroid, since the model was fitted on points. "
                f"{mean}{'confirm' if mean else 'Confirm'} that with support='point'.",
                arguments=["support="],
            )
        if len(table) and (support == "block" or plot_area is not None):
            self._check_areas()
            summing = Summing(self._schema, self._fitted, False, level, 0, "model")
            block, noisy = support == "block", kind == "observation"
            values = blocks.area_means(summing, table, block, plot_area, noisy, progress)
            if quantile == "normal":
                margin = values[..., 1:2] * ndtri([(1 - level) / 2, (1 + level) / 2])
                values[..., 2:] = values[..., :1] + margin
            return self._tabulate(values, table.index, "prediction")
        options = PredictOptions(True, quantile == "t", kind == "observation")
        predictive = self._predict_table(X, options, progress)
        return self._tabulate(predictive.columns(level), table.index, "prediction")

    @optional("trend")
    def predict_trend(self, X: Table) -> Array:
        """Predict from the predictors alone, without the spatial part, as for a new field.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array

        Returns
        -------
        ndarray

        Examples
        --------
        This sample lies in a rich patch, which the trend alone knows nothing of.

        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> print(model.predict_trend(soil[1:2]).round(2), model.predict(soil[1:2]).round(2))
        [6.7] [6.93]
        """
        X = self._checked(X, trend=True)
        return self._predict_table(X, PredictOptions(trend=True)).prediction

    def score(
        self, X: Table, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return R² on the complete rows. The response is found as in `fit`.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y : array-like, optional
        sample_weight : array-like, optional

        Returns
        -------
        float

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.OLS("log(zinc) ~ sqrt(dist)").fit(soil[::2])
        >>> round(model.score(soil[1::2]), 2)  # on the rows that it has not seen
        0.68
        """
        X, y, sample_weight = computed(X, y, sample_weight)
        predicted, table = np.asarray(self.predict(X)), self._schema.table(X)
        observed, names = self._schema.observe(X, y)
        gaps = self._schema.incomplete(table)
        if (absent := np.isnan(observed.reshape(len(table), -1).sum(axis=1))).any():
            gaps[", ".join(names)] = absent
        rows = complete_positions(table.index, gaps, self.missing)
        if sample_weight is not None:
            weights = aligned(sample_weight, table, "sample_weight", hasattr(X, "columns"))
            sample_weight = np.asarray(weights)[rows]
        return float(r2_score(observed[rows], predicted[rows], sample_weight=sample_weight))

    def plot_prediction(self, X: Table, ax: Sequence[Axes] | None = None) -> NDArray[np.object_]:
        """Map the prediction and its standard error, with the training sites on top.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or rasters
            Rasters are given as to `predict_raster`, and a large one is thinned.
        ax : pair of matplotlib axes, optional

        Returns
        -------
        The two axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> prediction, error = model.plot_prediction(grid)
        >>> _ = prediction.set_title("Zinc by the Meuse")
        """
        from spatreg import plots

        check_is_fitted(self)
        (X,) = computed(thinned_cells(X, None, self._schema) if names_rasters(X) else X)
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

    @optional("residuals")
    def residuals(self, kind: str = "raw") -> pd.Series:
        """Return the residuals, on the scale on which the model is fitted.

        Parameters
        ----------
        kind : {"raw", "whitened", "loo"}
            The response minus the trend; the same, decorrelated and scaled to unit variance; or
            the response minus its prediction from all other rows, with the covariance held fixed.

        Returns
        -------
        Series
            On the index of the training table, with NaN for dropped rows.

        Examples
        --------
        A row is missed by less when its neighbours help to predict it.

        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> [round(float(model.residuals(kind).std()), 2) for kind in ("raw", "loo")]
        [0.43, 0.38]
        """
        check_is_fitted(self)
        values = np.full(len(self._schema.index), np.nan)
        values[self._fitted.frame.positions] = diagnosis.residuals_of(self._fitted, kind)
        return pd.Series(values, self._schema.index, name=kind)

    @optional("residuals")
    def moran(
        self, residuals: str = "raw", weights: object = "inverse_distance", **options: object
    ) -> "Moran":
        """Test the residuals for spatial autocorrelation.

        The raw residuals of a spatial model hold its field, so they are meant to be correlated.
        Test the whitened ones to see whether the covariance has captured the pattern.

        The test allows for what was fitted. Where it cannot, ``p`` is NaN and ``note`` says why.
        With `by`, only pairs within a level count.

        Parameters
        ----------
        residuals : {"raw", "whitened", "loo"}
        weights : "inverse_distance", int or libpysal graph
        **options
            As for `spatreg.moran`.

        Returns
        -------
        Moran

        Examples
        --------
        A regression that ignores space leaves a clear pattern in its residuals.

        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> test = model.moran()
        >>> round(test.statistic, 2), test.p < 0.01
        (0.06, True)
        """
        locator, fit = self._locator("Moran's I"), self._fitted
        return diagnosis.residual_test(
            fit, self._schema, locator, residuals, weights=weights, **options
        )

    @optional("residuals")
    def plot_residuals(
        self, kind: str = "raw", ax: Sequence[Axes] | None = None
    ) -> NDArray[np.object_]:
        """Plot residuals against fitted values, against normal quantiles, and on a map.

        Parameters
        ----------
        kind : {"raw", "whitened", "loo"}
        ax : sequence of matplotlib axes, optional
            Two, and one for each map. With `by`, each level has a map.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.OLS("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> [ax.get_title() for ax in model.plot_residuals()]
        ['Against fitted values', 'Against normal quantiles', 'On the map']
        """
        check_is_fitted(self)
        return diagnosis.plot_residuals(self._fitted, self._schema, kind, ax)

    @optional("residuals")
    def plot_field(self, ax: Sequence[Axes] | None = None) -> NDArray[np.object_]:
        """Map the response, the fitted surface and what is left, side by side.

        Parameters
        ----------
        ax : three matplotlib axes, optional
            With `by`, each level has a row of three.

        Returns
        -------
        The axes.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> [ax.get_title() for ax in model.plot_field()]
        ['Observed', 'Fitted', 'Residual']
        """
        check_is_fitted(self)
        return diagnosis.plot_field(self._fitted, self._schema, ax)

    def _why_no_areas(self) -> str:
        """Say why the model cannot predict the mean over an area; empty if it can."""
        return f"{type(self).__name__} predicts single plots only. Use SLM or Kriging for areas"

    def _check_areas(self) -> None:
        if reason := self._why_no_areas():
            raise InputError(
                f"{reason}, or leave out plot_area and support='block'.",
                arguments=["plot_area", "support="],
            )

    def _forget(self) -> None:
        """Drop the results of an earlier fit."""
        for name in [n for n in vars(self) if n.endswith("_") and not n.startswith("_")]:
            delattr(self, name)

    def _checked(self, X: Table, trend: bool = False, noise: bool = True) -> Table:
        """Return a user's table in memory, having warned if it lies far from the data.

        The folds of a cross-validation, and the parts of a larger table, skip this check. A model
        may need fewer columns for the `trend` alone, or for a result without `noise`.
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
                "fit it to a GeoDataFrame.",
                arguments=["coords=", "se=", "GeoDataFrame"],
            )
        return self._schema.locator

    def _new_schema(self, X: Table) -> Schema:
        return Schema(X, self.formula, self.coords, self.crs, self._columns(), type(self).__name__)

    def _predict_table(
        self, X: Table, options: PredictOptions, progress: bool = False
    ) -> Predictive:
        """Predict every row of a table, a chunk at a time."""
        check_is_fitted(self)
        table = self._schema.table(X)
        frame = self._fitted.frame
        width = sum(block.shape[1] for block in (frame.x, *frame.sites.blocks.values()))
        parts = []
        chunks = list(row_blocks(len(table), width + 50, _CHUNK_CELLS)) or [slice(0, 0)]
        for chunk in with_progress(chunks, progress, "chunk"):
            whole = chunk.stop - chunk.start == len(table)
            rows = self._schema.read(table if whole else table.iloc[chunk], options.measured)
            predictive = with_offset(self._schema, rows, self._fitted.predict(rows, options))
            parts.append((chunk.start + rows.positions, predictive))
        return Predictive.gather(parts, len(table))

    def _tabulate(self, values: Array, index: pd.Index, first: str) -> pd.DataFrame:
        """Label `Predictive.columns`, under the name of each response if there are several."""
        names = [first, "se", "lower", "upper"]
        if values.ndim == 2:
            return pd.DataFrame(values, index, names)
        columns = pd.MultiIndex.from_product([self._schema.responses, names])
        return pd.DataFrame(values.reshape(len(values), len(columns)), index, columns)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_features_in_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags


Trended = Model


def schema_of(model: Model, X: "Table | None" = None) -> Schema:
    """Return how a model would read this table, or with none, how it read its training table."""
    return model._schema if X is None else model._new_schema(X)


def columns_of(model: Model) -> ColumnSpec:
    """Return what a model reads from a table, having checked its arguments."""
    return model._columns()


def fit_of(model: Model) -> Fit:
    """Return what a fitted model has learnt."""
    return model._fitted


def predictive_of(model: Model, X: Table, options: PredictOptions) -> Predictive:
    """Return a fitted model's predictive distribution for every row of a table."""
    return model._predict_table(X, options)


def offers(model: object, feature: str) -> bool:
    """Tell whether this is one of the library's models, and has a feature of `Model._offers`."""
    return isinstance(model, Model) and feature in model._offers
