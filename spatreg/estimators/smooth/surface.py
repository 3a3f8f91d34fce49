"""What the models share that put the spatial pattern in the mean, as a sum of basis functions."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from spatreg._types import Array
from spatreg.cov.sites import COORDS, Sites
from spatreg.cov.structure import Structure, Term
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.distances import Space
from spatreg.errors import warn
from spatreg.estimators.linear import LinearModel, check_estimable, checked_trend
from spatreg.estimators.smooth.bases import Basis
from spatreg.mixed.gls import GLSFit
from spatreg.mixed.inference import Estimates, Inference
from spatreg.mixed.kriging import blup_at
from spatreg.models.base import PredictOptions
from spatreg.models.effects import KENWARD_ROGER
from spatreg.models.predictive import Predictive
from spatreg.models.totals import Sums, Totals
from spatreg.solvers.borrowing import Want
from spatreg.solvers.dense import Exact
from spatreg.solvers.factor import Solver
from spatreg.solvers.linalg import blas_threads
from spatreg.solvers.low_rank import LowRank, RandomColumns, effective_df, smoothed_by_reml
from spatreg.solvers.trend import Trend


class Expansion:
    """Turns rows into those of a mixed model, given a basis for each block of their sites.

    Free columns stand before the formula's, but for any that the formula already spans. Penalised
    columns replace their block. All sum to zero over the training rows, so that the intercept is
    the average level.

    Attributes
    ----------
    rows : ModelFrame
        The training rows, expanded.
    free : dict
        For each block, the positions of the free columns that are kept.
    """

    def __init__(self, bases: Mapping[Hashable, Basis], rows: ModelFrame) -> None:
        self._bases, self._centres, self._scales = bases, {}, {}
        self.free: dict[Hashable, Array] = {}
        raw, spanned = self._raw(rows), rows.x
        for key, (free, columns) in raw.items():
            self._centres[key] = free.mean(axis=0), columns.mean(axis=0)
            self._scales[key] = float(np.sqrt(columns.var(axis=0).sum()))
            centred = free - free.mean(axis=0)
            self.free[key] = _new_columns(spanned, centred)
            spanned = np.hstack([spanned, centred[:, self.free[key]]])
        self.rows = self._assembled(rows, raw, surface=True)

    def __call__(self, rows: ModelFrame, surface: bool = True) -> ModelFrame:
        """Expand other rows. Without `surface`, the columns of the coordinates are zero."""
        return self._assembled(rows, self._raw(rows), surface)

    def _raw(self, rows: ModelFrame) -> dict[Hashable, tuple[Array, Array]]:
        blocks = rows.sites.blocks
        return {k: (b.free(blocks[k]), b.columns(blocks[k])) for k, b in self._bases.items()}

    def _assembled(
        self, rows: ModelFrame, raw: dict[Hashable, tuple[Array, Array]], surface: bool
    ) -> ModelFrame:
        fixed, blocks = [], {}
        for key, (free, columns) in raw.items():
            present, centres = surface or key != COORDS, self._centres[key]
            fixed.append(present * (free - centres[0])[:, self.free[key]])
            if self._scales[key]:
                blocks[key] = present * (columns - centres[1]) / self._scales[key]
        sites = Sites(blocks or {COORDS: np.zeros((len(rows), 0))})
        return replace(rows, x=np.hstack([*fixed, rows.x]), sites=sites)


class _Trailing(Inference):
    """Tests of the formula's coefficients, which follow `skip` columns of the surface.

    The scaling is triangular, so they depend on the trailing standard coordinates alone.
    """

    def __init__(self, whole: Inference, skip: int) -> None:
        super().__init__(whole.scaling[skip:, skip:], whole.beta[skip:], whole.dof)
        self._whole, self._skip = whole, skip

    def differences(self, rows: Array, first: Array, second: Array | None) -> Estimates:
        return self._whole.differences(np.pad(rows, ((0, 0), (self._skip, 0))), first, second)

    def span_test(self, span: Array) -> tuple[float, int, float]:
        return self._whole.span_test(np.pad(span, ((self._skip, 0), (0, 0))))


class SurfaceModel(LinearModel, Totals):
    """Linear terms and a surface, fitted as a mixed model. A subclass adds `_bases`.

    `_trend` holds the formula's columns alone, and `_gls.trend` the free columns too.
    """

    _reml = True

    def _columns(self) -> ColumnSpec:
        return ColumnSpec(located=True)

    def _bases(self, rows: ModelFrame, trend: Trend) -> Mapping[Hashable, Basis]:
        """Return a basis for the coordinates, and for any other block of the sites."""
        raise NotImplementedError

    @property
    def _space(self) -> Space:
        assert self._schema.locator is not None
        return self._schema.locator.space

    def _kernel(self, key: Hashable) -> RandomColumns:
        return RandomColumns(key)

    def _smoothed(self, solver: Solver, trend: Trend) -> tuple[GLSFit, bool]:
        return smoothed_by_reml(solver, trend)

    def _fit(self, rows: ModelFrame) -> None:
        with blas_threads(len(rows)):
            linear = checked_trend(rows.x, rows.y, self._schema.design.names, spare=2)
            self._expand = Expansion(self._bases(rows, linear), rows)
            wide = self._expand.rows
            keys = [key for key, block in wide.sites.blocks.items() if block.size]
            structure = Structure([Term(None, (self._kernel(k),)) for k in keys], None, wide.sites)
            trend = Trend(wide.x, wide.y)
            if trend.dof < structure.size:
                trend = checked_trend(wide.x, wide.y, [], structure.size)
            gls, self.converged_ = self._smoothed(_solver(structure, wide.sites), trend)
            self._keep(gls)
            self._trend, random = linear, effective_df(gls)
            self.loglik_ = gls.loglik(self._reml)
        self._edf = {k: len(free) + random.get(k, 0.0) for k, free in self._expand.free.items()}
        self.edf_, self.nugget_ = self._edf[COORDS], gls.nugget
        self.aic_ = 2 * (trend.p + self._variance_count() - self.loglik_)
        if not self.converged_:
            warn(
                "The search for the amount of smoothing did not converge. Check that the response "
                "has noise, or use a smaller basis."
            )

    def _variance_count(self) -> int:
        return self._gls.structure.size

    def _system_of(self, train: Array) -> GLSFit:
        gls, rows = self._gls, self._expand.rows.take(train)
        solver = _solver(gls.structure, rows.sites)
        return GLSFit(solver, gls.theta, Trend(rows.x, rows.y), estimated=False)

    def _forecast(self, rows: ModelFrame, request: PredictOptions) -> Predictive:
        check_estimable(self._trend, rows)
        return self._forecast_with(self._gls, self._expand(rows, not request.trend), request)

    def _forecast_with(self, gls: GLSFit, wide: ModelFrame, request: PredictOptions) -> Predictive:
        """Predict expanded rows. A new field's surface is taken to vary as much as this one's."""
        predictive = self._forecast_from(gls, wide, replace(request, trend=False))
        if predictive.scale is None or not (request.trend and request.noise):
            return predictive
        surface = self._residuals("raw") - (self._response - self._surface())
        return replace(predictive, scale=np.sqrt(predictive.scale**2 + np.mean(surface**2)))

    def _held_out(self, train: Array, test: Array, request: PredictOptions) -> Predictive | None:
        if request.trend:
            return self._solved_anew(train, test, request)
        return super()._held_out(train, test, request)

    def _solved_anew(self, train: Array, test: Array, request: PredictOptions) -> Predictive:
        gls, rows = (
            self._system_of(train),
            self._expand(self._rows.take(test), not request.trend),
        )
        known = np.flatnonzero(gls.trend.estimable(rows.x))
        predictive = self._forecast_with(gls, rows.take(known), request)
        return Predictive.gather([(known, predictive)], len(test))

    def _totals(self, rows: ModelFrame, sums: Sums) -> Array:
        """Predict the summed columns, in which the model is linear, and add each unit's noise."""
        check_estimable(self._trend, rows)
        gls, wide, matrix = self._gls, self._expand(rows), sums.matrix
        sites = Sites({key: matrix @ block for key, block in wide.sites.blocks.items()})
        total = blup_at(gls, matrix @ wide.x, sites, Want(True, True, noise=False))[0]
        squares = matrix.power(2).sum(axis=1)
        variance = total.variance + gls.nugget * squares
        total.slopes[-1] += squares
        df = gls.df(variance, total.slopes)
        return Predictive(total.centre, np.sqrt(variance), df).columns(sums.level)

    def _inference(self, test: str) -> Inference:
        whole, trend = super()._inference(test), self._gls.trend
        whole.dof = trend.dof
        return _Trailing(whole, trend.p - self._trend.p)

    def _residuals(self, kind: str) -> Array:
        if kind != "raw":
            return super()._residuals(kind)
        return self._response - self._forecast(self._rows, PredictOptions(trend=True)).centre

    def _residual_basis(self, kind: str) -> Array | None:
        gls = self._gls
        if kind == "whitened":
            return np.linalg.qr(gls.factor.decorrelate(gls.trend.basis))[0]
        return super()._residual_basis(kind)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        method = "REML" if self._reml else "ML"
        facts = {
            "Effective df of the surface": f"{self.edf_:.2f}",
            "Nugget": f"{self.nugget_:.5g}",
            "Tests": "Kenward-Roger" if test == KENWARD_ROGER else "plain, with n − p df",
            "Log-likelihood": f"{self.loglik_:.3f} by {method} (AIC {self.aic_:.2f})",
        }
        return facts, ["The fit did not converge."] * (not self.converged_)


def _new_columns(old: Array, more: Array) -> Array:
    """Return which of `more` clearly add to `old`, so that they can alias none of its columns."""
    if more.size == 0:
        return np.zeros(0, dtype=np.intp)
    trend = Trend(np.hstack([old, more]), np.zeros(len(old)))
    late = trend.kept >= old.shape[1]
    kept = trend.kept[late] - old.shape[1]
    left = np.abs((trend.basis[:, late] * more[:, kept]).sum(axis=0))
    return kept[left > 1e-5 * np.linalg.norm(more[:, kept], axis=0)]


def _solver(structure: Structure, sites: Sites) -> Solver:
    return (LowRank if structure.terms else Exact)(structure, sites)
