"""A stratified random sample without replacement, its domains, and the variance of a total."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from spatreg._types import Columns, Indices, Mask, Matrix, Vector
from spatreg.data.columns import column, column_names, level_codes, levels_of, named_rows
from spatreg.errors import InputError, counted, listing, suggestion


@dataclass(frozen=True, eq=False)
class Partition:
    """The population cut into strata or into domains.

    Attributes
    ----------
    labels : Index
    units, plots : ndarray
        The part of each row of the population, and of the sample.
    """

    labels: pd.Index
    units: Indices
    plots: Indices

    @classmethod
    def of(
        cls, names: Columns, sample: pd.DataFrame, population: pd.DataFrame, argument: str
    ) -> Self:
        """Read the columns that `argument` names. With none there is one part."""
        if names is None:
            whole = (np.zeros(len(table), np.intp) for table in (population, sample))
            return cls(pd.Index(["all"]), *whole)
        if isinstance(names, pd.Series | pd.DataFrame | np.ndarray) or not column_names(names):
            raise InputError(f"{argument} must name a column of both tables, or several.")
        names, levels, codes = column_names(names), [], []
        for name in names:
            units = _complete(population, name, argument, "population")
            plots = _complete(sample, name, argument, "sample")
            levels.append(levels_of(units))
            codes.append(np.concatenate([level_codes(v, levels[-1]) for v in (units, plots)]))
        part = np.zeros(len(codes[0]), np.intp)
        for code, known in zip(codes, levels, strict=True):
            _, first, part = np.unique(part * (len(known) + 1) + code + 1, True, True)
        if (alien := first[part[len(population) :]] >= len(population)).any():
            found = sample.loc[alien, names].drop_duplicates().astype(str).agg(", ".join, axis=1)
            raise InputError(
                f"{argument}: the sample has {listing(found)} in {named_rows(sample.index, alien)},"
                " and the population has no such unit. Spell the labels alike in both, and list "
                "the sampled units in the population too."
            )
        labels = pd.MultiIndex(levels, [code[first] for code in codes], names=names)
        labels = labels if len(names) > 1 else labels.get_level_values(0)
        result = cls(labels, part[: len(population)], part[len(population) :])
        if (over := result.counts > result.sizes).any():
            raise InputError(
                f"{argument}: the sample has more plots than the population has units in "
                f"{listing(labels[over])}. The population needs a row for every unit, the sampled "
                "ones included."
            )
        return result

    @property
    def sizes(self) -> Indices:
        """The number of units in each part."""
        return np.bincount(self.units, minlength=len(self.labels))

    @property
    def counts(self) -> Indices:
        """The number of plots in each part."""
        return np.bincount(self.plots, minlength=len(self.labels))

    def summing(self, parts: Indices) -> csr_array:
        """Return the matrix that sums rows, which lie in these parts, by part."""
        shape = len(self.labels), len(parts)
        return csr_array((np.ones(len(parts)), (parts, np.arange(len(parts)))), shape)


def _complete(table: pd.DataFrame, name: object, argument: str, subject: str) -> pd.Series:
    if name not in table.columns:
        raise InputError(
            f"{argument} names {name!r}, but the {subject} has no such column. "
            f"{suggestion(name, table.columns)}"
        )
    values = column(table, name)
    if (absent := values.isna().to_numpy()).any():
        raise InputError(
            f"{name!r} is missing in {named_rows(table.index, absent)} of the {subject}, and "
            f"{argument} needs it for every row. Fill it in."
        )
    return values


@dataclass(frozen=True, eq=False)
class Survey:
    """A simple random sample in each stratum, and the domains to report on."""

    strata: Partition
    domains: Partition

    def __post_init__(self) -> None:
        counts, labels = self.strata.counts, self.strata.labels
        few = counts < np.minimum(self.strata.sizes, 2)
        if few.any() and len(labels) == 1:
            raise InputError(
                f"The sample has {counted(int(counts[0]), 'usable plot')}, and a standard error "
                "needs two. Add plots."
            )
        for count, has in enumerate(["no plot", "only one plot"]):
            if (short := few & (counts == count)).any():
                raise InputError(
                    f"There is {has} in the stratum {listing(labels[short])}, and a total with its "
                    "standard error needs two in each. Merge it with a similar stratum, in both "
                    "tables."
                )

    @property
    def weights(self) -> Vector:
        """N/n: the number of units that each plot stands for."""
        return (self.strata.sizes / self.strata.counts)[self.strata.plots]

    @property
    def enumerated(self) -> Mask:
        """Which domains lie wholly in strata whose every unit is measured."""
        sampled = (self.strata.counts < self.strata.sizes)[self.strata.units]
        return np.bincount(self.domains.units, sampled, len(self.domains.labels)) == 0

    def variance(self, values: Matrix) -> tuple[Vector, Vector]:
        """Return Σ N²(1 − n/N)s²/n for each column, with Satterthwaite's degrees of freedom."""
        sizes, counts = (c[:, None].astype(float) for c in (self.strata.sizes, self.strata.counts))
        summing, free = self.strata.summing(self.strata.plots), np.maximum(counts - 1, 1)
        centred = values - (summing @ values / counts)[self.strata.plots]
        parts = sizes * (sizes - counts) / counts * (summing @ centred**2) / free
        variance = parts.sum(axis=0)
        shares = np.divide(parts, variance, out=np.ones(parts.shape), where=variance > 0)
        return variance, 1 / (shares**2 / free).sum(axis=0)
