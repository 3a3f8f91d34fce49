import numpy as np
import pandas as pd
import pytest

import spatreg as sr
from spatreg.distances import Combined, Precomputed

MATRIX = np.array([[0, 1, 4, 6], [2, 0, 3, 7], [5, 8, 0, 9], [10, np.inf, 2, 0]])
PLOTS = pd.DataFrame({"plot": list("abcd")})


def test_rows_are_matched_by_id_when_shuffled_subset_or_repeated():
    rows, labelled = [3, 0, 3], pd.DataFrame(MATRIX, list("abcd"), list("abcd"))
    for distance, table in (
        (Precomputed(MATRIX), PLOTS),
        (Precomputed(MATRIX, PLOTS["plot"], "plot"), PLOTS.set_axis([9, 8, 7, 6])),
        (Precomputed(labelled[list("dcba")]), PLOTS.set_index("plot")),
    ):
        np.testing.assert_array_equal(distance.pairwise(table.iloc[rows]), MATRIX[rows][:, rows])


def test_with_no_ids_a_table_of_the_right_size_is_matched_by_position():
    for table in (PLOTS.set_axis([5, 9, 11, 12]), np.zeros((4, 2))):
        np.testing.assert_array_equal(Precomputed(MATRIX).pairwise(table), MATRIX)


def test_the_symmetric_form_takes_the_shorter_direction():
    shorter = Precomputed(MATRIX).pairwise(PLOTS, directed=False)
    np.testing.assert_array_equal(shorter, np.minimum(MATRIX, MATRIX.T))


def test_combined_scales_each_part_to_one_and_keeps_that_scale_in_a_subset():
    other = 50 * (1 - np.eye(4))
    both, expected = Combined([Precomputed(MATRIX), Precomputed(other)], (3, 1)), MATRIX * 0.075
    np.testing.assert_allclose(both.pairwise(PLOTS), expected + other / 200)
    np.testing.assert_allclose(both.pairwise(PLOTS[1:3]), (expected + other / 200)[1:3, 1:3])
    second = Combined([Precomputed(MATRIX), Precomputed(other)], (0, 1))
    np.testing.assert_allclose(second.pairwise(PLOTS), other / 50)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Precomputed(MATRIX[:3]), "must be square"),
        (lambda: Precomputed(-MATRIX), "negative entry in row 0, column 1"),
        (lambda: Precomputed([[0, np.nan], [1, 0]]), "missing entry"),
        (lambda: Precomputed(np.eye(4)), "diagonal"),
        (lambda: Precomputed(MATRIX, ["a", "b", "c"]), "4 rows, but there are 3 ids"),
        (lambda: Precomputed(MATRIX, list("abcc")), "repeat 'c'"),
        (lambda: Precomputed(MATRIX[:3, :3]), "3 x 3, but the table has 4 rows"),
        (lambda: Precomputed(1 - np.eye(5)), "5 x 5, but the table has 4 rows"),
        (lambda: Precomputed(MATRIX, list("abce"), "plot"), "no id 'd', found in column 'plot'"),
        (lambda: Precomputed(MATRIX, list("abcd"), "plots"), "Did you mean 'plot'"),
        (lambda: Combined([]), "list of distances"),
        (lambda: Combined([MATRIX]), "Wrap a matrix"),
        (lambda: Combined([Precomputed(MATRIX)], (1, 1)), "one for each distance"),
        (lambda: Combined([Precomputed(MATRIX)], [-1]), "at least 0"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sr.InputError, match=message):
        make().pairwise(PLOTS)


def test_a_target_whose_index_only_happens_to_match_is_refused():
    data = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": 0.0})
    cv = sr.NNDM(data[:2] + 0.5, distance=Precomputed(MATRIX, data.index), coords=("x", "y"))
    with pytest.raises(sr.InputError, match="their own ids"):
        cv.split(data)
