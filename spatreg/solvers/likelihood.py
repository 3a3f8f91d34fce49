"""What the optimiser needs from a factorisation of the covariance."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spatreg._types import Array

_NONE = np.zeros(0)


class LikelihoodTerms(NamedTuple):
    """The parts of a Gaussian log-likelihood, kept apart so that Σ can be rescaled for free.

    Attributes
    ----------
    dof : int
        n − p for REML and n for ML.
    log_det : float
        ln|Σ|, plus ln|X′Σ⁻¹X| for REML.
    quadratic : float
        y′Py.
    traces, forms : ndarray
        tr(PΣₐ) and y′PΣₐPy for each parameter a. For ML the traces have Σ⁻¹ in place of P.
    information : ndarray
        The average information, y′PΣₐPΣᵦPy / 2.
    """

    dof: int
    log_det: float
    quadratic: float
    traces: Array = _NONE
    forms: Array = _NONE
    information: Array = _NONE

    def loglik(self, scale: float = 1.0) -> float:
        """Return the log-likelihood of scale·Σ."""
        constant = self.dof * math.log(2 * math.pi * scale)
        return -0.5 * float(self.log_det + self.quadratic / scale + constant)


class Likelihood(Protocol):
    """A likelihood of the covariance parameters."""

    def moments(self, theta: Array, gradient: bool) -> LikelihoodTerms:
        """Evaluate it at θ. Raises `numpy.linalg.LinAlgError` where Σ does not factor."""


class Composite:
    """The product of likelihoods that are treated as independent."""

    def __init__(self, parts: Sequence[Likelihood]) -> None:
        self._parts = parts

    def moments(self, theta: Array, gradient: bool) -> LikelihoodTerms:
        """Add the parts' moments."""
        each = [part.moments(theta, gradient) for part in self._parts]
        return LikelihoodTerms._make(sum(field) for field in zip(*each, strict=True))
