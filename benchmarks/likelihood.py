"""The dynamic probit of Su, Shi and Phillips, and membership sets for every family."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, covering, first_coefficient, replicate
from benchmarks.membership_table import covers
from panelgroups import simulate

PROBIT = {**KEYS, "family": "probit"}


def given_count(t: int, seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(3, 100, t, rng=seed)
    model = smf.classo(truth.formula, truth.data, **PROBIT)
    fits = [model.fit(3, bias_correction=c) for c in ("jackknife", "analytical")]
    found = fits[1].conf_set_membership()
    return [
        simulate.accuracy(fits[0].groups, truth.groups),
        *(value for fit in fits for value in first_coefficient(fit, truth)[2:]),
        covers(found, truth),
        found.sizes.mean(),
    ]


def chosen_count(one_group: bool, seed: int) -> bool:
    truth = simulate.su_shi_phillips(3, 100, 50, one_group=one_group, rng=seed)
    return smf.classo(truth.formula, truth.data, **PROBIT).fit().n_groups == len(truth.params)


def other_family(family: str, strength: float, seed: int) -> list[float]:
    """Design 1's regressors and a multiple of its slopes, under another family."""
    truth, rng = simulate.su_shi_phillips(1, 100, 50, rng=seed), np.random.default_rng([seed, 1])
    slopes = truth.params.loc[truth.groups[truth.data["entity"]]].to_numpy() * strength
    index = (slopes * truth.data[["x1", "x2"]].to_numpy()).sum(axis=1)
    outcomes = {
        "logit": rng.logistic(index) > 0,
        "poisson": rng.poisson(np.exp(index - 1)),
        "tobit": np.maximum(rng.normal(index), 0),
    }
    data = truth.data.assign(y=outcomes[family])
    found = smf.classo(truth.formula, data, **KEYS, family=family).fit(3).conf_set_membership()
    return [covers(found, truth), found.sizes.mean()]


def run() -> Iterator[Figure]:
    for t, target in [(25, 0.79), (50, 0.94)]:
        correct, *intervals, covered, size = replicate(partial(given_count, t), 200)
        cell = f"Probit, design 3 (100, {t})"
        yield at_least(f"{cell}: share correct", correct, target)
        for name, values in (
            ("jackknifed", intervals[:2]),
            ("analytically corrected", intervals[2:]),
        ):
            what = f"{cell}: coverage of {name} 95% intervals"
            yield covering(
                what, *values, 0.89 if t == 50 else "none: they ignore misclassification"
            )
        yield covering(f"{cell}: the 95% set holds every true label", covered, size, 0.93, "size")
    for one_group in (False, True):
        right = replicate(partial(chosen_count, one_group), 100)
        yield at_least(f"Probit (100, 50): picks the true K = {1 if one_group else 3}", right, 0.95)
    for family, strength in [("logit", 1), ("poisson", 0.5), ("tobit", 0.5), ("logit", 0.5)]:
        covered, size = replicate(partial(other_family, family, strength), 100)
        cell = f"{family} (100, 50), slopes times {strength}"
        yield covering(f"{cell}: the 95% set holds every true label", covered, size, 0.93, "size")
