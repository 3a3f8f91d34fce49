"""Variance functions, for errors that are larger in some rows than in others.

Each gives a factor D for every row, which multiplies the standard deviation of its field and of its
noise. As in `spatreg.cov`, a parameter left as None is estimated, and a number is held fixed.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd

from spatreg.errors import InputError, check_number

__all__ = ["ByLevel", "Power"]


@dataclass(frozen=True)
class Power:
    """D = |column|^power, as nlme's ``varPower``.

    Parameters
    ----------
    on : str
        A column, which has no zero in the training rows. A zero in a new row counts as the
        smallest training value. ``"fitted"`` stands for the model's own trend, which is then
        iterated; a trend below a tenth of its average size counts as that tenth.
    power : float, optional
        At 0.5 the variance is in proportion to the column, and at 1 the standard deviation is. An
        estimate stays within ±10.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.SLM("copper ~ log(dist.m)", coords=("x", "y"), variance=Power("fitted"))
    >>> round(model.fit(soil).variance_.power, 2)
    0.76
    """

    on: Hashable
    power: float | None = None

    def __post_init__(self) -> None:
        _check_column(self)
        check_number("power", 0 if self.power is None else self.power)

    def __repr__(self) -> str:
        return f"Power({self.on!r}{'' if self.power is None else f', power={self.power:.6g}'})"


class ByLevel:
    """D is a factor of its own for each level, and 1 for the first, as nlme's ``varIdent``.

    A level that the training rows lack gets the geometric mean of the others, with a warning.

    Parameters
    ----------
    on : str
        The column of levels.
    ratios : Series or dict, optional
        The factor of every level. An estimate stays within 0.0001 and 10,000.

    Examples
    --------
    >>> import spatreg as sr
    >>> wheat = sr.datasets.load("wheat2")
    >>> model = sr.GLS("yield ~ block", covariance=None, variance=ByLevel("block")).fit(wheat)
    >>> sd = wheat.groupby("block")["yield"].std()
    >>> bool((model.variance_.ratios - sd / sd["B1"]).abs().max() < 1e-3)
    True
    """

    def __init__(
        self, on: Hashable, ratios: pd.Series | Mapping[Hashable, float] | None = None
    ) -> None:
        self.on, self._ratios = on, None
        _check_column(self)
        if ratios is not None:
            if not isinstance(ratios, pd.Series | Mapping):
                raise InputError(f"ratios must be a dict or a Series by level, not {ratios!r}.")
            self._ratios = dict(ratios)
            for level, ratio in self._ratios.items():
                check_number(f"The ratio of {level!r}", ratio, 0)

    @property
    def ratios(self) -> pd.Series | None:
        """The ratio of each level's standard deviation to that of the first level."""
        if self._ratios is None:
            return None
        return pd.Series(self._ratios, dtype=float).rename_axis(index=[self.on])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByLevel) and (self.on, self._ratios) == (other.on, other._ratios)

    def __hash__(self) -> int:
        return hash(self.on)

    def __repr__(self) -> str:
        shown = ", ".join(f"{level!r}: {r:.4g}" for level, r in (self._ratios or {}).items())
        return f"ByLevel({self.on!r}{f', ratios={{{shown}}}' * bool(shown)})"


def _check_column(function: Power | ByLevel) -> None:
    if function.on is None or not pd.api.types.is_scalar(function.on):
        name = type(function).__name__
        raise InputError(f"{name} takes the name of one column, not {function.on!r}.")
