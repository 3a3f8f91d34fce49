import numpy as np
import pandas as pd
import pytest
from fold_helpers import XY, apart, by_label, clumps
from hypothesis import given
from hypothesis import strategies as st

import spatreg as sr


def readings(seed=0):
    days = pd.DataFrame({"day": np.arange(12)})
    table = clumps(20, seed, 20).merge(days, how="cross").sample(200, random_state=seed)
    return table.assign(date=pd.Timestamp("2020-02-25") + pd.to_timedelta(table.day, "D"))


def split(data, *arguments, **options):
    return list(sr.SpaceTimeSplit(*arguments, coords=XY, **options).split(data))


@pytest.mark.parametrize(
    ("estimand", "radius", "same"),
    [
        ("interpolation", None, sr.LeaveLocationOut(5, coords=XY)),
        ("imputation", None, sr.RandomKFold(5)),
        ("extrapolation", 0.1, sr.DeadZone(sr.LeaveLocationOut(5), 0.1, coords=XY)),
    ],
)
def test_three_estimands_are_plainer_designs(estimand, radius, same):
    data = readings()
    folds = sr.SpaceTimeSplit("date", estimand, 5, radius, coords=XY).folds(data)
    assert by_label(folds, data) == by_label(same.split(data), data)
    np.testing.assert_equal(folds.weights, same.row_weights(data))


@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from([None, 2, pd.Timedelta("2D")]))
def test_no_future_row_trains_a_forecast(seed, count, gap):
    data = readings(seed)
    day, pairs = data.day.to_numpy(), split(data, "date", "forecast", count, gap=gap)
    assert len(pairs) == count and day[pairs[-1][1]].max() == 11
    for train, test in pairs:
        latest = day[test].min() - (1 if gap is None else 2)
        np.testing.assert_array_equal(train, np.flatnonzero(day <= latest))


@pytest.mark.parametrize("count", [4, 7, 10])
@pytest.mark.parametrize("gap", [None, 2])
def test_replication_trains_on_nothing_that_is_near_in_both_space_and_time(count, gap):
    data = readings()
    pairs = split(data, "date", "replication", count, 0.15, gap=gap)
    lag = np.abs(np.subtract.outer(*[data.day.to_numpy()] * 2))
    near = (apart(data, data) < 0.15) & (lag < (gap or np.inf))
    assert len(pairs) == count
    for train, test in pairs:
        assert not near[np.ix_(train, test)].any()
        assert data.day.iloc[test].nunique() <= 6 and data.x.iloc[test].nunique() < 20
        assert bool(set(data.x.iloc[train]) & set(data.x.iloc[test])) == (gap is not None)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.dt.strftime("%Y-%m-%d"),
        lambda d: d.dt.strftime("%Y-%m-%d").astype("category"),
        lambda d: d.dt.date,
        lambda d: d.dt.to_period("D"),
        lambda d: d.dt.tz_localize("Asia/Tokyo"),
        lambda d: d.dt.day_of_year.astype(str),
    ],
)
def test_times_of_any_kind_give_the_same_folds(convert):
    data = readings()
    pairs = split(data.assign(date=convert(data.date)), "date", "forecast", 3, gap=2)
    assert by_label(pairs, data) == by_label(split(data, "day", "forecast", 3, gap=2), data)


def test_an_ambiguous_or_missing_date_is_refused():
    data = readings()
    with pytest.raises(sr.InputError, match="ambiguous date '../../2020'"):
        split(data.assign(date=data.date.dt.strftime("%d/%m/%Y")), "date", "forecast", 3)
    with pytest.raises(sr.InputError, match="'date' is missing in rows"):
        split(data.assign(date=data.date.where(data.day > 0)), "date", "forecast", 3)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("dat", "forecast"), {}, "Did you mean"),
        (("date", "nowcast"), {}, "Choose from"),
        (("date", "forecast", 12), {}, "13 distinct times.*only 12"),
        (("date", "forecast", 3), {"gap": 9}, "no training rows"),
        (("date", "extrapolation"), {}, "needs a dead zone"),
        (("date", "replication", 4, 5.0), {}, "no training rows"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(sr.InputError, match=message):
        split(readings(), *arguments, **options)


def test_a_radius_that_has_no_effect_is_reported():
    with pytest.warns(sr.FitWarning, match="radius is ignored"):
        split(readings(), "date", "interpolation", 5, 0.1)
