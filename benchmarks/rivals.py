"""Groups that survive their rivals, and continua that are not cut into groups."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks import real_panels
from benchmarks.common import KEYS, Figure, at_least, at_most, replicate, seconds, shown
from panelgroups import simulate

GAP = 1.2
# The options of ``simulate.rival``, and the share of the rows that is kept.
DESIGNS = {
    "none": ({}, 1.0),
    **{
        name: ({"rivals": name}, 1.0)
        for name in ("shocks", "trends", "curvature", "break", "dynamics", "lagged outcome")
    },
    "shocks, two regressors and gaps": ({"rivals": "shocks", "n_regressors": 2}, 0.9),
    "break, two regressors and gaps": ({"rivals": "break", "n_regressors": 2}, 0.9),
    "dynamics, two regressors and gaps": ({"rivals": "dynamics", "n_regressors": 2}, 0.95),
    **{
        f"milder {name}": ({"rivals": name, "strength": 0.5}, 1.0)
        for name in ("shocks", "trends", "curvature", "break", "dynamics")
    },
    "shocks and curvature": ({"rivals": ["shocks", "curvature"]}, 1.0),
    "trends and dynamics": ({"rivals": ["trends", "dynamics"]}, 1.0),
    "break and curvature": ({"rivals": ["break", "curvature"]}, 1.0),
}
CONTINUA = {
    "log-normal": lambda rng, n: 0.6 * rng.lognormal(0, 0.7, n),
    "gamma": lambda rng, n: rng.gamma(2, 0.4, n),
    "t(3)": lambda rng, n: 0.4 * rng.standard_t(3, n),
    "uniform": lambda rng, n: rng.uniform(-1, 1, n),
    "two groups, 90 to 10": lambda rng, n: GAP * (np.arange(n) < n / 10),
}


def _challenged(build, design: str, gap: float, seed: int):
    options, kept = DESIGNS[design]
    truth = simulate.rival(**options, gap=gap, rng=seed)
    data = truth.data.sample(frac=kept, random_state=seed)
    return build(truth.formula, data, **KEYS).fit().challenge(), truth


def design_draw(design: str, seed: int) -> list[float]:
    one, _ = _challenged(smf.mixture, design, 0.0, seed)
    two, truth = _challenged(smf.mixture, design, GAP, seed)
    others = [
        _challenged(build, design, 0.0, seed)[0] for build in (smf.classo, smf.kmeans, smf.pagfl)
    ]
    return [
        one.results.n_groups == 1,
        two.results.n_groups == 2,
        simulate.accuracy(two.results.groups, truth.groups),
        bool(one.rivals),
        *(found.verdict == "survives" for found in (one, *others)),
    ]


def known_parameters_draw(seed: int) -> list[float]:
    """The share that Bayes' rule classifies under trends and dynamics, given all but the
    entities' own effects and trends."""
    truth = simulate.rival(["trends", "dynamics"], gap=GAP, rng=seed)
    y, x = (truth.data.pivot(index="time", columns="entity", values=name) for name in ("y", "x1"))
    left = (y - x - 1.2 * x.shift()).to_numpy()[1:]
    periods = np.arange(len(left))
    whiten = np.linalg.inv(np.linalg.cholesky(0.3 ** np.abs(periods[:, None] - periods)))
    own = np.linalg.qr(whiten @ np.vander(periods, 2))[0]  # each entity's effect and trend
    net = whiten - own @ own.T @ whiten
    first, second = (
        np.sum((net @ (left - gap * x.to_numpy()[1:])) ** 2, axis=0) for gap in (0, GAP)
    )
    return [simulate.accuracy(pd.Series(1 * (second < first), y.columns), truth.groups)]


def real_draw(name: str, seed: int) -> list[bool]:
    one, two = (
        smf.mixture(truth.formula, truth.data, **KEYS).fit().challenge()
        for truth in (real_panels.draw(name, split, seed) for split in (False, True))
    )
    return [bool(one.rivals), two.verdict == "survives"]


def continuum_draw(name: str, n_entities: int, seed: int) -> list[int]:
    data = simulate.rival(None, n_entities, rng=seed).data
    data["y"] += CONTINUA[name](np.random.default_rng([seed, 1]), n_entities)[data.entity] * data.x1
    return [smf.mixture("y ~ x1", data, **KEYS).fit().n_groups]


def timings() -> Iterator[Figure]:
    for build in (smf.classo, smf.mixture):
        for name in (None, "shocks", "break"):
            times = {}
            for n_entities in (1000, 10_000)[: 2 if name == "break" else 1]:
                truth = simulate.rival(name, n_entities, 50, gap=GAP, n_regressors=2)

                def fit(build=build, truth=truth):
                    return build(truth.formula, truth.data, **KEYS).fit()

                times[n_entities] = seconds(fit().challenge, 3), seconds(fit, 3)
            title = f"{build.__self__.__name__}, rival {name}"
            yield at_most(f"{title}: default fits at (1000, 50)", np.divide(*times[1000]), 10)
            if len(times) > 1:
                yield at_most(
                    f"{title}: ten times the entities", times[10_000][0] / times[1000][0], 13
                )


def run(reps: int = 50) -> Iterator[Figure]:
    for design in DESIGNS:
        count = 4 * reps if design == "none" else reps
        one, two, accuracy, alarms, *survives = replicate(partial(design_draw, design), count)
        yield at_least(f"{design}: mixture finds one group", one, 0.9)
        yield at_least(f"{design}: mixture finds two", two, 0.9)
        yield at_least(f"{design}: classified", accuracy, 0.97)
        if design == "trends and dynamics":
            best = replicate(known_parameters_draw, count)[0]
            yield shown(f"{design}: classified with the true slopes and noise", best)
        worst = max(survives, key=np.mean)
        yield at_most(f"{design}: false groups survive, worst of four estimators", worst, 0.1)
        if design == "none":
            yield at_most("none: a rival is found", alarms, 0.07)
    draws = [replicate(partial(real_draw, name), reps) for name in real_panels.PANELS]
    alarms, survives = np.mean(draws, axis=0)
    yield at_most("Real noise, six panels: a rival is found", alarms, 0.15)
    yield at_least("Real noise, six panels: two groups survive", survives, 0.8)
    for name in CONTINUA:
        for n_entities, target in ((100, 0.9), (500, 0.8)):
            counts = replicate(partial(continuum_draw, name, n_entities), 2 * reps)[0]
            title = f"Slopes {name}, N = {n_entities}: count right"
            if name == "uniform":
                yield shown(title, counts == 1, "none: reported")
            elif name.startswith("two"):
                yield at_least(title, counts == 2, 0.95)
            else:
                yield at_least(title, counts == 1, target)
    yield from timings()
