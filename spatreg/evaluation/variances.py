"""Whether held-out rows are as hard to predict as the map, in time as well as in space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import wasserstein_distance
from sklearn.base import BaseEstimator, clone

from spatreg._types import Axes, Table, Vector
from spatreg.data.columns import as_table
from spatreg.data.notebook import shown
from spatreg.errors import InputError
from spatreg.evaluation.run import cross_validate
from spatreg.models.base import offers
from spatreg.splits.resolve import Scheme


@dataclass(frozen=True, eq=False, repr=False)
class VarianceMatch:
    """Two samples of conditional variances.

    Attributes
    ----------
    cv : ndarray
        Of each held-out row, given its fold's training rows.
    target : ndarray
        Of each complete row of the target, given all the data.

    Examples
    --------
    >>> import numpy as np
    >>> from spatreg.evaluation.variances import VarianceMatch
    >>> VarianceMatch(cv=np.array([1.0, 2.0]), target=np.array([2.0, 4.0]))
    Mean conditional variance: folds 1.5, target 3 (ratio 0.5)
    """

    cv: Vector
    target: Vector

    @property
    def ratio(self) -> float:
        """The mean of `cv` over that of `target`. Below 1, the folds are too hopeful."""
        return float(self.cv.mean() / self.target.mean())

    @property
    def w(self) -> float:
        """The area between the two distribution functions."""
        return float(wasserstein_distance(self.cv, self.target))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the two distribution functions.

        Parameters
        ----------
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        from spatreg.plots._style import color, finish, legend, one_axes

        ax, samples = one_axes(ax), {"target": self.target, "folds": self.cv}
        lines = {n: ax.ecdf(v, color=color(i), lw=2) for i, (n, v) in enumerate(samples.items())}
        legend(ax, lines, loc="lower right")
        return finish(ax, "Variance given the training rows", "Share of rows below it")

    def _repr_html_(self) -> str:
        facts = {"Folds": self.cv.mean(), "Target": self.target.mean(), "Ratio": self.ratio}
        return shown("Mean conditional variance", facts)

    def __repr__(self) -> str:
        return (
            f"Mean conditional variance: folds {self.cv.mean():.4g}, target "
            f"{self.target.mean():.4g} (ratio {self.ratio:.3g})"
        )


def variance_match(
    model: BaseEstimator, data: Table, target: Table, *, cv: Scheme, y: ArrayLike | None = None
) -> VarianceMatch:
    """Compare the kriging variances of held-out rows with those of the map, after Watson et al.

    It does for a covariance what `distance_match` does for distance, so it also sees that other
    days at the same monitor make a held-out day easy. The verdict on the folds holds for any model.

    Parameters
    ----------
    model : SLM or Kriging
        Its covariance is fitted once, to all the data. ``"z ~ 1"`` needs no predictors in the
        target.
    data : DataFrame or GeoDataFrame
    target : DataFrame or GeoDataFrame
        The rows that will be predicted.
    cv : splitter or name
    y : array-like, optional

    Returns
    -------
    VarianceMatch

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.SLM("log(zinc) ~ 1", coords=("x", "y"))
    >>> far = soil.assign(x=soil["x"] + 1000)
    >>> sr.variance_match(model, soil, far, cv="loo").ratio < 1
    True
    """
    if not offers(model, "kriging"):
        raise InputError(
            f"Conditional variances need an SLM or a Kriging, not {type(model).__name__}. Use "
            "one with a covariance that suits the data, even to judge folds for another model."
        )
    if len(as_table(target, "target")) == 0:
        raise InputError("The target is empty. Give the rows that will be predicted.")
    fitted = clone(model).fit(data, y)
    frozen = clone(model)
    if not isinstance(fitted.nugget_, dict):
        frozen.set_params(covariance=fitted.covariance_, nugget=fitted.nugget_)
    if hasattr(fitted, "variance_"):
        frozen.set_params(variance=fitted.variance_)
    folds = cross_validate(frozen, data, y, cv=cv, target=target, refit=False).predictions["se"]
    mapped = fitted.predict(target, return_std=True)[1]
    return VarianceMatch(folds.dropna().to_numpy() ** 2, mapped[~np.isnan(mapped)] ** 2)
