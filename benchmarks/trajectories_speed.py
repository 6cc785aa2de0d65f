"""The trajectory models beside ten starts of flexmix, or else beside our plain fit."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.classes import flexmix_seconds
from benchmarks.common import Figure, at_least, at_most, seconds, time_ratio
from benchmarks.trajectory_cases import CASES, Case, read

# What the plain fit of the same rows and count has in place of each case's options.
_PLAIN = {
    "Flat, linear and quadratic wages": {"options": {"n_groups": 3}},
    "Proportional spreads": {"options": {"n_groups": 2, "random": "1 + t"}},
    "Ordered probit, 2": {"model": {"family": "poisson"}},
    "Dropout": {"options": {"n_groups": 2}, "model": {}},
    "Survival, 2": {"model": {"random": "1"}},
}
_THREE = {"n_groups": 3}
# Ours, and flexmix's formula and model.
_SHARED = {
    "Own variances": (
        Case("wages", "year", "lwage ~ t", np.nan, _THREE | {"variance": "group"}),
        "lwage ~ t",
        "FLXMRglm()",
    ),
    "Binomial": (
        Case(
            "marijuana",
            "wave",
            "I(use - 1) ~ s",
            np.nan,
            _THREE,
            {"family": "binomial", "trials": 2},
        ),
        "cbind(use - 1, 3 - use) ~ s",
        'FLXMRglm(family = "binomial")',
    ),
    "Multinomial logit": (
        Case("marijuana", "wave", "use ~ s", np.nan, _THREE, {"family": "categorical"}),
        "factor(use) ~ s",
        "FLXMRmultinom()",
    ),
}


def run() -> Iterator[Figure]:
    for name, changes in _PLAIN.items():
        case = CASES[name]
        if (data := read(case.data)) is not None:
            ratio = time_ratio(
                partial(case.fit, data), partial(replace(case, **changes).fit, data), 4
            )
            yield at_most(f"{name}: plain fits", ratio, 5)
    for name, (case, formula, model) in _SHARED.items():
        if shutil.which("Rscript") and (data := read(case.data)) is not None:
            ratio = flexmix_seconds(data, formula, model, 3) / seconds(partial(case.fit, data))
            yield at_least(f"{name}: times faster than flexmix", ratio, 20)
