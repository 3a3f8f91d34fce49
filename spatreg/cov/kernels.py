"""The contract between a correlation function and the solvers, and the kernel of groups."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from spatreg._types import Array
from spatreg.cov.sites import Pairs, Sites

# The optimiser moves each kind of parameter on its own scale: (to that scale, and back).
_SCALES: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "variance": (float, float),
    "power": (float, float),
    "angle": (math.radians, math.degrees),
    "rho": (math.atanh, math.tanh),
}


@dataclass(frozen=True)
class Parameter:
    """A free parameter: its name, and its bounds and trial values in the user's units."""

    name: str
    low: float
    high: float
    starts: tuple[float, ...] = ()

    def to_working(self, value: float) -> float:
        """Map a value to the scale on which derivatives are taken; the log, unless listed."""
        return _SCALES.get(self.name, (math.log, math.exp))[0](value)

    def from_working(self, value: float) -> float:
        """Invert `to_working`."""
        return _SCALES.get(self.name, (math.log, math.exp))[1](value)


class Kernel(ABC):
    """A positive definite function of one block of columns."""

    #: Whether the likelihood tends to have many modes along the range.
    rough = False

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """The block of `Sites` that the kernel reads."""

    @abstractmethod
    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Return the kernel's values, and its derivatives in the working scale of `wrt`."""

    def adapted(self, block: Array) -> Self:
        """Return the kernel with whatever it takes from the training rows before the fit."""
        return self

    def unit(self, sites: Sites) -> float:
        """Return the variance at which a term of this kernel adds 1 to that of an average row."""
        return 1.0

    def shape_parameters(self) -> dict[str, float | None]:
        """Return each shape parameter: a number, or None if it is to be estimated."""
        return {}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Describe a free shape parameter for these data."""
        raise KeyError(name)

    def metric(self, block: Array, shape: Mapping[str, float]) -> Array:
        """Return points that are near each other where the correlation is high."""
        raise NotImplementedError


@dataclass(frozen=True)
class SameGroup(Kernel):
    """One for two rows at the same level of a factor, and zero otherwise."""

    column: Hashable

    @property
    def key(self) -> Hashable:
        """The block that holds the level's code."""
        return ("group", (self.column,))

    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Compare the codes."""
        return (pairs.offset(self.key, 0) == 0).astype(float), []
