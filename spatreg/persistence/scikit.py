"""scikit-learn's objects, and any other that the format does not know, by way of skops."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from spatreg.errors import InputError
from spatreg.persistence.objects import replaced

#: The parts of ordinary regressors, pipelines and searches that skops does not list itself.
#: Each holds or computes numbers, and none reads a file or calls what its data name.
_ORDINARY = re.compile(
    r"""sklearn\.(
        tree\._tree\.Tree
      | ensemble\._hist_gradient_boosting\.(predictor\.TreePredictor|binning\._BinMapper)
      | _loss\.(link\.(\w+Link|Interval)|(loss|_loss)\.(Cy)?(Half\w+|\w+Error|\w+Loss))
      | gaussian_process\.kernels\.(RBF|Matern|Sum|Product|Exponentiation|RationalQuadratic
            |ExpSineSquared|DotProduct|ConstantKernel|WhiteKernel)
      | neighbors\._(kd_tree\.KDTree|ball_tree\.BallTree)(64|32)?
      | metrics\._dist_metrics\.(Euclidean|Manhattan|Chebyshev|Minkowski|Haversine)Distance(64|32)
      | neural_network\._stochastic_optimizers\.(Adam|SGD)Optimizer
      | metrics\._regression\.[a-z]\w+_(score|error|loss|deviance)
      | metrics\._scorer\._(Passthrough|Multimetric)?Scorer
      | model_selection\._split\.(\w*KFold|\w*Split|Leave\w+Out)
      | feature_selection\._(univariate_selection\.[fr]|mutual_info\.mutual_info)_regression
      | compose\._column_transformer\.(_RemainderColsList|make_column_selector)
      | utils\.(_bunch\.Bunch|_metadata_requests\.(Method)?MetadataRequest)
    ) | numpy\.(dtype|number|integer|floating) | builtins\.object
      | scipy\.interpolate\._bsplines\.BSpline""",
    re.VERBOSE,
)
_MARK = "spatreg part"
#: The format itself stores the objects of these packages, wherever an estimator holds them.
_OWN = ("spatreg", "pandas", "geopandas", "pyproj", "shapely", "libpysal")


def dumps(value: object, is_known: Callable[[object], bool]) -> tuple[bytes, list[object]]:
    """Return an object as a skops file, and the parts of it that the caller is to store."""
    from skops import io

    parts: list[object] = []

    def marked(part: object) -> object:
        module = type(part).__module__
        own = module.partition(".")[0] in _OWN or module.startswith("scipy.stats")
        if not (own and is_known(part)):
            return part
        parts.append(part)
        return {_MARK: len(parts) - 1}

    try:
        data = io.dumps(replaced(value, marked))
        io.loads(data, trusted=io.get_untrusted_types(data=data))
    except Exception as error:  # The object is the user's, and may be anything.
        raise InputError(
            f"A {type(value).__name__} in the model or its table cannot be saved ({error}). "
            "Replace a lambda by a function of a module, or leave out the column that holds it."
        ) from error
    return data, parts


def unlisted_types(data: bytes) -> list[str]:
    """Return the types and functions in a skops file that need trust. Nothing is built."""
    from skops import io

    return [name for name in io.get_untrusted_types(data=data) if not _ORDINARY.fullmatch(name)]


def loads(data: bytes, parts: list[object]) -> object:
    """Undo `dumps`, for a file whose `unlisted_types` the caller has accepted."""
    from skops import io

    value = io.loads(data, trusted=io.get_untrusted_types(data=data))
    for owner, part in _parts(value, None, set()):
        _check_positions(part, getattr(owner, "n_features_in_", 0))
    return replaced(value, lambda v: parts[v[_MARK]] if isinstance(v, dict) and _MARK in v else v)


def _parts(value: object, owner: object, seen: set[int]) -> Iterator[tuple[object, object]]:
    """Yield every object within a value, each with the fitted estimator nearest above it."""
    if id(value) in seen or isinstance(value, type | str | int | float):
        return
    seen.add(id(value))
    yield owner, value
    inner: list[object] = []
    if isinstance(value, list | tuple | dict):
        inner = list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, np.ndarray):
        inner = list(value.flat) if value.dtype == object else []
    elif type(value).__module__.startswith("sklearn."):
        inner = list(getattr(value, "__dict__", {}).values())
        owner = value if "n_features_in_" in getattr(value, "__dict__", {}) else owner
    for part in inner:
        yield from _parts(part, owner, seen)


def _check_positions(part: Any, width: int) -> None:
    """Refuse a tree that points outside itself, since compiled code follows it unchecked."""
    name = type(part).__name__ if type(part).__module__.startswith("sklearn.") else ""
    if name == "Tree":
        left, right, feature = part.children_left, part.children_right, part.feature
        inner = left != -1
    elif name == "TreePredictor":
        left, right, feature = (part.nodes[key] for key in ("left", "right", "feature_idx"))
        inner = part.nodes["is_leaf"] == 0
    else:
        return
    own, children = np.flatnonzero(inner), np.array([left[inner], right[inner]])
    sound = (children > own) & (children < len(left)) & (feature[inner] >= 0)
    if not (len(left) and (sound & (feature[inner] < width)).all()):
        raise ValueError("a tree points outside itself")
