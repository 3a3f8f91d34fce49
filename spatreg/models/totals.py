"""Totals and means over a population of units, and over its domains."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array, Columns, Seed, Table
from spatreg.cov.noise import WEIGHTS
from spatreg.data.bands import Raster
from spatreg.data.polygons import has_polygons
from spatreg.data.rasters import names_rasters
from spatreg.errors import InputError, check_choice, check_count, check_level, warn
from spatreg.models.base import Model, optional
from spatreg.models.blocks import check_support, larger_than_plots
from spatreg.models.fit import DrawsFit, Fit
from spatreg.models.limits import one_warning
from spatreg.models.offsets import values_with_offset
from spatreg.models.population import Request, of_raster, of_table
from spatreg.models.summing import Summing


class Totals(Model):
    """The calls of a model that can sum its predictions.

    Examples
    --------
    >>> import spatreg as sr
    >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
    >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
    >>> model.predict_total(grid, stat="mean")[["estimate", "se"]].round(2)
          estimate    se
    mean       5.7  0.03
    """

    def predict_total(
        self,
        X: "Table | Raster",
        stat: str = "total",
        weights: Columns | ArrayLike = None,
        by: Columns | ArrayLike = None,
        include_sample: bool = False,
        level: float = 0.95,
        random_state: Seed = 0,
        *,
        limits: str = "robust",
        plot_area: float | None = None,
        support: str | None = None,
        bands: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Predict the total or the mean of the response over the rows of `X`.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame, array or raster
            The units of the population. Every row must be complete. A raster is given as for
            `spatreg.predict_raster`, and each cell that has data is a row at the cell's centre.
        stat : {"total", "mean"}
        weights : str, float or array-like, optional
            A column or band, such as each unit's area; one area for all; or one value for each
            row. By default every row or cell has the weight 1, but in a mean a block has its area.
        by : str, list of str, array-like or GeoDataFrame, optional
            A column or band of domains, such as districts; several columns; one label for each
            row; or polygons, called zones. A point or a cell counts wholly in the zone that holds
            its centre, and a block is cut at the zone's border. A zone that holds nothing is NaN.
        include_sample : bool, default False
            Whether the population also holds the training rows, at their observed values. They
            then need the columns `weights` and `by` too. A row of `X` with the place and the
            predictors of a training row, or a cell that holds one, is not counted again.
        level : float, default 0.95
        random_state : int, Generator or None, default 0
            Seeds the draws behind the errors of a transformed response.
        limits : {"robust", "model"}
            Whether the limits are fitted to the model's own held-out errors, or trust the model.
            ``se`` is the model's in both cases.
        plot_area : float, optional
            The area that one training row measures: in the unit of `weights`, or without them in
            that of the CRS squared. A row of area A is then the mean of A / `plot_area` plots,
            whose noise averages out. Without it a block has no noise, and any other row is a plot.
        support : {"block", "point"}, optional
            Whether a polygon stands for the mean over its area (block kriging) or for its
            centroid. The default is ``"block"`` if the model was fitted on points.
        bands : sequence of str, optional
            Names for all the bands of a raster, in order.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper``, in one row or one for each domain or zone.

        Examples
        --------
        The mean of log zinc in each class of flooding:

        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> model.predict_total(grid[::10], stat="mean", by="ffreq")[["estimate", "se"]].round(2)
               estimate    se
        ffreq
        1          6.26  0.05
        2          5.67  0.05
        3          5.27  0.06
        """
        check_choice("stat", stat, ("total", "mean"))
        check_choice("limits", limits, ("robust", "model"))
        check_level(level)
        check_support(support, plot_area)
        check_is_fitted(self)
        if support == "block" or plot_area is not None:
            self._check_areas()
        schema, block = self._schema, support == "block"
        request = Request(stat, weights, by, include_sample, plot_area)
        fit = self._summed_fit(X, weights)
        summing = Summing(schema, fit, False, level, random_state, limits)
        if names_rasters(X):
            if block:
                raise InputError(
                    "A raster's cells are predicted at their centres. Leave support out, and give "
                    "plot_area if a cell is larger than a plot.",
                    arguments=["support", "plot_area"],
                )
            work = partial(of_raster, summing, X, bands, request)
        elif bands is not None:
            raise InputError("bands names the bands of a raster, and X is a table. Leave it out.")
        else:
            table = schema.table(self._checked(X))
            if support is None and larger_than_plots(schema, table):
                mixed = "" if has_polygons(table) else "Other rows are no polygons. Buffer those"
                block = not (reason := self._why_no_areas() or mixed)
                if reason:
                    warn(
                        f"Each polygon counts as one plot at its centroid. {reason}, or confirm "
                        "that with support='point'.",
                        arguments=["support="],
                    )
            work = partial(of_table, summing, table, request, block)
        with one_warning():
            result = work()
        # A row's precision weight averages its noise already.
        averaged = isinstance(weights, str) and weights == schema.precision.get(WEIGHTS)
        if averaged and plot_area is not None:
            warn(
                f"The model takes {weights!r} as precision weights, which allow for a row's size. "
                "With plot_area its noise is averaged twice, so the se is too small. Leave it out.",
                arguments=["plot_area"],
            )
        as_plots = weights is not None and plot_area is None and not (block or averaged)
        as_plots = as_plots and fit is self._fitted
        if as_plots and not has_polygons(schema.training) and not self._why_no_areas():
            warn(
                "Each row counts as one plot, whatever its weight, so the se is too large if rows "
                "are larger than a plot. Give plot_area, in the unit of the weights.",
                arguments=["plot_area"],
            )
        values = result.values
        if stat == "mean":
            if (weightless := result.filled & (result.sizes == 0)).any():
                raise InputError(
                    f"The weights of {result.index[weightless][0]!r} are all 0. Drop its rows."
                )
            values = (values.T / np.where(result.filled, result.sizes, 1)).T
        values[~result.filled] = np.nan
        return self._tabulate(values, result.index, "estimate")

    @optional("draws")
    def sample(
        self, X: Table, n: int = 1, random_state: Seed = None, kind: str = "observation"
    ) -> Array:
        """Draw whole maps, given the data and the fitted covariance.

        The spread of any function over the draws, such as the area above a threshold, gives its
        interval. The draws allow for the error of the estimated trend.

        Parameters
        ----------
        X : DataFrame, GeoDataFrame or array
        n : int, default 1
        random_state : int, Generator or None
        kind : {"observation", "mean"}
            Whether to draw new observations or the noise-free surface.

        Returns
        -------
        ndarray of shape (len(X), n)
            In the response's units. An incomplete row is NaN.

        Examples
        --------
        Draws give the chance of any event, here that each of three cells passes 800 ppm.

        >>> import numpy as np
        >>> import spatreg as sr
        >>> soil, grid = sr.datasets.load("meuse"), sr.datasets.load("meuse_grid")
        >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(soil)
        >>> draws = model.sample(grid.iloc[[0, 1500, 3000]], n=2000, random_state=0)
        >>> draws.shape
        (3, 2000)
        >>> (draws > np.log(800)).mean(axis=1).round(1).tolist()
        [0.8, 0.0, 0.0]
        """
        check_count("n", n)
        check_choice("kind", kind, ("observation", "mean"))
        X = self._checked(X)
        table = self._schema.table(X)
        frame, draws = self._schema.read(table), np.full((len(table), n), np.nan)
        if len(frame):
            fit, rng = cast(DrawsFit, self._fitted), np.random.default_rng(random_state)
            drawn = fit.sample(frame, n, kind == "observation", rng)
            draws[frame.positions] = values_with_offset(self._schema, frame, drawn)
        return draws

    def _summed_fit(self, X: "Table | Raster", weights: Columns | ArrayLike) -> Fit:
        """Return the fit whose predictions these weights multiply."""
        return self._fitted

    def _why_no_areas(self) -> str:
        return ""
