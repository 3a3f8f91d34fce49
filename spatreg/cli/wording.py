"""The library's messages, with the arguments that they name spelt as options."""

import re
from collections.abc import Mapping
from functools import partial

from spatreg.errors import arguments_of

_SAME = (
    "bands by coords covariance crs decimal distance encoding footer header k layer level method "
    "missing neighbors nugget radius random se sep sheet smooth solver target text weighting "
    "limits strata support variance weights family link trials control cutoff tolerance "
    "directions"
)
#: The command's words for those of the library. An argument that is not here stays as it is.
_SPELLINGS = {name: f"--{name}" for name in _SAME.split()} | {
    "by=": "--field-by",
    "dayfirst=True": "--day-first",
    "dayfirst=False": "--month-first",
    "fill=True": "--fill",
    "error_variance": "--error-variance",
    "include_sample": "--include-sample",
    "plot_area": "--plot-area",
    "n_bins": "--n-bins",
    "n_jobs": "--jobs",
    "n_splits": "--n-splits",
    "nugget=None": "--nugget auto",
    "response_transform": "--transform",
    "separate=True": "--field separate",
    "size": "--block-size",
    "trust=True": "--trust",
    # What only Python has.
    ".astype('category')": "--factors",
    "GLSElasticNet": "the model gls-net",
    "GeoDataFrame": "file with geometry",
    "Use GLMM": "Use the model glmm",
    "X": "the grid",
    "add that column": "give it as --constant NAME=NUMBER",
    "in random": "in --random",
    "pass a dict from names to files": "give --at NAME=FILE",
    "set those cells to NaN": "empty those cells",
    "set them to NaN": "leave them empty",
    "the model coords": "--coords",
    "with by": "with --field-by",
}
#: Advice in notes, which declare no arguments.
_ADVICE = {
    " Check that with moran().": "",
    "moran() of an OLS fit, or moran('whitened') of an SLM": "the whitened ones of --model slm",
    "Use method='bayes',": "Use --method bayes,",
    "Give SLM variance=sr.variance.Power('fitted'), or a response_transform": "Give --model slm "
    'with --variance "power(fitted)", or with a --transform',
}
_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"True|False|None|\[\.\.\.\]|[(\[](?:(?:{_STRING})(?:, )?)+[)\]]"


def with_options(message: object, own: Mapping[str, str] | None = None) -> str:
    """Return the text of an error or a warning, with options in place of its `arguments`.

    `own` has the options that one command spells in its own way.

    Examples
    --------
    >>> from spatreg.errors import InputError
    >>> text = "The text 'text=1' needs coords=('x', 'y'), fill=True or text='a'."
    >>> print(with_options(InputError(text, arguments=["coords=", "fill=", "text="])))
    The text 'text=1' needs --coords x,y, --fill or --text 'a'.
    """
    named = [
        re.escape(name[:-1]) + "(?==)" if name.endswith("=") else re.escape(name) + r"(?!\.?\w)"
        for name in arguments_of(message)
    ]
    text = str(message)
    for python, command in _ADVICE.items():
        text = text.replace(python, command)
    if not named:
        return text
    argument = rf"(?P<name>{'|'.join(named)})(?P<equals>=(?P<value>{_VALUE})?)?"
    spell = partial(_option, {**_SPELLINGS, **(own or {})})
    return re.sub(rf"(?<![\w-])(?:{_STRING}|{argument})", spell, text)


def _option(spellings: Mapping[str, str], found: re.Match[str]) -> str:
    name, value = found["name"], found["value"] or ""
    if value and found[0] in spellings:
        return spellings[found[0]]
    if name not in spellings:
        return found[0]
    if not found["equals"]:
        return spellings[name]
    option = spellings.get(f"{name}=", spellings[name])
    if words := re.findall(_STRING, value):
        return f"{option} {','.join(word[1:-1] for word in words)}"
    if value == "None":
        return f"{option} none"
    has_no_value = re.match(r"$|[.,]( |$)", found.string[found.end() :])
    return option if has_no_value else f"{option} "
