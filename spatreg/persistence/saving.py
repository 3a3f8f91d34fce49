"""Saving a fitted model, and making it again from its data and estimates."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import joblib
import pandas as pd

from spatreg.data.expression import screened
from spatreg.data.files.reader import local_file
from spatreg.data.formula import Settled
from spatreg.errors import FitWarning, InputError, listing, warn
from spatreg.models.base import Model
from spatreg.persistence import pickles
from spatreg.persistence.archive import Reader, Writer
from spatreg.persistence.formulas import unlisted_in, unlisted_names
from spatreg.persistence.objects import MODELS, Saved, rebuilt, replaced, some_predictions


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to a file, which later releases can read too.

    The file holds the model's arguments, its estimates and **the whole training table**. It
    appears whole or not at all. A `FitWarning` says if `load` will need ``trust=True``.

    Parameters
    ----------
    model : a fitted model of spatreg
    path : str or path
        By custom it ends in ``.spatreg``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spatreg as sr
    >>> soil = sr.datasets.load("meuse")
    >>> model = sr.OLS("log(zinc) ~ sqrt(dist)").fit(soil)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sr.save(model, path := pathlib.Path(folder, "zinc.spatreg"))
    ...     print(sr.load(path).predict(soil[:1]).round(2))
    [6.9]
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Write save(model, path). The path given is a {type(path).__name__}.")
    saved = _as_saved(model)
    arguments = model.get_params(deep=False)
    if changed := [k for k, v in saved.source.arguments.items() if _differ(v, arguments[k])]:
        warn(
            f"The model's {listing(changed)} changed after the fit. The file holds the model as "
            "it was fitted. For the new settings, fit it again."
        )
    writer = Writer(saved)
    unlisted = [*_unlisted(saved), *writer.unlisted]
    writer.write(path)
    if unlisted:
        warn(
            f"The model uses {listing(dict.fromkeys(unlisted))}, which could run code, so the "
            "file opens only with trust=True.",
            arguments=["trust="],
        )


def load(path: str | os.PathLike[str], trust: bool = False) -> Model:
    """Read a model that `save` wrote. It predicts as it did, and nothing is estimated again.

    Parameters
    ----------
    path : str or path
    trust : bool, default False
        Whether the file may run code. Without it, a formula may use only the documented
        functions, and an estimator must be one of scikit-learn's own. With it, pickle and joblib
        files of a model open too, whichever release made them.

    Returns
    -------
    The fitted model.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import spatreg as sr
    >>> model = sr.SLM("log(zinc) ~ sqrt(dist)", coords=("x", "y")).fit(sr.datasets.load("meuse"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sr.save(model, path := pathlib.Path(folder, "zinc.spatreg"))
    ...     print(round(sr.load(path).nugget_, 3))
    0.049
    """
    if not isinstance(trust, bool):
        raise InputError(f"trust must be True or False, not {trust!r}.")
    file = local_file(path)
    if pickles.is_pickle(file):
        if not trust:
            raise InputError(
                f"{file.name!r} seems to be a pickle, and opening one can run any code. If you "
                "trust its maker, open it with trust=True.",
                arguments=["trust="],
            )
        with _reading(file):
            return pickles.unpickled(file)
    with _reading(file):
        reader = Reader(file)
        _refuse([] if trust else reader.unlisted(), file)
        if not isinstance(saved := reader.value(), Saved):
            raise ValueError("it holds no fitted model")
        if trust:
            return rebuilt(saved)
        _refuse(_unlisted(saved), file)
        with screened(lambda tree: _refuse(list(unlisted_in(tree)), file)):
            return rebuilt(saved)


def _as_saved(model: object) -> Saved:
    name = type(model).__name__
    if not isinstance(model, Model) or MODELS.get(name) is not type(model):
        raise InputError(
            f"save takes one of spatreg's own models, not a {name}. Wrap a scikit-learn regressor "
            "in Learner, take a search's best_estimator_, or use pickle for a class of your own."
        )
    if not model.__sklearn_is_fitted__():
        raise InputError(f"This {name} is not fitted. Call fit before saving it.")
    if isinstance(model._source.arguments.get("formula"), Settled):
        raise InputError(
            f"The response of this {name} was defined by the rows of a larger fit. Save the model "
            "that it is part of."
        )

    def nested(value: object) -> object:
        fitted = isinstance(value, Model) and value.__sklearn_is_fitted__()
        return _as_saved(value) if fitted else value

    state = replaced(model._fitted.state(), nested)
    return Saved(name, model._source, state, some_predictions(model))


def _differ(fitted: object, present: object) -> bool:
    if fitted is present:
        return False
    if type(fitted) is not type(present):
        return True
    if hasattr(fitted, "get_params") and hasattr(present, "get_params"):
        ours, theirs = fitted.get_params(deep=False), present.get_params(deep=False)
        return any(_differ(ours[name], theirs[name]) for name in ours)
    if isinstance(fitted, list | tuple) and isinstance(present, list | tuple):
        return len(fitted) != len(present) or any(map(_differ, fitted, present))
    return joblib.hash(fitted) != joblib.hash(present)


def _unlisted(saved: Saved) -> list[str]:
    """Return what needs trust in the formulas of a model, and of all the models within it."""
    found: list[str] = []

    def check(formula: object, table: pd.DataFrame) -> None:
        if isinstance(formula, str):
            try:
                found.extend(unlisted_names(formula, table))
            except InputError:
                found.append(formula)

    def visit(value: object) -> object:
        if isinstance(value, Saved):
            found.extend(_unlisted(value))
        elif isinstance(value, dict):  # Arguments, an estimator's attributes, or a search's grid.
            for key in (k for k in value if isinstance(k, str) and k.endswith("formula")):
                for formula in value[key] if isinstance(value[key], list | tuple) else [value[key]]:
                    check(formula, saved.source.table)
        return value

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        replaced([saved.source.arguments, saved.state], visit)
    return found


def _refuse(unlisted: list[str], file: Path) -> None:
    if unlisted:
        raise InputError(
            f"The model in {file.name!r} uses {listing(dict.fromkeys(unlisted))}, which could run "
            "code. If you trust its maker, open it with trust=True.",
            arguments=["trust="],
        )


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # Damage can show itself in any way.
        raise InputError(
            f"{file.name!r} is damaged, or is no saved model ({type(error).__name__}: {error}). "
            "Copy it again, or fit and save the model anew."
        ) from error
