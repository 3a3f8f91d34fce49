"""The entries of examples/trial_references.json whose data are bundled."""

import runpy
from pathlib import Path

import pytest

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "check_trial_references.py"))


def test_every_reference_has_a_check():
    assert set(SCRIPT["CHECKS"]) == set(SCRIPT["REFERENCES"])


@pytest.mark.parametrize("name", SCRIPT["BUNDLED"])
def test_a_reference_is_matched(name):
    gaps = SCRIPT["gaps"](name)
    assert len(gaps) > 3
    assert [gap for gap in gaps if not gap.ok] == []
