"""Each model with its number of groups given: time, accuracy and memory at growing sizes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, timed, traced, yardstick
from panelgroups import simulate

SLOPES = partial(simulate.su_shi_phillips, 1)
# The model, its options, the design, and the largest power of ten of N.
CASES = {
    "classo": (smf.classo, {}, SLOPES, 5),
    "kmeans": (smf.kmeans, {}, SLOPES, 5),
    "pagfl": (smf.pagfl, {}, SLOPES, 4),
    "classo, GMM": (smf.classo, {}, partial(simulate.su_shi_phillips, 4), 5),
    "classo, probit": (smf.classo, {"family": "probit"}, partial(simulate.su_shi_phillips, 3), 4),
    "coint": (smf.coint, {}, partial(simulate.huang_cointegration, 2), 4),
    "coint, factors": (smf.coint, {"n_factors": 2}, partial(simulate.huang_factors, 2), 4),
    "ecm": (smf.ecm, {}, partial(simulate.huang_ecm, 1), 3),
    "grouped_quantreg": (smf.grouped_quantreg, {}, partial(simulate.zhou_quantile, 2), 3),
    "additive": (smf.additive, {}, partial(simulate.zhou_additive, 1), 3),
}


def fit(build: Any, options: dict, truth: Any) -> Any:
    model = build(truth.formula, truth.data, **KEYS, **options)
    return model.fit(int(truth.groups.to_numpy().max()), cov_type="cluster", progress=False)


def run() -> Iterator[Figure]:
    sizes = [10**power for power in range(2, 6)]
    units = {n: yardstick(SLOPES(n, 50).data, ["x1", "x2"], repeats=2) for n in sizes}
    for name, (build, options, design, largest) in CASES.items():
        for n in sizes[: largest - 1]:
            truth = design(n, 50)
            work = partial(fit, build, options, truth)
            if n == 100:
                work()
            peak, (elapsed, results) = traced(partial(timed, work, 1, warm=False))
            if elapsed < 1:  # tracing slows only short fits down
                peak, elapsed = traced(work)[0], timed(work, 3)[0]
            ours, theirs = (
                g if g.ndim == 1 else g.iloc[:, 0] for g in (results.groups, truth.groups)
            )
            yield Figure(
                f"{name} at ({n}, 50)",
                f"{elapsed:.3g} s, or {elapsed / units[n]:.2g} PanelOLS fits; "
                f"{peak / 2**20:,.1f} MB; {simulate.accuracy(ours, theirs):.3f} "
                "correct",
            )
