"""Ordered parallel map with an optional progress bar. Serial work never imports joblib."""

import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_ASLEEP = 0.1  # Ctrl-C does not always end a wait that has no timeout
_SECONDS_BEFORE_BAR = 3.0
_WORTH_NEW_PROCESSES = 3.0  # seconds of work; about what they need to start, which they do once
_INHERITED: list[Callable[[Any], Any]] = []  # in a forked worker, what it is to call


class _Bar(tqdm):
    """tqdm's own lock is shared with forked workers, which can die holding it. Creating that lock
    also fixes multiprocessing's start method."""

    _lock = threading.RLock()
    monitor_interval = 0  # no thread that outlives the bar


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> tqdm:
    """A bar that is on, off, or (None) appears once the work runs long and somebody watches."""
    shown = _is_watched() if progress is None else progress
    delay = _SECONDS_BEFORE_BAR if progress is None else 0
    return _Bar(total=total, desc=label, disable=not shown, delay=delay, leave=False)


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int, bar: tqdm | None = None
) -> list[Result]:
    """Results in the order of ``items``. Threads, unless a joblib context says otherwise."""
    stream: Iterable[Result] = map(function, items)
    if n_jobs != 1 and len(items) > 1:
        from joblib import Parallel, delayed, wrap_non_picklable_objects

        try:
            pool = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
        except ValueError:  # some backends return everything at once
            pool = Parallel(n_jobs=n_jobs, prefer="threads")
        portable = wrap_non_picklable_objects(function, keep_wrapper=False)
        stream = pool(delayed(_call)(portable, item) for item in items)
    results = []
    for result in stream:
        results.append(result)
        if bar is not None:
            bar.update()
    return results


def _call(function: Callable[[Item], Result], item: Item) -> Result:
    return function(item)


def map_python_work(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int, bar: tqdm
) -> list[Result]:
    """As ``parallel_map``, for work that may hold the interpreter lock, so that threads would wait.

    Forked processes start at once, but are safe only on Linux and while no other thread runs.
    Fresh ones take seconds to import, so they serve long work, and threads the rest.
    """
    if n_jobs == 1 or len(items) < 3 or _is_chosen() or multiprocessing.parent_process():
        return parallel_map(function, items, n_jobs, bar)
    from joblib import effective_n_jobs, parallel_config

    first = parallel_map(function, items[:1], 1, bar)  # this also loads the kernels
    threads = {type(thread).__name__ for thread in threading.enumerate()} - {"TMonitor"}
    if sys.platform == "linux" and threads == {"_MainThread"}:
        return first + _forked(function, items[1:], effective_n_jobs(n_jobs), bar)
    start = time.perf_counter()
    first = first + parallel_map(function, items[1:2], 1, bar)
    rest = items[2:]
    seconds = (time.perf_counter() - start) * (len(items) - 2)
    with parallel_config("loky" if seconds > _WORTH_NEW_PROCESSES else "threading"):
        return first + parallel_map(function, rest, n_jobs, bar)


def _is_chosen() -> bool:
    """Whether the user's joblib context names a backend: joblib then ignores our preference."""
    from joblib.parallel import get_active_backend

    try:
        for_processes = get_active_backend(prefer="processes")[0]
    except ValueError:  # the context requires shared memory, and so threads
        return True
    return type(get_active_backend(prefer="threads")[0]) is type(for_processes)


def _forked(
    function: Callable[[Item], Result], items: Sequence[Item], count: int, bar: tqdm
) -> list[Result]:
    before = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _inherit, (function,))
    results = []
    try:
        # Not ``map``: on Ctrl-C it cancels the futures, and the broken pool then trips over them.
        for future in [pool.submit(_call_inherited, item) for item in items]:
            while not wait([future], _SECONDS_ASLEEP).done:
                pass
            results.append(future.result())
            bar.update()
    except BaseException:
        for child in set(multiprocessing.active_children()) - before:
            child.terminate()
        raise
    finally:
        pool.shutdown()
    return results


def _inherit(function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    _INHERITED.append(function)


def _call_inherited(item: object) -> Any:
    return _INHERITED[0](item)
