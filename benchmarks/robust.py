"""Huber's loss with 1% of the rows off by 50 deviations."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, replicate
from panelgroups import simulate


def finds(name: str, count: int, seed: int) -> bool:
    truth = simulate.su_shi_phillips(1, 100, 25, one_group=count == 1, rng=seed)
    rng, size = np.random.default_rng([seed, 1]), len(truth.data)
    truth.data["y"] += (rng.random(size) < 0.01) * rng.choice([-50, 50], size)
    model = getattr(smf, name)(truth.formula, truth.data, **KEYS, family="huber")
    return model.fit().n_groups == count


def run() -> Iterator[Figure]:
    for name in ("classo", "pagfl", "kmeans"):
        for count in (1, 3):
            right = replicate(partial(finds, name, count), 50)
            yield at_least(f"Design 1 (100, 25), {name}: picks the true K = {count}", right, 0.9)
