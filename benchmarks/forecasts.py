"""Forecasts beside those from the true parameters, on real panels, and what they cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks import real_panels
from benchmarks.common import KEYS, Figure, at_most, covering, replicate, shown, time_ratio

STEPS = 5
# The slopes of n entities, and the errors' autocorrelation.
DESIGNS = {
    "Groups": (lambda rng, n: 1.0 + np.arange(n) % 2, 0.0),
    "A continuum": (lambda rng, n: rng.normal(1, 0.7, n), 0.0),
    "Persistent errors": (lambda rng, n: 1.0 + np.arange(n) % 2, 0.9),
}


def simulated(design: str, seed: int, n_entities: int = 200, n_periods: int = 30) -> pd.DataFrame:
    """``surprise`` is the error of the forecast from the true parameters, one step ahead."""
    rng = np.random.default_rng(seed)
    slopes, rho = DESIGNS[design]
    x, surprise = rng.normal(size=(2, n_entities, n_periods + STEPS))
    errors = surprise.copy()
    errors[:, 0] /= np.sqrt(1 - rho**2)
    for t in range(1, errors.shape[1]):
        errors[:, t] += rho * errors[:, t - 1]
    y = rng.normal(size=(n_entities, 1)) + slopes(rng, n_entities)[:, None] * x + errors
    index = pd.MultiIndex.from_product(map(range, y.shape), names=list(KEYS.values()))
    columns = {"y": y.ravel(), "x": x.ravel(), "surprise": surprise.ravel()}
    return pd.DataFrame(columns, index).reset_index()


def design_draw(design: str, seed: int) -> list[float]:
    data = simulated(design, seed)
    fit = smf.mixture("y ~ x", data[data.time < 30], **KEYS).fit()
    table = fit.forecast(data).join(data.set_index(list(KEYS.values())))
    first, last = (table.xs(period, level="time") for period in (30, 29 + STEPS))
    found = [np.sqrt(np.mean((first.y - first["mean"]) ** 2) / np.mean(first.surprise**2))]
    for rows in (first, last):
        found += [rows.y.between(rows.lower, rows.upper).mean(), (rows.upper - rows.lower).mean()]
    return found


def on_real_panels() -> Iterator[Figure]:
    for name, (load, entity, time, codes, *_) in (real_panels.PANELS | real_panels.OTHERS).items():
        if name.endswith("no period means"):
            continue
        outcome, *regressors = (
            f"D({code.replace('log(', 'np.log(')})" for code in codes.split(", ")
        )
        fit = smf.mixture(f"{outcome} ~ {' + '.join(regressors)}", load(), entity, time).fit()
        table = fit.cross_validate(n_origins=2 if fit.nobs < 8 * len(fit.groups) else 5).table
        yield at_most(f"{name}: the mixture's RMSE over the pooled", table.ratio["this fit"], 1.03)
        yield shown(f"{name}: entity by entity", table.ratio["entity by entity"])


def timings() -> Iterator[Figure]:
    data = simulated("Groups", 0, 1000, 50)
    fit = smf.mixture("y ~ x", data, **KEYS).fit()

    def fits() -> None:
        for origin in range(49, 54):
            again = fit.refit(data[data.time <= origin])
            again.refit(n_groups=1, spread=False)
            again.model.mean_group()

    cost = time_ratio(fit.cross_validate, fits, 5)
    yield at_most("Cross-validation at (1000, 50): over its fits", cost, 1.5)
    data = simulated("Groups", 0, 100_000)
    past, future = data[data.time < 30], data[data.time == 30]
    for build in (smf.mixture, smf.classo):

        def fitted(build=build):
            return build("y ~ x", past, **KEYS).fit()

        cost = time_ratio(partial(fitted().forecast, future), fitted, 3)
        yield at_most(f"{build.__self__.__name__}, 100,000 entities: forecast over fit", cost, 1)


def run(reps: int = 100) -> Iterator[Figure]:
    for design in DESIGNS:
        ratio, *intervals = replicate(partial(design_draw, design), reps)
        yield at_most(f"{design}: RMSE over the true parameters'", ratio, 1.07)
        yield covering(f"{design}: intervals cover, one step ahead", *intervals[:2], 0.93)
        yield covering(f"{design}: intervals cover, five steps ahead", *intervals[2:], 0.93)
    yield from on_real_panels()
    yield from timings()
