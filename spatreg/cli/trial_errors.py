"""The plots' error at each site, by the classical analysis of variance."""

import numpy as np
import pandas as pd
from scipy import special

from spatreg.cli.trial_design import Trial
from spatreg.errors import warn

#: Errors that differ by less than this factor change the means little.
_UNEQUAL = 2.0


def site_errors(trial: Trial, plots: pd.DataFrame) -> pd.DataFrame:
    """Return each site's error mean square, its degrees of freedom and its mean response.

    The error is what the genotypes, in each treatment, and the smallest blocks leave. Unlike a
    nugget, it does not depend on how a model splits it into a spatial pattern and noise.
    """
    cell = [name for name in (trial.genotype, trial.treatment) if name]
    block = [name for name in (trial.rep, trial.block, trial.whole_plot) if name]

    def analysed(site: pd.DataFrame) -> tuple[float, int, float]:
        y = site[trial.response].to_numpy(float)
        cells = site.groupby(cell, observed=True).ngroup().to_numpy()
        blocks = site.groupby(block, observed=True).ngroup() if block else np.zeros(len(y))
        both = pd.DataFrame(np.column_stack([y, pd.get_dummies(blocks)]))
        within = (both - both.groupby(cells).transform("mean")).to_numpy()
        effects, _, rank, _ = np.linalg.lstsq(within[:, 1:], within[:, 0], rcond=1e-9)
        left, df = within[:, 0] - within[:, 1:] @ effects, len(y) - cells.max() - 1 - rank
        return (left @ left / df if df else np.nan), int(df), y.mean()

    sites = plots.groupby(trial.site, observed=True) if trial.site else [("", plots)]
    rows = {name: analysed(site) for name, site in sites}
    return pd.DataFrame.from_dict(rows, "index", columns=["variance", "df", "mean"])


def pooled_cv(errors: pd.DataFrame, mean: float) -> float:
    """Return the root of the pooled error mean square in per cent of the mean."""
    df = errors["df"].sum()
    squares = (errors["variance"] * errors["df"]).sum()
    return float(100 * np.sqrt(squares / df) / abs(mean)) if df and mean else np.nan


def warn_of_unequal_errors(errors: pd.DataFrame) -> None:
    """Warn if the extreme sites differ much, and beyond chance at 1% among all pairs."""
    known = errors[errors["variance"] > 0].sort_values("variance")
    if len(known) < 2:
        return
    (low, low_df, _), (high, high_df, _) = known.iloc[0], known.iloc[-1]
    p = special.fdtrc(high_df, low_df, high / low) * len(known) * (len(known) - 1)
    if high / low > _UNEQUAL**2 and p < 0.01:
        warn(
            f"The plots' error is {np.sqrt(high / low):.1f} times as large at {known.index[-1]!r} "
            f"as at {known.index[0]!r}, but the model gives all sites the same. With --site-errors "
            "each has its own, and the precise sites count for more."
        )
