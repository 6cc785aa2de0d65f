"""Hidden states: the peers' maxima, the count, intervals, and whether anyone really moves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate
from benchmarks.trajectory_cases import read
from panelgroups.core.fit import fit_of

# The data, formula, family and count, and the log-likelihood of depmixS4 or LMest.
PEERS = {
    "Wages on experience, 2": ("wages", "lwage ~ exper + union", "gaussian", 2, -2501.7102),
    "Wages on experience, 3": ("wages", "lwage ~ exper + union", "gaussian", 3, -1901.1683),
    "Wages, 3": ("wages", "lwage ~ 1", "gaussian", 3, -1969.5777),
    "Unions, 2": ("wages", "union ~ t", "logit", 2, -1616.2679),
    "Marijuana, 2": ("marijuana", "use ~ 1", "categorical", 2, -697.6976),
    "Marijuana, 3": ("marijuana", "use ~ 1", "categorical", 3, -658.5924),
    "Health, 3": ("health", "health ~ 1", "categorical", 3, -66571.8279),
}
STAY = 0.8
_SLOPES = np.array([0.5, 1.0, 0.0])


def peer_fit(name: str, data: pd.DataFrame, **options: Any) -> Any:
    _, formula, family, count, _ = PEERS[name]
    time = "wave" if "wave" in data else "year"
    return smf.markov(formula, data, "id", time, family=family).fit(count, **options)


def true_matrix(count: int, stay: float = STAY) -> np.ndarray:
    return np.where(np.eye(count), stay if count > 1 else 1, (1 - stay) / max(count - 1, 1))


def moving(
    count: int,
    seed: int,
    n_entities: int = 1000,
    n_periods: int = 8,
    *,
    gap: float = 2.0,
    stay: float = STAY,
    family: str = "gaussian",
) -> pd.DataFrame:
    """State ``k`` has the level ``k gap`` and a slope of its own. The errors have variance one."""
    rng = np.random.default_rng(seed)
    thresholds = true_matrix(count, stay).cumsum(axis=1)[:, :-1]
    states = [rng.integers(count, size=n_entities)]
    for _ in range(n_periods - 1):
        states.append((rng.random((n_entities, 1)) > thresholds[states[-1]]).sum(axis=1))
    state = np.transpose(states).ravel()
    x = rng.normal(size=len(state))
    index = gap * state + _SLOPES[state] * x
    y = index + rng.normal(size=len(x))
    if family == "logit":
        y = 1 * (rng.random(len(x)) < special.expit(index - gap / 2))
    entity, time = np.divmod(np.arange(len(x)), n_periods)
    return pd.DataFrame({"entity": entity, "time": time, "x": x, "y": y, "state": state})


def count_draw(count: int, seed: int) -> list[bool]:
    return [smf.markov("y ~ x", moving(count, seed), **KEYS).fit().n_groups == count]


def interval_draw(
    count: int, design: dict[str, Any], options: dict[str, Any], seed: int
) -> list[float]:
    family = design.get("family", "gaussian")
    fit = smf.markov("y ~ x", moving(count, seed, **design), **KEYS, family=family).fit(
        count, **options
    )
    gap = design.get("gap", 2.0)
    levels = gap * np.arange(count) - (gap / 2 if family == "logit" else 0)
    order = fit.group_params["Intercept"].sort_values().index
    limits = fit.conf_int().loc[[f"g{k}:{term}" for term in ("Intercept", "x") for k in order]]
    truth = np.append(levels, _SLOPES[:count])
    moves = fit.transition_conf_int()
    chances = true_matrix(count).ravel()
    return [
        np.mean((limits[0] < truth) & (truth < limits[1])),
        np.mean(limits[1] - limits[0]),
        np.mean((moves["lower"] < chances) & (chances < moves["upper"])),
        np.mean(moves["upper"] - moves["lower"]),
    ]


def rival_panel(rival: str, seed: int, n_entities: int = 1000) -> pd.DataFrame:
    if rival in ("states", "fixed groups"):
        return moving(2, seed, n_entities, stay=STAY if rival == "states" else 1.0)
    data = moving(1, seed, n_entities)
    if rival == "continuum":
        levels = np.random.default_rng([seed, 1]).normal(size=n_entities)
        return data.assign(y=data["y"] + levels[data["entity"]])
    y = data["y"].to_numpy().reshape(n_entities, -1).copy()
    for time in range(1, y.shape[1]):
        y[:, time] += 0.6 * y[:, time - 1]
    return data.assign(y=y.ravel())


def challenge_draw(rival: str, seed: int) -> list[bool]:
    fit = smf.markov("y ~ x", rival_panel(rival, seed), **KEYS).fit()
    return [fit.challenge().verdict == "survives"]


def size_draw(seed: int) -> list[float]:
    """One draw from each panel, to be pooled (Giacomini, Politis and White, 2013)."""
    fit = smf.markov("y ~ x", moving(1, seed, 200), **KEYS).fit(1)
    statistic, draw = fit_of(fit).views.likelihood_ratio(2)
    return [statistic, draw(np.random.default_rng([seed, 2]))]


def _shortfall(name: str, seed: int) -> list[float]:
    return [PEERS[name][-1] - peer_fit(name, read(PEERS[name][0]), rng=seed).llf]


_BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 99}}
_DESIGNS: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
    "1 state, (1000, 8)": (1, {}, {}),
    "2 states, (1000, 8)": (2, {}, {}),
    "3 states, (1000, 8)": (3, {}, {}),
    "2 close states": (2, {"gap": 1.0}, {}),
    "2 states, (1000, 3)": (2, {"n_periods": 3}, {}),
    "2 states, (12, 60)": (2, {"n_entities": 12, "n_periods": 60}, {}),
    "2 states, logit": (2, {"family": "logit", "gap": 4.0}, {}),
    "2 states, (200, 8), bootstrap": (2, {"n_entities": 200}, _BOOTSTRAP),
}


def run(reps: int = 100) -> Iterator[Figure]:
    for name, (data, *_) in PEERS.items():
        if read(data) is not None:
            worst = replicate(partial(_shortfall, name), 10).max().round(4)
            yield at_most(f"{name}: most that ten seeds fall below the peer", worst + 0.0, 0.01)
    for count in (1, 2, 3):
        right = replicate(partial(count_draw, count), reps // 5)[0]
        yield at_least(f"{count} state(s), (1000, 8): finds the count", right, 0.9)
    for name, design in _DESIGNS.items():
        covers, width, moves, moves_width = replicate(
            partial(interval_draw, *design), reps // 2 if design[2] else reps
        )
        yield covering(f"{name}: coefficients' intervals cover", covers, width, 0.92)
        if design[0] > 1:
            yield covering(f"{name}: transitions' intervals cover", moves, moves_width, 0.92)
    statistics, draws = replicate(size_draw, reps)
    yield at_most(
        "test_n_groups(2), one state: rejects", statistics > np.quantile(draws, 0.95), 0.1
    )
    for rival in ("fixed groups", "continuum", "lagged outcome"):
        survives = replicate(partial(challenge_draw, rival), reps // 10)[0]
        yield at_most(f"challenge, {rival}: survives as states", survives, 0.1)
    yield at_least(
        "challenge, true states: survive",
        replicate(partial(challenge_draw, "states"), reps // 5)[0],
        0.85,
    )
