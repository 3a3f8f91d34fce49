"""Whether one covariance is a special case of another, and of what kind."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from spatreg._types import Indices, Matrix
from spatreg.cov._base import Family
from spatreg.cov._families import AR1, Exponential, Matern
from spatreg.cov.crossed import Crossed
from spatreg.cov.kernels import Kernel, Margin, SameGroup, square
from spatreg.cov.margins import AtLevel, Estimated, Listed
from spatreg.cov.noise import Noise
from spatreg.cov.patterns import Factors
from spatreg.cov.terms import Term
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.spans import Inside, inside, is_linear

T = TypeVar("T")


class Nesting(IntEnum):
    """Where the smaller covariance lies among the larger one's parameters, the mildest first."""

    #: Inside their bounds, where the likelihood ratio follows the chi-squared distribution.
    INSIDE = 0
    #: Where one random effect has no variance, and its covariances with others are zero too.
    ONE_EFFECT = 1
    #: At a variance of zero, or at several.
    ZERO_VARIANCE = 2
    #: Where another parameter is on a bound or has no meaning, as the angle of a circle has none.
    IRREGULAR = 3
    #: Nowhere.
    NONE = 4


def nesting(small: GLSFit, large: GLSFit, rows: Indices | None, working: bool = False) -> Nesting:
    """Compare two fits. `rows` finds the larger one's rows in the smaller, if that is known.

    The known error variances of `working` fits, those of a GLMM, are no part of the model.
    A pairing of their terms is as irregular as its worst pair, and the mildest pairing counts.
    The cases are those of Self and Liang (1987) and, for `Nesting.IRREGULAR`, of Davies (1977).
    """
    inner, outer = (_as_shared(s.structure.terms) for s in (small, large))
    if small.structure.noise.by not in (None, large.structure.noise.by):
        return Nesting.NONE
    linear = Nesting.INSIDE
    if rows is not None and any(isinstance(t.effects, Crossed) for t in inner + outer):
        linear = _linear(inside(small, large, rows))
        inner, outer = ([t for t in terms if not is_linear(t)] for terms in (inner, outer))

    def kernel(a: Kernel, b: Kernel) -> Nesting:
        first, second = small.sites.blocks[a.key], large.sites.blocks[b.key]
        groups = isinstance(a, SameGroup) and isinstance(b, SameGroup)
        if isinstance(a, Margin) and isinstance(b, Margin) and not groups:
            if rows is None:
                return _margin(a, b, second, second) if a.key == b.key else Nesting.NONE
            return _margin(a, b, first[rows], second)
        same = a.key == b.key if rows is None else _same_block(first[rows], second, groups)
        return _shape(a, b) if same else Nesting.NONE

    def term(a: Term | None, b: Term) -> Nesting:
        if a is None:
            shaped = any(None in k.shape_parameters().values() for k in b.kernels)
            return max(_variance(0, b.variance), Nesting.IRREGULAR if shaped else Nesting.INSIDE)
        matches = (
            max(_vanishing(k) if j is None else kernel(j, k) for j, k in match)
            for match in _matches(a.kernels, b.kernels)
        )
        return max(_variance(a.variance, b.variance), min(matches, default=Nesting.NONE))

    nugget = _variance(small.structure.noise.nugget, large.structure.noise.nugget)
    if not working and not _same_unequal_variances(small, large, rows):
        return Nesting.NONE
    ways = (max([nugget, *(term(a, b) for a, b in match)]) for match in _matches(inner, outer))
    return max(linear, min(ways, default=Nesting.NONE))


def _linear(found: Inside | None) -> Nesting:
    if found is None or not found.regular:
        return Nesting.NONE if found is None else Nesting.IRREGULAR
    return (Nesting.INSIDE, Nesting.ONE_EFFECT, Nesting.ZERO_VARIANCE)[min(found.bounds, 2)]


def _as_shared(terms: Sequence[Term]) -> list[Term]:
    """Return the terms that have variance, with one for the copies that levels have of a field."""
    return [
        replace(t, kernels=(*t.kernels[:-1], SameGroup(last.column)))
        if isinstance(last := t.kernels[-1], AtLevel)
        else t
        for t in terms
        if t.variance != 0 and not t.level
    ]


def _same_unequal_variances(small: GLSFit, large: GLSFit, rows: Indices | None) -> bool:
    """Tell whether the weights and known errors agree, and the larger D can equal the smaller."""
    if small.structure.homoscedastic and large.structure.homoscedastic:
        return True
    if rows is None:
        return False
    sites, order = small.sites.take(rows), (small.structure, large.structure)
    (a, b), both = (s.noise for s in order), (sites, large.sites)
    for read in (Noise.shares, Noise.errors):
        if not np.allclose(read(a, sites), read(b, large.sites), rtol=1e-9, atol=0):
            return False
    spans = []
    for structure, own in zip(order, both, strict=True):
        scale, constant = structure.scale, np.ones((len(own), 1))
        basis = constant[:, :0] if scale is None else scale.basis(own).T
        if scale is not None and scale.fixed is not None:
            spans.append((basis @ scale.fixed, constant))
        else:
            spans.append((np.zeros(len(own)), np.hstack([constant, basis])))
    (inner, free), (outer, span) = spans
    wanted = np.column_stack([inner - outer, free])
    return bool(np.allclose(span @ np.linalg.lstsq(span, wanted, rcond=None)[0], wanted, atol=1e-8))


def _matches(few: Sequence[T], many: Sequence[T]) -> Iterator[list[tuple[T | None, T]]]:
    """Yield each way to give all of `few` a partner among `many`; the rest are paired with None."""
    for positions in itertools.permutations(range(len(many)), len(few)):
        partners = dict(zip(positions, few, strict=True))
        yield [(partners.get(i), item) for i, item in enumerate(many)]


def _variance(small: float | None, large: float | None) -> Nesting:
    if large is not None:
        return Nesting.INSIDE if small == large else Nesting.NONE
    return Nesting.ZERO_VARIANCE if small == 0 else Nesting.INSIDE


def _vanishing(kernel: Kernel) -> Nesting:
    """Tell whether a factor of a product can tend to one, as its range or rho grows."""
    if isinstance(kernel, Estimated):
        return Nesting.NONE if kernel.diagonal else Nesting.IRREGULAR
    shape = kernel.shape_parameters()
    free = shape.get("rho" if isinstance(kernel, AR1) else "range", 0) is None
    return Nesting.IRREGULAR if free else Nesting.NONE


def _margin(small: Margin, large: Margin, first: Matrix, second: Matrix) -> Nesting:
    """Compare two matrices among levels, given their blocks on the same rows."""
    if not _same_block(first, second, groups=True):
        return Nesting.NONE
    if isinstance(large, Estimated):
        inner, outer = _richness(small), _richness(large)
        if inner > outer:
            return Nesting.NONE
        idle_loadings = isinstance(large.pattern, Factors) and inner < outer
        return Nesting.IRREGULAR if idle_loadings else Nesting.INSIDE
    if not (isinstance(small, Listed) and isinstance(large, Listed)):
        return Nesting.NONE
    used = np.unique(first[:, 0], return_index=True)[1]
    a, b = (
        square(kernel.among({"rho": 0.5})[0])[np.ix_(*[block[used, 0].astype(int)] * 2)]
        for kernel, block in ((small, first), (large, second))
    )
    alike = np.allclose(a / a.trace(), b / b.trace(), rtol=1e-9, atol=1e-12)
    return _shape(small, large) if alike else Nesting.NONE


def _richness(kernel: Margin) -> float:
    """Put matrices in an order in which each free one contains those before it."""
    if isinstance(kernel, Estimated) and isinstance(kernel.pattern, Factors):
        return kernel.pattern.factors
    return 0 if isinstance(kernel, SameGroup) or getattr(kernel, "diagonal", False) else np.inf


def _shape(small: Kernel, large: Kernel) -> Nesting:
    inner, outer = small.shape_parameters(), large.shape_parameters()
    if isinstance(small, Exponential) and isinstance(large, Matern):
        inner["smoothness"] = 0.5
    elif isinstance(small, Matern) and isinstance(large, Exponential):
        outer["smoothness"] = 0.5
    elif isinstance(small, SameGroup) and isinstance(large, SameGroup):
        return Nesting.INSIDE
    elif type(small) is not type(large):
        return Nesting.NONE
    found = Nesting.INSIDE
    if isinstance(small, Family) and inner.get("ratio", 1) == 1:
        if outer.get("ratio", 1) not in (None, 1):
            return Nesting.NONE
        found = Nesting.IRREGULAR if outer.get("ratio", 1) is None else found
        inner, outer = ({k: s[k] for k in s.keys() - {"angle", "ratio"}} for s in (inner, outer))
    kept = inner.keys() == outer.keys() and all(outer[k] in (None, inner[k]) for k in inner)
    return found if kept else Nesting.NONE


def _same_block(first: Matrix, second: Matrix, groups: bool) -> bool:
    """Tell whether two blocks hold one partition, or the same columns but for origin and unit."""
    if first.shape != second.shape:
        return False
    if groups:
        both = np.hstack([first, second])
        return len({len(np.unique(block, axis=0)) for block in (first, second, both)}) == 1
    a, b = (block - block.mean(axis=0) for block in (first, second))
    # Equal inner products between rows leave room for columns that are reordered or turned.
    alike = np.linalg.norm(a.T @ b) ** 2, np.linalg.norm(a.T @ a) * np.linalg.norm(b.T @ b)
    return bool(np.isclose(*alike, rtol=1e-8, atol=0))
