"""What version 0.1.0 offered still works, and gives the same numbers but for corrected faults."""

import json
from fnmatch import filter as matching
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pytest
from interface import record_release as today

NAMES = json.loads(Path(__file__).with_name("names.json").read_text())
NUMBERS = json.loads(Path(__file__).with_name("numbers.json").read_text())
INSTANCES, FLAGS = NAMES.pop("instances"), NAMES.pop("flags")

_EFFECTS = {
    "anova",
    "contrasts",
    "means",
    "summary",
    "coef_",
    "cov_params_",
    "intercept_",
    "params_",
}
#: Members that serve the library alone, and that have changed or gone. "" is the constructor.
WITHDRAWN = {
    # `cross_validate` and `compare` build these from private parts.
    "spatreg.evaluation.*": {""},
    # This is `Totals`, which k-NN has too. Each estimator keeps its calls, as is shown below.
    "*.FieldModel": _EFFECTS,
}
_BY_SITE = "Random folds that are asked for by name follow the sites, not the order of the rows."
_SMALL = "With n − p degrees of freedom, SAR's tests rejected too often in small samples."
#: Numbers that differ on purpose, as "case: key", each with its reason.
CORRECTED = {
    "Kriging*: * p": "With a fitted variogram, the p-values were too small. They are withheld.",
    **{f"SAR*: summary {key}": _SMALL for key in ("df", "p", "lower", "upper")},
    **{f"SAR*: anova {key}": _SMALL for key in ("df_resid", "p")},
    "spatreg predict total: *er": "Limits that trusted the model were too short on real plots.",
    "Learner forest: *": "The forest's draws and its folds depended on the table's index.",
    "RandomRemoval: train": "The draw depended on the table's index.",
    "spatreg compare random: *": _BY_SITE,
    "spatreg folds random: fold": _BY_SITE,
    "spatreg demo: meuse knn *": "Donors that tie were chosen by their response.",
    "spatreg demo: moscow kriging *": "Rounding chose among variograms that fit equally well.",
}
#: The optimiser stops within 1e-5 of the greatest log-likelihood. In a small fold the likelihood
#: is so flat that two such points differ by 1e-3 in the covariance.
_MARGINS = {"cross_validate": 1e-3, "spatreg compare": 1e-3} | dict.fromkeys(today.SPLITTERS, 0)


def _listed(table, name):
    return {each for names, listed in table.items() if fnmatchcase(name, names) for each in listed}


def _takes(now, then):
    """Tell whether every call that was valid then means the same now."""
    placed = [[each for each in given if each[0] not in ":*"] for given in (now, then)]
    kept = {each.lstrip(":") for each in then}
    added = {each.lstrip(":") for each in now} - kept
    return (
        placed[0][: len(placed[1])] == placed[1]
        and kept <= {each.lstrip(":") for each in now}
        and all("=" in each or each[0] == "*" for each in added)
    )


def test_a_changed_signature_is_noticed():
    then = ["a", "b=1", ":c=2"]
    assert _takes([*then, ":d=3"], then)
    for now in (["b=1", "a", ":c=2"], ["a", "b=2", ":c=2"], ["a", ":b=1", ":c=2"], then[:2]):
        assert not _takes(now, then)
    assert not _takes([*then, ":d"], then)


@pytest.mark.parametrize("path", NAMES)
def test_a_name_keeps_its_members_and_their_arguments(path):
    now = today.describe(today.find(path))
    kept = {name: NAMES[path][name] for name in NAMES[path].keys() - _listed(WITHDRAWN, path)}
    assert sorted(kept.keys() - now.keys()) == []
    changed = {
        member: (then, now[member])
        for member, then in kept.items()
        if (then is None) != (now[member] is None) or not _takes(now[member] or [], then or [])
    }
    assert changed == {}


def test_a_star_import_keeps_its_names():
    assert set(NAMES) <= set(today.paths())


def test_every_estimator_splitter_and_subcommand_is_recorded():
    kinds = {
        type(today.ESTIMATORS.get(n, today.SPLITTERS.get(n, dict))()).__name__ for n in NUMBERS
    }
    classes = {p[8:] for p in NAMES if p.count(".") == 1 and {"fit", "split"} & NAMES[p].keys()}
    assert classes <= kinds
    commands = {flag.split()[1] for flag in FLAGS if flag.count(" ") == 2}
    assert commands == {name.split()[0] for name in today.COMMANDS}


@pytest.mark.parametrize("case", INSTANCES)
def test_an_instance_keeps_its_calls_and_gains_none_of_another_model(case):
    now, then = set(today.offered(today.instance(case))), set(INSTANCES[case])
    assert sorted(then - now) == []
    if case.split()[0] in today.ESTIMATORS:
        calls = {name for names in INSTANCES.values() for name in names}
        assert (now - then) & calls <= today.instance(case).get_params(deep=False).keys()


def test_every_flag_keeps_its_default_and_its_choices():
    now = today.flags()
    assert sorted(FLAGS.keys() - now.keys()) == []
    for flag, then in FLAGS.items():
        assert now[flag]["default"] == then["default"], flag
        assert now[flag]["switch"] == then["switch"], flag
        assert now[flag]["required"] <= then["required"], flag
        assert set(now[flag]["choices"]) >= set(then["choices"]), flag


@pytest.mark.parametrize("case", NUMBERS)
def test_the_numbers_are_the_same_but_for_corrected_faults(case):
    now = today.numbers(case)
    assert [key for key in now if key in NUMBERS[case]] == list(NUMBERS[case])
    differ = {}
    for key, values in NUMBERS[case].items():
        then = np.array(values, dtype=float)
        margin = _MARGINS.get(case, 1e-5) * np.abs(then[np.isfinite(then)]).max(initial=1e-6)
        if now[key] != pytest.approx(then, abs=margin, nan_ok=True):
            differ[f"{case}: {key}"] = (values[:4], now[key][:4])
    reasons = [at for at in CORRECTED if fnmatchcase(case, at.partition(":")[0])]
    for at in reasons:
        assert matching(differ, at), f"{at} has not changed"
        differ = {key: both for key, both in differ.items() if not fnmatchcase(key, at)}
    assert differ == {}
