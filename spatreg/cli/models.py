"""Models by the names that the command gives them."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import spatreg as sr
from spatreg.cli._types import Given
from spatreg.errors import InputError, listing, suggestion

if TYPE_CHECKING:
    from spatreg.variance import ByLevel, Power


class Kind(NamedTuple):
    """A class of the library, the options that it takes, and arguments that its name implies."""

    name: str
    takes: tuple[str, ...] = ()
    implied: Mapping[str, Any] = {}


_FIELD = ("covariance", "nugget")
_UNEQUAL = ("precision", "error_variance", "variance")
_TERMS = (*_FIELD, "random", "by", "method", "solver", "neighbors")
_MIXED = (*_TERMS, *_UNEQUAL)
MODELS = {
    "ols": Kind("OLS", ("precision",)),
    "gls": Kind("GLS", _MIXED),
    "slm": Kind("SLM", (*_MIXED, "response_transform")),
    "glmm": Kind("GLMM", ("family", "link", "trials", *_TERMS)),
    "kriging": Kind("Kriging", (*_FIELD, "neighbors")),
    "knn": Kind("KNN", ("k", "distance", "se")),
    "forest": Kind("Learner"),
    "forest-kriging": Kind("Learner", _FIELD, {"krige": True}),
    "gam": Kind("GAM"),
    "additive": Kind("AdditiveModel", ("smooth",)),
    "eigen": Kind("EigenFilter"),
    "sar": Kind("SAR"),
    "sar-lag": Kind("SAR", implied={"kind": "lag"}),
    "gls-net": Kind("GLSElasticNet", _FIELD),
    "basis-net": Kind("BasisElasticNet"),
    "elastic-net": Kind("BasisElasticNet", implied={"basis": None}),
}
_SYNONYMS = {"lm": "ols", "rf": "forest", "randomforest": "forest"}
_FLAGS = {
    "response_transform": "transform",
    "precision": "precision-weights",
    "error_variance": "error-variance",
}
#: The library's names for the options that the command calls otherwise.
_ARGUMENTS = {"precision": "weights"}
_VARIANCE = re.compile(
    r"\s*(?:power\(\s*(?P<power>[^,]+?)\s*(?:,\s*(?:power\s*=)?\s*(?P<value>[-+.\deE]+)\s*)?\)"
    r"|(?:by[-_]?)?level\(\s*(?P<level>.+?)\s*\))\s*",
    re.IGNORECASE,
)
_PART = re.compile(r"\s*(\w+)\s*(?:\(([^()]*)\))?\s*([+*]|$)")


def build_models(names: list[str], given: Given) -> dict[str, Any]:
    """Return unfitted models by name, each with the options that it takes."""
    kinds = {name: MODELS[name] for name in map(model_name, names)}
    if not given["formula"].rpartition("~")[0].strip():
        raise InputError("Give a formula with a response, such as 'height ~ age'.")
    known = dict.fromkeys(option for kind in MODELS.values() for option in kind.takes)
    settings = {option: given[option] for option in known if given[option] not in (None, [])}
    for option in settings:
        if not any(option in kind.takes for kind in kinds.values()):
            takers = ", ".join(name for name, kind in MODELS.items() if option in kind.takes)
            flag = _FLAGS.get(option, option)
            raise InputError(
                f"--{flag} is for {takers}, and has no effect on {', '.join(kinds)}. Leave it out, "
                f"or give --model {takers.split(', ')[0]}."
            )
    readers: dict[str, Callable[[str], Any]] = {"covariance": parse_covariance, "k": _value}
    readers |= {"variance": parse_variance, "nugget": parse_nugget}
    settings |= {name: read(settings[name]) for name, read in readers.items() if name in settings}
    return {name: _built(kind, settings, given) for name, kind in kinds.items()}


def model_name(word: str) -> str:
    """Return the name in `MODELS` for any spelling of it, or of its class."""
    spellings = {kind.name.lower(): name for name, kind in reversed(MODELS.items())}
    spellings |= {name.replace("-", ""): name for name in MODELS} | _SYNONYMS
    if (name := spellings.get(re.sub("[-_ ]", "", word.lower()))) is None:
        offer = suggestion(word, MODELS)
        offer = offer if offer.endswith("?") else f"Choose from {', '.join(MODELS)}."
        raise InputError(f"There is no model {word!r}. {offer}")
    return name


def parse_covariance(text: str) -> Any:
    """Read sums and products of families, such as ``ar1(col) * ar1(row)``. Nothing is run."""
    if (word := text.strip().lower()) in ("auto", "none"):
        return word if word == "auto" else None
    parts = list(_PART.finditer(text))
    if not parts or "".join(part[0] for part in parts) != text or parts[-1][3]:
        raise InputError(
            f"--covariance {text!r} cannot be read. Write a family such as spherical, or as in "
            '"ar1(col) * ar1(row)".'
        )
    total = product = None
    for name, arguments, operator in (part.groups() for part in parts):
        family = _family(name, arguments or "")
        product = family if product is None else product * family
        if operator != "*":
            total, product = product if total is None else total + product, None
    return total


def parse_variance(text: str) -> "Power | ByLevel":
    """Read a variance function, such as ``power(height)`` or ``level(site)``. Nothing is run."""
    if (found := _VARIANCE.fullmatch(text)) is None:
        raise InputError(
            f'--variance {text!r} cannot be read. Write "power(COLUMN)", "power(fitted)", '
            '"power(COLUMN, 0.5)" or "level(COLUMN)".'
        )
    name = (found["level"] or found["power"]).strip("'\"`")
    if found["level"]:
        return sr.variance.ByLevel(name)
    return sr.variance.Power(name, _value(found["value"]) if found["value"] else None)


def check_totals(model: object, name: str) -> None:
    """Refuse a model that cannot sum its predictions."""
    if not hasattr(model, "predict_total"):
        raise InputError(
            f"The model {name} gives no totals. Use slm, glmm, kriging, knn, gam or ols."
        )


def transformed(responses: list[str]) -> list[str]:
    """Return the responses whose sums are not in the units of what was measured."""
    return [name for name in responses if name.startswith(("log(", "log1", "log2(", "sqrt("))]


def covariance_columns(text: str | None) -> list[str]:
    """Return the columns that a covariance names."""
    found = (_arguments(part[2] or "") for part in _PART.finditer(text or ""))
    return [name for arguments in found for name in arguments.get("on", ())]


def _family(name: str, text: str) -> Any:
    families = ("Exponential", "Spherical", "Gaussian", "Matern", "Cubic", "Cauchy", "Wave", "AR1")
    over_levels = ("Identity", "Diagonal", "Unstructured", "FactorAnalytic")
    known = {family.lower(): getattr(sr.cov, family) for family in families + over_levels}
    if name.lower() not in known:
        raise InputError(f"--covariance has no family {name!r}. {suggestion(name, known)}")
    family, arguments = known[name.lower()], _arguments(text)
    settings = [field.name for field in dataclasses.fields(family)]
    if unknown := set(arguments) - set(settings):
        raise InputError(
            f"{name} has no setting {listing(unknown)}. It has {listing(settings, 9)}."
        )
    if len(arguments.get("on", ())) == 1:
        arguments["on"] = arguments["on"][0]
    elif family is sr.cov.AR1:
        raise InputError('ar1 takes one column, as in --covariance "ar1(col) * ar1(row)".')
    elif family.__name__ in over_levels and "on" not in arguments:
        raise InputError(
            f'{name} takes a factor, as in --covariance "{name}(site) * identity(gen)".'
        )
    return family(**arguments)


def _arguments(text: str) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for item in filter(str.strip, text.split(",")):
        key, _, value = (word.strip(" '\"`") for word in item.rpartition("="))
        if not key and value == "anisotropic":
            arguments[value] = True
        elif key in ("", "on"):
            arguments["on"] = (*arguments.get("on", ()), value)
        else:
            arguments[key] = _value(value)
    return arguments


def parse_nugget(word: str) -> float | None:
    """Read a variance, or the word that has it estimated."""
    if word.lower() in ("auto", "estimate"):
        return None
    try:
        return float(word)
    except ValueError:
        raise InputError(f"--nugget takes a variance, or auto, and not {word!r}.") from None


def _value(word: str) -> Any:
    for read in (int, float):
        try:
            return read(word)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(word.lower(), word)


def _built(kind: Kind, settings: Mapping[str, Any], given: Given) -> Any:
    own = {_ARGUMENTS.get(name, name): settings[name] for name in kind.takes if name in settings}
    if kind.name == "Learner":
        from sklearn.ensemble import RandomForestRegressor

        own["estimator"] = RandomForestRegressor(
            min_samples_leaf=3, max_features=0.5, random_state=given["seed"]
        )
    place = {"coords": tuple(given["coords"]) or None, "crs": given["crs"]}
    model = getattr(sr, kind.name)(formula=given["formula"], **place, **kind.implied, **own)
    if "random_state" in model.get_params(deep=False):
        model.set_params(random_state=given["seed"])
    return model
