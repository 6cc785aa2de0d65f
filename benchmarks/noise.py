"""Choosing and finding groups when errors are persistent, unequal or heavy-tailed."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks import real_panels
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate, shown
from panelgroups import simulate

METHODS = {
    "mixture": smf.mixture,
    "classo, noise='auto'": partial(smf.classo, noise="auto"),
    "classo": smf.classo,
}
_REAL_TARGETS = {
    "mixture": (0.90, 0.88, 0.97),
    "classo, noise='auto'": (0.88, 0.80, 0.97),
    "classo": (0.85, None, None),
}
# Options of ``simulate.noisy``, and the least share that the mixture should classify.
VARIANTS = {
    "T = 15": ({"n_periods": 15}, 0.904),
    "persistent, 0.8": ({"persistence": 0.8}, 0.957),
    "persistent, 0.95": ({"persistence": 0.95}, 0.958),
    "unequal": ({"unequal": True}, 0.958),
    "(1000, 6)": ({"n_entities": 1000, "n_periods": 6}, 0.742),
    "close, (2000, 25)": ({"n_entities": 2000, "groups": "close"}, 0.840),
    "one group, unequal and persistent": (
        {"groups": "one", "unequal": True, "persistence": 0.8},
        None,
    ),
    "one group, by x, (1000, 10)": (
        {"n_entities": 1000, "n_periods": 10, "groups": "one", "by_x": True},
        None,
    ),
    "continuum": ({"groups": "one", "spread": 0.4}, None),
}
NUISANCES = (
    "noisy entities",
    "outliers",
    "heavy tails",
    "population weights",
    "overdispersed counts",
    "variance moves with x",
    "shocks within nests",
    "censored, with noisy entities",
)


def _model(method: str, truth: simulate.SimulatedPanel):
    return METHODS[method](truth.formula, truth.data, **KEYS)


def _real_draw(method: str, name: str, seed: int) -> list[float]:
    one, two = (real_panels.draw(name, split, seed) for split in (False, True))
    model = _model(method, two)
    found = [_model(method, one).fit().n_groups == 1, model.fit().n_groups == 2]
    return [*found, simulate.accuracy(model.fit(2).groups, two.groups)]


def real_noise(reps: int = 100) -> Iterator[Figure]:
    for method, targets in _REAL_TARGETS.items():
        for label, panels in (
            ("six panels", real_panels.PANELS),
            ("four others", real_panels.OTHERS),
        ):
            draws = np.mean(
                [replicate(partial(_real_draw, method, name), reps) for name in panels], axis=0
            )
            for what, values, target in zip(
                ("one found", "two found", "classified"), draws, targets
            ):
                title = f"{method}, {label}: {what}"
                has_target = target is not None and panels is real_panels.PANELS
                yield (
                    at_least(title, values, target)
                    if has_target
                    else shown(title, values, "none: for comparison")
                )


def _rejects(name: str, seed: int) -> list[bool]:
    models = (_model("classo", real_panels.draw(name, split, seed)) for split in (False, True))
    return [model.test_homogeneity().pvalue < 0.05 for model in models]


def homogeneity(reps: int = 100) -> Iterator[Figure]:
    panels = real_panels.PANELS | real_panels.OTHERS
    size, power = np.mean([replicate(partial(_rejects, name), reps) for name in panels], axis=0)
    yield at_most("Homogeneity test at 5%, ten panels: rejects one group", size, 0.07)
    yield at_least("Homogeneity test at 5%, ten panels: rejects two groups", power, 0.9)


def _variant_draw(method: str, options: dict, seed: int) -> list[float]:
    truth = simulate.noisy(**options, rng=seed)
    model, count = _model(method, truth), len(truth.params)
    chosen = model.fit()
    fit = chosen if chosen.n_groups == count else model.fit(count)
    if fit.n_groups < count:
        return [False, simulate.accuracy(fit.groups, truth.groups), 0.0, np.nan]
    order = [
        k
        for k, _ in sorted(
            simulate.match_groups(fit.groups, truth.groups).items(), key=lambda pair: pair[1]
        )
    ]
    errors = fit.group_params.loc[order].to_numpy() - truth.params.to_numpy()
    margins = 1.96 * fit.group_bse.loc[order].to_numpy()
    accuracy = simulate.accuracy(fit.groups, truth.groups)
    return [
        chosen.n_groups == count,
        accuracy,
        np.mean(np.abs(errors) <= margins),
        2 * margins.mean(),
    ]


def variants(reps: int = 200) -> Iterator[Figure]:
    for name, (options, classified) in VARIANTS.items():
        right, accuracy, covers, width = replicate(partial(_variant_draw, "mixture", options), reps)
        yield at_least(f"{name}: K right", right, 0.93)
        if classified is not None:
            yield at_least(f"{name}: classified", accuracy, classified)
        yield covering(f"{name}: intervals cover", covers, width, 0.92)
    plain, modelled = (
        replicate(partial(_variant_draw, method, {}), reps)[1]
        for method in ("classo", "classo, noise='auto'")
    )
    yield at_most(
        "clean design 1: share classified that noise='auto' costs classo", plain - modelled, 0.005
    )


def with_nuisance(
    name: str, n_entities: int, n_periods: int, seed: int
) -> tuple[pd.DataFrame, dict]:
    """One true group, and the model's options."""
    design = {"heavy tails": {"tail_df": 2.5}, "variance moves with x": {"by_x": True}}.get(
        name, {}
    )
    data = simulate.noisy(n_entities, n_periods, groups="one", rng=seed, **design).data
    generator, size = np.random.default_rng([seed, 1]), len(data)
    if name == "noisy entities":
        data["y"] += 99**0.5 * (data.entity < n_entities / 10) * generator.normal(size=size)
    elif name == "censored, with noisy entities":
        data["y"] += 99**0.5 * (data.entity < n_entities / 10) * generator.normal(size=size)
        return data.assign(y=data.y.clip(lower=0)), {"family": "tobit", "lower": 0}
    elif name == "outliers":
        data["y"] += 20 * (generator.random(size) < 0.01) * generator.normal(size=size)
    elif name == "population weights":
        return data.assign(people=generator.lognormal(0, 1.5, n_entities)[data.entity]), {
            "weights": "people"
        }
    elif name == "overdispersed counts":
        level = generator.normal(1, 1, n_entities)[data.entity]
        mean = np.exp(level + 0.3 * (data.x1 + data.x2))
        return data.assign(y=generator.poisson(mean * generator.exponential(size=size))), {
            "family": "poisson"
        }
    elif name == "shocks within nests":
        data["nest"] = data.entity // 5
        x1, x2, errors = (
            0.9**0.5 * generator.normal(size=(n_entities, n_periods + 1))[data.nest, data.time]
            + 0.1**0.5 * generator.normal(size=size)
            for _ in range(3)
        )
        return data.assign(x1=x1, x2=x2, y=x1 + x2 + errors), {"classify_by": "nest"}
    return data, {}


def _finds_one(name: str, shape: tuple[int, int], seed: int) -> list[bool]:
    data, options = with_nuisance(name, *shape, seed)
    return [smf.classo("y ~ x1 + x2", data, **KEYS, **options).fit().n_groups == 1]


def one_group(reps: int = 100) -> Iterator[Figure]:
    for name in NUISANCES:
        for shape in ((100, 25), (1000, 10)):
            yield at_least(
                f"Plain classo, {name}: finds one group at {shape}",
                replicate(partial(_finds_one, name, shape), reps)[0],
                0.9,
            )


def run() -> Iterator[Figure]:
    yield from real_noise()
    yield from homogeneity()
    yield from variants()
    yield from one_group()
