"""The textbook formulas with explicit inverses. They share no code with the library."""

import numpy as np
from scipy.spatial.distance import cdist


def exponential(a, b, psill, scale):
    return psill * np.exp(-cdist(a[["x", "y"]], b[["x", "y"]]) / scale)


def design(table):
    return np.c_[np.ones(len(table)), table["a"]]


class Dense:
    """The model z ~ a with an exponential field, at θ = (psill, range, nugget)."""

    def __init__(self, data, theta):
        self.data, (self.psill, self.range, self.nugget) = data, theta
        self.x, self.y = design(data), data["z"].to_numpy()
        self.sigma = self.cross(data, data) + self.nugget * np.eye(len(data))
        self.inverse = np.linalg.inv(self.sigma)
        self.c = np.linalg.inv(self.x.T @ self.inverse @ self.x)
        self.hat = self.c @ self.x.T @ self.inverse
        self.beta = self.hat @ self.y
        self.p = self.inverse - self.inverse @ self.x @ self.hat

    @classmethod
    def of(cls, model, data):
        return cls(
            data, np.array([model.covariance_.psill, model.covariance_.range, model.nugget_])
        )

    def cross(self, a, b):
        return exponential(a, b, self.psill, self.range)

    def weights(self, new, trend_only=False):
        simple = self.cross(new, self.data) @ self.inverse * (not trend_only)
        return simple + (design(new) - simple @ self.x) @ self.hat

    def errors(self, new, weights=None, noise=True):
        """The covariance of the errors of any weights; by default the best ones."""
        weights = self.weights(new) if weights is None else weights
        mixed = weights @ self.cross(self.data, new)
        prior = self.cross(new, new) + noise * self.nugget * np.eye(len(new))
        return prior - mixed - mixed.T + weights @ self.sigma @ weights.T

    def slopes(self, function):
        """Central differences of function(Dense) in θ."""
        theta = np.array([self.psill, self.range, self.nugget])
        return np.array(
            [
                (function(Dense(self.data, theta + h)) - function(Dense(self.data, theta - h)))
                / (2 * h.sum())
                for h in np.diag(1e-5 * theta)
            ]
        )

    def theta_covariance(self):
        parts = self.p @ self.slopes(lambda dense: dense.sigma)
        return np.linalg.inv(np.einsum("aij,bji->ab", parts, parts) / 2)

    def df(self, variance):
        slopes = self.slopes(variance)
        spread = np.einsum("a...,ab,b...->...", slopes, self.theta_covariance(), slopes)
        return np.clip(2 * variance(self) ** 2 / spread, 2, len(self.y) - 2)
