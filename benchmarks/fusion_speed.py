"""The fusion solver against cvxpy, and a whole path against one PanelOLS."""

from collections.abc import Iterator

import panelgroups.formula.api as smf
from benchmarks import baselines
from benchmarks.common import (
    KEYS,
    Figure,
    at_least,
    at_most,
    in_new_process,
    seconds,
    shown,
    yardstick,
)
from panelgroups import simulate
from panelgroups.numerics.solvers.fused import Fusion
from panelgroups.numerics.solvers.problem import Curvature, Quadratic

TERMS = ["x1", "x2"]
LARGE = """
import time
from benchmarks.peak import peak_bytes
import panelgroups.formula.api as smf
from panelgroups import simulate
truth, start = simulate.mehrabani(1, 10_000, 50), time.perf_counter()
fit = smf.pagfl(truth.formula, truth.data, "entity", "time").fit()
print(time.perf_counter() - start, peak_bytes() / 1e9)
print(simulate.accuracy(fit.groups, truth.groups))
"""


def run() -> Iterator[Figure]:
    ours = theirs = per_point = 0.0
    for seed in range(5):
        data = simulate.mehrabani(1, 100, 40, rng=seed).data
        penalty = smf.pagfl("y ~ x1 + x2", data, **KEYS, scale=None).fit().penalty
        per_point += seconds(smf.pagfl("y ~ x1 + x2", data, **KEYS, scale=None).fit) / 50 / 5
        y, x = baselines.demeaned(data, TERMS)

        def solve(y=y, x=x, penalty=penalty) -> None:
            transposed = x.transpose(0, 2, 1) / 40
            problem = Quadratic(Curvature(transposed @ x), (transposed @ y[:, :, None])[:, :, 0])
            Fusion(problem).solve(problem, penalty)

        ours += seconds(solve, 20) / 5
        theirs += seconds(lambda y=y, x=x, penalty=penalty: baselines.fused(y, x, penalty), 2) / 5
    yield shown("The chosen penalty at (100, 40), from cold: milliseconds", 1000 * ours)
    yield at_least(
        "The chosen penalty at (100, 40), from cold: times faster than cvxpy", theirs / ours, 100
    )
    yield shown(
        "A point of the default path, refit included: times faster than that", theirs / per_point
    )

    data = simulate.mehrabani(1, 500, 50).data
    whole = seconds(lambda: smf.pagfl("y ~ x1 + x2", data, **KEYS).fit())
    yield at_most(
        "Default fit, 50 penalties, at (500, 50): in PanelOLS fits",
        whole / yardstick(data, TERMS),
        30,
    )

    elapsed, peak, correct = map(float, in_new_process(LARGE).stdout.split())
    yield shown("Default fit at (10,000, 50), with neighbours: seconds", elapsed)
    yield shown("Default fit at (10,000, 50), with neighbours: share correct", correct)
    yield at_most(
        "Default fit at (10,000, 50), with neighbours: peak memory of the process, GB", peak, 2
    )
