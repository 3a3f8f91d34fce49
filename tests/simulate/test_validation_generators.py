import numpy as np
import pandas as pd
import pytest
from fold_helpers import XY, apart, unit_grid
from scipy.special import expit

import spatreg as sr
from spatreg.distances import Network, site_spacing


def test_the_known_map_follows_its_recipe():
    m = sr.simulate.known_map(30)
    noise = m.z - (m.x1 + np.sin(2 * m.x2) + 0.5 * m.x3 * m.x4 + 0.7 * m.x6)
    assert noise.std() == pytest.approx(0.3, rel=0.08)
    steps = np.diff(m.filter(regex=r"x\d").to_numpy().reshape(30, 30, 6), axis=0)
    assert (steps**2).mean() / 2 == pytest.approx(1 - np.exp(-1 / 30 / 0.15), rel=0.08)
    pd.testing.assert_frame_equal(m[list(XY)], unit_grid(30))


def test_samples_are_distinct_cells_spaced_as_their_design_says():
    cells, spacing, holes = unit_grid(60), [], []
    for design in ("clustered", "random", "regular"):
        sample = sr.simulate.sample_map(cells, design)
        assert len(sample) == 200 and sample.index.is_unique
        pd.testing.assert_frame_equal(sample, cells.loc[sample.index])
        spacing.append(site_spacing(sample.to_numpy()).mean())
        holes.append(apart(cells, sample).min(axis=1).mean())
    assert spacing == sorted(spacing) and holes == sorted(holes, reverse=True)
    one = sr.simulate.sample_map(cells, "clustered", 20, clusters=1)
    assert apart(one, one).max() <= 0.14


def test_space_time_fields_have_the_stated_separable_correlation():
    table = sr.simulate.space_time(30, 60, size=40, noise=0)
    mean = 0.5 * table.x1 - 0.5 * (table.x2 > 0.1) + expit(table.x3)
    field = (table.z - mean).to_numpy().reshape(40, 40, 60)
    in_space, in_time = np.exp(-1 / 1.5**2), np.exp(-4 / 3**2)
    assert (field**2).mean() == pytest.approx(1, abs=0.06)
    assert (field[1:] * field[:-1]).mean() == pytest.approx(in_space, abs=0.06)
    both = (field[:, 1:, 2:] * field[:, :-1, :-2]).mean()
    assert both == pytest.approx(in_space * in_time, abs=0.06)
    observed = table[table.monitor]
    assert len(observed) == 30 * 60 and observed[list(XY)].stack().between(1, 38).all()


def test_the_river_parts_the_city_but_for_its_bridges():
    houses, streets = sr.simulate.river_city(80, blocks=12, bridges=3)
    assert streets.bridge.sum() == 3 and streets.oneway.any()
    by_road = Network(streets).pairwise(houses, coords=XY)
    assert np.isfinite(by_road).all() and not np.allclose(by_road, by_road.T)
    assert (by_road >= apart(houses, houses) - 1e-6).all()
    north = (houses.bank == "north").to_numpy()
    cut_off = np.isinf(Network(streets[~streets.bridge]).pairwise(houses, coords=XY))
    np.testing.assert_array_equal(cut_off, north[:, None] != north)


def test_near_prices_are_alike_on_one_bank_and_not_across_the_river():
    alike, across = [], []
    for seed in range(6):
        houses = sr.simulate.river_city(
            150, blocks=10, bridges=1, reach=60, random_state=seed
        ).houses
        price, north = houses.price.to_numpy(), (houses.bank == "north").to_numpy()
        squares, same = np.subtract.outer(price, price) ** 2 / 2, north[:, None] == north
        near = np.abs(apart(houses, houses) - 300) < 100
        alike.append(squares[near & same].mean())
        across.append(squares[near & ~same].mean())
    assert np.mean(across) > 2 * np.mean(alike)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: sr.simulate.sample_map(unit_grid(5)), "more than the 25 cells"),
        (lambda: sr.simulate.sample_map(unit_grid(20), "clustered"), "Raise radius"),
        (lambda: sr.simulate.sample_map(unit_grid(20), "grid"), "Choose from"),
        (lambda: sr.simulate.space_time(400), "324 sites"),
        (lambda: sr.simulate.river_city(bridges=20), "12 bridges"),
    ],
)
def test_impossible_requests(draw, message):
    with pytest.raises(sr.InputError, match=message):
        draw()
