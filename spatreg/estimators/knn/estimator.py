"""k-nearest-neighbour imputation, as forest inventories use it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Columns, Crs, Seed, Table
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.data.columns import column, find_columns, named_rows
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.schema import Schema
from spatreg.errors import InputError, check_choice, check_count, counted, warn
from spatreg.estimators.knn.attributes import imputed
from spatreg.estimators.knn.distances import (
    DISTANCES,
    check_predictors,
    in_own_order,
    linear_search,
    oriented,
)
from spatreg.estimators.knn.donors import Search, drawn_donors
from spatreg.estimators.knn.errors import GeoError, IterVarError, LeaveOneOutError
from spatreg.estimators.knn.fit import KNNFit
from spatreg.estimators.knn.forest import ForestSearch
from spatreg.estimators.knn.imputer import Imputer, ranking
from spatreg.estimators.linear.terms import as_names, columns_of, error_terms
from spatreg.estimators.report.calls import Reported
from spatreg.models.fit import State
from spatreg.models.totals import Totals

_AUTO_DISTANCES = ("mahalanobis", "msn")
_AUTO_K = 30


class KNN(Totals, Reported):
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

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.KNN("log(zinc) ~ dist + elev", k="auto").fit(soil)
    >>> model.k_, round(model.loo_rmse_, 2)
    (9, 0.35)
    """

    _offers = frozenset({"residuals"})

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        k: int | str | Sequence[int] = 5,
        distance: str | Sequence[str] = "normalized",
        weighting: str = "uniform",
        se: str = "loo",
        covariance: CovarianceLike = "exponential",
        nugget: float | None = None,
        n_trees: int = 50,
        random_state: Seed = 0,
    ) -> None:
        self.formula, self.coords, self.crs, self.missing = formula, coords, crs, missing
        self.k, self.distance, self.weighting, self.se = k, distance, weighting, se
        self.covariance, self.nugget = covariance, nugget
        self.n_trees, self.random_state = n_trees, random_state

    @property
    def _knn(self) -> KNNFit:
        check_is_fitted(self)
        return cast(KNNFit, self._fitted)

    @property
    def loo_rmse_(self) -> float | pd.Series:
        """The leave-one-out RMSE; a Series if there are several responses."""
        rmse, single = np.sqrt(self._knn.imputer.mean_square), self._knn.frame.y.ndim == 1
        return float(rmse[0]) if single else pd.Series(rmse, self._schema.responses)

    def donors(
        self, X: Table | None = None, return_distance: bool = False
    ) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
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

        Examples
        --------
        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> sr.KNN("zinc ~ dist", k=2).fit(soil).donors(grid[1000:1002])
        donor    1   2
        1000   116  72
        1001    45   3
        """
        plots = self._knn.imputer.plots
        if X is None:
            frame, index, found = plots, self._schema.index, self._knn.imputer.others()
        else:
            table = self._schema.table(X)
            frame, index = self._schema.read(table), table.index
            found = self._knn.imputer.nearest(frame.x)
        k = min(self.k_, len(plots) - (X is None))
        keys = [pd.util.hash_pandas_object(r.index).to_numpy() for r in (plots, frame)]
        named, distances = drawn_donors(found, k, keys[0], keys[1] ^ np.uint64(self._knn.lot))
        ranks = pd.RangeIndex(1, k + 1, name="donor")
        tables = tuple(
            pd.DataFrame(values, frame.positions, ranks).reindex(range(len(index))).set_axis(index)
            for values in (plots.index.to_numpy()[named], distances)
        )
        return tables if return_distance else tables[0]

    def impute(self, X: Table, columns: Columns) -> pd.DataFrame:
        """Carry any columns of the training table to new rows, from the donors of `predict`.

        Numbers get the donors' weighted mean. Text, categories, truth values and dates get their
        weighted vote, in which a tie goes to the class of the nearest donor, and then to the class
        with more plots. A donor that lacks a value leaves its weight to the other donors.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        columns : str or list of str
            They need not be in the formula. Make numbered classes categorical before the fit.

        Returns
        -------
        DataFrame
            On the index of `X`, in the columns' own dtypes, but with floats for whole numbers. A
            value is missing if its row is incomplete, or if none of its donors has one.

        Examples
        --------
        >>> import spatreg as sr
        >>> forest = sr.datasets.load("moscow")
        >>> forest["cedar"] = forest["THPL_BA"] > 0
        >>> model = sr.KNN("Total_BA ~ HTMEAN + CCMEAN").fit(forest[:130])
        >>> model.impute(forest[130:132], ["PSME_BA", "cedar"]).round(1)
             PSME_BA  cedar
        130      0.0  False
        131     15.2   True
        """
        X, fit, training = self._checked(X), self._knn, self._schema.training
        names = find_columns(training, columns, "columns (of the training table)")
        table = self._schema.table(X)
        frame = self._schema.read(table)
        given = [column(training, n).astype(training.dtypes[n]).iloc[fit.order] for n in names]
        found = imputed(fit.imputer, given, frame, len(table))
        for name, values in zip(names, found, strict=True):
            if (lacking := values.isna().to_numpy()[frame.positions]).any():
                warn(
                    f"No donor of {named_rows(frame.index, lacking)} has a value of {name!r}, so "
                    "it is missing there. Raise k, or fit to the plots that have one."
                )
        result = pd.DataFrame(dict(zip(names, found, strict=True)), pd.RangeIndex(len(table)))
        return result.set_axis(table.index)

    def residuals(self, kind: str = "raw") -> pd.Series | pd.DataFrame:
        """Return each plot's response minus its prediction from the other plots.

        Parameters
        ----------
        kind : {"raw", "loo"}
            The two are the same: a plot is never its own donor here.

        Returns
        -------
        Series, or a DataFrame for several responses
            On the index of the training table, with NaN for dropped rows.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> model = sr.KNN("log(zinc) ~ dist + elev").fit(soil)
        >>> round(float((model.residuals() ** 2).mean() ** 0.5), 2), round(model.loo_rmse_, 2)
        (0.36, 0.36)
        """
        fit = self._knn
        check_choice("The kind of residuals", kind, fit.residual_kinds)
        if fit.frame.y.ndim == 1:
            return super().residuals(kind)
        values = np.full((len(self._schema.index), fit.frame.y.shape[1]), np.nan)
        values[fit.frame.positions] = fit.loo_errors()
        return pd.DataFrame(values, self._schema.index, self._schema.responses)

    def _columns(self) -> ColumnSpec:
        check_choice("weighting", self.weighting, ("uniform", "inverse"))
        check_choice("se", self.se, ("loo", "itervar", "geo"))
        check_count("n_trees", self.n_trees)
        self._distances()
        if self.se == "itervar" and (min(self._sizes(_AUTO_K)) < 2 or self.weighting != "uniform"):
            raise InputError(
                "se='itervar' measures the spread among equally weighted donors, so it needs k "
                "above 1 and weighting='uniform'. Change those, or use se='geo'.",
                arguments=["se=", "weighting=", "k"],
            )
        needs = columns_of(error_terms(as_covariance(self.covariance)), self.nugget)
        if needs.numbers or needs.groups:
            raise InputError("The covariance of KNN reads the coordinates only. Leave on out.")
        return ColumnSpec(located=self.se != "loo", for_distance=True, several_responses=True)

    def _new_schema(self, X: Table) -> Schema:
        needs = self._columns()
        user = f"KNN with se={self.se!r}" if needs.located else "KNN"
        return Schema(X, self.formula, self.coords, self.crs, needs, user)

    def _why_no_areas(self) -> str:
        if self.se == "geo":
            return ""
        return "KNN cannot tell how its errors average out over an area. Fit it with se='geo'"

    def _distances(self) -> list[str]:
        names = cast(list[str], as_names(self.distance) or [self.distance])
        for name in names:
            check_choice("distance", name, (*DISTANCES, "auto"))
        spelled = (_AUTO_DISTANCES if name == "auto" else (name,) for name in names)
        return list(dict.fromkeys(name for group in spelled for name in group))

    def _sizes(self, plots: int) -> list[int]:
        sizes = cast(list[int | str], as_names(self.k) or [self.k])
        if sizes == ["auto"]:
            least = 1 + (self.se == "itervar")
            sizes = [least, *range(least, min(_AUTO_K, plots - 1) + 1)]
        for k in sizes:
            check_count("k, unless it is 'auto',", k)
        return sorted({int(k) for k in sizes})

    def _fit(self, frame: ModelFrame, state: State) -> KNNFit:
        distances, sizes = self._distances(), self._sizes(len(frame))
        if sizes[-1] > len(frame) or len(frame) == 1:
            raise InputError(
                f"k={sizes[-1]} needs at least {max(sizes[-1], 2)} plots, and the data have "
                f"{counted(len(frame), 'sample')}. Lower k, or add plots.",
                arguments=["k"],
            )
        check_predictors(frame.x, self._schema.design, distances)
        y = frame.y.reshape(len(frame), -1)
        order = in_own_order(replace(frame, y=oriented(frame.x, y)))
        plots = replace(frame, y=y).take(order)
        ranked = [(name, k, rmse) for name, k, rmse in state.get("ranking", [])]
        if ranked:
            distances, sizes = [ranked[0][0]], [ranked[0][1]]
        inverse, grown = self.weighting == "inverse", state.get("search", {})
        widest = {
            name: Imputer(plots, self._search(name, plots, grown), sizes[-1], inverse)
            for name in distances
        }
        if len(distances) * len(sizes) > 1:
            ranked = ranking(widest, sizes)
        if ranked:
            self.selection_ = pd.DataFrame(ranked, columns=["distance", "k", "rmse"])
        self.distance_: str = ranked[0][0] if ranked else distances[0]
        self.k_: int = ranked[0][1] if ranked else sizes[0]
        imputer = widest[self.distance_].narrowed(self.k_)
        if "residuals" in state:
            imputer.residuals, lot = state["residuals"][order], state["lot"]
        else:
            lot = int(np.random.default_rng(self.random_state).integers(1 << 63))
        error = self._fit_error(imputer, frame.y.ndim == 1, state.get("errors", []))
        self.converged_ = error.converged
        return KNNFit(frame, self._schema.responses, order, imputer, error, ranked, lot)

    def _search(self, distance: str, plots: ModelFrame, state: State) -> Search:
        if distance == "forest":
            return ForestSearch(plots.x, plots.y, self.n_trees, self.random_state, state)
        return linear_search(distance, plots, self._schema.responses)

    def _fit_error(self, imputer: Imputer, single: bool, states: list[State]) -> LeaveOneOutError:
        if self.se != "geo":
            return LeaveOneOutError(imputer) if self.se == "loo" else IterVarError(imputer, states)
        error = GeoError(imputer, self.covariance, self.nugget, states)
        covariances = [fit.gls.structure.covariance(fit.gls.theta) for fit in error.fields]
        self.covariance_, self.nugget_ = (
            values[0] if single else dict(zip(self._schema.responses, values, strict=True))
            for values in (covariances, [fit.gls.nugget for fit in error.fields])
        )
        return error

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
