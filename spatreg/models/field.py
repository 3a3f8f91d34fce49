"""Totals and joint draws, for the linear models that predict a whole field."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtri

from spatreg._types import Array
from spatreg.data.schema import ModelFrame
from spatreg.distances import row_blocks
from spatreg.errors import check_choice, check_count
from spatreg.estimators.linear import LinearModel, check_estimable
from spatreg.mixed.kriging import shared_trend_error
from spatreg.mixed.simulation import prediction_errors
from spatreg.mixed.totals import error_variance
from spatreg.models.base import PredictOptions
from spatreg.models.predictive import Predictive
from spatreg.models.totals import Sums, Totals
from spatreg.models.transforms import TRANSFORMS
from spatreg.solvers.linalg import blas_threads

#: The draws behind the errors of a total of a transformed response.
_DRAWS = 2000


class FieldModel(LinearModel, Totals):
    """A linear model with `predict_total` and `sample`."""

    def sample(
        self, X: Any, n: int = 1, random_state: Any = None, kind: str = "observation"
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
        """
        check_count("n", n)
        check_choice("kind", kind, ("observation", "mean"))
        noise = kind == "observation"
        X = self._checked(X)
        predictive = self._forecast_table(X, PredictOptions(noise=noise))
        rows, start = self._schema.read(self._schema.table(X)), 0
        draws = np.full((len(predictive.centre), n), np.nan)
        for errors in self._errors(rows, noise, n, random_state) if len(rows) else ():
            values = predictive.centre[rows.positions, None] + errors
            if self._transform is not None:
                values = TRANSFORMS[self._transform].of_draw(values, predictive.noise)
            draws[rows.positions, start : (start := start + errors.shape[1])] = values
        return draws

    def _errors(
        self, rows: ModelFrame, noise: bool, count: int, random_state: Any
    ) -> Iterator[Array]:
        x, rng = rows.x[:, : len(self._trend.to_basis)], np.random.default_rng(random_state)
        return prediction_errors(self._predictor(self._gls), x, rows.sites, noise, count, rng)

    def _totals(self, rows: ModelFrame, sums: Sums) -> Array:
        check_estimable(self._trend, rows)
        with blas_threads(max(self._trend.n, len(rows) // 25)):
            if self._transform is None:
                return self._linear_totals(rows, sums.matrix).columns(sums.level)
            return self._transformed_totals(rows, sums)

    def _linear_totals(self, rows: ModelFrame, matrix: Any) -> Predictive:
        """Return sums on the fitted scale, for as many domains at a time as memory allows."""
        gls, parts = self._gls, []
        predictor = self._predictor(gls)
        for block in row_blocks(matrix.shape[0], gls.trend.n, 1 << 23):
            units = np.unique(matrix[block].indices)
            sums, own = matrix[block][:, units], rows.take(units)
            x, coincident_rows = (
                own.x[:, : len(gls.trend.to_basis)],
                predictor.coincident_rows(own.sites),
            )
            weights = predictor.summed_weights(x, own.sites, sums)
            variance, slopes = error_variance(
                gls, weights, own.sites, sums, coincident_rows, gls.estimated
            )
            centre = weights @ gls.trend.y + self._offset * sums.sum(axis=1)
            predictive = Predictive(centre, np.sqrt(variance), gls.df(variance, slopes))
            parts.append((np.arange(block.start, block.stop), predictive))
        return Predictive.gather(parts, matrix.shape[0])

    def _transformed_totals(self, rows: ModelFrame, sums: Sums) -> Array:
        """Sum the unbiased means, and read the errors from draws.

        For the limits, each draw's errors are stretched as in Student's t, with the degrees of
        freedom of the linearised total.
        """
        assert self._transform is not None
        transform, matrix = TRANSFORMS[self._transform], sums.matrix
        predictive = self._forecast_from(self._gls, rows, PredictOptions(se=True))
        centre, rng = predictive.centre[:, None], np.random.default_rng(sums.random_state)
        assert predictive.scale is not None
        linear = matrix.multiply(transform.slope(predictive.centre, predictive.scale**2)).tocsr()
        typical = min(float(np.median(self._linear_totals(rows, linear).df)), 1e9)  # type: ignore[arg-type]
        stretch = np.sqrt(typical / chdtri(typical, (rng.permutation(_DRAWS) + 0.5) / _DRAWS))
        plain, stretched, start = [], [], 0
        for errors in self._errors(rows, True, _DRAWS, rng):
            plain.append(matrix @ transform.of_draw(centre + errors))
            errors *= stretch[start : (start := start + errors.shape[1])]
            stretched.append(matrix @ transform.of_draw(centre + errors))
        limits = np.quantile(np.hstack(stretched), [(1 - sums.level) / 2, (1 + sums.level) / 2], 1)

        # Draws around an estimated trend sum too high: its error is in their centre and again in
        # their spread. To second order, only the part that all units have in common does no harm.
        estimate, shift = matrix @ predictive.prediction, transform.shift * matrix.sum(axis=1)
        drawn = matrix @ transform.mean(predictive.centre, predictive.scale**2) + shift
        drawn[drawn == 0] = 1.0
        common = transform.bend * shared_trend_error(self._gls, rows.x, rows.sites, linear)
        lowered = np.exp(common / drawn**2) * (estimate + shift) / drawn
        se = lowered * np.hstack(plain).std(axis=1)
        return np.column_stack([estimate, se, *(lowered * (limits + shift) - shift)])
