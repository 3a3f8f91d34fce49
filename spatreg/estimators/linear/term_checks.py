"""Random factors, slopes and smooths that the rows cannot support."""

import numpy as np

from spatreg.cov.kernels import SameGroup
from spatreg.cov.margins import Slopes
from spatreg.cov.random import RandomColumns, RandomEffects, RandomFactor
from spatreg.cov.structure import Structure
from spatreg.cov.terms import Term
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, listing, warn
from spatreg.mixed.identifiability import unidentified
from spatreg.solvers.trend import Trend


def check_factor(term: Term, rows: ModelFrame, plain_nugget: bool) -> None:
    """Refuse a random factor with one level or a level for each row, and slopes that repeat."""
    first, factor = term.kernels[0], term.kernels[-1]
    if not (isinstance(first, RandomFactor | Slopes) and isinstance(factor, SameGroup)):
        return
    codes = rows.sites.blocks[factor.key]
    name = f"The random factor {factor.column!r}" + f" of {term.name}" * isinstance(first, Slopes)
    if (codes == codes[0]).all():
        raise InputError(
            f"{name} has one level, so its variance cannot be estimated. Leave that term out."
        )
    if plain_nugget and term.variance is None and codes.max() + 1 == len(codes):
        raise InputError(
            f"{name} has a level for each row, so it is the nugget under another name: the "
            "rows' own error. Leave that term out."
        )
    if isinstance(first, Slopes):
        idle = Trend(rows.sites.blocks[first.key], np.zeros(len(rows))).aliased
        if len(idle):
            raise InputError(
                f"In {term.name}, {listing(first.names[c] for c in idle)} is constant, or a "
                "combination of the effects before it, so its variance cannot be estimated. Leave "
                "it out."
            )


def check_identified(structure: Structure, rows: ModelFrame, trend: Trend) -> None:
    """Refuse a random term that the trend fits already, and warn of any that others can mimic."""
    if not structure.random:
        return
    absorbed, partial, confounded = unidentified(structure, rows.sites, trend.basis)
    for term in (structure.terms[t] for t in absorbed):
        what = f"all that {_name(term)} could"
        if isinstance(term.effects, RandomFactor):
            what = f"a mean for each level of {term.effects.column!r}"
        raise InputError(
            f"The formula already fits {what}, so its variance cannot be estimated. Keep either "
            "the fixed term or the random one."
        )
    for term in (structure.terms[t] for t in partial):
        if isinstance(term.kernels[0], Slopes):
            warn(
                f"The rows cannot give all the variances and correlations of {term.name}, so some "
                "are arbitrary. Leave out an effect that is fixed for each level, or one that "
                "hardly varies within the levels."
            )
    terms = [structure.terms[t] for t in confounded if t is not None]
    # `level_checks` has spoken of a lone covariance over levels that is confounded with the nugget.
    if len(terms) > 1 or any(isinstance(term.kernels[0], RandomEffects | Slopes) for term in terms):
        *names, last = *map(_name, terms), *["the nugget"] * (None in confounded)
        alike = len(names) == 1 and [type(term.effects) for term in terms] == [RandomFactor] * 2
        warn(
            f"The terms {', '.join(names)} and {last} {'group the rows alike, and ' * alike}cannot "
            "be told apart. Only their sum is known, and their separate variances, effects and "
            "heritabilities are arbitrary. Leave one of them out."
        )


def _name(term: Term) -> str:
    """Name a term as the user wrote it."""
    if isinstance(term.kernels[0], Slopes | RandomColumns):
        return term.name
    return "covariance" if term.label is None else repr(term.label)
