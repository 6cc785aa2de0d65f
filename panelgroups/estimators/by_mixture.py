"""What the models share whose groups come from a mixture of the entities' own estimates."""

from abc import abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import stats

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.coefficients import Coefficient, Layout
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.problem import Solution
from panelgroups.core.search import Scored, Search
from panelgroups.core.views import Densities, MembershipEvidence, Probabilities, Views
from panelgroups.exceptions import BiasWarning, Notes
from panelgroups.grouping.mixture.grouping import Asked, Grouping
from panelgroups.grouping.mixture.shares import posterior_at_best_shares
from panelgroups.inference.membership import MembershipRule, MembershipTests
from panelgroups.report.table import name_list

_FEW_MISPLACED = 0.03  # of the entities; with more, the bias is seldom small beside the errors
NORMAL_FROM = 30  # entities behind an estimate, from which its test is normal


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
    """A subclass gives ``grouped``, ``estimate`` and ``covariance``."""

    takes_groups_as_known: ClassVar[bool] = True
    tie = 1e-6  # the mixture's maxima are known no better
    cov_types: ClassVar[Collection[str]] = ("cluster",)

    @abstractmethod
    def grouped(self, asked: Asked) -> Grouped: ...

    @abstractmethod
    def estimate(self, grouped: Grouped, notes: Notes) -> Solution: ...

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

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        grouped = candidate.solution or self.grouped(Asked(candidate.n_groups, None, self.rng))
        solution = self.estimate(grouped, notes)
        grouping = grouped.grouping
        if grouping.is_outlier.any():
            outliers = self.entities.labels[grouped.has_group][grouping.is_outlier]
            notes.append(
                f"{len(outliers)} outlying entities are too few to be a group. They took no part "
                f"in the search, but count in the estimates ({name_list(outliers)})."
            )
        misplaced = float(np.mean(1 - grouping.probabilities.max(axis=1)))
        if self.takes_groups_as_known and misplaced > _FEW_MISPLACED:
            notes.warn(
                f"The estimates take the groups as known, but about {misplaced:.0%} of the "
                "entities are expected to be misplaced. That pushes the groups apart, and their "
                "intervals may cover far less than they claim.",
                BiasWarning,
            )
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


class PlacementViews(Views, Densities, MembershipEvidence):
    def log_densities(self) -> Array | None:
        return self.fit.details.log_densities if self.fit.classifies else None

    def membership_tests(
        self, rule: MembershipRule, method: str | None, units: Array
    ) -> tuple[MembershipTests, str, list[str]]:
        """One-sided t tests towards each other group, with Bonferroni's correction."""
        placement: Placement = self.fit.details
        labels = self.fit.assignment.labels
        members = np.cumsum(labels >= 0)[units] - 1
        ratios = placement.t_ratios[members]
        dfs = placement.ratio_dfs[members, None]
        n_tests = max(self.fit.assignment.n_groups - 1, 1)
        if rule.simultaneous:
            n_tests *= len(units)
        pvalues = np.minimum(n_tests * stats.t.sf(ratios, dfs), 1.0)
        pvalues[np.arange(len(units)), labels[units]] = 1.0
        tests = MembershipTests(
            table=pvalues > rule.alpha,
            pvalues=pvalues,
            statistics=ratios,
            critical_values=np.broadcast_to(stats.t.isf(rule.alpha / n_tests, dfs), ratios.shape),
            bandwidth=0.0,
            n_simultaneous=n_tests,
        )
        return tests, "wald", []


def response_layout(n_groups: int, horizons: Iterable[int], *others: str) -> Layout:
    """For each group a coefficient ``h[3]`` at every horizon, and then its other terms."""
    terms = [*(("h", int(horizon)) for horizon in horizons), *((term, None) for term in others)]
    return Layout(Coefficient(group, *term) for group in range(n_groups) for term in terms)


class ResponseViews(PlacementViews, Probabilities):
    """For a model whose labels are the mixture's own."""

    def probabilities(self) -> Array:
        """From the stored densities, at the shares that fit them best."""
        assignment = self.fit.assignment
        has_group = assignment.labels >= 0
        found = np.eye(assignment.n_groups)[assignment.labels]
        if (log_densities := self.log_densities()) is not None:
            found[has_group] = posterior_at_best_shares(log_densities)
        return found
