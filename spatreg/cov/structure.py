"""The covariance of the data as a function of one parameter vector θ.

Every linear model here is y = Xβ + f + Zu + e, with the covariance

    Σ = K + ZGZ′ + N

of a spatial field f, random effects u and independent noise e. K and ZGZ′ are sums of terms, and a
term is a variance times a product of kernels. Nested fields, separable products and independent
sites differ only in their kernels, so the solvers need to know none of them. A variance
function D scales K to DKD, and the nugget's part of N alike.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np

from spatreg._types import Array, Mask, Matrix, Vector
from spatreg.cov._base import Covariance
from spatreg.cov.crossed import Crossed, Separable
from spatreg.cov.kernels import Kernel, Parameter, is_diagonal
from spatreg.cov.margins import Patterned
from spatreg.cov.noise import Noise
from spatreg.cov.patterns import Pattern
from spatreg.cov.random import RandomEffects
from spatreg.cov.scale import Scale
from spatreg.cov.sites import Pairs, Sites
from spatreg.cov.terms import Term

_VARIANCE = Parameter("variance", 0.0, np.inf)
#: What stands for the term in the slots of a variance function.
_SCALE = -1
#: Derivatives by position in θ. Those that are zero are left out.
Gradient = dict[int, Array]


class Slot(NamedTuple):
    """One entry of θ: what it is, and the term and kernel that it belongs to.

    The kernel is None for a variance, and the term is None for the nugget. At its `unit`, a
    variance adds 1 to that of an average row. `level` is the code of the level that it belongs to.
    """

    label: str
    parameter: Parameter
    term: int | None = None
    kernel: int | None = None
    unit: float = 1.0
    level: int | None = None


class TermValues(NamedTuple):
    """A term's variance and its kernels' shape parameters, fixed and estimated alike."""

    variance: float
    shapes: list[dict[str, float]]


class Structure:
    """Terms and noise, with their free parameters laid out in a vector θ.

    θ holds variances as they are, and shape parameters on their working scale. Fixed parameters
    are not in it. Ask for a parameter by its name, and never by its place.

    Parameters
    ----------
    terms : sequence of Term
        The fields are put before the random terms.
    noise : Noise, float or None
        A number or None stands for that nugget in every row.
    sites : Sites
        The training rows, which set the bounds and trial values.
    scale : Scale, optional

    Examples
    --------
    >>> from spatreg.cov import Exponential
    >>> from spatreg.cov.sites import COORDS
    >>> from spatreg.cov.terms import field_terms
    >>> sites = Sites({COORDS: np.array([[0.0], [2.0]])})
    >>> structure = Structure(field_terms(Exponential(psill=1.0)), None, sites)
    >>> structure.labels
    ['field1.range', 'noise.nugget']
    >>> theta = structure.theta({"field1.range": 2.0, "noise.nugget": 0.5})
    >>> structure.evaluate(theta, Pairs(sites, sites))[0].round(3)
    array([[1.   , 0.368],
           [0.368, 1.   ]])
    """

    def __init__(
        self,
        terms: Sequence[Term],
        noise: Noise | float | None,
        sites: Sites,
        scale: Scale | None = None,
    ) -> None:
        terms = [
            replace(term, kernels=tuple(k.on_rows(term.own_sites(k, sites)) for k in term.kernels))
            for term in sorted(terms, key=lambda term: term.effects is not None)
        ]
        noise = noise if isinstance(noise, Noise) else Noise(noise)
        slots = []
        for t, term in enumerate(terms):
            if term.variance is None:
                unit = math.prod(kernel.unit(sites) for kernel in term.kernels)
                slots.append(Slot(f"{term.name}.variance", _VARIANCE, t, None, unit, term.level))
            for k, kernel in enumerate(term.kernels):
                prefix = f"{term.name}.{k + 1}" if k else term.name
                for name in (n for n, v in kernel.shape_parameters().items() if v is None):
                    parameter = kernel.parameter(
                        name, term.own_sites(kernel, sites).blocks[kernel.key]
                    )
                    slots.append(Slot(f"{prefix}.{name}", parameter, t, k, level=term.level))
        for number, parameter in enumerate(
            scale.parameters() if scale and scale.fixed is None else ()
        ):
            slots.append(Slot(f"scale.{parameter.name}{number + 1}", parameter, _SCALE, 0))
        if noise.nugget is None:
            nugget = Slot("noise.nugget", _VARIANCE, unit=1 / float(noise.shares(sites).mean()))
            codes = range(len(noise.levels))
            slots += [nugget._replace(label=f"noise[{c}].nugget", level=c) for c in codes] or [
                nugget
            ]
        self._lay_out(terms, noise, scale, slots)

    def _lay_out(
        self, terms: Sequence[Term], noise: Noise, scale: Scale | None, slots: Sequence[Slot]
    ) -> None:
        self.scale = scale
        self._scale_places = [i for i, slot in enumerate(slots) if slot.term == _SCALE]
        self.terms, self.noise, self.slots, self.size = list(terms), noise, list(slots), len(slots)
        self.parameters = [slot.parameter for slot in slots]
        self.is_variance = np.array([slot.kernel is None for slot in slots], dtype=bool)
        self.low = np.array([p.to_working(p.low) for p in self.parameters])
        self.high = np.array([p.to_working(p.high) for p in self.parameters])
        self._shapes = [[kernel.shape_parameters() for kernel in term.kernels] for term in terms]
        self._places: dict[tuple[int | None, int | None], dict[str, int]] = {}
        for place, slot in enumerate(slots):
            if slot.term is not None or slot.level is None:
                self._places.setdefault((slot.term, slot.kernel), {})[slot.parameter.name] = place
        self._nuggets = [i for i, s in enumerate(slots) if s.term is None and s.level is not None]
        #: The position of the nugget in θ; None if it is fixed, or if each level has its own.
        self.nugget_index = self.variance_index(None)

    def part(self, terms: Sequence[int], noise: bool = False) -> tuple["Structure", list[int]]:
        """Return some of the terms, perhaps with the noise, and their parameters' places in θ."""
        number: dict[int | None, int | None] = {term: new for new, term in enumerate(terms)}
        scale = self.scale if noise or set(terms) & set(self.fields) else None
        number |= ({None: None} if noise else {}) | ({_SCALE: _SCALE} if scale else {})
        places = [place for place, slot in enumerate(self.slots) if slot.term in number]
        slots = [self.slots[i]._replace(term=number[self.slots[i].term]) for i in places]
        part = object.__new__(Structure)
        part._lay_out(
            [self.terms[t] for t in terms], self.noise if noise else Noise(0.0), scale, slots
        )
        return part, places

    def with_kernel(self, term: int, place: int, kernel: Kernel) -> "Structure":
        """Return the structure with one kernel replaced by another of the same parameters."""
        terms, kernels = list(self.terms), self.terms[term].kernels
        terms[term] = replace(
            terms[term], kernels=(*kernels[:place], kernel, *kernels[place + 1 :])
        )
        other = object.__new__(Structure)
        other._lay_out(terms, self.noise, self.scale, self.slots)
        return other

    def grouping(self, term: int) -> tuple[Hashable, ...]:
        """Return the blocks of codes in which two rows must agree for a term to link them."""
        return tuple(kernel.key for kernel in self.terms[term].kernels if is_diagonal(kernel))

    def unscaled(self) -> tuple["Structure", list[int]]:
        """Return the same without the factor D, and its parameters' places in θ."""
        places = [place for place, slot in enumerate(self.slots) if slot.term != _SCALE]
        plain = object.__new__(Structure)
        plain._lay_out(self.terms, self.noise, None, [self.slots[place] for place in places])
        return plain, places

    @property
    def fields(self) -> list[int]:
        """The numbers of the terms that make up K."""
        return [t for t, term in enumerate(self.terms) if term.effects is None]

    @property
    def random(self) -> list[int]:
        """The numbers of the terms that make up ZGZ′."""
        return [t for t, term in enumerate(self.terms) if term.effects is not None]

    @property
    def kernels(self) -> list[Kernel]:
        """The kernels of all terms."""
        return [kernel for term in self.terms for kernel in term.kernels]

    @cached_property
    def keys(self) -> list[Hashable]:
        """The blocks of `Sites` that the terms and the noise read."""
        keys = [*(kernel.key for kernel in self.kernels), *self.noise.keys]
        return list(dict.fromkeys(keys + ([self.scale.key] if self.scale else [])))

    @property
    def count(self) -> int:
        """The number of parameters that are estimated: those of θ, less the redundant ones."""
        return self.size - sum(kernel.redundant for kernel in self.kernels)

    @property
    def homoscedastic(self) -> bool:
        """Whether every row has the same noise, and the same variance of the field."""
        return not self.noise.keys and self.scale is None

    @property
    def scalable(self) -> bool:
        """Whether scaling the free variances scales the whole covariance."""
        fixed = [self.noise.nugget, *(term.variance for term in self.terms)]
        return None in fixed and not any(fixed) and self.noise.known is None

    @property
    def units(self) -> Vector:
        """The unit of each free variance."""
        return np.array([slot.unit for slot in self.slots if slot.kernel is None])

    @property
    def labels(self) -> list[str]:
        """The name of each entry of θ."""
        return [slot.label for slot in self.slots]

    def values(self, theta: Vector) -> dict[str, float]:
        """Return the free parameters by name, in the user's units."""
        pairs = zip(self.slots, theta.tolist(), strict=True)
        return {slot.label: slot.parameter.from_working(value) for slot, value in pairs}

    def theta(self, values: Mapping[str, float]) -> Vector:
        """Invert `values`."""
        return np.array([slot.parameter.to_working(values[slot.label]) for slot in self.slots])

    def storable(self, theta: Vector) -> Vector:
        """Move θ by a few last bits, to where `values` and back leaves it exactly as it is."""
        for _ in range(100):
            if np.array_equal(theta, theta := self.theta(self.values(theta))):
                break
        return theta

    def named(self, name: str) -> list[int]:
        """Return the positions in θ of all parameters of one kind, such as "range"."""
        return [i for i, parameter in enumerate(self.parameters) if parameter.name == name]

    def variance_index(self, term: int | None) -> int | None:
        """Return the position in θ of a term's variance; None if it is fixed."""
        return self._places.get((term, None), {}).get(_VARIANCE.name)

    def shape_indices(self, term: int, kernel: int) -> dict[str, int]:
        """Return the position in θ of each free shape parameter of one kernel."""
        return self._places.get((term, kernel), {})

    def kernel_of(self, position: int) -> Kernel:
        """Return the kernel that a shape parameter belongs to."""
        term, kernel = self.slots[position].term, self.slots[position].kernel
        assert term is not None and kernel is not None
        return self.terms[term].kernels[kernel]

    def variance_of(self, theta: Vector, term: int | None) -> float:
        """Return the variance of a term, or for None the nugget, or the mean of the levels'."""
        if term is None and self._nuggets:
            return float(theta[self._nuggets].mean())
        if (index := self.variance_index(term)) is not None:
            return float(theta[index])
        return float((self.noise.nugget if term is None else self.terms[term].variance) or 0.0)

    def nugget(self, theta: Vector) -> float:
        """Return the nugget."""
        return self.variance_of(theta, None)

    def nuggets(self, theta: Vector) -> Vector:
        """Return the nugget of each level, if they are separate."""
        fixed = np.full(len(self.noise.levels), self.nugget(theta))
        return theta[self._nuggets] if self._nuggets else fixed

    def scale_values(self, theta: Vector) -> Vector:
        """Return the parameters of the variance function, fixed or estimated."""
        fixed = self.scale.fixed if self.scale else None
        return theta[self._scale_places] if fixed is None else fixed

    def reported_unit(self, theta: Vector) -> float:
        """Return what turns the nugget and the psills of θ into those that a user reads."""
        return self.scale.unit(self.scale_values(theta)) if self.scale else 1.0

    def factors(self, theta: Vector, sites: Sites) -> tuple[Array, Gradient]:
        """Return D, and the derivatives of its logarithm."""
        assert self.scale is not None
        basis = self.scale.basis(sites)
        logs = np.tensordot(self.scale_values(theta), basis, 1)
        return np.exp(logs), dict(zip(self._scale_places, basis, strict=False))

    def with_nugget(self, theta: Vector, nugget: float) -> Vector:
        """Return θ with another value for the free nugget."""
        assert self.nugget_index is not None
        theta = theta.copy()
        theta[self.nugget_index] = nugget
        return theta

    def first_guess(self) -> Vector:
        """Return θ with no variance, and each shape parameter at its first trial value."""
        return np.array([p.to_working(p.starts[0]) if p.starts else 0.0 for p in self.parameters])

    def interior(self, theta: Vector) -> Mask:
        """Tell which entries of θ are off their bounds and belong to a term with variance."""
        owners = (slot.term for slot in self.slots)
        present = np.array([t == _SCALE or self.variance_of(theta, t) > 0 for t in owners], bool)
        margin = np.where(self.is_variance, 0.0, 1e-6)
        return present & (theta > self.low + margin) & (theta < self.high - margin)

    def anchors(self, theta: Vector) -> list[int]:
        """Return an entry of θ for each free matrix, which can be held fixed at no loss."""
        return [places[pattern.anchor(theta[places])] for pattern, places in self._patterns]

    def unpack(self, theta: Vector) -> list[TermValues]:
        """Return the numbers of each term."""
        free = [p.from_working(v) for p, v in zip(self.parameters, theta.tolist(), strict=True)]

        def filled(t: int, k: int, shape: Mapping[str, float | None]) -> dict[str, float]:
            places = self.shape_indices(t, k)
            return {name: free[places[name]] if v is None else v for name, v in shape.items()}

        return [
            TermValues(self.variance_of(theta, t), [filled(t, k, s) for k, s in enumerate(shapes)])
            for t, shapes in enumerate(self._shapes)
        ]

    def evaluate(
        self, theta: Vector, pairs: Pairs, gradient: bool = False
    ) -> tuple[Array, Gradient]:
        """Return K + ZGZ′ over some pairs of rows, and its derivatives if they are wanted."""
        total: Array | None = None
        derivatives: Gradient = {}
        last_field = max(self.fields, default=None) if self.scale else None
        for t, (variance, shapes) in enumerate(self.unpack(theta)):
            free = [self.shape_indices(t, k) if gradient else {} for k in range(len(shapes))]
            parts = [
                kernel.correlate(pairs, shape, list(wrt))
                for kernel, shape, wrt in zip(self.terms[t].kernels, shapes, free, strict=True)
            ]
            values = [value for value, _ in parts]
            correlation = reduce(mul, values)
            total = variance * correlation if total is None else total + variance * correlation
            if gradient and (index := self.variance_index(t)) is not None:
                derivatives[index] = correlation
            for k, (_, own) in enumerate(parts):
                for index, derivative in zip(free[k].values(), own, strict=True):
                    others = values[:k] + values[k + 1 :]
                    derivatives[index] = reduce(mul, others, variance * derivative)
            if t == last_field:
                total, derivatives = self._scaled(theta, pairs, total, derivatives, gradient)
        return np.zeros(pairs.shape) if total is None else total, derivatives

    def _scaled(
        self, theta: Vector, pairs: Pairs, field: Array, derivatives: Gradient, gradient: bool
    ) -> tuple[Array, Gradient]:
        """Return DKD. Its derivative in a parameter of D with s = ∂ln D is (sᵢ + sⱼ)·DKD."""
        (first, left), (second, right) = (self.factors(theta, s) for s in (pairs.a, pairs.b))
        factors = np.multiply(*pairs.both(first, second))
        field, derivatives = field * factors, {i: d * factors for i, d in derivatives.items()}
        for index in left if gradient else ():
            derivatives[index] = field * np.add(*pairs.both(left[index], right[index]))
        return field, derivatives

    def noise_variances(self, theta: Vector, sites: Sites) -> tuple[Array, Gradient]:
        """Return the diagonal of N, and its derivatives."""
        shares, derivatives = self.noise.shares(sites), Gradient()
        nugget: Array | float = self.nugget(theta)
        if self._nuggets:
            marks = self.noise.marks(sites)
            nugget = np.tensordot(theta[self._nuggets], marks, 1)
        if self.scale:
            factors, logs = self.factors(theta, sites)
            shares = shares * factors**2
            derivatives = {index: 2 * nugget * shares * log for index, log in logs.items()}
        if self.nugget_index is not None:
            derivatives[self.nugget_index] = shares
        if self._nuggets:
            derivatives |= zip(self._nuggets, marks * shares, strict=True)
        return nugget * shares + self.noise.errors(sites), derivatives

    def variances(self, theta: Vector, sites: Sites, noise: bool) -> tuple[Vector, Matrix]:
        """Return the diagonal of Σ, with N if `noise`, and its derivatives of shape (size, n)."""
        alone = sites.singly()
        parts = [self.evaluate(theta, Pairs(alone, alone), True)] if self.terms else []
        parts += [self.noise_variances(theta, sites)] if noise else []
        value, gradient = np.zeros(len(sites)), np.zeros((self.size, len(sites)))
        for own, derivatives in parts:
            value += own.ravel()
            for index, derivative in derivatives.items():
                gradient[index] += derivative.ravel()
        return value, gradient

    def effect_variances(self, theta: Vector, term: int, size: int) -> tuple[Vector, Gradient]:
        """Return the diagonal of one random term's G, and its derivatives."""
        effects, free = self.terms[term].effects, self.shape_indices(term, 0)
        assert isinstance(effects, RandomEffects)
        variance, (shape,) = self.unpack(theta)[term]
        relative, own = effects.variances(size, shape, list(free))
        gradient = {i: variance * d for i, d in zip(free.values(), own, strict=True)}
        if (index := self.variance_index(term)) is not None:
            gradient[index] = relative
        return variance * relative, gradient

    def effect_covariance(
        self, theta: Vector, term: int, size: int
    ) -> tuple[Separable, dict[int, Separable]]:
        """Return the G of any random term with `size` effects, and its derivatives."""
        effects = self.terms[term].effects
        if not isinstance(effects, Crossed):
            values, gradient = self.effect_variances(theta, term, size)
            slopes = {index: Separable(1.0, (slope,)) for index, slope in gradient.items()}
            return Separable(1.0, (values,)), slopes
        variance, shapes = self.unpack(theta)[term]
        free = [self.shape_indices(term, k) for k in range(len(shapes))]
        each = zip(effects.margins, shapes, free, strict=True)
        parts = [margin.among(shape, list(wrt)) for margin, shape, wrt in each]
        blocks = tuple(value for value, _ in parts)
        slopes = {
            index: Separable(variance, (*blocks[:k], slope, *blocks[k + 1 :]))
            for k, (_, own) in enumerate(parts)
            for index, slope in zip(free[k].values(), own, strict=True)
        }
        if (index := self.variance_index(term)) is not None:
            slopes[index] = Separable(1.0, blocks)
        return Separable(variance, blocks), slopes

    def curvature(self, theta: Vector, score: Vector, information: Matrix) -> Matrix:
        """Return the curvature for a Newton step: the information, and what patterns add to it."""
        for pattern, places in self._patterns:
            own = np.ix_(places, places)
            information = information.copy()
            information[own] += pattern.curvature(theta[places], score[places], information[own])
        return information

    def other_starts(self, theta: Vector) -> list[Vector]:
        """Return copies of θ in which one pattern starts anew, near another of its modes."""
        starts = []
        for pattern, places in self._patterns:
            for phi in pattern.other_starts():
                starts.append(theta.copy())
                starts[-1][places] = phi
        return starts

    @cached_property
    def _patterns(self) -> list[tuple[Pattern, list[int]]]:
        return [
            (kernel.pattern, places)
            for t, term in enumerate(self.terms)
            for k, kernel in enumerate(term.kernels)
            if isinstance(kernel, Patterned) and (places := [*self.shape_indices(t, k).values()])
        ]

    def covariance(
        self, theta: Vector, label: Hashable = None, level: int | None = None
    ) -> Covariance | None:
        """Return `covariance`, or a named term, with every number filled in; None if it is none.

        If each level has its own, it is that of the code `level`, or else their average.
        """
        values, unit, terms = self.unpack(theta), self.reported_unit(theta), []
        for term, (variance, shapes) in zip(self.terms, values, strict=True):
            if term.label != label or level not in (None, term.level):
                continue
            psill = variance if term.effects else unit * variance
            psill /= len(self.noise.levels) if level is None and term.level is not None else 1
            kernels = enumerate(zip(term.kernels, shapes, strict=True))
            parts = [kernel.described(1.0 if k else psill, shape) for k, (kernel, shape) in kernels]
            if written := [part for part in parts if part is not None]:
                terms.append((len(term.name), term.name, reduce(mul, written)))
        return reduce(add, (product for *_, product in sorted(terms))) if terms else None
