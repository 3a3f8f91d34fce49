"""Scores of predictions, of their intervals and of selected features, as plain functions.

The observed values come first. Series are paired by index, anything else by position. Rows with a
missing value are dropped with a warning. A score that the data leave undefined is NaN.
"""

from spatreg.metrics._intervals import (
    coverage,
    crps,
    interval_score,
    kendall_tau,
    quantile_score,
    width,
)
from spatreg.metrics._points import (
    bias,
    centered_r2,
    mae,
    nrmse,
    r2,
    rmse,
    share_correct,
    srb,
)
from spatreg.metrics._presence import auc, brier, log_loss
from spatreg.metrics._selection import sensitivity, spatial_share, true_discovery_proportion

#: The names that the forestry and field-trial literature gives to the same scores.
rmspe, pcc, centred_r2, tdp = rmse, share_correct, centered_r2, true_discovery_proportion

__all__ = [
    "auc",
    "bias",
    "brier",
    "centered_r2",
    "centred_r2",
    "coverage",
    "crps",
    "interval_score",
    "kendall_tau",
    "log_loss",
    "mae",
    "nrmse",
    "pcc",
    "quantile_score",
    "r2",
    "rmse",
    "rmspe",
    "sensitivity",
    "share_correct",
    "spatial_share",
    "srb",
    "tdp",
    "true_discovery_proportion",
    "width",
]
