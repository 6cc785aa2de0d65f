"""What the generators share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

from panelgroups._typing import Array

BURN_IN = 100


@dataclass(frozen=True)
class SimulatedPanel:
    """A simulated panel and the truth behind it.

    Attributes
    ----------
    data : DataFrame
        Long form, with the columns ``entity`` and ``time``.
    groups : Series
        The true group of each entity, from 1.
    params : DataFrame
        The true coefficients, a row per group.
    formula : str
        The model that the paper fits.
    """

    data: pd.DataFrame
    groups: pd.Series
    params: pd.DataFrame
    formula: str


def split(n_entities: int, shares: Sequence[float]) -> Array:
    """Labels from 0, in blocks of the given shares."""
    edges = np.rint(np.cumsum(shares) / np.sum(shares) * n_entities)
    return np.searchsorted(edges, np.arange(n_entities), side="right")


def autoregressive(shocks: Array, rho: float) -> Array:
    """A stationary AR(1) along axis 1, with the variance of the shocks."""
    scaled = shocks * np.sqrt(1 - rho**2)
    scaled[:, 0] = shocks[:, 0]
    return lfilter([1.0], [1.0, -rho], scaled, axis=1) if rho else shocks


def assemble(
    columns: dict[str, Array],
    labels: Array,
    params: Any,
    terms: Sequence[str],
    formula: str,
    first: int = 1,
) -> SimulatedPanel:
    """Entity-by-period arrays as a long frame whose first period is ``first``."""
    n_entities, n_periods = next(iter(columns.values())).shape
    keys = {
        "entity": np.repeat(np.arange(n_entities), n_periods),
        "time": np.tile(np.arange(first, first + n_periods), n_entities),
    }
    data = pd.DataFrame({**keys, **{name: values.ravel() for name, values in columns.items()}})
    groups = pd.Series(labels + 1, pd.RangeIndex(n_entities, name="entity"), name="group")
    index = pd.RangeIndex(1, len(params) + 1, name="group")
    return SimulatedPanel(data, groups, pd.DataFrame(params, index, list(terms)), formula)


def match_groups(estimated: pd.Series, truth: pd.Series) -> dict[Any, Any]:
    """Pair estimated with true groups so that the most entities agree.

    Parameters
    ----------
    estimated, truth : Series
        Labels by entity.

    Returns
    -------
    dict
        The true label of each estimated one that has a partner.
    """
    overlap = pd.crosstab(estimated.to_numpy(), truth.reindex(estimated.index).to_numpy())
    rows, columns = linear_sum_assignment(overlap.to_numpy(), maximize=True)
    return dict(zip(overlap.index[rows].tolist(), overlap.columns[columns].tolist()))


def accuracy(estimated: pd.Series, truth: pd.Series) -> float:
    """The share of the estimated entities in their true group, after :func:`match_groups`."""
    matched = estimated.map(match_groups(estimated, truth))
    return float((matched == truth.reindex(estimated.index)).mean())


def nmi(estimated: pd.Series, truth: pd.Series) -> float:
    r"""Normalised mutual information, :math:`I(A, B) / \sqrt{H(A) H(B)}`, of two partitions."""
    joint = pd.crosstab(estimated.to_numpy(), truth.reindex(estimated.index).to_numpy()).to_numpy()
    if 1 in joint.shape:
        return float(joint.size == 1)

    def entropy(counts: Array) -> float:
        shares = counts[counts > 0] / counts.sum()
        return float(-shares @ np.log(shares))

    first = entropy(joint.sum(0))
    second = entropy(joint.sum(1))
    return float((first + second - entropy(joint.ravel())) / np.sqrt(first * second))
