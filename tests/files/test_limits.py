"""Past a limit comes a refusal, and what users really bring stays within them."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatreg as sr
from spatreg.data import limits
from spatreg.data.frame import ColumnSpec
from spatreg.data.schema import Schema
from spatreg.solvers.linalg import check_memory


def features(count, rows=30):
    values = np.random.default_rng(0).normal(size=(rows, count + 1))
    return pd.DataFrame(values, columns=["z", *(f"v{i}" for i in range(count))])


def design(formula, table):
    schema = Schema(table, formula, None, None, ColumnSpec(), "test")
    x = schema.learn(table, None, "raise").x
    return pd.DataFrame(x, columns=schema.design.names), schema


def test_too_large_a_file(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text("a," * limits.COLUMNS.most + "a\n1\n")
    with pytest.raises(sr.InputError, match="500,001 columns, and the limit is 500,000"):
        sr.read_table(path)
    (packed := tmp_path / "a.csv.gz").write_bytes(gzip.compress(path.read_bytes()))
    monkeypatch.setattr(limits, "FILE_BYTES", limits.FILE_BYTES._replace(most=100_000))
    for file, message in {path: "has 1,000,004 bytes", packed: "unpacks to"}.items():
        with pytest.raises(sr.InputError, match=message):
            sr.read_table(file)


def test_a_sheet_with_cells_in_its_far_corner(tmp_path):
    book = openpyxl.Workbook()
    for row in range(1, 3100):
        book.active.cell(row, 1, row)
    book.active["XFD3100"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(sr.InputError, match="The sheet spans"):
        sr.read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("*".join(f"v{i}" for i in range(40)), "terms, and the limit is 5,000"),
        (".:.", "terms"),
        ("(.)**5", "products"),
        ("v0**99999999", "A power in the formula"),
        (":".join(f"v{i}" for i in range(11)), "One interaction"),
        ("poly(v0, 100000000)", "spline or polynomial"),
        ("bs(v0, df=100000000)", "spline or polynomial"),
        ("C(v0):C(v1):C(v2):C(v3):C(v4)", "24,300,001 columns"),
        ("v0 + " * 500_000 + "v0", "characters"),
    ],
    ids=range(9),
)
def test_a_short_formula_cannot_expand_without_end(right, message):
    with pytest.raises(sr.InputError, match=message):
        sr.OLS(f"z ~ {right}").fit(features(100))


def test_too_many_levels_or_cells():
    ids = pd.DataFrame({"z": 1.0, "id": [f"p{i}" for i in range(20_001)]})
    with pytest.raises(sr.InputError, match="'id' has 20,001 levels"):
        sr.OLS("z ~ id").fit(ids)
    with pytest.raises(sr.InputError, match="cells, and the limit is 2,000,000,000"):
        sr.OLS("z ~ id").fit(pd.concat([ids[1:]] * 6))


def test_a_wide_table_and_its_formulas_are_within_the_limits(tmp_path):
    table = features(20_000, rows=4)
    lines = [list(table), *table.to_numpy().tolist()]
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    read = sr.read_table(tmp_path / "a.csv")
    np.testing.assert_array_equal(read, table)
    x, _ = design("z ~ . - v0 + exp(v0)", read)
    assert list(x)[:3] == ["Intercept", "exp(v0)", "v1"]
    assert_allclose(x.iloc[:, 1:], np.column_stack([np.exp(table.v0), table.iloc[:, 2:]]))


def test_a_wide_formula_equals_formulaic():
    table = features(210).assign(g=list("abc") * 10, h=list("pq") * 15)
    quick, schema = design("z ~ . + v0:g + exp(v1)", table)
    slow, _ = design("z ~ (.) + v0:g + exp(v1)", table)
    pd.testing.assert_frame_equal(quick, slow, check_like=True)
    assert_allclose(schema.read(table[:3]).x, quick[:3])


def test_a_removed_column_is_not_read():
    table = features(2).assign(note=None)
    assert list(design("z ~ . - note - v0", table)[0]) == ["Intercept", "v1"]


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/7", "jobs/memory.max"),
        ("4:memory:/elsewhere\n3:cpu,cpuacct:/", "memory/memory.limit_in_bytes"),
        ("4:memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_the_guards_go_by_the_memory_of_the_container(membership, file, tmp_path, monkeypatch):
    (tmp_path / "self").write_text(membership)
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr("spatreg._memory._GROUPS", tmp_path)
    monkeypatch.setattr("spatreg._memory._MEMBERSHIP", tmp_path / "self")
    limits.check_matrix(100_000, 1_000)
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("500000000\n")
    with pytest.raises(sr.InputError, match="bytes of memory, and the limit is 500,000,000"):
        limits.check_matrix(100_000, 5_000)
    with pytest.raises(sr.InputError, match="has 0.5 GB"):
        check_memory(10_000, 1)
