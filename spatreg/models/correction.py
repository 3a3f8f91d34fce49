"""The way back from a transformed response that is not Gaussian.

The usual back-transform is unbiased only for Gaussian errors of one variance. With zeros it can be
several times too high. Where the leave-one-out errors speak against it, it only orders the rows,
and the level comes from a fit of the response itself to the leave-one-out predictions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaincinv, logsumexp, ndtr

from spatreg._types import Mask, Matrix, Vector
from spatreg.diagnostics.spread import growth_score
from spatreg.models.predictive import Predictive
from spatreg.models.transforms import TRANSFORMS

_FEWEST_ROWS = 8
#: Shapiro and Wilk's test is tabulated up to this many rows.
_MOST_TESTED = 5000
#: This share of the mean keeps the logarithm of a prediction of zero finite.
_LIFT = 0.01
#: Predictions that miss the sum of the response by less than this share need no correction.
_NEGLIGIBLE = 0.02


def is_gaussian(y: Vector, held: Predictive) -> bool:
    """Tell whether the leave-one-out predictions `held` leave the usual back-transform in place.

    They do if no response is zero or shares the least value, the errors pass a test of normality,
    their size is unrelated to the prediction, and the back-transformed predictions add up.
    """
    from scipy.stats import shapiro

    assert held.transform is not None and held.scale is not None
    known = _known(held)
    if known.sum() < _FEWEST_ROWS:
        return True
    fitted = TRANSFORMS[held.transform].forward(y[known])
    location, scale = held.location[known], held.scale[known]
    if not np.ptp(fitted) or np.abs(fitted - location).max() <= 1e-8 * np.ptp(fitted):
        return True
    if not y.all() or (y == y.min()).sum() > 1:
        return False
    if abs(growth_score(fitted, location, scale)) > 2.576:
        return False
    errors = np.sort((fitted - location) / scale)[:: -(-len(scale) // _MOST_TESTED)]
    if shapiro(errors / np.abs(errors).max()).pvalue < 0.04:
        return False
    return _adds_up(y[known], held, known)


def _adds_up(y: Vector, held: Predictive, known: Mask) -> bool:
    """Tell whether the predictions miss the sum of the response by no more than chance.

    The fit has matched the mean and the variance of the errors, so chance lies in the part of each
    gap that these do not explain, as judged from the other rows.
    """
    assert held.transform is not None and held.scale is not None and held.shortfall is not None
    transform, location = TRANSFORMS[held.transform], held.location[known]
    errors = (transform.forward(y) - location) / held.scale[known]
    variance = np.mean(errors**2)
    gaps = y - transform.mean(location, variance * held.shortfall[known])
    slope = (location - location.mean()) / (location.std() or 1.0)
    matched = np.column_stack([errors, errors * slope, errors**2 - variance])
    basis = np.linalg.qr(matched)[0]
    left = np.maximum(1 - (basis**2).sum(axis=1), 1e-8)
    chance = np.linalg.norm((gaps - basis @ (gaps @ basis)) / left)
    return bool(abs(gaps.sum()) <= max(2.5 * float(chance), _NEGLIGIBLE * np.abs(y).sum()))


def _known(held: Predictive) -> Mask:
    assert held.scale is not None
    return np.isfinite(held.location) & (held.scale > 0)


def floor_of(y: Vector, transform: str) -> float:
    """Return the least value that the response can have."""
    return 0.0 if y.min() >= 0 else -TRANSFORMS[transform].shift


@dataclass(frozen=True)
class Correction:
    """The mean μ = floor + exp(level)·z^power of a row whose usual back-transform is floor + z.

    It is fitted by Poisson quasi-likelihood, so the leave-one-out means add up to the sum of the
    response. The power is at most 1: z is shrunk towards the mean, and never spread further. An
    error has `stretch`·(μ − floor)^`growth` times the se of the fitted scale.

    Attributes
    ----------
    floor : float
    bounds : pair of float
        The range of the data on the fitted scale, within which predictions are kept.
    lift : float
        What is added to z.
    level, power, stretch, growth : float

    References
    ----------
    Manning and Mullahy (2001), Journal of Health Economics 20, 461-494.
    """

    floor: float
    bounds: tuple[float, float]
    lift: float = 0.0
    level: float = 0.0
    power: float = 1.0
    stretch: float = 1.0
    growth: float = 0.0

    @classmethod
    def of(cls, y: Vector, held: Predictive) -> "Correction":
        """Fit it to the response and its leave-one-out predictions."""
        assert held.transform is not None and held.scale is not None
        known, fitted = _known(held), TRANSFORMS[held.transform].forward(y)
        found = cls(floor_of(y, held.transform), (fitted.min(), fitted.max()))
        found = replace(found, lift=_LIFT * float(y.mean() - found.floor))
        amount, index = y[known] - found.floor, found.index(held)[known]
        centre = amount @ index / amount.sum()
        power = minimize_scalar(
            lambda power: logsumexp(power * (index - centre)),
            bounds=(0, 1),
            options={"xatol": 1e-9},
        ).x
        level = np.log(amount.sum()) - logsumexp(power * index)
        logs, variances = level + power * index, held.scale[known] ** 2
        squares, centred = (amount - np.exp(logs)) ** 2, logs - logs.mean()
        growth = minimize_scalar(
            lambda growth: (squares / variances) @ np.exp(-2 * growth * centred),
            bounds=(0, 1),
            options={"xatol": 1e-9},
        ).x
        stretch = np.sqrt(squares.sum() / (variances @ np.exp(2 * growth * logs)))
        return replace(found, level=level, power=power, stretch=stretch, growth=growth)

    def index(self, usual: Predictive) -> Vector:
        """Return log z."""
        assert usual.transform is not None and usual.shortfall is not None
        shortfall = np.maximum(usual.shortfall + usual.noise, 0)
        z = TRANSFORMS[usual.transform].mean(np.clip(usual.location, *self.bounds), shortfall)
        return np.log(z - self.floor + self.lift)

    def moments(self, usual: Predictive) -> tuple[Vector, Vector]:
        """Return each row's mean, and its se as a multiple of that on the fitted scale."""
        amount = np.exp(self.level + self.power * self.index(usual))
        return self.floor + amount, self.stretch * amount**self.growth

    def applied(self, usual: Predictive) -> Predictive:
        """Return the distribution with the corrected mean and standard error."""
        mean, slope = self.moments(usual)
        return replace(usual, mean=mean, slope=slope)

    def weights(self, held: Predictive, each: Predictive) -> tuple[Matrix, Matrix]:
        """Return A and B, so that AB′ is how each unit's mean moves with each row's response."""
        known = _known(held)
        origin = self.index(held)[known].mean()
        free = 1 + int(1e-6 < self.power < 1 - 1e-6 and np.ptp(self.index(held)[known]) > 0)

        def design(rows: Predictive) -> tuple[Matrix, Vector]:
            columns = np.vander(self.index(rows) - origin, free)
            return columns, self.moments(rows)[0] - self.floor

        (x, amount), (new, predicted) = design(held), design(each)
        x[~known] = amount[~known] = 0
        return new * predicted[:, None], x @ np.linalg.pinv((x.T * amount) @ x)

    def draws(self, each: Predictive, errors: Matrix) -> Matrix:
        """Turn Gaussian errors into gamma draws that have each row's mean and standard error."""
        assert each.scale is not None
        mean, slope = self.moments(each)
        amount, scale = (mean - self.floor)[:, None], np.maximum(each.scale, 1e-300)[:, None]
        shape = 1 / np.maximum(slope[:, None] * scale / amount, 1e-6) ** 2
        shares = ndtr(np.clip(errors / scale, -8, 8))
        return self.floor + amount * gammaincinv(shape, shares) / shape
