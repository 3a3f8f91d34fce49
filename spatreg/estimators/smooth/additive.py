"""Linear terms, splines of covariates, and a tensor surface."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Columns, Crs
from spatreg.cov.sites import COORDS
from spatreg.data.frame import ColumnSpec, ModelFrame
from spatreg.data.surfaces import Basis
from spatreg.errors import InputError, counted, listing
from spatreg.estimators.linear.terms import as_names
from spatreg.estimators.smooth.fit import SurfaceFit
from spatreg.estimators.smooth.splines import PSplines
from spatreg.estimators.smooth.surface import SurfaceModel, fit_surface
from spatreg.models.fit import State
from spatreg.solvers.trend import Trend


class AdditiveModel(SurfaceModel):
    """Linear terms, pyGAM's splines of some covariates, and its tensor spline of the coordinates.

    REML smooths each spline separately. `predict_trend` holds the covariates' splines, and leaves
    out the surface. It needs the extra ``spatreg[gam]``.

    Parameters
    ----------
    formula, coords, crs, missing : optional
        As for `OLS`. `coords` may be left out for a GeoDataFrame.
    smooth : str or sequence of str, optional
        Numeric columns whose effects are curves. They need not be in the formula; for one that is,
        the coefficient and its test concern only the straight part of the curve.

    Attributes
    ----------
    edf_ : float
        The effective degrees of freedom of the surface.
    smooth_edf_ : Series
        Those of each curve, of which a straight line has 1.
    nugget_ : float
    loglik_, aic_ : float
        By REML.
    converged_ : bool

    Examples
    --------
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.AdditiveModel("log(zinc) ~ 1", coords=("x", "y"), smooth="dist").fit(soil)
    >>> model.smooth_edf_.round().to_dict()
    {'dist': 4.0}
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Columns = None,
        crs: Crs = None,
        missing: str = "drop",
        smooth: Columns = (),
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.smooth = smooth

    def _columns(self) -> ColumnSpec:
        if len(set(names := as_names(self.smooth))) < len(names):
            raise InputError(f"smooth names a column twice: {listing(names)}.")
        return replace(super()._columns(), numbers={("smooth", name): [name] for name in names})

    def _surface(self, frame: ModelFrame, linear: Trend, state: State) -> SurfaceFit:
        blocks = frame.sites.blocks
        for key, (name,) in self._schema.numbers.items():
            if (count := len(np.unique(blocks[key]))) < 3:
                raise InputError(
                    f"smooth names {name!r}, which has {counted(count, 'distinct value')}, too few "
                    "for a curve. Make it a term of the formula instead."
                )
        bases: dict[Hashable, Basis] = {key: PSplines(blocks[key]) for key in self._schema.numbers}
        bases[COORDS] = PSplines(blocks[COORDS], self._space)
        fit = fit_surface(frame, linear, bases, state)
        edf = {
            name: 1 + fit.edf[key] - len(fit.expand.free[key])
            for key, (name,) in self._schema.numbers.items()
        }
        self._smooth_edf = pd.Series(edf, dtype=float)
        fit.facts = {f"Effective df of {name}": f"{df:.2f}" for name, df in edf.items()}
        return fit

    @property
    def smooth_edf_(self) -> pd.Series:
        """The effective degrees of freedom of each curve, of which a straight line has 1."""
        check_is_fitted(self)
        return self._smooth_edf.copy()
