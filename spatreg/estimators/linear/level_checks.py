"""What the rows must offer before a matrix among levels can be estimated."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from spatreg._types import Mask
from spatreg.cov.kernels import Margin, SameGroup
from spatreg.cov.margins import Estimated, Given, OverLevels, SameLevel
from spatreg.cov.patterns import Factors
from spatreg.cov.sites import Sites
from spatreg.cov.starts import units_of
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term
from spatreg.data.columns import named_rows
from spatreg.data.frame import ModelFrame
from spatreg.data.term_columns import owner
from spatreg.errors import InputError, counted, listing, warn


def check_level_terms(terms: Sequence[Term], sites: Sites, plain_nugget: bool) -> None:
    """Refuse, or warn of, a covariance over levels that these rows cannot tell."""
    for term in terms:
        over_levels = [
            k for k in term.kernels if isinstance(k, OverLevels | SameLevel) and k.source
        ]
        if not over_levels:
            continue
        if len({kernel.column for kernel in over_levels}) < len(over_levels):
            raise InputError(
                f"{_named(term)} multiplies two covariances on the same factor. Give each factor "
                "of a product its own column, as in Unstructured('site') * Identity('gen')."
            )
        for k, kernel in enumerate(term.kernels):
            if isinstance(kernel, Estimated):
                _check_matrix(term, k, kernel.on_rows(sites), sites)
            if isinstance(kernel, Given) and term.variance is None:
                _check_variances(term, kernel, sites)
        if term.effects and term.variance is None:
            _check_replication(term, sites, plain_nugget)


def _named(term: Term) -> str:
    if term.label is not None:
        return f"The random term {term.label!r}"
    written = (k.source for k in term.kernels if isinstance(k, Margin) and k.source)
    return f"The covariance {' * '.join(map(repr, written))}"


def _check_matrix(term: Term, k: int, kernel: Estimated, sites: Sites) -> None:
    who, pattern = owner(term, kernel), kernel.pattern
    if kernel.order < 2:
        raise InputError(
            f"{who} needs at least two levels, and {kernel.column!r} has one level. Take it out of "
            "the product."
        )
    if isinstance(pattern, Factors) and pattern.factors >= kernel.order:
        raise InputError(
            f"{who} has rank={pattern.factors} for {kernel.order} levels. Give it a rank below "
            f"{kernel.order}, or use Unstructured."
        )
    if isinstance(pattern, Factors) and pattern.saturated:
        warn(
            f"{who} has more parameters than {kernel.order} levels have variances and covariances. "
            "Its matrix holds, but the split into loadings and specific variances is arbitrary. "
            "Lower the rank, or use Unstructured."
        )
    units = units_of(term, k, sites)
    if not units.any():
        warn(
            f"{who} estimates each level's variance from a single effect, which says next to "
            "nothing. Multiply it by what repeats within the levels, as in "
            f"{type(kernel.source).__name__}({kernel.column!r}) * Identity('gen')."
        )
    elif not kernel.diagonal:
        _check_links(term, kernel, sites)


def _check_variances(term: Term, kernel: Given, sites: Sites) -> None:
    variances = kernel.values if kernel.diagonal else kernel.values.diagonal()
    if not variances[kernel.codes(sites)].any():
        raise InputError(
            f"The matrix of {owner(term, kernel)} is zero for every level of these rows, so there "
            "is no variance to estimate. Check how it was computed."
        )


def _check_links(term: Term, kernel: Estimated, sites: Sites) -> None:
    """Warn of levels whose covariance no pair of rows has."""
    apart = [k for k in term.kernels if isinstance(k, SameGroup) or getattr(k, "diagonal", False)]
    if not apart:
        return
    units = sites.only(k.key for k in apart).distinct()[1]
    present = csr_array((np.ones(len(units)), (units, kernel.codes(sites))))
    shared: Mask = (present.T @ present).toarray() > 0
    if isinstance(kernel.pattern, Factors):  # Loadings carry a covariance along a chain of levels.
        part = connected_components(shared, directed=False)[1]
        shared = np.equal.outer(part, part)
    if shared.all():
        return
    pairs = [(kernel.levels[i], kernel.levels[j]) for i, j in np.argwhere(np.triu(~shared))]
    what = " and ".join(repr(getattr(k, "column", None)) for k in apart)
    warn(
        f"In {owner(term, kernel)}, {counted(len(pairs), 'pair')} of levels of {kernel.column!r} "
        f"share no level of {what}: {listing(pairs, 4)}. Their covariances cannot be estimated, so "
        "those entries of the matrix, and predictions from one to the other, are arbitrary. Use "
        "Diagonal, or link the levels by common checks or by a kinship matrix."
    )


def _check_replication(term: Term, sites: Sites, plain_nugget: bool) -> None:
    cells = len(sites.only(kernel.key for kernel in term.kernels).distinct()[0])
    if cells == 1:
        raise InputError(
            f"{_named(term)} has one level in these rows, so its variance cannot be estimated. "
            "Take it out."
        )
    if not plain_nugget or cells < len(sites):
        return
    free = [kernel for kernel in term.kernels if not isinstance(kernel, SameGroup)]
    if all(isinstance(kernel, Given) and _is_identity(kernel, sites) for kernel in free):
        raise InputError(
            f"{_named(term)} has an independent level for each row, so it is the nugget under "
            "another name. Take it out, or fit it with nugget=0.",
            arguments=["nugget="],
        )
    if all(isinstance(kernel, Estimated) for kernel in free):
        warn(
            f"{_named(term)} has a level for each row, so its variances cannot be told apart from "
            "the nugget, and only their sums are known. Fit it with nugget=0, or give the rows' "
            "known errors as error_variance.",
            arguments=["nugget=", "error_variance"],
        )


def _is_identity(kernel: Given, sites: Sites) -> bool:
    """Tell whether a matrix is a multiple of the identity among the levels of these rows."""
    used, values = np.unique(kernel.codes(sites)), kernel.values
    own = np.diag(values[used]) if kernel.diagonal else values[np.ix_(used, used)]
    return bool(np.abs(own - own[0, 0] * np.eye(len(used))).max() <= 1e-9 * own[0, 0])


def check_new_levels(structure: Structure, rows: ModelFrame) -> None:
    """Warn of rows at a level that an estimated matrix lacks."""
    for term in structure.terms:
        for kernel in term.kernels:
            if (
                isinstance(kernel, Estimated)
                and (new := kernel.codes(rows.sites) >= kernel.order).any()
            ):
                warn(
                    f"The level of {named_rows(rows.index, new)} is new to {owner(term, kernel)}, "
                    "so it is taken to be an average one. The intervals there are in doubt."
                )
