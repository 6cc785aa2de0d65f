"""Membership sets, the bootstrap and the bias corrections."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import panelgroups.formula.api as smf
from benchmarks import baselines
from benchmarks.common import (
    KEYS,
    Figure,
    at_least,
    at_most,
    covering,
    first_coefficient,
    replicate,
    replication_data,
    seconds,
    shown,
    yardstick,
)
from benchmarks.membership_table import covers
from panelgroups import simulate


def membership(t: int, seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(1, 100, t, rng=seed)
    found = smf.classo(truth.formula, truth.data, **KEYS).fit(3).conf_set_membership()
    return [covers(found, truth), found.sizes.mean()]


def bootstrap(seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(1, 100, 15, rng=seed)
    model = smf.classo(truth.formula, truth.data, **KEYS)
    fits = [
        model.fit(3, cov_type="bootstrap", cov_kwds={"reps": 199, "method": method}, progress=False)
        for method in ("pairs", "wild")
    ]
    return [value for fit in fits for value in first_coefficient(fit, truth)[2:]]


def bias(seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(2, 100, 25, rng=seed)
    model = smf.classo(truth.formula, truth.data.query("time >= 0"), **KEYS)
    fits = [
        model.fit(groups=truth.groups, bias_correction=c) for c in (None, "jackknife", "analytical")
    ]
    return [first_coefficient(fit, truth)[0] for fit in fits]


def timings() -> Iterator[Figure]:
    data = simulate.su_shi_phillips(1, 100, 25).data
    model, arrays = smf.classo("y ~ x1 + x2", data, **KEYS), baselines.demeaned(data, ["x1", "x2"])
    draws = seconds(lambda: model.fit(3, cov_type="bootstrap", progress=False), 2)
    single = seconds(lambda: baselines.classo(*arrays, 3), 2)
    yield at_most("999 reclassifying draws at (100, 25): in single cvxpy fits", draws / single, 10)

    truth = simulate.dzemski_okui(1000, 60)
    for build in (smf.classo, smf.kmeans):

        def fit(build=build):
            return build(truth.formula, truth.data, **KEYS, entity_effects=False).fit(4)

        ratio = seconds(fit().conf_set_membership, 2) / seconds(fit)
        yield at_most(
            f"MVT sets at N = 1,000, K = 4: in {build.__self__.__name__} fits", ratio, 100
        )

    data = replication_data("democracy_growth.csv")
    if data is not None:
        data = data.rename(columns={"country": "entity", "year": "time", "log_gdp": "y"})
        search = seconds(
            lambda: smf.classo("y ~ democracy + L(y)", data, **KEYS, time_effects=True).fit(
                range(1, 6)
            )
        )
        lagged = data.assign(lag=data.groupby("entity")["y"].shift()).dropna()
        ratio = search / yardstick(lagged, ["democracy", "lag"], time_effects=True)
        yield at_most("Democracy and growth, K = 1 to 5: in two-way PanelOLS fits", ratio, 30)


def run() -> Iterator[Figure]:
    for t, most in [(25, None), (50, 1.55), (100, 1.02)]:
        covered, size = replicate(partial(membership, t), 300)
        what = f"Design 1 (100, {t}): the 95% set holds every true label"
        yield covering(what, covered, size, 0.93, "size")
        if most is not None:
            yield at_most(f"Design 1 (100, {t}): groups per entity in the set", size, most)
    found = replicate(bootstrap, 200).reshape(2, 2, -1)
    for method, draws, target in zip(("pairs", "wild"), found, (0.92, 0.9)):
        yield covering(
            f"Design 1 (100, 15): coverage of 95% {method} bootstrap intervals", *draws, target
        )
    raw, *corrected = replicate(bias, 500)
    yield shown("Design 2 (100, 25), known groups: bias of the lag's coefficient", raw)
    for name, left in zip(("jackknife", "analytical correction"), corrected):
        yield at_least(
            f"Design 2 (100, 25), known groups: share removed by the {name}",
            1 - np.abs(left.mean() / raw.mean()),
            2 / 3,
        )
    yield from timings()
