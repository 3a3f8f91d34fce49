import itertools
import pickle

import geopandas
import networkx as nx
import numpy as np
import pytest
import shapely
from fold_helpers import XY, frame

import spatreg as sr
from spatreg.distances import Combined, Network


def lines(*paths, crs=None, **columns):
    return geopandas.GeoDataFrame(columns, geometry=[shapely.LineString(p) for p in paths], crs=crs)


def shortest(graph, nodes, weight="length"):
    found = [nx.single_source_dijkstra_path_length(graph, node, weight=weight) for node in nodes]
    return np.array([[lengths.get(node, np.inf) for node in nodes] for lengths in found])


@pytest.fixture(scope="module")
def streets():
    import libpysal

    return geopandas.read_file(libpysal.examples.get_path("streets.shp"))


def split_graph(streets, points):
    """A directed graph in which each point is a node on its nearest line."""
    graph = nx.DiGraph()
    nearest = np.array([shapely.distance(streets.geometry, point).argmin() for point in points])
    for number, (line, oneway) in enumerate(zip(streets.geometry, streets.oneway, strict=True)):
        stops = sorted((line.project(points[i]), i) for i in np.flatnonzero(nearest == number))
        chain = [(0, line.coords[0]), *stops, (line.length, line.coords[-1])]
        for (start, a), (stop, b) in itertools.pairwise(chain):
            for u, v in [(a, b)] if oneway else [(a, b), (b, a)]:
                known = graph.get_edge_data(u, v, {"length": np.inf})["length"]
                graph.add_edge(u, v, length=min(known, stop - start))
    return graph


@pytest.mark.parametrize("one_way_share", [0, 0.4])
def test_distances_equal_networkx_on_libpysals_streets(streets, one_way_share):
    rng = np.random.default_rng(0)
    streets = streets.assign(oneway=rng.random(len(streets)) < one_way_share)
    chosen = streets.geometry.to_numpy()[np.r_[rng.integers(len(streets), size=50), 7, 7, 7]]
    points = shapely.line_interpolate_point(chosen, rng.uniform(0.1, 0.9, 53), normalized=True)
    points = shapely.points(shapely.get_coordinates(points) + rng.normal(0, 2, (53, 2)))
    expected = shortest(split_graph(streets, points), range(53))
    ruler = Network(streets).bind(None, shapely.get_coordinates(points), None)
    np.testing.assert_allclose(ruler.directed(ruler.places, ruler.places), expected, atol=1e-6)
    few = ruler.directed(ruler.places, ruler.places[-4:])
    np.testing.assert_allclose(few, expected[:, -4:], atol=1e-6)
    assert np.allclose(expected, expected.T) == (one_way_share == 0)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiDiGraph])
def test_junctions_of_a_graph_are_as_far_apart_as_in_networkx(kind):
    rng, graph = np.random.default_rng(0), kind()
    for u, v in nx.grid_2d_graph(5, 5).edges:
        for a, b in [(u, v), (v, u), (u, v)]:
            if rng.random() < 0.7:
                graph.add_edge(a, b, travel_time=float(rng.integers(5)))
    found = Network(graph, "travel_time").pairwise(np.array(graph.nodes))
    np.testing.assert_allclose(found, shortest(graph, graph.nodes, "travel_time"))


def test_an_osmnx_street_is_two_edges_and_one_road():
    graph, bend = nx.MultiDiGraph(crs="EPSG:4326"), [(5, 50), (5, 50.01), (5.01, 50.01)]
    graph.add_nodes_from([(1, {"x": 5, "y": 50}), (2, {"x": 5.01, "y": 50.01})])
    graph.add_edge(1, 2, geometry=shapely.LineString(bend), travel_time=100)
    graph.add_edge(2, 1, geometry=shapely.LineString(bend[::-1]), travel_time=300)
    points = geopandas.GeoSeries(shapely.points([(5, 50.002), (5, 50.007)]), crs=4326).to_crs(32631)
    km = 0.005 * 111.195
    np.testing.assert_allclose(Network(graph).pairwise(points), km * (1 - np.eye(2)), rtol=1e-4)
    share = km / (1.11195 * (1 + np.cos(np.radians(50.01))))
    times = pickle.loads(pickle.dumps(Network(graph, "travel_time"))).pairwise(points)
    np.testing.assert_allclose(times, share * np.array([[0, 100], [300, 0]]), rtol=1e-4)


def test_lines_join_at_a_shared_vertex_and_not_where_they_only_cross():
    ends = frame([(0, 1), (1, 0)])
    joined = lines([(0, 1), (1, 1), (4, 1)], [(1, 0), (1, 1), (1, 2)], minutes=[8, 2])
    assert Network(joined, "minutes").pairwise(ends, coords=XY)[0, 1] == pytest.approx(3)
    bridge = lines([(0, 1), (4, 1)], [(1, 0), (1, 2)])
    assert Network(bridge).pairwise(ends, coords=XY)[0, 1] == np.inf


@pytest.mark.parametrize(("oneway", "there", "back"), [("yes", 1, 7), (-1, 7, 1), ("no", 1, 1)])
def test_a_one_way_ring(oneway, there, back):
    ring = lines([(0, 0), (2, 0), (2, 2), (0, 2), (0, 0)], oneway=[oneway])
    found = Network(ring).pairwise([(0.5, 0.1), (1.5, -0.1)])
    np.testing.assert_allclose(found, [[0, there], [back, 0]])


def test_combined_networks_are_scaled_by_their_longest_ways():
    houses, streets = sr.simulate.river_city(30, blocks=6)
    parts = [Network(streets), Network(streets, "travel_time")]
    road, time = (part.pairwise(houses, coords=XY) for part in parts)
    expected = road / road.max() / 2 + time / time.max() / 2
    np.testing.assert_allclose(Combined(parts).pairwise(houses, coords=XY), expected)


def test_a_target_point_that_no_road_leads_to_is_left_out_with_a_warning():
    roads = Network(lines([(0, 0), (9, 0)], [(0, 1), (9, 1)]))
    data, target = frame([(1, 0), (2, 0), (4, 0)]), frame([(7, 0), (7, 1)])
    with pytest.warns(sr.FitWarning, match="1 target point with no way"):
        match = sr.distance_match("loo", data, target, coords=XY, distance=roads)
    assert match.target.tolist() == pytest.approx([3])


def test_unreachable_sites_do_not_spoil_the_match():
    roads = Network(lines([(0, 0), (99, 0)], [(0, 9), (99, 9)]))
    data = frame([(x, 0) for x in (*range(10), *range(80, 90))] + [(5, 9)])
    where = {"coords": XY, "distance": roads, "target": frame([(x, 0) for x in range(99)])}
    plain = sr.distance_match("loo", data, **where).w
    for cv in (sr.KNNDM(4, **where), sr.NNDM(**where), sr.DeadZone("loo", "match", **where)):
        assert cv.folds(data).w < plain


def test_points_far_from_any_road_are_named():
    road, points = lines([(0, 0), (1, 0)]), frame([(0, 0), (1, 50)]).set_axis(["a", "b"])
    with pytest.raises(sr.InputError, match="1 point far from any road: up to 50 .*row 'b'"):
        Network(road).pairwise(points, coords=XY)
    assert Network(road, max_snap=50).pairwise(points, coords=XY)[0, 1] == 1


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (np.eye(3), {}, "NetworkX graph or a GeoDataFrame"),
        (nx.Graph(), {}, "no streets"),
        (nx.path_graph(3), {}, "Node 0 of the graph has no coordinates"),
        (geopandas.GeoSeries([shapely.Point(0, 0)]), {}, "made of lines"),
        (lines([(0, 0), (1, 0)], time=[1]), {"weight": "tme"}, "Did you mean 'time'"),
        (lines([(0, 0), (1, 0)], time=[-1]), {"weight": "time"}, "negative or missing"),
        (lines([(0, 0), (1, 0)], time=["slow"]), {"weight": "time"}, "must be a number"),
        (lines([(0, 0), (1, 0)], oneway=["FT"]), {}, "holds 'ft'"),
        (lines([(0, 0), (1, 0)]), {"oneway": "way"}, "no column 'way'"),
    ],
)
def test_bad_networks(network, options, message):
    with pytest.raises(sr.InputError, match=message):
        Network(network, **options)
