"""Random terms Zu: a design Z, and independent effects u with variances G."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from spatreg._types import Array, Matrix, Vector
from spatreg.cov.kernels import Kernel, Parameter, SameGroup, indicators
from spatreg.cov.sites import Pairs, Sites

#: The block of `Sites` that holds the columns of `ridge`.
RIDGE: Hashable = "features"
Design: TypeAlias = Matrix | csr_array


class RandomEffects(Kernel):
    """A kernel of the form ZGZ′. Large problems use the design, and never form that product."""

    @abstractmethod
    def size(self, sites: Sites) -> int:
        """Return the number of effects that these rows have."""

    @abstractmethod
    def design(self, sites: Sites, size: int) -> Design:
        """Return the first `size` columns of Z."""

    def variances(
        self, size: int, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Vector, list[Vector]]:
        """Return the diagonal of G over the term's variance, and its derivatives in `wrt`."""
        return np.ones(size), []


class RandomFactor(SameGroup, RandomEffects):
    """An effect for each level of a factor.

    Examples
    --------
    >>> blocks = RandomFactor("block")
    >>> blocks.design(Sites({blocks.key: np.array([[1.0], [0.0], [2.0]])}), 2).toarray()
    array([[0., 1.],
           [1., 0.],
           [0., 0.]])
    """

    def size(self, sites: Sites) -> int:
        """Count the codes of the levels."""
        return int(sites.blocks[self.key].max(initial=-1)) + 1

    def design(self, sites: Sites, size: int) -> csr_array:
        """Mark each row's level. The row of a later level is empty."""
        return indicators(sites.blocks[self.key][:, 0].astype(np.intp), size)


@dataclass(frozen=True, eq=False)
class RandomColumns(RandomEffects):
    """A random coefficient for each column of a block, as in ridge regression and splines.

    With `spectrum` λ, effect l has a variance in proportion to λₗ^exponent, and the exponent is
    estimated (Murakami and Griffith 2015).
    """

    block: Hashable = RIDGE
    spectrum: Vector | None = None

    @property
    def key(self) -> Hashable:
        """The block that holds the columns."""
        return self.block

    def size(self, sites: Sites) -> int:
        """Count the columns."""
        return sites.blocks[self.key].shape[-1]

    def design(self, sites: Sites, size: int) -> Matrix:
        """Return the columns."""
        return sites.blocks[self.key]

    def unit(self, sites: Sites) -> float:
        """Return the variance of an effect at which the term adds 1 to that of an average row."""
        block = sites.blocks[self.key]
        return 1 / float(block.var(axis=0).sum() or np.square(block).mean(axis=0).sum())

    def shape_parameters(self) -> dict[str, float | None]:
        """Return the exponent, if there are variances for it to tell apart."""
        flat = self.spectrum is None or np.allclose(self.spectrum, self.spectrum[0])
        return {} if flat else {"exponent": None}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Let the exponent run from nearly equal variances to nearly all in the first column."""
        return Parameter(name, 0.01, 10.0, (1.0, 4.0))

    def variances(
        self, size: int, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Vector, list[Vector]]:
        """Return variances that average one."""
        if self.spectrum is None or not shape:
            return super().variances(size, shape)
        logs = shape["exponent"] * np.log(self.spectrum / self.spectrum.max())
        values = np.exp(logs) / np.exp(logs).mean()
        return values, [values * (logs - (values * logs).mean()) for _ in wrt]

    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Multiply the rows."""
        if not shape:
            return pairs.product(self.key), []
        a, b = pairs.a.blocks[self.key], pairs.b.blocks[self.key].swapaxes(-1, -2)
        values, gradient = self.variances(a.shape[-1], shape, wrt)
        return (a * values) @ b, [(a * derivative) @ b for derivative in gradient]
