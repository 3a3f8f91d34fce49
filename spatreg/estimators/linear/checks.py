"""What is refused before a linear model is fitted, and what is warned of afterwards."""

from collections.abc import Hashable, Sequence

import numpy as np

from spatreg._types import Array, Matrix, Vector
from spatreg.cov import AR1
from spatreg.cov._distance_family import RANGE_BOUNDS
from spatreg.cov.kernels import Kernel
from spatreg.cov.noise import Noise
from spatreg.cov.random import RandomColumns
from spatreg.cov.scale import LevelScale, Scale
from spatreg.cov.sites import COORDS
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term
from spatreg.data.columns import named_rows
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, counted, listing, warn
from spatreg.estimators.linear.level_checks import check_level_terms
from spatreg.estimators.linear.term_checks import check_factor
from spatreg.mixed.gls import GLSFit
from spatreg.solvers.trend import Trend

#: A range beyond this many extents of the data cannot be told from an infinite one.
_RUNAWAY = 10.0
#: A random field with no sill seldom has more than this share of its variance in a plane.
_GRADIENT = 0.8
#: An AR1 field whose correlations are all beyond this hardly varies about its level.
_LEVEL = 0.9
#: Its psill is then mostly that level, once it is this many times the variance about the trend.
_LEVEL_VARIANCE = 2.0


def checked_trend(x: Matrix, y: Vector, names: Sequence[str], spare: int = 1) -> Trend:
    """Return the least-squares trend, which must leave `spare` rows for the variances."""
    trend = Trend(x, y)
    if trend.dof == 0 and len(names) > trend.n > 1:
        raise InputError(
            f"There are {len(names):,} coefficients and only {trend.n:,} rows. Drop predictors, "
            "or use GLSElasticNet, which is made for more predictors than rows.",
            arguments=["GLSElasticNet"],
        )
    check_rows_suffice(trend, spare)
    if len(trend.aliased):
        rounding = (
            " A power or product of a column far from zero can also be lost to rounding: centre "
            "that column, or use poly()."
        )
        warn(
            f"Dropped {listing(names[c] for c in trend.aliased.tolist())} as aliased: constant, "
            "empty, or a combination of earlier columns, so that the data cannot tell its effect."
            f"{rounding * trend.far_origin}"
        )
    return trend


def check_rows_suffice(trend: Trend, spare: int) -> None:
    """Refuse a trend that leaves fewer than `spare` rows for the variances."""
    if trend.dof < spare:
        raise InputError(
            f"Too few rows: {counted(trend.n, 'sample')} cannot give "
            f"{counted(trend.p, 'coefficient')} and {counted(spare, 'covariance parameter')}. Add "
            "rows, or simplify the model."
        )


def check_estimable(trend: Trend, rows: ModelFrame) -> None:
    """Warn of rows whose prediction depends on which of the aliased columns was dropped."""
    if len(trend.aliased) and not (known := trend.estimable(rows.x)).all():
        warn(
            f"The prediction for {named_rows(rows.index, ~known)} is arbitrary: it needs a "
            "coefficient that the training rows could not estimate, such as an empty cell's."
        )


def check_levels_have_variances(structure: Structure, rows: ModelFrame) -> None:
    """Warn of rows at a level of `ByLevel` that the training rows lack."""
    scale = structure.scale
    if isinstance(scale, LevelScale):
        new = rows.sites.blocks[scale.key][:, 0] >= scale.levels
        if new.any():
            warn(
                f"The level of {named_rows(rows.index, new)} is new to ByLevel, so its variance is "
                "unknown and taken to be a typical one. The intervals there are in doubt."
            )


def checked_structure(
    terms: Sequence[Term], noise: Noise | float | None, rows: ModelFrame, scale: Scale | None = None
) -> Structure:
    """Return the structure for these rows, or say why they cannot support it."""
    noise = noise if isinstance(noise, Noise) else Noise(noise)
    if len(rows) == 1 and (noise.nugget is None or any(term.variance is None for term in terms)):
        raise InputError("Too few rows: 1 sample cannot give a covariance. Add rows.")
    plain_nugget = noise.nugget is None and noise.weights is None and scale is None
    check_level_terms(terms, rows.sites, plain_nugget)
    for term in terms:
        check_factor(term, rows, plain_nugget)
        for kernel in term.kernels:
            _check_kernel(kernel, rows.sites.blocks[kernel.key])
    if noise.nugget == 0 and not np.all(noise.errors(rows.sites)):
        if all(term.variance == 0 for term in terms):
            raise InputError("With no nugget and no psill there is no variance. Leave one as None.")
        site = rows.sites.only(k.key for term in terms for k in term.kernels).distinct()[1]
        exact = np.bincount(site, np.equal(noise.errors(rows.sites), np.zeros(len(rows))))
        if exact.max() > 1:
            shared = site == np.argmax(exact > 1)
            raise InputError(
                "With nugget=0 no two rows may share a place, but "
                f"{named_rows(rows.index, shared)} do. Let the nugget be estimated (nugget=None), "
                "average the repeats, or tell separate fields apart with by.",
                arguments=["nugget=", "with by"],
            )
    if scale is not None and noise.nugget == 0 and all(term.effects for term in terms):
        raise InputError(
            "variance scales the field and the nugget, and there is neither. Leave it out."
        )
    return Structure(terms, noise, rows.sites, scale)


def _check_kernel(kernel: Kernel, block: Array) -> None:
    constant = bool((block == block[0]).all())
    if isinstance(kernel, RandomColumns) and constant:
        raise InputError("Every column of ridge is constant. Name columns that vary.")
    if constant and None in kernel.shape_parameters().values():
        where = (
            "lie at one place"
            if kernel.key == COORDS
            else f"have the same {getattr(kernel, 'on', None)!r}"
        )
        raise InputError(
            f"All rows {where}, so {kernel!r} cannot be estimated. Check the columns, or use OLS."
        )
    if getattr(kernel, "anisotropic", False) and block.shape[1] < 2:
        raise InputError(f"{kernel!r} needs two coordinates. Leave anisotropy out along a line.")


def check_estimates(gls: GLSFit, converged: bool = True, exact: bool = False) -> None:
    """Warn where the estimated parameters put a result in doubt."""
    if exact and gls.structure.size:
        warn(
            "The trend fits the response exactly, as it does a constant one. There is no "
            "covariance to estimate, and all standard errors are about zero."
        )
    if not converged:
        warn(
            "The search for the covariance parameters did not converge. Try a simpler covariance, "
            "or fix some of its parameters."
        )
    if any(_gradient_share(gls, key) > _GRADIENT for key in _without_sill(gls)):
        warn(
            "The range ran toward its bound, because the residuals follow a straight gradient that "
            "the formula lacks. The psill, the range and the intercept mean little, and "
            "predictions beyond the data will not follow the gradient. Add the coordinates to "
            "the formula."
        )


def covariance_notes(gls: GLSFit) -> list[str]:
    """Return what a summary should say about a range that the data do not bound."""
    note = (
        f"The range is over {_RUNAWAY:.0f} times the extent of the data, so the variogram has no "
        "sill here.\nPredictions and contrasts hold; the psill, the range and the intercept are "
        "poorly known."
    )
    return [note] * bool(_without_sill(gls)) + level_notes(gls)


def level_notes(gls: GLSFit) -> list[str]:
    """Return a note if the correlations of an AR1 field ran so near 1 that its level is unknown."""
    structure, theta = gls.structure, gls.theta
    for t in structure.fields:
        term, (variance, shapes) = structure.terms[t], structure.unpack(theta)[t]
        estimated = [
            shape["rho"]
            for kernel, shape in zip(term.kernels, shapes, strict=True)
            if isinstance(kernel, AR1) and kernel.rho is None
        ]
        if min(estimated, default=0) > _LEVEL and variance > _LEVEL_VARIANCE * gls.trend.variance:
            return [
                "The correlations of a spatial pattern ran toward 1, so its level is poorly known "
                "and the limits of means are wide.\nPredictions and differences within a site hold."
            ]
    return []


def _without_sill(gls: GLSFit) -> list[Hashable]:
    """Return the blocks of columns along which an estimated range ran away."""
    structure, theta = gls.structure, gls.theta
    return [
        structure.kernel_of(index).key
        for index in structure.named("range")
        if np.exp(theta[index] - structure.high[index]) * RANGE_BOUNDS[1] > _RUNAWAY
        and structure.variance_of(theta, structure.slots[index].term) > 0
    ]


def _gradient_share(gls: GLSFit, key: Hashable) -> float:
    """Return the share of the residual variance, less the nugget, that a plane explains."""
    trend, block = gls.trend, gls.sites.blocks[key]
    plane = Trend(np.column_stack([trend.basis, block - block.mean(axis=0)]), trend.residuals)
    if plane.dof < 1 or trend.variance <= gls.noise.mean():
        return 0.0
    return (trend.variance - plane.variance) / (trend.variance - gls.noise.mean())


def warn_if_singular(jittered: bool) -> None:
    """Warn that the factorisation had to add to the diagonal."""
    if jittered:
        warn(
            "The covariance is nearly singular, so a trace of a nugget was added and predictions "
            "may overshoot. Use a nugget above 0, or a less smooth family."
        )
