"""Running tasks, so that workers without enough memory give an error and not a wait."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

_CHECK_EVERY = 2.0  # seconds
_PATIENCE = 30.0  # seconds without a finished task, throughout which one worker is paused
_ADVICE = (
    "A worker needs about 600 MB for its libraries and five times a partition's size, all within "
    "80% of its limit. Raise memory_limit, use fewer workers, or use smaller partitions."
)


def current_client() -> Any:
    """The ``distributed.Client`` that would run a task now; None for a local scheduler."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def compute(tasks: Sequence[Any]) -> list[Any]:
    """The results of delayed tasks."""
    import dask

    client = current_client()
    if client is None:
        return list(dask.compute(*tasks))
    from distributed import KilledWorker

    futures = client.compute(list(tasks))
    try:
        _wait_for(client, futures)
        return list(client.gather(futures))
    except KilledWorker as error:
        raise MemoryError(
            f"Dask's workers keep dying on one task, most likely for lack of memory. {_ADVICE}"
        ) from error
    finally:
        for future in futures:  # a traceback would keep them, and their work, alive
            future.release()


def _wait_for(client: Any, futures: list[Any]) -> None:
    """Until all are done or one has failed. Dask itself waits for a paused worker for ever."""
    from distributed import wait

    paused_since: dict[str, float] = {}
    n_done = 0
    while not any(future.status == "error" for future in futures):
        try:
            wait(futures, timeout=_CHECK_EVERY)
            return
        except asyncio.TimeoutError:
            now = time.monotonic()
        if n_done < (done := sum(future.done() for future in futures)):
            n_done = done
            paused_since = {}
        paused_since = {name: paused_since.get(name, now) for name in _paused_workers(client)}
        if now - min(paused_since.values(), default=now) > _PATIENCE:
            raise MemoryError(
                f"Dask's workers are too small: {len(paused_since)} of them paused for lack of "
                f"memory, and no task has finished for {_PATIENCE:.0f} s. {_ADVICE}"
            )


def _paused_workers(client: Any) -> list[str]:
    workers = client.sync(client.scheduler.identity)["workers"]
    return [name for name, worker in workers.items() if worker["status"] == "paused"]
