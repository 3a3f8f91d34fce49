"""The neighbours of an autoregressive model's rows, and how new rows join them."""

import numbers
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatreg._types import Matrix
from spatreg.cov.sites import COORDS
from spatreg.data.frame import ModelFrame
from spatreg.data.schema import Schema
from spatreg.diagnostics.graphs import (
    Graph,
    band_graph,
    given_graph,
    ids_are_positions,
    nearest_graph,
    row_standardized,
)
from spatreg.distances import ROUNDING, TIE, SiteIndex, Space, extent
from spatreg.errors import InputError


class Adjacency:
    """A row-standardised graph of the training rows.

    Each new row joins it alone: it takes training rows as neighbours, and changes none of theirs.

    Attributes
    ----------
    graph : sparse array
    """

    def __init__(
        self, weights: int | Graph, band: float | None, frame: ModelFrame, schema: Schema
    ) -> None:
        self._frame, self._points, self._band = frame, frame.sites.blocks[COORDS], band
        self._space = Space() if schema.locator is None else schema.locator.space
        self._labelled, size = None, len(schema.index)
        labelled = schema.named and not (
            sparse.issparse(weights) or isinstance(weights, np.ndarray)
        )
        if band is not None:
            graph = band_graph(self._points, band, self._space)
        elif isinstance(weights, numbers.Number):
            graph = nearest_graph(self._points, cast(int, weights))
        elif labelled and not ids_are_positions(
            weights, self._points, frame.index, frame.positions, size
        ):
            graph, self._labelled = given_graph(weights, frame.index, frame.positions), weights
        else:
            graph = given_graph(weights, None, frame.positions, size)
        self.graph = row_standardized(graph)
        places = graph.sum() if isinstance(weights, numbers.Number) else graph.nnz
        self._count = max(round(places / len(frame)), 1)

    def links(self, frame: ModelFrame) -> sparse.csr_array:
        """Return the weights of new rows on the training rows."""
        if len(frame) == 0:
            return sparse.csr_array((0, len(self._frame)))
        if (links := self._by_label(frame)) is not None:
            return row_standardized(links)
        if self._points.size:
            return row_standardized(self._by_location(frame.sites.blocks[COORDS]))
        if np.array_equal(frame.x, self._frame.x):
            return self.graph
        raise InputError(
            "These rows are not in the graph given as weights, and have no coordinates by which "
            "to join it. Fit with coords, use the graph's ids as the index, or call predict_trend.",
            arguments=["coords"],
        )

    def _by_label(self, frame: ModelFrame) -> sparse.csr_array | None:
        """Read the user's graph, if the labels are its ids and mean what they did in training."""
        known = self._frame
        if self._labelled is None:
            return None
        same = known.index.get_indexer(frame.index)
        seen = same >= 0
        ours, theirs = (
            r.sites.blocks[COORDS] if self._points.size else r.x for r in (known, frame)
        )
        if not np.allclose(ours[same[seen]], theirs[seen], rtol=1e-9, atol=0):
            return None
        index: pd.Index = known.index.append(frame.index[~seen].unique())
        try:
            graph = given_graph(self._labelled, index, np.zeros(len(index), dtype=np.intp))
        except InputError:
            return None
        return graph[index.get_indexer(frame.index)][:, : len(known)]

    def _by_location(self, points: Matrix) -> sparse.csr_array:
        """Join the nearest rows. A row at the site of just one training row takes its place."""
        known, tree = self._points, KDTree(self._points)
        rounding = ROUNDING * np.abs(known).max()
        if self._band is None:
            links = SiteIndex(known).graph(points, self._count)
        else:
            reach = self._band * (1 + TIE) + rounding
            pairs = KDTree(points).sparse_distance_matrix(tree, reach, output_type="ndarray")
            pairs = pairs[self._space.travelled(pairs["v"]) <= reach]
            shape = len(points), len(known)
            links = sparse.csr_array((np.ones(len(pairs)), (pairs["i"], pairs["j"])), shape)
        distance, nearest = tree.query(
            points, 2, distance_upper_bound=1e-10 * extent(known) + rounding
        )
        coincident = np.isfinite(distance).sum(axis=1) == 1
        source = np.where(coincident, len(points) + nearest[:, 0], np.arange(len(points)))
        return sparse.vstack([links, self.graph], format="csr")[source]
