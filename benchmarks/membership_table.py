"""Table 3 of Dzemski and Okui: coverage and size of the membership sets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, like_paper, replicate, shown
from panelgroups import simulate

SETS = ["coverage, HAC", "coverage, no HAC", "size, HAC", "size, no HAC"]
FITTED = ["estimation error", "naive coverage", "bandwidth"]  # they pin down the regressors
# By (rho, sigma, N, T), the figures of SETS and then those of FITTED.
PUBLISHED = {
    (0.0, 0.1, 50, 60): (0.99, 0.99, 1.60, 1.27, 0.18, 0.21, 2.12),
    (0.0, 0.1, 50, 120): (1.00, 1.00, 1.07, 1.02, 0.13, 0.83, 2.27),
    (0.0, 0.1, 100, 60): (0.99, 0.98, 1.76, 1.30, 0.13, 0.04, 2.20),
    (0.0, 0.1, 100, 120): (1.00, 1.00, 1.12, 1.02, 0.09, 0.80, 2.32),
    (0.0, 0.1, 200, 60): (0.99, 0.98, 1.95, 1.34, 0.09, 0.00, 2.30),
    (0.0, 0.1, 200, 120): (1.00, 0.99, 1.17, 1.03, 0.07, 0.60, 2.39),
    (0.0, 0.2, 50, 60): (0.92, 0.92, 1.97, 1.62, 0.40, 0.01, 2.11),
    (0.0, 0.2, 50, 120): (1.00, 0.99, 1.16, 1.08, 0.26, 0.65, 2.23),
    (0.0, 0.2, 100, 60): (0.95, 0.93, 2.13, 1.67, 0.30, 0.00, 2.18),
    (0.0, 0.2, 100, 120): (1.00, 0.99, 1.21, 1.08, 0.18, 0.36, 2.35),
    (0.0, 0.2, 200, 60): (0.96, 0.96, 2.30, 1.74, 0.22, 0.00, 2.27),
    (0.0, 0.2, 200, 120): (0.98, 1.00, 1.28, 1.09, 0.13, 0.14, 2.36),
    (0.25, 0.1, 50, 60): (0.94, 0.85, 2.40, 1.26, 0.22, 0.10, 3.73),
    (0.25, 0.1, 50, 120): (1.00, 0.99, 1.73, 1.02, 0.15, 0.82, 4.14),
    (0.25, 0.1, 100, 60): (0.96, 0.87, 2.68, 1.30, 0.15, 0.01, 3.85),
    (0.25, 0.1, 100, 120): (1.00, 0.97, 2.23, 1.02, 0.11, 0.65, 4.21),
    (0.25, 0.1, 200, 60): (0.94, 0.84, 3.03, 1.33, 0.11, 0.00, 3.99),
    (0.25, 0.1, 200, 120): (1.00, 0.96, 2.89, 1.03, 0.08, 0.44, 4.37),
    (0.25, 0.2, 50, 60): (0.84, 0.64, 2.63, 1.60, 0.51, 0.00, 3.59),
    (0.25, 0.2, 50, 120): (0.99, 0.94, 1.87, 1.08, 0.31, 0.49, 4.06),
    (0.25, 0.2, 100, 60): (0.88, 0.64, 2.96, 1.67, 0.36, 0.00, 3.78),
    (0.25, 0.2, 100, 120): (0.99, 0.92, 2.25, 1.08, 0.22, 0.21, 4.13),
    (0.25, 0.2, 200, 60): (0.89, 0.64, 3.24, 1.71, 0.27, 0.00, 4.00),
    (0.25, 0.2, 200, 120): (0.99, 0.93, 2.95, 1.09, 0.15, 0.04, 4.33),
    (0.5, 0.1, 50, 60): (0.87, 0.47, 3.35, 1.25, 0.26, 0.03, 6.46),
    (0.5, 0.1, 50, 120): (0.99, 0.90, 3.71, 1.02, 0.17, 0.68, 7.21),
    (0.5, 0.1, 100, 60): (0.86, 0.32, 3.52, 1.28, 0.18, 0.00, 6.45),
    (0.5, 0.1, 100, 120): (0.99, 0.85, 3.80, 1.02, 0.13, 0.50, 7.42),
    (0.5, 0.1, 200, 60): (0.82, 0.19, 3.67, 1.31, 0.13, 0.00, 6.93),
    (0.5, 0.1, 200, 120): (1.00, 0.77, 3.84, 1.03, 0.09, 0.26, 7.68),
    (0.5, 0.2, 50, 60): (0.69, 0.21, 3.42, 1.55, 0.64, 0.00, 6.14),
    (0.5, 0.2, 50, 120): (0.98, 0.74, 3.72, 1.07, 0.36, 0.30, 7.16),
    (0.5, 0.2, 100, 60): (0.69, 0.11, 3.62, 1.61, 0.43, 0.00, 6.50),
    (0.5, 0.2, 100, 120): (0.98, 0.62, 3.84, 1.08, 0.26, 0.09, 7.35),
    (0.5, 0.2, 200, 60): (0.70, 0.02, 3.74, 1.67, 0.32, 0.00, 6.80),
    (0.5, 0.2, 200, 120): (0.97, 0.48, 3.87, 1.09, 0.18, 0.00, 7.62),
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
    true = truth.params.loc[pd.Series(simulate.match_groups(fit.groups, truth.groups))].to_numpy()
    return [
        *(covers(found, truth) for found in sets),
        *(found.sizes.mean() for found in sets),
        np.sum((fit.params.to_numpy() - true.ravel()) ** 2) / np.sum(true**2),
        simulate.accuracy(fit.groups, truth.groups) == 1,
        sets[0].bandwidth,
    ]


def run() -> Iterator[Figure]:
    """The paper's regressors are not published, so its sizes are references."""
    gaps = []
    for cell, published in PUBLISHED.items():
        draws = replicate(partial(draw, *cell), 300)
        means = draws.mean(axis=1)
        means[4] **= 0.5
        gaps.append(np.abs(means - published))
        for at in (0, 1):
            what = "rho = {}, sigma = {}, ({}, {}): ".format(*cell) + SETS[at]
            figure = like_paper(what, draws[at], published[at], 1, 0.005)
            sizes = f"size {means[at + 2]:.2f} (paper {published[at + 2]:.2f})"
            yield replace(figure, measured=f"{figure.measured}; {sizes}")
    for name, gap in zip(SETS + FITTED, np.mean(gaps, axis=0)):
        yield shown(f"Mean distance from the paper: {name}", gap, "reference")
