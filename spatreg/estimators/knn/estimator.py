"""k-nearest-neighbour imputation, as forest inventories use it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.cov._families import as_covariance
from spatreg.data.schema import ColumnSpec, ModelFrame, Schema
from spatreg.errors import InputError, check_choice, check_count, counted, listing
from spatreg.estimators.knn.distances import (
    DISTANCES,
    ForestSearch,
    check_predictors,
    in_own_order,
    linear_search,
    oriented,
)
from spatreg.estimators.knn.donors import Search, drawn_donors
from spatreg.estimators.knn.errors import GeoError, Imputer, IterVarError, LeaveOneOutError
from spatreg.estimators.linear.terms import as_names, columns_of, error_terms
from spatreg.models.base import PredictOptions
from spatreg.models.predictive import Predictive
from spatreg.models.residuals import Residuals
from spatreg.models.totals import Sums, Totals

_AUTO_DISTANCES = ("mahalanobis", "msn")
_AUTO_K = 30


class KNN(Totals, Residuals):
    """Predict a target by the mean of the k plots that are most like it in their predictors.

    Plots that tie for the last of the k places share the weight that is left.

    Parameters
    ----------
    formula : str, optional
        ``"a + b ~ ..."`` imputes several responses from the same donors, as does a 2-D `y`.
        Coordinates are predictors only if the formula names them.
    coords, crs, missing : optional
        As for `OLS`. Coordinates are needed for ``se="itervar"`` and ``"geo"``.
    k : int, "auto" or sequence of int, default 5
        ``"auto"`` takes the least leave-one-out error among 1 to 30, and a sequence among its own.
    distance : {"normalized", "raw", "mahalanobis", "msn", "gnn", "forest", "auto"} or sequence
        ``"auto"`` chooses between Mahalanobis and MSN in the same way.
    weighting : {"uniform", "inverse"}
        Equal weights, or weights in proportion to 1 / (1 + distance).
    se : {"loo", "itervar", "geo"}
        The leave-one-out RMSE, the same for all targets; the iterated variogram; or the error
        under a spatial linear model, which alone serves weighted totals and domains. MSN, GNN and
        the forest are refitted without each plot, so that its own response cannot pick its donors.
    covariance, nugget : optional
        As for `SLM`; for ``se="geo"``.
    n_trees : int, default 50
        The trees for each response under ``distance="forest"``.
    random_state : int, Generator or None, default 0
        Seeds those trees, and the lots by which `donors` names some of several tied plots.

    Attributes
    ----------
    k_ : int
    distance_ : str
    selection_ : DataFrame
        If there was a choice: each candidate's ``distance``, ``k`` and leave-one-out ``rmse``,
        best first. Several responses are pooled in units of their standard deviations.
    converged_ : bool
        Whether the fit behind the standard errors converged.
    covariance_, nugget_ : Covariance and float
        With ``se="geo"``. For several responses, dicts by response.
    """

    _residual_kinds = ("raw", "loo")

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        k: int | str | Sequence[int] = 5,
        distance: str | Sequence[str] = "normalized",
        weighting: str = "uniform",
        se: str = "loo",
        covariance: Any = "exponential",
        nugget: float | None = None,
        n_trees: int = 50,
        random_state: Any = 0,
    ) -> None:
        self.formula, self.coords, self.crs, self.missing = formula, coords, crs, missing
        self.k, self.distance, self.weighting, self.se = k, distance, weighting, se
        self.covariance, self.nugget = covariance, nugget
        self.n_trees, self.random_state = n_trees, random_state

    @property
    def loo_rmse_(self) -> Any:
        """The leave-one-out RMSE; a Series if there are several responses."""
        check_is_fitted(self)
        rmse = np.sqrt(self._imputer.mean_square)
        return float(rmse[0]) if self._rows.y.ndim == 1 else pd.Series(rmse, self._schema.responses)

    def donors(self, X: Any = None, return_distance: bool = False) -> Any:
        """List the plots from which each row takes its values.

        Where more plots tie than places are left, those named are drawn by lot, from
        `random_state` and the rows' labels. The prediction uses all of them.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array, optional
            By default the training plots, each with its leave-one-out donors.
        return_distance : bool, default False

        Returns
        -------
        DataFrame, or a pair of them
            On the index of `X`, with columns 1 to k, nearest first: the donors' labels in the
            training table's index, and then their distances. An incomplete row is NaN.
        """
        check_is_fitted(self)
        plots = self._imputer.plots
        if X is None:
            rows, index, found = plots, self._schema.index, self._imputer.others()
        else:
            table = self._schema.table(X)
            rows, index = self._schema.read(table), table.index
            found = self._imputer.nearest(rows.x)
        k = min(self.k_, len(plots) - (X is None))
        keys = [pd.util.hash_pandas_object(r.index).to_numpy() for r in (plots, rows)]
        named, distances = drawn_donors(found, k, keys[0], keys[1] ^ self._lot)
        ranks = pd.RangeIndex(1, k + 1, name="donor")
        tables = tuple(
            pd.DataFrame(values, rows.positions, ranks).reindex(range(len(index))).set_axis(index)
            for values in (plots.index.to_numpy()[named], distances)
        )
        return tables if return_distance else tables[0]

    def residuals(self, kind: str = "raw") -> Any:
        """Return each plot's response minus its prediction from the other plots.

        Parameters
        ----------
        kind : {"raw", "loo"}
            The two are the same: a plot is never its own donor here.

        Returns
        -------
        Series, or a DataFrame for several responses
            On the index of the training table, with NaN for dropped rows.
        """
        check_is_fitted(self)
        check_choice("The kind of residuals", kind, self._residual_kinds)
        if self._rows.y.ndim == 1:
            return super().residuals(kind)
        values = np.full((len(self._schema.index), self._rows.y.shape[1]), np.nan)
        values[self._imputer.plots.positions] = self._imputer.residuals
        return pd.DataFrame(values, self._schema.index, self._schema.responses)

    def _columns(self) -> ColumnSpec:
        check_choice("weighting", self.weighting, ("uniform", "inverse"))
        check_choice("se", self.se, ("loo", "itervar", "geo"))
        check_count("n_trees", self.n_trees)
        self._distances()
        if self.se == "itervar" and (min(self._sizes(_AUTO_K)) < 2 or self.weighting != "uniform"):
            raise InputError(
                "se='itervar' measures the spread among equally weighted donors, so it needs k "
                "above 1 and weighting='uniform'. Change those, or use se='geo'."
            )
        if columns_of(error_terms(as_covariance(self.covariance)), self.nugget).numbers:
            raise InputError("The covariance of KNN reads the coordinates only. Leave on out.")
        return ColumnSpec(located=self.se != "loo", for_distance=True, several_responses=True)

    def _new_schema(self, X: Any) -> Schema:
        needs = self._columns()
        user = f"KNN with se={self.se!r}" if needs.located else "KNN"
        return Schema(X, self.formula, self.coords, self.crs, needs, user)

    def _distances(self) -> list[str]:
        names: list[Any] = as_names(self.distance) or [self.distance]
        for name in names:
            check_choice("distance", name, (*DISTANCES, "auto"))
        spelled = (_AUTO_DISTANCES if name == "auto" else (name,) for name in names)
        return list(dict.fromkeys(name for group in spelled for name in group))

    def _sizes(self, plots: int) -> list[int]:
        sizes: list[Any] = as_names(self.k) or [self.k]
        if sizes == ["auto"]:
            least = 1 + (self.se == "itervar")
            sizes = [least, *range(least, min(_AUTO_K, plots - 1) + 1)]
        for k in sizes:
            check_count("k, unless it is 'auto',", k)
        return sorted({int(k) for k in sizes})

    def _fit(self, rows: ModelFrame) -> None:
        for name in ("selection_", "covariance_", "nugget_"):
            self.__dict__.pop(name, None)
        distances, sizes = self._distances(), self._sizes(len(rows))
        if sizes[-1] > len(rows) or len(rows) == 1:
            raise InputError(
                f"k={sizes[-1]} needs at least {max(sizes[-1], 2)} plots, and the data have "
                f"{counted(len(rows), 'sample')}. Lower k, or add plots."
            )
        check_predictors(rows.x, self._schema.design, distances)
        y = rows.y.reshape(len(rows), -1)
        self._order = in_own_order(replace(rows, y=oriented(rows.x, y)))
        plots = replace(rows, y=y).take(self._order)
        widest = {
            name: Imputer(plots, self._search(name, plots), sizes[-1], self.weighting == "inverse")
            for name in distances
        }
        self.distance_, self._imputer = distances[0], widest[distances[0]]
        if len(distances) * len(sizes) > 1:
            self.selection_ = _ranking(widest, sizes)
            self.distance_, k, _ = self.selection_.iloc[0]
            self._imputer = widest[self.distance_].narrowed(int(k))
        self._lot = np.uint64(np.random.default_rng(self.random_state).integers(1 << 63))
        self._error = self._fit_error()
        self.k_, self.converged_ = self._imputer.k, self._error.converged

    def _search(self, distance: str, plots: ModelFrame) -> Search:
        if distance == "forest":
            return ForestSearch(plots.x, plots.y, self.n_trees, self.random_state)
        return linear_search(distance, plots, self._schema.responses)

    def _fit_error(self) -> LeaveOneOutError:
        if self.se != "geo":
            return (LeaveOneOutError if self.se == "loo" else IterVarError)(self._imputer)
        error, names = GeoError(self._imputer, self.covariance, self.nugget), self._schema.responses
        self.covariance_, self.nugget_ = (
            values[0] if self._rows.y.ndim == 1 else dict(zip(names, values, strict=True))
            for values in (error.covariances, error.nuggets)
        )
        return error

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        if request.trend:
            raise InputError("KNN has no trend. Use method='predict'.")
        if request.se:
            self._error.check_points(request.noise)
        centre = np.empty((len(rows), self._imputer.plots.y.shape[1]))
        variance = np.empty(centre.shape) if request.se else None
        for near in self._imputer.nearest(rows.x):
            centre[near.rows] = self._imputer.impute(near)
            if variance is not None:
                variance[near.rows] = self._error.of_points(rows, near, request.noise)
        return self._shaped(centre, variance)

    def _totals(self, rows: ModelFrame, sums: Sums) -> Array:
        self._error.check_sums(sums)
        imputer, plots, matrix = self._imputer, self._imputer.plots, sums.matrix.tocsc()
        members = imputer.search.grouping.members
        on_sites = csr_array((matrix.shape[0], members.shape[0]))
        for near in imputer.nearest(rows.x):
            on_sites += matrix[:, near.rows] @ near.by_site(imputer.weights(near))
        weights = csr_array(on_sites @ members)
        variance = self._error.of_sums(rows, weights, sums)
        return self._shaped(weights @ plots.y, variance).columns(sums.level)

    def _shaped(self, centre: Array, variance: Array | None) -> Predictive:
        """Return a forecast with the dimensions of the response that was given."""
        shape = (len(centre), *self._rows.y.shape[1:])
        scale = None if variance is None else np.sqrt(variance).reshape(shape)
        return Predictive(centre.reshape(shape), scale)

    def _residuals(self, kind: str) -> Array:
        if self._rows.y.ndim > 1:
            raise InputError(
                f"This takes one response, not {listing(self._schema.responses)}. Pass a column of "
                "residuals() to spatreg.moran or spatreg.plots, or fit one response."
            )
        return self._imputer.residuals[np.argsort(self._order), 0]

    def _surface(self) -> Array:
        residuals = self._residuals("loo")
        return self._rows.y - residuals

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _ranking(widest: dict[str, Imputer], sizes: list[int]) -> pd.DataFrame:
    """Score every distance at every k, from one leave-one-out search a distance."""
    scores = []
    for name, imputer in widest.items():
        y, squares = imputer.plots.y, np.zeros(len(sizes))
        unit = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1.0) if y.shape[1] > 1 else 1.0
        for near in imputer.others():
            squares += [
                (((imputer.impute(near, k) - y[near.rows]) / unit) ** 2).sum() for k in sizes
            ]
        scores += [
            (name, k, rmse) for k, rmse in zip(sizes, np.sqrt(squares / y.size), strict=True)
        ]
    worst = max(score[2] for score in scores) or 1.0
    scores.sort(key=lambda score: round(score[2] / worst, 10))
    return pd.DataFrame(scores, columns=["distance", "k", "rmse"])
