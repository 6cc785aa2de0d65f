"""Wald sets for membership, intervals in hard cases, and the size and power of the tests."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from linearmodels.datasets import munnell

import panelgroups.formula.api as smf
from benchmarks import real_panels
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate
from panelgroups import simulate


def _counts(rng: int) -> simulate.SimulatedPanel:
    truth = simulate.noisy(60, rng=rng)
    data, slopes = truth.data, truth.params.loc[truth.groups[truth.data.entity]].to_numpy()
    data["y"] = np.random.default_rng([rng, 3]).poisson(
        np.exp(0.5 + (slopes * data[["x1", "x2"]]).sum(axis=1) / 2)
    )
    return truth


# Options of ``simulate.noisy``, and the largest average size that the set should have.
_SETS = {
    "(100, 15)": ({"n_periods": 15}, 2.05),
    "(100, 25)": ({}, 1.55),
    "(100, 50)": ({"n_periods": 50}, 1.08),
    "persistent, 0.8": ({"persistence": 0.8}, None),
    "persistent, 0.5, T = 60": ({"persistence": 0.5, "n_periods": 60}, None),
    "by x": ({"by_x": True}, None),
    "t(3)": ({"tail_df": 3}, None),
    "unequal": ({"unequal": True}, None),
}
_OTHER_MODELS = {
    "classo, (100, 25)": (smf.classo, partial(simulate.su_shi_phillips, 1, 100, 25), {}),
    "probit, (60, 50)": (
        smf.classo,
        partial(simulate.su_shi_phillips, 3, 60, 50),
        {"family": "probit"},
    ),
    "Poisson, (60, 25)": (smf.classo, _counts, {"family": "poisson"}),
    "Huber, (60, 25)": (smf.classo, partial(simulate.noisy, 60, tail_df=3), {"family": "huber"}),
    "GMM, (60, 50)": (smf.classo, partial(simulate.su_shi_phillips, 4, 60, 50), {}),
    "a factor, (60, 30)": (
        smf.classo,
        lambda rng: with_factor(simulate.noisy(60, 30, rng=rng), rng),
        {"n_factors": 1},
    ),
    "coint, (50, 40)": (smf.coint, partial(simulate.huang_cointegration, 1, 50, 40), {}),
}
_ONE_GROUP = {
    "clean": {},
    "persistent, 0.8": {"persistence": 0.8},
    "unequal and persistent": {"unequal": True, "persistence": 0.8},
    "by x, (1000, 10)": {"n_entities": 1000, "n_periods": 10, "by_x": True},
    "by x": {"by_x": True},
    "t(3)": {"tail_df": 3},
}


def with_factor(truth: simulate.SimulatedPanel, seed: int) -> simulate.SimulatedPanel:
    """Adds one common factor, which also drives both regressors."""
    data, generator = truth.data, np.random.default_rng([seed, 2])
    factor = generator.normal(size=data.time.max() + 1)[data.time]
    loadings = generator.normal(1, 1, (3, data.entity.max() + 1))[:, data.entity] * factor
    slopes = truth.params.loc[truth.groups[data.entity]].to_numpy()
    data["y"] += loadings[0] + (slopes * loadings[1:].T).sum(axis=1)
    data[["x1", "x2"]] += loadings[1:].T
    return truth


def _set_draw(build, draw, options: dict, seed: int) -> list[float]:
    truth = draw(rng=seed)
    fit = build(truth.formula, truth.data, **KEYS, **options).fit(len(truth.params))
    sets, ours = (
        fit.conf_set_membership(method="wald"),
        simulate.match_groups(truth.groups, fit.groups),
    )
    covers = fit.n_groups == len(truth.params) and sets.contains(truth.groups.map(ours))
    return [covers, sets.sizes.mean()]


def wald_sets(reps: int = 300) -> Iterator[Figure]:
    for name, (design, most) in _SETS.items():
        covers, sizes = replicate(
            partial(_set_draw, smf.mixture, partial(simulate.noisy, **design), {}), reps
        )
        yield covering(f"Wald set, {name}: covers", covers, sizes, 0.93, "size")
        if most is not None:
            yield at_most(f"Wald set, {name}: groups per entity", sizes, most)
    draws = [
        replicate(
            partial(_set_draw, smf.mixture, lambda rng, n=name: real_panels.draw(n, True, rng), {}),
            reps // 5,
        )
        for name in real_panels.PANELS
    ]
    what = "Wald set, six real panels with two groups: covers"
    yield covering(what, *np.mean(draws, axis=0), 0.9, "size")
    fit = smf.mixture("D(UNEMP) ~ D(np.log(GSP))", munnell.load(), "STATE", "YR").fit()
    yield at_least(
        "Okun's law: states that the Wald set settles",
        (fit.conf_set_membership().sizes == 1).sum(),
        17,
    )
    yield at_least(
        "Okun's law: states over 95% sure", (fit.group_probabilities.max(axis=1) > 0.95).sum(), 40
    )


def other_models(reps: int = 100) -> Iterator[Figure]:
    for name, model in _OTHER_MODELS.items():
        covers, sizes = replicate(partial(_set_draw, *model), reps)
        yield covering(f"Wald set after {name}: covers", covers, sizes, 0.9, "size")


def _jackknife_draw(build, seed: int) -> np.ndarray:
    truth = simulate.su_shi_phillips(2, 100, 25, rng=seed)
    fit = build(truth.formula, truth.data, **KEYS).fit(3, bias_correction="jackknife")
    true = truth.params.loc[
        pd.Series(simulate.match_groups(fit.groups, truth.groups)).sort_index()
    ].to_numpy()
    low, high = (limit.reshape(true.shape) for limit in fit.conf_int().to_numpy().T)
    return np.append(((low <= true) & (true <= high)).mean(axis=0), (high - low).mean(axis=0))


def _small_group_draw(size: int, seed: int) -> list[float]:
    data = simulate.noisy(30, 25, groups="one", unequal=True, persistence=0.5, rng=seed).data
    fit = smf.classo("y ~ x1 + x2", data, **KEYS).fit(groups=pd.Series(np.arange(30) < size))
    low, high = fit.conf_int().loc["g2:x1"]
    return [low <= 1 <= high, high - low]


def intervals(reps: int = 400) -> Iterator[Figure]:
    for name, build in (("classo", smf.classo), ("mixture", smf.mixture)):
        covers, widths = np.split(replicate(partial(_jackknife_draw, build), reps), 2)
        for term, values, width in zip(("the lag", "x1", "x2"), covers, widths):
            yield covering(
                f"Jackknifed {name}, design 2: intervals cover {term}", values, width, 0.92
            )
    for size in (2, 3, 5):
        covers, widths = replicate(partial(_small_group_draw, size), reps)
        yield covering(f"A group of {size}: intervals cover", covers, widths, 0.9)


def _size_draw(design: dict, seed: int) -> list[bool]:
    model = smf.classo("y ~ x1 + x2", simulate.noisy(**design, groups="one", rng=seed).data, **KEYS)
    return [
        model.test_homogeneity().pvalue < 0.05,
        model.fit(2).test_equal_groups(method="split").pvalue < 0.05,
    ]


def _real_size_draw(name: str, seed: int) -> list[bool]:
    truth = real_panels.draw(name, False, seed)
    return [smf.classo(truth.formula, truth.data, **KEYS).test_homogeneity().pvalue < 0.05]


def _power_draw(seed: int) -> list[bool]:
    data = simulate.noisy(100, 24, groups="one", rng=seed).data
    data["y"] += 0.3 * data.x1 * (data.entity < 50)
    return [smf.classo("y ~ x1 + x2", data, **KEYS).test_homogeneity().pvalue < 0.05]


def tests(reps: int = 400) -> Iterator[Figure]:
    for name, design in _ONE_GROUP.items():
        for test, rejects in zip(
            ("homogeneity", "split"), replicate(partial(_size_draw, design), reps)
        ):
            yield at_most(f"one group, {name}: the {test} test rejects", rejects, 0.1)
    draws = [
        replicate(partial(_real_size_draw, name), reps // 10)[0]
        for name in real_panels.PANELS | real_panels.OTHERS
    ]
    yield at_most(
        "one group, real noise: the homogeneity test rejects", np.mean(draws, axis=0), 0.1
    )
    yield at_least(
        "two groups 0.3 apart: the homogeneity test rejects", replicate(_power_draw, reps)[0], 0.65
    )


def run() -> Iterator[Figure]:
    for part in (wald_sets, other_models, intervals, tests):
        yield from part()
