"""Whether held-out errors grow or shrink with the prediction."""

import numpy as np
from scipy.special import ndtr

from spatreg._types import Vector

_FEWEST_ROWS = 12
#: A note needs errors this many times larger in the top third than in the bottom third.
_MUCH_LARGER = 1.5


def growth_score(observed: Vector, predicted: Vector, scale: Vector) -> float:
    """Return the rank correlation of the standardised errors' size with the prediction, as a z.

    It is 0 if the predictions do not rise with the observations. Those of a model with no signal
    fall, since each lacks its own row, and their order is then that of the errors themselves.
    """
    from scipy.stats import rankdata

    size = np.abs(observed - predicted) / scale
    if len(size) < _FEWEST_ROWS or not np.ptp(size) or not np.ptp(predicted):
        return 0.0
    if (observed - observed.mean()) @ (predicted - predicted.mean()) <= 0:
        return 0.0
    return float(np.corrcoef(rankdata(size), rankdata(predicted))[0, 1] * np.sqrt(len(size) - 1))


def growth_notes(observed: Vector, predicted: Vector, scale: Vector) -> list[str]:
    """Return a note for a summary if the errors grow faster than their standard errors do."""
    known = np.isfinite(observed - predicted) & (scale > 0)
    observed, predicted, scale = observed[known], predicted[known], scale[known]
    if ndtr(-growth_score(observed, predicted, scale)) > 0.005:
        return []
    squares = ((observed - predicted) / scale) ** 2
    low, high = np.quantile(predicted, [1 / 3, 2 / 3])
    if squares[predicted >= high].mean() <= _MUCH_LARGER**2 * squares[predicted <= low].mean():
        return []
    return [
        "The held-out errors grow with the prediction, so intervals are too wide for low values "
        "and too narrow for high ones. Give SLM variance=sr.variance.Power('fitted'), or a "
        "response_transform such as 'sqrt' or 'log'."
    ]
