"""Fields by site: what is checked of them, and how each site's own parameters are reported."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from spatreg._types import Columns
from spatreg.cov import AR1, Covariance
from spatreg.cov._base import Family
from spatreg.cov.kernels import SameGroup
from spatreg.cov.noise import Noise
from spatreg.cov.scale import Scale
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term, separated
from spatreg.data.columns import named_rows
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, counted, listing, warn
from spatreg.estimators.linear.terms import as_names
from spatreg.mixed.gls import GLSFit
from spatreg.variance import ByLevel, Power

#: A level with fewer rows than this for each of its own parameters is warned of.
_ROWS_PER_PARAMETER = 3


def check_separate(separate: object, by: Columns, variance: Power | ByLevel | None) -> None:
    """Refuse a `separate` that has no meaning."""
    if not isinstance(separate, bool | np.bool_):
        raise InputError(
            f"separate must be True or False, not {separate!r}. Name the factor with by.",
            arguments=["with by"],
        )
    if separate and not as_names(by):
        raise InputError(
            "separate=True gives each level of a factor its own spatial pattern, but none is "
            "named. Name it with by, such as by='site'.",
            arguments=["separate=", "with by", "by="],
        )
    if separate and isinstance(variance, ByLevel) and [variance.on] == as_names(by):
        raise InputError(
            f"With separate=True each level of {variance.on!r} has its own variances already, so "
            "ByLevel cannot be told apart from them. Leave one of the two out.",
            arguments=["separate="],
        )


def check_positions(terms: Sequence[Term], rows: ModelFrame, nugget: float | None) -> None:
    """Warn of two plots in one cell of a field's rows and columns."""
    for term in terms:
        axes = [kernel.on for kernel in term.kernels if isinstance(kernel, AR1)]
        if len(axes) < 2 or nugget == 0:
            continue
        cell = rows.sites.only(kernel.key for kernel in term.kernels).distinct()[1]
        if (crowded := np.bincount(cell) > 1).any():
            by = [kernel.column for kernel in term.kernels if isinstance(kernel, SameGroup)]
            cure = (
                f"Check the numbering, or give each field its own level of {by[-1]!r}"
                if by
                else "Check the numbering, or if they lie in different fields, name those with by"
            )
            warn(
                f"Two or more plots share one position on {listing(axes)}"
                f"{f' within a level of {by[-1]!r}' if by else ''}, as "
                f"{named_rows(rows.index, cell == cell[crowded[cell].argmax()])} do "
                f"({counted(int(crowded.sum()), 'position')} in all). They are taken as repeated "
                f"measurements of the same plot. {cure}.",
                arguments=["with by"],
            )
            return


def separate_structure(
    terms: Sequence[Term], noise: Noise, rows: ModelFrame, scale: Scale | None, by: Hashable
) -> Structure:
    """Return the structure in which each level of `by` has its own field and nugget."""
    sites, key = rows.sites, SameGroup(by).key
    levels, codes = tuple(sites.levels[key]), sites.blocks[key][:, 0].astype(np.intp)
    spans = [np.ptp(y) if len(y := rows.y[codes == c]) > 1 else 1 for c in range(len(levels))]
    if constant := [level for level, span in zip(levels, spans, strict=True) if span == 0]:
        raise InputError(
            f"The response is the same in every row of {listing(constant)} of {by!r}, so with "
            "separate=True there is no variance to estimate. Leave those rows out.",
            arguments=["separate="],
        )
    own = separated(terms, by, levels)
    structure = Structure(own, replace(noise, by=key, levels=levels), sites, scale)
    count = sum(slot.level == 0 for slot in structure.slots)
    few = np.flatnonzero(np.bincount(codes, minlength=len(levels)) < _ROWS_PER_PARAMETER * count)
    if len(few):
        warn(
            f"With separate=True each level of {by!r} has {counted(count, 'parameter')} of its "
            f"own, and there are too few rows for that at {listing(levels[c] for c in few)}. Their "
            "estimates and standard errors are in doubt. Leave those levels out, or let all "
            "share their parameters.",
            arguments=["separate="],
        )
    flat = [
        (levels[term.level], kernel)
        for term in own
        if term.level is not None and term.level not in few
        for kernel in term.kernels
        if isinstance(kernel, Family) and None in kernel.shape_parameters().values()
        if term.own_sites(kernel, sites) is sites
    ]
    if flat:
        warn(
            f"At {listing(dict.fromkeys(level for level, _ in flat))} of {by!r}, all rows have the "
            f"same {flat[0][1].on or 'coordinates'!r}, so the correlation of {flat[0][1]!r} there "
            "is arbitrary. The other results hold. Check the column."
        )
    return structure


def check_levels_have_fields(structure: Structure, rows: ModelFrame) -> None:
    """Warn of rows at a level that has no parameters of its own."""
    noise = structure.noise
    if noise.levels and (new := rows.sites.blocks[noise.by][:, 0] >= len(noise.levels)).any():
        warn(
            f"The level of {named_rows(rows.index, new)} is new, so with separate=True its "
            "variances are unknown and taken to be the average of the others. The intervals there "
            "are in doubt.",
            arguments=["separate="],
        )


def fitted_covariance(
    gls: GLSFit,
) -> tuple[Covariance | dict[Hashable, Covariance | None] | None, float | dict[Hashable, float]]:
    """Return the covariance and the nugget, as dicts if each level has its own."""
    structure, theta = gls.structure, gls.theta
    if not (levels := structure.noise.levels):
        return structure.covariance(theta), gls.nugget
    nuggets = structure.nuggets(theta) * structure.reported_unit(theta)
    fields = {level: structure.covariance(theta, level=code) for code, level in enumerate(levels)}
    return fields, dict(zip(levels, nuggets.tolist(), strict=True))


def covariance_facts(gls: GLSFit) -> dict[str, str]:
    """Return the summary's lines on the field and the nugget."""
    field, nugget = fitted_covariance(gls)
    if not (isinstance(field, dict) and isinstance(nugget, dict)):
        return {"Covariance": str(field or "none"), "Nugget": f"{nugget:.5g}"}
    return {
        f"Covariance at {level}": f"{field[level] or 'none'}, nugget {value:.5g}"
        for level, value in nugget.items()
    }
