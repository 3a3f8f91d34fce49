import pytest

import spatreg as sr
from spatreg.data.output import whole_file


def test_the_file_appears_at_the_end_with_its_companions(tmp_path):
    with whole_file(tmp_path / "map.shp") as draft:
        draft.write_text("shapes")
        draft.with_suffix(".dbf").write_text("fields")
        assert not (tmp_path / "map.shp").exists()
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {
        "map.shp": "shapes",
        "map.dbf": "fields",
    }


def test_an_interruption_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(tmp_path / "a.csv") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["", "absent/a.csv"])
def test_a_path_that_cannot_be_written(tmp_path, name):
    with pytest.raises(sr.InputError, match="Cannot write"), whole_file(tmp_path / name):
        pass
