"""The correlation functions. Throughout, u = distance / range."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from spatreg._types import Array, Columns, Indices
from spatreg.cov._base import Covariance, Family
from spatreg.cov._bessel import bessel_term
from spatreg.cov._distance_family import DistanceFamily
from spatreg.cov.kernels import Parameter
from spatreg.cov.sites import Pairs
from spatreg.errors import InputError, check_count, suggestion

Shape = Mapping[str, float]

# exp(-230) is 1e-100. Smaller values would breed subnormal numbers, which slow LAPACK tenfold.
_FAR = 230.0


def _decay(exponent: Array) -> Array:
    negated = np.negative(exponent)
    if negated.min(initial=0.0) < -_FAR:
        np.maximum(negated, -_FAR, out=negated)
    return np.exp(negated, out=negated)


class Exponential(DistanceFamily):
    """Correlation exp(−u).

    Parameters
    ----------
    psill : float, optional
        The variance of the spatial field. None is estimated, as for every parameter.
    range : float, optional
        The distance that scales u: in the units of the coordinates, or km for longitude and
        latitude. With anisotropy it is measured along the long axis.
    anisotropic : bool, default False
        Whether the range depends on direction. Giving `angle` or `ratio` implies it.
    angle : float, optional
        The long axis, in degrees anticlockwise from +x.
    ratio : float, optional
        The short range over the long one, in (0, 1].
    on : str or sequence of str, optional
        Columns to measure distance on, in place of the coordinates. Dates count in days.

    Examples
    --------
    >>> float(Exponential(range=100).correlation(50).round(2))
    0.61
    """

    _reach = 3.0

    def _rho(self, u: Array, shape: Shape) -> Array:
        return _decay(u)

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        return u * rho


class Gaussian(DistanceFamily):
    """Correlation exp(−u²). The parameters are those of `Exponential`.

    Examples
    --------
    >>> float(Gaussian(range=100).correlation(50).round(2))
    0.78
    """

    _reach = 1.7
    rough = True

    def _rho(self, u: Array, shape: Shape) -> Array:
        return _decay(u * u)

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        return 2 * u * u * rho


class _Compact(DistanceFamily):
    rough = True

    @property
    def practical_range(self) -> float:
        """The range itself, at which the correlation reaches zero."""
        return self._known()["range"]


class Spherical(_Compact):
    """Correlation 1 − 1.5u + 0.5u³ up to u = 1. The parameters are those of `Exponential`.

    Examples
    --------
    >>> float(Spherical(range=100).correlation(50).round(2))
    0.31
    """

    def _rho(self, u: Array, shape: Shape) -> Array:
        u = np.minimum(u, 1.0)
        return 1 - u * (1.5 - 0.5 * u * u)

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        u = np.minimum(u, 1.0)
        return 1.5 * u * (1 - u * u)


class Cubic(_Compact):
    """Correlation 1 − 7u² + 8.75u³ − 3.5u⁵ + 0.75u⁷ up to u = 1.

    The parameters are those of `Exponential`.

    Examples
    --------
    >>> float(Cubic(range=100).correlation(50).round(2))
    0.24
    """

    def _rho(self, u: Array, shape: Shape) -> Array:
        u = np.minimum(u, 1.0)
        u2 = u * u
        return 1 - u2 * (7 - u * (8.75 - u2 * (3.5 - 0.75 * u2)))

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        u = np.minimum(u, 1.0)
        u2 = u * u
        return u2 * (14 - u * (26.25 - u2 * (17.5 - 5.25 * u2)))


class Wave(DistanceFamily):
    """Correlation sin(u) / u. The parameters are those of `Exponential`.

    Examples
    --------
    >>> float(Wave(range=100).correlation(50).round(2))
    0.96
    """

    _reach = 6.0
    rough = True

    def _rho(self, u: Array, shape: Shape) -> Array:
        return np.sinc(u / np.pi)

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        return rho - np.cos(u)


@dataclass(frozen=True, repr=False)
class Cauchy(DistanceFamily):
    """Correlation (1 + u²)^(−shape).

    Parameters
    ----------
    shape : float, optional
        How fast the tail decays. An estimate stays within [0.05, 20]. The other parameters are
        those of `Exponential`.

    Examples
    --------
    >>> float(Cauchy(range=100, shape=1).correlation(50).round(2))
    0.8
    """

    _: KW_ONLY
    shape: float | None = None

    _reach = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("shape", 0)

    def shape_parameters(self) -> dict[str, float | None]:
        """Add the shape of the tail."""
        return {**super().shape_parameters(), "shape": self.shape}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Describe a free parameter."""
        if name == "shape":
            return Parameter(name, 0.05, 20.0, (1.0,))
        return super().parameter(name, block)

    def _rho(self, u: Array, shape: Shape) -> Array:
        return _decay(shape["shape"] * np.log1p(u * u))

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        return 2 * shape["shape"] * rho * u * u / (1 + u * u)

    def _extra(self, u: Array, rho: Array, shape: Shape) -> Array:
        return -shape["shape"] * rho * np.log1p(u * u)


@dataclass(frozen=True, repr=False)
class Matern(DistanceFamily):
    """Correlation 2^(1−ν) η^ν K_ν(η) / Γ(ν), with η = √(2ν)·u.

    Parameters
    ----------
    smoothness : float, optional
        ν, at most 30. The values 0.5, 1.5 and 2.5 have closed forms and are faster. An
        estimate stays within [0.1, 10]. The other parameters are those of `Exponential`.

    Examples
    --------
    >>> float(Matern(range=100, smoothness=1.5).correlation(50).round(2))
    0.78
    """

    _: KW_ONLY
    smoothness: float | None = None

    _reach = 2.7

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("smoothness", 0, 30, closed="]")

    def shape_parameters(self) -> dict[str, float | None]:
        """Add the smoothness."""
        return {**super().shape_parameters(), "smoothness": self.smoothness}

    def parameter(self, name: str, block: Array) -> Parameter:
        """Describe a free parameter."""
        if name == "smoothness":
            return Parameter(name, 0.1, 10.0, (0.5, 1.5))
        return super().parameter(name, block)

    def _rho(self, u: Array, shape: Shape) -> Array:
        nu = shape["smoothness"]
        eta = math.sqrt(2 * nu) * u
        if nu in (0.5, 1.5, 2.5):
            return _decay(eta) * (1 + (nu > 1) * eta + (nu > 2) * eta * eta / 3)
        return bessel_term(eta, nu, nu, nu, at_zero=1.0)

    def _drho_dlog_range(self, u: Array, rho: Array, shape: Shape) -> Array:
        nu = shape["smoothness"]
        eta = math.sqrt(2 * nu) * u
        if nu == 0.5:
            return rho * eta
        if nu == 1.5:
            return rho * eta * eta / (1 + eta)
        if nu == 2.5:
            return rho * eta * eta * (1 + eta) / (3 + eta * (3 + eta))
        return bessel_term(eta, nu, nu + 1, nu - 1, at_zero=0.0)

    def _extra(self, u: Array, rho: Array, shape: Shape) -> Array:
        # K has no closed derivative in its order, so this one is a central difference.
        step = 1e-4
        above, below = (
            self._rho(u, {"smoothness": shape["smoothness"] * math.exp(s)}) for s in (step, -step)
        )
        return (above - below) / (2 * step)


@dataclass(frozen=True, repr=False)
class AR1(Family):
    """Correlation rho^|lag| along one column of whole numbers, such as a field's rows.

    Parameters
    ----------
    on : str
        The column. Gaps count: rows 3 and 5 are two steps apart, whether or not row 4 is there.
    psill : float, optional
    rho : float, optional
        The correlation of two rows that are one `step` apart, in (−1, 1).
    step : int, optional
        That distance in the column's units; by default 1. The fit is the same in any whole units,
        such as plots or centimetres. An estimate of rho is given for one unit, or if it is
        negative, with the step of the data.

    Examples
    --------
    >>> AR1('col') * AR1('row', rho=0.5)
    AR1(on='col') * AR1(on='row', rho=0.5)
    """

    on: Columns
    psill: float | None = None
    rho: float | None = None
    _: KW_ONLY
    step: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on is None or (isinstance(self.on, tuple) and len(self.on) != 1):
            raise InputError("AR1 runs along one column. For a trial, use AR1('col') * AR1('row').")
        self._check("rho", -1, 1)
        check_count("step of AR1", 1 if self.step is None else self.step)

    @property
    def practical_range(self) -> float:
        """The lag at which the size of the correlation falls to 0.05."""
        if self.rho is None:
            raise InputError(f"{self!r} has no rho. Give one, or use a fitted model's covariance_.")
        return (self.step or 1) * math.log(0.05) / math.log(abs(self.rho)) if self.rho else 0.0

    def shape_parameters(self) -> dict[str, float | None]:
        """Return rho."""
        return {"rho": self.rho}

    def adapted(self, block: Array) -> Self:
        """Count in the largest step that divides every lag, if rho is to be estimated."""
        if self.rho is not None or self.step is not None:
            return self
        return replace(self, step=int(np.gcd.reduce(self._whole(_gaps(block)))) or None)

    def with_values(self, values: Shape) -> Self:
        """Give an estimate of rho for one unit of the column, unless its sign needs the step."""
        fitted, step = super().with_values(values), self.step or 1
        if self.rho is not None or (values["rho"] < 0 and step > 1):
            return fitted
        return replace(fitted, rho=values["rho"] ** (1 / step), step=None)

    def parameter(self, name: str, block: Array) -> Parameter:
        """Tie the bound and the trial values of rho to the usual gap between rows."""
        power = min((self.step or 1) / float(np.median(_gaps(block))), 1.0)
        return Parameter(name, -0.9999, 0.9999**power, (0.3**power, 0.8**power))

    def correlate(
        self, pairs: Pairs, shape: Shape, wrt: Sequence[str] = ()
    ) -> tuple[Array, list[Array]]:
        """Look the correlation of each lag up in a table, unless that is the larger."""
        lag, rho = self._whole(pairs.distance(self.key)), shape["rho"]
        tabled = (longest := lag.max(initial=0)) < lag.size
        steps = (np.arange(longest + 1) if tabled else lag) / (self.step or 1)

        def power(exponent: Array) -> Array:
            # Between whole steps, a negative rho goes on as a damped cosine.
            sign = np.cos(np.pi * exponent) if rho < 0 else 1.0
            size = max(abs(rho), 1e-100) ** exponent
            return np.where(size > 1e-100, sign * size, 0.0)

        values = [power(steps), *(steps * power(steps - 1) * (1 - rho * rho) for _ in wrt)]
        first, *slopes = (value[lag] for value in values) if tabled else values
        return first, slopes

    def metric(self, block: Array, shape: Shape) -> Array:
        """Return points whose distances are minus the log of the correlation."""
        return block * (-math.log(max(abs(shape["rho"]), 1e-3)) / (self.step or 1))

    def _whole(self, distance: Array) -> Indices:
        lag = (distance + 0.5).astype(np.intp)
        if np.abs(distance - lag).max(initial=0) > 1e-6:
            raise InputError(
                f"AR1 counts whole steps, but {self.on!r} has fractional lags. Number the rows or "
                f"columns of the field, or use Exponential(on={self.on!r})."
            )
        return lag


def _gaps(block: Array) -> Array:
    """Return the distances between successive values of one column."""
    gaps = np.diff(np.unique(block))
    return gaps[gaps > 1e-6] if (gaps > 1e-6).any() else np.ones(1)


FAMILIES: dict[str, type[DistanceFamily]] = {
    family.__name__.lower(): family
    for family in (Exponential, Gaussian, Spherical, Matern, Cubic, Cauchy, Wave)
}


#: A covariance, a family, or the name of one.
CovarianceLike = Covariance | type[DistanceFamily] | str


def as_covariance(covariance: CovarianceLike) -> Covariance:
    """Return the covariance that an argument stands for."""
    if isinstance(covariance, Covariance):
        return covariance
    if isinstance(covariance, type) and covariance in FAMILIES.values():
        return covariance()
    if covariance == "auto":
        raise InputError(
            "covariance='auto' serves only GLS and SLM, which compare fits. "
            "Name a family, as in covariance='exponential'.",
            arguments=["covariance="],
        )
    if isinstance(covariance, str) and covariance in FAMILIES:
        return FAMILIES[covariance]()
    raise InputError(
        f"covariance={covariance!r} is neither a family's name nor an object such as "
        f"sr.cov.Exponential(). {suggestion(covariance, FAMILIES)}",
        arguments=["covariance="],
    )
