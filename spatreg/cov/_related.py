"""Covariances among levels whose relations are known: a kinship matrix, or a graph."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.sparse import csr_array

from spatreg._types import Columns
from spatreg.cov._levels import LevelCovariance, Shape
from spatreg.cov._matrices import check_symmetric, labelled_square, semidefinite
from spatreg.cov.kernels import Kernel, Margin
from spatreg.cov.margins import Autoregression, Given
from spatreg.errors import InputError, counted, listing, warn

if TYPE_CHECKING:
    from libpysal.graph import Graph
    from libpysal.weights import W


class _Related(LevelCovariance):
    def _with(self, **values: float) -> Self:
        """Return a copy that shares the checked relations."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **values)
        return twin

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_checked": []}  # It is worked out again when it is needed.


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Known(_Related):
    """A variance times a known matrix, such as the kinship of genotypes.

    Parameters
    ----------
    matrix : DataFrame
        Labelled by level on both axes. It may be singular. It must hold every level of the data,
        and may hold others, which are then predicted.
    on : str
        The factor.
    psill : float, optional
        What multiplies the matrix. None is estimated.

    Attributes
    ----------
    relationship : DataFrame
        The matrix as it was given.

    Examples
    --------
    >>> sibs = pd.DataFrame([[1, 0.5], [0.5, 1]], ["a", "b"], ["a", "b"])
    >>> Known(sibs, "gen", psill=4).matrix.loc["a"].tolist()
    [4.0, 2.0]
    """

    relationship: pd.DataFrame
    on: Columns
    psill: float | None
    _checked: list[Given]

    def __init__(self, matrix: pd.DataFrame, on: Columns, psill: float | None = None) -> None:
        vars(self).update(on=on, psill=psill, _checked=[])
        self.__post_init__()
        self._check("psill", 0, closed="[")
        vars(self)["relationship"] = labelled_square(matrix, f"Known(on={self.on!r})")

    def arguments(self) -> dict[str, object]:
        """Return what makes this covariance again."""
        return {"matrix": self.relationship, "on": self.on, "psill": self.psill}

    @property
    def matrix(self) -> pd.DataFrame:
        """The covariances among the levels: the given matrix, times psill once that is known."""
        psill = 1.0 if self.psill is None else self.psill
        return self._frame(psill * self.relationship.to_numpy(), self.relationship.index)

    def kernel(self) -> Kernel:
        """Return the kernel, if the matrix is a covariance."""
        if not self._checked:
            who, levels = f"Known(on={self.on!r})", tuple(self.relationship.index)
            values = semidefinite(check_symmetric(self.relationship, who), who)
            self._checked.append(Given(column=self.on, levels=levels, values=values, source=self))
        return self._checked[0]

    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "Known":
        """Return the covariance with its estimates."""
        return self._with(psill=psill)


@dataclass(frozen=True, eq=False, repr=False)
class CAR(_Related):
    """A conditional autoregression among areas: psill · (diag(neighbours) − rho · adjacency)⁻¹.

    Parameters
    ----------
    graph : libpysal Graph or W
        Its ids are the levels. Only who neighbours whom counts, and not the weights. Every area
        needs a neighbour, but not a row of data.
    on : str
        The column of the areas' ids.
    psill : float, optional
        The variance of an area given its neighbours, times their number.
    rho : float, optional
        In (−1, 1). Given its neighbours, an area's expected effect is rho times their mean.

    Examples
    --------
    >>> from libpysal.graph import Graph
    >>> pair = Graph.from_dicts({"a": ["b"], "b": ["a"]})
    >>> CAR(pair, "stand", psill=3, rho=0.5).matrix.loc["a"].round(2).tolist()
    [4.0, 2.0]
    """

    graph: "Graph | W"
    on: Columns
    psill: float | None = None
    rho: float | None = None
    _checked: list[Autoregression] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("psill", 0, closed="[")
        self._check("rho", -1, 1)
        if not (hasattr(self.graph, "unique_ids") or hasattr(self.graph, "id_order")):
            raise InputError(
                f"CAR takes a libpysal Graph or W whose ids are the levels of {self.on!r}, not "
                f"{type(self.graph).__name__}. Build one with Graph.build_contiguity(areas)."
            )
        self._links()  # A graph keeps what is read from it, and a fit must leave it as it was.

    def arguments(self) -> dict[str, object]:
        """Return what makes this covariance again."""
        return {"graph": self.graph, "on": self.on, "psill": self.psill, "rho": self.rho}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CAR):
            return False
        (levels, links), (others, more) = self._links(), other._links()
        alike = (self.on, self.psill, self.rho, levels) == (
            other.on,
            other.psill,
            other.rho,
            others,
        )
        return alike and (links != more).nnz == 0

    __hash__ = LevelCovariance.__hash__

    @property
    def matrix(self) -> pd.DataFrame:
        """The covariances among the areas."""
        if self.psill is None or self.rho is None:
            raise self._unfitted()
        kernel = self.kernel()
        return self._frame(self.psill * kernel.among({"rho": self.rho})[0], kernel.levels)

    def _links(self) -> tuple[tuple[Hashable, ...], csr_array]:
        ids = getattr(self.graph, "unique_ids", None)
        links = csr_array(self.graph.sparse) != 0
        ids = self.graph.id_order if ids is None else ids.tolist()
        return tuple(range(links.shape[0]) if ids is None else ids), links

    def kernel(self) -> Autoregression:
        """Return the kernel, if every area has a neighbour."""
        if not self._checked:
            self._checked.append(self._decomposed())
        known = self._checked[0]
        return known if known.rho == self.rho else replace(known, rho=self.rho)

    def _decomposed(self) -> Autoregression:
        (levels, links), who = self._links(), f"CAR(on={self.on!r})"
        given = links.toarray() & ~np.eye(len(levels), dtype=bool)
        adjacency = given | given.T
        counts = adjacency.sum(axis=1)
        if len(islands := np.flatnonzero(counts == 0)):
            raise InputError(
                f"The graph of {who} has {counted(len(islands), 'island')} with no neighbour: "
                f"{listing(levels[i] for i in islands)}. Their variance would be infinite. Join "
                "each to its nearest area, or take it out of the graph and the table."
            )
        if one_way := int(adjacency.sum() - given.sum()):
            warn(
                f"The graph of {who} is not symmetric: it has {counted(one_way, 'one-way link')}, "
                "as a graph of nearest neighbours does. Each now counts both ways. Give a "
                "symmetric graph to choose for yourself."
            )
        scale = 1 / np.sqrt(counts)[:, None]
        values, vectors = eigh(scale * adjacency * scale.T, check_finite=False, driver="evd")
        return Autoregression(
            column=self.on,
            levels=levels,
            source=self,
            eigenvalues=np.clip(values, -1, 1),
            vectors=scale * vectors,
            rho=self.rho,
        )

    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "CAR":
        """Return the covariance with its estimates."""
        return self._with(psill=psill, rho=shape["rho"])
