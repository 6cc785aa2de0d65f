"""Who is in which group."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array


@dataclass(frozen=True)
class Assignment:
    """A label per unit and, from a classifier that has them, its probabilities by group."""

    labels: Array
    probabilities: Array | None = None

    def shares(self, active: Array) -> Array:
        """Each group's share of the marked units; its expected share, given probabilities."""
        if self.probabilities is None:
            return np.bincount(self.labels[active]) / active.sum()
        return self.probabilities[active].mean(axis=0)

    def ordered(self, order: Array) -> "Assignment":
        """The assignment in which group ``order[k]`` is called ``k``."""
        probabilities = None if self.probabilities is None else self.probabilities[:, order]
        return Assignment(np.argsort(order)[self.labels], probabilities)
