"""What a default ``fit()`` costs, with its whole search, in clustered PanelOLS fits."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.classes import short_panel
from benchmarks.common import KEYS, Figure, at_most, seconds, yardstick
from benchmarks.default_fits import design
from benchmarks.responses import frame

# At (1000, 50): the model, its options, and the most that it should cost.
LONG = {
    "classo": (smf.classo, {}, 12),
    "kmeans": (smf.kmeans, {}, 12),
    "mixture": (smf.mixture, {}, 12),
    "pagfl": (smf.pagfl, {}, 12),
    "classo, logit": (smf.classo, {"family": "logit"}, 12),
    "additive": (smf.additive, {}, 15),
    "grouped_quantreg with its bootstrap": (smf.grouped_quantreg, {}, 50),
}


def paths(family: str, n_entities: int, seed: int = 0) -> pd.DataFrame:
    """Eight periods in three groups: low, rising and high."""
    rng = np.random.default_rng(seed)
    by_group = np.array([[-2.0], [-1.5], [1.5]]) + np.outer([0, 0.5, -0.1], np.arange(8))
    index = by_group[rng.integers(3, size=n_entities)]
    y = rng.logistic(index) > 0 if family == "logit" else rng.poisson(np.exp(index))
    return frame(y=1.0 * y, x=np.arange(8.0))


def cost(build, terms: list[str], data: pd.DataFrame, rounds: int = 3, **options) -> float:
    """The fastest fit over the fastest of the PanelOLS fits between them, as the machine drifts."""

    def fit(rows: pd.DataFrame) -> None:
        build(f"y ~ {' + '.join(terms)}", rows, **KEYS, **options).fit()

    if rounds == 1:
        fit(data[: len(data) // 10])  # to compile
    times = [
        (seconds(partial(fit, data), 1, False), yardstick(data, terms, repeats=2))
        for _ in range(rounds)
    ]
    ours, theirs = map(min, zip(*times))
    return ours / theirs


def run() -> Iterator[Figure]:
    for family in ("logit", "poisson"):
        data = short_panel(family, 1.0, 0, 2000)
        for words, rows, effects in (
            ("mixture with effects", data, True),
            ("mixture that ignores those effects", data, False),
            ("trajectories", paths(family, 2000), False),
        ):
            found = cost(smf.mixture, ["x"], rows, family=family, entity_effects=effects)
            yield at_most(f"{family} {words}, (2000, 8): PanelOLS fits", found, 10)
    data = paths("logit", 200_000)
    found = cost(smf.mixture, ["x"], data, 1, family="logit", entity_effects=False)
    yield at_most("logit trajectories, (200000, 8): PanelOLS fits", found, 2)
    for name, (build, options, target) in LONG.items():
        found = cost(build, ["x1", "x2"], design(1000, "family" in options), **options)
        yield at_most(f"{name}, (1000, 50): PanelOLS fits", found, target)
