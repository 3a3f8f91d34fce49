"""Covariance functions.

One rule holds throughout: a parameter left as None is estimated, and a number is held fixed.
``a + b`` nests two structures and ``a * b`` is their separable product.
"""

from spatreg.cov._base import Covariance, Product, Sum
from spatreg.cov._families import (
    AR1,
    Cauchy,
    Cubic,
    Exponential,
    Gaussian,
    Matern,
    Spherical,
    Wave,
)
from spatreg.cov._levels import Diagonal, FactorAnalytic, Identity, Unstructured
from spatreg.cov._pykrige import from_pykrige
from spatreg.cov._related import CAR, Known

__all__ = [
    "AR1",
    "CAR",
    "Cauchy",
    "Covariance",
    "Cubic",
    "Diagonal",
    "Exponential",
    "FactorAnalytic",
    "Gaussian",
    "Identity",
    "Known",
    "Matern",
    "Product",
    "Spherical",
    "Sum",
    "Unstructured",
    "Wave",
    "from_pykrige",
]
