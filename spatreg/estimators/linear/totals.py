"""Totals of a linear model's predictions, on the fitted scale and back-transformed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri

from spatreg._types import Matrix, Vector
from spatreg.cov.sites import Sites
from spatreg.distances import row_blocks
from spatreg.mixed.kriging import Predictor, shared_trend_error
from spatreg.mixed.simulation import prediction_errors
from spatreg.mixed.totals import error_variance
from spatreg.models.fit import Sums
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS

#: The draws behind the errors of a total of a transformed response.
_DRAWS = 2000


class Units(NamedTuple):
    """The rows that are summed, and what predicts them."""

    predictor: Predictor
    x: Matrix
    sites: Sites
    noise: Vector | None = None

    def errors(self, noise: bool, count: int, rng: np.random.Generator) -> Iterator[Matrix]:
        """Yield joint draws of their prediction errors, a few columns at a time."""
        return prediction_errors(self.predictor, self.x, self.sites, noise, count, rng)


def linear(units: Units, matrix: csr_array, offset: float = 0.0) -> Predictive:
    """Return sums λ′y on the fitted scale, for as many domains at a time as memory allows."""
    predictor, gls, parts = units.predictor, units.predictor.gls, []
    for block in row_blocks(matrix.shape[0], gls.trend.n, 1 << 23):
        used = np.unique(matrix[block].indices)
        sums, sites = matrix[block][:, used], units.sites.take(used)
        weights = predictor.summed_weights(units.x[used], sites, sums)
        coincident = predictor.coincident_rows(sites)
        noise = None if units.noise is None else units.noise[used]
        variance, gradient = error_variance(
            gls, weights, sites, sums, coincident, gls.estimated, noise
        )
        location = weights @ gls.trend.y + offset * sums.sum(axis=1)
        predictive = Predictive(location, np.sqrt(variance), gls.df(variance, gradient))
        parts.append((np.arange(block.start, block.stop), predictive))
    return Predictive.gather(parts, matrix.shape[0])


def transformed(units: Units, each: Predictive, sums: Sums) -> Matrix:
    """Sum the unbiased means of the units, and read the errors from draws.

    For the limits, each draw's errors are stretched as in Student's t, with the degrees of freedom
    of the linearised total.
    """
    assert each.transform is not None and each.scale is not None
    transform, matrix = TRANSFORMS[each.transform], sums.matrix
    location, rng = each.location[:, None], np.random.default_rng(sums.random_state)
    linearised = matrix.multiply(transform.slope(each.location, each.scale**2)).tocsr()
    df = linear(units, linearised).df
    assert df is not None
    typical = min(float(np.median(df)), 1e9)
    stretch = np.sqrt(typical / chdtri(typical, (rng.permutation(_DRAWS) + 0.5) / _DRAWS))
    plain, stretched, start = [], [], 0
    for errors in units.errors(True, _DRAWS, rng):
        plain.append(matrix @ transform.of_draw(location + errors))
        errors *= stretch[start : (start := start + errors.shape[1])]
        stretched.append(matrix @ transform.of_draw(location + errors))
    limits = np.quantile(np.hstack(stretched), [(1 - sums.level) / 2, (1 + sums.level) / 2], 1)

    # Draws around an estimated trend sum too high: its error is in their centre and again in
    # their spread. To second order, only the part that all units have in common does no harm.
    estimate, shift = matrix @ each.prediction, transform.shift * matrix.sum(axis=1)
    drawn = matrix @ transform.mean(each.location, each.scale**2) + shift
    drawn[drawn == 0] = 1.0
    shared = shared_trend_error(units.predictor.gls, units.x, units.sites, linearised)
    lowered = np.exp(transform.bend * shared / drawn**2) * (estimate + shift) / drawn
    se = lowered * np.hstack(plain).std(axis=1)
    return np.column_stack([estimate, se, *(lowered * (limits + shift) - shift)])
