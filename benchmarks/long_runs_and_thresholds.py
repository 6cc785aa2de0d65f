"""The pooled mean group and thresholds: the count, intervals, sets and tests."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate, shown
from benchmarks.responses import by_group, frame, persistent

REPS = 200
_ERRORS = {
    "default": {},
    "published": {"cov_type": "unadjusted"},
    "jackknife": {"bias_correction": "jackknife"},
}
REGIMES = {1: [(0.0, 1.0, 2.0)], 2: [(-0.5, 1.0, 2.0), (0.5, 2.0, 1.0)]}  # threshold and slopes


def adjusting(long_runs, seed: int, shape=(60, 40), root: float = 1.0) -> pd.DataFrame:
    """Speeds from -0.2 to -0.8, own short runs and variances, and a regressor with that root."""
    rng = np.random.default_rng(seed)
    count, length = shape[0], shape[1] + 50
    theta = by_group(long_runs, count)[:, 0]
    speeds, impacts, deviations, levels = (
        rng.uniform(*limits, count) for limits in ((-0.8, -0.2), (0, 1), (0.5, 1.5), (-1, 1))
    )
    x, y = np.zeros((2, count, length))
    for t in range(1, length):
        x[:, t] = root * x[:, t - 1] + rng.normal(size=count)
        change = speeds * (y[:, t - 1] - theta * x[:, t]) + impacts * (x[:, t] - x[:, t - 1])
        y[:, t] = y[:, t - 1] + change + levels + deviations * rng.normal(size=count)
    return frame(y=y[:, 50:], x=x[:, 50:])


def switching(regimes, seed: int, shape=(60, 40), rho: float = 0.0) -> pd.DataFrame:
    """``rho`` is the persistence of the regressor, the threshold variable and the errors."""
    rng = np.random.default_rng(seed)
    thresholds, below, above = (by_group(part, shape[0]) for part in zip(*regimes))
    x, q, errors = (persistent(rng, rho, shape) for _ in range(3))
    y = np.where(q > thresholds, above, below) * x + errors + rng.normal(size=below.shape)
    return frame(y=y, x=x, q=q)


def _kinds(fit, count: int) -> np.ndarray:
    """The true group of most members of each fitted one."""
    return (fit.groups.index.to_series() % count).groupby(fit.groups).mean().round().to_numpy(int)


def _long_run_draw(truth, design, seed: int) -> list[float]:
    """Whether the count is right; then for each kind of errors, coverage and width."""
    model = smf.pmg("y ~ x", adjusting(truth, seed, **design), **KEYS)
    chosen = model.fit()
    found = [chosen.n_groups == len(truth)]
    for options in _ERRORS.values():
        fit = chosen if found[0] and not options else model.fit([len(truth)], **options)
        lower, upper = fit.conf_int().to_numpy().T
        wanted = np.take(truth, _kinds(fit, len(truth)))
        found += [np.mean((lower < wanted) & (wanted < upper)), np.mean(upper - lower)]
    return found


def _long_run_tools(seed: int) -> list[float]:
    data = adjusting([1.0, 2.0], seed, (60, 43))
    past = data.query("time <= 40")
    fit = smf.pmg("y ~ x", past, **KEYS).fit(2)
    later = data.query("time > 40")
    table = fit.forecast(later.drop(columns="y"))
    outcomes = later["y"].to_numpy()
    truth = np.argsort(_kinds(fit, 2))[fit.groups.index % 2]
    sets = fit.conf_set_membership().table.to_numpy()
    one = smf.pmg("y ~ x", adjusting([1.0], seed), **KEYS).fit(1)
    return [
        np.mean((table["lower"] < outcomes) & (outcomes < table["upper"])),
        np.mean(table["upper"] - table["lower"]),
        sets[np.arange(60), truth].all(),
        sets.sum(axis=1).mean(),
        one.test_hausman().pvalue < 0.05,
    ]


def _threshold_draw(truth, design, seed: int) -> list[float]:
    model = smf.threshold("y ~ x", switching(truth, seed, **design), **KEYS, by="q")
    chosen = model.fit()
    fit = model.fit(len(truth), n_thresholds=1)
    wanted = np.array(truth)[_kinds(fit, len(truth))]
    sets = fit.threshold_sets
    lower, upper = fit.conf_int().to_numpy().T
    slopes = wanted[:, 1:].ravel()
    return [
        chosen.n_groups == len(truth),
        all(len(own) == 1 for own in chosen.thresholds.values()),
        np.mean((sets["lower"] <= wanted[:, 0]) & (wanted[:, 0] < sets["upper"])),
        np.mean(sets["upper"] - sets["lower"]),
        np.mean((lower < slopes) & (slopes < upper)),
        np.mean(upper - lower),
    ]


def _no_threshold(design, seed: int) -> list[float]:
    fit = smf.threshold("y ~ x", switching([(0, 1, 1)], seed, **design), **KEYS, by="q").fit(1)
    return [fit.test_thresholds(1, rng=seed)["pvalue"].iloc[0] <= 0.05, len(fit.thresholds[1]) > 0]


def by_size(seed: int, has_groups: bool, moves: float = 0.3, shape=(100, 30)) -> pd.DataFrame:
    """The slope is 1 or 2: by a threshold in ``q``, which ``moves`` so much, or by true groups."""
    rng = np.random.default_rng(seed)
    q = rng.normal(size=(shape[0], 1)) + moves * rng.normal(size=shape)
    x = rng.normal(size=shape)
    slopes = by_group([1, 2], shape[0]) if has_groups else np.where(q > 0, 2, 1)
    return frame(y=slopes * x + rng.normal(size=shape), x=x, q=q)


def _verdict(has_groups: bool, moves: float, seed: int) -> bool:
    fit = smf.mixture("y ~ x", by_size(seed, has_groups, moves), **KEYS).fit()
    return fit.challenge(thresholds="q").verdict == "survives"


def long_run_intervals() -> Iterator[Figure]:
    cases = {
        "one group": ([1.0], {}),
        "two groups": ([1.0, 2.0], {}),
        "two groups, a stationary regressor": ([1.0, 2.0], {"root": 0.8}),
        "close groups": ([1.0, 1.3], {}),
        "one group, (12, 40)": ([1.0], {"shape": (12, 40)}),
        "one group, (60, 20)": ([1.0], {"shape": (60, 20)}),
    }
    for name, (truth, design) in cases.items():
        is_main = name in ("one group", "two groups")
        right, *rest = replicate(
            partial(_long_run_draw, truth, design), REPS if is_main else REPS // 2
        )
        what = f"Long run, {name}: finds the count"
        yield at_least(what, right, 0.9) if is_main else shown(what, right, "reference")
        for label, covers, widths in zip(_ERRORS, rest[::2], rest[1::2]):
            target = 0.9 if is_main and label == "default" else "reference"
            yield covering(f"Long run, {name}: {label} intervals cover", covers, widths, target)


def long_run_tools() -> Iterator[Figure]:
    forecasts, widths, sets, sizes, hausman = replicate(_long_run_tools, REPS // 2)
    yield covering("Long run, two groups: forecasts cover", forecasts, widths, 0.92)
    yield covering(
        "Long run, two groups: the joint set of labels covers", sets, sizes, 0.92, "size"
    )
    yield shown("Long run, one group: Hausman's test rejects", hausman, "0.05")


def thresholds() -> Iterator[Figure]:
    for name, (truth, design) in {
        "one group": (REGIMES[1], {}),
        "two groups": (REGIMES[2], {}),
        "two groups, persistent": (REGIMES[2], {"rho": 0.7}),
        "close groups": ([(-0.5, 1.0, 2.0), (0.5, 1.0, 2.0)], {}),
        "one group, (10, 40)": (REGIMES[1], {"shape": (10, 40)}),
        "one group, (60, 8)": (REGIMES[1], {"shape": (60, 8)}),
    }.items():
        found = replicate(partial(_threshold_draw, truth, design), REPS // 2)
        what = f"Thresholds, {name}: finds the count"
        yield (
            shown(what, found[0], "reference")
            if name == "close groups"
            else at_least(what, found[0], 0.9)
        )
        yield shown(f"Thresholds, {name}: finds one threshold in each group", found[1], "reference")
        yield covering(f"Thresholds, {name}: their sets cover", *found[2:4], 0.92)
        yield covering(f"Thresholds, {name}: slopes' intervals cover", *found[4:], 0.92)
    for name, design in {
        "": {},
        ", persistent": {"rho": 0.7},
        ", (8, 40)": {"shape": (8, 40)},
    }.items():
        rejects, finds = replicate(partial(_no_threshold, design), REPS)
        yield at_most(f"No threshold{name}: the test rejects", rejects, 0.08)
        yield at_most(f"No threshold{name}: fit() finds one", finds, 0.05)
    for moves in (0.0, 0.3):
        case = f"Rival in a variable that moves by {moves}"
        yield at_most(
            f"{case}: a threshold survives as groups",
            replicate(partial(_verdict, False, moves), 30),
            0.1,
        )
        yield at_least(
            f"{case}: true groups survive", replicate(partial(_verdict, True, moves), 30), 0.9
        )


def run() -> Iterator[Figure]:
    yield from long_run_intervals()
    yield from long_run_tools()
    yield from thresholds()
