"""Gaussian random fields."""

import numpy as np

from spatreg._types import Array, Columns, Crs, Seed, Table
from spatreg.cov._families import CovarianceLike, as_covariance
from spatreg.cov.structure import Structure
from spatreg.cov.terms import field_terms
from spatreg.data.columns import as_table, named_rows
from spatreg.data.schema import Schema
from spatreg.data.term_columns import columns_read
from spatreg.errors import InputError, check_count, check_number
from spatreg.mixed.simulation import FieldSampler


def gaussian_field(
    locations: Table,
    covariance: CovarianceLike,
    *,
    nugget: float = 0.0,
    n: int | None = None,
    coords: Columns = None,
    crs: Crs = None,
    random_state: Seed = 0,
) -> Array:
    """Draw a Gaussian field with mean zero.

    Parameters
    ----------
    locations : array of shape (rows, d), DataFrame or GeoDataFrame
    covariance : Covariance
        With every parameter given, as in ``sr.cov.Exponential(1.0, 0.2)``.
    nugget : float, default 0
        The variance of independent noise.
    n : int, optional
        The number of independent draws.
    coords, crs : optional
        As for a model. All columns of an array are coordinates unless `coords` says otherwise.
    random_state : int, Generator or None, default 0

    Returns
    -------
    ndarray of shape (rows,), or (rows, n) if `n` is given
        Exact for up to 4,000 rows; beyond that each row is drawn given its nearest earlier rows.

    Notes
    -----
    A draw is Lu + √nugget · e, where LL′ is the covariance matrix of the rows, and u and e are
    independent standard normals.

    Examples
    --------
    Over many draws, the first place goes with the near one and not with the far one.

    >>> import numpy as np
    >>> import spatreg as sr
    >>> xy = [[0, 0], [1, 0], [20, 0]]
    >>> draws = sr.simulate.gaussian_field(xy, sr.cov.Exponential(1.0, 2.0), n=5000)
    >>> np.abs(np.corrcoef(draws)[0]).round(1).tolist()
    [1.0, 0.6, 0.0]
    """
    check_number("nugget", nugget, 0, closed="[")
    check_count("n", 1 if n is None else n)
    terms, table = field_terms(as_covariance(covariance)), as_table(locations, "locations")
    if coords is None and not hasattr(locations, "columns"):
        coords = list(table.columns)
    schema = Schema(table, "1", coords, crs, columns_read(terms), "gaussian_field")
    for name, rows in schema.incomplete(table).items():
        raise InputError(f"{name} is missing in {named_rows(table.index, rows)}. Drop those rows.")
    schema.learn_levels(table)
    sites = schema.sites(table)
    structure = Structure(terms, nugget, sites)
    if structure.size:
        raise InputError(
            f"A field needs every parameter of {covariance!r}, as in sr.cov.Exponential(1.0, 0.2)."
        )
    rng = np.random.default_rng(random_state)
    draws = FieldSampler(structure, np.zeros(0), sites).draw(n or 1, rng)
    draws += np.sqrt(nugget) * rng.standard_normal(draws.shape)
    return draws[:, 0] if n is None else draws
