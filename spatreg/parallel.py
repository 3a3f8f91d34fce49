"""Jobs, here or on the workers of any joblib backend, and the warnings that they raise."""

import contextlib
import functools
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import joblib

from spatreg.errors import FitWarning, check_count, counted, warn

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_T = TypeVar("_T")
_Item = TypeVar("_Item")
_NUMBERS = re.compile(r"(?<!\w)[-+]?\d[\d.,e+-]*(?: \d[\d.,]*)*")


@dataclass(frozen=True)
class Outcome(Generic[_T]):
    """What came of one fold.

    Attributes
    ----------
    value : object
        What the function returned; None if it failed.
    error : Exception or None
    warnings : tuple of Warning
        Those that it raised, in order. They have not been shown.
    """

    value: _T = None  # type: ignore[assignment]  # It is read only if there is no error.
    error: Exception | None = None
    warnings: tuple[Warning, ...] = ()

    def result(self) -> _T:
        """Issue the warnings, then return the value or raise the error."""
        for warning in self.warnings:
            if type(warning) is FitWarning:
                warn(str(warning), arguments=warning.arguments)
            else:
                warnings.warn(warning, stacklevel=2)
        if self.error is not None:
            raise self.error
        return self.value


def map_folds(
    work: Callable[[_Item], _T],
    folds: Iterable[_Item],
    n_jobs: int | None = None,
    progress: bool = False,
) -> list[Outcome[_T]]:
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

    Examples
    --------
    >>> from spatreg.parallel import map_folds
    >>> [(outcome.value, outcome.error) for outcome in map_folds(lambda n: 1 / n, [2, 0])]
    [(0.5, None), (None, ZeroDivisionError('division by zero'))]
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


def attempt(work: Callable[[], _T]) -> Outcome[_T]:
    """Call `work` here, and keep its warnings and its error for later."""
    return _attempt(lambda _: work(), None, None)


class WarningLog:
    """Issues each warning once, however many models and folds raise it, and keeps the texts."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def run(self, work: Callable[[], _T]) -> _T:
        """Call `work`, and pass on those of its warnings that are new."""
        outcome = attempt(work)
        for warning in outcome.warnings:
            self.note(warning)
        if outcome.error is not None:
            raise outcome.error
        return outcome.value

    def note(self, warning: Warning, prefix: str = "") -> None:
        """Issue a warning unless it has been issued. Another library's keeps its own wording."""
        if str(warning) in self.messages or prefix + str(warning) in self.messages:
            return
        self.messages.append(prefix + str(warning))
        if isinstance(warning, FitWarning):
            warning = FitWarning(self.messages[-1], arguments=warning.arguments)
        Outcome(warnings=(warning,)).result()

    def note_kinds(self, raised: Iterable[Warning], prefix: str) -> None:
        """Issue one warning for all those that differ only in their numbers."""
        for warning in {_NUMBERS.sub("#", str(each)): each for each in raised}.values():
            self.note(warning, prefix)

    def note_folds(self, label: str, raised: Mapping[int, Iterable[Warning]], total: int) -> None:
        """Issue one warning for all those of the folds that differ only in their numbers."""
        kinds: dict[str, dict[int, Warning]] = {}
        for fold, caught in raised.items():
            for warning in caught:
                kinds.setdefault(_NUMBERS.sub("#", str(warning)), {}).setdefault(fold, warning)
        for kind in kinds.values():
            where = f"{label}, in {len(kind):,} of {counted(total, 'fold')}: "
            self.note(next(iter(kind.values())), where)


@contextlib.contextmanager
def each_kind_once() -> Iterator[None]:
    """Hold back warnings, and then issue one for all those that differ only in their numbers."""
    with _PROCESS.running(None) as caught:
        yield
    WarningLog().note_kinds(caught, "")


def _attempt(work: Callable[[_Item], _T], fold: _Item, threads: int | None) -> Outcome[_T]:
    with _PROCESS.running(threads) as caught:
        try:
            return Outcome(work(fold), None, tuple(caught))
        except Exception as error:
            return Outcome(error=error, warnings=tuple(caught))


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


def _at_most(threads: int) -> contextlib.AbstractContextManager[object]:
    """Lower the limits of BLAS and OpenMP, and never raise one that the user has set."""
    pools = _thread_pools(len(sys.modules))
    return pools.limit(limits=min([threads, *(pool["num_threads"] for pool in pools.info())]))


@functools.lru_cache(maxsize=1)
def _thread_pools(modules: int) -> "ThreadpoolController":
    """Find the loaded thread pools; a slow search, repeated only after new imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def with_progress(items: Sequence[_T], progress: bool, unit: str) -> Iterable[_T]:
    """Return the items, behind a progress bar if one is wanted."""
    if not progress:
        return items
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit)
