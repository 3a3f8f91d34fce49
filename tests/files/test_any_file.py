"""Any table reads back equal from any form, and any damage gives a table or an InputError."""

import csv
import gzip

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import spatreg as sr
from spatreg.data.files import write_table

# The reader rightly points out labels that differ by a mere space, and numbers such as 9999.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(count as two levels|looks like a code):spatreg.FitWarning"
)

WORDS = st.text("abXYüé ,;|\"'=1.", max_size=6).map(lambda middle: f"v{middle}w")
FLOATS = st.floats(-1e12, 1e12).map(lambda value: float(f"{value:.12g}"))
KINDS = [
    (FLOATS, float),
    (FLOATS | st.just(np.nan), float),
    (st.integers(-(10**12), 10**12), "int64"),
    (WORDS, None),
    (st.integers(0, 99).map("{:03}".format), None),
    (st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2050").date()), "datetime64[us]"),
]


@st.composite
def tables(draw):
    size = draw(st.integers(1, 8))
    columns = {"east": np.arange(size) + 0.25}
    for i, (cells, dtype) in enumerate(
        draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=5))
    ):
        name = draw(st.sampled_from(["c", "höhe ", "a, b", "y."])) + str(i)
        columns[name] = pd.Series(draw(st.lists(cells, min_size=size, max_size=size)), dtype=dtype)
    table = pd.DataFrame(columns)
    return table[draw(st.permutations(list(table)))]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("forms")


@settings(max_examples=60)
@given(
    table=tables(),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    missing=st.sampled_from(["", "NA", ".", "*"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    dates=st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d"]),
    title=st.sampled_from(["", "Trial 12\n\n", "# by hand\n"]),
)
def test_any_text_form_reads_back(
    table, marks, encoding, ending, missing, quoting, dates, title, folder
):
    sep, decimal = marks
    text = table.to_csv(
        index=False,
        sep=sep,
        decimal=decimal,
        na_rep=missing,
        quoting=quoting,
        date_format=dates,
        lineterminator=ending,
    )
    (folder / "a.csv").write_bytes((title + text).encode(encoding))
    assert_frame_equal(sr.read_table(folder / "a.csv"), table, check_exact=True)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet", ".gpkg", ".geojson"])
@settings(max_examples=10)
@given(table=tables())
def test_any_written_table_reads_back(table, suffix, folder):
    written = table
    if suffix in (".gpkg", ".geojson"):
        points = geopandas.points_from_xy(table.east, table.east)
        written = geopandas.GeoDataFrame(table, geometry=points, crs=4326)
    read = sr.read_table(write_table(written, folder / f"a{suffix}"))
    assert list(read) == list(written)
    assert_frame_equal(read[list(table)], table, check_dtype=False, rtol=1e-14, atol=0)


def damaged(data, rng):
    place, length = rng.integers(len(data)), rng.integers(1, 60)
    return [
        data[:place],
        data[:place] + data[place + length :],
        data[:place] + rng.bytes(length) + data[place + length :],
        data[:place] + bytes([data[place] ^ (1 << rng.integers(8))]) + data[place + 1 :],
    ][rng.integers(4)]


@pytest.mark.parametrize(
    "suffix", [".csv", ".gz", ".xlsx", ".parquet", ".gpkg", ".geojson", ".shp"]
)
@pytest.mark.filterwarnings("ignore::spatreg.FitWarning")
def test_damage_gives_no_other_error(suffix, tmp_path):
    table, path = sr.datasets.load("meuse", geometry=True)[:12], tmp_path / f"a{suffix}"
    if suffix == ".gz":
        path.write_bytes(gzip.compress(table.to_csv().encode(), mtime=0))
    else:
        write_table(table, path)
    sound, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(25):
        path.write_bytes(damaged(sound, rng))
        try:
            assert isinstance(sr.read_table(path), pd.DataFrame)
        except sr.InputError as error:
            assert str(error).startswith(path.name)
            refused += 1
    assert refused >= 5
    for content in (b"", rng.bytes(500), sound[: len(sound) // 2 + 7]):
        path.write_bytes(content)
        with pytest.raises(sr.InputError):
            sr.read_table(path)
