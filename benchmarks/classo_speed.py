"""The C-Lasso solver against cvxpy, and the reuse of its compiled kernels."""

from collections.abc import Iterator

from benchmarks import baselines
from benchmarks.common import (
    Figure,
    at_least,
    at_most,
    in_new_process,
    seconds,
    shown,
)
from panelgroups import simulate
from panelgroups.numerics.solvers.classo import classo
from panelgroups.numerics.solvers.problem import Curvature, Quadratic

TERMS = ["x1", "x2"]
SMALL_FIT = """
import panelgroups.formula.api as smf
from panelgroups import simulate
smf.classo("y ~ x1 + x2", simulate.su_shi_phillips().data, "entity", "time").fit()
"""


def run() -> Iterator[Figure]:
    ours = theirs = 0.0
    for seed in range(5):
        y, x = baselines.demeaned(simulate.su_shi_phillips(1, 200, 50, rng=seed).data, TERMS)

        def solve(y=y, x=x) -> None:
            transposed = x.transpose(0, 2, 1) / 50
            problem = Quadratic(Curvature(transposed @ x), (transposed @ y[:, :, None])[:, :, 0])
            classo(problem, 3, 0.5 * y.var() * 50 ** (-1 / 3))

        ours += seconds(solve, 20) / 5
        theirs += seconds(lambda y=y, x=x: baselines.classo(y, x, 3), 1, warm=seed == 0) / 5
    yield shown("Solver at (200, 50), K = 3, moments included: milliseconds", 1000 * ours)
    yield at_least(
        "Solver at (200, 50), K = 3, moments included: times faster than cvxpy", theirs / ours, 200
    )

    yield at_most(
        "A second process: compilations", in_new_process(SMALL_FIT).stderr.count("compiling"), 0
    )
