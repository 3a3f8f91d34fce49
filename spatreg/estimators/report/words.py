"""A fit, its labels and its warnings in plain words."""

import re
from collections.abc import Iterable, Iterator

from spatreg.errors import counted, listing
from spatreg.models.base import Model, fit_of, schema_of
from spatreg.models.components import Components

_KINDS = {
    "OLS": "ordinary least squares, a regression that takes the rows to be independent",
    "SLM": "a linear model whose predictions also use the errors of related rows",
    "GLS": "generalised least squares, a regression that allows for related rows",
    "GLMM": "a generalised linear mixed model, a regression for counts, shares or skewed amounts",
    "Kriging": "kriging, which interpolates with weights that come from a variogram",
    "KNN": "nearest neighbours, which predicts a row from the rows that are most like it",
    "SAR": "a spatial autoregression, in which each row depends on its neighbours",
    "GAM": "a regression with a smooth surface over the map",
    "AdditiveModel": "a regression with smooth curves and a smooth surface over the map",
    "EigenFilter": "a regression with fixed map patterns as further predictors",
    "GLSElasticNet": "an elastic net, which shrinks or drops predictors, with related errors",
    "BasisElasticNet": "an elastic net, a regression that shrinks or drops predictors",
    "Learner": "a machine-learning regressor, with intervals from its held-out errors",
    "Calibrated": "another model, whose intervals are rescaled to fit its held-out errors",
}
_METHODS = {
    "reml": "The variances were estimated by restricted maximum likelihood (REML).",
    "ml": "The estimates are those of maximum likelihood (ML).",
    "bayes": "The fit is Bayesian: its limits are credible intervals, which allow for the "
    "uncertainty of the variances and rest on a prior as well as on the data.",
}
#: What a label means, by a pattern that finds it.
_LABELS = {
    "psill": "The psill (partial sill) is the variance of the spatial field.",
    "range": "The range says over what distance rows stay alike, in the unit of the coordinates, "
    "or in km if they are degrees.",
    "smoothness": "A higher smoothness makes the field vary more gently.",
    "rho|ρ": "Rho (ρ) says how strongly neighbours are related.",
    "nugget": "The nugget is the variance of a row's own error.",
    "solver": "The solver is the method of computing: vecchia approximates, and others are exact.",
    "kenward|satterthwaite": "The tests of Kenward and Roger, and of Satterthwaite, allow for the "
    "variances being estimates.",
    "wald": "A Wald test sets an estimate against its standard error.",
    "laplace": "Laplace's method approximates the likelihood.",
    "link": "The link is the scale on which the effects add up.",
    "aic": "The log-likelihood says how well the model fits. Among models of the same rows, the "
    "one with the lower AIC (Akaike's information criterion) is better.",
    "waic": "Among Bayesian fits of the same rows, the one with the lower WAIC (widely applicable "
    "information criterion) is better.",
    "alpha": "Alpha is the strength of the penalty that shrinks the coefficients.",
}
#: Most warnings end in their cure. These do not, since they only state what was done.
_CURES = {
    "^Dropped .* rows with": "Look up those values if you can, or leave out a predictor with "
    "many gaps. If the gaps fall at random, no harm is done.",
    "as aliased|as constant": "Take them out of the formula. The fit stays the same.",
    "fits the response exactly|fit is exact": "Check that the response varies, and that no "
    "predictor is computed from it.",
    "is lowered to": "Give that smaller k, or use the column as a factor.",
    "the filter is empty": "Use OLS, or sample more sites.",
    "is new to|is new, so|is arbitrary: it needs": "Measure rows of that level, or merge it with "
    "another.",
}


def what_was_fitted(model: Model) -> Iterator[str]:
    """Yield the sentences that describe a fit."""
    schema, name, arguments = schema_of(model), type(model).__name__, model._source.arguments
    kind = next((_KINDS[c.__name__] for c in type(model).__mro__ if c.__name__ in _KINDS), name)
    yield f"The model is {name}: {kind}."
    rows, variables = len(fit_of(model).frame), schema.design.variables
    causes = f"by {listing(variables, 12)}" if variables else "with no predictor"
    dropped = len(model._source.table) - rows
    yield (
        f"It explains {listing(schema.responses)} {causes}, from {counted(rows, 'row')}"
        + f", after leaving out {dropped:,} with a missing value" * bool(dropped)
        + "."
    )
    if family := arguments.get("family"):
        yield f"The response follows the {str(family).replace('_', ' ')} distribution."
    if transform := arguments.get("response_transform"):
        yield f"It is fitted on the {transform} scale, and predicts in the response's own units."
    if isinstance(model, Components):
        if model._gls.structure.fields:
            own = f", one for each level of {arguments['by']!r}," if arguments.get("by") else ""
            yield f"A field{own} holds the pattern that near or related rows share."
        if random := list(getattr(model, "random_variances_", ())):
            yield (
                f"The effects of {listing(random)} are random: their levels count as a sample, "
                "and their variance is estimated."
            )
    if method := _METHODS.get(str(arguments.get("method"))):
        yield method


def meanings(labels: Iterable[str]) -> str:
    """Explain the technical words that occur among these labels and values."""
    text = " ".join(labels)
    found = (says for word, says in _LABELS.items() if re.search(rf"\b({word})\b", text, re.I))
    return " ".join(found)


def with_cure(warning: str) -> str:
    """Return a warning, followed by what to do if it does not say so itself."""
    cure = next((cure for cause, cure in _CURES.items() if re.search(cause, warning)), "")
    return f"{warning} {cure}".strip()
