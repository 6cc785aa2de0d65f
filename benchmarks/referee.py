"""Common correlated effects, long-run intervals, Arellano and Bond's lags, and ``diagnose``."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate, seconds, shown
from benchmarks.coverage import with_factor
from panelgroups import simulate

PANELS = {
    "one slope": lambda seed: simulate.noisy(100, 30, groups="one", rng=seed),
    "continuum": lambda seed: simulate.noisy(100, 30, groups="one", spread=0.4, rng=seed),
    "groups": lambda seed: simulate.noisy(100, 30, rng=seed),
    "omitted factor": lambda seed: with_factor(PANELS["one slope"](seed), seed),
}


def under_a_factor(groups: str, seed: int) -> list[bool]:
    truth = with_factor(simulate.noisy(100, 30, groups=groups, rng=seed), seed)
    fits = (smf.classo(truth.formula, truth.data, **KEYS, cce=cce).fit() for cce in (True, False))
    return [fit.n_groups == len(truth.params) for fit in fits]


def long_run(correction: str, seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(2, 100, 50, rng=seed)
    fit = smf.classo(truth.formula, truth.data, **KEYS).fit(3, bias_correction=correction)
    limits, lag, rows = fit.long_run().conf_int(), truth.params.columns[0], []
    for ours, theirs in simulate.match_groups(fit.groups, truth.groups).items():
        for term in ("x1", "x2"):
            value = truth.params.loc[theirs, term] / (1 - truth.params.loc[theirs, lag])
            low, high = limits.loc[f"g{ours}:{term}"]
            rows.append([low <= value <= high, high - low])
    return np.mean(rows, axis=0).tolist()


def deep_lags(n_periods: int, seed: int) -> list[bool]:
    truth = simulate.su_shi_phillips(2, 200, n_periods, one_group=True, rng=seed)
    model = smf.classo("y ~ [L(y) ~ lags(y, 2)] + x1 + x2", truth.data, **KEYS)
    fit = model.fit(1, gmm_steps=2)
    low, high = fit.conf_int().loc["g1:L(y)"]
    covers, rejects = (
        low <= truth.params.iloc[0, 0] <= high,
        fit.test_serial_correlation().pvalue < 0.05,
    )
    return [model.fit().n_groups == 1, covers, high - low, rejects]


def verdict(name: str, seed: int) -> bool:
    truth = PANELS[name](seed)
    return smf.classo(truth.formula, truth.data, **KEYS).fit().diagnose().verdict == name


def cost(truth: simulate.SimulatedPanel) -> float:
    def fit():
        return smf.classo(truth.formula, truth.data, **KEYS).fit()

    unit = seconds(fit, 2)
    return seconds(lambda: fit().diagnose(), 2) / unit - 1


def with_gaps(n_entities: int) -> float:
    """Seconds for ``diagnose`` with a fifth of the rows missing."""
    truth = simulate.noisy(n_entities, 20)
    data = truth.data.sample(frac=0.8, random_state=0)
    return seconds(smf.classo(truth.formula, data, **KEYS).fit().diagnose, 2, False)


def run(reps: int = 100) -> Iterator[Figure]:
    found, plain = replicate(partial(under_a_factor, "one"), reps)
    yield at_least("A factor that drives x: cce=True finds one group", found, 0.9)
    yield shown(
        "A factor that drives x: the plain fit finds one group", plain, "none: for comparison"
    )
    found = replicate(partial(under_a_factor, "three"), reps)[0]
    yield at_least("A factor that drives x: cce=True finds three groups", found, 0.85)
    for correction in ("jackknife", "analytical"):
        covers, width = replicate(partial(long_run, correction), 2 * reps)
        what = f"Design 2, (100, 50), {correction}: long-run intervals cover"
        yield covering(what, covers, width, 0.9)
    for n_periods in (8, 20):
        one, covers, width, rejects = replicate(partial(deep_lags, n_periods), 2 * reps)
        where = f"lags(y, 2) at (200, {n_periods})"
        yield at_least(f"{where}: finds one group", one, 0.9)
        yield covering(f"{where}: two-step intervals cover", covers, width, 0.9)
        yield at_most(f"{where}: the AR(2) test rejects at 5%", rejects, 0.1)
    for name in PANELS:
        yield at_least(
            f"diagnose() at (100, 30): says {name!r} when it is",
            replicate(partial(verdict, name), reps),
            0.85,
        )
    panels = {f"(100, 30), {name}": draw(0) for name, draw in PANELS.items()}
    panels |= {size: simulate.noisy(*size) for size in ((300, 30), (1000, 50), (10_000, 50))}
    panels["(100, 100), 50 regressors"] = simulate.rival(None, 100, 100, gap=1.2, n_regressors=50)
    for where, truth in panels.items():
        yield at_most(f"diagnose() at {where}: cost in default classo fits", cost(truth), 15)
    growth = with_gaps(100_000) / with_gaps(10_000)
    yield at_most("diagnose() with scattered gaps: from 10,000 to 100,000 entities", growth, 13)
