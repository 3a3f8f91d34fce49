"""Totals of a linear model's predictions, on the fitted scale and back-transformed."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri

from spatreg._types import Matrix, Vector
from spatreg.cov.sites import Sites
from spatreg.distances import row_blocks
from spatreg.estimators.linear.held_out import error_weights
from spatreg.mixed.kriging import Predictor, shared_trend_error
from spatreg.mixed.simulation import prediction_errors
from spatreg.mixed.totals import error_variance
from spatreg.models import limits
from spatreg.models.correction import Correction
from spatreg.models.fit import Sums
from spatreg.models.limits import Evidence, HeldOut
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

    @property
    def plot_noise(self) -> Vector:
        """The variance of the independent error of one plot at each."""
        gls = self.predictor.gls
        return gls.structure.noise_variances(gls.theta, self.sites)[0]

    def errors(self, noise: bool, count: int, rng: np.random.Generator) -> Iterator[Matrix]:
        """Yield joint draws of their prediction errors, a few columns at a time."""
        return prediction_errors(self.predictor, self.x, self.sites, noise, count, rng)


def linear(
    units: Units,
    matrix: csr_array,
    offset: float = 0.0,
    held: HeldOut | None = None,
    added: Callable[[slice], Matrix] | None = None,
) -> tuple[Predictive, Evidence | None]:
    """Return sums λ′y on the fitted scale, for as many domains at a time as memory allows.

    With `held` there is evidence for robust limits. `added` gives more weights for some domains.
    """
    predictor, gls, parts, found = units.predictor, units.predictor.gls, [], []
    for block in row_blocks(matrix.shape[0], gls.trend.n, 1 << 23):
        used = np.unique(matrix[block].indices)
        sums, sites = matrix[block][:, used], units.sites.take(used)
        weights = predictor.summed_weights(units.x[used], sites, sums)
        if added is not None:
            weights = weights + added(block)
        coincident = predictor.coincident_rows(sites)
        noise = None if units.noise is None else units.noise[used]
        variance, gradient = error_variance(
            gls, weights, sites, sums, coincident, gls.estimated, noise
        )
        location = weights @ gls.trend.y + offset * sums.sum(axis=1)
        predictive = Predictive(location, np.sqrt(variance), gls.df(variance, gradient))
        parts.append((np.arange(block.start, block.stop), predictive))
        if held is not None:
            if coincident is not None:  # A unit that is a training row has no error.
                shared = np.flatnonzero(coincident >= 0)
                np.subtract.at(weights.T, coincident[shared], sums[:, shared].toarray().T)
                sums = sums.multiply(coincident < 0).tocsr()
            plot_noise = gls.structure.noise_variances(gls.theta, sites)[0]
            found.append(limits.evidence(held, weights, sums, noise, plot_noise))
    total = Predictive.gather(parts, matrix.shape[0])
    return total, Evidence(*np.hstack(found)) if found else None


def corrected(
    units: Units, each: Predictive, sums: Sums, correction: Correction, loo: Predictive, y: Vector
) -> Matrix:
    """Sum the corrected means of the units, given the response `y` and its predictions `loo`.

    An error in the response's units is taken as a multiple of that on the fitted scale. The total's
    error is then linear: that of kriging, and that of fitting the correction to `loo`.
    """
    assert loo.scale is not None
    gls, matrix = units.predictor.gls, sums.matrix
    (mean, slope), (own_mean, own_slope) = correction.moments(each), correction.moments(loo)
    at_units, at_rows = correction.weights(loo, each)
    moved = matrix @ at_units
    on_data = error_weights(gls, at_rows * own_slope[:, None], loo.scale**2)
    held = HeldOut((y - own_mean) / own_slope, loo.scale**2, gls.noise)
    total, found = linear(
        units,
        matrix.multiply(slope).tocsr(),
        held=held if sums.limits == "robust" else None,
        added=lambda block: moved[block] @ on_data.T,
    )
    result = limits.columns(Predictive(matrix @ mean, total.scale, total.df), found, sums.level)
    result[:, 2] = np.maximum(result[:, 2], correction.floor * matrix.sum(axis=1))
    return result


def transformed(units: Units, each: Predictive, sums: Sums, held: HeldOut | None) -> Matrix:
    """Sum the unbiased means of the units, and read the errors from draws.

    For the limits, each draw's errors are stretched as in Student's t, with the degrees of freedom
    of the linearised total. Robust limits lie as much further out as those of that total.
    """
    assert each.transform is not None and each.scale is not None
    transform, matrix = TRANSFORMS[each.transform], sums.matrix
    location, rng = each.location[:, None], np.random.default_rng(sums.random_state)
    linearised = matrix.multiply(transform.slope(each.location, each.scale**2)).tocsr()
    total, found = linear(units, linearised, held=held)
    assert total.df is not None
    typical = min(float(np.median(total.df)), 1e9)
    stretch = np.sqrt(typical / chdtri(typical, (rng.permutation(_DRAWS) + 0.5) / _DRAWS))
    plain, stretched, start = [], [], 0
    for errors in units.errors(True, _DRAWS, rng):
        plain.append(matrix @ transform.of_draw(location + errors))
        errors *= stretch[start : (start := start + errors.shape[1])]
        stretched.append(matrix @ transform.of_draw(location + errors))
    shares = (1 + np.array([-1, 0, 1]) * sums.level) / 2
    lower, median, upper = np.quantile(np.hstack(stretched), shares, 1)
    if found is not None:
        limits.check_variance(found, total.se)
        below, above, model = limits.multiples(found, total.df, sums.level)
        lower = median - (median - lower) * below / model
        upper = median + (upper - median) * above / model

    # Draws around an estimated trend sum too high: its error is in their centre and again in
    # their spread. To second order, only the part that all units have in common does no harm.
    estimate, shift = matrix @ each.prediction, transform.shift * matrix.sum(axis=1)
    drawn = matrix @ transform.mean(each.location, each.scale**2) + shift
    drawn[drawn == 0] = 1.0
    shared = shared_trend_error(units.predictor.gls, units.x, units.sites, linearised)
    lowered = np.exp(transform.bend * shared / drawn**2) * (estimate + shift) / drawn
    se = lowered * np.hstack(plain).std(axis=1)
    ends = lowered * (np.array([lower, upper]) + shift) - shift
    return np.column_stack([estimate, se, *np.maximum(ends, each.floor * matrix.sum(axis=1))])
