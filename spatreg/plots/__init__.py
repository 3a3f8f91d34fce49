"""Plots of arrays. Each draws on `ax`, or on a new figure, and returns the matplotlib axes."""

from spatreg.plots.dependence import correlogram, variogram
from spatreg.plots.fits import observed_predicted, penalty_path, residual_diagnostics
from spatreg.plots.folds import plot_applicability, plot_distance_match, plot_fold, plot_folds
from spatreg.plots.maps import field_maps, prediction_map, value_map
from spatreg.plots.posterior import prior_posterior
from spatreg.plots.ranking import calibration, comparison
from spatreg.plots.trials import correlations, means

__all__ = [
    "calibration",
    "comparison",
    "correlations",
    "correlogram",
    "field_maps",
    "means",
    "observed_predicted",
    "penalty_path",
    "plot_applicability",
    "plot_distance_match",
    "plot_fold",
    "plot_folds",
    "prediction_map",
    "prior_posterior",
    "residual_diagnostics",
    "value_map",
    "variogram",
]
