"""Average effects by group and period since adoption, and their errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.problem import Solution
from panelgroups.data.panel.arrays import indicators
from panelgroups.estimators.by_mixture.problem import (
    Grouped,
    GroupedByMixture,
    Placement,
    response_layout,
)
from panelgroups.estimators.event_study.imputation import (
    has_treatment,
    normalised,
)
from panelgroups.estimators.event_study.paths import own_paths
from panelgroups.estimators.event_study.setup import EventSetup
from panelgroups.exceptions import FewClustersWarning, Notes
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import ENOUGH_CLUSTERS, NORMAL_FROM, small_sample
from panelgroups.numerics.memory import require_memory
from panelgroups.numerics.sandwich import cluster_terms, masked, sandwich

_FEW = 15  # entities, below which clustered errors are too small
_FEWEST = 3  # entities, from which clustered errors measure their own noise at all
_TOO_FEW_CONTROLS = 1.5  # the noise of a single one goes into the periods' effects, unseen
_COPIES = 3  # of the covariance, that a fit holds at once


@dataclass(frozen=True, kw_only=True)
class EventPlacement(Placement):
    strength: float  # by how much BIC prefers the best groups to none


class _Averages(NamedTuple):
    grouped: Grouped
    weights: sparse.csr_array  # (rows, estimates), which add up to one


@dataclass(frozen=True, kw_only=True)
class EventProblem(GroupedByMixture):
    setup_type = EventSetup
    setup: EventSetup

    @cached_property
    def _is_treated(self) -> Array:
        sample, horizon = self.setup.rows
        return has_treatment(sample.panel, horizon >= 0)

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        treated = self.entities.labels[self._is_treated]
        return treated, np.zeros(len(treated), bool)

    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        return own_paths(self.setup.imputation, self.setup.rows[1]), self._is_treated

    def grouped(self, asked: Asked) -> Grouped:
        return Grouped(self.own_data()[0].grouping(asked), self._is_treated)

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        """Means of the imputed effects, with each entity weighted by its probabilities."""
        grouping = grouped.grouping
        imputation = self.setup.imputation
        panel = imputation.panel
        horizons, cells = self.setup.cells()
        n_groups = grouping.probabilities.shape[1]
        require_memory(
            _COPIES * 8.0 * (n_groups * cells.shape[1]) ** 2,
            f"The covariance of {n_groups} group(s) at {len(horizons):,} horizons",
            "Pass a narrower window.",
        )
        chances = np.zeros((panel.n_entities, n_groups))
        chances[grouped.has_group] = grouping.probabilities
        sizes = 1.0 if panel.weights is None else panel.weights
        blocks = [sparse.diags_array(sizes * own[panel.entity]) @ cells for own in chances.T]
        weights = normalised(sparse.hstack(blocks, format="csr"))
        counts = self._counts(grouped.assignment, panel.entity)
        return Solution(
            assignment=grouped.assignment,
            converged=grouping.converged,
            layout=response_layout(n_groups, horizons, "average"),
            params=np.where(counts > 0, weights.T @ imputation.errors, np.nan),
            details=EventPlacement(**grouped.placement, strength=grouping.strength),
            workings=_Averages(grouped, weights),
        )

    def _counts(self, assignment: Assignment, clusters: Array) -> Array:
        """By estimate, the clusters in which members of its group have rows for it."""
        labels = self.setup.sample.panel.per_row(assignment.labels)
        cells = self.setup.cells()[1]
        by_group = (
            indicators(np.where(labels == k, clusters, -1), int(clusters.max()) + 1).T @ cells
            for k in range(assignment.n_groups)
        )
        return np.concatenate([(part > 0).sum(axis=0) for part in by_group])

    def _passed_on(self, averages: _Averages) -> Array | None:
        """(entities, estimates): what each adds through any estimated probabilities."""
        (grouping, has_group, _), weights = averages
        n_groups = grouping.probabilities.shape[1]
        if not self.classifies or n_groups == 1:
            return None
        imputation = self.setup.imputation
        found = imputation.direct_influence(weights, imputation.panel.entity)
        for group, part in enumerate(np.hsplit(found, n_groups)):
            part[has_group] = grouping.passed_on(group, part[has_group])
        return found

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        imputation = self.setup.imputation
        panel = imputation.panel
        weights = solution.workings.weights
        passed = self._passed_on(solution.workings)
        ways = sorted(self.row_clusters or [panel.entity], key=np.max)

        def influence(clusters: Array) -> Array:
            found = imputation.influence(weights, clusters)
            if passed is not None:  # shared out over the entity's rows
                shares = indicators(clusters, len(found)).T @ indicators(panel.entity, len(passed))
                found += shares @ (passed / panel.lengths[:, None])
            return found

        partitions, signs = cluster_terms(ways)
        coarser = influence(ways[0])
        cov = sandwich(coarser)
        for sign, clusters in zip(signs[1:], partitions[1:]):
            cov += sign * sandwich(influence(clusters))
        counts = self._counts(solution.assignment, ways[0])
        notes += _few_treated(counts, "clusters" if self.row_clusters else "entities")
        factors, df = self._small_sample(weights, coarser, ways[0], counts, notes)
        cov *= factors
        cov *= factors[:, None]
        lone = np.flatnonzero((counts > 0) & (counts < _FEWEST))
        if len(lone):
            design = imputation.design(weights[:, lone], ways[0])
            cov[lone, lone] += imputation.variance * design.sum(axis=0)
        description = f"clustered by {self.clustered_by}, allowing for the first stage"
        if passed is not None:
            description += " and for uncertain membership"
        return Covariance(masked(cov, counts == 0), description, df=df)

    def _small_sample(
        self,
        weights: sparse.csr_array,
        influence: Array,
        clusters: Array,
        counts: Array,
        notes: Notes,
    ) -> tuple[Array, Array]:
        """The shared rule, for the fewer of an estimate's treated clusters and its controls."""
        imputation = self.setup.imputation
        n_controls = imputation.n_controls(weights, clusters) + 1e-9
        has_few_controls = (n_controls < ENOUGH_CLUSTERS) & (counts >= _FEWEST)
        if has_few_controls.any():
            _note_few_controls(notes, n_controls[has_few_controls])
        fewer = np.minimum(counts, n_controls)
        factors = np.ones(len(counts))
        df = np.where(counts < NORMAL_FROM, np.maximum(counts, _FEWEST) - 1, np.inf)
        may_be_thin = imputation.panel.weights is not None or bool(self.row_clusters)
        at = np.flatnonzero((counts >= _FEWEST) & ((fewer < NORMAL_FROM) | may_be_thin))
        if len(at):
            design = imputation.design(weights[:, at], clusters)
            factors[at], effective = small_sample(influence[:, at], design, fewer[at])
            df[at] = np.minimum(df[at], effective)
        return factors, df


def _few_treated(counts: Array, what: str) -> list[str]:
    """``counts`` has the treated clusters behind each estimate."""
    notes = []
    if n_few := int(np.sum((counts > 0) & (counts < _FEW))):
        notes.append(
            f"Errors are unreliable for the {n_few} estimate(s) from fewer than {_FEW} {what}. A "
            "narrower window leaves them out."
        )
    if n_lone := int(np.sum((counts > 0) & (counts < _FEWEST))):
        notes.append(
            f"{n_lone} of those come from one or two {what}, which cannot show their own noise. "
            "That of the untreated rows is added to their variance."
        )
    return notes


def _note_few_controls(notes: Notes, n_controls: Array) -> None:
    """``n_controls`` is by estimate, for those that have too few."""
    fewest = round(n_controls.min())
    message = (
        f"{len(n_controls)} estimate(s) are compared with few untreated entities, down to about "
        f"{fewest}. Their errors are corrected for leverage, and their tests have few degrees of "
        "freedom."
    )
    if n_controls.min() >= _TOO_FEW_CONTROLS:
        notes.append(message)
        return
    advice = "They stay unreliable. A narrower window, or fewer late periods, may leave them out."
    notes.warn(f"{message} {advice}", FewClustersWarning)
