"""The predicted effects of a random term, and how reliable they are."""

from collections.abc import Sequence

import numpy as np

from spatreg._types import Indices, Matrix, Vector
from spatreg.cov.random import RandomColumns
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.structure import Gradient
from spatreg.distances import row_blocks
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import Blup, blup_at, blup_from
from spatreg.mixed.predicted import error_growth, interpolated_df
from spatreg.solvers.factor import PredictOptions
from spatreg.solvers.linalg import as_dense

#: The most effects times rows times parameters for which limits allow for the error in θ.
_MOST_DERIVATIVES = 5e7


def predict_effects(gls: GLSFit, term: int) -> Blup:
    """Predict the effects u of a random term, whose covariance with the data is GZ′."""
    effects = gls.structure.terms[term].effects
    assert effects is not None
    size, options, parts = effects.size(gls.sites), PredictOptions(se=True, df=True), []
    z, (g, derivatives) = (
        effects.design(gls.sites, size),
        gls.structure.effect_variances(gls.theta, term, size),
    )
    for block in row_blocks(size, gls.trend.n, 1 << 22):
        columns, gradient = as_dense(z[:, block]).T, np.zeros((len(gls.theta), len(g[block])))
        for index, derivative in derivatives.items():
            gradient[index] = derivative[block]
        cross = {index: gradient[index, :, None] * columns for index in derivatives}
        sk = gls.kriger.targets(g[block, None] * columns, cross, options)
        no_trend = np.zeros((len(columns), len(gls.trend.to_basis)))
        parts.append(blup_from(gls, no_trend, (g[block], gradient), sk))
    return Blup._make(np.hstack(field) for field in zip(*parts, strict=True))


def is_costly(gls: GLSFit, targets: Sites) -> bool:
    """Tell whether the derivatives of these predictions in θ, which limits use, cost too much."""
    return gls.large or len(targets) * gls.trend.n * gls.structure.size > _MOST_DERIVATIVES


def predict_terms(gls: GLSFit, terms: Sequence[int], targets: Sites) -> Blup:
    """Predict the sum of some terms at rows that need only the blocks which those read.

    With c their covariances with the data, that is c′Py, with the error variance t − c′Pc. If that
    `is_costly`, it is left to the solver, which never forms c.
    """
    costly = is_costly(gls, targets)
    if costly and set(terms) <= set(gls.structure.random):
        no_trend = np.broadcast_to(0.0, (len(targets), len(gls.trend.to_basis)))
        return blup_at(gls, no_trend, targets, PredictOptions(True, noise=False, terms=terms))[0]
    (part, places), parts = gls.structure.part(terms), []
    theta, options = gls.theta[places], PredictOptions(se=True, df=not costly)
    for block in row_blocks(len(targets), gls.trend.n * (1 + options.df * len(places)), 1 << 23):
        own = targets.take(block)
        cross, slopes = part.evaluate(theta, Pairs(own, gls.sites), options.df)
        gradient = np.zeros((len(gls.theta), len(own)))
        prior, gradient[places] = part.variances(theta, own, noise=False)
        sk = gls.kriger.targets(cross, {places[i]: slope for i, slope in slopes.items()}, options)
        no_trend = np.zeros((len(own), len(gls.trend.to_basis)))
        parts.append(blup_from(gls, no_trend, (prior, gradient), sk))
    return Blup._make(np.hstack(field) for field in zip(*parts, strict=True))


def terms_growth(gls: GLSFit, terms: Sequence[int], targets: Sites) -> Vector:
    """Return what the error in θ adds to the variances of `predict_terms`."""
    part, parts = gls.structure.part(terms)[0], []
    # A slope is in another unit than the rows' effects, which the start of θ allows for.
    start = np.where(part.is_variance, 1.0, part.first_guess())
    own, rows = (part.variances(start, each, noise=False)[0] for each in (targets, gls.sites))
    size = own / (rows.mean() or 1.0)
    for block in row_blocks(len(targets), gls.trend.n * len(gls.theta), 1 << 22):
        parts.append(error_growth(gls, *_weights(gls, terms, targets.take(block)), size[block]))
    return np.concatenate(parts)


def terms_df(gls: GLSFit, terms: Sequence[int], targets: Sites, variance: Vector) -> Vector:
    """Return the degrees of freedom of `predict_terms`, where it `is_costly` and gives none.

    The derivatives of a variance t − c′Pc are tₐ − 2·λ′cₐ + λ′Σₐλ, with λ = Pc.
    """
    part, places = gls.structure.part(terms)

    def of(few: Indices) -> Vector:
        weights, slopes = _weights(gls, terms, own := targets.take(few))
        gradient = gls.factor.quadratic_forms(weights)
        gradient[places] += part.variances(gls.theta[places], own, noise=False)[1]
        for index, slope in slopes.items():
            gradient[index] -= 2 * (weights * slope).sum(axis=0)
        return gls.df(variance[few], gradient)

    return interpolated_df(variance, of)


def _weights(gls: GLSFit, terms: Sequence[int], targets: Sites) -> tuple[Matrix, Gradient]:
    """Return λ = Pc, of shape (n, m), and the derivatives of c by position in θ."""
    (part, places), basis = gls.structure.part(terms), gls.solution.white
    cross, slopes = part.evaluate(gls.theta[places], Pairs(gls.sites, targets), True)
    white = gls.factor.whiten(cross)
    weights = gls.factor.adjoint(white - basis @ (basis.T @ white))
    return weights, {places[i]: each for i, each in slopes.items()}


def heritability(gls: GLSFit, term: int) -> float:
    """Return the share of the variance among the rows' values Zu that their predictions explain.

    For random columns with the variance σ², and L that gives the centred values of the rows, that
    is σ²·tr(LZ′PZL′) / tr(LL′). `Predictions.reliability` is the same for the levels of a factor.
    """
    effects = gls.structure.terms[term].effects
    assert isinstance(effects, RandomColumns)
    z = as_dense(effects.design(gls.sites, effects.size(gls.sites)))
    contrasts = np.asarray(np.linalg.qr(z - z.mean(axis=0), mode="r"))
    z, size = z @ contrasts.T, float((contrasts**2).sum())
    information = 0.0
    for block in row_blocks(z.shape[1], len(z), 1 << 22):
        white = gls.factor.whiten(z[:, block])
        information += (white**2).sum() - ((gls.solution.white.T @ white) ** 2).sum()
    return max(float(gls.structure.variance_of(gls.theta, term) * information / size), 0.0)
