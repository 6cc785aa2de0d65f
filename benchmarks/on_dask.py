"""A Parquet panel that is larger than the memory of the Dask workers that fit it."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, shown, timed
from panelgroups import simulate

FILES, ENTITIES, PERIODS, LIMIT = 160, 1000, 250, 600e6


def run() -> Iterator[Figure]:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        groups, size, held_over = [], 0, None
        for number in range(FILES):
            truth = simulate.su_shi_phillips(1, ENTITIES, PERIODS, rng=number)
            data = truth.data.assign(entity=truth.data["entity"] + number * ENTITIES)
            cut = len(data) - 100 * (number < FILES - 1)  # so that an entity spans two files
            pd.concat([held_over, data[:cut]]).to_parquet(
                f"{folder}/{number:03}.parquet", index=False
            )
            held_over, size = data[cut:], size + data.memory_usage().sum()
            groups.append(truth.groups)
        local = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "memory_limit": LIMIT,
            "silence_logs": 40,
        }
        with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
            frame = dd.read_parquet(folder)
            elapsed, fit = timed(lambda: smf.classo(truth.formula, frame, **KEYS).fit(), 1, False)
    correct = simulate.accuracy(fit.groups, pd.Series(np.concatenate(groups)))
    yield shown(f"Default fit to {fit.nobs:,} rows on two workers: seconds", elapsed)
    yield at_least("The same: the data over both workers' memory limits", size / (2 * LIMIT), 1)
    yield at_least("The same: share correct", correct, 0.999)
