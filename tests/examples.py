"""One small fit of every model, for the tests of what all results do."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.classes import short_panel
from benchmarks.long_runs_and_thresholds import REGIMES, adjusting, switching
from benchmarks.responses import broken, shocked, staggered, walks
from benchmarks.states import moving
from panelgroups import simulate
from panelgroups.exceptions import muted
from tests.helpers import KEYS


def _panel(build, truth, n_groups=2, model=None, **options):
    fit = build(truth.formula, truth.data, **KEYS, **(model or {})).fit(n_groups, **options)
    return fit, truth.data


def _rich():
    data = simulate.su_shi_phillips(1, 20, 14).data
    data["sector"] = np.random.default_rng(0).choice(list("abc"), len(data))
    data["weight"] = 1 + data["time"] % 3
    data["entity"] = "firm " + data["entity"].astype(str)
    data["time"] = [f"{2000 + t // 4}Q{t % 4 + 1}" for t in data["time"]]
    options = {"common": "C(sector)", "time_effects": True, "weights": "weight"}
    model = smf.classo("y ~ center(x1) + np.tanh(L(x2))", data, **KEYS, **options)
    return model.fit(2, cov_type="bootstrap", cov_kwds={"reps": 8}), data


def _network():
    truth = simulate.zhou_network(80)
    links = {"adjacency": truth.adjacency, "link_classes": truth.link_classes}
    return smf.network("y ~ x", truth.data, **links).fit(), truth.data


def _group_interaction():
    truth = simulate.zhou_groups(150)
    links = {"adjacency": truth.adjacency, "group": "group"}
    return smf.group_interaction(truth.formula, truth.data, **links).fit(), truth.data


def _mixture():
    data = simulate.noisy(30, 15, persistence=0.6, unequal=True).data
    data["size"] = np.sin(data["entity"])
    model = smf.mixture("y ~ x1 + x2", data, **KEYS, membership="size", time_effects=True)
    return model.fit(2, spread=True), data


def _slopes(design=1, n=24, t=15):
    return simulate.su_shi_phillips(design, n, t)


def _fitted(build, formula, data, model, **options):
    return build(formula, data, **KEYS, **model).fit(**options), data


def _latent_classes():
    data = short_panel("poisson", 1.0, 0, 80)
    data["size"] = np.sin(data["entity"])
    model = {"family": "poisson", "entity_effects": False, "membership": "size"}
    with muted():  # two groups leave some overdispersion
        return _fitted(smf.mixture, "y ~ x", data, model, n_groups=[1, 2], n_init=2)


_HAC = {"cov_type": "hac"}
BUILDERS = {
    "classo": _rich,
    "pagfl": lambda: _panel(smf.pagfl, simulate.mehrabani(1, 20, 20), None, **_HAC),
    "kmeans": lambda: _panel(smf.kmeans, _slopes(), model={"time_effects": "group"}, **_HAC),
    "factors": lambda: _panel(smf.kmeans, _slopes(), model={"n_factors": 1}, **_HAC),
    "own factors": lambda: _panel(smf.kmeans, _slopes(), model={"n_group_factors": 1}, **_HAC),
    "cce": lambda: _panel(smf.classo, _slopes(), model={"cce": True}, **_HAC),
    "lags": lambda: _panel(
        smf.classo,
        replace(_slopes(2, 40, 20), formula="y ~ [L(y) ~ lags(y, 2, 3)] + x1 + x2"),
        model={"time_effects": True},
        gmm_steps=2,
    ),
    "noise": lambda: _panel(
        smf.classo, simulate.noisy(24, 15, persistence=0.6), model={"noise": "auto"}
    ),
    "mixture": _mixture,
    "gmm": lambda: _panel(smf.classo, _slopes(4, 24, 25), **_HAC),
    "probit": lambda: _panel(smf.classo, _slopes(3, 20, 30), model={"family": "probit"}, **_HAC),
    "coint": lambda: _panel(smf.coint, simulate.huang_cointegration(2, 12, 30)),
    "ecm": lambda: _panel(smf.ecm, simulate.huang_ecm(1, 10, 30)),
    "quantile": lambda: _panel(smf.grouped_quantreg, simulate.zhou_quantile(2, 12, 25), **_HAC),
    "quantiles": lambda: _panel(smf.grouped_quantreg, _slopes(), q=[0.25, 0.75], **_HAC),
    "additive": lambda: _panel(smf.additive, simulate.zhou_additive(1, 12, 30), **_HAC),
    "latent classes": _latent_classes,
    "markov": lambda: _fitted(
        smf.markov,
        "y ~ x",
        moving(2, 0, 60).assign(size=lambda d: d["entity"] % 2),
        {"transitions": "size"},
        n_groups=[1, 2],
        n_init=1,
    ),
    "event_study": lambda: _fitted(
        smf.event_study, "y ~ 1", staggered([0, 1.5], 0, (80, 20)), {"adoption": "first"}
    ),
    "local_projections": lambda: _fitted(
        smf.local_projections,
        "y ~ shock",
        shocked([(0.1, 0.5), (0.7, 1.8)], 0, (30, 60)),
        {"shock": "shock", "horizons": 3},
    ),
    "breaks": lambda: _fitted(smf.breaks, "y ~ x", broken([(13, 4), (7, -2)], 0, (50, 20)), {}),
    "threshold": lambda: _fitted(
        smf.threshold, "y ~ x", switching(REGIMES[2], 0, (30, 30)), {"by": "q"}
    ),
    "pmg": lambda: _fitted(smf.pmg, "y ~ x", adjusting([1.0, 3.0], 0, (20, 40)), {}),
    "clubs": lambda: _fitted(smf.clubs, "y", walks(0, (30, 30)), {"smooth": 400}),
    "network": _network,
    "group_interaction": _group_interaction,
}


WITHOUT_PREDICTIONS = {"clubs"}


@cache
def example(name):
    """The results and their data."""
    return BUILDERS[name]()


# What a tool needs besides the results, given their data.
ARGUMENTS = {
    "classify": lambda data: {"data": data},
    "explain": lambda data: {"traits": "trait", "data": with_trait(data)},
    "distal": lambda data: {"formula": "trait", "data": with_trait(data)},
    "group_model": lambda data: {"k": 1},
    "test_n_groups": lambda data: {"reps": 2},
    "placebo": lambda data: {"reps": 2},
    "cross_validate": lambda data: {"n_origins": 2},
    "forecast": lambda data: {"data": next_period(data)},
}


def with_trait(data):
    return data.assign(trait=np.cos(data["entity"].factorize(sort=True)[0]))


def next_period(data):
    last = data[data["time"] == data["time"].max()].drop(columns="y", errors="ignore")
    if last["time"].dtype.kind in "iu":
        return last.assign(time=last["time"] + 1)
    return last.assign(time=str(pd.Period(last["time"].iloc[0]) + 1))
