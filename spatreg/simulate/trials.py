"""The simulated field trials of Hawinkel et al. (2022)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from spatreg._types import Array, Columns, Seed, Table
from spatreg.cov import Gaussian
from spatreg.cov.sites import COORDS, Sites
from spatreg.cov.structure import Structure
from spatreg.cov.terms import field_terms
from spatreg.data.locations import locate
from spatreg.errors import InputError, check_choice, check_count, check_number
from spatreg.solvers.dense import DenseCovariance
from spatreg.solvers.linalg import cholesky

PATTERNS = ("none", "linear", "edge", "gaussian")


@dataclass(frozen=True, eq=False)
class FieldTrial:
    """A simulated trial and its truth.

    Attributes
    ----------
    data : DataFrame
        A row for each plot: its place ``x, y``, its ``ring``, the features, and the outcome ``z``.
    effects : Series
        The true coefficient of each feature; zero for most.
    spatial : Series of bool
        Which features have the pattern `regressors`. The others are independent noise.
    outcome, regressors : str
        The patterns.
    size : int
        The side of the grid.

    Examples
    --------
    >>> import spatreg as sr
    >>> trial = sr.simulate.field_trial(n=50, p=10)
    >>> trial.active, int((trial.effects != 0).sum())
    (['f2', 'f8'], 2)
    >>> len(trial.new_field(30).data)  # other plots with the same effects, to test a model on
    30
    """

    data: pd.DataFrame
    effects: pd.Series
    spatial: pd.Series
    outcome: str
    regressors: str
    size: int

    @property
    def features(self) -> list[str]:
        """The names of the features."""
        return list(self.effects.index)

    @property
    def active(self) -> list[str]:
        """The names of the features that have an effect."""
        return list(self.effects.index[self.effects != 0])

    @property
    def formula(self) -> str:
        """The outcome on all features."""
        return "z ~ " + " + ".join(self.features)

    def new_field(
        self,
        n: int | None = None,
        *,
        size: int | None = None,
        spatial: bool = True,
        random_state: Seed = 1,
    ) -> Self:
        """Draw another field with the same effects, and patterns of the same kinds.

        Parameters
        ----------
        n, size : int, optional
            The number of plots and the side of the grid; by default as in this trial.
        spatial : bool, default True
            False leaves out every pattern, as for plants from many fields.
        random_state : int, Generator or None, default 1

        Returns
        -------
        FieldTrial
        """
        rng = np.random.default_rng(random_state)
        size = self.size if size is None else size
        sites = _sites(len(self.data) if n is None else n, size, rng)
        outcome, regressors = (self.outcome, self.regressors) if spatial else ("none", "none")
        marked = self.spatial.to_numpy()
        features = np.empty((len(sites), len(marked)))
        features[:, ~marked] = _draw(sites, size, "none", int((~marked).sum()), rng)
        features[:, marked] = _draw(sites, size, regressors, int(marked.sum()), rng)
        z = features @ self.effects.to_numpy() + _draw(sites, size, outcome, 1, rng)[:, 0]
        data = _table(sites, size, {**dict(zip(self.features, features.T, strict=True)), "z": z})
        return replace(self, data=data, outcome=outcome, regressors=regressors, size=size)


def field_pattern(
    locations: Table,
    pattern: str,
    *,
    n: int | None = None,
    size: int | None = None,
    coords: Columns = None,
    random_state: Seed = 0,
) -> Array:
    """Draw one of four patterns on the plots of a square field.

    Parameters
    ----------
    locations : array of shape (rows, 2), or DataFrame
        The column and row of each plot, counted from 1.
    pattern : {"none", "linear", "edge", "gaussian"}
        Unit noise alone; noise on a plane with slopes uniform in ±0.5; noise plus b / ring, where
        b is normal with variance 50; or a field with covariance 0.25 I + 0.75 exp(−(d / 7.5)²).
    n : int, optional
        The number of independent draws, each with its own slopes or b.
    size : int, optional
        The side of the field; by default the largest coordinate.
    coords : pair of str, optional
        By default ``("x", "y")`` for a table, and both columns of an array.
    random_state : int, Generator or None, default 0

    Returns
    -------
    ndarray of shape (rows,), or (rows, n) if `n` is given

    Examples
    --------
    Under an edge effect, a corner plot varies more from draw to draw than the central one.

    >>> import spatreg as sr
    >>> plots = [(x, y) for x in range(1, 6) for y in range(1, 6)]
    >>> draws = sr.simulate.field_pattern(plots, "edge", n=2000)
    >>> draws[[0, 12]].std(axis=1).round().tolist()
    [7.0, 3.0]
    """
    check_count("n", 1 if n is None else n)
    if coords is None:
        coords = ("x", "y") if hasattr(locations, "columns") else (0, 1)
    sites = locate(locations, coords, None, "field_pattern")[1]
    side = sites.max() if size is None else size
    if sites.shape[1] != 2 or (pattern == "edge" and (sites.min() < 1 or sites.max() > side)):
        raise InputError(f"Give each plot's column and row, both between 1 and size={side:g}.")
    draws = _draw(sites, side, pattern, n or 1, np.random.default_rng(random_state))
    return draws[:, 0] if n is None else draws


def field_trial(
    n: int = 100,
    p: int = 1,
    *,
    outcome: str = "gaussian",
    regressors: str = "gaussian",
    effect_sd: float = 0.5,
    size: int = 15,
    random_state: Seed = 0,
) -> FieldTrial:
    """Draw an observational trial: features and an outcome on random plots of a square grid.

    Half of the features are spatial, and a fifth of each half have effects. A single feature is
    spatial and has an effect. The paper has ``n=100`` with ``p=1`` or 50, and ``n=50`` with
    ``p=100`` to 300.

    Parameters
    ----------
    n : int, default 100
        The number of plots.
    p : int, default 1
        The number of features, which are named ``f1``, ``f2`` and so on.
    outcome, regressors : {"none", "linear", "edge", "gaussian"}
        The patterns, as in `field_pattern`. Each variable has a draw of its own.
    effect_sd : float, default 0.5
        The standard deviation of the normal effects. With 0 there are none.
    size : int, default 15
        The side of the grid.
    random_state : int, Generator or None, default 0

    Returns
    -------
    FieldTrial

    Examples
    --------
    >>> import spatreg as sr
    >>> trial = sr.simulate.field_trial(n=50, p=2)
    >>> len(trial.data)
    50
    """
    check_count("p", p)
    check_number("effect_sd", effect_sd, 0, closed="[")
    rng = np.random.default_rng(random_state)
    spatial, effects = rng.permutation(p) < (p + 1) // 2, np.zeros(p)
    for half, least in ((spatial, 1), (~spatial, 0)):
        count = max(round(half.sum() / 5), least)
        effects[np.flatnonzero(half)[rng.permutation(half.sum())[:count]]] = rng.normal(size=count)
    names = pd.Index([f"f{j + 1}" for j in range(p)])
    truth = pd.Series(effect_sd * effects, names), pd.Series(spatial, names)
    return FieldTrial(pd.DataFrame(), *truth, outcome, regressors, size).new_field(
        n, random_state=rng
    )


def checkerboard_trial(
    square: int = 6,
    *,
    outcome: str = "gaussian",
    effect: float = 0.0,
    n: int | None = None,
    size: int = 18,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Draw an experiment in which treatment and control alternate in squares.

    Parameters
    ----------
    square : int, default 6
        The side of a square, in plots. The paper has 9, 6 and 3.
    outcome : {"none", "linear", "edge", "gaussian"}
        The pattern of the outcome, as in `field_pattern`.
    effect : float, default 0
        What the treatment adds.
    n : int, optional
        The number of random plots that are measured; by default all. The paper has 100.
    size : int, default 18
        The side of the grid.
    random_state : int, Generator or None, default 0

    Returns
    -------
    DataFrame
        A row for each plot: ``x, y, ring``, the ``treatment`` as 0 or 1, and the outcome ``z``.

    Examples
    --------
    >>> import spatreg as sr
    >>> trial = sr.simulate.checkerboard_trial(square=3, size=6)
    >>> trial["treatment"].value_counts().tolist()
    [18, 18]
    """
    check_count("square", square)
    check_count("size", size, square + 1)
    check_number("effect", effect)
    rng = np.random.default_rng(random_state)
    sites = _sites(size**2 if n is None else n, size, rng)
    treatment = ((sites - 1) // square).sum(axis=1) % 2
    z = effect * treatment + _draw(sites, size, outcome, 1, rng)[:, 0]
    return _table(sites, size, {"treatment": treatment, "z": z})


def _sites(n: int, size: int, rng: np.random.Generator) -> Array:
    check_count("n", n)
    check_count("size", size)
    if n > size**2:
        raise InputError(f"n={n:,} is more than the {size**2:,} plots of the grid. Raise size.")
    return 1 + np.column_stack(np.divmod(np.sort(rng.choice(size**2, n, replace=False)), size))


def _rings(sites: Array, size: float) -> Array:
    return np.minimum(sites, size + 1 - sites).min(axis=1)


def _table(sites: Array, size: int, columns: dict[str, Array]) -> pd.DataFrame:
    return pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "ring": _rings(sites, size)} | columns)


def _draw(sites: Array, size: float, pattern: str, count: int, rng: np.random.Generator) -> Array:
    check_choice("The pattern", pattern, PATTERNS)
    noise = rng.standard_normal((len(sites), count))
    if pattern == "linear":
        return noise + sites @ rng.uniform(-0.5, 0.5, (2, count))
    if pattern == "edge":
        return noise + rng.normal(0, np.sqrt(50), count) / _rings(sites, size)[:, None]
    if pattern == "gaussian":
        where = Sites({COORDS: sites.astype(float)})
        structure = Structure(field_terms(Gaussian(0.75, 7.5)), 0.25, where)
        return cholesky(DenseCovariance(structure, where).lower(np.zeros(0))[0]) @ noise
    return noise
