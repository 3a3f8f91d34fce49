import threading
import warnings

import joblib
import pytest
from threadpoolctl import threadpool_info

import spatreg as sr
from spatreg.parallel import map_folds


def fragile(number):
    warnings.warn(f"fold {number}", sr.FitWarning, stacklevel=1)
    return 6 // number


@pytest.mark.parametrize(("backend", "n_jobs"), [("loky", None), ("threading", 2), ("loky", 2)])
def test_each_fold_keeps_its_value_or_error_and_its_warnings(backend, n_jobs):
    def work(number):  # local, so that workers need not import this module
        warnings.warn(f"fold {number}", sr.FitWarning, stacklevel=1)
        return 6 // number

    with joblib.parallel_config(backend):
        outcomes = map_folds(work, [3, 0, 2], n_jobs)
    assert [outcome.value for outcome in outcomes] == [2, None, 3]
    assert isinstance(outcomes[1].error, ZeroDivisionError)
    assert [list(map(str, o.warnings)) for o in outcomes] == [["fold 3"], ["fold 0"], ["fold 2"]]


def test_result_issues_the_warnings_and_raises_the_error():
    good, bad = map_folds(fragile, [3, 0])
    with pytest.warns(sr.FitWarning, match="fold 3"):
        assert good.result() == 2
    with pytest.warns(sr.FitWarning), pytest.raises(ZeroDivisionError):
        bad.result()


def test_overlapping_threads_share_the_cores_and_restore_all_settings():
    meeting = threading.Barrier(2, timeout=30)

    def work(number):
        meeting.wait()
        fragile(number)
        meeting.wait()
        return max((pool["num_threads"] for pool in threadpool_info()), default=1)

    before = threadpool_info(), list(warnings.filters), warnings.showwarning
    with joblib.parallel_config("threading"):
        outcomes = map_folds(work, [1, 2], 2)
    assert [list(map(str, o.warnings)) for o in outcomes] == [["fold 1"], ["fold 2"]]
    assert all(outcome.value <= max(1, joblib.cpu_count() // 2) for outcome in outcomes)
    assert (threadpool_info(), warnings.filters, warnings.showwarning) == before


def test_an_inner_loop_keeps_its_own_warnings():
    def outer(number):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return map_folds(fragile, [number])[0]

    (outcome,) = map_folds(outer, [3])
    assert outcome.warnings == () and outcome.value.value == 2 and len(outcome.value.warnings) == 1


def test_progress_is_shown_only_on_request(capsys):
    map_folds(abs, [1, 2])
    assert capsys.readouterr().err == ""
    assert [o.value for o in map_folds(abs, [-1, 2], progress=True)] == [1, 2]
    assert "2/2" in capsys.readouterr().err


def test_no_workers_is_refused():
    with pytest.raises(sr.InputError, match="n_jobs"):
        map_folds(abs, [1], 0)
