"""The rows of predictors that stand for adjusted means."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from spatreg._types import Array
from spatreg.data.columns import as_numbers
from spatreg.data.schema import Schema
from spatreg.errors import InputError, suggestion


def marginal_rows(schema: Schema, factor: Any) -> tuple[pd.Index, Array]:
    """Return the levels of one or more factors, and for each the average row of predictors.

    Each term is averaged over its own other factors only, so the full grid is never built.
    """
    design = schema.design
    several = isinstance(factor, list | tuple)
    chosen = [_factor(schema, name) for name in (factor if several else [factor])]
    levels = pd.MultiIndex.from_product([design.levels[name] for name in chosen], names=chosen)
    typical = {
        name: design.levels[name][0]
        if name in design.levels
        else as_numbers(schema.training[name]).mean()
        for name in design.variables
    }
    groups: dict[tuple[Hashable, ...], list[int]] = {}
    for term, variables in design.term_variables.items():
        groups.setdefault(tuple(v for v in variables if v in design.levels), []).extend(
            design.terms[term]
        )
    rows = np.zeros((len(levels), len(design.names)))
    for factors, columns in groups.items():
        own = [name for name in chosen if name in factors]
        crossed = [*own, *(name for name in factors if name not in chosen)] or chosen[:1]
        grid = pd.MultiIndex.from_product([design.levels[name] for name in crossed])
        table = {**typical, **{name: grid.get_level_values(i) for i, name in enumerate(crossed)}}
        shape = [len(design.levels[name]) if name in own else 1 for name in chosen]
        values = design.matrix(pd.DataFrame(table))[:, columns].reshape(
            *shape, -1 if columns else 1, len(columns)
        )
        full = np.broadcast_to(values.mean(axis=-2), (*levels.levshape, len(columns)))
        rows[:, columns] = full.reshape(len(levels), len(columns))
    return levels if len(chosen) > 1 else levels.get_level_values(0), rows


def _factor(schema: Schema, name: Any) -> Hashable:
    design = schema.design
    for variable in design.levels:
        if name in (variable, f"C({variable})"):
            return variable
    if name in design.variables:
        raise InputError(
            f"{name!r} is a number in the formula. Write C({name}) to make it a factor."
        )
    if name in schema.groups.values():
        raise InputError(f"{name!r} is no fixed factor. For a random one, use random_effects().")
    offer = suggestion(name, design.levels) if design.levels else "It has no factor at all."
    raise InputError(f"The formula has no factor {name!r}. {offer}")
