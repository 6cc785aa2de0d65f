"""Table 3 of Dzemski and Okui: coverage and size of the membership sets."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, like_paper, replicate
from panelgroups import simulate

# (rho, sigma, N, T): coverage with and without HAC, then the two average sizes.
PUBLISHED = {
    (0.0, 0.1, 50, 60): (0.99, 0.99, 1.60, 1.27),
    (0.0, 0.1, 100, 120): (1.00, 1.00, 1.12, 1.02),
    (0.0, 0.2, 50, 60): (0.92, 0.92, 1.97, 1.62),
    (0.0, 0.2, 100, 120): (1.00, 0.99, 1.21, 1.08),
    (0.25, 0.1, 50, 60): (0.94, 0.85, 2.40, 1.26),
    (0.25, 0.2, 100, 120): (0.99, 0.92, 2.25, 1.08),
    (0.5, 0.1, 50, 60): (0.87, 0.47, 3.35, 1.25),
    (0.5, 0.2, 100, 120): (0.98, 0.62, 3.84, 1.08),
}


def covers(found: Any, truth: simulate.SimulatedPanel) -> bool:
    ours = {
        true: label for label, true in simulate.match_groups(found.groups, truth.groups).items()
    }
    return len(ours) == truth.groups.nunique() and found.contains(truth.groups.map(ours))


def draw(rho: float, sigma: float, n: int, t: int, seed: int) -> list[float]:
    truth = simulate.dzemski_okui(n, t, sigma=sigma, serial_correlation=rho, rng=seed)
    model = smf.kmeans(truth.formula, truth.data, **KEYS, entity_effects=False)
    fit = model.fit(groups=truth.groups, refine=True)  # the paper starts k-means at the truth
    sets = [fit.conf_set_membership(kernel=kernel) for kernel in ("qs", None)]
    return [*(covers(found, truth) for found in sets), *(found.sizes.mean() for found in sets)]


def run() -> Iterator[Figure]:
    names = ["coverage, HAC", "coverage, no HAC", "size, HAC", "size, no HAC"]
    for cell, published in PUBLISHED.items():
        where = "rho = {}, sigma = {}, ({}, {})".format(*cell)
        for name, values, paper in zip(names, replicate(partial(draw, *cell), 300), published):
            yield like_paper(
                f"{where}: {name}", values, paper, 1 if "coverage" in name else -1, 0.005
            )
