"""Tables 1.1 and 2.1 of Zhou's dissertation.

The paper holds its links and regressors fixed and does not publish them, and the spread depends
on them. So each figure is a mean over 20 such designs, with the errors drawn anew within each.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from linearmodels import IV2SLS

import panelgroups.formula.api as smf
from benchmarks.common import Figure, covering, like_paper, replicate, shown
from panelgroups import simulate

DESIGNS, DRAWS = 20, 50
# Mean and standard deviation by parameter, at n = 100 and at n = 400.
NETWORK = {
    (1, 1, 1): [
        [(0.505, 0.470), (1.000, 0.103), (0.794, 0.635), (1.012, 0.567), (1.015, 0.525)],
        [(0.503, 0.285), (0.999, 0.054), (0.798, 0.366), (1.002, 0.242), (1.004, 0.248)],
    ],
    (1, 1.1, 1.2): [
        [(0.497, 0.501), (1.001, 0.115), (0.799, 0.643), (1.110, 0.639), (1.213, 0.634)],
        [(0.502, 0.283), (0.999, 0.053), (0.794, 0.364), (1.103, 0.276), (1.205, 0.298)],
    ],
    (1, 2, 4): [
        [(0.497, 0.413), (0.999, 0.098), (0.802, 0.578), (2.073, 1.668), (4.128, 3.173)],
        [(0.503, 0.233), (0.999, 0.049), (0.799, 0.304), (2.017, 0.747), (4.036, 1.402)],
    ],
}
GROUPS = {
    1: [
        [(0.5959, 0.0362), (0.1876, 0.0880), (0.9927, 0.0625), (0.9958, 0.0634)],
        [(0.5991, 0.0098), (0.1892, 0.1098), (0.9997, 0.0289), (0.9994, 0.0287)],
    ],
    2: [
        [(0.2003, 0.0236), (0.6066, 0.1309), (1.0002, 0.0544), (0.9991, 0.0538)],
        [(0.2011, 0.0117), (0.6018, 0.0865), (0.9988, 0.0242), (1.0003, 0.0250)],
    ],
}
# Table 2.2: the mean of lambda_in when the out-group term is left out, at n = 100 and at n = 400.
OMITTED = {1: (0.5793, 0.5904), 2: (0.3645, 0.2845)}


def fit(truth: simulate.SimulatedNetwork, **options: bool) -> Any:
    if truth.link_classes is None:
        links = {"group": "group", "adjacency": truth.adjacency}
        return smf.group_interaction(truth.formula, truth.data, **links, **options).fit()
    links = {"adjacency": truth.adjacency, "link_classes": truth.link_classes}
    return smf.network(truth.formula, truth.data, **links).fit()


def draw(generator: Any, options: dict, seed: int) -> np.ndarray:
    truth = generator(rng=seed, design_rng=seed // DRAWS, **options)
    results = fit(truth, **options)
    limits = results.conf_int()
    return np.r_[results.params, truth.params.between(limits[0], limits[1]), limits[1] - limits[0]]


def compare(
    where: str, generator: Any, published: list, largest: bool, **options: bool
) -> Iterator[Figure]:
    truth = generator().params
    estimates, covers, widths = replicate(
        partial(draw, generator, options), DESIGNS * DRAWS
    ).reshape(3, len(truth), -1)
    if np.isnan(estimates).any():
        yield shown(
            f"{where}: share of draws that stop at a bound", np.isnan(estimates).any(axis=0)
        )
    for (name, true), values, (mean, spread) in zip(truth.items(), estimates, published):
        errors = values[~np.isnan(values)] - true
        ours = errors.std(ddof=1) / np.sqrt(len(errors))
        slack = 3 * (np.hypot(ours, spread / np.sqrt(1000)) - ours)  # the paper's mean is noisy too
        what, size = f"{where}: {name}, size of bias", errors * np.sign(errors.mean())
        yield like_paper(what, size, round(abs(mean - true), 4), -1, slack)
        spreads = np.nanstd(values.reshape(DESIGNS, DRAWS), axis=1, ddof=1)
        yield like_paper(f"{where}: {name}, spread", spreads, spread, -1)
    if largest:
        worst = covers.mean(axis=1).argmin()
        yield covering(f"{where}: lowest coverage", covers[worst], widths[worst], 0.92)


def least_spread(truth: simulate.SimulatedNetwork) -> float:
    """The Cramér-Rao bound for the in-group effect, with normal errors of known variance."""
    links, group = truth.adjacency.toarray(), truth.data["group"].to_numpy()
    weights = [links, 1.0 * (group[:, None] != group)]
    weights = [w / np.maximum(w.sum(axis=1, keepdims=True), 1) for w in weights]
    inverse = np.linalg.inv(np.eye(len(group)) - np.tensordot(truth.params[:2], weights, 1))
    echoes, x = [w @ inverse for w in weights], truth.data[["x1", "x2"]].to_numpy()
    slopes = np.column_stack([*(echo @ x.sum(axis=1) for echo in echoes), x])
    information = slopes.T @ slopes
    information[:2, :2] += [[np.sum(a * (b + b.T)) for b in echoes] for a in echoes]
    return np.sqrt(np.linalg.inv(information)[0, 0])


def without_out_group(generator: Any, normalize: bool, seed: int) -> float:
    truth = generator(rng=seed, design_rng=seed // DRAWS, normalize=normalize)
    links, x, y = truth.adjacency, truth.data[["x1", "x2"]].to_numpy(), truth.data["y"].to_numpy()
    if normalize:
        links = links / np.maximum(links.sum(axis=1), 1)[:, None]
    instruments = np.hstack([links @ x, links @ (links @ x)])
    return IV2SLS(y, x, links @ y, instruments).fit().params.iloc[-1]


def as_printed(where: str, generator: Any, published: list, largest: bool) -> Iterator[Figure]:
    """The design of chapter 2's text, which cannot have given its table."""
    for figure in compare(where, generator, published, largest):
        if figure.what.endswith("coverage"):
            yield figure
        elif figure.what.endswith(("lambda_in, spread", "lambda_out, spread")):
            yield replace(figure, target=f"reference: {figure.target.split()[-1]}", verdict="")
    bounds = [least_spread(generator(design_rng=design)) for design in range(DESIGNS)]
    yield shown(f"{where}: lambda_in, Cramér-Rao bound", bounds)


def run() -> Iterator[Figure]:
    for strengths, tables in NETWORK.items():
        for n, published in zip((100, 400), tables):
            generator = partial(simulate.zhou_network, n, strengths)
            yield from compare(f"Strengths {strengths}, n = {n}", generator, published, n == 400)
    for case, tables in GROUPS.items():
        for n, published, omitted in zip((100, 400), tables, OMITTED[case]):
            generator, where = partial(simulate.zhou_groups, n, case), f"case {case}, n = {n}"
            yield from compare(f"Sums, {where}", generator, published, n == 400, normalize=False)
            yield from as_printed(f"Means, {where}", generator, published, n == 400)
            for name, normalize in [("Sums", False), ("Means", True)]:
                found = replicate(partial(without_out_group, generator, normalize), DESIGNS * DRAWS)
                what = f"{name}, {where}: lambda_in without the out-group term"
                yield shown(
                    what, found.reshape(DESIGNS, DRAWS).mean(axis=1), f"reference: {omitted}"
                )
