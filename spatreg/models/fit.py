"""All that fitting learnt, and what a model may ask of it.

An estimator reads tables and labels results. Its `Fit` works on arrays alone. Every fit predicts;
the small protocols below add the calls of the mixins `Totals` and `Effects`.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Indices, Matrix, Seed, Vector
from spatreg.data.frame import ModelFrame
from spatreg.diagnostics.nulls import UNKNOWN, Null
from spatreg.mixed.inference import Inference
from spatreg.models.predictive import Predictive
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import Lazy
from spatreg.solvers.trend import Trend

#: The estimates by name, as `spatreg.save` can store them: JSON values, arrays and tables.
State = dict[str, Any]


class Fit(Lazy, ABC):
    """A model that is fitted to `frame`. A subclass needs only `predict`."""

    frame: ModelFrame
    residual_kinds: tuple[str, ...] = ("raw",)

    @abstractmethod
    def predict(self, frame: ModelFrame, options: PredictOptions) -> Predictive:
        """Predict some complete rows, of which there may be none."""

    def state(self) -> State:
        """Return the estimates from which `Model._fit` makes this fit again, without a search."""
        return {}

    def holdout(self, train: Indices, test: Indices, options: PredictOptions) -> Predictive | None:
        """Predict some training rows from others without a refit; None if there is no such way."""
        return None

    def leave_one_out(self, options: PredictOptions) -> Predictive | None:
        """As `holdout` for every row from all the others, at once; None to go row by row."""
        return None

    @property
    def response(self) -> Array:
        """The response, on the scale on which the model is fitted."""
        return self.frame.y

    def surface(self) -> Vector:
        """Return the trend and the spatial part together, at the training rows."""
        return self.predict(self.frame, PredictOptions(noise=False)).location

    def residuals(self, kind: str) -> Vector:
        """Return the training rows' residuals, for one of `residual_kinds`."""
        return self.response - self.predict(self.frame, PredictOptions(trend=True)).location

    def residual_basis(self, kind: str) -> Matrix | None:
        """Return an orthonormal basis of what was fitted, for the moments of Moran's I."""
        return None

    def null(self, kind: str, order: Indices) -> Null:
        """Return what Moran's I of these residuals is tested against."""
        return UNKNOWN


class Sums(NamedTuple):
    """The sums that a model is asked for.

    Attributes
    ----------
    matrix : sparse array of shape (totals, units)
    plain : bool
        Whether this is the one unweighted sum of all units.
    level : float
    random_state : int, Generator or None
    limits : {"robust", "model"}
        Whether the limits are fitted to the model's held-out errors, or trust the model.
    noise : ndarray of shape (units,), optional
        The multiple of one plot's noise variance that each unit has; by default 1. It is smaller
        for a unit that is the mean of many plots.
    """

    matrix: csr_array
    plain: bool
    level: float
    random_state: Seed
    limits: str = "model"
    noise: Vector | None = None


class TotalsFit(Protocol):
    """A fit that can sum its predictions."""

    def total(self, frame: ModelFrame, sums: Sums) -> Array:
        """Return the sums of new observations, laid out as by `Predictive.columns`."""


class DrawsFit(Protocol):
    """A fit that can draw whole maps."""

    def sample(
        self, frame: ModelFrame, count: int, noise: bool, rng: np.random.Generator
    ) -> Matrix:
        """Return joint draws as columns, in the response's units."""


class SummaryRows(NamedTuple):
    """A fit's own lines in its summary, and the notes that stand below it."""

    facts: dict[str, str]
    notes: list[str]


class EffectsFit(Protocol):
    """A fit with a linear trend that can be tested."""

    @property
    def trend(self) -> Trend:
        """The least-squares fit of the formula's columns."""

    @property
    def untestable(self) -> str:
        """Why this fit has no valid p-values; empty if it has."""

    @property
    def noise_variance(self) -> float:
        """The variance of the independent error of an average row."""

    def inference(self, test: str, means: bool = False) -> Inference:
        """Return the estimate of the trend with the errors of a test; "residual" is the plain.

        With `means`, the intercept is that of adjusted means.
        """

    def summary_rows(self, test: str) -> SummaryRows:
        """Describe the fit."""
