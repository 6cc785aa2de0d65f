"""Time and accuracy beside groupedpaneldatamodels and cvxpy, on the same data in the same run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks import baselines
from benchmarks.common import KEYS, Figure, at_least, at_most, replication_data, shown, timed
from panelgroups import simulate

TERMS = ["x1", "x2"]


def peer_labels(y: np.ndarray, x: np.ndarray, n_groups: int, **options: Any) -> np.ndarray:
    from groupedpaneldatamodels import GroupedFixedEffects

    np.random.seed(0)  # the peer draws its starts from numpy's global state
    model = GroupedFixedEffects(y[:, :, None], x, n_groups, hide_progressbar=True, **options).fit()
    return labels_of(model, len(y))


def labels_of(model: Any, n_entities: int) -> np.ndarray:
    """From a fit by groupedpaneldatamodels, which lists each group's members."""
    labels = np.empty(n_entities, int)
    for group, members in model.params["g"].items():
        labels[members] = group
    return labels


def classo(seed: int) -> list[tuple[float, float]]:
    """Seconds and share correct: ours, the peer's and cvxpy's."""
    truth = simulate.su_shi_phillips(1, 200, 50, rng=seed)
    values = truth.data[["y", *TERMS]].to_numpy().reshape(200, 50, 3)
    y, x, peer = (
        values[:, :, 0],
        values[:, :, 1:],
        {"model": "su_shi_phillips", "entity_effects": True},
    )
    runs = [
        timed(lambda: smf.classo(truth.formula, truth.data, **KEYS).fit(3).groups, 10),
        timed(lambda: peer_labels(y, x, 3, **peer), 1, warm=seed == 0),
        timed(
            lambda: baselines.classo(*baselines.demeaned(truth.data, TERMS), 3), 1, warm=seed == 0
        ),
    ]
    return [(time, simulate.accuracy(pd.Series(labels), truth.groups)) for time, labels in runs]


def fixed_effects(where: str, data: pd.DataFrame, n_groups: int) -> Iterator[Figure]:
    """Slopes differ by group too: with common ones the peer raises an IndexError."""

    def model() -> Any:
        return smf.kmeans("y ~ x1 + x2", data, **KEYS, time_effects="group", entity_effects=False)

    values = data[["y", *TERMS]].to_numpy().reshape(data["entity"].nunique(), -1, 3)
    ours, fit = timed(lambda: model().fit(n_groups))
    theirs, labels = timed(
        lambda: peer_labels(values[:, :, 0], values[:, :, 1:], n_groups),
        1,
    )
    rival = model().fit(groups=pd.Series(labels, data["entity"].unique()))
    yield shown(f"Grouped fixed effects, {where}, K = {n_groups}: milliseconds", 1000 * ours)
    yield at_least(
        f"Grouped fixed effects, {where}, K = {n_groups}: times faster than groupedpaneldatamodels",
        theirs / ours,
        10,
    )
    yield at_most(
        f"Grouped fixed effects, {where}, K = {n_groups}: our sum of squares over theirs",
        round(fit.ssr / rival.ssr, 10),
        1,
    )


def run() -> Iterator[Figure]:
    times, correct = np.mean([classo(seed) for seed in range(10)], axis=0).T
    yield shown("C-Lasso at (200, 50), K = 3, formula to results: milliseconds", 1000 * times[0])
    for at, (name, target) in enumerate([("groupedpaneldatamodels", 200), ("cvxpy", 50)], 1):
        yield at_least(
            f"C-Lasso at (200, 50), K = 3, formula to results: times faster than {name}",
            times[at] / times[0],
            target,
        )
        yield at_least(
            f"C-Lasso at (200, 50), K = 3, formula to results: share correct, against "
            f"that of {name}",
            *correct[[0, at]].round(10),
        )
    truth = simulate.su_shi_phillips(1, 200, 20)
    path = np.sin(truth.data["time"] * truth.data["entity"].map(truth.groups))
    y = truth.data[TERMS].sum(axis=1) + path + np.random.default_rng(1).normal(size=len(path))
    yield from fixed_effects("simulated (200, 20)", truth.data.assign(y=y), 3)
    if (data := replication_data("democracy90.csv")) is not None:
        names = {"country": "entity", "year": "time", "democracy": "y"}
        data = data.rename(columns=names | {"lag_democracy": "x1", "lag_income": "x2"})
        yield from fixed_effects("democracy data", data.sort_values(["entity", "time"]), 4)
