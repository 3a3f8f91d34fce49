"""What all splitters share: the folds that they return, and scikit-learn's protocol."""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Self, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator

from spatreg._types import Array, Axes, Columns, Crs, Indices, Seed, Table
from spatreg.data.bands import is_raster
from spatreg.data.columns import as_table, column_names, computed
from spatreg.data.locations import locate
from spatreg.errors import InputError, check_count, counted, warn

Pair = tuple[Indices, Indices]


@dataclass(frozen=True, eq=False, repr=False)
class Folds(Sequence[Pair]):
    """The (train, test) positions of one table. Each pair is made when it is asked for.

    Attributes
    ----------
    weights : ndarray or None
        For a scheme that leaves out locations: each row's weight in pooled scores, which is one
        over the number of rows at its location.
    notes : tuple of str
        What the scheme decided, for a report.
    fallback : bool
        Whether kNNDM found no clustering and drew random folds.
    w : float or None
        The distance between the held-out and the target's distances, if the scheme matched them.
    clusters : int or None
        The number of clusters that kNNDM dealt into folds.
    radius : float or None
        That of the dead zone.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.splits import Folds
    >>> train, test = Folds.from_labels(np.array([0, 1, 0, 1]))[0]
    >>> train.tolist(), test.tolist()
    ([1, 3], [0, 2])
    """

    size: int
    pair: Callable[[int], Pair]
    weights: Array | None = None
    notes: tuple[str, ...] = ()
    fallback: bool = False
    w: float | None = None
    clusters: int | None = None
    radius: float | None = None

    @classmethod
    def from_labels(cls, labels: Indices, **details: Any) -> Self:
        """Return the folds that test each of the labels 0, 1, ... against all other rows."""

        def pair(fold: int) -> Pair:
            tested = labels == fold
            return np.flatnonzero(~tested), np.flatnonzero(tested)

        return cls(int(labels.max()) + 1, pair, **details)

    def __len__(self) -> int:
        return self.size

    @overload
    def __getitem__(self, fold: int) -> Pair: ...
    @overload
    def __getitem__(self, fold: slice) -> list[Pair]: ...
    def __getitem__(self, fold: int | slice) -> Pair | list[Pair]:
        chosen = range(self.size)[fold]
        return self.pair(chosen) if isinstance(chosen, int) else [self.pair(i) for i in chosen]

    def __iter__(self) -> Iterator[Pair]:
        return map(self.pair, range(self.size))

    def __repr__(self) -> str:
        return " ".join([f"{counted(self.size, 'fold')}.", *self.notes])


class Splitter(BaseCrossValidator, BaseEstimator):
    """Base of all splitters. A splitter adds `_folds`, and holds nothing but its arguments.

    Examples
    --------
    >>> import spatreg as sr
    >>> meuse = sr.datasets.load("meuse")
    >>> cv = sr.RandomKFold(5)
    >>> isinstance(cv, sr.splits.Splitter), len(cv.folds(meuse))
    (True, 5)
    """

    coords: Columns
    crs: Crs

    def _folds(self, table: pd.DataFrame, y: ArrayLike | None, groups: ArrayLike | None) -> Folds:
        raise NotImplementedError

    def _count(self) -> int | None:
        """Return the number of folds, or None if it depends on the rows."""
        count = getattr(self, "n_splits", None)
        if count is None:
            return None
        check_count("n_splits", count, 2)
        return int(count)

    def folds(self, X: Table, y: ArrayLike | None = None, groups: ArrayLike | None = None) -> Folds:
        """Build the folds of these rows, with an account of what the scheme decided.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y, groups : array-like, optional
            Passed on to a wrapped scikit-learn splitter.

        Returns
        -------
        Folds
            A sequence of (train, test) positions, with ``notes``, ``weights``, ``fallback``,
            ``w``, ``clusters`` and ``radius``.

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> len(sr.LeaveLocationOut(location="ffreq").folds(soil))  # one for each class of flooding
        3
        """
        self._count()
        X, y, groups = computed(X, y, groups)
        return self._folds(table_of(X), y, groups)

    def split(
        self, X: Table, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Iterator[Pair]:
        """Yield the positions of the training rows and the test rows of each fold.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y, groups : array-like, optional

        Returns
        -------
        iterator of (ndarray, ndarray)

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> cv = sr.RandomKFold(3)
        >>> [(len(train), len(test)) for train, test in cv.split(soil)]
        [(103, 52), (103, 52), (104, 51)]
        """
        folds = self.folds(X, y, groups)
        if folds.fallback:
            warn(folds.notes[0])
        return iter(folds)

    def get_n_splits(
        self, X: Table | None = None, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> int:
        """Return the number of folds.

        Parameters
        ----------
        X, y, groups : optional
            Needed only if the number depends on the rows.

        Returns
        -------
        int
        """
        if (count := self._count()) is not None:
            return count
        if X is None:
            raise InputError(f"The number of folds of {self!r} depends on the data. Pass X.")
        return len(self.folds(X, y, groups))

    def row_weights(
        self, X: Table, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Array | None:
        """Return the weights that make each location count equally, if the scheme leaves them out.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        y, groups : array-like, optional

        Returns
        -------
        ndarray or None
        """
        return self.folds(X, y, groups).weights

    def plot(
        self,
        data: Table,
        fold: int | None = None,
        *,
        coords: Columns = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Map the folds.

        Parameters
        ----------
        data : DataFrame, GeoDataFrame or array
        fold : int, optional
            One fold, to show its test, training and excluded rows. By default each row has the
            colour of the first fold that tests it.
        coords : optional
            The coordinate columns, if the splitter has none.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import spatreg as sr
        >>> soil = sr.datasets.load("meuse")
        >>> sr.BlockKFold(n_splits=4, coords=("x", "y")).plot(soil).get_title()
        '4 folds'
        """
        from spatreg.plots.folds import plot_fold, plot_folds

        splitter, table = self.inherit(coords=coords).inherit(), table_of(data)
        locator, _ = locate(table, splitter.coords, splitter.crs, "A map of folds")
        folds, coordinates = splitter.folds(table), locator.coordinates(table)
        if fold is not None:
            check_count("fold", fold, 0)
            if fold >= len(folds):
                raise InputError(f"fold={fold} is too high: the folds are 0 to {len(folds) - 1}.")
            return plot_fold(coordinates, *folds[fold], names=locator.names, ax=ax)
        labels = np.full(len(table), -1)
        for number in reversed(range(len(folds))):
            labels[folds[number][1]] = number
        return plot_folds(coordinates, labels, names=locator.names, ax=ax)

    def inherit(self, **given: object) -> Self:
        """Return a copy that takes these arguments wherever it has None.

        Parameters
        ----------
        **given
            Such as ``coords``, ``crs`` and ``target``. Names that it lacks are ignored.

        Returns
        -------
        Splitter
        """
        theirs = given.get("coords")
        if not (
            self.coords is None
            or theirs is None
            or column_names(self.coords) == column_names(theirs)
        ):
            given["crs"] = None
        heir = copy.copy(self)
        for name, value in given.items():
            if getattr(heir, name, False) is None:
                setattr(heir, name, value)
        return heir

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        duplicate.__dict__ = vars(self).copy()
        return duplicate

    def __sklearn_clone__(self) -> Self:
        """Share the target and the distance, which may be large and are never changed."""
        duplicate = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Splitter):
                setattr(duplicate, name, value.__sklearn_clone__())
        return duplicate

    def __getstate__(self) -> dict[str, object]:
        """Stand an open raster's name in for it, since it cannot be pickled."""
        return {k: v.name if is_raster(v) else v for k, v in super().__getstate__().items()}

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        shown = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = _brief(getattr(self, name))
            if value != repr(parameter.default) or (name == "n_splits" and value != "None"):
                shown.append(f"{name}={value}")
        return f"{type(self).__name__}({', '.join(shown)})"


def table_of(data: Table) -> pd.DataFrame:
    """Return the rows that are to be split."""
    table = as_table(data)
    if len(table) < 2:
        raise InputError(f"Folds need at least 2 rows, and the table has {len(table)}.")
    return table


def check_enough(n_splits: int, count: int, noun: str, remedy: str = "") -> None:
    """Refuse more folds than there are things to put in them."""
    if n_splits > count:
        lower = f"Lower n_splits to {count}" if count > 1 else "Give more data"
        raise InputError(
            f"{n_splits} folds were asked for, but the data have only {counted(count, noun)}. "
            f"{lower}{remedy}.",
            arguments=["n_splits"],
        )


def generator(random_state: Seed | np.random.RandomState) -> np.random.Generator:
    """Return the source of a splitter's draws."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_state must be a whole number, a Generator or None, not {random_state!r}."
        ) from error


def deal(count: int, n_splits: int, rng: np.random.Generator) -> Indices:
    """Return a random fold for each of `count` things, with folds as even as they can be."""
    return rng.permutation(count) % n_splits


def label_ranks(table: pd.DataFrame) -> Indices:
    """Return each row's rank in the sorted index, so that a draw follows a row that is moved."""
    try:
        return np.argsort(table.index.argsort(kind="stable"))
    except TypeError:
        return np.arange(len(table))


def _brief(value: object) -> str:
    """Describe an argument, without spelling out a table or a polygon."""
    if is_raster(value):
        return f"<raster {value.name}>"
    long = getattr(value, "ndim", 0) or (isinstance(value, list) and len(value) > 6)
    if long and isinstance(value, Sized):
        return f"<{type(value).__name__} of {len(value):,}>"
    return f"<{value.geom_type}>" if hasattr(value, "geom_type") else repr(value)
