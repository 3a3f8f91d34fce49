"""The tables of a trial report: means, their differences, letters and precision."""

import itertools
import string
from collections.abc import Hashable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from scipy import special

from spatreg._types import Array, Indices, Mask, Matrix, Vector
from spatreg.errors import InputError, check_level, listing, suggestion, warn
from spatreg.mixed.inference import Estimates, Inference
from spatreg.solvers.trend import Trend

ADJUSTMENTS = ("tukey", "dunnett", "holm", "bonferroni", "none", None)
_CAUSE = (
    "the design confounds it with another term, or lacks a combination of levels that it "
    "averages over. Drop that term or interaction"
)


class Means(Protocol):
    """Some means, estimated or predicted, and the rows of the trend that belong to them."""

    @property
    def rows(self) -> Matrix:
        """The average predictors of each mean."""

    def take(self, members: Indices) -> Self:
        """Select means."""

    def limits(self, level: float) -> tuple[Estimates, Array]:
        """Return the means, and how far the limits lie from them: in two rows, or one for both."""

    def differences(self, first: Indices, second: Indices) -> Estimates:
        """Return the means `first` less the means `second`."""


class AdjustedMeans(NamedTuple):
    """The means of fixed factors, which are linear functions of the coefficients."""

    inference: Inference
    rows: Matrix

    def take(self, members: Indices) -> "AdjustedMeans":
        """Select means."""
        return self._replace(rows=self.rows[members])

    def limits(self, level: float) -> tuple[Estimates, Array]:
        """Return the means, and how far the limits lie from them: in two rows, or one for both."""
        found = self.inference.estimates(self.rows)
        return found, np.abs(found.limits(level) - found.value)

    def differences(self, first: Indices, second: Indices) -> Estimates:
        """Return the means `first` less the means `second`."""
        return self.inference.differences(self.rows, first, second)


class Family(NamedTuple):
    """The means that are compared with each other: all, or those at one level of `by`."""

    key: tuple[Hashable, ...]
    levels: pd.Index
    means: Means


class Comparisons:
    """The means of a factor within the levels of others, and the tables that follow from them.

    Parameters
    ----------
    index : pandas.Index
        The levels of each mean, sorted. Its first `outer` factors are those of `by`.
    means : Means
    outer : int
    trend : Trend
        It tells what the design can estimate.
    """

    def __init__(self, index: pd.Index, means: Means, outer: int, trend: Trend) -> None:
        self._index, self._outer, self._means, self._trend = index, outer, means, trend
        self._factor = " and ".join(map(repr, index.names[outer:]))

    def families(self) -> Iterator[Family]:
        """Yield the means at each level of `by`."""
        if not self._outer:
            yield Family((), self._index, self._means)
            return
        keys, levels = self._index.tolist(), self._index.droplevel(list(range(self._outer)))
        for key, run in itertools.groupby(range(len(keys)), lambda i: keys[i][: self._outer]):
            members = np.array(list(run))
            yield Family(key, levels[members], self._means.take(members))

    def means(self, level: float) -> pd.DataFrame:
        """Return ``estimate, se, df, lower, upper``."""
        check_level(level)
        parts = []
        for family in self.families():
            found, half = family.means.limits(level)
            parts.append([*found, *np.broadcast_to(half, (2, len(family.levels)))])
        value, se, df, below, above = np.hstack(parts)
        columns = {"estimate": value, "se": se, "df": df, "lower": value - below}
        table = pd.DataFrame(columns | {"upper": value + above}, self._index)
        table.loc[~_known(self._trend.estimable(self._means.rows), self._index, "mean")] = np.nan
        return table

    def relative(self, level: float) -> pd.DataFrame:
        """Return ``estimate, se, df, lower, upper`` of each mean less its family's average.

        With D the squared SEDs, var(mᵢ − m̄) = meanⱼ Dᵢⱼ − meanⱼₖ Dⱼₖ / 2.
        """
        check_level(level)
        self._comparable(None)
        parts = []
        for family in self.families():
            size = len(family.levels)
            first, second = np.triu_indices(size, 1)
            if not self._trend.estimable(family.means.rows, first, second).all():
                raise InputError(f"The average of {self._factor} cannot be estimated: {_CAUSE}.")
            if size == 1:
                parts.append(np.full((3, 1), np.nan))
                continue
            found, both = family.means.differences(first, second), np.r_[first, second]
            value = np.bincount(both, np.r_[found.value, -found.value]) / size
            squares = np.bincount(both, np.tile(found.se**2, 2)) / size
            df = np.bincount(both, np.tile(np.broadcast_to(found.df, len(first)), 2)) / (size - 1)
            parts.append(
                np.array([value, np.sqrt(np.maximum(squares - squares.mean() / 2, 0)), df])
            )
        return t_tests(Estimates(*np.hstack(parts)), self._index, level).drop(columns=["t", "p"])

    def contrasts(self, control: Hashable, adjust: str | None, level: float) -> pd.DataFrame:
        """Return ``estimate, se, df, t, p, lower, upper``, adjusted within each family."""
        if adjust == "dunnett" and control is None:
            raise InputError(
                "Dunnett's method compares each level with a control. Name one with control=.",
                arguments=["control="],
            )
        tables = {}
        for family in self._comparable(control):
            first, second = _pairs(family.levels.tolist(), control)
            names = [" ".join(map(str, n)) if isinstance(n, tuple) else n for n in family.levels]
            labels = [f"{names[i]} - {names[j]}" for i, j in zip(first, second, strict=True)]
            table = self._tested(family, first, second, adjust, level)
            tables[family.key] = table.set_axis(pd.Index(labels, name="contrast"))
        table = pd.concat(tables, names=self._by) if self._outer else tables[()]
        _known(table["estimate"].notna().to_numpy(), table.index, "contrast")
        return table

    def letters(self, estimates: Vector, adjust: str | None, level: float) -> list[str]:
        """Return letters that two means of a family share unless they differ; "a" is the top."""
        from spatreg.mixed.multiplicity import letter_groups

        if adjust == "dunnett":
            raise InputError(
                "Letters stand for all pairs, and Dunnett's method compares with a control only. "
                "Use adjust='tukey'."
            )
        result: list[str] = []
        for family in self.families():
            size, alike = len(family.levels), np.ones((len(family.levels),) * 2, dtype=bool)
            first, second = np.triu_indices(size, 1)
            p = self._tested(family, first, second, adjust, level)["p"].to_numpy()
            alike[first, second] = alike[second, first] = ~(p < 1 - level)
            own, words = estimates[len(result) : len(result) + size], np.full(size, "", object)
            order = np.argsort(-own, kind="stable")[: np.isfinite(own).sum()]
            groups = letter_groups(alike[np.ix_(order, order)])
            for letter, group in zip(_alphabet(), groups, strict=False):
                words[order[group]] += letter
            result += words.tolist()
        if (used := len(set("".join(result)))) > len(string.ascii_letters):
            warn(
                f"The levels of {self._factor} need {used:,} letters, so other characters follow "
                "z and Z. So many are hard to read: compare by the LSD, or with a control."
            )
        return result

    def precision(self, level: float) -> dict[str, float]:
        """Return the range and the mean of the SEDs within families, and the mean LSD."""
        check_level(level)
        parts = []
        for family in self._comparable(None):
            first, second = np.triu_indices(len(family.levels), 1)
            known = self._trend.estimable(family.means.rows, first, second)
            found = family.means.differences(first[known], second[known])
            parts.append((found.scale, found.se, found.df))
        scale, sed, df = map(np.concatenate, zip(*parts, strict=True))
        if not len(sed):
            raise InputError(f"No difference can be estimated: {_CAUSE}.")
        distinct, place = np.unique(df.astype(np.float32), return_inverse=True)
        lsd = special.stdtrit(distinct.astype(float), (1 + level) / 2)[place] * scale
        return {
            "sed_min": sed.min(),
            "sed_mean": sed.mean(),
            "sed_max": sed.max(),
            "lsd": lsd.mean(),
        }

    @property
    def _by(self) -> list[Hashable]:
        return list(self._index.names[: self._outer])

    def _comparable(self, control: Hashable) -> list[Family]:
        """Return the families with two means or more, of which one is the control."""
        families = [family for family in self.families() if len(family.levels) > 1]
        if not families:
            within = f" within each level of {listing(self._by)}" * bool(self._outer)
            raise InputError(
                f"{self._factor} has one level{within}, so there is nothing to compare."
            )
        lacking = [f.key for f in families if control is not None and control not in [*f.levels]]
        if len(lacking) == len(families):
            offer = suggestion(control, families[0].levels.tolist())
            raise InputError(f"control={control!r} is no level of {self._factor}. {offer}")
        if lacking:
            warn(f"The control {control!r} is absent from {listing(lacking)}, which is left out.")
        return [family for family in families if family.key not in lacking]

    def _tested(
        self, family: Family, first: Indices, second: Indices, adjust: str | None, level: float
    ) -> pd.DataFrame:
        """Test some pairs. Those that the design cannot estimate are NaN."""
        known = self._trend.estimable(family.means.rows, first, second)
        first, second = first[known], second[known]
        found = family.means.differences(first, second)
        table = t_tests(found, np.flatnonzero(known), level)
        if known.any() and adjust not in ("none", None):
            p, multiple = _adjusted(found, family.means, first, second, str(adjust), level)
            half, value = multiple * found.scale, table["estimate"]
            table = table.assign(p=p, lower=value - half, upper=value + half)
        return table.reindex(range(len(known)))


def t_tests(
    estimates: Estimates, index: pd.Index | Indices | list[str], level: float
) -> pd.DataFrame:
    """Return ``estimate, se, df, t, p, lower, upper``."""
    check_level(level)
    value, se, df = estimates
    with np.errstate(divide="ignore", invalid="ignore"):
        t = value / se
    lower, upper = estimates.limits(level)
    columns = {"estimate": value, "se": se, "df": df, "t": t, "p": estimates.p}
    return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)


def _pairs(levels: list[Hashable], control: Hashable) -> tuple[Indices, Indices]:
    if control is None:
        first, second = np.triu_indices(len(levels), 1)
        return first, second
    others = np.delete(np.arange(len(levels)), levels.index(control))
    return others, np.full(len(others), levels.index(control))


def _adjusted(
    found: Estimates, means: Means, first: Indices, second: Indices, adjust: str, level: float
) -> tuple[Vector, Vector]:
    """Return the adjusted p-values, and the multiples of the scale that give joint limits."""
    df = found.df
    if adjust in ("holm", "bonferroni"):
        from statsmodels.stats.multitest import multipletests

        multiple = special.stdtrit(df, 1 - (1 - level) / (2 * len(df)))
        return multipletests(found.p, method=adjust)[1], multiple
    from spatreg.mixed.multiplicity import dunnett, tukey

    if adjust == "tukey":
        largest = tukey(len(np.union1d(first, second)))
    else:
        largest = dunnett(control_correlation(means, first, found.se))
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.abs(found.value / found.scale)
    return largest.tail(t, df), largest.quantile(level, df)


def control_correlation(means: Means, others: Indices, se: Vector) -> Matrix:
    """Return the correlations of differences from one control, from the SEDs among the others."""
    i, j = np.triu_indices(len(others), 1)
    apart, result = means.differences(others[i], others[j]).se, np.eye(len(others))
    with np.errstate(divide="ignore", invalid="ignore"):
        result[i, j] = result[j, i] = (se[i] ** 2 + se[j] ** 2 - apart**2) / (2 * se[i] * se[j])
    return np.nan_to_num(result, posinf=0.0, neginf=0.0)


def _alphabet() -> Iterator[str]:
    """Yield a to z, A to Z, and then letters that cannot be mistaken for those."""
    yield from string.ascii_letters
    further = itertools.chain(range(0xC0, 0x180), range(0x1E00, 0x1F00), range(0x3400, 0xD7A4))
    yield from filter(str.isalpha, map(chr, further))


def _known(estimable: Mask, index: pd.Index, what: str) -> Mask:
    if not estimable.any():
        raise InputError(f"No {what} can be estimated: {_CAUSE}.")
    if not estimable.all():
        warn(f"The {what} {listing(index[~estimable])} cannot be estimated and is NaN: {_CAUSE}.")
    return estimable
