"""Priors for ``method="bayes"``: what is believed of the covariance before the data are seen."""

from dataclasses import dataclass, fields

import numpy as np

from spatreg.errors import InputError, check_number

__all__ = ["PC"]

Statement = tuple[float, float]


@dataclass(frozen=True, repr=False)
class PC:
    """Penalised-complexity priors, which favour the simpler model until the data say otherwise.

    Each is set by a pair of a value and a probability. What is left as None is scaled to the data,
    so that no result depends on units. The coefficients have flat priors.

    Parameters
    ----------
    range : (float, float), optional
        (r, p) means P(range < r) = p, with r in the units of the covariance's own ``range``. By
        default there is a chance of 5% that the correlation dies away within 1/40 of the
        extent of the sites, or within extent / √n for n > 1,600 sites.
    sd : (float, float), optional
        (s, p) means P(sd > s) = p, for the roots of the psill, of the nugget and of the variance
        of each random term. By default p is 5%, and s is five times the standard deviation of
        the least-squares residuals, or 3 on the link scale of a `GLMM`.
    rho : (float, float), optional
        (u, p) means P(rho > u) = p, for the correlation of neighbours under `spatreg.cov.AR1`. The
        default is (0.5, 0.75).

    References
    ----------
    Simpson and others (2017), Statistical Science 32, 1-28.
    Fuglstad and others (2019), Journal of the American Statistical Association 114, 445-452.
    Sørbye and Rue (2017), Journal of Time Series Analysis 38, 923-935.

    Examples
    --------
    >>> PC(range=(100, 0.05), sd=(1, 0.05))
    PC(range=(100, 0.05), sd=(1, 0.05))
    """

    range: Statement | None = None
    sd: Statement | None = None
    rho: Statement | None = None

    def __post_init__(self) -> None:
        for name, bounds in (("range", (0, np.inf)), ("sd", (0, np.inf)), ("rho", (-1, 1))):
            if (pair := getattr(self, name)) is None:
                continue
            if not isinstance(pair, tuple | list | np.ndarray) or np.size(pair) != 2:
                raise InputError(
                    f"The prior's {name} must be a value and a probability, as in "
                    f"{name}=(0.5, 0.05), not {pair!r}."
                )
            check_number(f"The value in the prior's {name}", pair[0], *bounds)
            check_number(f"The probability in the prior's {name}", pair[1], 0, 1)
            object.__setattr__(self, name, (float(pair[0]), float(pair[1])))

    def __repr__(self) -> str:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        parts = (f"{name}=({pair[0]:.6g}, {pair[1]:.6g})" for name, pair in given.items() if pair)
        return f"PC({', '.join(parts)})"
