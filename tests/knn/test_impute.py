"""Further columns from the same donors, against predict and scikit-learn's classifier."""

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsClassifier

import spatreg as sr


def inventory(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "y", "other"])
    return table.assign(kind=rng.choice(["fir", "pine", "larch"], n)).set_axis(np.arange(n) * 3)


PLOTS, STANDS = inventory(80), inventory(200, 1)[["a", "b"]]


def coarse(table):
    return table.assign(a=table.a.round(), b=table.b.round())


@pytest.mark.parametrize("distance", ["normalized", "msn", "forest"])
@pytest.mark.parametrize("weighting", ["uniform", "inverse"])
@pytest.mark.parametrize("grid", [coarse, pd.DataFrame.copy])
def test_the_response_is_imputed_as_it_is_predicted(distance, weighting, grid):
    model = sr.KNN("y ~ a + b", distance=distance, weighting=weighting, n_trees=5).fit(grid(PLOTS))
    found = model.impute(grid(STANDS), "y")
    assert found.index.equals(STANDS.index) and np.allclose(found.y, model.predict(grid(STANDS)))


def test_votes_are_scikit_learn_s():
    model = sr.KNN("y ~ a + b", k=7, distance="raw", weighting="inverse").fit(PLOTS)
    peer = KNeighborsClassifier(7, weights=lambda d: 1 / (1 + d)).fit(PLOTS[["a", "b"]], PLOTS.kind)
    assert model.impute(STANDS, "kind").kind.tolist() == peer.predict(STANDS).tolist()


def test_tied_donors_vote_with_their_shares():
    plots, stands = coarse(PLOTS), coarse(STANDS)
    shares = pd.get_dummies(plots.kind, dtype=float)
    shares = pd.DataFrame(
        sr.KNN().fit(plots[["a", "b"]], shares).predict(stands), columns=list(shares)
    )
    won = sr.KNN("y ~ a + b").fit(plots).impute(stands, "kind").kind
    assert np.allclose([shares[kind][row] for row, kind in enumerate(won)], shares.max(axis=1))


def test_a_tied_vote_goes_to_the_nearest_donor_and_then_to_the_commoner_class():
    plots = pd.DataFrame({"a": [0, 2, 50], "y": [1, 2, 3], "kind": ["fir", "pine", "pine"]})
    found = sr.KNN("y ~ a", k=2).fit(plots).impute(pd.DataFrame({"a": [0.9, 1, 1.1]}), "kind")
    assert found.kind.tolist() == ["fir", "pine", "pine"]


@pytest.mark.parametrize("k", [1, 2, 4])
def test_votes_depend_on_neither_row_order_nor_spelling(k):
    plots = coarse(PLOTS).assign(kind=["fir", "pine"] * 40)
    swap = {"fir": "pine", "pine": "fir"}
    expected = sr.KNN("y ~ a + b", k=k).fit(plots).impute(coarse(STANDS), "kind").kind
    other = plots.assign(kind=plots.kind.map(swap)).sample(
        frac=1, random_state=0, ignore_index=True
    )
    found = sr.KNN("y ~ a + b", k=k).fit(other).impute(coarse(STANDS), "kind").kind
    assert found.map(swap).tolist() == expected.tolist()


def test_gaps_leave_their_weight_to_the_other_donors():
    plots = PLOTS.assign(other=PLOTS.other.mask(PLOTS.a > 0), kind=PLOTS.kind.mask(PLOTS.a > 0))
    plots.iloc[0, 2] = np.nan
    with pytest.warns(sr.FitWarning, match="y"):
        model = sr.KNN("y ~ a + b").fit(plots.assign(none=None))
    with pytest.warns(sr.FitWarning, match="No donor of rows"):
        found = model.impute(STANDS, ["other", "kind", "none"])
    expected = model.donors(STANDS).map(plots.other.get).mean(axis=1)
    pd.testing.assert_series_equal(found.other, expected, check_names=False)
    assert found.kind.isna().equals(expected.isna()) and found.none.isna().all()


def typed():
    count = np.arange(80)
    return PLOTS.assign(
        small=PLOTS.other.astype("float32"),
        masked=PLOTS.other.astype("Float64"),
        site=pd.Categorical(count % 3, [2, 1, 0, 9], ordered=True),
        burnt=count % 2 == 0,
        seen=pd.Timestamp("2020-06-01", tz="UTC") + pd.to_timedelta(count % 4, "D"),
        trees=count,
    )


def test_dtypes_are_kept_and_an_incomplete_row_is_missing():
    plots = typed()
    model, names = sr.KNN("y ~ a + b").fit(plots), list(plots)
    for rows in (STANDS, STANDS[:0]):
        assert model.impute(rows, names).dtypes.equals(plots.astype({"trees": float}).dtypes)
    stands = STANDS[:3].assign(a=[0, np.nan, 1]).set_axis([5, 5, 1])
    found = model.impute(stands, names)
    assert found.isna().sum(axis=1).tolist() == [0, len(names), 0]
    assert found.burnt.dtype == "boolean" and found.index.equals(stands.index)


def test_a_saved_model_imputes_the_same(tmp_path):
    plots = coarse(typed())
    model = sr.KNN("y ~ a + b", k=2).fit(plots)
    expected, names = model.impute(STANDS, list(plots)), list(plots)
    plots["kind"] = "changed"
    sr.save(model, tmp_path / "knn.spatreg")
    for same in (model, sr.load(tmp_path / "knn.spatreg")):
        pd.testing.assert_frame_equal(same.impute(STANDS, names), expected)


def test_bad_columns():
    model = sr.KNN("y ~ a + b").fit(PLOTS.assign(lists=[[1]] * 80))
    for columns, message in [("knd", "'kind'"), (["y", "y"], "twice"), ("lists", "neither")]:
        with pytest.raises(sr.InputError, match=message):
            model.impute(STANDS, columns)
