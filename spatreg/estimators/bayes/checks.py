"""What a Bayesian fit refuses, and what it warns of."""

import numpy as np

from spatreg.cov.margins import Patterned
from spatreg.cov.structure import Structure
from spatreg.errors import InputError, warn
from spatreg.estimators.bayes.marginals import Marginals
from spatreg.priors import PC

MOST_PARAMETERS = 8
#: The integration factorises the covariance some hundreds of times.
MOST_ROWS, MOST_LATENT_ROWS = 20_000, 3000
_ARGUMENTS = ["method=", "prior="]
#: The prior and the data disagree if the prior gives the posterior median less of a tail than this.
_CONFLICT = 1e-3


def check_prior(prior: object, method: str) -> None:
    """Refuse what is no prior, and a prior that would be ignored."""
    if prior is not None and not isinstance(prior, PC):
        raise InputError(
            f"prior={prior!r} is no prior. Give one such as sr.priors.PC(range=(100, 0.05), "
            "sd=(1, 0.05)), or leave it out for the default.",
            arguments=_ARGUMENTS,
        )
    if prior is not None and method != "bayes":
        raise InputError(
            f"A prior serves only method='bayes', not method={method!r}. Change the method, or "
            "leave the prior out.",
            arguments=_ARGUMENTS,
        )


def refusal(what: str, cure: str) -> InputError:
    """Return the error for a model that only the likelihood methods serve."""
    return InputError(
        f"method='bayes' cannot fit {what}. {cure}, or use method='reml'.",
        arguments=[*_ARGUMENTS, "covariance=", "separate=", "link="],
    )


def check_size(structure: Structure, rows: int, most_rows: int, more: int = 0) -> None:
    """Refuse what cannot be integrated in good time. `more` counts a family's parameters."""
    shaped = [i for i, slot in enumerate(structure.slots) if slot.kernel is not None]
    owners = [structure.slots[index].term for index in shaped]
    kernels = [structure.kernel_of(i) for i, t in zip(shaped, owners, strict=True) if t != -1]
    if any(isinstance(kernel, Patterned) for kernel in kernels):
        raise refusal(
            "an estimated matrix among levels or slopes, for which it has no prior",
            "Write independent terms, such as (1|g) + (0 + x|g) or (1|gen) + (1|gen:site)",
        )
    if (count := structure.size + more) > MOST_PARAMETERS:
        raise refusal(
            f"{count} covariance parameters, since it integrates over {MOST_PARAMETERS} at most",
            "Fix some at numbers, drop a term",
        )
    if rows > most_rows and count:
        raise InputError(
            f"method='bayes' takes up to {most_rows:,} rows, and there are {rows:,}. Use "
            "method='reml': so many rows leave little doubt about the covariance, and its "
            "intervals are nearly the same.",
            arguments=_ARGUMENTS,
        )


def check_posterior(marginals: Marginals, converged: bool) -> list[str]:
    """Warn where the posterior is in doubt, and return the same as notes for the summary."""
    doubts = []
    if not converged:
        doubts.append(
            "The integration over the covariance parameters did not converge, so the posterior is "
            "rough. Try a simpler covariance, or fix some of its parameters."
        )
    found = zip(marginals.names, marginals.kinds, marginals.median, marginals.surprise, strict=True)
    for name, kind, median, chance in found:
        tail = {"range": min(chance, 1 - chance), "variance": 1 - chance}.get(kind, np.inf)
        if tail < _CONFLICT:
            doubts.append(
                f"The prior and the data disagree: the posterior median of {name}, {median:.3g}, "
                f"is far {'above' if chance > 0.5 else 'below'} what the prior expects, and the "
                "prior pulls it back. Give a prior with a "
                f"{'larger' if chance > 0.5 else 'smaller'} {'sd' if kind == 'variance' else kind}"
                ", in the units of the data."
            )
    for doubt in doubts:
        warn(doubt, arguments=_ARGUMENTS)
    return doubts
