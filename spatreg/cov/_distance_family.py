"""What the families of distance share: the range, and geometric anisotropy."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from spatreg._types import Array, Columns
from spatreg.cov._base import Family
from spatreg.cov.kernels import Parameter
from spatreg.cov.sites import Pairs
from spatreg.distances import extent, principal_axis
from spatreg.errors import InputError, listing

#: An estimated range stays within these multiples of the extent of the data.
RANGE_BOUNDS = (1e-6, 1e3)
LEAST_RATIO = 1e-3


@dataclass(frozen=True, repr=False)
class DistanceFamily(Family):
    """A correlation that depends on u = distance / range."""

    psill: float | None = None
    range: float | None = None
    _: KW_ONLY
    anisotropic: bool = False
    angle: float | None = None
    ratio: float | None = None
    on: Columns = None

    #: Roughly the u at which the correlation has died away; it places the trial ranges.
    _reach = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("range", 0)
        self._check("angle")
        self._check("ratio", 0, 1, closed="]")
        if self.angle is not None or self.ratio is not None:
            object.__setattr__(self, "anisotropic", True)

    @abstractmethod
    def _rho(self, u: Array, shape: Mapping[str, float]) -> Array:
        """Return the correlation."""

    @abstractmethod
    def _drho_dlog_range(self, u: Array, rho: Array, shape: Mapping[str, float]) -> Array:
        """Return −u·dρ/du, the derivative in the log of the range."""

    def _extra(self, u: Array, rho: Array, shape: Mapping[str, float]) -> Array:
        """Return the derivative in the log of the family's own parameter, if it has one."""
        raise NotImplementedError

    @property
    def practical_range(self) -> float:
        """The distance, along the long axis, at which the correlation first falls to 0.05."""
        shape = self._known()
        high = 1.0
        while self._rho(np.array([high]), shape)[0] > 0.05:
            high *= 2
        return shape["range"] * brentq(lambda u: self._rho(np.array([u]), shape)[0] - 0.05, 0, high)

    def correlation(self, distance: ArrayLike) -> Array:
        """Return the correlation at distances along the long axis.

        Parameters
        ----------
        distance : array-like

        Returns
        -------
        ndarray
        """
        shape = self._known()
        u = np.abs(np.asarray(distance, dtype=float)) / shape["range"]
        return self._rho(np.atleast_1d(u), shape).reshape(u.shape)

    def _known(self) -> dict[str, float]:
        shape = self.shape_parameters()
        if free := [k for k, v in shape.items() if v is None and k not in ("angle", "ratio")]:
            raise InputError(
                f"{self!r} has no value for {listing(free)}. Give one, or use a fitted "
                "model's covariance_."
            )
        return {name: value for name, value in shape.items() if value is not None}

    def shape_parameters(self) -> dict[str, float | None]:
        """Return the range, and the angle and ratio if the structure is anisotropic."""
        axes = {"angle": self.angle, "ratio": self.ratio} if self.anisotropic else {}
        return {"range": self.range, **axes}

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Report an estimated angle within half a turn."""
        turned = {"angle": values["angle"] % 180} if self.anisotropic and self.angle is None else {}
        return super().with_values({**values, **turned})

    def parameter(self, name: str, block: Array) -> Parameter:
        """Tie bounds and trial values to the data, so that units and rotation do not matter."""
        if name == "ratio":
            return Parameter(name, LEAST_RATIO, 1.0, (1.0,))
        if name == "angle":
            dx, dy = principal_axis(block[:, :2])
            return Parameter(name, -math.inf, math.inf, (math.degrees(math.atan2(dy, dx)),))
        size = extent(block)
        starts = tuple(size * share / self._reach for share in (0.06, 0.25, 1.0))
        return Parameter(name, size * RANGE_BOUNDS[0], size * RANGE_BOUNDS[1], starts)

    def correlate(
        self, pairs: Pairs, shape: Mapping[str, float], wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Return the correlations, and their derivatives in the working scale of `wrt`."""
        if self.anisotropic:
            a, b = (self._axes(sites.blocks[self.key], shape) for sites in (pairs.a, pairs.b))
            along, across, *others = map(pairs.apart, a, b)
            sideways = np.square(across)
            squared = sum(map(np.square, others), np.square(along) + sideways)
            u = np.sqrt(squared)
        else:
            u = pairs.distance(self.key) * (1 / shape["range"])
        rho = self._rho(u, shape)
        if not wrt:
            return rho, []
        slopes = {"range": self._drho_dlog_range(u, rho, shape)}
        if self.anisotropic:  # In place, because these lines are the hot spot of large fits.
            squared += 1e-300
            per_area = np.divide(slopes["range"], squared, out=squared)
            slopes["ratio"] = np.multiply(sideways, per_area, out=sideways)
            for factor in (across, per_area, 1 / shape["ratio"] - shape["ratio"]):
                along *= factor
            slopes["angle"] = along
        return rho, [slopes[n] if n in slopes else self._extra(u, rho, shape) for n in wrt]

    def metric(self, block: Array, shape: Mapping[str, float]) -> Array:
        """Return points whose Euclidean distances are u."""
        return np.stack(self._axes(block, shape), axis=-1)

    def _axes(self, block: Array, shape: Mapping[str, float]) -> list[Array]:
        """Return the coordinates in ranges: along the long axis, across it, and any others."""
        axes = [block[..., axis] / shape["range"] for axis in range(block.shape[-1])]
        if self.anisotropic:
            angle, (x, y) = math.radians(shape["angle"]), axes[:2]
            cos, sin = math.cos(angle), math.sin(angle)
            axes[:2] = cos * x + sin * y, (cos * y - sin * x) / shape["ratio"]
        return axes
