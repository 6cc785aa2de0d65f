"""Ordered parallel map with an optional progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from joblib import Parallel, delayed
from tqdm import tqdm

Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 3.0


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> tqdm:
    """A bar that is on, off, or (None) appears once the work has run long."""
    delay = _SECONDS_BEFORE_BAR if progress is None else 0
    return tqdm(total=total, desc=label, disable=progress is False, delay=delay, leave=False)


def parallel_map(
    function: Callable[[Any], Result], items: Sequence[Any], n_jobs: int, bar: tqdm | None = None
) -> list[Result]:
    """Results in the order of ``items``. Threads, unless a joblib context says otherwise."""
    stream: Any = map(function, items)
    if n_jobs != 1 and len(items) > 1:
        pool = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
        stream = pool(delayed(function)(item) for item in items)
    results = []
    for result in stream:
        results.append(result)
        if bar is not None:
            bar.update()
    return results
