"""The residuals of a fitted model, their test for spatial pattern, and their plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.data.columns import column, find_columns
from spatreg.errors import check_choice
from spatreg.models.base import Model, PredictOptions

if TYPE_CHECKING:
    from spatreg.diagnostics.nulls import Null


def fields_of(model: object, table: pd.DataFrame) -> pd.Series | None:
    """Return the level of `by` in each row, if the model has a field for each level."""
    by = getattr(model, "by", None)
    if by is None or (isinstance(by, list | tuple) and not by):
        return None
    if getattr(model, "covariance", True) is None and np.ndim(by) == 0 and by not in table:
        return None
    return column(table, find_columns(table, by, "by")[0])


class Residuals(Model):
    """A model with residuals. It adds `_residuals`, for each of `_residual_kinds`."""

    _residual_kinds: tuple[str, ...] = ("raw", "whitened", "loo")

    def _residuals(self, kind: str) -> Array:
        """Return the residuals of the complete training rows."""
        raise NotImplementedError

    def _residual_basis(self, kind: str) -> Array | None:
        """Return an orthonormal basis of what was fitted, for the moments of Moran's I."""
        return None

    def _null(self, kind: str, order: Array) -> "Null":
        """Return what Moran's I of these residuals is tested against."""
        from spatreg.models.residual_nulls import null_of

        return null_of(self, kind, order)

    def _checked_residuals(self, kind: str) -> Array:
        check_is_fitted(self)
        check_choice("The kind of residuals", kind, self._residual_kinds)
        return self._residuals(kind)

    def residuals(self, kind: str = "raw") -> pd.Series:
        """Return the residuals, on the scale on which the model is fitted.

        Parameters
        ----------
        kind : {"raw", "whitened", "loo"}
            The response minus the trend; the same, decorrelated and scaled to unit variance; or
            the response minus its prediction from all other rows, with the covariance held fixed.

        Returns
        -------
        Series
            On the index of the training table, with NaN for dropped rows.
        """
        residuals = self._checked_residuals(kind)
        values = np.full(len(self._schema.index), np.nan)
        values[self._rows.positions] = residuals
        return pd.Series(values, self._schema.index, name=kind)

    def moran(
        self, residuals: str = "raw", weights: Any = "inverse_distance", **options: Any
    ) -> Any:
        """Test the residuals for spatial autocorrelation.

        The raw residuals of a spatial model hold its field, so they are meant to be correlated.
        Test the whitened ones to see whether the covariance has captured the pattern.

        The test allows for what was fitted. Where it cannot, ``p`` is NaN and ``note`` says why.
        With `by`, only pairs within a level count.

        Parameters
        ----------
        residuals : {"raw", "whitened", "loo"}
        weights : "inverse_distance", int or libpysal graph
        **options
            As for `spatreg.moran`.

        Returns
        -------
        Moran
        """
        from spatreg.diagnostics.moran import moran_test

        values, locator = self._checked_residuals(residuals), self._locator("Moran's I")
        points, rows = locator.points(self._schema.training), self._rows
        used = ~np.isnan(values) & ~np.isnan(points).any(axis=1)
        basis = self._residual_basis(residuals)
        if basis is not None and not used.all():
            basis = np.linalg.qr(basis[used])[0]
        null = self._null(residuals, np.lexsort([rows.y, *points.T])).take(used)
        fields = fields_of(self, self._schema.training)
        return moran_test(
            values[used],
            points[used],
            locator.space,
            index=rows.index[used],
            positions=rows.positions[used],
            size=len(self._schema.index),
            basis=basis,
            null=null,
            groups=None if fields is None else pd.factorize(fields)[0][used],
            weights=weights,
            **options,
        )

    def plot_residuals(self, kind: str = "raw", ax: Any = None) -> Any:
        """Plot residuals against fitted values, against normal quantiles, and on a map.

        Parameters
        ----------
        kind : {"raw", "whitened", "loo"}
        ax : sequence of matplotlib axes, optional
            Two, and one for each map. With `by`, each level has a map.

        Returns
        -------
        The axes.
        """
        from spatreg import plots
        from spatreg.plots import levels

        values, locator = self._checked_residuals(kind), self._schema.locator
        fitted = self._response - self._residuals("loo" if kind == "loo" else "raw")
        xy = None if locator is None else locator.coordinates(self._schema.training)
        names = ("x", "y") if locator is None else locator.names
        if xy is not None and (fields := fields_of(self, self._schema.training)) is not None:
            return levels.diagnostics_by_level(xy, fitted, values, fields, names, ax)
        return plots.residual_diagnostics(xy, fitted, values, names=names, ax=ax)

    def plot_field(self, ax: Any = None) -> Any:
        """Map the response, the fitted surface and what is left, side by side.

        Parameters
        ----------
        ax : three matplotlib axes, optional
            With `by`, each level has a row of three.

        Returns
        -------
        The axes.
        """
        from spatreg import plots
        from spatreg.plots import levels

        locator, fitted = self._locator("A field map"), self._surface()
        xy, label = locator.coordinates(self._schema.training), self._schema.responses[0]
        if (fields := fields_of(self, self._schema.training)) is not None:
            names = locator.names
            return levels.fields_by_level(xy, self._response, fitted, fields, label, names, ax)
        return plots.field_maps(
            xy,
            self._response,
            fitted,
            self._response - fitted,
            label=label,
            names=locator.names,
            ax=ax,
        )

    @property
    def _response(self) -> Array:
        """The response on the scale on which the model is fitted."""
        return self._rows.y

    def _surface(self) -> Array:
        """Return the trend and the spatial part together, at the training rows."""
        return self._forecast(self._rows, PredictOptions(noise=False)).centre
