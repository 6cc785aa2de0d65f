"""Running tasks, so that workers without enough memory give an error and not a wait."""

import asyncio
import concurrent.futures
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_CHECK_EVERY = 2.0  # seconds
_PATIENCE = 30.0  # seconds without a finished task, throughout which one worker is paused
_ATTEMPTS = 4
_ADVICE = (
    "A worker needs about 600 MB for its libraries and five times a partition's size, all within "
    "80% of its limit. Raise memory_limit, use fewer workers, or use smaller partitions."
)


def current_client() -> "Client | None":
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


def apply_each(functions: Sequence[Callable[[Any], Any]], pieces: Sequence[Any]) -> list[Any]:
    """Each function's result on its delayed piece.

    The functions may hold large arrays, so they travel as data: Dask keeps its last thousand
    messages, and with them whatever was written into a task. Data dies with its worker, though, and
    must then be sent again.
    """
    import dask

    client = current_client()
    for _ in range(_ATTEMPTS):
        try:
            sent = functions if client is None else client.scatter(list(functions), hash=False)
        except (OSError, asyncio.TimeoutError):  # a worker has died, or none is running
            compute([dask.delayed(time.sleep)(_CHECK_EVERY)])  # this waits for one
            continue
        try:
            return compute([dask.delayed(_applied)(*pair) for pair in zip(sent, pieces)])
        except (concurrent.futures.CancelledError, asyncio.CancelledError):
            continue
    raise MemoryError(
        f"Dask's workers keep pausing or dying, most likely for lack of memory. {_ADVICE}"
    )


def _applied(function: Callable[[Any], Any], piece: Any) -> Any:
    return function(piece)


def _wait_for(client: Any, futures: list[Any]) -> None:
    """Until all are done or one has failed. Dask itself waits for a paused worker for ever."""
    from distributed import wait

    stalled_since: dict[str, float] = {}
    n_done = 0
    while not any(future.status in ("error", "cancelled") for future in futures):
        try:
            wait(futures, timeout=_CHECK_EVERY)
            return
        except asyncio.TimeoutError:
            now = time.monotonic()
        if n_done < (done := sum(future.done() for future in futures)):
            n_done = done
            stalled_since = {}
        stalled_since = {name: stalled_since.get(name, now) for name in _stalled(client)}
        if now - min(stalled_since.values(), default=now) > _PATIENCE:
            raise MemoryError(
                "Dask's workers are too small: they have paused or died, and no task has finished "
                f"for {_PATIENCE:.0f} s. {_ADVICE}"
            )


def _stalled(client: Any) -> list[str]:
    """The paused workers, if all are idle; or the cluster, if it is local and none can start.

    Other clusters may have to queue for their workers, so an empty one is no sign of trouble.
    """
    from distributed import LocalCluster

    workers = client.sync(client.scheduler.identity)["workers"]
    if not workers and isinstance(client.cluster, LocalCluster):
        return ["the cluster"]
    if any(
        worker["metrics"].get("task_counts", {}).get("executing") for worker in workers.values()
    ):
        return []  # a long task may pause its own worker, and free the memory when it ends
    return [name for name, worker in workers.items() if worker["status"] == "paused"]
