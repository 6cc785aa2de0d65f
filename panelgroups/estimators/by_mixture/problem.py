"""From the mixture's groups to a model's estimates."""

from abc import abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.coefficients import Coefficient, Layout
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.problem import Solution
from panelgroups.core.search import Scored, Search
from panelgroups.estimators.by_mixture.copies import Copies
from panelgroups.estimators.regression.fit import effects_text
from panelgroups.exceptions import BiasWarning, Notes
from panelgroups.grouping.mixture.grouping import Asked, Grouping
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.report.table import name_list

# Shares of the entities that are expected to be misplaced.
_NEGLIGIBLE = 0.01  # this moves an estimate by under a hundredth of one entity's error
_CLOSE = 0.1  # beyond it the estimates are far from normal


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The arrays of a ``Grouping`` that say how firmly its entities are placed."""

    log_densities: Array
    t_ratios: Array
    ratio_dfs: Array


class Grouped(NamedTuple):
    grouping: Grouping  # of the entities that have a group
    has_group: Array  # (entities,)
    workings: Any = None

    @property
    def assignment(self) -> Assignment:
        labels = np.full(len(self.has_group), -1)
        labels[self.has_group] = self.grouping.labels
        return Assignment(labels)

    @property
    def is_weighted(self) -> bool:
        """Whether entities must count by their probabilities, and not by their labels."""
        return self.grouping.misplaced > _NEGLIGIBLE and self.grouping.is_coherent

    def copies(self, labels: Array) -> Copies:
        """``labels`` are by entity, and hold for those that have no group."""
        if not self.is_weighted:
            return Copies(np.arange(len(labels)), labels)
        return Copies.weighted(self.grouping, self.has_group, labels)

    @property
    def placement(self) -> dict[str, Array]:
        """The fields of a ``Placement``."""
        grouping = self.grouping
        return {
            "log_densities": grouping.log_densities,
            "t_ratios": grouping.t_ratios,
            "ratio_dfs": grouping.dfs,
        }


@dataclass(frozen=True, kw_only=True)
class GroupedByMixture(FormulaProblem):
    """A subclass gives the abstract methods below, and ``covariance``."""

    cov_types: ClassVar[Collection[str]] = ("cluster", "driscoll-kraay", "bootstrap")
    tie = 1e-6  # the mixture's maxima are known no better

    @abstractmethod
    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        """What the mixture reads, and a mark on the entities that it holds.

        Without a fit's ``details`` it owes nothing to any groups.
        """

    @abstractmethod
    def grouped(self, asked: Asked) -> Grouped: ...

    @abstractmethod
    def estimate(self, grouped: Grouped, notes: Notes) -> Solution: ...

    def note_preliminaries(self, notes: Notes) -> None:
        spec = self.setup.reader.spec
        notes.append(f"Effects: {effects_text(spec, self.setup.sample.names)}.")
        if spec.weights is not None:
            notes.append(f"Weights: {spec.weights}.")

    def search(self) -> Search[Scored]:
        """Only the chosen candidate comes with its groups."""
        grouped = self.grouped(Asked(self.n_groups, self.known, self.rng))
        n_found = int(grouped.grouping.labels.max()) + 1
        is_short = n_found < min(self.counts or [0])
        candidates = []
        for item in grouped.grouping.candidates:
            if item.n_groups == grouped.grouping.n_chosen:
                n_empty = item.n_groups - n_found if is_short else 0
                item = replace(item, solution=grouped, n_empty=n_empty)
            candidates.append(item)
        return Search(tuple(candidates), self.ic, self.counts, tie=self.tie)

    def grouped_at(self, candidate: Scored) -> Grouped:
        return candidate.solution or self.grouped(Asked(candidate.n_groups, None, self.rng))

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        grouped = self.grouped_at(candidate)
        solution = self.estimate(grouped, notes)
        grouping = grouped.grouping
        if grouping.is_outlier.any():
            outliers = self.entities.units[grouped.has_group][grouping.is_outlier]
            notes.append(
                f"{len(outliers)} outlying entities are too few to be a group. They took no part "
                f"in the search, but count in the estimates ({name_list(outliers)})."
            )
        _note_misplacement(grouping, notes)
        if grouping.has_spread:
            notes.append("The entities also differ by degrees, around the path of their group.")
        return solution

    def check_stored(self, fit: Fit) -> list[Any]:
        placement = fit.details
        shape = (fit.assignment.sizes.sum(), fit.assignment.n_groups)
        return [
            placement.log_densities.shape == placement.t_ratios.shape == shape,
            len(placement.ratio_dfs) == shape[0],
        ]


def _note_misplacement(grouping: Grouping, notes: Notes) -> None:
    share = f"About {grouping.misplaced:.0%} of the entities are expected to be misplaced"
    if grouping.misplaced > _NEGLIGIBLE and not grouping.is_coherent:
        notes.warn(
            f"{share}, and the mixture does not find these groups again. The estimates take them "
            "as known, so their intervals may cover far less than they claim.",
            BiasWarning,
        )
    elif grouping.misplaced > _CLOSE:
        notes.append(
            f"{share}. The estimates and errors allow for that, but with groups so close the "
            "intervals may still cover less than they claim."
        )


def response_layout(
    n_groups: int, horizons: Iterable[int], impulses: Iterable[str] = ("h",), *others: str
) -> Layout:
    """By group: each impulse's coefficient ``h[3]`` at every horizon, then the other terms."""
    paths = [(impulse, int(horizon)) for impulse in impulses for horizon in horizons]
    terms = [*paths, *((term, None) for term in others)]
    return Layout(Coefficient(group, *term) for group in range(n_groups) for term in terms)
