"""The three chapters of Huang's dissertation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import (
    KEYS,
    Figure,
    at_least,
    covering,
    first_coefficient,
    like_paper,
    matches_paper,
    replicate,
    root_mean,
    shown,
)
from panelgroups import simulate

NO_EFFECTS = {**KEYS, "entity_effects": False}
GENERATORS = {1: simulate.huang_cointegration, 2: simulate.huang_factors, 3: simulate.huang_ecm}


def model(chapter: int, design: int, truth: simulate.SimulatedPanel) -> Any:
    """The chapter's own specification, with the true factor counts."""
    if chapter == 1:
        return smf.coint(truth.formula, truth.data, **KEYS)
    if chapter == 2:
        return smf.coint(
            truth.formula, truth.data, **NO_EFFECTS, n_factors=design, n_integrated_factors=2
        )
    return smf.ecm(truth.formula, truth.data, **NO_EFFECTS, n_factors=4 * (design > 1))


def given_count(chapter: int, design: int, n: int, t: int, options: dict, seed: int) -> list[float]:
    truth = GENERATORS[chapter](design, n, t, rng=seed)
    fit = model(chapter, design, truth).fit(len(truth.params), **options)
    return [simulate.accuracy(fit.groups, truth.groups), *first_coefficient(fit, truth)]


def least_squares(seed: int) -> list[float]:
    """Share correct, bias, and coverage with its own errors and with those of dynamic OLS."""
    truth = simulate.huang_cointegration(2, 100, 40, rng=seed)
    later = truth.data.query("time > 0")  # period 0 only serves the regressors' first change
    fit = smf.coint(truth.formula, later, **KEYS).fit(3, method="ols")
    margins = 1.96 * model(1, 2, truth).fit(groups=fit.groups).bse
    bias, _, covered, width = first_coefficient(fit, truth)
    wider = pd.DataFrame({0: fit.params - margins, 1: fit.params + margins})
    widely_covered = first_coefficient(fit, truth, wider)[2:]
    return [simulate.accuracy(fit.groups, truth.groups), bias, covered, width, *widely_covered]


def chosen_count(chapter: int, design: int, one_group: bool, seed: int) -> bool:
    truth = GENERATORS[chapter](design, one_group=one_group, rng=seed)
    return model(chapter, design, truth).fit().n_groups == len(truth.params)


def factor_counts(design: int, seed: int) -> bool:
    truth = simulate.huang_factors(design, 100, 40, rng=seed)
    found = smf.coint(truth.formula, truth.data, **NO_EFFECTS, n_factors="auto")
    return (found.n_factors, found.n_integrated_factors) == {1: (2, 0), 2: (2, 2), 3: (3, 2)}[
        design
    ]


# Chapter, design, N, T, options; then the published share correct, RMSE and coverage.
CELLS = [
    ((1, 2, 100, 40, {}), (0.995, 0.0148, 0.958)),
    ((1, 2, 100, 40, {"method": "fmols"}), (None, None, None)),
    ((2, 2, 50, 40, {}), (1.0, 0.0094, None)),
    ((2, 2, 50, 40, {"method": "bc"}), (0.9768, 0.0405, None)),
    ((2, 3, 100, 40, {}), (0.999, 0.0108, None)),
    ((3, 1, 40, 50, {}), (0.984, 0.0139, None)),
    ((3, 2, 40, 50, {}), (0.956, 0.023, None)),
]


def run(reps: int = 300) -> Iterator[Figure]:
    correct, bias, covered, width, *widely = replicate(least_squares, reps)
    where = "Chapter 1, design 2 (100, 40), ols"
    yield like_paper(f"{where}: share correct", correct, 0.995, 1, 0.0005)
    yield matches_paper(f"{where}: bias", bias, 0.021, 0.0005, ideal=0)
    yield covering(f"{where}: coverage with its own errors", covered, width, "none: it is biased")
    what = f"{where}: coverage with those of dynamic OLS"
    yield replace(
        matches_paper(what, widely[0], 0.77, ideal=0.95),
        measured=covering(what, *widely, "").measured,
    )
    for cell, (share, rmse, coverage) in CELLS:
        correct, _, squares, covered, width = replicate(partial(given_count, *cell), reps)
        where = "Chapter {}, design {} ({}, {}), ".format(*cell) + cell[4].get("method", "default")
        if share is None:
            yield shown(f"{where}: RMSE", root_mean(squares))
        else:
            yield like_paper(f"{where}: share correct", correct, share, rounding=0.0005)
            judge = partial(like_paper, better=-1) if coverage is None else matches_paper
            yield judge(f"{where}: RMSE", root_mean(squares), rmse)
        figure = covering(what := f"{where}: coverage", covered, width, 0.9)
        yield (
            figure
            if coverage is None
            else replace(
                matches_paper(what, covered, coverage, ideal=0.95), measured=figure.measured
            )
        )
    for design in (1, 2, 3):
        right = replicate(partial(factor_counts, design), reps)
        yield at_least(
            f"Chapter 2, design {design} (100, 40): both factor counts right", right, 0.9
        )
    for chapter, design in [(1, 2), (2, 2), (2, 3), (3, 1), (3, 2)]:
        where = f"Chapter {chapter}, design {design}"
        right = replicate(partial(chosen_count, chapter, design, True), reps // 3)
        yield at_least(f"{where}, one group: picks K = 1", right, 0.95)
        yield at_least(
            f"{where}: picks the true K",
            replicate(partial(chosen_count, chapter, design, False), reps // 3),
            0.9,
        )
