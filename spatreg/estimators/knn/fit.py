"""The fit of k-NN: the plots, a search among them, and a standard error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Vector
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, listing
from spatreg.estimators.knn.errors import LeaveOneOutError
from spatreg.estimators.knn.imputer import Imputer
from spatreg.models import limits
from spatreg.models.fit import Fit, State, Sums
from spatreg.models.predictive import Predictive
from spatreg.solvers.factor import PredictOptions


@dataclass(eq=False)
class KNNFit(Fit):
    """What k-NN has learnt.

    Attributes
    ----------
    frame : ModelFrame
    responses : list of str
    order : ndarray
        The rows of `frame` in the order of the imputer's plots.
    imputer : Imputer
    error : LeaveOneOutError
    ranking : list of (distance, k, RMSE)
        The candidates, best first; empty if there was no choice.
    lot : int
        Seeds the lots among tied donors.
    """

    frame: ModelFrame
    responses: list[str]
    order: Indices
    imputer: Imputer
    error: LeaveOneOutError
    ranking: list[tuple[str, int, float]]
    lot: int

    residual_kinds = ("raw", "loo")

    def state(self) -> State:
        """Return the choices, the draws and the estimates, with the leave-one-out errors."""
        return {
            "ranking": [list(candidate) for candidate in self.ranking],
            "search": self.imputer.search.state(),
            "residuals": self.loo_errors(),
            "errors": self.error.states(),
            "lot": self.lot,
        }

    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Impute some complete rows."""
        if options.trend:
            raise InputError("KNN has no trend. Use method='predict'.")
        if options.se:
            self.error.check_points(options.noise)
        mean = np.empty((len(frame), self.imputer.plots.y.shape[1]))
        variance = np.empty(mean.shape) if options.se else None
        for near in self.imputer.nearest(frame.x):
            mean[near.rows] = self.imputer.impute(near)
            if variance is not None:
                variance[near.rows] = self.error.of_points(frame, near, options.noise)
        return self._predictive(mean, variance)

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of the imputed values."""
        self.error.check_sums(sums)
        imputer, matrix = self.imputer, sums.matrix.tocsc()
        members = imputer.search.grouping.members
        on_sites = csr_array((matrix.shape[0], members.shape[0]))
        for near in imputer.nearest(frame.x):
            on_sites += matrix[:, near.rows] @ near.by_site(imputer.weights(near))
        weights = csr_array(on_sites @ members)
        variance = self.error.of_sums(frame, weights, sums)
        estimate, tables = weights @ imputer.plots.y, []
        with limits.one_warning():
            for response in range(estimate.shape[1]):
                total, found = (
                    Predictive(estimate[:, response], np.sqrt(variance[:, response])),
                    None,
                )
                if sums.limits == "robust":
                    held = self._held_out[response]
                    found = limits.evidence(held, weights, sums.matrix, sums.noise)
                tables.append(limits.columns(total, found, sums.level))
        return np.stack(tables, axis=1).reshape(len(estimate), *self.frame.y.shape[1:], 4)

    @cached_property
    def _held_out(self) -> list[limits.HeldOut]:
        """The leave-one-out errors of each response, in the order of the imputer's plots."""
        pairs = zip(self.imputer.residuals.T, self.error.of_plots().T, strict=True)
        return [limits.HeldOut(*pair) for pair in pairs]

    def _predictive(self, mean: Matrix, variance: Matrix | None) -> Predictive:
        """Return a distribution with the dimensions of the response that was given."""
        shape = (len(mean), *self.frame.y.shape[1:])
        scale = None if variance is None else np.sqrt(variance).reshape(shape)
        return Predictive(mean.reshape(shape), scale)

    def loo_errors(self) -> Matrix:
        """Return the leave-one-out errors of the rows of `frame`, with a column a response."""
        return self.imputer.residuals[np.argsort(self.order)]

    def residuals(self, kind: str) -> Vector:
        """Return the leave-one-out errors of the only response."""
        if self.frame.y.ndim > 1:
            raise InputError(
                f"This takes one response, not {listing(self.responses)}. Pass a column of "
                "residuals() to spatreg.moran or spatreg.plots, or fit one response."
            )
        return self.loo_errors()[:, 0]

    def surface(self) -> Vector:
        """Return each plot's prediction from the others."""
        return self.response - self.residuals("loo")
