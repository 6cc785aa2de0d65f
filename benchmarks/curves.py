"""Chapters 3 and 4 of Zhou's dissertation, and time-varying coefficients."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, covering, like_paper, replicate
from panelgroups import simulate

AT = np.linspace(0.05, 0.95, 19)
QUICK = {"cov_type": "cluster"}


def coverage(
    curve: pd.DataFrame, ours: pd.Series, theirs: pd.Series, functions: Any, centred: bool = False
) -> list[float]:
    """Of the pointwise bands and of the uniform ones; then their widths."""
    shares = []
    for group, true in simulate.match_groups(ours, theirs).items():
        part = curve[curve["group"] == group]
        values = functions[true - 1](part["at"].to_numpy())
        if centred is not False:
            values = values - functions[true - 1](centred).mean()
        inside = [
            (part[f"{k}lower"] <= values) & (values <= part[f"{k}upper"]) for k in ("", "uniform_")
        ]
        widths = [(part[f"{k}upper"] - part[f"{k}lower"]).mean() for k in ("", "uniform_")]
        shares.append([inside[0].mean(), inside[1].all(), *widths])
    return list(np.mean(shares, axis=0))


def quantile_model(truth: Any, **options: Any) -> Any:
    return smf.grouped_quantreg(
        truth.formula, truth.data, **KEYS, **{"entity_effects": False, **options}
    )


def quantile(t: int, options: dict, seed: int) -> list[float]:
    truth = simulate.zhou_quantile(2, 100, t, rng=seed)
    fit = quantile_model(truth).fit(3, progress=False, **options)
    bands = coverage(fit.curve("z", AT), fit.groups, truth.groups, truth.curves["z"])
    return [simulate.accuracy(fit.groups, truth.groups), *bands]


def quantile_count(design: int, one_group: bool, effects: bool, q: float, seed: int) -> bool:
    truth = simulate.zhou_quantile(
        design, 100, 40 if one_group else 80, one_group=one_group, rng=seed
    )
    return quantile_model(truth, entity_effects=effects).fit(q=q, **QUICK).n_groups == len(
        truth.params
    )


def additive(t: int, seed: int) -> list[float]:
    truth, figures = simulate.zhou_additive(1, 100, t, rng=seed), []
    fit = smf.additive(truth.formula, truth.data, **KEYS).fit(2)
    for term, theirs in truth.groups.items():
        ours, values = fit.groups[term], truth.data[term].to_numpy()
        figures += [
            simulate.accuracy(ours, theirs),
            *coverage(fit.curve(term, AT), ours, theirs, truth.curves[term], values),
        ]
    return figures


def additive_count(one_group: bool, seed: int) -> bool:
    truth = simulate.zhou_additive(1, 100, 40, one_group=one_group, rng=seed)
    return (
        smf.additive(truth.formula, truth.data, **KEYS).fit().n_groups == truth.groups.max()
    ).all()


def over_time(name: str, ragged: bool, one_group: bool, seed: int) -> list[float]:
    truth = simulate.time_varying(one_group=one_group, rng=seed)
    data = (
        truth.data.query("time > entity % 7 * 4").sample(frac=0.8, random_state=seed)
        if ragged
        else truth.data
    )
    fit = getattr(smf, name)(truth.formula, data, **KEYS).fit()
    return [fit.n_groups == len(truth.params), simulate.accuracy(fit.groups, truth.groups)]


def run(reps: int = 50) -> Iterator[Figure]:
    for t, published in [(40, 0.9447), (80, 0.9919)]:
        for method in ("kmeans", "classo"):
            correct, pointwise, _, width, _ = replicate(
                partial(quantile, t, {"method": method, **QUICK}), reps
            )
            yield like_paper(
                f"Median, design 2 (100, {t}), {method}: share correct", correct, published
            )
    yield covering("Median (100, 80): coverage of clustered pointwise bands", pointwise, width, 0.9)
    _, pointwise, uniform, width, wider = replicate(partial(quantile, 80, {}), reps // 3)
    yield covering("Median (100, 80): coverage of bootstrap pointwise bands", pointwise, width, 0.9)
    yield covering(
        "Median (100, 80): coverage of bootstrap uniform bands",
        uniform,
        wider,
        "none: too few draws to tell",
    )
    for design, effects, q in [(2, False, 0.5), (2, True, 0.5), (2, False, 0.1), (3, False, 0.5)]:
        right = replicate(
            partial(quantile_count, design, True, effects, q), 100 if design == 3 else reps
        )
        where = f"Quantile {q}, design {design} (100, 40){', entity effects' * effects}"
        yield at_least(f"{where}, one group: picks K = 1", right, 0.95)
    yield at_least(
        "Median, design 2 (100, 80): picks K = 3",
        replicate(partial(quantile_count, 2, False, False, 0.5), reps // 2),
        0.9,
    )
    for t, published in [(40, (0.845, 0.947)), (80, (0.987, 0.998))]:
        figures = replicate(partial(additive, t), reps).reshape(2, 5, -1)
        for number, (correct, pointwise, uniform, width, wider) in enumerate(figures):
            where = f"Additive, design 1 (100, {t}), function {number + 1}"
            yield like_paper(f"{where}: share correct", correct, published[number], rounding=0.0005)
            if t == 80:
                yield covering(f"{where}: coverage of pointwise bands", pointwise, width, 0.9)
                yield covering(f"{where}: coverage of uniform bands", uniform, wider, 0.9)
    yield at_least(
        "Additive (100, 40), one group: picks K = 1 twice",
        replicate(partial(additive_count, True), reps),
        0.95,
    )
    yield at_least(
        "Additive (100, 40): picks K = 2 twice",
        replicate(partial(additive_count, False), reps // 2),
        0.9,
    )
    for name in ("pagfl", "classo"):
        for ragged in (False, True):
            right, correct = replicate(partial(over_time, name, ragged, False), reps)
            where = f"Time-varying (50, 100), {name}{', unbalanced' * ragged}"
            yield at_least(f"{where}: picks K = 3", right, 0.95)
            yield at_least(f"{where}: share correct", correct, 0.99)
        right = replicate(partial(over_time, name, False, True), reps)[0]
        yield at_least(f"Time-varying (50, 100), {name}, one group: picks K = 1", right, 0.95)
