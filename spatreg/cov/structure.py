"""The covariance of the data as a function of one parameter vector.

Every error structure is a nugget plus terms, and a term is a variance times a product of
kernels. Nested fields, separable products, random factors, independent sites and ridge penalties
differ only in their kernels, so the solvers need to know none of them.
"""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np

from spatreg._types import Array
from spatreg.cov._base import Covariance, Family
from spatreg.cov.kernels import InnerProduct, Kernel, Parameter, SameGroup
from spatreg.cov.sites import Pairs, Sites

_VARIANCE = Parameter("variance", 0.0, np.inf)


@dataclass(frozen=True)
class Term:
    """A variance, None if it is to be estimated, times a product of kernels."""

    variance: float | None
    kernels: tuple[Kernel, ...]


def field_terms(covariance: Covariance, by: Hashable | None = None) -> list[Term]:
    """Return the terms of a covariance, with an independent field for each level of `by`."""
    within = () if by is None else (SameGroup(by),)
    return [Term(parts[0].psill, (*parts, *within)) for parts in covariance.expand()]


class Structure:
    """Terms and a nugget, with their free parameters laid out in a vector θ.

    θ holds, term by term, the variance and then the shape parameters on their working scale, and
    ends with the nugget. Fixed parameters are not in it.

    Attributes
    ----------
    parameters : list of Parameter
        What each entry of θ is.
    owners : list of tuple
        The term and kernel of each entry. The kernel is -1 for a variance; the nugget's term is
        one past the last.
    """

    def __init__(self, terms: Sequence[Term], nugget: float | None, sites: Sites) -> None:
        terms = [
            Term(term.variance, tuple(k.adapted(sites.blocks[k.key]) for k in term.kernels))
            for term in terms
        ]
        self.terms, self.fixed_nugget = terms, nugget
        self.parameters: list[Parameter] = []
        self.owners: list[tuple[int, int]] = []
        self._shapes = [[kernel.shape_parameters() for kernel in term.kernels] for term in terms]
        self._free = [
            [[name for name, value in shape.items() if value is None] for shape in shapes]
            for shapes in self._shapes
        ]
        units = []
        for t, term in enumerate(terms):
            if term.variance is None:
                self._add(_VARIANCE, t, -1)
                units.append(_unit(term, sites))
            for k, kernel in enumerate(term.kernels):
                for name in self._free[t][k]:
                    self._add(kernel.parameter(name, sites.blocks[kernel.key]), t, k)
        if nugget is None:
            self._add(_VARIANCE, len(terms), -1)
            units.append(1.0)
        self.is_variance = np.array([p == _VARIANCE for p in self.parameters], dtype=bool)
        self.low = np.array([p.to_working(p.low) for p in self.parameters])
        self.high = np.array([p.to_working(p.high) for p in self.parameters])
        #: For each free variance, the value at which it adds 1 to the average row's variance.
        self.units = np.array(units)

    def _add(self, parameter: Parameter, term: int, kernel: int) -> None:
        self.parameters.append(parameter)
        self.owners.append((term, kernel))

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return len(self.parameters)

    @property
    def scalable(self) -> bool:
        """Whether scaling the free variances scales the whole covariance."""
        fixed = [self.fixed_nugget, *(term.variance for term in self.terms)]
        return None in fixed and not any(fixed)

    @property
    def keys(self) -> list[Hashable]:
        """The blocks of `Sites` that the terms read."""
        return list(dict.fromkeys(kernel.key for term in self.terms for kernel in term.kernels))

    def part(self, terms: Sequence[int]) -> tuple["Structure", list[int]]:
        """Return some of the terms with no nugget, and where their parameters stand in θ."""
        places = [i for i, (term, _) in enumerate(self.owners) if term in terms]
        part = copy.copy(self)
        part.fixed_nugget = 0.0
        for name in ("terms", "_shapes", "_free"):
            setattr(part, name, [getattr(self, name)[term] for term in terms])
        part.parameters = [self.parameters[i] for i in places]
        part.owners = [(terms.index(self.owners[i][0]), self.owners[i][1]) for i in places]
        part.is_variance = self.is_variance[places]
        part.low, part.high = self.low[places], self.high[places]
        return part, places

    def first_guess(self) -> Array:
        """Return θ with no variance, and each shape parameter at its first trial value."""
        return np.array([p.to_working(p.starts[0]) if p.starts else 0.0 for p in self.parameters])

    def interior(self, theta: Array) -> Array:
        """Tell which entries of θ are off their bounds and belong to a term with variance."""
        present = [variance > 0 for variance, _ in self.unpack(theta)] + [True]
        margin = np.where(self.is_variance, 0.0, 1e-6)
        inside = (theta > self.low + margin) & (theta < self.high - margin)
        return inside & np.array([present[term] for term, _ in self.owners], dtype=bool)

    def named(self, name: str) -> list[int]:
        """Return the positions in θ of the parameters with this name."""
        return [i for i, parameter in enumerate(self.parameters) if parameter.name == name]

    def kernel_of(self, position: int) -> Kernel:
        """Return the kernel that a shape parameter belongs to."""
        term, kernel = self.owners[position]
        return self.terms[term].kernels[kernel]

    def nugget(self, theta: Array) -> float:
        """Return the nugget."""
        return float(theta[-1] if self.fixed_nugget is None else self.fixed_nugget)

    def unpack(self, theta: Array) -> list[tuple[float, list[dict[str, float]]]]:
        """Return each term's variance and its kernels' shapes, fixed and free alike."""
        free = (p.from_working(v) for p, v in zip(self.parameters, theta.tolist(), strict=True))
        return [
            (
                next(free) if term.variance is None else term.variance,
                [{k: next(free) if v is None else v for k, v in s.items()} for s in shapes],
            )
            for term, shapes in zip(self.terms, self._shapes, strict=True)
        ]

    def evaluate(
        self, theta: Array, pairs: Pairs, gradient: bool = False
    ) -> tuple[Array, list[Array]]:
        """Return the covariances without the nugget, and their derivatives in all of θ but it."""
        total: Array | None = None
        slopes: list[Array] = []
        for term, free, (variance, shapes) in zip(
            self.terms, self._free, self.unpack(theta), strict=True
        ):
            parts = [
                kernel.correlate(pairs, shape, wrt if gradient else ())
                for kernel, shape, wrt in zip(term.kernels, shapes, free, strict=True)
            ]
            values = [value for value, _ in parts]
            correlation = reduce(mul, values)
            total = variance * correlation if total is None else total + variance * correlation
            if gradient and term.variance is None:
                slopes.append(correlation)
            for k, (_, derivatives) in enumerate(parts):
                others = values[:k] + values[k + 1 :]
                slopes += [reduce(mul, others, variance * slope) for slope in derivatives]
        return np.zeros(pairs.shape) if total is None else total, slopes

    def variances(self, theta: Array, sites: Sites, noise: bool) -> tuple[Array, Array]:
        """Return each row's variance, with the nugget if `noise`, and its derivatives in θ."""
        value, slopes = np.zeros(len(sites)), np.zeros((self.size, len(sites)))
        if self.terms:
            alone = sites.singly()
            own, derivatives = self.evaluate(theta, Pairs(alone, alone), gradient=True)
            value += own.ravel()
            for row, derivative in zip(slopes, derivatives, strict=False):
                row += derivative.ravel()
        if noise and self.fixed_nugget is None:
            slopes[-1] = 1.0
        return value + noise * self.nugget(theta), slopes

    def describe(self, covariance: Covariance, theta: Array) -> Covariance:
        """Fill in the numbers of the covariance that gave the first terms."""
        fitted = []
        for term, (variance, shapes) in zip(self.terms, self.unpack(theta), strict=True):
            for k, (kernel, shape) in enumerate(zip(term.kernels, shapes, strict=True)):
                if isinstance(kernel, Family):
                    if "angle" in shape and kernel.shape_parameters()["angle"] is None:
                        shape["angle"] %= 180
                    fitted.append(kernel.with_values({"psill": 1.0 if k else variance, **shape}))
        return covariance.filled(iter(fitted))


def _unit(term: Term, sites: Sites) -> float:
    for kernel in term.kernels:
        if isinstance(kernel, InnerProduct):
            block = sites.blocks[kernel.key]
            return 1 / float(block.var(axis=0).sum() or np.square(block).mean(axis=0).sum())
    return 1.0
