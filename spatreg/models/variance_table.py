"""Every covariance parameter as a user reads it, with its standard error and limits."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from spatreg._types import Vector
from spatreg.cov._base import Family
from spatreg.cov.kernels import Parameter
from spatreg.cov.margins import Patterned, Slopes
from spatreg.cov.patterns import Variances
from spatreg.cov.reported import entries, matrix_of
from spatreg.cov.scale import LevelScale
from spatreg.cov.structure import Slot
from spatreg.data.schema import Schema
from spatreg.mixed.gls import GLSFit
from spatreg.models.random_terms import COVARIANCE, terms_by_name

_POSITIVE = Parameter("positive", 0.0, np.inf)
_CORRELATION = Parameter("rho", -1.0, 1.0)


class _Row(NamedTuple):
    """A parameter, its gradient in θ, and the scale on which its estimate is about normal."""

    name: str
    value: float
    gradient: Vector
    scale: Parameter
    #: For the variance of independent effects: the least degrees of freedom of its mean square.
    df: float | None = None


def variance_table(gls: GLSFit, schema: Schema, level: float) -> pd.DataFrame:
    """Return ``estimate, se, lower, upper``, with the errors from the inverse information."""
    rows = list(_rows(gls, schema))
    names = _told_apart([row.name for row in rows])
    values = [(row.value, *_uncertainty(gls, row, level)) for row in rows]
    columns = ["estimate", "se", "lower", "upper"]
    return pd.DataFrame(values, pd.Index(names, name="parameter"), columns, dtype=float)


def parameter_names(gls: GLSFit, schema: Schema) -> list[str]:
    """Return what a user calls each entry of θ."""
    terms = _term_names(gls, schema)
    return _told_apart([_name(gls, schema, i, terms) for i in range(gls.structure.size)])


def _told_apart(names: list[str]) -> list[str]:
    repeats = (names[:place].count(name) for place, name in enumerate(names))
    return [f"{n} ({r + 1})" if r else n for n, r in zip(names, repeats, strict=True)]


def correlated_matrices(gls: GLSFit, schema: Schema) -> dict[Hashable, pd.DataFrame]:
    """Return the first estimated matrix with correlations of each term, by the term's name."""
    names, found = _term_names(gls, schema), dict[Hashable, pd.DataFrame]()
    for t, term in enumerate(gls.structure.terms):
        for k, kernel in enumerate(term.kernels):
            if isinstance(kernel, Patterned) and not isinstance(kernel.pattern, Variances):
                labels = list(kernel.names if isinstance(kernel, Slopes) else kernel.levels)
                matrix = matrix_of(gls.structure, gls.theta, t, k)[0]
                found.setdefault(names.get(t, COVARIANCE), pd.DataFrame(matrix, labels, labels))
    return found


def _term_names(gls: GLSFit, schema: Schema) -> dict[int, Hashable]:
    return {t: name for name, terms in terms_by_name(gls, schema).items() for t in terms}


def _uncertainty(gls: GLSFit, row: _Row, level: float) -> tuple[float, float, float]:
    """Return the se and the limits; NaN for an estimate on a bound, which has no normal error.

    A variance of effects plus a constant is a mean square M on ν degrees of freedom, with
    M = se·√(ν/2). It gets the limits of M, less that constant. They are exact for the nugget of a
    balanced design, and close to those of Ting et al. (1990) for its other variances.
    """
    se = max(float(row.gradient @ gls.theta_covariance @ row.gradient), 0.0) ** 0.5
    on_bound = abs(row.value) > 1 - 1e-6 if row.scale is _CORRELATION else not row.value
    if not se > 0 or (on_bound and row.scale in (_POSITIVE, _CORRELATION)):
        return np.nan, np.nan, np.nan
    if row.df is not None:
        df = max(row.df, 2 * (row.value / se) ** 2)
        square = se * np.sqrt(df / 2)
        low, high = row.value + square * (df / chdtri(df, [(1 - level) / 2, (1 + level) / 2]) - 1)
        return se, max(low, 0.0), high
    centre = row.scale.to_working(row.value)
    half = min(ndtri((1 + level) / 2) * se / _slope(row.scale, centre), 300.0)
    return se, row.scale.from_working(centre - half), row.scale.from_working(centre + half)


def _slope(scale: Parameter, working: float) -> float:
    """Return the derivative of a parameter in its working scale."""
    return (scale.from_working(working + 1e-5) - scale.from_working(working - 1e-5)) / 2e-5


def _rows(gls: GLSFit, schema: Schema) -> Iterator[_Row]:
    structure, theta, freedom = gls.structure, gls.theta, _mean_square_df(gls)
    names = _term_names(gls, schema)
    unit, identity = structure.reported_unit(theta), np.eye(structure.size)
    unit_gradient = (
        np.array([structure.reported_unit(theta + 1e-7 * e) - unit for e in identity]) / 1e-7
    )
    listed = set()
    for index, slot in sorted(enumerate(structure.slots), key=lambda each: _place(each[1])):
        owned = slot.term is not None and slot.term >= 0
        term = structure.terms[slot.term] if owned and slot.term is not None else None
        site = "" if slot.level is None else f" at {structure.noise.levels[slot.level]}"
        name = _name(gls, schema, index, names) + site
        if term is not None and isinstance(term.kernels[slot.kernel or 0], Patterned):
            if slot.term not in listed:
                listed.add(slot.term)
                yield from _entries(gls, slot, names, site)
        elif slot.kernel is not None:
            value, slope = (
                slot.parameter.from_working(theta[index]),
                _slope(slot.parameter, theta[index]),
            )
            yield _Row(name, value, slope * identity[index], slot.parameter)
        elif term is not None and term.effects is not None:
            shaped = any(kernel.shape_parameters() for kernel in term.kernels)
            yield _Row(
                name, theta[index], identity[index], _POSITIVE, None if shaped else freedom[index]
            )
        else:
            gradient = unit * identity[index] + theta[index] * unit_gradient
            df = 1.0 if term is None else None
            yield _Row(name, unit * theta[index], gradient, _POSITIVE, df)


def _place(slot: Slot) -> int:
    """Put what all sites share first, and then each site's own parameters together."""
    return -1 if slot.level is None else slot.level


def _entries(gls: GLSFit, slot: Slot, names: dict[int, Hashable], site: str) -> Iterator[_Row]:
    assert slot.term is not None
    term = names.get(slot.term, COVARIANCE)
    for name, kind, value, gradient in entries(gls.structure, gls.theta, slot.term) or ():
        scale = _POSITIVE if kind == "variance" else _CORRELATION
        yield _Row(f"{term}: {kind}({name}){site}", value, gradient, scale)


def _name(gls: GLSFit, schema: Schema, index: int, names: dict[int, Hashable]) -> str:
    """Name an entry of θ, as in "block", "nugget", "range" and "rho(col)"."""
    structure, slot = gls.structure, gls.structure.slots[index]
    if slot.term is None:
        return "nugget"
    if slot.term < 0:
        if not isinstance(structure.scale, LevelScale):
            return slot.parameter.name
        level = schema.group_levels[structure.scale.key][1 + structure.named("sd").index(index)]
        return f"sd ratio({level})"
    term = structure.terms[slot.term]
    owner = names.get(slot.term, term.label)
    if slot.kernel is None:
        return "psill" if owner in (None, COVARIANCE) else str(owner)
    kernel, name = term.kernels[slot.kernel], slot.parameter.name
    if isinstance(kernel, Family) and kernel.on is not None:
        name += f"({', '.join(map(str, schema.numbers[kernel.key]))})"
    return name if owner in (None, COVARIANCE) else f"{owner}: {name}"


def _mean_square_df(gls: GLSFit) -> Vector:
    """Return tr(PΣₐ)² / tr(PΣₐPΣₐ), where at the estimate tr(PΣₐ) = y′PΣₐPy.

    In a balanced design, that is the number of levels less one.
    """
    if not gls.estimated:
        return np.zeros(gls.structure.size)
    traces = gls.factor.quadratic_forms(gls.p_y[:, None])[:, 0]
    information = gls.information[0].diagonal()
    return np.clip(traces**2 / np.maximum(2 * information, 1e-300), 1, gls.trend.dof)
