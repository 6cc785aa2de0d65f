"""Groups or a continuum, for counts, choices and trajectories."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import panelgroups.formula.api as smf
from benchmarks.classes import short_panel
from benchmarks.common import (
    KEYS,
    Figure,
    at_least,
    at_most,
    covering,
    replicate,
    replication_data,
    seconds,
    shown,
)

FAMILIES = {
    "levels": "logit",
    "habit": "logit",
    "frailty": "poisson",
    "fan": "poisson",
    "growth": "gaussian",
    "skewed growth": "gaussian",
    "quadratic": "logit",
    "gaps": "logit",
    "sure zeros": "zip",
    "3,000 entities": "logit",
}
_DRAWS = 10
_LME4 = """
suppressMessages(library(lme4)); d <- read.csv("{path}")
cat(system.time(glmer(poor ~ wave + (1 | id), d, binomial, nAGQ = 50))[["elapsed"]])
"""


def paths(design: str, n_groups: int, seed: int, n_entities: int = 600) -> pd.DataFrame:
    """Eight periods. With two groups, a random half turns up with age and the others down."""
    rng = np.random.default_rng([seed, n_groups])
    n_entities = 3000 if design == "3,000 entities" else n_entities
    age = np.linspace(-1, 1, 8)
    u, v = rng.normal(size=(2, n_entities, 1))
    turn = rng.choice([-1.0, 1.0], (n_entities, 1)) * (n_groups - 1)

    def chosen(index: np.ndarray) -> np.ndarray:
        return 1 * (rng.random(index.shape) < special.expit(index))

    if design == "habit":
        y = np.zeros((n_entities, 1))
        for at in [*[-1.0] * 20, *age]:
            y = np.hstack([y, chosen(-1 + u + 1.5 * y[:, -1:] + 2 * turn * at)])
        y = y[:, -8:]
    elif FAMILIES[design] == "logit":
        bend = 1.5 * age**2 if design == "quadratic" else 0.0
        y = chosen(-0.5 + 1.5 * u + 2 * turn * age - bend)
    elif design == "frailty":
        y = rng.poisson(rng.exponential(size=u.shape) * np.exp(0.3 + 0.8 * turn * age))
    elif FAMILIES[design] != "gaussian":
        y = rng.poisson(np.exp(0.3 + 0.6 * u + (0.4 * v + turn) * age))
        y = y * (rng.random(y.shape) > 0.25) if design == "sure zeros" else y
    else:
        level = u if design == "growth" else np.exp(0.7 * u)
        y = level + (0.5 * v + 1.2 * turn) * age + rng.normal(size=(n_entities, 8))
    data = _long(y, age).assign(turn=np.repeat(turn, 8))
    return data.sample(frac=0.75, random_state=seed) if design == "gaps" else data


def _long(y: np.ndarray, age: np.ndarray) -> pd.DataFrame:
    entity, time = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"entity": entity, "time": time, "age": age[time], "y": y.ravel()})


def model(design: str, data: pd.DataFrame):
    formula = "y ~ age + I(age**2)" if design == "quadratic" else "y ~ age"
    return smf.mixture(formula, data, **KEYS, family=FAMILIES[design], entity_effects=False)


def count_draw(design: str, seed: int) -> list[bool]:
    one, two = (model(design, paths(design, count, seed)).fit() for count in (1, 2))
    return [
        one.structure == "continuum",
        one.challenge().results.n_groups == 1,
        two.challenge().results.n_groups == 2,
    ]


def three_groups_draw(family: str, seed: int) -> list[bool]:
    rng = np.random.default_rng(seed)
    age = np.linspace(-1, 1, 8)
    level, slope = np.array([[-2.0, 0.0], [0.0, 2.5], [1.5, -1.0]])[rng.integers(3, size=600)].T
    index = level[:, None] + slope[:, None] * age
    y = rng.poisson(np.exp(index / 2)) if family == "poisson" else 1 * (rng.logistic(index) > 0)
    fit = smf.mixture("y ~ age", _long(y, age), **KEYS, family=family, entity_effects=False).fit()
    challenge = fit.challenge()
    return [
        fit.structure == "groups",
        challenge.verdict == "survives" and challenge.results.n_groups == 3,
    ]


def interval_draw(design: str, n_entities: int, seed: int) -> list[float]:
    fit = model(design, paths(design, 2, seed, n_entities)).fit(2, spread=True)
    order = np.argsort(fit.group_params["age"].to_numpy())
    level, slope = {"levels": (-0.5, 2.0), "fan": (0.3, 1.0)}[design]
    errors = fit.group_params.to_numpy()[order] - [[level, -slope], [level, slope]]
    margins = 1.96 * fit.group_bse.to_numpy()[order]
    return [np.mean(np.abs(errors) < margins), 2 * np.nanmean(margins)]


def entity_draw(family: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    age = np.linspace(-1, 1, 8)
    slopes = rng.choice([-1.0, 1.0], 300) + 0.4 * rng.normal(size=300)
    index = 0.3 + 0.6 * rng.normal(size=(300, 1)) + slopes[:, None] * age
    y = rng.poisson(np.exp(index)) if family == "poisson" else rng.normal(index)
    model = smf.mixture("y ~ age", _long(y, age), **KEYS, family=family, entity_effects=False)
    ends = model.fit(2, spread=True).shrunken_conf_int()["age"]
    return [
        np.mean((ends["lower"] < slopes) & (slopes < ends["upper"])),
        np.mean(ends["upper"] - ends["lower"]),
    ]


def timings() -> Iterator[Figure]:
    def fit(family: str, **options: object) -> float:
        data = short_panel("poisson" if family == "negbin" else family, 1.0, 0, 2000)
        return seconds(lambda: smf.mixture("y ~ x", data, **KEYS, family=family).fit(**options), 1)

    logit = fit("logit", spread=False)
    for family in ("logit", "probit", "negbin"):
        whole = fit(family)
        yield at_most(f"{family} at (2000, 8): in logits without the check", whole / logit, 3)
        yield at_most(f"{family} at (2000, 8): over no check", whole / fit(family, spread=False), 3)
    health = replication_data("health.csv")
    if health is None:
        return
    health["poor"] = 1 * (health["health"] >= 4)
    keys = {"entity": "id", "time": "wave", "family": "logit", "entity_effects": False}
    ours = seconds(lambda: smf.mixture("poor ~ wave", health, **keys).fit(1, random="1"))
    yield shown("A random intercept in the health panel: seconds", ours)
    if shutil.which("Rscript") is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        health.to_csv(path := Path(folder) / "health.csv")
        done = subprocess.run(
            ["Rscript", "-e", _LME4.format(path=path)], capture_output=True, text=True
        )
    if not done.returncode:
        yield at_least(
            "A random intercept in the health panel: times faster than lme4",
            float(done.stdout) / ours,
            30,
        )


def run() -> Iterator[Figure]:
    yield from timings()
    for design in FAMILIES:
        said, one, two = replicate(partial(count_draw, design), _DRAWS)
        yield at_least(f"{design}, one group: fit() says continuum", said, 0.9)
        yield at_least(f"{design}, one group: right after challenge()", one, 0.9)
        yield at_least(f"{design}, two groups: right after challenge()", two, 0.9)
    for family in ("logit", "poisson"):
        said, kept = replicate(partial(three_groups_draw, family), _DRAWS)
        yield at_least(f"Three groups without a spread, {family}: fit() says groups", said, 0.9)
        yield at_least(f"Three groups without a spread, {family}: they survive", kept, 0.9)
    for design, count in (("levels", 600), ("fan", 600), ("fan", 80)):
        covered, width = replicate(partial(interval_draw, design, count), 100)
        what = f"{design}, two groups with a spread, N = {count}"
        yield covering(f"{what}: coverage", covered, width, 0.92)
    for family in ("poisson", "gaussian"):
        covered, width = replicate(partial(entity_draw, family), 20)
        yield covering(f"Entities' own slopes, {family}: coverage", covered, width, 0.92)
