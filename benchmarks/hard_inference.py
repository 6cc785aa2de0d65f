"""Size and coverage with few controls or events, overlap, lags, volatility and boundaries."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.signal import lfilter

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate
from benchmarks.responses import frame
from panelgroups.inference.accuracy import equal_accuracy


def autoregressive(innovations: np.ndarray, rho: float, n_periods: int) -> np.ndarray:
    """The last periods of the recursion along the last axis."""
    return lfilter([1], [1, -rho], innovations)[..., -n_periods:]


def few_controls(n_controls: int, seed: int) -> pd.DataFrame:
    """A law without effect, which all but a few of 40 states adopt."""
    first = np.append(np.full(n_controls, np.nan), np.resize([4, 6, 8], 40 - n_controls))
    errors = autoregressive(np.random.default_rng(seed).normal(size=(40, 41)), 0.5, 11)
    return frame(y=errors, first=first[:, None])


def controls_draw(n_controls: int, seed: int) -> list[float]:
    model = smf.event_study("y ~ 1", few_controls(n_controls, seed), **KEYS, adoption="first")
    return [model.fit(1).pvalues["g1:average"] < 0.05, model.fit().n_groups == 1]


def common_events(n_events: int, seed: int) -> pd.DataFrame:
    """Crises without effect that all entities share, beside common noise."""
    rng = np.random.default_rng(seed)
    crisis = np.isin(np.arange(40), np.linspace(0, 39, n_events + 2)[1:-1].round())
    return frame(y=rng.normal(size=40) + rng.normal(size=(40, 40)), crisis=1.0 * crisis)


def events_draw(n_events: int, seed: int) -> list[float]:
    data = common_events(n_events, seed)
    fit = smf.local_projections("y ~ crisis", data, **KEYS, shock="crisis", horizons=2).fit(1)
    return [np.mean(fit.pvalues < 0.05)]


def common_shock_draw(n_periods: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    shock, noise = rng.normal(size=(2, n_periods + 20))
    y = autoregressive(shock + noise + rng.normal(size=(40, n_periods + 20)), 0.8, n_periods)
    model = smf.local_projections("y ~ s", frame(y=y, s=shock[20:]), **KEYS, shock="s", horizons=4)
    fit = model.fit(1, bias_correction="jackknife")
    truth = 0.8 ** np.arange(5)
    each, joint = fit.bands(), fit.bands(simultaneous=True)
    return [
        np.mean((each["lower"] < truth) & (truth < each["upper"])),
        np.mean(each["upper"] - each["lower"]),
        np.all((joint["lower"] < truth) & (truth < joint["upper"])),
        np.mean(joint["upper"] - joint["lower"]),
    ]


def accuracy_draw(horizon: int, n_origins: int, seed: int) -> list[float]:
    """Two shared random walks enter alike, and each model sees one, so neither is better.

    Each forecast carries its last error forward, as ours do where errors are random walks. That
    spares the fits of ``cross_validate``, and leaves its test.
    """
    rng = np.random.default_rng(seed)
    walks = rng.normal(size=(2, horizon + n_origins)).cumsum(axis=1)
    y = walks.sum(axis=0) + 0.3 * rng.normal(size=(10, horizon + n_origins))
    one, other = ((y - x)[:, horizon:] - (y - x)[:, :-horizon] for x in walks)
    gains = (one**2 - other**2).T
    origins, entities = np.indices((n_origins, 10)).reshape(2, -1)
    return [equal_accuracy(np.ravel(gains), entities, origins, horizon) < 0.05]


def time_effects_draw(rho: float, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, 30, 25))
    data = frame(y=x + autoregressive(rng.normal(size=75), rho, 25) + 0.5 * noise, x=x)
    fit = smf.mixture("y ~ x", data[data.time <= 20], **KEYS, time_effects=True).fit(1)
    last = fit.forecast(data[data.time > 20]).xs(25, level="time")
    actual = data.y[data.time == 25].to_numpy()
    covers = (last["lower"] < actual) & (actual < last["upper"])
    return [covers.mean(), np.mean(last["upper"] - last["lower"])]


def lagged_outcome_draw(family: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    if family == "gaussian":
        y = autoregressive(rng.normal(size=(400, 35)), 0.6, 15) + rng.normal(size=(400, 1))
        model = smf.mixture("y ~ L(y)", frame(y=y), **KEYS)
    else:
        y = np.zeros((200, 18))
        for t in range(1, 18):
            y[:, t] = rng.random(200) < special.expit(-1 + 2 * y[:, t - 1])
        model = smf.mixture(
            "y ~ L(y)", frame(y=y[:, 10:]), **KEYS, family=family, entity_effects=False
        )
    return [model.fit(1).test_n_groups(2, reps=9, rng=seed).pvalue <= 0.1]


def volatility_draw(pattern: str, seed: int) -> list[float]:
    x, noise = np.random.default_rng(seed).normal(size=(2, 300, 20))
    sizes = np.linspace(0.3, 2, 20) if pattern == "grow" else np.where(np.arange(20) < 12, 2, 0.5)
    data = frame(y=(1 + np.arange(300) % 2)[:, None] * x + sizes * noise, x=x)
    return [len(smf.mixture("y ~ x", data, **KEYS).fit().challenge().rivals) > 0]


def boundary_draw(seed: int) -> list[float]:
    x, noise = np.random.default_rng(seed).normal(size=(2, 200, 5))
    fit = smf.mixture("y ~ x", frame(y=1 * (x + noise > 0), x=x), **KEYS, family="probit").fit(1)
    return [fit.pvalues["sigma_u"] < 0.05]


def with_stayers(seed: int, shape: tuple[int, int] = (1000, 6)) -> pd.DataFrame:
    """Choices with wide normal effects, so that many never vary; ``p`` is their true chance."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    p = special.expit(-2 + 2 * rng.normal(size=(shape[0], 1)) + x)
    return frame(y=1 * (rng.random(shape) < p), x=x, p=p)


def margins_draw(seed: int) -> list[float]:
    p = special.expit(-2 + np.sqrt(5) * special.ndtri((np.arange(9999) + 0.5) / 9999))
    fit = smf.mixture("y ~ x", with_stayers(seed), **KEYS, family="logit").fit(1)
    low, high = fit.get_margeff().conf_int().iloc[0]
    return [low < np.mean(p * (1 - p)) < high, high - low]


def run(reps: int = 200) -> Iterator[Figure]:
    for count in (1, 2, 5):
        rejects, one = replicate(partial(controls_draw, count), reps)
        yield at_most(f"Event study, {count} control(s): a 5% test rejects", rejects, 0.1)
        yield at_least(f"Event study, {count} control(s): finds one group", one, 0.9)
    for count in (1, 2, 5):
        (rejects,) = replicate(partial(events_draw, count), reps)
        yield at_most(f"Projections, {count} common event(s): a 5% test rejects", rejects, 0.1)
    for n_periods in (16, 28, 60):
        case = f"Projections on a common shock, {n_periods} periods, jackknife"
        each, width, joint, wider = replicate(partial(common_shock_draw, n_periods), reps)
        yield covering(f"{case}: bands cover", each, width, 0.9)
        yield covering(f"{case}: simultaneous bands cover", joint, wider, 0.9)
    for horizon, n_origins in ((1, 5), (1, 12), (3, 12), (5, 20)):
        case = f"Equal accuracy under random walks, horizon {horizon}, {n_origins} origins"
        (rejects,) = replicate(partial(accuracy_draw, horizon, n_origins), 5 * reps)
        yield at_most(f"{case}: a 5% test rejects", rejects, 0.1)
    for rho in (0.5, 0.9, 1.0):
        case = f"Time effects with autocorrelation {rho}, 20 periods"
        covers, width = replicate(partial(time_effects_draw, rho), reps)
        yield covering(f"{case}: intervals cover, five steps ahead", covers, width, 0.9)
    for family in ("gaussian", "logit"):
        (rejects,) = replicate(partial(lagged_outcome_draw, family), reps)
        yield at_most(f"A lagged outcome, {family}: test_n_groups at 10% rejects", rejects, 0.15)
    for pattern in ("grow", "fall"):
        (alarms,) = replicate(partial(volatility_draw, pattern), reps // 2)
        yield at_most(f"Variances that {pattern}: challenge() sees any rival", alarms, 0.1)
    (rejects,) = replicate(boundary_draw, reps)
    yield at_most("Probit without random intercepts: a 5% test of sigma_u rejects", rejects, 0.1)
    covers, width = replicate(margins_draw, reps // 2)
    yield covering(
        "Conditional logit with stayers: partial effect's interval covers", covers, width, 0.9
    )
