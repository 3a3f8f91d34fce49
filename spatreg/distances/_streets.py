"""A NetworkX graph or a table of lines as arrays of streets."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from spatreg._types import Array, Crs, Indices
from spatreg.distances._sites import extent
from spatreg.distances._space import Space, parse_crs
from spatreg.errors import InputError, suggestion

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import Graph as NxGraph
    from pyproj import CRS

_ONE_WAY = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "-1": -1, "-1.0": -1, "reverse": -1}
_TWO_WAY = ("false", "no", "0", "0.0", "", "nan", "none", "<na>", "reversible", "alternating")


#: An array of shapely LineStrings.
Lines = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class Streets:
    """Lines between junctions, with the cost of following each in either direction.

    Attributes
    ----------
    lines : ndarray of shapely LineStrings
        In the network's own coordinates.
    ends : ndarray of shape (streets, 2)
        The junctions at the start and at the end of each line.
    costs : ndarray of shape (streets, 2)
        Along the line and against it; infinite against a one-way street.
    crs : pyproj.CRS or None
    """

    lines: Lines
    ends: Indices
    costs: Array
    crs: "CRS | None"


def read_streets(
    network: "NxGraph | GeoDataFrame | Streets", weight: str, oneway: str | None, crs: Crs
) -> Streets:
    """Read either kind of network. Edges that follow one line in two directions become one."""
    if isinstance(network, Streets):  # As a saved model holds them.
        return network
    reader: Callable[..., Streets]
    if hasattr(network, "is_directed"):
        reader, crs = _from_graph, parse_crs(network.graph.get("crs") or crs)
        count = network.number_of_edges()
    elif hasattr(network, "geom_type") and hasattr(network, "crs"):
        reader, crs, count = _from_lines, network.crs or parse_crs(crs), len(network)
    else:
        raise InputError(
            "Network takes a NetworkX graph or a GeoDataFrame of lines, not a "
            f"{type(network).__name__}."
        )
    if count == 0:
        raise InputError("The network has no streets.")
    return _merged(reader(network, weight, oneway, crs))


def _from_graph(graph: "NxGraph", weight: str, oneway: str | None, crs: "CRS | None") -> Streets:
    import shapely

    number = {node: i for i, node in enumerate(graph.nodes)}
    junctions = np.array([_position(*item) for item in graph.nodes(data=True)], dtype=float)
    edges = list(graph.edges(data=True))
    ends = np.array([(number[u], number[v]) for u, v, _ in edges])
    lines = shapely.linestrings(junctions[ends])
    for i, (_, _, attributes) in enumerate(edges):
        if isinstance(attributes.get("geometry"), shapely.LineString):
            lines[i] = attributes["geometry"]
    first = shapely.get_coordinates(shapely.get_point(lines, 0))
    gaps = np.linalg.norm(junctions[ends] - first[:, None], axis=2)
    lines = np.where(gaps[:, 1] < gaps[:, 0], shapely.reverse(lines), lines)
    known = {name for _, _, attributes in edges for name in attributes}
    given = [attributes.get(weight) for _, _, attributes in edges] if weight in known else None
    cost = _costs(given, weight, known, _lengths(lines, crs))
    against = np.full(len(cost), np.inf) if graph.is_directed() else cost
    return Streets(lines, ends, np.column_stack([cost, against]), crs)


def _position(node: Hashable, attributes: Mapping[str, object]) -> tuple[object, object]:
    if "x" in attributes and "y" in attributes:
        return attributes["x"], attributes["y"]
    position = attributes.get("pos", node)
    if isinstance(position, tuple | list | np.ndarray) and len(position) >= 2:
        return position[0], position[1]
    raise InputError(
        f"Node {node!r} of the graph has no coordinates. Give every node the attributes x and y."
    )


def _from_lines(
    table: "GeoDataFrame", weight: str, oneway: str | None, crs: "CRS | None"
) -> Streets:
    import shapely

    geometry, known = table.geometry.to_numpy(), list(getattr(table, "columns", ()))
    if (odd := (shapely.get_dimensions(geometry) != 1) | shapely.is_empty(geometry)).any():
        raise InputError(
            f"A network is made of lines, but row {table.index[odd][0]} holds none. Drop such rows."
        )
    parts, owner = shapely.get_parts(geometry, return_index=True)
    lines, ends, part = _cut_at_junctions(parts)
    owner, lengths = owner[part], _lengths(lines, crs)
    whole = np.bincount(owner, lengths, len(table)).astype(float)
    cost = _costs(table[weight] if weight in known else None, weight, known, whole)
    share = np.divide(lengths, whole[owner], out=np.ones(len(owner)), where=whole[owner] > 0)
    cost = np.where(share > 0, cost[owner], 0.0) * share
    way = _directions(table, oneway, known)[owner]
    costs = np.column_stack([np.where(way < 0, np.inf, cost), np.where(way > 0, np.inf, cost)])
    return Streets(lines, ends, costs, crs)


def _cut_at_junctions(lines: Lines) -> tuple[Lines, Indices, Indices]:
    """Cut lines at the vertices that they share; return the pieces, their ends and their lines."""
    import shapely

    vertices, line = shapely.get_coordinates(lines, return_index=True)
    rounded = np.round((vertices - vertices[0]) / (extent(vertices) or 1.0), 9)
    _, node, uses = np.unique(rounded, axis=0, return_inverse=True, return_counts=True)
    node = node.ravel()
    first, last = np.diff(line, prepend=-1) > 0, np.diff(line, append=len(lines)) > 0
    inner = (uses[node] > 1) & ~first & ~last
    starts, stops = np.flatnonzero(first | inner), np.flatnonzero(last | inner)
    piece = np.repeat(np.arange(len(starts)), stops - starts + 1)
    pieces = shapely.linestrings(np.repeat(vertices, 1 + inner, axis=0), indices=piece)
    junction = np.unique(np.r_[node[starts], node[stops]], return_inverse=True)[1]
    return pieces, junction.reshape(2, -1).T, line[starts]


def _directions(table: "GeoDataFrame", oneway: str | None, known: list[Hashable]) -> Array:
    """Return 1 for a street that is one-way as drawn, -1 against that, and 0 for two-way."""
    if oneway not in known:
        if oneway not in (None, "oneway"):
            raise InputError(f"The lines have no column {oneway!r}. {suggestion(oneway, known)}")
        return np.zeros(len(table))
    words = [str(value).strip().lower() for value in table[oneway]]
    for word in set(words) - {*_ONE_WAY, *_TWO_WAY}:
        raise InputError(
            f"Column {oneway!r} holds {word!r}. Write True for a street that is one-way as drawn, "
            "-1 for the other direction, and False for a two-way street."
        )
    return np.array([_ONE_WAY.get(word, 0) for word in words])


def _lengths(lines: Lines, crs: "CRS | None") -> Array:
    import shapely

    vertices, line = shapely.get_coordinates(lines, return_index=True)
    space = Space.around(vertices, crs)
    steps = space.travelled(np.linalg.norm(np.diff(space.embed(vertices), axis=0), axis=1))
    return np.bincount(line[1:], steps * (np.diff(line) == 0), len(lines)).astype(float)


def _costs(
    given: Iterable[object] | None, weight: str, known: Iterable[Hashable], lengths: Array
) -> Array:
    if given is None and weight == "length":
        return lengths
    if given is None:
        names = ["length", *(name for name in known if name not in ("length", "geometry"))]
        raise InputError(f"The streets have no weight {weight!r}. {suggestion(weight, names)}")
    try:
        costs = np.array(list(given), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The weight {weight!r} must be a number on every street.") from error
    if (bad := ~(costs >= 0)).any():
        raise InputError(
            f"The weight {weight!r} is negative or missing on {bad.sum():,} of {len(costs):,} "
            "streets. Give each a cost of 0 or more."
        )
    return costs


def _merged(streets: Streets) -> Streets:
    """Join the edges that share their ends and their line, keeping the least cost each way."""
    import shapely

    lines = shapely.force_2d(streets.lines)
    forward, backward = shapely.to_wkb(lines), shapely.to_wkb(shapely.reverse(lines))
    start, stop = streets.ends.T
    turn = np.where(start == stop, backward < forward, stop < start)
    ends = np.where(turn[:, None], streets.ends[:, ::-1], streets.ends)
    costs = np.where(turn[:, None], streets.costs[:, ::-1], streets.costs)
    seen: dict[tuple[object, ...], int] = {}
    keys = zip(*ends.T.tolist(), np.where(turn, backward, forward), strict=True)
    street = np.array([seen.setdefault(key, len(seen)) for key in keys])
    least = np.full((len(seen), 2), np.inf)
    np.minimum.at(least, street, costs)
    first = np.unique(street, return_index=True)[1]
    lines = np.where(turn, shapely.reverse(lines), lines)
    return Streets(lines[first], ends[first], least, streets.crs)
