"""From a model's covariance arguments to its terms, and to the columns that those read."""

from collections.abc import Hashable, Iterable, Sequence

from spatreg._types import Columns
from spatreg.cov import Covariance
from spatreg.cov._base import Family
from spatreg.cov.kernels import SameGroup
from spatreg.cov.random import RIDGE, RandomColumns, RandomFactor
from spatreg.cov.sites import COORDS
from spatreg.cov.structure import Term, field_terms
from spatreg.data.schema import ColumnSpec
from spatreg.errors import InputError, check_number, listing


def as_names(columns: Columns) -> list[Hashable]:
    """Return a list of columns for none, one or several."""
    if columns is None:
        return []
    return (
        list(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else [columns]
    )


def error_terms(
    covariance: Covariance | None, random: Columns = (), by: Columns = None, ridge: Columns = ()
) -> list[Term]:
    """Return the terms of the field, then one for each random factor, then that of the ridge."""
    if len(as_names(by)) > 1:
        raise InputError(
            f"by takes one column, not {listing(as_names(by))}. Join them into one label."
        )
    if len(set(factors := as_names(random))) < len(factors):
        raise InputError(f"random names a column twice: {listing(factors)}.")
    terms = [] if covariance is None else field_terms(covariance, *as_names(by))
    terms += [Term(f"random({name})", None, (RandomFactor(name),), name) for name in factors]
    return terms + [Term("ridge", None, (RandomColumns(),), "ridge")] * bool(as_names(ridge))


def columns_of(terms: Sequence[Term], nugget: float | None, ridge: Columns = ()) -> ColumnSpec:
    """Check the nugget, and return the columns that the terms read."""
    if nugget is not None:
        check_number("nugget", nugget, 0, closed="[")
    kernels = [kernel for term in terms for kernel in term.kernels]
    numbers = {k.key: as_names(k.on) for k in kernels if isinstance(k, Family) and k.on is not None}
    numbers |= {RIDGE: as_names(ridge)} if as_names(ridge) else {}
    groups = {k.key: k.column for k in kernels if isinstance(k, SameGroup)}
    by = next((k.key for k in kernels if type(k) is SameGroup), None)
    return ColumnSpec(any(k.key == COORDS for k in kernels), numbers, groups, by=by)
