"""The Python that makes a fit and its report again."""

import dataclasses
import inspect
from collections.abc import Mapping

import numpy as np
from sklearn.base import BaseEstimator

import spatreg as sr
from spatreg.cov import Product, Sum
from spatreg.cov._levels import LevelCovariance
from spatreg.estimators.report.request import Request
from spatreg.models.base import Model

_MOST_LISTED, _WIDTH = 50, 88


def script(model: Model, request: Request, name: str) -> str:
    """Return the calls, below a line to fill in for each table or object of the user's."""
    source, writer = model._source, _Writer()
    made = writer.call(type(model), source.arguments, wrap=True)
    fitted = "data" if source.y is None else f"data, {writer.blank('y', source.y)}"
    asked = writer.changed(Request, vars(request))
    return "\n".join(
        [
            "import spatreg as sr",
            *sorted(writer.imports),
            "",
            'data = ...  # your table, such as sr.read_table("plots.csv")',
            *writer.blanks,
            f"model = {made}",
            f"model.fit({fitted})",
            f"model.report({', '.join([repr(name), *asked])})",
        ]
    )


def lacks_seed(model: Model) -> bool:
    """Tell whether the model holds a regressor that draws anew in each fit."""
    own = type(model)(**model._source.arguments).get_params()
    return any(name.endswith("__random_state") and seed is None for name, seed in own.items())


class _Writer:
    """Spells values as code, and collects the imports and the blanks that the code needs."""

    def __init__(self) -> None:
        self.imports: set[str] = set()
        self.blanks: list[str] = []
        self._names = {"sr", "data", "model"}

    def call(self, kind: type, arguments: Mapping[str, object], wrap: bool = False) -> str:
        name, words = self._class(kind), self.changed(kind, arguments)
        if wrap and len(name) + len(", ".join(words)) > _WIDTH - len("model = ()"):
            return "".join([f"{name}(\n", *(f"    {word},\n" for word in words), ")"])
        return f"{name}({', '.join(words)})"

    def changed(self, kind: type, arguments: Mapping[str, object]) -> list[str]:
        """Return ``name=value`` for the arguments that are not at their defaults."""
        defaults = {n: p.default for n, p in inspect.signature(kind).parameters.items()}
        in_order = {name: arguments[name] for name in [*defaults, *arguments] if name in arguments}
        return [
            f"{name}={self._value(name, value)}"
            for name, value in in_order.items()
            if type(value) is not type(defaults.get(name)) or value != defaults.get(name)
        ]

    def blank(self, name: str, value: object) -> str:
        while name in self._names:
            name += "_"
        self._names.add(name)
        size = f" of shape {shape}" if (shape := getattr(value, "shape", None)) else ""
        self.blanks.append(f"{name} = ...  # your {type(value).__name__}{size}")
        return name

    def _value(self, name: str, value: object) -> str:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not np.isfinite(value):
            return f"float('{value}')"
        if value is None or isinstance(value, str | int | float):
            return repr(value)
        if isinstance(value, list | tuple) and len(value) <= _MOST_LISTED and name != "cv":
            items = ", ".join(self._value(name, item) for item in value)
            return (
                f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
            )
        if isinstance(value, Mapping) and len(value) <= _MOST_LISTED:
            named = {key: str(key) if name == "totals" else name for key in value}
            pairs = (f"{self._value(name, k)}: {self._value(named[k], value[k])}" for k in value)
            return f"{{{', '.join(pairs)}}}"
        if isinstance(value, Sum):
            return " + ".join(self._value(name, part) for part in value.parts)
        if isinstance(value, Product):
            parts = ((self._value(name, part), isinstance(part, Sum)) for part in value.parts)
            return " * ".join(f"({code})" if is_sum else code for code, is_sum in parts)
        if (arguments := _arguments(value)) is not None:
            return self.call(type(value), arguments)
        return self.blank(name, value)

    def _class(self, kind: type) -> str:
        """Return the public name of a class."""
        name = kind.__name__
        for prefix in ("sr", "sr.cov", "sr.variance", "sr.priors"):
            if getattr(getattr(sr, prefix[3:]) if prefix[3:] else sr, name, None) is kind:
                return f"{prefix}.{name}"
        self.imports.add(f"from {kind.__module__.partition('._')[0]} import {name}")
        return name


def _arguments(value: object) -> Mapping[str, object] | None:
    """Return what makes an object again; None if that is not known."""
    if isinstance(value, BaseEstimator):
        return value.get_params(deep=False)
    if isinstance(value, LevelCovariance):
        return value.arguments()
    if isinstance(value, sr.variance.ByLevel):
        return {"on": value.on, "ratios": value._ratios}
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    return None
