"""A Parquet panel that is larger than the memory of the Dask workers that fit it."""

import resource
import tempfile
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, shown, timed
from panelgroups import simulate

FILES, ENTITIES, PERIODS, LIMIT = 200, 1000, 100, 710e6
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


def run() -> Iterator[Figure]:
    import dask
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 40}
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": LIMIT}
    models = {"Two-way mixture": (smf.mixture, {"time_effects": True}), "classo": (smf.classo, {})}
    with (
        # The dashboard's profiler fills a busy worker with some 150 MB of its own history.
        dask.config.set({"distributed.worker.profile.enabled": False}),
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**workers, **local) as cluster,
        Client(cluster),
    ):
        groups, size = write(folder)
        yield at_least("20,000,000 rows: the data over both workers' limits", size / (2 * LIMIT), 1)
        for name, (build, options) in models.items():

            def fit(data, build=build, options=options):
                return build(FORMULA, data, **KEYS, **options).fit()

            elapsed, found = timed(partial(fit, dd.read_parquet(folder)), 1, False)
            yield shown(f"{name}, default fit: seconds", elapsed)
            yield shown(
                f"{name}: peak of the client so far, GB",
                resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            )
            yield at_least(f"{name}: share correct", simulate.accuracy(found.groups, groups), 0.999)
            subset = dd.read_parquet([f"{folder}/{number:03}.parquet" for number in range(4)])
            ours, theirs = fit(subset).tidy(), fit(subset.compute()).tidy()
            gap = (ours[["estimate", "std_err"]] / theirs[["estimate", "std_err"]] - 1).abs()
            yield at_most(f"{name}: relative gap to memory on four files", gap.max(axis=None), 1e-5)
