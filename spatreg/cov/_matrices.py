"""Checks of a covariance matrix that a user gives."""

import numpy as np
import pandas as pd
from scipy.linalg import eigh, lapack

from spatreg._types import Matrix
from spatreg.errors import InputError, listing, warn

#: Negative eigenvalues, as a share of the largest: up to the first they pass as rounding, and
#: beyond the second they are refused.
_ROUNDING, _INDEFINITE = 1e-5, 1e-3


def labelled_square(matrix: object, who: str) -> pd.DataFrame:
    """Return a copy of a matrix as floats, with its columns in the order of its rows."""
    if not isinstance(matrix, pd.DataFrame):
        raise InputError(
            f"The matrix of {who} must be a DataFrame that is labelled by level on both axes, not "
            f"{type(matrix).__name__}. Use pd.DataFrame(matrix, index=levels, columns=levels)."
        )
    rows, columns = matrix.index, matrix.columns
    if not set(rows) <= set(columns):  # A CSV file's header is text, even where its rows are not.
        rows, columns = rows.map(str), columns.map(str)
    for axis in (rows, columns):
        if not axis.is_unique:
            twice = listing(axis[axis.duplicated()].unique())
            raise InputError(f"The matrix of {who} lists {twice} twice. Give each level once.")
    if len(odd := rows.symmetric_difference(columns, sort=False)) or not len(rows):
        raise InputError(
            f"The matrix of {who} needs the same levels on its rows and its columns, but only one "
            f"of them has {listing(odd) or 'any'}. Read a file of it with index_col=0."
        )
    try:
        values = matrix.to_numpy(float, na_value=np.nan)[:, columns.get_indexer(rows)]
    except (TypeError, ValueError):
        raise InputError(f"The matrix of {who} holds text. Give numbers only.") from None
    if (gaps := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"The matrix of {who} has missing or infinite values in the rows "
            f"{listing(matrix.index[gaps])}. Fill in both of its triangles."
        )
    return pd.DataFrame(values, matrix.index, matrix.index)


def check_symmetric(matrix: pd.DataFrame, who: str) -> Matrix:
    """Return the numbers of a matrix, which must be symmetric but for rounding."""
    values = matrix.to_numpy()
    gaps = np.abs(values - values.T)
    if gaps.max() > 1e-5 * np.abs(values).max():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        a, b = matrix.index[[i, j]].tolist()
        raise InputError(
            f"The matrix of {who} is not symmetric: it has {values[i, j]:.6g} for {a!r} with "
            f"{b!r}, and {values[j, i]:.6g} the other way round. Check its labels, and fill in "
            "both triangles."
        )
    return (values + values.T) / 2


def semidefinite(values: Matrix, who: str) -> Matrix:
    """Return a symmetric matrix without the negative eigenvalues that rounding has given it."""
    nudged = values + 1e-11 * np.abs(values.diagonal()).mean() * np.eye(len(values))
    if not lapack.dpotrf(nudged.T, overwrite_a=1)[1] or not values.any():
        return values
    spectrum, vectors = eigh(values, check_finite=False, driver="evd")
    least, most = spectrum[0], spectrum[-1]
    span = f"its eigenvalues run from {least:.3g} to {most:.3g}"
    if -least > _INDEFINITE * most:
        raise InputError(
            f"The matrix of {who} is indefinite, so it is no covariance: {span}, and none may be "
            "negative (it must be positive semidefinite). Give similarities and not distances, "
            "fill in missing markers before you compute it, and do not round it."
        )
    if -least > _ROUNDING * most:
        warn(
            f"The matrix of {who} is slightly indefinite: {span}. The negative ones were set to "
            "zero. If it was rounded, give it with more digits."
        )
    return (vectors * np.maximum(spectrum, 0)) @ vectors.T
