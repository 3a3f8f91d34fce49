"""From the name of a k-NN distance to a search, with the checks that each distance needs."""

import numpy as np

from spatreg._types import Indices, Matrix
from spatreg.data.columns import named_rows
from spatreg.data.design import Design
from spatreg.data.frame import ModelFrame
from spatreg.errors import InputError, counted, listing, warn
from spatreg.estimators.knn.donors import LinearSearch, OrdinationSearch, Search
from spatreg.estimators.knn.ordination import (
    CanonicalCorrelation,
    CanonicalCorrespondence,
    normalizing,
    varying,
    whitening,
)
from spatreg.solvers.trend import Trend

DISTANCES = ("raw", "normalized", "mahalanobis", "msn", "gnn", "forest")
_WHITENED = ("mahalanobis", "msn", "gnn")


def in_own_order(frame: ModelFrame) -> Indices:
    """Return the order of the rows by response, then by predictors, then by site.

    Random draws of rows start from this order, so that the table's own cannot change them.
    """
    y = frame.y.reshape(len(frame), -1)
    x = frame.x[:, varying(frame.x)][:, column_order(frame.x, y)]
    return np.lexsort(np.column_stack([y, x, frame.sites.stacked()]).T[::-1])


def oriented(x: Matrix, y: Matrix) -> Matrix:
    """Give each response the sign with which it skews upward, or else rises with the predictors."""
    u, v = (values - values.mean(axis=0) for values in (x, y))
    u, v = u @ normalizing(x), v / np.where(varying(y), v.std(axis=0), np.inf)
    leanings = np.round([(v**3).mean(axis=0), ((v.T @ u / len(x)) ** 3).sum(axis=1)], 8)
    return np.where(np.where(leanings[0] == 0, leanings[1], leanings[0]) < 0, -y, y)


def column_order(x: Matrix, y: Matrix) -> Indices:
    """Order the columns that vary by their correlations with the responses, not by position."""
    x, y = ((values - values.mean(axis=0)) @ normalizing(values) for values in (x, y))
    return np.lexsort([np.arange(x.shape[1]), *np.round(y.T @ x / len(x), 8)[::-1]])


def check_predictors(x: Matrix, design: Design, distances: list[str]) -> None:
    """Refuse predictors that give no distance, and warn of those that add nothing to it."""
    moving = varying(x)
    if not moving.any():
        raise InputError(
            "KNN needs a predictor that varies between the plots. Name some in the formula; for "
            "neighbours on the map, name the coordinates there, with distance='raw'.",
            arguments=["distance="],
        )
    idle = np.flatnonzero(~moving)
    if whitened := [name for name in distances if name in _WHITENED]:
        trend = Trend(np.column_stack([np.ones(len(x)), x]), np.zeros(len(x)))
        if trend.dof == 0:
            raise InputError(
                f"distance={whitened[0]!r} needs more plots than predictors, and has "
                f"{counted(len(x), 'plot')} for {counted(x.shape[1], 'predictor')}. Drop "
                "predictors, or use distance='normalized' or 'forest'.",
                arguments=["distance="],
            )
        idle = trend.aliased - 1
    # The columns of a factor sum to 1 by design, which is no fault of the data.
    factors = [t for t, read in design.term_variables.items() if set(read) & set(design.levels)]
    if named := sorted(set(idle).difference(*(design.terms[term] for term in factors))):
        warn(
            f"Dropped {listing(design.names[column] for column in named)} from the distance as "
            "aliased: constant, or a combination of other predictors."
        )


def linear_search(distance: str, plots: ModelFrame, responses: list[str]) -> Search:
    """Return the search for any distance but the forest's. `plots.y` has a column a response."""
    x, y = plots.x, plots.y
    if distance == "gnn":
        _check_abundances(plots, responses)
    if distance == "raw":
        return LinearSearch(x, np.eye(x.shape[1]))
    if distance == "normalized":
        return LinearSearch(x, normalizing(x))
    if distance == "mahalanobis" or not varying(y).any():
        return LinearSearch(x, np.sqrt(len(x) - 1) * whitening(x)[0])
    ordination = (CanonicalCorrelation if distance == "msn" else CanonicalCorrespondence)(x, y)
    if ordination.projection().shape[1] == 0:
        raise InputError(
            f"distance={distance!r} finds no axis along which the predictors tell the plots' "
            "responses apart. Use another distance.",
            arguments=["distance="],
        )
    return OrdinationSearch(x, ordination)


def _check_abundances(plots: ModelFrame, responses: list[str]) -> None:
    for name, values in zip(responses, plots.y.T, strict=True):
        if (values < 0).any():
            raise InputError(
                f"distance='gnn' needs abundances, but {name} is negative in "
                f"{named_rows(plots.index, values < 0)}. Correct those rows, or use 'msn'.",
                arguments=["distance="],
            )
    if min(plots.y.any(axis=0).sum(), plots.y.any(axis=1).sum()) < 2:
        raise InputError(
            "distance='gnn' compares the mix of several responses, such as species, so it needs "
            "two or more that are above zero, on two or more plots. Write 'a + b ~ ...', or use "
            "'msn'.",
            arguments=["distance="],
        )
