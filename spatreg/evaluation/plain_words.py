"""What the labels on a page mean, and what to do about its warnings."""

import re
from collections.abc import Mapping

from spatreg.data.schema import Schema

#: What a label means, by a pattern that finds it.
_LABELS = {
    "psill": "The covariance says how alike two rows are. Its psill (partial sill) is the variance "
    "of the spatial pattern.",
    "range": "The range sets how fast the likeness fades with distance, in {unit}.",
    "angle": "The range is longest at the angle, in degrees anticlockwise from east. Across that "
    "direction it is shorter by the factor ratio.",
    "ar1": "In a first-order autoregression (AR1), the likeness falls by the factor rho with each "
    "step.",
    "smoothness": "A higher smoothness makes the field vary more gently.",
    "rho|ρ": "Rho (ρ) says how strongly neighbours are related.",
    "nugget": "The nugget is the variance of a row's own error.",
    "solver": "The solver is the method of computing: vecchia approximates, and others are exact.",
    "kenward|satterthwaite": "The tests of Kenward and Roger, and of Satterthwaite, allow for the "
    "variances being estimates.",
    "wald": "A Wald test sets an estimate against its standard error.",
    "laplace": "Laplace's method approximates the likelihood.",
    "link": "The link is the scale on which the effects add up.",
    "hessian|fisher": "The standard errors come from how sharply the likelihood peaks.",
    "residual sd": "The residual sd is the standard deviation of the errors, and R² is the share "
    "of the variation that the predictors explain in these rows.",
    "effective df": "The effective df (degrees of freedom) grow with how much a curve or surface "
    "bends.",
    "eigenvectors": "The eigenvectors are the map patterns, and a higher exponent favours the "
    "broad ones.",
    "ε": "The errors ε are what the predictors and the neighbours leave.",
    "dispersion": "The dispersion sets how much rows vary around their expected value. For "
    "counts, a smaller one means more clumping.",
    "prior": "The prior gives the chances that were assumed for a very short range or a very large "
    "standard deviation (sd).",
    "neighbours .k": "Each prediction is taken from the k most similar rows, and the distance is "
    "the measure of their similarity.",
    "loo_rmse|cv_rmse": "An rmse is the size of a typical error on rows that were held out.",
    "aic": "The log-likelihood says how well the model fits. Among models of the same rows and "
    "response, the one with the lower AIC (Akaike's information criterion) is better.",
    "by reml": "Under REML, that holds only among models with the same predictors.",
    "waic": "Among Bayesian fits of the same rows, the one with the lower WAIC (widely applicable "
    "information criterion) is better.",
    "alpha": "Alpha is the strength of the penalty that shrinks the coefficients.",
}
#: What each column of a ranking holds.
SCORE_MEANINGS = {
    "rmse": "the typical miss on held-out rows (root mean squared error)",
    "rmse_diff": "how far that is behind the best",
    "rmse_diff_se": "the standard error of that gap",
    "mae": "the mean absolute miss",
    "bias": "the mean of predicted minus observed",
    "r2": "the share of the variation that is predicted",
    "coverage": "the share of rows inside their intervals",
    "width": "the mean width of those",
    "crps": "a score of prediction and interval together; lower is better",
    "brier": "the mean squared error of the predicted chances",
    "log_loss": "how unlikely the model found what was observed; lower is better",
    "auc": "how well presences rank above absences, from 0.5 (guessing) to 1",
    "moran_i": "how alike the misses of neighbours are; 0 is not at all",
}
#: Most warnings end in their cure. These do not, since they only state what was done.
_CURES = {
    "^Dropped .* rows with": "Look up those values if you can, or leave out a predictor with "
    "many gaps. If the gaps fall at random, no harm is done.",
    "as aliased|as constant": "Take them out of the formula. The fit stays the same.",
    "fits the response exactly|fit is exact": "Check that the response varies, and that no "
    "predictor is computed from it.",
    "^Not scored": "To score them too, merge rare levels, make the factor random, or use random "
    "folds.",
    "target has no location|target lacks a feature": "Fill those cells if the rows are needed.",
    "is missing in .* and counts as": "Fill those cells if that value does not suit them.",
    "cannot be estimated and is NaN": "Merge rare levels, or take the interaction out of the "
    "formula.",
    "is lowered to": "Give that smaller k, or use the column as a factor.",
    "the filter is empty": "Use OLS, or sample more places.",
    "is new to|is new, so|is arbitrary: it needs": "Measure rows of that level, or merge it with "
    "another.",
}


def meanings(facts: Mapping[str, str], schema: Schema) -> str:
    """Explain the technical words that occur among these labels and values."""
    text = " ".join([*facts, *facts.values()])
    found = (says for word, says in _LABELS.items() if re.search(rf"\b({word})\b", text, re.I))
    in_km = schema.locator is not None and schema.locator.space.geographic
    return " ".join(found).format(unit="km" if in_km else "the unit of the coordinates")


def with_cure(warning: str) -> str:
    """Return a warning, followed by what to do if it does not say so itself."""
    cure = next((cure for cause, cure in _CURES.items() if re.search(cause, warning)), "")
    return f"{warning} {cure}".strip()
