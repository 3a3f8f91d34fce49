"""Warnings of factors in random terms that are probably not as the user meant them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from spatreg.cov.kernels import SameGroup
from spatreg.cov.margins import Listed
from spatreg.cov.terms import Term
from spatreg.data.columns import column
from spatreg.data.design import Design
from spatreg.data.schema import Schema
from spatreg.errors import listing, warn

#: A treatment seldom has more rates than this.
_MOST_RATES = 8


def warn_of_factors(schema: Schema, terms: Sequence[Term]) -> None:
    """Warn of numbered levels that are fitted as a line, and of sites that nothing links."""
    table, design = schema.training, schema.design
    factors = [_factors(schema, term) for term in terms]
    random = {
        own[0] for term, own in zip(terms, factors, strict=True) if term.effects and len(own) == 1
    }
    with_effects = {*random, *design.levels}
    by = schema.factors_of(schema.needs.by) if schema.needs.by in schema.groups else ()
    for name in dict.fromkeys([*by, *(name for own in factors for name in own)]):
        if name not in with_effects:
            _warn_of_line(column(table, name), design, surely=name in by)
    related = {k.column for term in terms for k in term.kernels if isinstance(k, Listed)}
    for term, own in zip(terms, factors, strict=True):
        independent = all(
            isinstance(k, SameGroup) or getattr(k, "diagonal", False) for k in term.kernels
        )
        if independent and len(own) == 2 and with_effects - related >= {*own}:
            _warn_of_gap(*(column(table, name) for name in own))


def _factors(schema: Schema, term: Term) -> list[Hashable]:
    keys = (kernel.key for kernel in term.kernels if kernel.key in schema.groups)
    return list(dict.fromkeys(name for key in keys for name in schema.factors_of(key)))


def _warn_of_line(values: pd.Series, design: Design, surely: bool) -> None:
    """Rates of a treatment may be meant as a line, but hardly the numbers 1, 2, 3 and so on."""
    name = str(values.name)
    written = name if name.isidentifier() else f"`{name}`"
    if values.dtype.kind not in "fiu" or not {name, written} & {*design.terms}:
        return
    levels = np.unique(values.to_numpy(float))
    if (
        len(levels) > 2
        and not (levels % 1).any()
        and (surely or len(levels) > _MOST_RATES or (np.diff(levels) == 1).all())
    ):
        warn(
            f"{name!r} is a factor with {len(levels):,} levels in the covariance, but the formula "
            f"fits a straight line to their numbers. For a mean of each level, write C({written}). "
            f"If the line is meant, write I({written})."
        )


def _warn_of_gap(first: pd.Series, second: pd.Series) -> None:
    """Warn if some sites, the factor with fewer levels, share no genotype with the others."""
    sites, genotypes = sorted([first, second], key=pd.Series.nunique)
    codes, labels = pd.factorize(sites)
    present = csr_array((np.ones(len(codes)), (codes, pd.factorize(genotypes)[0])))
    count, part = connected_components(present @ present.T, directed=False)
    if count > 1:
        apart = labels[part == np.bincount(part).argmin()].tolist()
        warn(
            f"In '{first.name}:{second.name}', the levels of {sites.name!r} fall into {count} "
            f"groups that share no level of {genotypes.name!r}, such as {listing(apart, 4)} and "
            "the rest. The data cannot compare across these groups. Link them by common checks or "
            "a kinship matrix, or analyse them apart."
        )
