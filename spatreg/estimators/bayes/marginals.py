"""The posterior of each covariance parameter, as a user reads it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from spatreg._types import Matrix, Vector
from spatreg.cov.structure import Structure
from spatreg.data.schema import Schema
from spatreg.mixed.bayes.integration import normal_points
from spatreg.mixed.bayes.prior import Prior
from spatreg.mixed.bayes.rule import SCORES, Sample, quadrature, quantiles
from spatreg.mixed.gls import GLSFit
from spatreg.models.fit import State
from spatreg.models.variance_table import parameter_names

#: Parameters whose posterior has so long a tail that it has no mean.
_MEANLESS = ("range", "reciprocal")
_FROM_WORKING: dict[str, np.ufunc] = {"rho": np.tanh, "angle": np.degrees, "power": np.positive}


def condensed(
    sample: Sample,
    structure: Structure,
    from_scores: Callable[[Matrix], Matrix],
    read: Callable[[Matrix], Matrix],
    rows: int,
    most: int = 36,
) -> State:
    """Return all that a fit keeps of a posterior, and that a saved model holds.

    `from_scores` is the prior, and `read` turns rows of parameters into the reported ones. The more
    rows there are, the narrower is the posterior, and the fewer than `most` fits stand for it.
    """
    values, weights = sample.parameters.copy(), sample.weights
    for index in structure.named("angle"):  # Angles are counted from the usual one, both ways.
        usual = np.angle(weights @ np.exp(2j * values[:, index])) / 2 % np.pi
        values[:, index] = usual + (values[:, index] - usual + np.pi / 2) % np.pi - np.pi / 2
    most = min(most, 36 if rows <= 250 else 21 if rows <= 1500 else 10)
    nodes, shares = quadrature(sample, most, _far_variances(structure, values, weights))
    shown, size = read(values), values.shape[1]
    before, mean = read(from_scores(normal_points(4096, size + 1)[:, :size])), weights @ shown
    return {
        "nodes": values[nodes],
        "weights": shares,
        "centre": _quantiles(values, weights)[:, len(SCORES) // 2],
        "quantiles": _quantiles(shown, weights),
        "prior": _quantiles(before, np.full(len(before), 1 / len(before))),
        "mean": mean,
        "sd": np.sqrt(weights @ (shown - mean) ** 2),
        "converged": sample.converged,
    }


def _far_variances(structure: Structure, thetas: Matrix, weights: Vector) -> list[Vector]:
    """Return each term's variance, and the part of it that has a long reach.

    A field that is large and nearly constant is unlikely, yet adds much to the intercept's doubt.
    """
    found = []
    for term in range(len(structure.terms)):
        if (index := structure.variance_index(term)) is None:
            continue
        found.append(thetas[:, index])
        reach = structure.named("range") + structure.named("rho")
        if own := [i for i in reach if structure.slots[i].term == term]:
            centred = thetas[:, own].sum(axis=1) - (weights @ thetas[:, own]).sum()
            found.append(thetas[:, index] * ndtr(centred / np.sqrt(weights @ centred**2) - 1))
    return found


def _quantiles(values: Matrix, weights: Vector) -> Matrix:
    return np.reshape([quantiles(column, weights) for column in values.T], (-1, len(SCORES)))


def reported(structure: Structure, thetas: Matrix) -> Matrix:
    """Turn rows of θ into the numbers that a user reads."""
    values, unit = thetas.copy(), np.ones(1)
    if structure.scale is not None:
        unit = np.array([structure.reported_unit(theta) for theta in thetas])
    for index, slot in enumerate(structure.slots):
        if slot.kernel is not None:
            values[:, index] = _FROM_WORKING.get(slot.parameter.name, np.exp)(thetas[:, index])
        elif slot.term is None or slot.term in structure.fields:
            values[:, index] *= unit
    return values


@dataclass(frozen=True, eq=False)
class Marginals:
    """The prior and the posterior of each parameter, by their quantiles at `SCORES`.

    Attributes
    ----------
    names, kinds : list of str
        A kind is "variance", the name of a shape parameter, or one of a family's.
    quantiles, prior : ndarray of shape (parameters, scores)
    mean, sd : ndarray
    """

    names: list[str]
    kinds: list[str]
    quantiles: Matrix
    prior: Matrix
    mean: Vector
    sd: Vector

    @classmethod
    def of(
        cls, state: State, gls: GLSFit, schema: Schema, more: Sequence[tuple[str, str]] = ()
    ) -> "Marginals":
        """Name what `condensed` kept. `more` has the name and kind of a family's parameters."""
        slots = gls.structure.slots
        names = parameter_names(gls, schema) + [name for name, _ in more]
        kinds = [slot.parameter.name for slot in slots] + [kind for _, kind in more]
        terms = [slot.term for slot in slots]
        order = sorted(
            range(len(slots)), key=lambda i: (terms.index(terms[i]), kinds[i] == "variance")
        )
        order += range(len(slots), len(names))
        finite = np.where(np.isin(kinds, _MEANLESS), np.nan, 1.0)
        return cls(
            [names[i] for i in order],
            [kinds[i] for i in order],
            state["quantiles"][order],
            state["prior"][order],
            (state["mean"] * finite)[order],
            (state["sd"] * finite)[order],
        )

    def quantile(self, share: float) -> Vector:
        """Return the posterior quantile of each parameter."""
        return np.array([np.interp(ndtri(share), SCORES, own) for own in self.quantiles])

    @property
    def median(self) -> Vector:
        """The posterior medians."""
        return self.quantile(0.5)

    @property
    def surprise(self) -> Vector:
        """The prior probability of lying below the posterior median."""
        each = zip(self.median, self.prior, strict=True)
        return ndtr([np.interp(median, prior, SCORES) for median, prior in each])

    def table(self, level: float) -> pd.DataFrame:
        """Return ``mean, sd, lower, median, upper``."""
        return posterior_table(self.names, self.mean, self.sd, self.quantile, level)


def posterior_table(
    names: Sequence[str],
    mean: Vector,
    sd: Vector,
    quantile: Callable[[float], Vector],
    level: float,
) -> pd.DataFrame:
    """Lay out the posterior of some parameters."""
    shares = {"lower": (1 - level) / 2, "median": 0.5, "upper": (1 + level) / 2}
    columns = {"mean": mean, "sd": sd} | {name: quantile(share) for name, share in shares.items()}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))


def described(prior: Prior) -> str:
    """Spell a prior out, with the numbers that the default came to."""
    structure, parts = prior.structure, []
    for index in structure.named("range"):
        parts.append("P(range < {:.3g}) = {:.3g}".format(*prior.range_statement(index)))
    if prior.autoregressive:
        parts.append("P(rho > {:.3g}) = {:.3g}".format(*prior.rho))
    if structure.is_variance.any():
        parts.append("P(sd > {:.3g}) = {:.3g}".format(*prior.sd))
    return ", ".join(dict.fromkeys(parts)) or "the default"
