"""How the default fit grows, and what a second worker gains."""

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import panelgroups.formula.api as smf
from benchmarks.classo_speed import TERMS
from benchmarks.common import (
    KEYS,
    Figure,
    at_most,
    in_new_process,
    shown,
    timed,
    traced,
    yardstick,
)
from panelgroups import simulate

MILLION = """
import time, pandas as pd
from benchmarks.peak import peak_bytes
import panelgroups.formula.api as smf
data, start = pd.read_pickle({path!r}), time.perf_counter()
fit = smf.classo("y ~ x1 + x2", data, "entity", "time").fit()
fit.summary()
print(time.perf_counter() - start, peak_bytes(), fit.n_groups)
"""


def default_fit(data: Any) -> Any:
    results = smf.classo("y ~ x1 + x2", data, **KEYS).fit(progress=False)
    results.summary()
    return results


def growth() -> Iterator[Figure]:
    costs = {}
    for shape in [(100, 50), (1000, 50), (10_000, 50), (100_000, 50), (10_000, 500)]:
        truth = simulate.su_shi_phillips(1, *shape)
        work = partial(default_fit, truth.data)
        elapsed, fit = timed(work, 3)
        costs[shape] = elapsed, traced(work)[0]
        yield shown(f"Default fit and summary at {shape}: seconds", elapsed)
        if shape[1] == 50:
            ratio = elapsed / yardstick(truth.data, TERMS, repeats=3)
            what = f"Default fit and summary at {shape}: in clustered PanelOLS fits"
            yield at_most(what, ratio, 2) if shape[0] >= 10_000 else shown(what, ratio)
            yield shown(
                f"Default fit and summary at {shape}: share correct",
                simulate.accuracy(fit.groups, truth.groups),
            )
    for what, shape in [("entities", (100_000, 50)), ("periods", (10_000, 500))]:
        for cost, large, small in zip(("time", "memory"), costs[shape], costs[10_000, 50]):
            yield at_most(
                f"Ten times the {what} of (10000, 50): {cost}, as a multiple", large / small, 12
            )


def million() -> Iterator[Figure]:
    data = simulate.su_shi_phillips(1, 10**6, 20).data
    with tempfile.TemporaryDirectory() as folder:
        data.to_pickle(path := f"{folder}/panel")
        elapsed, peak, count = map(float, in_new_process(MILLION.format(path=path)).stdout.split())
    yield shown(
        f"Default fit and summary at (1000000, 20), K = {count:.0f} found: seconds", elapsed
    )
    yield at_most(
        f"Default fit and summary at (1000000, 20), K = {count:.0f} found: peak of "
        f"the process, data included, over the data",
        peak / data.memory_usage().sum(),
        4,
    )


def run() -> Iterator[Figure]:
    for part in (growth, million):
        yield from part()
