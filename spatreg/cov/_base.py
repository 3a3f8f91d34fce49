"""The algebra of covariances: single structures, their products and their sums."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import TYPE_CHECKING, Self

from spatreg._types import Columns
from spatreg.cov.kernels import Kernel
from spatreg.cov.sites import COORDS
from spatreg.errors import InputError, check_number

if TYPE_CHECKING:
    import pandas as pd


class Covariance(ABC):
    """Base of all covariances. They are immutable and compare by value.

    Examples
    --------
    >>> from spatreg.cov import Exponential
    >>> Exponential(psill=2) == Exponential(2)
    True
    """

    psill: float | None

    def __add__(self, other: "Covariance") -> "Sum":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Sum((*_parts(self, Sum), *_parts(other, Sum)))

    def __mul__(self, other: "Covariance") -> "Product":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Product((*_parts(self, Product), *_parts(other, Product)))

    @property
    @abstractmethod
    def practical_range(self) -> float:
        """The distance at which the correlation has fallen to 0.05."""

    @abstractmethod
    def expand(self) -> list[tuple["Single", ...]]:
        """Return the covariance as a sum of products of single structures."""

    def filled(self, values: Iterator[Mapping[str, float]]) -> "Covariance":
        """Return a copy in which each single structure, in turn, takes the next `values`."""
        terms: list[list[Covariance]] = [
            [family.with_values(next(values)) for family in term] for term in self.expand()
        ]
        return reduce(add, (reduce(mul, term) for term in terms))


class Single(Covariance):
    """A covariance that is neither a sum nor a product."""

    on: Columns

    @abstractmethod
    def kernel(self) -> Kernel:
        """Return what the solvers evaluate, which psill multiplies."""

    def expand(self) -> list[tuple["Single", ...]]:
        """Return the structure itself as the only term."""
        return [(self,)]

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Return a copy with these estimates, in the form that a user reads."""
        return dataclasses.replace(self, **values)  # type: ignore[type-var]

    def _check(self, name: str, *limits: float, closed: str = "") -> None:
        if (value := getattr(self, name)) is not None:
            check_number(f"{name} of {type(self).__name__}", value, *limits, closed=closed)  # type: ignore[misc,arg-type]


class Family(Single, Kernel):
    """A single structure: a psill times a correlation function."""

    @property
    def key(self) -> Hashable:
        """The coordinates, or the columns named by `on`."""
        if self.on is None:
            return COORDS
        return ("on", self.on if isinstance(self.on, tuple) else (self.on,))

    def kernel(self) -> Self:
        """Return the structure itself."""
        return self

    def described(self, psill: float, shape: Mapping[str, float]) -> Self:
        """Return a copy with these estimates."""
        return self.with_values({"psill": psill, **shape})

    def __post_init__(self) -> None:
        if isinstance(self.on, list):
            object.__setattr__(self, "on", tuple(self.on))
        self._check("psill", 0, closed="[")

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in vars(self).items()
            if value is not None and value is not False
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class _Compound(Covariance):
    parts: tuple[Covariance, ...]


class Sum(_Compound):
    """Nested structures, as made by ``a + b``.

    Attributes
    ----------
    parts : tuple of Covariance

    Examples
    --------
    >>> from spatreg.cov import Exponential, Gaussian
    >>> (Exponential(1.0, 10) + Gaussian(2.0, 300)).psill
    3.0
    """

    @property
    def psill(self) -> float | None:  # type: ignore[override]
        """The sum of the parts' psills; None while any is to be estimated."""
        psills = [part.psill for part in self.parts]
        return None if None in psills else sum(psill or 0.0 for psill in psills)

    @property
    def practical_range(self) -> float:
        """The longest practical range among the parts that have variance."""
        present = [part for part in self.parts if part.psill != 0] or self.parts
        return max(part.practical_range for part in present)

    def expand(self) -> list[tuple[Single, ...]]:
        """Return one term for each part."""
        return [term for part in self.parts for term in part.expand()]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


class Product(_Compound):
    """A separable covariance, as made by ``a * b``. The first part holds the one psill.

    Attributes
    ----------
    parts : tuple of Covariance

    Examples
    --------
    >>> from spatreg.cov import Exponential
    >>> (Exponential(2.0) * Exponential(on='date')).psill
    2.0
    """

    def __init__(self, parts: tuple[Covariance, ...]) -> None:
        if any(isinstance(part, Sum) for part in parts):
            raise InputError("A sum cannot be part of a product. Write a * c + b * c instead.")
        if any(part.psill not in (None, 1) for part in parts[1:]):
            raise InputError("A product has one psill. Give it to the first part only.")
        super().__init__(parts)

    @property
    def psill(self) -> float | None:  # type: ignore[override]
        """The psill of the first part."""
        return self.parts[0].psill

    @property
    def practical_range(self) -> float:
        """The practical range of the first part that has a distance; see `parts` for the others."""
        spatial = (part for part in self.parts if isinstance(part, Family))
        return next(spatial, self.parts[0]).practical_range

    @property
    def matrix(self) -> "pd.DataFrame":
        """The matrix of the first part, if that is over levels; see `parts` for the others."""
        return self.parts[0].matrix  # type: ignore[attr-defined]

    @property
    def loadings(self) -> "pd.DataFrame":
        """The loadings of the first part, if that is factor-analytic."""
        return self.parts[0].loadings  # type: ignore[attr-defined]

    def expand(self) -> list[tuple[Single, ...]]:
        """Return the parts as one term."""
        return [tuple(family for part in self.parts for family in part.expand()[0])]

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))


def _parts(covariance: Covariance, kind: type[_Compound]) -> tuple[Covariance, ...]:
    return covariance.parts if isinstance(covariance, kind) else (covariance,)
