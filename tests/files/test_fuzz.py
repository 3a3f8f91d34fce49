"""Any jumble of cells gives a table or an InputError, and sound text is never called damaged."""

import random

import openpyxl
import pandas as pd
import pytest

import spatreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::spatreg.FitWarning")

KINDS = [
    ["1", "2", "3", "12", "0", "-99", "-9999", "9999", "45397"],
    ["1.5", "1.10", "1.1", "1.234", "-3.4e38", "1e999", "inf", ".5", "5.", "−2.5", "+4"],
    ["1,5", "1,234", "1.234,5", "1 234", "007", "12E3", "9" * 25, "1e-400", "Infinity"],
    ["A", "b c", "Müller", "x", "date", "TRUE", "false", "'=1", "39.1;-96.5", "# note", "t/ha"],
    ["Mean", "Total", "SD", "Max", "Min", "LSD (0.05)", "CV %", "n", "Source: a book"],
    ["", "", "NA", ".", "-", "ND", "<0.5", "<LOD", '"', '""', "\n", " "],
    ["2024-04-15", "15.04.2024", "3/4/24", "31 Feb 2020", "2024-04-15T25:00Z", "45398"],
]
OPTIONS = [
    *[{}] * 8,
    *({"header": line} for line in (0, 1, 2)),
    *({"footer": 1}, {"fill": True}, {"decimal": ","}, {"sep": " "}, {"dayfirst": True}),
    *({"missing": [-9999, "ND", "-3.4e38"]}, {"text": "x"}, {"names": ["a", "b"]}),
]


def jumble(rng):
    kinds, noise = rng.choices(KINDS, k=rng.randint(1, 4)), rng.choice([0, 0.1, 0.4])
    rows = [rng.sample(["x", "date", "h", "lon", "7"], len(kinds))]
    for _ in range(rng.randint(0, 8)):
        rows.append([rng.choice(rng.choice(KINDS) if rng.random() < noise else k) for k in kinds])
    for _ in range(rng.choice([0, 0, 1, 3])):
        rows.append(
            [rng.choice([*KINDS[4], ""]), *rng.choices(rng.choice(KINDS), k=len(kinds) - 1)]
        )
    if rng.random() < 0.2:
        rows[0] = rows[0][1:]
    if rng.random() < 0.1:
        rows[:1] = [["Survey"], [str(len(kinds))], *([name] for name in rows[0])]
    if rng.random() < 0.2:
        rows.insert(
            rng.randrange(len(rows) + 1), rng.choices(rng.choice(KINDS), k=rng.randint(0, 5))
        )
    return rows


def write_text(rows, rng, folder):
    sep, form = rng.choice(",;\t| "), rng.choice(["{}", "{}", '"{}"'])
    text = "\n".join(sep.join(map(form.format, row)) for row in rows)
    (path := folder / "a.csv").write_text(text + rng.choice(["", "\n"]), encoding="utf-8")
    return path


def write_sheet(rows, rng, folder):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(
            [float(c) if c in KINDS[0] + KINDS[1][:5] and rng.random() < 0.7 else c for c in row]
        )
    top, left = rng.randint(1, 6), rng.randint(1, 4)
    book.active.merge_cells(None, top, left, top + rng.randint(0, 4), left + rng.randint(0, 1))
    book.save(path := folder / "a.xlsx")
    return path


def outcome(write, seed, folder):
    rng = random.Random(seed)
    path = write(jumble(rng), rng, folder)
    try:
        return sr.read_table(path, **rng.choice(OPTIONS))
    except sr.InputError as error:
        return str(error)


@pytest.mark.parametrize(("write", "count"), [(write_text, 400), (write_sheet, 60)])
def test_a_jumble_gives_a_table_or_a_reason(write, count, tmp_path):
    results = [outcome(write, seed, tmp_path) for seed in range(count)]
    assert [r for r in results if isinstance(r, str) and "damaged" in r] == []
    tables = [result for result in results if isinstance(result, pd.DataFrame)]
    assert len(tables) > count / 4
    assert all(len(table) and table.columns.is_unique for table in tables)
