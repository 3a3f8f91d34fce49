"""The artificial forests of Ver Hoef and Temesgen (2013), and their ways to sample plots."""

from functools import lru_cache

import numpy as np
import pandas as pd

from spatreg._types import Array, Columns, Crs, Mask, Seed, Table
from spatreg.cov import Spherical
from spatreg.cov.sites import COORDS, Sites
from spatreg.cov.structure import Structure
from spatreg.cov.terms import field_terms
from spatreg.data.columns import as_table
from spatreg.data.locations import geometry_of, locate
from spatreg.errors import InputError, check_choice, check_count, check_number, counted
from spatreg.mixed.simulation import FieldSampler

_CARRIED = (0.0, 0.5, 0.5, 0.5, 0.0, 0.5, 0.5, 0.5)
_EFFECTS = np.array([-3.0, -2, -1, 0, 0, 1, 2, 3])


def forest_population(
    kind: str = "gaussian", *, side: int = 20, random_state: Seed = 0
) -> pd.DataFrame:
    """Draw a population on a grid, with eight correlated spatial covariates.

    Parameters
    ----------
    kind : {"gaussian", "poisson", "binary"}
        The response is a trend plus a spherical field and noise; counts whose log mean is of that
        form; or whether such a value is above zero.
    side : int, default 20
        The number of cells along each side of the square from −1 to 1.
    random_state : int, Generator or None, default 0

    Returns
    -------
    DataFrame
        Coordinates ``x, y``, covariates ``x1`` to ``x8`` and the response ``z``. ``attrs`` holds
        the ``coords``, and the paper's ``formula``, which omits two covariates that have effects.

    Examples
    --------
    >>> import spatreg as sr
    >>> forest = sr.simulate.forest_population(side=10)
    >>> len(forest), forest.attrs["formula"]
    (100, 'z ~ x1 + x2 + x4 + x5 + x7 + x8')
    """
    check_choice("kind", kind, ("gaussian", "poisson", "binary"))
    check_count("side", side, 2)
    rng, g = np.random.default_rng(random_state), np.arange(1, 9)

    def field(reach: float, psill: float, noise: float) -> Array:
        smooth = np.sqrt(psill) * _unit_field(side, reach).draw(1, rng)[:, 0]
        return smooth + np.sqrt(noise) * rng.standard_normal(side**2)

    if kind == "gaussian":
        ranges, psills, means, noise = g / 4, g * 1.0, g * 1.0, 0.1
        effects, errors = _EFFECTS, (3.0, 20.0, 1.0)
    else:
        ranges, psills, means, noise = g / 2, g / 8, 0.2 * g - 0.6, 0.01
        effects, errors = _EFFECTS / 6, (4.0, 1.0, 0.05)
    fields = [np.zeros(side**2)]
    for carried, reach, psill in zip(_CARRIED, ranges, psills, strict=True):
        fields.append(carried * fields[-1] + field(reach, psill, noise))
    covariates = np.column_stack(fields[1:]) + means
    z = covariates @ effects + field(*errors)
    if kind != "gaussian":
        z = rng.poisson(np.exp(z)) if kind == "poisson" else z > 0
    names = ["x", "y", *(f"x{number}" for number in g), "z"]
    table = pd.DataFrame(np.column_stack([_grid(side), covariates, z]), columns=names)
    table.attrs.update(coords=("x", "y"), formula="z ~ x1 + x2 + x4 + x5 + x7 + x8")
    return table


def sample_plots(
    population: Table,
    n: int = 100,
    design: str = "balanced",
    *,
    share: float = 200 / 386,
    coords: Columns = None,
    crs: Crs = None,
    random_state: Seed = 0,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split a population into sampled plots and the units that are left to predict.

    Parameters
    ----------
    population : DataFrame or GeoDataFrame
    n : int, default 100
    design : {"balanced", "unbalanced"}
        A simple random sample, or one that favours the north-west: the units west of the median
        first coordinate and, among those, north of the median second one. That is a quarter.
    share : float, default 200 / 386
        The share of an unbalanced sample that lies there. The default is the paper's.
    coords, crs : optional
        For an unbalanced sample; by default ``population.attrs["coords"]``, or the geometry.
    random_state : int, Generator or None, default 0

    Returns
    -------
    plots, rest : DataFrame
        Rows of the population, with their index.

    Examples
    --------
    >>> import spatreg as sr
    >>> plots, rest = sr.simulate.sample_plots(sr.simulate.forest_population(side=10), 30)
    >>> len(plots), len(rest)
    (30, 70)
    """
    check_choice("design", design, ("balanced", "unbalanced"))
    check_count("n", n)
    check_number("share", share, 0, 1, "[]")
    table, rng = as_table(population, "population"), np.random.default_rng(random_state)
    strata = {"the population": (np.ones(len(table), dtype=bool), n)}
    if design == "unbalanced":
        corner, favoured = _north_west(table, coords, crs), round(share * n)
        strata = {"the north-west": (corner, favoured), "the rest": (~corner, n - favoured)}
    sampled = np.zeros(len(table), dtype=bool)
    for name, (units, count) in strata.items():
        if count > units.sum():
            raise InputError(
                f"Cannot draw {counted(count, 'plot')} from the {units.sum():,} of {name}. Lower n."
            )
        sampled[rng.choice(np.flatnonzero(units), count, replace=False)] = True
    return table[sampled], table[~sampled]


def _north_west(table: pd.DataFrame, coords: Columns, crs: Crs) -> Mask:
    if coords is None and geometry_of(table) is None:
        coords = table.attrs.get("coords")
    locator, points = locate(table, coords, crs, "An unbalanced sample")
    if points.shape[1] < 2:
        raise InputError("An unbalanced sample needs two coordinates, as in coords=('x', 'y').")
    east, north = locator.space.flat(points).T[:2]
    west = east <= np.median(east)
    return west & (north >= np.median(north[west]))


def _grid(side: int) -> Array:
    axis = np.linspace(-1, 1, side)
    return np.column_stack([np.tile(axis, side), np.repeat(axis, side)])


@lru_cache(maxsize=12)
def _unit_field(side: int, reach: float) -> FieldSampler:
    """Factorise once for all the runs of a study."""
    sites = Sites({COORDS: _grid(side)})
    return FieldSampler(Structure(field_terms(Spherical(1.0, reach)), 0, sites), np.zeros(0), sites)
