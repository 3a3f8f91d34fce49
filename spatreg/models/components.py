"""The random part of a fitted model: its variances, its effects, and its variogram."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from spatreg._types import Array
from spatreg.cov.kernels import InnerProduct, SameGroup
from spatreg.errors import InputError, check_level, suggestion
from spatreg.mixed.kriging import blup
from spatreg.models.covariance_model import CovarianceModel
from spatreg.models.predictive import Predictive
from spatreg.solvers.borrowing import Want

_RIDGE = "ridge"


class Components(CovarianceModel):
    """A model that may have random factors and ridge columns beside its field."""

    def _places(self) -> dict[Hashable, int]:
        """Return the position in θ of the variance of each random factor, and of the ridge."""
        check_is_fitted(self)
        structure, places = self._gls.structure, {}
        for t, (kernel, *_) in enumerate(term.kernels for term in structure.terms):
            if isinstance(kernel, SameGroup | InnerProduct):
                name = self._schema.groups.get(kernel.key, _RIDGE)
                places[name] = structure.owners.index((t, -1))
        return places

    @property
    def random_variances_(self) -> dict[Hashable, float]:
        """The variance of each random factor, and under "ridge" that of the ridge coefficients."""
        return {name: float(self._gls.theta[i]) for name, i in self._places().items()}

    @property
    def ridge_coef_(self) -> pd.Series:
        """The best linear unbiased predictions of the coefficients of the ridge columns."""
        if InnerProduct().key not in self._schema.numbers:
            raise AttributeError("ridge_coef_ exists only for a model with ridge columns.")
        return self.random_effects(_RIDGE)["estimate"].rename(None)

    def random_effects(self, factor: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the effect of each level of a random factor (its BLUP).

        Parameters
        ----------
        factor : str, optional
            It may be left out if there is only one. ``"ridge"`` gives the ridge coefficients.
        level : float, default 0.95

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper`` by level. The se is that of the prediction error.
        """
        check_level(level)
        place, index, z = self._incidence(factor)
        gls, count = self._gls, len(index)
        variance, slopes = gls.theta[place], np.zeros((len(gls.theta), count))
        slopes[place] = 1.0
        borrowed = gls.kriger.targets(variance * z.T, {place: z.T}, Want(True, True))
        nothing = np.zeros((count, len(gls.trend.to_basis)))
        kriged = blup(gls, nothing, (np.full(count, variance), slopes), borrowed)
        df = gls.df(kriged.variance, kriged.slopes)
        predictive = Predictive(kriged.centre, np.sqrt(kriged.variance), df)
        return self._tabulate(predictive.columns(level), index, "estimate")

    def heritability(self, factor: Any = None) -> float:
        """Return Cullis's generalised heritability of a random factor.

        It is one minus the mean error variance of a difference between two BLUPs over twice the
        factor's variance. For ``"ridge"`` it is that of the rows' values, such as genomic breeding
        values, and not of the single coefficients.

        Parameters
        ----------
        factor : str, optional

        Returns
        -------
        float
        """
        place, index, z = self._incidence(factor)
        if self._gls.structure.terms[self._gls.structure.owners[place][0]].kernels == (
            InnerProduct(),
        ):
            contrasts = np.asarray(np.linalg.qr(z - z.mean(axis=0), mode="r"))
            z, size = z @ contrasts.T, float((contrasts**2).sum())
        else:
            z, size = z - z.mean(axis=1, keepdims=True), len(index) - 1
        white = self._gls.factor.whiten(z)
        information = (white**2).sum() - ((self._gls.solution.white.T @ white) ** 2).sum()
        return max(float(self._gls.theta[place] * information / size), 0.0)

    def _incidence(self, factor: Any) -> tuple[int, pd.Index, Array]:
        """Return a component's place in θ, its levels, and its columns Z."""
        places = self._places()
        if not places:
            raise InputError("The model has no random factor. Name one with random=['variety'].")
        factor = next(iter(places)) if factor is None and len(places) == 1 else factor
        if factor not in places:
            raise InputError(f"{factor!r} is not a random factor. {suggestion(factor, places)}")
        structure = self._gls.structure
        key = structure.terms[structure.owners[places[factor]][0]].kernels[0].key
        block = self._gls.sites.blocks[key]
        if key in self._schema.numbers:
            return places[factor], pd.Index(self._schema.numbers[key]), block
        index = pd.Index(self._schema.group_levels[key], name=factor)
        return places[factor], index, (block == np.arange(len(index))).astype(float)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        facts, notes = super()._facts(test)
        variances = {f"Variance of {n}": f"{v:.5g}" for n, v in self.random_variances_.items()}
        first = {name: facts.pop(name) for name in ("Covariance", "Nugget")}
        return first | variances | facts, notes
