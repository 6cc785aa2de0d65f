"""A fit's coefficients, and what each of them is."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.assignment import relabelled
from panelgroups.inference.bootstrap import Draws
from panelgroups.report.table import label_text

COMMON = -1  # the group of a coefficient that all share


class Coefficient(NamedTuple):
    group: int  # from zero
    term: str
    place: Hashable = None  # a horizon or a regime, where a term has several coefficients

    @property
    def label(self) -> str:
        return self.term if self.place is None else f"{self.term}[{label_text(self.place)}]"

    @property
    def name(self) -> str:
        return self.label if self.group == COMMON else f"g{self.group + 1}:{self.label}"


class Layout(tuple[Coefficient, ...]):
    """The first group's coefficients, the next one's, and last the common ones.

    The groups need not have the same.
    """

    @classmethod
    def rectangular(
        cls, n_groups: int, terms: Sequence[str], common: Sequence[str] = ()
    ) -> "Layout":
        grouped = [Coefficient(group, term) for group in range(n_groups) for term in terms]
        return cls([*grouped, *(Coefficient(COMMON, term) for term in common)])

    @property
    def names(self) -> list[str]:
        return [item.name for item in self]

    @property
    def groups(self) -> Array:
        return np.array([item.group for item in self], np.int64)

    def renumbered(self, order: Array) -> list[Coefficient]:
        """With group ``order[k]`` called ``k``, and each in its old position."""
        groups = relabelled(self.groups, order).tolist()
        return [Coefficient(group, item.term, item.place) for group, item in zip(groups, self)]

    def positions_in(self, others: Sequence[Coefficient]) -> Array:
        """Where each is among ``others``; -1 if it is not."""
        position = {item: at for at, item in enumerate(others)}
        return np.array([position.get(item, -1) for item in self], np.int64)


@dataclass(frozen=True, kw_only=True)
class Coefficients:
    layout: Layout
    params: Array
    cov: Array
    cov_type: str
    description: str  # of the errors, for a table's notes
    df: Array | None = None  # by parameter, where tests are not all normal
    draws: Draws | None = None
    # The matrix and the shift from ``params``, which are better conditioned, to those reported.
    to_user: tuple[Array, Array] | None = None
