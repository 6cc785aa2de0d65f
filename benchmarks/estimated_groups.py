"""Intervals and sets of the models beyond the regression, where the groups are estimated."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, covering, replicate, shown

# The gap between two groups. When they are close, about a fifth of the entities are misplaced.
EVENT_GAPS = {"one group": 0.0, "distant groups": 3.0, "close groups": 0.85}
CLASS_GAPS = {"one group": 0.0, "distant groups": 1.5, "close groups": 0.72}


def adoption(gap: float, seed: int, n_entities: int = 400) -> pd.DataFrame:
    """Three quarters adopt between periods 6 and 10 of 16. Odd entities gain ``gap`` more."""
    rng = np.random.default_rng(seed)
    entity, time = np.indices((n_entities, 16)).reshape(2, -1)
    treated = (entity < 0.75 * n_entities) & (time >= rng.integers(6, 11, n_entities)[entity])
    y = rng.normal(size=n_entities)[entity] + treated * (1 + gap * (entity % 2))
    return pd.DataFrame({"entity": entity, "time": time, "d": 1 * treated, "y": rng.normal(y)})


def counts(gap: float, seed: int, n_entities: int = 400) -> pd.DataFrame:
    """Six periods. The slope is zero, or ``gap`` for odd entities."""
    rng = np.random.default_rng(seed)
    entity, time = np.indices((n_entities, 6)).reshape(2, -1)
    x = rng.normal(size=len(entity))
    return pd.DataFrame(
        {"entity": entity, "time": time, "x": x, "y": rng.poisson(np.exp(gap * (entity % 2) * x))}
    )


def _judged(fit, term: str, truths: list[float]) -> tuple[list[float], pd.Series]:
    """Coverage, width and the share misplaced; and the true labels in the fit's numbers."""
    order = np.argsort(fit.group_params[term].to_numpy()) + 1
    lower, upper = fit.conf_int().loc[[f"g{k}:{term}" for k in order]].to_numpy().T
    true = pd.Series(order[fit.groups.index % len(order)], fit.groups.index)
    truths = truths[: len(order)]
    return [
        np.mean((lower <= truths) & (truths <= upper)),
        np.mean(upper - lower),
        np.mean(true != fit.groups),
    ], true


def event_draw(gap: float, n_entities: int, seed: int) -> list[float]:
    model = smf.event_study("y ~ 1", adoption(gap, seed, n_entities), **KEYS, treatment="d")
    return _judged(model.fit(2 if gap else 1), "average", [1, 1 + gap])[0]


def class_draw(gap: float, seed: int) -> list[float]:
    model = smf.mixture("y ~ x", counts(gap, seed), **KEYS, family="poisson", entity_effects=False)
    fit = model.fit(2 if gap else 1, n_init=2, cov_type="bootstrap", cov_kwds={"reps": 199})
    figures, true = _judged(fit, "x", [0, gap])
    joint, single = (fit.conf_set_membership(simultaneous=each) for each in (True, False))
    holds = single.table.to_numpy()[np.arange(len(true)), true - 1].mean()
    return [*figures, joint.contains(true), joint.sizes.mean(), holds, single.sizes.mean()]


def run(reps: int = 200) -> Iterator[Figure]:
    cases = [
        *((name, gap, 400) for name, gap in EVENT_GAPS.items()),
        ("close groups, N = 80", 1.2, 80),
    ]
    for name, gap, count in cases:
        covers, width, misplaced = replicate(partial(event_draw, gap, count), reps)
        yield covering(f"Event study, {name}: coverage", covers, width, 0.92)
        yield shown(f"Event study, {name}: share misplaced", misplaced)
    for name, gap in CLASS_GAPS.items():
        covers, width, misplaced, *sets = replicate(partial(class_draw, gap), reps // 2)
        case = f"Poisson classes, {name}"
        yield covering(f"{case}: bootstrap coverage", covers, width, 0.92)
        if gap:
            yield shown(f"{case}: share misplaced", misplaced)
            yield covering(f"{case}: the joint set holds every label", *sets[:2], 0.92, "size")
            yield covering(f"{case}: an entity's own set covers", *sets[2:], 0.92, "size")
