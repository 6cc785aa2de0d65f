"""The parts of a least-squares sandwich that need each entity's moments but not its rows."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply
from panelgroups.numerics.sandwich import residual_df_factor, sandwich


@dataclass(frozen=True)
class MomentScores:
    """A *block* is one regression: a group, or all of them if they share terms."""

    loss: LeastSquares
    grouped: GroupFit
    loadings: Array  # group, data column or dummy, parameter; see ``row_directions``
    block: Array  # of each group
    ranks: Array  # of each block

    @classmethod
    def of(cls, loss: Loss, grouped: GroupFit) -> "MomentScores":
        assert isinstance(loss, LeastSquares)
        count = grouped.n_groups
        system = loss.system(grouped.labels)
        loadings, inverse = loss.loadings(system, grouped.labels)
        if system.stacking is not None:
            by_group = system.stacking @ loadings[0]
            ranks = inverse.rank
            if loss.shared is not None and system.with_dummies is not None:
                fitted = loss.shared.solve(system.with_dummies.T @ loadings[0])
                by_group = np.concatenate([by_group, np.tile(-fitted, (count, 1, 1))], axis=1)
                ranks = ranks + loss.shared.rank
            return cls(loss, grouped, by_group, np.zeros(count, int), ranks)
        spread = np.einsum("kcp,kl->kclp", loadings, np.eye(count))
        return cls(
            loss, grouped, spread.reshape(*loadings.shape[:2], -1), np.arange(count), inverse.rank
        )

    @property
    def inside(self) -> Array:
        """Marks the entities that are part of a block."""
        panel = self.loss.panel
        return (panel.members(self.grouped.labels) >= 0) | panel.has_shared_terms

    def block_sums(self, by_entity: Array | int) -> Array:
        return np.bincount(self.block[self.grouped.labels], self.inside * by_entity)

    def scaled(self, clustered: bool, variances: Array | float = 1.0) -> Array:
        """The loadings times the root of each block's small-sample factor and of ``variances``."""
        counts = [
            *map(self.block_sums, (self.loss.panel.lengths, self.loss.ranks)),
            self.block_sums(1),
        ]
        clustered = clustered and not self.loss.panel.time_effects
        factors = variances * np.array(
            [
                residual_df_factor(n_rows, rank, n_own, clustered and n_entities > 1)
                for rank, n_rows, n_own, n_entities in zip(self.ranks, *counts)
            ]
        )
        # Zero stays zero, so a block without spare rows spoils no other.
        return np.where(
            self.loadings != 0, self.loadings * np.sqrt(factors[self.block, None, None]), 0.0
        )

    def by_entity(self, skipped: Array) -> Array:
        """An entity's scores add up to ``loadings' G c``, with its Gram matrix and contrast."""
        loadings = self.scaled(clustered=True)
        labels = self.grouped.labels
        sums = apply(self.loss.grams, self.loss.fit_contrasts(self.grouped))
        kept = ~np.isin(self.loss.panel.members(labels), skipped)
        parts = (sums[kept & (labels == k)] @ part for k, part in enumerate(loadings))
        return np.sum([sandwich(part) for part in parts], axis=0)

    def by_cluster(self) -> tuple[Array, Array]:
        """Entity by parameter: the sums of the scores, and each entity's part of the design."""
        loadings = self.scaled(clustered=True)
        grams = self.loss.grams
        sums = apply(grams, self.loss.fit_contrasts(self.grouped))
        totals, design = np.zeros((2, len(grams), loadings.shape[2]))
        for k, part in enumerate(loadings):
            members = np.flatnonzero(self.grouped.labels == k)
            columns = np.flatnonzero(part.any(axis=0))
            part = part[:, columns]
            totals[np.ix_(members, columns)] = sums[members] @ part
            design[np.ix_(members, columns)] = np.sum(grams[members] @ part * part, axis=1)
        return totals, design


def row_directions(loadings: Array, loss: LeastSquares, labels: Array) -> Array:
    """Row by parameter: what a row adds to the estimates' error for each unit of its residual."""
    group = loss.panel.per_row(labels)
    width = loss.data.shape[1]
    directions = np.empty((len(group), loadings.shape[2]))
    for k, part in enumerate(loadings):
        directions[group == k] = loss.data[group == k] @ part[:width]
    if loss.panel.dummies is not None:
        directions += loss.within.remove(loss.panel.dummies @ loadings[0, width:])
    return directions


def moments_suffice(loss: Loss, grouped: GroupFit) -> bool:
    """Whether errors clustered by entity follow from the moments."""
    panel = loss.panel
    return bool(
        type(loss) is LeastSquares
        and panel.n_units == panel.n_entities
        and not panel.time_effects
        and loss.shared is None
        and has_digits(loss, grouped)
    )


def has_digits(loss: LeastSquares, grouped: GroupFit) -> bool:
    """Whether cancellation leaves the residuals' moments half of their digits."""
    return bool(grouped.objective > 1e-8 * loss.grams[:, loss.y, loss.y].sum())
