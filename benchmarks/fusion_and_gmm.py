"""PAGFL on Mehrabani's designs, and GMM on those of Su, Shi and Phillips."""

from collections.abc import Iterator
from functools import partial

import panelgroups.formula.api as smf
from benchmarks.common import (
    KEYS,
    Figure,
    at_least,
    covering,
    first_coefficient,
    like_paper,
    matches_paper,
    replicate,
)
from panelgroups import simulate

DYNAMIC = "y ~ [L(y) ~ L(y, 2) + L(y, 3)] + x1 + x2"


def fusion(design: int, t: int, seed: int) -> list[float]:
    truth, figures = simulate.mehrabani(design, 100, t, rng=seed), []
    for scale, ic in (("pooled", "icl"), (None, "paper")):
        fit = smf.pagfl(truth.formula, truth.data, **KEYS, scale=scale).fit(ic=ic)
        figures += [fit.n_groups == len(truth.params), simulate.nmi(fit.groups, truth.groups)]
    return [*figures, fit.ic_table["converged"].all()]


def gmm(design: int, t: int, seed: int) -> list[float]:
    truth = simulate.su_shi_phillips(design, 100, t, rng=seed)
    model = smf.classo(DYNAMIC if design == 2 else truth.formula, truth.data, **KEYS)
    fit = model.fit(3)
    covered = first_coefficient(fit, truth)[2:]
    return [simulate.accuracy(fit.groups, truth.groups), *covered, model.fit().n_groups == 3]


def one_group(name: str, design: int, seed: int) -> bool:
    truth = simulate.su_shi_phillips(design, 100, 25, one_group=True, rng=seed)
    formula = DYNAMIC if design == 2 else truth.formula
    return getattr(smf, name)(formula, truth.data, **KEYS).fit().n_groups == 1


def converges(design: int, seed: int) -> bool:
    truth = simulate.mehrabani(design, 100, 20, rng=seed)
    formulas = [truth.formula] + [DYNAMIC] * (design in (4, 6))
    return all(smf.pagfl(f, truth.data, **KEYS).fit().ic_table["converged"].all() for f in formulas)


def run() -> Iterator[Figure]:
    for design, t, count, nmi in [(1, 20, 0.98, 0.81), (1, 40, 1.0, 0.96), (5, 20, 0.96, 0.99)]:
        figures = replicate(partial(fusion, design, t), 200)
        for at, options in ((0, "default options"), (2, "the paper's options")):
            cell = f"PAGFL, design {design} (100, {t}), {options}"
            judge = matches_paper if at else like_paper
            yield judge(f"{cell}: picks the true K", figures[at], count, rounding=0.005)
            yield judge(f"{cell}: NMI", figures[at + 1], nmi, rounding=0.005)
    paths = [replicate(partial(converges, design), 20).mean() for design in range(1, 7)]
    yield at_least("PAGFL, designs 1 to 6: paths that converge at all 50 penalties", min(paths), 1)
    for design, t, published in [(2, 25, 0.8974), (2, 50, 0.9689), (4, 25, 0.928)]:
        correct, covered, width, chosen = replicate(partial(gmm, design, t), 200)
        cell = f"C-Lasso GMM, design {design} (100, {t})"
        yield like_paper(f"{cell}: share correct", correct, published)
        yield covering(f"{cell}: coverage of clustered 95% intervals", covered, width, 0.9)
        yield at_least(f"{cell}: picks K = 3", chosen, 0.9)
    losses = {1: "least squares", 2: "dynamic GMM", 4: "static GMM"}
    for name in ("pagfl", "classo", "kmeans"):
        for design, loss in losses.items():
            right = replicate(partial(one_group, name, design), 100)
            yield at_least(f"{name}, {loss}, one group at (100, 25): picks K = 1", right, 0.95)
