"""A fit's random terms under the user's names: their covariances, and which effects they have."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from spatreg._types import Indices
from spatreg.cov import Covariance
from spatreg.cov.kernels import SameGroup
from spatreg.cov.margins import Listed, OverLevels, Slopes
from spatreg.cov.random import RIDGE, RandomFactor
from spatreg.cov.reported import matrix_of
from spatreg.cov.sites import COORDS, Sites
from spatreg.cov.terms import Term
from spatreg.data.columns import level_codes
from spatreg.data.design import INTERCEPT
from spatreg.data.schema import Schema
from spatreg.mixed.gls import GLSFit

#: The name of the terms over levels that were given as `covariance`.
COVARIANCE = "covariance"


class Targets(NamedTuple):
    """Effects that are to be predicted: each is the sum of some terms at a made-up row."""

    index: pd.Index
    sites: Sites
    terms: Sequence[int]


def terms_by_name(gls: GLSFit, schema: Schema) -> dict[Hashable, list[int]]:
    """Return the numbers of the terms that go by each name."""
    found: dict[Hashable, list[int]] = {}
    for t, term in enumerate(gls.structure.terms):
        first = term.kernels[0]
        if term.label is None:
            name: Hashable = COVARIANCE if term.effects else None
        elif isinstance(first, SameGroup) and first.source is None:
            name = schema.groups.get(first.key, term.label)
        else:
            name = term.label
        if name is not None:
            found.setdefault(name, []).append(t)
    return found


def is_simple(term: Term) -> bool:
    """Tell whether a term is a random factor of `random` or the formula, or the ridge."""
    return term.label is not None and (
        isinstance(term.effects, RandomFactor) or term.kernels[0].key == RIDGE
    )


def covariance_of(gls: GLSFit, terms: Sequence[int]) -> pd.DataFrame | Covariance | None:
    """Return the covariance of one factor's slopes, or the fitted object of a named term."""
    structure, names, blocks = gls.structure, list[str](), []
    for t in terms:
        if isinstance(slopes := structure.terms[t].kernels[0], Slopes):
            names += slopes.names
            blocks.append(matrix_of(structure, gls.theta, t, 0)[0])
    if blocks:
        return pd.DataFrame(block_diag(*blocks), names, names)
    label = structure.terms[terms[0]].label
    return None if label is None else structure.covariance(gls.theta, label)


def targets_of(gls: GLSFit, schema: Schema, terms: Sequence[int]) -> list[Targets]:
    """Return the effects of the terms that share a name.

    Correlated levels have an effect for every combination, since the data tell of them all. Other
    terms have one for each combination that the rows have.
    """
    own = [gls.structure.terms[t] for t in terms]
    kernels = [kernel for term in own for kernel in term.kernels]
    if any(isinstance(kernel, Slopes) for kernel in kernels):
        return [_coefficients(gls, schema, t) for t in terms]
    keys = list(dict.fromkeys(kernel.key for kernel in kernels))
    related = any(isinstance(k, OverLevels) and not k.diagonal for k in kernels)
    if not related or not all(term.effects for term in own):
        return [_observed(gls, schema, keys, terms)]
    # Where a matrix lists the levels of a column, its list counts.
    listed = [kernel.key for kernel in kernels if isinstance(kernel, Listed)]
    levels = {schema.groups[key]: schema.group_levels[key] for key in keys}
    levels |= {schema.groups[key]: schema.group_levels[key] for key in listed}
    places = np.indices([len(each) for each in levels.values()]).reshape(len(levels), -1)
    place, blocks, kept = dict(zip(levels, places, strict=True)), {}, np.ones(places.shape[1], bool)
    for key in keys:
        name, known = schema.groups[key], schema.group_levels[key]
        codes = level_codes(pd.Series(levels[name], name=name, dtype=object), known)
        if key in listed:
            kept &= codes[place[name]] >= 0
        codes = np.where(codes < 0, len(known) + np.cumsum(codes < 0) - 1, codes)
        blocks[key] = codes[place[name], None].astype(float)
    index = _index({name: _picked(levels[name], place[name][kept]) for name in levels})
    return [Targets(index, Sites(blocks).take(kept), terms)]


def _observed(gls: GLSFit, schema: Schema, keys: list[Hashable], terms: Sequence[int]) -> Targets:
    first = gls.sites.only(keys).distinct()[0]
    sites, columns = gls.sites.take(first), dict[Hashable, pd.Index]()
    for key in keys:
        block = sites.blocks[key]
        if key in schema.groups:
            columns[schema.groups[key]] = _picked(schema.group_levels[key], block[:, 0].astype(int))
        elif key == COORDS and schema.locator:
            places = schema.locator.coordinates(schema.training.iloc[first])
            names = schema.locator.columns or "xyz"
            columns |= dict(zip(names, map(pd.Index, places.T), strict=False))
        else:
            columns |= {n: pd.Index(schema.training[n].iloc[first]) for n in schema.numbers[key]}
    return Targets(_index(columns), sites.only(keys), terms)


def _coefficients(gls: GLSFit, schema: Schema, term: int) -> Targets:
    """Return each level's coefficients, as its effects at rows that are one in a single column."""
    *slopes, factor = gls.structure.terms[term].kernels
    names = slopes[0].names if slopes and isinstance(slopes[0], Slopes) else (INTERCEPT,)
    levels = schema.group_levels[factor.key]
    level, column = np.divmod(np.arange(len(levels) * len(names)), len(names))
    blocks = {kernel.key: np.eye(len(names))[column] for kernel in slopes}
    index = pd.MultiIndex.from_arrays(
        [_picked(levels, level), _picked(names, column)],
        names=[schema.groups[factor.key], "coefficient"],
    )
    return Targets(index, Sites({**blocks, factor.key: level[:, None].astype(float)}), [term])


def _picked(levels: Sequence[Hashable], places: Indices) -> pd.Index:
    return pd.Index(list(levels), tupleize_cols=False)[places]


def _index(columns: dict[Hashable, pd.Index]) -> pd.Index:
    index = pd.MultiIndex.from_arrays(list(columns.values()), names=list(columns))
    return index if len(columns) > 1 else index.get_level_values(0)
