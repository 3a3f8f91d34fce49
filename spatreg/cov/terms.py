"""The terms of a covariance: each is a variance times a product of kernels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatreg.cov._base import Covariance, Single
from spatreg.cov.crossed import Crossed
from spatreg.cov.kernels import Kernel, Margin, SameGroup, is_diagonal
from spatreg.cov.margins import AtLevel, SameLevel, Slopes
from spatreg.cov.random import RandomEffects, RandomFactor
from spatreg.cov.sites import Sites


@dataclass(frozen=True)
class Term:
    """A variance, None if it is to be estimated, times a product of kernels.

    Its `name` is unique within a structure. A random term's `label` is what the user calls it.
    """

    name: str
    variance: float | None
    kernels: tuple[Kernel, ...]
    label: Hashable = None

    @property
    def level(self) -> int | None:
        """The code of the one level that the term belongs to; None if it serves all."""
        return last.code if isinstance(last := self.kernels[-1], AtLevel) else None

    def own_sites(self, kernel: Kernel, sites: Sites) -> Sites:
        """Return the rows that set a kernel's bounds: those of the term's level, if they vary."""
        if self.level is None or isinstance(kernel, Margin):
            return sites
        rows = np.flatnonzero(sites.blocks[self.kernels[-1].key][:, 0] == self.level)
        own = sites.only([kernel.key]).take(rows)
        return own if len(own) and np.ptp(own.blocks[kernel.key], axis=0).any() else sites

    @property
    def effects(self) -> RandomEffects | Crossed | None:
        """The design of a random term; None for a field."""
        if len(self.kernels) == 1 and isinstance(self.kernels[0], RandomEffects):
            return self.kernels[0]
        margins = [kernel for kernel in self.kernels if isinstance(kernel, Margin)]
        return Crossed(margins) if len(margins) == len(self.kernels) else None

    def within(self, key: Hashable, sites: Sites) -> bool:
        """Tell whether the term is zero between rows that differ in one block of codes."""
        for kernel in self.kernels:
            if is_diagonal(kernel):
                if kernel.key == key:
                    return True
                own, both = sites.only([kernel.key]), sites.only([kernel.key, key])
                if len(own.distinct()[0]) == len(both.distinct()[0]):
                    return True
        return False


def field_terms(covariance: Covariance, by: Hashable | None = None) -> list[Term]:
    """Return the terms of a covariance, with an independent field for each level of `by`."""
    within = () if by is None else (SameGroup(by),)
    return [
        Term(f"field{number}", parts[0].psill, _kernels(parts, within))
        for number, parts in enumerate(covariance.expand(), 1)
    ]


def separated(terms: Sequence[Term], by: Hashable, levels: Sequence[Hashable]) -> list[Term]:
    """Give each level of `by` its own copy of the terms of `field_terms`."""
    return [
        replace(
            term,
            name=f"{term.name}[{code}]",
            kernels=(*term.kernels[:-1], AtLevel(by, tuple(levels), code=code)),
        )
        for code in range(len(levels))
        for term in terms
        if term.label is None
    ] + [term for term in terms if term.label is not None]


def named_terms(label: Hashable, covariance: Covariance) -> list[Term]:
    """Return the terms of an entry of `random`: one for each part of a sum."""
    products = covariance.expand()
    return [
        Term(f"random({label}){number if number > 1 else ''}", p[0].psill, _kernels(p), label)
        for number, p in enumerate(products, 1)
    ]


def slope_term(
    name: str, factor: Hashable, block: Hashable, columns: Sequence[str], correlated: bool = True
) -> Term:
    """Return the term in which each level of `factor` has a coefficient for each of `columns`.

    They are those of one block of `Sites`, where an intercept is a column of ones.
    """
    return Term(name, None, (Slopes.of(block, columns, correlated), SameLevel(factor)), factor)


def _kernels(parts: Sequence[Single], within: Sequence[Kernel] = ()) -> tuple[Kernel, ...]:
    first, *others = *(part.kernel() for part in parts), *within
    if isinstance(first, SameLevel) and not others:
        return (RandomFactor(first.column, source=first.source),)
    return (first, *others)
