"""A result never depends on how the same model is written."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from benchmarks.responses import broken, frame, shocked, staggered
from panelgroups import IdentificationWarning
from tests.helpers import KEYS


def squares(data, labels, dates, time_effects):
    """Of one regression on all the dummies, with ``w`` common."""
    columns = [pd.get_dummies(data.entity), data.w]
    if time_effects:
        columns.append(pd.get_dummies(data.time))
    for group, own in enumerate(dates):
        columns += [data.x * (labels == group) * (data.time >= date) for date in (0, *own)]
    design = np.column_stack(columns).astype(float)
    return np.sum((data.y - design @ np.linalg.lstsq(design, data.y, rcond=None)[0]) ** 2)


def weak_breaks(regimes, seed):
    data = broken(regimes, seed, (10, 9)).sample(frac=0.9, random_state=seed)
    return data.assign(x=data.x + 3, w=data.x * np.sqrt(data.time) + np.cos(data.index))


@pytest.mark.filterwarnings("ignore:The level seems to shift")
@pytest.mark.parametrize("time_effects, count, seed", product((False, True), (1, 2), (0, 1)))
def test_dates_are_least_squares_with_all_effects_estimated_jointly(time_effects, count, seed):
    data = weak_breaks([(4, 1.4)], seed)
    model = smf.breaks("y ~ x", data, **KEYS, common="w", time_effects=time_effects)
    sets = combinations(range(2, 10), count)
    best = min(sets, key=lambda dates: squares(data, 0, [dates], time_effects))
    assert model.fit(1, n_breaks=count, trim=1).break_dates == {1: list(best)}


@pytest.mark.filterwarnings("ignore:The level seems to shift")
def test_no_group_can_move_its_date_to_advantage():
    data = weak_breaks([(3, 1.5), (6, 0.5)], 0)
    model = smf.breaks("y ~ x", data, **KEYS, common="w", time_effects=True)
    fit = model.fit(groups={k: k % 2 for k in range(10)}, n_breaks=1, trim=1)
    labels = data.entity.map(fit.groups) - 1
    first, second = fit.break_dates.values()
    moves = [pair for date in range(2, 10) for pair in (([date], second), (first, [date]))]
    least = min(squares(data, labels, dates, True) for dates in moves)
    assert squares(data, labels, (first, second), True) == pytest.approx(least)


@pytest.mark.parametrize("origin", [5, -300, 1e5])
def test_under_time_effects_a_regressors_origin_changes_nothing(origin):
    data = broken([(12, 2.0)], 0, (40, 24))
    fit = smf.breaks("y ~ x", data, **KEYS, time_effects=True).fit()
    moved = fit.refit(data.assign(x=data.x + origin))
    assert moved.break_dates == fit.break_dates == {1: [13]}
    assert_allclose(
        moved.tidy()[["estimate", "std_err"]], fit.tidy()[["estimate", "std_err"]], 1e-6
    )


def test_without_time_effects_an_origin_that_matters_is_warned_of():
    data = broken([(12, 2.0)], 0, (40, 24))
    with pytest.warns(IdentificationWarning, match="level seems to shift"):
        smf.breaks("y ~ x", data.assign(x=data.x + 5), **KEYS).fit(1)
    right = data.assign(x=data.x + 5, y=data.y + 5 * (data.time > 12))
    assert smf.breaks("y ~ x", right, **KEYS).fit(1).break_dates == {1: [13]}


def waves(seed=0):
    rng, time = np.random.default_rng(seed), np.arange(8)
    index = (np.arange(200) % 2)[:, None] * (1.5 - 0.03 * (time - 4) ** 2)
    counts = rng.poisson(
        np.exp(index + 0.3 * rng.normal(size=(200, 1))) * rng.gamma(4, 0.25, index.shape)
    )
    return frame(y=counts, chose=1 * (counts > 2), year=time + 2001.0, wave=1.0 * time)


@pytest.mark.parametrize(
    "outcome, family, count, options",
    [
        ("chose", "logit", 2, {"entity_effects": False}),
        ("y", "poisson", 1, {}),
        ("y", "negbin", 1, {}),
        ("y", "gaussian", 2, {"entity_effects": False, "noise": None}),
        ("y", "gaussian", 1, {}),
    ],
)
def test_a_cubic_in_calendar_years_is_the_cubic_in_waves(outcome, family, count, options):
    found = []
    for name in ("wave", "year"):
        formula = f"{outcome} ~ {name} + I({name}**2) + I({name}**3)"
        fit = smf.mixture(formula, waves(), **KEYS, family=family, **options).fit(count)
        future = waves().query("time == 8").eval("time = 9\nyear = 2009.0\nwave = 8.0")
        parts = [fit.trajectories()[["lower", "upper"]], fit.forecast(future)["mean"]]
        if family == "gaussian":
            parts.append(fit.forecast(future)["upper"])
        else:
            parts.append(fit.get_margeff().tidy()[["estimate", "std_err"]])
        found.append(np.concatenate([np.ravel(part) for part in parts]))
    assert_allclose(*found, rtol=5e-3, atol=1e-4)


def test_projections_take_a_trend_in_calendar_years():
    data = shocked([(0.5, 1.0)], 0, (10, 40)).eval("year = time + 1980.0")
    fits = [
        smf.local_projections(
            f"y ~ shock + {t} + I({t}**2) + I({t}**3)", data, **KEYS, shock="shock", horizons=2
        ).fit(1)
        for t in ("time", "year")
    ]
    assert_allclose(*(fit.tidy()[["estimate", "std_err"]] for fit in fits), rtol=1e-5)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x", {}),
        ("y ~ x + L(y)", {}),
        ("count ~ x", {"family": "poisson"}),
        ("chose ~ time", {"family": "logit", "entity_effects": False}),
    ],
)
def test_labels_change_no_draw(formula, options, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 8))
    counts = rng.poisson(np.exp(1 + 0.3 * x))
    data = frame(y=x + rng.normal(size=x.shape), x=x, count=counts, chose=1 * (counts > 2))
    draws = []
    monkeypatch.setattr(
        "panelgroups.tools.simulated.simulated_pvalue", lambda _, found: draws.append(found)
    )
    for labels in (data.entity, data.entity * 7 % 30):
        model = smf.mixture(formula, data.assign(entity=labels), **KEYS, **options)
        model.fit(1).test_n_groups(2, reps=4)
    assert_allclose(*draws, atol=0.05)


def test_labels_change_no_placebo():
    data = staggered([0.0], 0, (40, 12), (4, 9))
    first, second = (
        smf.event_study("y ~ 1", data.assign(entity=ids), **KEYS, adoption="first").fit().placebo(4)
        for ids in (data.entity, data.entity * 7 % 40)
    )
    assert_allclose(first.draws, second.draws, atol=0.05)
