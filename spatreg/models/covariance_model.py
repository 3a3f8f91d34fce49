"""What GLS, the spatial linear model and kriging say about their covariance."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from spatreg.cov import Covariance
from spatreg.estimators.linear import LinearModel
from spatreg.estimators.terms import covariance_notes
from spatreg.mixed.gls import GLSFit
from spatreg.models.effects import KENWARD_ROGER
from spatreg.models.variography import Variography


class CovarianceModel(LinearModel):
    """A linear model with a fitted `covariance_`."""

    covariance_: Covariance | None
    converged_: bool

    def _keep(self, gls: GLSFit) -> None:
        super()._keep(gls)
        self.nugget_, self.solver_ = gls.nugget, gls.solver.name

    def plot_variogram(self, cutoff: float | None = None, n_bins: int = 15, ax: Any = None) -> Any:
        """Plot the variogram of the least-squares residuals, and the fitted covariance on it.

        Parameters
        ----------
        cutoff : float, optional
        n_bins : int, default 15
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        check_is_fitted(self)
        gls = self._gls
        study = Variography(self._schema, gls.structure, gls.sites, gls.trend, cutoff, n_bins)
        return study.result(gls.theta).plot(ax)

    def _facts(self, test: str) -> tuple[dict[str, str], list[str]]:
        tests = "Kenward-Roger" if self._gls.estimated else "normal, with the covariance as known"
        facts = {
            "Covariance": "none" if self.covariance_ is None else repr(self.covariance_),
            "Nugget": f"{self.nugget_:.5g}",
            "Solver": self.solver_,
            "Tests": tests if test == KENWARD_ROGER else "plain, with n − p df",
        }
        failed = ["The fit did not converge."] * (not self.converged_)
        return facts, failed + covariance_notes(self._gls)
