"""The expansion, and the generalised regression estimator (GREG) with its g-weights."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from spatreg._types import Matrix, Vector
from spatreg.errors import InputError, counted, listing, warn
from spatreg.estimators.survey.design import Survey

#: A direction of the scaled predictors is absent from the sample below this relative size.
_RANK = 1e-10
#: With fewer plots than this for each coefficient, the residuals are plainly too small.
_PLOTS_A_COEFFICIENT = 5


class Estimate(NamedTuple):
    """Each domain's total, whose error is that of the expansion of g · residuals.

    Attributes
    ----------
    totals : ndarray of shape (domains,)
    residuals : ndarray of shape (plots,)
    basis, shortfall : ndarray of shape (plots, p) and (domains, p)
        The g-weights are the domain's indicator plus ``basis @ shortfall.T``.
    """

    totals: Vector
    residuals: Vector
    basis: Matrix
    shortfall: Matrix


def difference(survey: Survey, known: Vector, residuals: Vector, weights: Vector) -> Estimate:
    """Add the weighted residuals of each domain's plots to what is known of it."""
    totals = known + survey.domains.summing(survey.domains.plots) @ (weights * residuals)
    return Estimate(totals, residuals, np.zeros((len(residuals), 0)), np.zeros((len(totals), 0)))


def expansion(survey: Survey, y: Vector) -> Estimate:
    """Return the Horvitz-Thompson estimate."""
    return difference(survey, np.zeros(len(survey.domains.labels)), y, survey.weights)


def regression(survey: Survey, x: Matrix, y: Vector, sums: Matrix, names: list[str]) -> Estimate:
    """Return the GREG estimate, from each domain's sums of the columns of `x`."""
    weights, sizes = survey.weights, survey.domains.sizes[:, None]
    if (ones := (x == 1).all(axis=0)).any():  # The intercept absorbs an offset.
        centre = np.where(np.arange(len(ones)) == ones.argmax(), 0, x[0])
        x, sums = x - centre, sums - sizes * centre
    scale = np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
    x, sums, root = x / scale, sums / scale, np.sqrt(weights)
    left, singular, right = linalg.svd(root[:, None] * x, full_matrices=False)
    rank = np.count_nonzero(singular > _RANK * singular.max(initial=0))
    left, singular, right = left[:, :rank], singular[:rank], right[:rank]
    unseen = np.abs(sums - sums @ right.T @ right) > 1e-6 * (sizes + np.abs(sums))
    if rank >= len(y):
        raise InputError(
            f"The formula has {counted(x.shape[1], 'coefficient')} for {counted(len(y), 'plot')}, "
            "which leaves no residual. Use fewer predictors."
        )
    if unseen.any():
        raise InputError(
            f"The plots cannot tell the effect of {listing(np.array(names)[unseen.any(axis=0)])}, "
            "which varies in the population in a way that it does not among them. Leave it out, "
            "or merge the levels that have few plots."
        )
    if rank > 2 and len(y) < _PLOTS_A_COEFFICIENT * rank:
        warn(
            f"With {rank} coefficients for {len(y)} plots, the residuals flatter the regression "
            "and the standard error is too small. Use fewer predictors, or pass a model such as "
            "sklearn.linear_model.RidgeCV(), whose residuals are held out."
        )
    basis, known = left / root[:, None], sums @ right.T / singular
    coefficients = left.T @ (root * y)
    expanded = survey.domains.summing(survey.domains.plots) @ (weights[:, None] * basis)
    estimate = difference(survey, known @ coefficients, y - basis @ coefficients, weights)
    return estimate._replace(basis=basis, shortfall=known - expanded)
