"""Covariances among the levels of a factor, whose entries are estimated."""

import dataclasses
from abc import abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatreg._types import Array, Columns
from spatreg.cov._base import Single
from spatreg.cov._matrices import check_symmetric, labelled_square, semidefinite
from spatreg.cov.kernels import Kernel, Margin
from spatreg.cov.margins import Estimated, Given, OverLevels, SameLevel
from spatreg.cov.patterns import Cholesky, Factors, Pattern, Variances
from spatreg.errors import InputError, check_count

Shape = Mapping[str, float]


class LevelCovariance(Single):
    """A covariance that depends on two rows' levels of one factor, and not on a distance."""

    def __post_init__(self) -> None:
        on = self.on
        if isinstance(on, list | tuple) and on and all(isinstance(name, str) for name in on):
            object.__setattr__(self, "on", ":".join(on))
        elif on is None or not isinstance(on, Hashable):
            raise InputError(
                f"{type(self).__name__} needs the name of a factor's column, such as 'site', and "
                f"got {type(on).__name__}."
            )

    @property
    def practical_range(self) -> float:
        """Zero, since no distance enters."""
        return 0.0

    @abstractmethod
    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "LevelCovariance":
        """Return the covariance with its estimates."""

    def arguments(self) -> dict[str, object]:
        """Return what makes this covariance again."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return False
        pairs = zip(self.arguments().values(), other.arguments().values(), strict=True)
        return all(_same(a, b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash((type(self), self.on))

    def __deepcopy__(self, memo: object) -> Self:
        return self  # Clones share a large matrix, and what has been worked out from it.

    def __repr__(self) -> str:
        shown = (f"{k}={_brief(v)}" for k, v in self.arguments().items() if v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _frame(self, values: Array, levels: object) -> pd.DataFrame:
        index = pd.Index(list(levels), name=self.on, tupleize_cols=False)  # type: ignore[call-overload]
        return pd.DataFrame(values, index, index)

    def _unfitted(self) -> AttributeError:
        return AttributeError(
            f"{self!r} has no matrix until it is fitted. Use a fitted model's covariance_ or "
            "random_covariances_."
        )


def _same(a: object, b: object) -> bool:
    if isinstance(a, pd.DataFrame | pd.Series):
        return a.equals(b)
    return type(b) not in (pd.DataFrame, pd.Series) and bool(a is b or a == b)


def _brief(value: object) -> str:
    if isinstance(value, pd.DataFrame | pd.Series):
        return f"<{' × '.join(map(str, value.shape))}>"
    if hasattr(value, "sparse"):
        return f"<{value.sparse.shape[0]} areas>"
    if isinstance(value, tuple):
        return f"<{len(value)}>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


@dataclass(frozen=True, eq=False, repr=False)
class Identity(LevelCovariance):
    """Independent levels with one variance.

    Parameters
    ----------
    on : str
        The factor. ``"site:block"`` is a factor of the combinations.
    psill : float, optional
        The variance. None is estimated.
    levels : tuple, optional
        The labels of `matrix`. A fit fills them in.

    Examples
    --------
    >>> Identity("block", 2.0, levels=("I", "II")).matrix.loc["I"].tolist()
    [2.0, 0.0]
    """

    on: Columns
    psill: float | None = None
    _: KW_ONLY
    levels: tuple[Hashable, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("psill", 0, closed="[")

    def arguments(self) -> dict[str, object]:
        """Return what makes this covariance again."""
        return {"on": self.on, "psill": self.psill}

    @property
    def matrix(self) -> pd.DataFrame:
        """The covariances among the levels."""
        if self.psill is None or self.levels is None:
            raise self._unfitted()
        return self._frame(self.psill * np.eye(len(self.levels)), self.levels)

    def kernel(self) -> Kernel:
        """Return the kernel that compares levels."""
        return SameLevel(self.on, source=self)

    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "Identity":
        """Return the covariance with its estimates."""
        return Identity(self.on, psill, levels=kernel.levels)


class FreeMatrix(LevelCovariance):
    """A matrix that is estimated as a whole, or given as a whole."""

    @abstractmethod
    def _values(self) -> pd.DataFrame | pd.Series | None:
        """Return the matrix or its diagonal, if it is given."""

    @abstractmethod
    def _pattern(self) -> Pattern:
        """Return the form of the matrix, for the kernel to put its guess in."""

    @property
    def psill(self) -> float | None:  # type: ignore[override]
        """The average variance of a level; None until it is fitted."""
        if (given := self._values()) is None:
            return None
        mean = float(np.mean(given.to_numpy() if given.ndim == 1 else np.diag(given)))
        return 1.0 if abs(mean - 1) < 1e-12 else mean

    def kernel(self) -> Kernel:
        """Return the kernel, whose variances average one."""
        if (given := self._values()) is None:
            return Estimated(column=self.on, pattern=self._pattern(), source=self)
        values = given.to_numpy(float) / (self.psill or 1.0)
        return Given(column=self.on, levels=tuple(given.index), values=values, source=self)

    def _labelled(self, kernel: Margin, psill: float, shape: Shape) -> pd.DataFrame:
        assert isinstance(kernel, OverLevels)
        return self._frame(psill * kernel.reported(kernel.among(shape)[0]), kernel.levels)


@dataclass(frozen=True, eq=False, repr=False)
class Diagonal(FreeMatrix):
    """Independent levels, each with a variance of its own.

    Parameters
    ----------
    on : str
        The factor.
    variances : Series or dict, optional
        By level. None is estimated.

    Examples
    --------
    A variance among the genotypes for each site:

    >>> Diagonal("site") * Identity("gen")
    Diagonal(on='site') * Identity(on='gen')
    """

    on: Columns
    _: KW_ONLY
    variances: pd.Series | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variances is not None:
            object.__setattr__(self, "variances", _variances(self.variances, "Diagonal"))

    @property
    def matrix(self) -> pd.DataFrame:
        """The covariances among the levels."""
        if self.variances is None:
            raise self._unfitted()
        return self._frame(np.diag(self.variances), self.variances.index)

    def _values(self) -> pd.Series | None:
        return self.variances

    def _pattern(self) -> Pattern:
        return Variances(np.eye(1))

    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "Diagonal":
        """Return the covariance with its estimates."""
        index = pd.Index(list(kernel.levels), name=self.on, tupleize_cols=False)
        return Diagonal(self.on, variances=pd.Series(psill * kernel.among(shape)[0], index))


@dataclass(frozen=True, eq=False, repr=False)
class Unstructured(FreeMatrix):
    """A variance for each level, and a covariance for each pair of levels.

    Parameters
    ----------
    on : str
        The factor. Its k levels take k(k + 1)/2 parameters, so beyond about six levels prefer
        `FactorAnalytic`.
    matrix : DataFrame, optional
        Labelled by level on both axes. None is estimated, and may end singular.

    Examples
    --------
    Cokriging of the metals in a long table:

    >>> from spatreg.cov import Exponential
    >>> Unstructured("metal") * Exponential()
    Unstructured(on='metal') * Exponential()
    """

    on: Columns
    _: KW_ONLY
    matrix: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.matrix is not None:
            matrix, who = labelled_square(self.matrix, "Unstructured"), f"Unstructured({self.on!r})"
            semidefinite(check_symmetric(matrix, who), who)
            object.__setattr__(self, "matrix", matrix)

    def _values(self) -> pd.DataFrame | None:
        return self.matrix

    def _pattern(self) -> Pattern:
        return Cholesky(np.eye(1))

    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "Unstructured":
        """Return the covariance with its estimates."""
        return Unstructured(self.on, matrix=self._labelled(kernel, psill, shape))


@dataclass(frozen=True, eq=False, repr=False)
class FactorAnalytic(FreeMatrix):
    """ΛΛ′ + Ψ: a few factors that the levels share, and a specific variance for each level.

    Parameters
    ----------
    on : str
        The factor.
    rank : int, default 1
        The number of shared factors.
    loadings : DataFrame, optional
        Λ, with a row for each level. An estimate is turned to its principal axes: the first column
        explains the most, and each column has a positive sum.
    specific : Series, optional
        The diagonal of Ψ, by level. An estimate may be zero. Give both, or neither.

    Examples
    --------
    >>> FactorAnalytic("site", rank=2) * Identity("gen")
    FactorAnalytic(on='site', rank=2) * Identity(on='gen')
    """

    on: Columns
    rank: int = 1
    _: KW_ONLY
    loadings: pd.DataFrame | None = None
    specific: pd.Series | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rank of FactorAnalytic", self.rank)
        if self.loadings is None and self.specific is None:
            return
        if self.loadings is None or self.specific is None:
            raise InputError("FactorAnalytic takes both loadings and specific, or neither.")
        specific = _variances(self.specific, "FactorAnalytic")
        loadings = pd.DataFrame(self.loadings).astype(float)
        fits = loadings.shape == (len(specific), self.rank) and loadings.index.is_unique
        if not fits or not np.isfinite(loadings.reindex(specific.index)).all(axis=None):
            raise InputError(
                f"The loadings of FactorAnalytic need rank={self.rank} columns of numbers, and a "
                "row for each level of specific."
            )
        object.__setattr__(self, "loadings", loadings.loc[specific.index])
        object.__setattr__(self, "specific", specific)

    @property
    def matrix(self) -> pd.DataFrame:
        """The covariances among the levels."""
        if (matrix := self._values()) is None:
            raise self._unfitted()
        return matrix

    def _values(self) -> pd.DataFrame | None:
        if self.loadings is None or self.specific is None:
            return None
        loadings = self.loadings.to_numpy()
        return self._frame(loadings @ loadings.T + np.diag(self.specific), self.specific.index)

    def _pattern(self) -> Pattern:
        return Factors(np.eye(1), self.rank)

    def fitted(self, kernel: Margin, psill: float, shape: Shape) -> "FactorAnalytic":
        """Return the covariance with its estimates."""
        if not (isinstance(kernel, Estimated) and isinstance(kernel.pattern, Factors)):
            return self
        loadings, specific, *_ = kernel.pattern.parts(kernel.phi(shape))
        axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
        axes *= np.sqrt(psill) * lengths * np.where(axes.sum(axis=0) < 0, -1, 1)
        index = pd.Index(list(kernel.levels), name=self.on, tupleize_cols=False)
        columns = [f"factor{number + 1}" for number in range(self.rank)]
        return FactorAnalytic(
            self.on,
            self.rank,
            loadings=pd.DataFrame(axes, index, columns),
            specific=pd.Series(psill * specific, index),
        )


def _variances(given: "pd.Series | Mapping[Hashable, float]", who: str) -> pd.Series:
    if isinstance(given, pd.Series | Mapping):
        values = pd.to_numeric(pd.Series(given), errors="coerce").astype(float)
        if len(values) and values.index.is_unique and (np.isfinite(values) & (values >= 0)).all():
            return values
    raise InputError(
        f"The variances of {who} must be a Series or a dict, with one number of at least 0 for "
        "each level."
    )
