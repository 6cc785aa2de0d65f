"""Regressions in which entities count by their probabilities, as one regression on copies."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, ranges
from panelgroups.grouping.mixture.grouping import Grouping
from panelgroups.numerics.linalg import sum_by

_LEAST_CHANCE = 1e-4  # of a group, for which an entity gets a copy there


@dataclass(frozen=True)
class Copies:
    """Each entity once for every group that it may be in. Arrays have a value for each copy."""

    entity: Array  # in order
    labels: Array
    chances: Array | None = None  # None where each entity has one copy
    grouping: Grouping | None = None  # which gave those
    has_group: Array | None = None  # marks its entities among all

    @classmethod
    def weighted(cls, grouping: Grouping, has_group: Array, labels: Array) -> "Copies":
        """An entity without a group has one copy, with its entry of ``labels``."""
        chances = np.zeros((len(labels), grouping.probabilities.shape[1]))
        chances[:, 0] = 1.0
        chances[has_group] = grouping.probabilities
        entity, group = np.nonzero(chances > _LEAST_CHANCE)
        own = np.where(has_group[entity], group, labels[entity])
        return cls(entity, own, chances[entity, group], grouping, has_group)

    @classmethod
    def at_chances(cls, chances: Array) -> "Copies":
        """From (units, groups), which are taken as known."""
        entity, group = np.nonzero(chances > _LEAST_CHANCE)
        return cls(entity, group, chances[entity, group])

    def rows(self, panel: Panel) -> Array:
        """For each row of the copies, the panel's."""
        return ranges(panel.starts[self.entity], panel.starts[self.entity + 1])

    def of(self, panel: Panel) -> Panel:
        if self.chances is None:
            return panel
        copied = panel.resample(self.entity)
        weights = copied.per_row(self.chances)
        if copied.weights is not None:
            weights = weights * copied.weights
        return copied.replace(weights=weights)

    def widening(self, influence: Array) -> Array:
        """By parameter, the factor by which estimating the chances widens its error.

        ``influence`` is (copies, parameters), at the chances as they are.
        """
        if self.grouping is None or self.has_group is None:
            return np.ones(influence.shape[1])
        influence = np.nan_to_num(influence)
        count = len(self.has_group)
        direct = sum_by(influence, self.entity, count)
        total = direct.copy()
        for group in range(self.grouping.probabilities.shape[1]):
            own = sum_by(influence * (self.labels == group)[:, None], self.entity, count)
            total[self.has_group] += self.grouping.passed_on(group, own[self.has_group])
        before, after = (np.linalg.norm(part, axis=0) for part in (direct, total))
        return np.maximum(after / np.maximum(before, 1e-300), 1.0)

    @property
    def allowance(self) -> str:
        """For the description of the errors."""
        return "" if self.chances is None else ", allowing for uncertain membership"
