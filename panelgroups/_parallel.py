"""Ordered parallel map with an optional progress bar."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from joblib import Parallel, delayed, wrap_non_picklable_objects
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 3.0


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> tqdm:
    """A bar that is on, off, or (None) appears once the work runs long and somebody watches."""
    shown = _is_watched() if progress is None else progress
    delay = _SECONDS_BEFORE_BAR if progress is None else 0
    return tqdm(total=total, desc=label, disable=not shown, delay=delay, leave=False)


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
