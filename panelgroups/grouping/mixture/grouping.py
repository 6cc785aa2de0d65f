"""The groups that a mixture has found for another model."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.search import Scored
from panelgroups.numerics.linalg import invert

MAX_DF = 25.0  # of a membership test; a variance from a pooled model is known no better
_BY_UNIT = ("labels", "probabilities", "log_densities", "t_ratios", "dfs", "is_outlier", "pulls")


@dataclass(frozen=True)
class Asked:
    """Of the groups."""

    counts: int | list[int] | None
    known: Array | None  # labels from zero; -1 for an entity that needs none, and has none
    seed: int

    def among(self, members: Array) -> "Asked":
        """For the marked entities alone."""
        return self if self.known is None else replace(self, known=self.known[members])


@dataclass(frozen=True)
class Grouping:
    """Groups in order of size. Arrays are (units, groups), unless said otherwise."""

    labels: Array  # (units,)
    probabilities: Array
    log_densities: Array
    t_ratios: Array  # the largest towards another group; it is high where the unit is not in this
    dfs: Array  # (units,), of those ratios
    candidates: list[Scored]  # the best for each count
    n_chosen: int  # the count of the chosen one
    strength: float  # by how much BIC prefers the best groups to none
    has_spread: bool
    converged: bool
    is_outlier: Array  # (units,): it took no part in the search, and went to its likeliest group
    pulls: Array  # (units, groups, p): the slope of each log density in that group's centre

    def passed_on(self, group: int, own: Array) -> Array:
        """(units, m): what each unit adds, through the mixture's estimate, to the error of means
        that are weighted by the probabilities of a group. ``own`` has what it adds directly.

        With ``s_ig`` the scores given each group and ``s_i`` their mean, the means move with the
        mixture's parameters by ``sum_i (s_ig - s_i) own_i'``. Its information is ``sum s_i s_i'``.
        """
        chances = self.probabilities
        given = np.concatenate([self.pulls, np.ones((*chances.shape, 1))], axis=2)
        scores = given * chances[:, :, None]
        towards = -scores
        towards[:, group] += given[:, group]
        scores[:, :, -1] -= chances[~self.is_outlier].mean(axis=0)
        scores[self.is_outlier] = 0.0
        # The first group's share is one less the others'.
        scores, towards = (
            np.delete(part.reshape(len(part), -1), given.shape[2] - 1, axis=1)
            for part in (scores, towards)
        )
        return scores @ (invert(scores.T @ scores).matrix @ (towards.T @ own))

    @classmethod
    def certain(cls, labels: Array) -> "Grouping":
        """Given labels, of units whose own estimates do not exist and so can reject no group."""
        count = int(labels.max()) + 1
        return cls(
            labels=labels,
            probabilities=np.eye(count)[labels],
            log_densities=np.zeros((len(labels), count)),
            t_ratios=np.full((len(labels), count), -np.inf),
            dfs=np.full(len(labels), MAX_DF),
            candidates=[Scored(count, {"spread": False, "bic": np.nan})],
            n_chosen=count,
            strength=np.nan,
            has_spread=False,
            converged=True,
            is_outlier=np.zeros(len(labels), bool),
            pulls=np.zeros((len(labels), count, 0)),
        )

    def widened(self, is_present: Array) -> "Grouping":
        """One group, with further units that have no estimates; ``is_present`` marks the old."""
        wide = Grouping.certain(np.zeros(len(is_present), np.int64))
        wide.is_outlier[is_present] = self.is_outlier
        return replace(self, **{name: getattr(wide, name) for name in _BY_UNIT})

    def of_units(self, units: Array) -> "Grouping":
        return replace(self, **{name: getattr(self, name)[units] for name in _BY_UNIT})

    def placed_by(self, other: "Grouping") -> "Grouping":
        """With the same labels and search, and another mixture's view of each unit."""
        return replace(
            self, **{name: getattr(other, name) for name in _BY_UNIT if name != "labels"}
        )

    @property
    def misplaced(self) -> float:
        """The share of the units that are expected to be in another group than their label's."""
        return float(1 - self.probabilities[np.arange(len(self.labels)), self.labels].mean())

    @property
    def is_coherent(self) -> bool:
        """Whether each group is the likeliest one of most of its members."""
        agrees = self.probabilities.argmax(axis=1) == self.labels
        return bool((np.bincount(self.labels, agrees) > np.bincount(self.labels) / 2).all())
