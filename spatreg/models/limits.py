"""Robust limits: those of a total, fitted to a model's own leave-one-out errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtri, ndtri, stdtrit

from spatreg._types import Mask, Matrix, Vector
from spatreg.distances import row_blocks
from spatreg.errors import warn
from spatreg.models.predictive import Predictive

#: Beyond this the cube root in Hall's transformation would throw one limit far out.
_MOST_BEND = 0.12
#: A held-out variance above this multiple of the model's gets a warning.
_DOUBTFUL = 1.5
_FEWEST_ROWS = 3
#: The weights of a small area are evened out until about this many rows speak for it.
_SPEAKING = 20
_GATHERED: ContextVar[list[Matrix] | None] = ContextVar("gathered", default=None)


class HeldOut(NamedTuple):
    """The training rows' leave-one-out errors, which are NaN where they do not exist.

    Attributes
    ----------
    errors, variances : ndarray of shape (n,)
        Each row less its prediction from the others, and the model's variance of that.
    noise : ndarray of shape (n,), optional
        The variance of each row's independent error; by default the same for all.
    """

    errors: Vector
    variances: Vector
    noise: Vector | None = None

    @property
    def known(self) -> Mask:
        """Which rows have an error that can be set against its variance."""
        return np.isfinite(self.errors) & np.isfinite(self.variances) & (self.variances > 0)


class Evidence(NamedTuple):
    """What the held-out errors say about the error of each total.

    Attributes
    ----------
    ratio : ndarray
        The held-out variance over the model's.
    rows : ndarray
        The number of equally weighted rows that `ratio` is worth.
    df : ndarray
        The degrees of freedom of the held-out variance.
    bend, shift : ndarray
        The studentised error t is near to symmetric as t + bend·t² + shift.
    """

    ratio: Vector
    rows: Vector
    df: Vector
    bend: Vector
    shift: Vector


def evidence(
    held: HeldOut,
    weights: Matrix | csr_array,
    sums: csr_array,
    share: Vector | None = None,
    noise: Vector | None = None,
) -> Evidence:
    """Weigh the held-out errors e, of variances d, as they count in each total.

    A row stands for its own error, with the weight λ, and for 1/n of the units' noise:

        w = λ² + Σb²/n,   S = Σwe²,   ratio = S / Σwd,   df = 2S² / Σw²(e² − ratio·d)².

    The total's error has the skewness K = (Σλ³e³ − Σb³·mean(e³)) / S^1.5, and its covariance with
    S is C = Σλwe³ in the same unit. The studentised error then has the mean −C/2 and the third
    cumulant K − 3C, which bend = (3C − K)/6 and shift = K/6 remove. Where the units far outnumber
    the rows C is K, and these are the terms of Hall (1992).

    Parameters
    ----------
    held : HeldOut
    weights : array of shape (totals, n)
        λ, the weights on the training rows.
    sums : sparse array of shape (totals, m)
        b, the weights on the units.
    share : ndarray of shape (m,), optional
        As `Sums.noise`.
    noise : ndarray of shape (m,), optional
        The noise variance of one plot at each unit, to set against `held.noise`.

    References
    ----------
    Hall (1992), Journal of the Royal Statistical Society B 54, 221-228.
    """
    known, count = held.known, sums.shape[0]
    result = np.tile([[1.0], [1.0], [np.inf], [0.0], [0.0]], count)
    if (n := int(known.sum())) < _FEWEST_ROWS:
        return Evidence(*result)
    unit = held.variances[known].mean()
    e, d = held.errors[known] / np.sqrt(unit), held.variances[known] / unit
    share = np.ones(sums.shape[1]) if share is None else share
    relative = np.ones(sums.shape[1])
    if noise is not None and held.noise is not None and held.noise[known].any():
        relative = noise / held.noise[known].mean()
    second = sums.power(2) @ (share * relative) / n
    third = sums.power(3) @ (share**2 * relative**1.5) / n
    squares, cubes = e**2, e**3
    for block in row_blocks(count, len(known), 1 << 20):
        part = weights[block]
        own = (part if isinstance(part, np.ndarray) else part.toarray())[:, known]
        w, kept = _evened(own**2 + second[block, None], d)
        own, third[block] = own * np.sqrt(kept)[:, None], third[block] * kept**1.5
        used = np.flatnonzero(w @ squares > 0)
        at, size = block.start + used, w[used] @ squares
        own, w = own[used] / np.sqrt(size)[:, None], w[used] / size[:, None]  # S is 1.
        ratio = 1 / (w @ d)
        scatter = ((w * (squares - ratio[:, None] * d)) ** 2).sum(axis=1)
        skewness = (own * own * own) @ cubes - third[at] * cubes.sum() / size**1.5
        bend = (3 * (own * w) @ cubes - skewness) / 6
        kept = _MOST_BEND / np.maximum(np.abs(bend), _MOST_BEND)
        df = 2 / np.clip(scatter, 2 / n, 1)
        result[:, at] = ratio, 1 / (ratio**2 * (w**2 @ d**2)), df, kept * bend, kept * skewness / 6
    return Evidence(*result)


def _evened(w: Matrix, d: Vector) -> tuple[Matrix, Vector]:
    """Mix weights that rest on a few rows with equal ones; return the share that is kept too.

    The errors of the two or three plots beside a stand are too few to estimate its variance.
    """
    size = w @ d
    excess = (w / np.where(size > 0, size, 1)[:, None]) ** 2 @ d**2 - d @ d / d.sum() ** 2
    kept = 1 / np.sqrt(np.maximum(excess * _SPEAKING, 1))
    return kept[:, None] * w + ((1 - kept) * size / d.sum())[:, None], kept


def multiples(found: Evidence, df: Vector | None, level: float) -> tuple[Vector, Vector, Vector]:
    """Return how many of the model's se the limits lie below and above, and the model's number.

    A sample that lacks the rare large errors cannot show that one side is safe, so neither limit
    is nearer than the model's.
    """
    tail = (1 + level) / 2
    model = np.full(len(found.df), ndtri(tail)) if df is None else stdtrit(df, tail)
    quantile = np.fmax(stdtrit(found.df, tail), model)

    def error_at(x: Vector) -> Vector:
        root = np.cbrt(1 + 3 * found.bend * (x - found.shift))
        return 3 * (x - found.shift) / (root**2 + root + 1)  # (root − 1) / bend, even at 0

    stretch = np.sqrt(np.maximum(found.ratio, 1))
    below, above = stretch * error_at(quantile), -stretch * error_at(-quantile)
    return np.maximum(below, model), np.maximum(above, model), model


def columns(total: Predictive, found: Evidence | None, level: float) -> Matrix:
    """Return `Predictive.columns`, with robust limits if there is evidence."""
    if found is None:
        return total.columns(level)
    check_variance(found, total.se)
    below, above, _ = multiples(found, total.df, level)
    centre, se = total.location, total.se
    return np.column_stack([centre, se, centre - below * se, centre + above * se])


def check_variance(found: Evidence, se: Vector) -> None:
    """Warn if the held-out errors are much larger than the model allows for some total."""
    with one_warning() as gathered:
        gathered.append(np.array([found.ratio, found.rows])[:, se > 0])


@contextmanager
def one_warning() -> Iterator[list[Matrix]]:
    """Judge all the totals within together, for one warning at most.

    Among many totals, or with few rows behind one, a ratio must also be beyond chance.
    """
    if (gathered := _GATHERED.get()) is not None:
        yield gathered
        return
    gathered = [np.zeros((2, 0))]
    token = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)
    ratio, rows = np.hstack(gathered)
    chance = chdtri(rows, 0.05 / max(len(ratio), 1)) / rows
    if (doubtful := ratio > np.maximum(chance, _DOUBTFUL)).any():
        several = f"{doubtful.sum():,} of the {len(ratio):,} totals is up to"
        warn(
            f"The held-out variance of {several if len(ratio) > 1 else 'the total is'} "
            f"{ratio[doubtful].max():.1f} times the model's, so se is too small: the model misses "
            "the plots there by more than it expects. The limits allow for that, so report them, "
            "and not a multiple of se."
        )
