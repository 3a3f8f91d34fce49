"""A fit in plain words."""

from collections.abc import Iterator
from itertools import islice

from spatreg.cov.random import RIDGE
from spatreg.errors import counted, listing
from spatreg.models.base import Model, fit_of, schema_of
from spatreg.models.components import Components
from spatreg.models.random_terms import COVARIANCE

_KINDS = {
    "OLS": "ordinary least squares, a regression that takes the rows to be independent",
    "SLM": "a spatial linear model, whose predictions also use the errors of related rows",
    "GLS": "generalised least squares, a regression that allows for related rows but predicts "
    "from the predictors alone",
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
#: What an argument says, if it is a name.
_ARGUMENTS = {
    "family": "The response follows the {} distribution.",
    "trials": "It counts the successes out of {!r}.",
    "response_transform": "It is fitted on the {} scale, and predicts in the response's own units.",
    "weights": "Rows with a larger {!r} are taken to be more precise.",
    "error_variance": "The column {!r} holds each row's known error variance.",
}


def what_was_fitted(model: Model) -> Iterator[str]:
    """Yield the sentences that describe a fit."""
    yield f"The model is {_kind(model)}."
    given = len(model._source.table)
    if (inner := wrapped_by(model)) is not None:
        yield f"That model is {_kind(model := inner)}."
    schema, arguments = schema_of(model), model._source.arguments
    rows, ridge = len(fit_of(model).frame), schema.numbers.get(RIDGE, ())
    slopes = [n for term in schema.terms.grouped if term.slopes for n in term.slopes.variables]
    variables = list(dict.fromkeys([*schema.design.variables, *slopes, *ridge]))
    causes = f"by {listing(variables, 12)}" if variables else "with no predictor"
    dropped = given - rows
    yield (
        f"It explains {listing(schema.responses)} {causes}, from {counted(rows, 'row')}"
        + f", after leaving out {dropped:,} with a missing value" * bool(dropped)
        + "."
    )
    if offset := schema.terms.offset:
        yield f"The term {offset} is added as it stands, with no coefficient."
    for argument, sentence in _ARGUMENTS.items():
        if isinstance(value := arguments.get(argument), str):
            yield sentence.format(value.replace("_", " ") if argument == "family" else value)
    if arguments.get("variance") is not None:
        yield "The variance differs between rows."
    if ridge:
        yield f"The coefficients of {counted(len(ridge), 'column')} are shrunk together (ridge)."
    if isinstance(model, Components):
        yield from _random_part(model)
    if arguments.get("method") == "reml" and not estimates_covariance(model):
        yield "No variance was estimated."
    elif method := _METHODS.get(str(arguments.get("method"))):
        yield method


def _kind(model: Model) -> str:
    known = (_KINDS[kind.__name__] for kind in type(model).__mro__ if kind.__name__ in _KINDS)
    return ": ".join([type(model).__name__, *islice(known, 1)])


def _random_part(model: Components) -> Iterator[str]:
    structure, by = model._gls.structure, model._source.arguments.get("by")
    if structure.fields:
        own = f", one for each level of {by!r}," if by else ""
        yield f"A spatial pattern{own} holds what near or related rows share."
    terms = model._random_terms() if "random effects" in model._offers else {}
    if random := [name for name in terms if name not in ("ridge", COVARIANCE)]:
        yield (
            f"The effects of {listing(random)} are random: their levels count as a sample, and "
            "each effect is shrunk towards zero."
        )


def wrapped_by(model: Model) -> Model | None:
    """Return the model of this library whose intervals another rescales."""
    inner = getattr(model, "model_", None)
    return inner if isinstance(inner, Model) else None


def estimates_covariance(model: Model) -> bool:
    """Tell whether the fit estimated how its rows are related."""
    model = wrapped_by(model) or model
    if isinstance(model, Components) and model._source.arguments.get("method") in ("reml", "ml"):
        return bool(model._gls.structure.count)
    return any(hasattr(model, name) for name in ("covariance_", "edf_"))
