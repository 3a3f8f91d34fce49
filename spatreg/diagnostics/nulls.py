"""What a model's residuals are tested against, since fitting leaves a pattern of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spatreg._types import Array, Indices
from spatreg.solvers.trend import Trend


@dataclass(frozen=True)
class LeastSquares:
    """Independent errors around a linear trend, which is tested on least-squares residuals.

    Attributes
    ----------
    x : ndarray
        The columns of the trend.
    y : ndarray
        The response, less any combination of those columns.
    """

    x: Array
    y: Array

    def take(self, rows: Indices) -> Self:
        """Keep some rows."""
        return replace(self, x=self.x[rows], y=self.y[rows])

    def trend(self) -> Trend:
        """Return the least-squares fit."""
        return Trend(self.x, self.y)


@dataclass(frozen=True)
class Simulated:
    """The fitted model, given the scores of its estimated parameters, as in Neyman's C(α) test.

    Estimating a covariance takes up pattern that chance left in the data. The scores measure how
    much, so draws with the same scores as the data are the fair comparison.

    Attributes
    ----------
    draw : callable
        Turns columns of standard normals, a row for each row of the fit, into residuals. It also
        returns how far each column's scores lie from the data's, a row for each parameter.
    order : ndarray
        The rows of the fit, in an order that the table's cannot change.
    rows : ndarray or slice
        Those of them that are tested.
    """

    draw: Callable[[Array], tuple[Array, Array]]
    order: Indices
    rows: Indices | slice

    def take(self, rows: Indices) -> Self:
        """Keep some rows."""
        return replace(self, rows=np.arange(len(self.order))[self.rows][rows])

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return so many columns of residuals, and of their scores less the data's."""
        normals = np.empty((len(self.order), count))
        normals[self.order] = rng.standard_normal(normals.shape)
        residuals, scores = self.draw(normals)
        return residuals[self.rows], scores


@dataclass(frozen=True)
class Withheld:
    """No known distribution, and so no p-value."""

    reason: str

    def take(self, rows: Indices) -> Self:
        """Stay as it is."""
        return self


Null = LeastSquares | Simulated | Withheld


def given_scores(statistics: Array, scores: Array) -> Array:
    """Move each draw's statistic, along its regression on the scores, to scores of zero."""
    varying = scores[scores.std(axis=1) > 0]
    varying = varying / varying.std(axis=1, keepdims=True)
    centred = varying - varying.mean(axis=1, keepdims=True)
    coefficients = np.linalg.lstsq(centred.T, statistics - statistics.mean(), rcond=1e-6)[0]
    return statistics - coefficients @ varying


UNKNOWN = Withheld(
    "this model leaves a pattern of unknown size in these residuals, even if its errors are "
    "independent. For a test, use moran() of an OLS fit, or moran('whitened') of an SLM"
)
