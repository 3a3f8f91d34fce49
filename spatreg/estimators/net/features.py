"""Penalised columns on one scale, and those among them that are constant or repeat another."""

import numpy as np

from spatreg._types import Indices, Matrix, Vector


class Scaled:
    """Columns with a unit standard deviation, by the divisor n. A constant one becomes zeros.

    Attributes
    ----------
    values : ndarray of shape (n, p)
    origin, unit : ndarray
        ``values = (x - origin) * unit``.
    """

    def __init__(self, x: Matrix, centred: bool) -> None:
        mean = x.mean(axis=0)
        self.values = np.subtract(x, mean, order="F")
        sd = np.sqrt(np.einsum("ij,ij->j", self.values, self.values) / len(x))
        self.unit = np.divide(1.0, sd, out=np.zeros(len(sd)), where=sd > 1e-13 * np.abs(mean))
        self.origin = mean * centred
        if not centred:
            self.values += mean
        self.values *= self.unit

    def copies(self) -> list[Indices]:
        """Return the groups of columns that are equal but for their units and sign."""
        varying = np.flatnonzero(self.unit)
        probe = np.random.default_rng(0).standard_normal(len(self.values))
        keys = np.abs(probe @ self.values)[varying]
        order = varying[np.argsort(keys)]
        near = np.flatnonzero(np.diff(np.sort(keys)) <= 1e-7 * np.sqrt(len(probe)))
        groups: list[list[int]] = []
        for first, second in zip(order[near], order[near + 1], strict=True):
            a, b = self.values[:, first], self.values[:, second]
            if np.abs(a - np.sign(a @ b) * b).max() > 1e-8:
                continue
            if not groups or groups[-1][-1] != first:
                groups.append([first])
            groups[-1].append(second)
        return sorted((np.sort(group) for group in groups), key=lambda group: group[0])

    def shared(self, coef: Vector, groups: list[Indices]) -> Vector:
        """Split each group's effect evenly. The lasso alone would let the column order decide."""
        coef = coef.copy()
        for group in groups:
            signs = np.sign(self.values[:, group[0]] @ self.values[:, group])
            coef[group] = signs * np.mean(signs * coef[group])
        return coef
