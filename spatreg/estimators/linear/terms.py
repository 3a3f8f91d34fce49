"""From a model's covariance arguments to its terms, and to the columns that those read."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatreg._types import Columns, Table
from spatreg.cov import Covariance
from spatreg.cov.random import RIDGE, RandomColumns, RandomFactor
from spatreg.cov.terms import Term, field_terms, named_terms, slope_term
from spatreg.data.frame import ColumnSpec
from spatreg.data.schema import Schema
from spatreg.data.term_blocks import FormulaTerms, Grouped
from spatreg.data.term_columns import columns_read
from spatreg.errors import InputError, check_number, listing
from spatreg.estimators.linear.factor_checks import warn_of_factors

#: Random factors by their columns, or covariances by the names of their terms.
Random = Columns | Mapping[Hashable, Covariance]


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
    covariance: Covariance | None, random: Random = (), by: Columns = None, ridge: Columns = ()
) -> list[Term]:
    """Return the terms of the field, then one for each random factor, then that of the ridge."""
    if len(as_names(by)) > 1:
        raise InputError(
            f"by takes one column, not {listing(as_names(by))}. Join them into one label."
        )
    terms = [] if covariance is None else field_terms(covariance, *as_names(by))
    terms += _random_terms(random)
    return terms + [Term("ridge", None, (RandomColumns(),), "ridge")] * bool(as_names(ridge))


def _random_terms(random: Random) -> list[Term]:
    if isinstance(random, Mapping):
        return [term for name, each in random.items() for term in _named(name, each)]
    if any(isinstance(name, Covariance) for name in as_names(random)):
        raise InputError(
            "A covariance in random needs a name. Give a dict, such as random={'gxe': covariance}.",
            arguments=["random="],
        )
    if len(set(factors := as_names(random))) < len(factors):
        raise InputError(f"random names a column twice: {listing(factors)}. Name each once.")
    return [Term(f"random({name})", None, (RandomFactor(name),), name) for name in factors]


def _named(name: Hashable, covariance: Covariance) -> list[Term]:
    if not isinstance(covariance, Covariance) or name in (None, "ridge"):
        raise InputError(
            "A dict in random maps a name, other than 'ridge', to a covariance such as "
            f"sr.cov.Identity('block'). It has {type(covariance).__name__} for {name!r}."
        )
    try:
        return named_terms(name, covariance)
    except InputError as error:
        raise InputError(f"The random term {name!r} cannot be fitted. {error}") from None


def columns_of(terms: Sequence[Term], nugget: float | None, ridge: Columns = ()) -> ColumnSpec:
    """Check the nugget, and return the columns that the terms read."""
    if nugget is not None:
        check_number("nugget", nugget, 0, closed="[")
    needs = columns_read(terms)
    return (
        replace(needs, numbers={**needs.numbers, RIDGE: as_names(ridge)})
        if as_names(ridge)
        else needs
    )


def formula_terms(written: FormulaTerms) -> list[Term]:
    """Return a term for each random term of the formula, and then for each smooth."""
    smooths = [Term(s.text, None, (RandomColumns(s.key),), s.text) for s in written.splines]
    return [*map(_grouped_term, written.grouped), *smooths]


def _grouped_term(written: Grouped) -> Term:
    if written.slopes is None:
        return _random_terms([written.factor])[0]
    if not written.effects:
        raise InputError(f"{written.text} has no effect left. Write 1 or a slope before the bar.")
    return slope_term(
        written.text, written.factor, written.key, written.effects, written.correlated
    )


def model_terms(
    schema: Schema,
    covariance: Covariance | None,
    random: Random = (),
    by: Columns = None,
    ridge: Columns = (),
) -> list[Term]:
    """Return all terms of a mixed model: the field's, the formula's, and those of its arguments."""
    given, written = error_terms(covariance, random, by, ridge), formula_terms(schema.terms)
    for term in written:
        in_dict = isinstance(random, Mapping) and term.label in random
        if in_dict or any(term.name == other.name for other in given):
            raise InputError(
                f"{term.label!r} is a random term both in the formula and in random, and the two "
                "cannot be told apart. Name it once, or give it another name in the dict.",
                arguments=["in random"],
            )
    warn_of_factors(schema, [*written, *given])
    return [*written, *given]


def with_idle_columns(schema: Schema, data: Table) -> Table:
    """Add the columns that only the errors read, if they are absent, for a prediction of the trend.

    Any value serves, so they get that of the first training row.
    """
    if not (schema.named and isinstance(data, pd.DataFrame)):
        return data
    read = {
        *schema.design.variables,
        *schema.numbers.get(RIDGE, ()),
        *schema.terms.offset_variables,
    }
    absent = [name for name in schema.variables if name not in read and name not in data.columns]
    if absent:
        data = data.copy()
    for name in absent:
        data[name] = schema.training[name].array.take(np.zeros(len(data), dtype=np.intp))
    return data
