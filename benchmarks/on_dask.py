"""Parquet panels of 20,000,000 rows on Dask. Each fit has a client process of its own."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, shown, timed
from benchmarks.peak import peak_bytes
from panelgroups import simulate

FILES, ENTITIES, PERIODS = 200, 1000, 100
PEOPLE, WAVES = 12_500, 8  # in each file of the register
SLOPES = "y ~ x1 + x2 + x3 + x4 + x5 + x6"
# The panel, the model, its formula and options, and each worker's memory.
MODELS = {
    "classo": ("slopes", smf.classo, SLOPES, {}, 1e9),
    "Two-way mixture": ("slopes", smf.mixture, SLOPES, {"time_effects": True}, 1e9),
    "Poisson trajectories": (
        "register",
        smf.mixture,
        "count ~ time",
        {"family": "poisson", "entity_effects": False},
        3e9,
    ),
    "Hidden states": ("register", smf.markov, "y ~ 1", {}, 3e9),
}


def write_slopes(folder: str) -> pd.Series:
    """Design 1 with period effects and four more regressors. It returns the groups."""
    groups, held_over = [], None
    for number in range(FILES):
        truth = simulate.su_shi_phillips(1, ENTITIES, PERIODS, rng=number)
        data = truth.data.assign(entity=truth.data["entity"] + number * ENTITIES)
        data[["x3", "x4", "x5", "x6"]] = np.random.default_rng([number, 1]).normal(
            size=(len(data), 4)
        )
        data["y"] += np.sin(data["time"]) + data["x3"] - data["x4"]
        cut = len(data) - 40 * (number < FILES - 1)  # so that an entity spans two files
        pd.concat([held_over, data[:cut]]).to_parquet(f"{folder}/{number:03}.parquet", index=False)
        held_over = data[cut:]
        groups.append(truth.groups)
    return pd.Series(np.concatenate(groups))


def write_register(folder: str) -> None:
    """Counts on three paths, and an outcome that moves between two states."""
    paths = np.array([[-1.0], [-0.5], [1.5]]) + np.outer([0, 0.3, -0.1], np.arange(WAVES))
    for number in range(FILES):
        rng = np.random.default_rng([number, 2])
        states = np.cumsum(rng.random((PEOPLE, WAVES)) < 0.15, axis=1) % 2
        columns = {
            "entity": np.repeat(number * PEOPLE + np.arange(PEOPLE), WAVES),
            "time": np.tile(np.arange(WAVES), PEOPLE),
            "count": rng.poisson(np.exp(paths[rng.integers(3, size=PEOPLE)])).ravel(),
            "y": rng.normal(3.0 * states).ravel(),
        }
        pd.DataFrame(columns).to_parquet(f"{folder}/{number:03}.parquet", index=False)


@contextmanager
def cluster(limit: float) -> Iterator[Any]:
    """Two workers, with Dask's default settings."""
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": limit}
    with LocalCluster(**workers, **local) as running, Client(running) as client:
        yield client


def fit(name: str, data: Any) -> Any:
    _, build, formula, options, _ = MODELS[name]
    return build(formula, data, **KEYS, **options).fit()


def gap(ours: Any, theirs: Any) -> float:
    first, second = (found.tidy()[["estimate", "std_err"]] for found in (ours, theirs))
    return (first / second - 1).abs().max(axis=None)


def refusal(data: Any) -> None:
    try:
        fit("classo", data)
    except MemoryError:
        return
    raise AssertionError("The workers were large enough.")


def on_all(name: str, folder: str) -> tuple[float, float, int, pd.Series]:
    """Seconds, the client's peak in GB with the summary, the count, and the first groups."""
    import dask.dataframe as dd

    with cluster(MODELS[name][-1]):
        elapsed, found = timed(partial(fit, name, dd.read_parquet(folder)), 1, False)
        str(found.summary())
    peak = peak_bytes() / 1e9
    return (
        elapsed,
        peak,
        found.n_groups,
        found.groups.iloc[: FILES * ENTITIES].reset_index(drop=True),
    )


def on_four_files(name: str, folder: str, client: Any) -> Iterator[Figure]:
    subset = four_files(folder)
    theirs = fit(name, subset.compute())
    elapsed, ours = timed(partial(fit, name, subset), 1, False)
    yield at_most(f"{name}: relative gap to memory on four files", gap(ours, theirs), 1e-5)
    victim = min(client.run(os.getpid).values())
    killer = threading.Timer(elapsed / 2, os.kill, (victim, signal.SIGKILL))
    killer.start()
    ours = fit(name, subset)
    killer.join()
    yield at_most(f"{name}: the same with a worker killed halfway", gap(ours, theirs), 1e-5)
    client.wait_for_workers(2)


def four_files(folder: str) -> Any:
    import dask.dataframe as dd

    return dd.read_parquet([f"{folder}/{number:03}.parquet" for number in range(4)])


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as slopes, tempfile.TemporaryDirectory() as register:
        folders = {"slopes": slopes, "register": register}
        groups = write_slopes(slopes)
        write_register(register)
        times = {}
        for name, (panel, *_) in MODELS.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                times[name], peak, count, found = fresh.submit(
                    on_all, name, folders[panel]
                ).result()
            yield shown(f"{name}, default fit: seconds", times[name])
            yield at_most(f"{name}: peak of the client, GB", peak, 1.5)
            if panel == "slopes":
                yield at_least(f"{name}: share correct", simulate.accuracy(found, groups), 0.999)
            else:
                yield shown(f"{name}: groups", count, "2" if name == "Hidden states" else "3")
        yield at_most(
            "Two-way mixture: C-Lasso fits", times["Two-way mixture"] / times["classo"], 4
        )
        with cluster(1e9) as client:
            for name, (panel, *_) in MODELS.items():
                yield from on_four_files(name, folders[panel], client)
        for limit in (250e6, 400e6):
            with cluster(limit):
                elapsed = timed(partial(refusal, four_files(slopes)), 1, False)[0]
                yield at_most(f"Workers of {limit / 1e6:.0f} MB: seconds to an error", elapsed, 120)
