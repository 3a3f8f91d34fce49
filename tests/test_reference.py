"""Whatever is public has an example in its docstring, and a place in the reference.

The examples themselves run as doctests.
"""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import spatreg as sr
from spatreg.models.base import Model

ROOT = Path(__file__).parent.parent
MODULES = [sr, *(importlib.import_module(f"spatreg.{name}") for name in ("splits", "evaluation"))]
MODULES += [each for name in sr.__all__ if inspect.ismodule(each := getattr(sr, name))]
PUBLIC = {
    f"{module.__name__}.{name}": each
    for module in MODULES
    for name in module.__all__
    if callable(each := getattr(module, name))
}
MODELS = [each for each in PUBLIC.values() if inspect.isclass(each) and issubclass(each, Model)]


def methods(kind):
    """Our own public methods of a class, including those that only some settings offer."""
    found = (inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_")
    found = (getattr(each, "fn", each) for each in found)
    return [f for f in found if inspect.isfunction(f) and f.__module__.startswith("spatreg")]


def results():
    """The classes of ours that public functions and the models' methods say they return."""
    calls = [*filter(inspect.isfunction, PUBLIC.values()), *(f for m in MODELS for f in methods(m))]
    for call in calls:
        kind = call.__annotations__.get("return")
        kind = call.__globals__.get(kind) if isinstance(kind, str) else kind
        is_ours = inspect.isclass(kind) and kind.__module__.startswith("spatreg")
        if is_ours and kind is not Model:
            yield kind


RESULTS = set(results())


def lacking_examples(things):
    examples = doctest.DocTestParser().get_examples
    return {
        f"{each.__module__}.{each.__qualname__}"
        for each in things
        if not any("import " not in line.source for line in examples(each.__doc__ or ""))
    }


def test_every_public_class_and_function_has_an_example():
    assert {"Moran", "Summary", "CrossValidation"} <= {kind.__name__ for kind in RESULTS}
    assert lacking_examples([*PUBLIC.values(), *RESULTS]) == set()


def test_every_call_of_a_model_has_an_example():
    assert {"fit", "means", "predict_total"} <= {call.__name__ for call in methods(sr.SLM)}
    assert lacking_examples(call for model in MODELS for call in methods(model)) == set()


def test_the_reference_shows_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    shown = []
    for path in re.findall(r"(?m)^::: (\S+)", text):
        module, _, name = path.rpartition(".")
        each = getattr(importlib.import_module(module), name)
        shown += [getattr(each, n) for n in each.__all__] if inspect.ismodule(each) else [each]
    assert [each for each in [*PUBLIC.values(), *RESULTS] if each not in shown] == []


def test_the_version_is_the_same_everywhere():
    changelog = re.search(r"(?m)^## (.+)", (ROOT / "CHANGELOG.md").read_text("utf-8"))
    citation = re.search(r"(?m)^version: (.+)", (ROOT / "CITATION.cff").read_text("utf-8"))
    assert changelog[1] == citation[1] == sr.__version__


def test_the_bibliography_has_every_cited_work():
    listed = (ROOT / "docs/bibliography.md").read_text("utf-8")
    citation = re.compile(r"([A-Z][\w-]+)(?: et al\.| and others)?(?:'s)?,? \(((?:19|20)\d\d)[),]")
    in_brackets = re.compile(r"([A-Z][\w-]+)(?: et al\.)?,? ((?:19|20)\d\d)[);]")
    missing = set()
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("spatreg/**/*.py")]:
        text = " ".join(path.read_text("utf-8").split())
        for name, year in citation.findall(text) + in_brackets.findall(text):
            if not re.search(rf"{name}[^|;(]*\({year}\)", listed):
                missing.add(f"{name} ({year}) in {path.name}")
    assert missing == set()
