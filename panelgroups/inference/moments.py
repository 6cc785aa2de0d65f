"""The parts of a least-squares sandwich that need each entity's moments but not its rows."""

from dataclasses import dataclass

import numpy as np

from panelgroups._linalg import apply
from panelgroups._typing import Array
from panelgroups.inference.covariance import Covariance
from panelgroups.losses.base import Pooled
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.panel.arrays import Panel


@dataclass(frozen=True)
class Bread:
    """A *block* is one regression: a group, or all of them if they share terms."""

    loadings: Array  # group, data column, parameter; with the small-sample factor's root
    block: Array  # of each group
    undefined: Array  # marks the parameters of blocks that have no spare rows

    def finish(self, matrix: Array) -> Array:
        matrix[self.undefined] = matrix[:, self.undefined] = np.nan
        return (matrix + matrix.T) / 2


def bread_for(kind: str, loss: LeastSquares, pooled: Pooled) -> Bread:
    panel, labels, count = loss.panel, pooled.labels, pooled.n_groups
    system = loss.system(labels)
    loadings, inverse = loss.loadings(system, labels)
    block = np.arange(count) * (system.stacking is None)
    if system.stacking is None:
        loadings = np.einsum("kcp,kl->kclp", loadings, np.eye(count)).reshape(
            *loadings.shape[:2], -1
        )
    else:
        loadings = system.stacking @ loadings[0]
    inside = (
        np.ones(len(labels), bool) if system.stacking is not None else panel.members(labels) >= 0
    )
    n_rows, n_own, n_entities = (
        np.bincount(block[labels], inside * w) for w in (panel.lengths, loss.ranks, 1)
    )
    spare = np.where(n_rows > inverse.rank + n_own, n_rows - inverse.rank - n_own, np.inf)
    factors = n_rows / (spare + n_own * (kind == "cluster") * (n_entities > 1))
    if kind == "unadjusted":
        contrasts = loss.pooled_contrasts(pooled)
        squares = np.einsum("ij,ijk,ik->i", contrasts, loss.grams, contrasts)
        factors *= np.bincount(block[labels], inside * np.maximum(squares, 0)) / n_rows
    undefined = loadings[np.isinf(spare)[block]].any(axis=(0, 1))
    return Bread(loadings * np.sqrt(factors[block, None, None]), block, undefined)


def group_sizes(panel: Panel, labels: Array) -> tuple[int, ...]:
    return tuple(np.bincount(panel.members(labels) + 1)[1:].tolist())


def moments_suffice(loss: LeastSquares, pooled: Pooled) -> bool:
    """Whether errors clustered by entity follow from the moments, with digits to spare."""
    panel = loss.panel
    return bool(
        panel.n_units == panel.n_entities
        and not panel.time_effects
        and loss.shared is None
        and min(group_sizes(panel, pooled.labels)) > 1
        and pooled.objective > 1e-8 * loss.grams[:, loss.y, loss.y].sum()
    )


def clustered_by_entity(loss: LeastSquares, pooled: Pooled) -> Covariance:
    bread, labels = bread_for("cluster", loss, pooled), pooled.labels
    scores = apply(loss.grams, loss.pooled_contrasts(pooled))
    parts = (scores[labels == k] @ loadings for k, loadings in enumerate(bread.loadings))
    matrix = np.sum([part.T @ part for part in parts], axis=0)
    return Covariance(bread.finish(matrix), (), group_sizes(loss.panel, labels))
