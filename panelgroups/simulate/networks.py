"""The designs of chapters 1 and 2 of Zhou's dissertation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from panelgroups import _checks
from panelgroups._typing import Array

_SPREAD = 2.0  # the paper's N(0, 2); the errors in its Table 2.1 show that 2 is the deviation


@dataclass(frozen=True)
class SimulatedNetwork:
    """A simulated cross-section, its links and the truth behind it.

    Attributes
    ----------
    data : DataFrame
    adjacency : scipy.sparse.csr_array
    link_classes : scipy.sparse.csr_array or None
        Numbered from 1.
    params : Series
        Named as in the results.
    formula : str
    """

    data: pd.DataFrame
    adjacency: sparse.csr_array
    link_classes: sparse.csr_array | None
    params: pd.Series
    formula: str


def zhou_network(
    n: int = 400,
    strengths: Sequence[float] = (1, 2, 4),
    noise: float = 1.0,
    rng: Any = 0,
    design_rng: Any = None,
) -> SimulatedNetwork:
    """A random network of mean degree 5 with classes of links (Zhou, 2020, section 1.4.1).

    Parameters
    ----------
    n : int, default 400
        Nodes. One that the draw leaves isolated gets one random link.
    strengths : sequence of float, default (1, 2, 4)
        Of the classes, which are equally likely.
    noise : float, default 1
        The errors' standard deviation.
    rng, design_rng : int or numpy.random.Generator
        The second, if given, draws the links and regressors, so that only the errors vary.

    Returns
    -------
    SimulatedNetwork
    """
    errors, design = _generators(rng, design_rng)
    first = design.integers(_checks.integer("n", n, 10), size=round(2.5 * n))
    second = (first + design.integers(1, n, len(first))) % n
    alone = np.setdiff1d(np.arange(n), [first, second])
    first = np.append(first, alone)
    second = np.append(second, (alone + design.integers(1, n, len(alone))) % n)
    pairs = np.divmod(np.unique(np.minimum(first, second) * n + np.maximum(first, second)), n)
    upper = sparse.csr_array(
        (design.integers(len(strengths), size=len(pairs[0])) + 1, pairs), (n, n)
    )
    classes = (upper + upper.T).tocsr()
    weighted = classes.astype(float)
    weighted.data = np.asarray(strengths, float)[classes.data - 1]
    shares = _row_normalised(weighted)
    x = design.normal(0, _SPREAD, n)
    y = _settle(
        lambda y: 0.5 * (shares @ y), x + 0.8 * (shares @ x) + noise * errors.normal(size=n)
    )
    params = {"lambda": 0.5, "x": 1.0, "G:x": 0.8}
    params |= {f"strength[{k}]": c / strengths[0] for k, c in enumerate(strengths[1:], 2)}
    data = pd.DataFrame({"y": y, "x": x})
    return SimulatedNetwork(
        data, (classes > 0).astype(float), classes, pd.Series(params), "y ~ x - 1"
    )


def zhou_groups(
    n: int = 400,
    case: int = 1,
    noise: float = 1.0,
    rng: Any = 0,
    design_rng: Any = None,
    *,
    normalize: bool = True,
) -> SimulatedNetwork:
    """Groups of 50, each member linked to the next 0 to 4 (Zhou, 2020, section 2.4).

    Parameters
    ----------
    n : int, default 400
        A multiple of 50. The data has a column ``group``.
    case : {1, 2}, default 1
        The in-group and out-group effects are 0.6 and 0.2, or 0.2 and 0.6.
    noise, rng, design_rng
        As in :func:`zhou_network`.
    normalize : bool, default True
        Whether an outcome follows the peers' mean, as in the chapter's text, or their sum, as its
        tables seem to. Pass the same to the model.

    Returns
    -------
    SimulatedNetwork
    """
    _checks.one_of("case", case, (1, 2))
    if _checks.integer("n", n, 100) % 50:
        raise ValueError(f"n must be a multiple of 50, not {n}.")
    errors, design = _generators(rng, design_rng)
    group = np.arange(n) // 50
    source, step = np.nonzero(design.integers(5, size=(n, 1)) > np.arange(4))
    target = group[source] * 50 + (source + step + 1) % 50
    adjacency = sparse.csr_array((np.ones(len(source)), (source, target)), (n, n))
    x = design.normal(0, _SPREAD, (2, n))
    own = x.sum(axis=0) + noise * errors.normal(size=n)
    inside, outside = (0.6, 0.2) if case == 1 else (0.2, 0.6)
    linked = inside * (_row_normalised(adjacency) if normalize else adjacency)
    y = _solve_groups(linked, outside / (n - 50), own, group)
    data = pd.DataFrame({"group": group, "y": y, "x1": x[0], "x2": x[1]})
    params = pd.Series({"lambda_in": inside, "lambda_out": outside, "x1": 1.0, "x2": 1.0})
    return SimulatedNetwork(data, adjacency, None, params, "y ~ x1 + x2 - 1")


def _generators(rng: Any, design_rng: Any) -> tuple[np.random.Generator, np.random.Generator]:
    # Separate children keep the errors apart from the design even if the two seeds are equal.
    errors, design = np.random.default_rng(rng).spawn(2)
    return errors, design if design_rng is None else np.random.default_rng(design_rng).spawn(2)[1]


def _row_normalised(weights: sparse.csr_array) -> sparse.csr_array:
    sums = weights.sum(axis=1)
    return sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ weights


def _settle(peers: Callable[[Array], Array], own: Array) -> Array:
    """The equilibrium by best responses; each round shrinks the error by a fifth or more."""
    y = own
    for _ in range(170):
        y = own + peers(y)
    return y


def _solve_groups(linked: sparse.csr_array, per_outsider: float, own: Array, group: Array) -> Array:
    """The equilibrium, by elimination: with sums of peers, best responses need not settle."""
    system = sparse.eye_array(len(own)) - linked
    alone, echo = spsolve(system.tocsc(), np.column_stack([own, np.ones(len(own))])).T
    # With s the groups' sums, y = alone + per_outsider * echo * (sum(s) - s).
    sums = np.bincount(group, alone)
    nickell_bias = per_outsider * np.bincount(group, echo)
    total = np.sum(sums / (1 + nickell_bias)) / (1 - np.sum(nickell_bias / (1 + nickell_bias)))
    return alone + per_outsider * echo * ((total - sums) / (1 + nickell_bias))[group]
