"""A Parquet panel of 20,000,000 rows on Dask. Run it alone, since it reads the peak of memory."""

import os
import resource
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, shown, timed
from panelgroups import simulate

FILES, ENTITIES, PERIODS, LIMIT = 200, 1000, 100, 1e9
MODELS = {"Two-way mixture": (smf.mixture, {"time_effects": True}), "classo": (smf.classo, {})}
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5 + x6"


def write(folder: str) -> tuple[pd.Series, int]:
    """Design 1 with period effects and four more regressors; the groups and the size in bytes."""
    groups, size, held_over = [], 0, None
    for number in range(FILES):
        truth = simulate.su_shi_phillips(1, ENTITIES, PERIODS, rng=number)
        data = truth.data.assign(entity=truth.data["entity"] + number * ENTITIES)
        data[["x3", "x4", "x5", "x6"]] = np.random.default_rng([number, 1]).normal(
            size=(len(data), 4)
        )
        data["y"] += np.sin(data["time"]) + data["x3"] - data["x4"]
        cut = len(data) - 40 * (number < FILES - 1)  # so that an entity spans two files
        pd.concat([held_over, data[:cut]]).to_parquet(f"{folder}/{number:03}.parquet", index=False)
        held_over, size = data[cut:], size + data.memory_usage().sum()
        groups.append(truth.groups)
    return pd.Series(np.concatenate(groups)), size


@contextmanager
def cluster(limit: float) -> Iterator[Any]:
    """Two workers, with Dask's default settings."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": limit}
    with LocalCluster(**workers, **local) as running, Client(running) as client:
        yield client


def fit(name: str, data: Any) -> Any:
    build, options = MODELS[name]
    return build(FORMULA, data, **KEYS, **options).fit()


def gap(ours: Any, theirs: Any) -> float:
    first, second = (found.tidy()[["estimate", "std_err"]] for found in (ours, theirs))
    return (first / second - 1).abs().max(axis=None)


def refusal(data: Any) -> None:
    try:
        fit("classo", data)
    except MemoryError:
        return
    raise AssertionError("The workers were large enough.")


def run() -> Iterator[Figure]:
    import dask.dataframe as dd

    with tempfile.TemporaryDirectory() as folder:
        groups, size = write(folder)
        yield shown("20,000,000 rows: GB as a frame", size / 1e9)
        subset = dd.read_parquet([f"{folder}/{number:03}.parquet" for number in range(4)])
        with cluster(LIMIT) as client:
            for name in MODELS:
                elapsed, found = timed(partial(fit, name, dd.read_parquet(folder)), 1, False)
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
                yield shown(f"{name}, default fit: seconds", elapsed)
                yield at_most(f"{name}: peak of the client so far, GB", peak, 1.5)
                yield at_least(
                    f"{name}: share correct", simulate.accuracy(found.groups, groups), 0.999
                )
                del found
            for name in MODELS:
                elapsed, ours = timed(partial(fit, name, subset), 1, False)
                theirs = fit(name, subset.compute())
                yield at_most(
                    f"{name}: relative gap to memory on four files", gap(ours, theirs), 1e-5
                )
                victim = min(client.run(os.getpid).values())
                killer = threading.Timer(elapsed / 2, os.kill, (victim, signal.SIGKILL))
                killer.start()
                ours = fit(name, subset)
                killer.join()
                yield at_most(
                    f"{name}: the same with a worker killed halfway", gap(ours, theirs), 1e-5
                )
                client.wait_for_workers(2)
        for limit in (250e6, 400e6):
            with cluster(limit):
                elapsed = timed(partial(refusal, subset), 1, False)[0]
                yield at_most(f"Workers of {limit / 1e6:.0f} MB: seconds to an error", elapsed, 120)
