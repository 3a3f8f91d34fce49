"""How much of a fit its penalised columns take up."""

from collections.abc import Hashable

from spatreg.mixed.gls import GLSFit
from spatreg.mixed.kriging import ridge_terms


def effective_df(gls: GLSFit) -> dict[Hashable, float]:
    """Return each block's part in the trace of the hat matrix, θₐ·tr(PΣₐ) for its variance θₐ.

    References
    ----------
    Ruppert, Wand and Carroll (2003), Semiparametric Regression, chapters 3 and 8.
    """
    structure, theta = gls.structure, gls.theta
    if not (terms := ridge_terms(gls)):
        return {}
    parts = theta * gls.solver.likelihood(gls.trend, True, theta)(theta, True).traces
    return {
        structure.terms[t].kernels[0].key: float(parts[structure.variance_index(t)]) for t in terms
    }
