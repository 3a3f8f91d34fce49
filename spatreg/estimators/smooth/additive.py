"""Linear terms, splines of covariates, and a tensor surface."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg.cov.sites import COORDS
from spatreg.data.schema import ColumnSpec, ModelFrame
from spatreg.errors import InputError, counted, listing
from spatreg.estimators.smooth.bases import Basis
from spatreg.estimators.smooth.splines import PSplines
from spatreg.estimators.smooth.surface import SurfaceModel
from spatreg.estimators.linear.terms import as_names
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
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        coords: Any = None,
        crs: Any = None,
        missing: str = "drop",
        smooth: Any = (),
    ) -> None:
        self.formula = formula
        self.coords = coords
        self.crs = crs
        self.missing = missing
        self.smooth = smooth

    def _columns(self) -> ColumnSpec:
        if len(set(names := as_names(self.smooth))) < len(names):
            raise InputError(f"smooth names a column twice: {listing(names)}.")
        return ColumnSpec(located=True, numbers={("smooth", name): [name] for name in names})

    def _bases(self, rows: ModelFrame, trend: Trend) -> Mapping[Hashable, Basis]:
        blocks = rows.sites.blocks
        for key, (name,) in self._schema.numbers.items():
            if (count := len(np.unique(blocks[key]))) < 3:
                raise InputError(
                    f"smooth names {name!r}, which has {counted(count, 'distinct value')}, too few "
                    "for a curve. Make it a term of the formula instead."
                )
        curves = {key: PSplines(blocks[key]) for key in self._schema.numbers}
        return curves | {COORDS: PSplines(blocks[COORDS], self._space)}

    @property
    def smooth_edf_(self) -> pd.Series:
        """The effective degrees of freedom of each curve, of which a straight line has 1."""
        check_is_fitted(self)
        numbers, free = self._schema.numbers, self._expand.free
        edf = {name: 1 + self._edf[key] - len(free[key]) for key, (name,) in numbers.items()}
        return pd.Series(edf, dtype=float)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        facts, notes = super()._facts(test)
        own = {f"Effective df of {name}": f"{df:.2f}" for name, df in self.smooth_edf_.items()}
        return own | facts, notes
