"""The ways to cut the rows into blocks between which some of the terms have no covariance."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from spatreg._types import Indices
from spatreg.cov.sites import Sites
from spatreg.cov.structure import Structure


class Partition(NamedTuple):
    """The number of each row's block, and the terms that are nested in the blocks."""

    block: Indices
    nested: list[int]


def group_codes(sites: Sites, keys: Sequence[Hashable], n: int) -> Indices:
    """Return a code for each row's combination of the levels of some factors."""
    codes = np.zeros(n, np.intp)
    for key in keys:
        own = sites.blocks[key][:, 0].astype(np.intp)
        codes = np.unique(codes * (own.max(initial=0) + 1) + own, return_inverse=True)[1]
    return codes


def partitions(structure: Structure, sites: Sites) -> Iterator[Partition]:
    """Yield the partitions that keep every field within blocks.

    They are the groups of each term and of each factor in it, and the connected sets of two such.
    So ``gen:site`` and ``site:rep`` find the sites, even if no term names the site alone.
    """
    groupings = [structure.grouping(term) for term in range(len(structure.terms))]
    wanted = dict.fromkeys([*groupings, *((key,) for keys in groupings for key in keys)])
    codes = {keys: group_codes(sites, keys, len(sites)) for keys in wanted if keys}
    joined = (_connected(*pair) for pair in itertools.combinations(codes.values(), 2))
    seen = set()
    for block in itertools.chain(codes.values(), joined):
        within = {keys for keys, own in codes.items() if _is_nested(own, block)}
        nested = [term for term, keys in enumerate(groupings) if keys in within]
        kind = (block.max(), *nested)
        if block.max() > 0 and nested and kind not in seen and set(structure.fields) <= set(nested):
            seen.add(kind)
            yield Partition(block, nested)


def _connected(first: Indices, second: Indices) -> Indices:
    """Return codes for the sets of rows that are linked through the groups of either kind."""
    shift, size = first.max() + 1, first.max() + second.max() + 2
    links = coo_array((np.ones(len(first)), (first, shift + second)), (size, size))
    return connected_components(links, directed=False)[1][first].astype(np.intp)


def _is_nested(groups: Indices, block: Indices) -> bool:
    """Tell whether each group lies within one block."""
    home = np.empty(groups.max() + 1, np.intp)
    home[groups] = block
    return bool((home[groups] == block).all())
