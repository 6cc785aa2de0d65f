"""Linear C-Lasso on the designs of Su, Shi and Phillips."""

from collections.abc import Iterator
from functools import partial

import panelgroups.formula.api as smf
from benchmarks.common import (
    KEYS,
    Figure,
    at_least,
    covering,
    first_coefficient,
    matches_paper,
    replicate,
    shown,
)
from panelgroups import simulate


def given_count(design: int, n: int, t: int, seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(design, n, t, rng=seed)
    data = truth.data.query("time >= 0")
    default = smf.classo(truth.formula, data, **KEYS).fit(3)
    paper = smf.classo(truth.formula, data, **KEYS, scale=None).fit(3, 0.5)
    shares = [simulate.accuracy(fit.groups, truth.groups) for fit in (default, paper)]
    return [*shares, *first_coefficient(default, truth)[2:]]


def chosen_count(n: int, t: int, one_group: bool, rho: float, seed: int) -> list[bool]:
    truth = simulate.su_shi_phillips(1, n, t, one_group=one_group, serial_correlation=rho, rng=seed)
    fit = smf.classo(truth.formula, truth.data, **KEYS).fit()
    by_paper = fit.ic_table.loc[fit.ic_table["paper"].idxmin(), "n_groups"]
    return [fit.n_groups == len(truth.params), by_paper == len(truth.params)]


def run() -> Iterator[Figure]:
    cells = [(1, 100, 15, 0.89, 0.8935), (1, 100, 25, 0.965, 0.9674), (1, 200, 50, 0.995, 0.9966)]
    for design, n, t, target, published in [*cells, (2, 100, 25, 0.95, 0.9511)]:
        default, paper, covered, width = replicate(partial(given_count, design, n, t), 500)
        cell = f"Design {design} ({n}, {t}), K given"
        yield at_least(f"{cell}: share correct, default options", default, target)
        yield matches_paper(f"{cell}: share correct, scale=None and c = 0.5", paper, published)
        goal = (
            "none: no bias correction"
            if design == 2
            else 0.9
            if t > 15
            else "none: they ignore misclassification"
        )
        yield covering(f"{cell}: coverage of clustered 95% intervals", covered, width, goal)
    for n, rho, target in [
        (100, 0, 0.98),
        (1000, 0, 0.98),
        (100, 0.5, 0.9),
        (1000, 0.5, 0.9),
        (100, 0.8, None),
    ]:
        for one_group in (False, True):
            right, paper = replicate(partial(chosen_count, n, 25, one_group, rho), 200)
            what = f"Design 1 ({n}, 25), AR(1) at {rho}: picks the true K = {1 if one_group else 3}"
            if target is None and not one_group:
                yield shown(what, right, "none: it takes noise='auto'")
            else:
                yield at_least(what, right, target or 0.9)
            if rho == 0:
                yield shown(f"{what}, paper's criterion", paper, "none: for comparison")
