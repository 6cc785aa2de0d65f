"""Who was fitted, and who is in which group."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.frame.labels import by_label
from panelgroups.data.panel.sample import Sample
from panelgroups.report.table import label_text


@dataclass(frozen=True)
class Entities:
    """Those of a fit. A *unit* has a label: it is an entity, or a nest of them."""

    labels: pd.Index
    units: pd.Index
    unit_of: Array  # (entities,)
    dropped: pd.Series  # why each absent entity was left out
    nobs: int
    weights: Array | None = None  # of the units, where they were sampled with unequal chances

    @classmethod
    def of(cls, sample: Sample) -> "Entities":
        panel = sample.panel
        return cls(sample.entities, sample.units, panel.unit, sample.dropped, panel.n_rows)

    @classmethod
    def unnested(cls, labels: pd.Index, dropped: pd.Series, nobs: int) -> "Entities":
        return cls(labels, labels, np.arange(len(labels)), dropped, nobs)

    @property
    def are_nested(self) -> bool:
        return not self.units.equals(self.labels)

    def by_entity(self, name: str, given: Any) -> pd.Series:
        """Values given by entity or by nest, for each entity; NaN where there is none."""
        direct = by_label(name, given, self.labels)
        if not self.are_nested or direct.notna().all():
            return direct
        nested = by_label(name, given, self.units).iloc[self.unit_of].set_axis(self.labels)
        return nested if nested.count() > direct.count() else direct


@dataclass(frozen=True)
class Assignment:
    """Labels from zero, with -1 for none. They are by unit or, where ``rows`` is given, by row."""

    labels: Array
    probabilities: Array | None = None  # (labels, groups), from a model that has them
    rows: pd.Index | None = None  # the entity and period of each label

    @property
    def n_groups(self) -> int:
        if self.probabilities is not None:
            return self.probabilities.shape[1]
        return int(self.labels.max(initial=-1)) + 1

    @property
    def sizes(self) -> Array:
        return np.bincount(self.labels[self.labels >= 0], minlength=self.n_groups)

    def shares(self, active: Array) -> Array:
        """Each group's share of the marked units; its expected share, given probabilities."""
        if self.probabilities is None:
            return np.bincount(self.labels[active]) / active.sum()
        return self.probabilities[active].mean(axis=0)

    def ordered(self, order: Array) -> "Assignment":
        """The assignment in which group ``order[k]`` is called ``k``."""
        probabilities = None if self.probabilities is None else self.probabilities[:, order]
        return Assignment(relabelled(self.labels, order), probabilities, self.rows)


def relabelled(labels: Array, order: Array) -> Array:
    """With group ``order[k]`` called ``k``; -1 stays."""
    return np.append(np.argsort(order), -1)[labels]


def names_of(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """The user's labels of groups as numbers or text, which any file can hold."""
    values = (_checks.plain(label) for label in labels)
    return tuple(v if isinstance(v, (str, int, float)) else label_text(v) for v in values)


def group_titles(
    n_groups: int, names: Sequence[Hashable] | None, word: str = "Group"
) -> dict[int, str]:
    """By number from one. A label that is a number must not pass for the group's."""
    if names is None:
        return {k: f"{word} {k}" for k in range(1, n_groups + 1)}
    return {
        k: label_text(name) if isinstance(name, (str, bool)) else f"Label {label_text(name)}"
        for k, name in enumerate(names, 1)
    }
