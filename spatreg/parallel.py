"""The loop that runs a function over folds, here or on the workers of any joblib backend."""

import contextlib
import functools
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib

from spatreg.errors import FitWarning, check_count, warn

_T = TypeVar("_T")


@dataclass(frozen=True)
class Outcome:
    """What came of one fold.

    Attributes
    ----------
    value : object
        What the function returned; None if it failed.
    error : Exception or None
    warnings : tuple of Warning
        Those that it raised, in order. They have not been shown.
    """

    value: Any = None
    error: Exception | None = None
    warnings: tuple[Warning, ...] = ()

    def result(self) -> Any:
        """Issue the warnings, then return the value or raise the error."""
        for warning in self.warnings:
            if type(warning) is FitWarning:
                warn(str(warning))
            else:
                warnings.warn(warning, stacklevel=2)
        if self.error is not None:
            raise self.error
        return self.value


def map_folds(
    work: Callable[[Any], Any],
    folds: Iterable[Any],
    n_jobs: int | None = None,
    progress: bool = False,
) -> list[Outcome]:
    """Call ``work(fold)`` for each fold. A fold that fails does not stop the others.

    Parameters
    ----------
    work : callable
    folds : iterable
        Usually (train, test) pairs, but any items will do.
    n_jobs : int, optional
        As in joblib, whose active backend is used. Parallel folds share the machine's threads.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    list of Outcome
        In the order of the folds.
    """
    if n_jobs is not None:
        check_count("n_jobs (or minus n_jobs)", abs(n_jobs) if isinstance(n_jobs, int) else n_jobs)
    workers = joblib.effective_n_jobs(n_jobs)
    threads = None if workers == 1 else max(1, joblib.cpu_count() // workers)
    tasks = (joblib.delayed(_attempt)(work, fold, threads) for fold in folds)
    if not progress:
        return joblib.Parallel(n_jobs)(tasks)
    from tqdm.auto import tqdm

    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    outcomes = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")(tasks)
    return list(tqdm(outcomes, total=len(folds) if isinstance(folds, Sized) else None, unit="fold"))


def _attempt(work: Callable[[Any], Any], fold: Any, threads: int | None) -> Outcome:
    with _PROCESS.running(threads) as caught:
        try:
            value, error = work(fold), None
        except Exception as failure:
            value, error = None, failure
    return Outcome(value, error, tuple(caught))


class _Process:
    """Warning filters and BLAS limits belong to a process, whose threads may each run a fold.

    The first fold to start sets them and the last to finish restores them.
    """

    def __init__(self) -> None:
        self._lock, self._settings = threading.Lock(), contextlib.ExitStack()
        self._caught: dict[int, list[list[Warning]]] = {}

    @contextlib.contextmanager
    def running(self, threads: int | None) -> Iterator[list[Warning]]:
        """Collect the warnings of this thread."""
        thread = threading.get_ident()
        caught: list[Warning] = []
        with self._lock:
            if not self._caught and threads is not None:
                self._settings.enter_context(_at_most(threads))
            # A fold within a fold may find that the code between them has changed the filters.
            nested = thread in self._caught
            if not self._caught:
                self._settings.enter_context(self._recording())
            self._caught.setdefault(thread, []).append(caught)
            alone = len(self._caught) == 1
        try:
            with self._recording() if nested and alone else contextlib.nullcontext():
                yield caught
        finally:
            with self._lock:
                self._caught[thread].pop()
                if not self._caught[thread]:
                    del self._caught[thread]
                if not self._caught:
                    self._settings.close()

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        show = warnings.showwarning

        def record(message: Any, *details: Any, **more: Any) -> None:
            if folds := self._caught.get(threading.get_ident()):
                folds[-1].append(message)
            else:
                show(message, *details, **more)

        with warnings.catch_warnings():
            warnings.simplefilter("always")
            warnings.showwarning = record
            yield


_PROCESS = _Process()


def _at_most(threads: int) -> Any:
    """Lower the limits of BLAS and OpenMP, and never raise one that the user has set."""
    pools = _thread_pools(len(sys.modules))
    return pools.limit(limits=min([threads, *(pool["num_threads"] for pool in pools.info())]))


@functools.lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """Find the loaded thread pools; a slow search, repeated only after new imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def with_progress(items: Sequence[_T], progress: bool, unit: str) -> Iterable[_T]:
    """Return the items, behind a progress bar if one is wanted."""
    if not progress:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit)
