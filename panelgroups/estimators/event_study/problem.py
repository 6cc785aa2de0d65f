"""Average effects by group and period since adoption, and their errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.problem import Solution
from panelgroups.estimators.by_mixture.problem import (
    Grouped,
    GroupedByMixture,
    Placement,
    response_layout,
)
from panelgroups.estimators.event_study.averages import Averages
from panelgroups.estimators.event_study.paths import own_paths, paths_within
from panelgroups.estimators.event_study.setup import EventSetup
from panelgroups.exceptions import Notes
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.numerics.memory import require_memory

_FEW_TO_GROUP = 15  # treated units; among nine, one panel in seven shows groups that are not there
_COPIES = 3  # of the covariance, that a fit holds at once


@dataclass(frozen=True, kw_only=True)
class EventPlacement(Placement):
    strength: float  # by how much BIC prefers the best groups to none


@dataclass(frozen=True, kw_only=True)
class EventProblem(GroupedByMixture):
    setup_type = EventSetup
    setup: EventSetup

    @cached_property
    def _is_treated(self) -> Array:
        """By unit."""
        sample, horizon = self.setup.rows
        return np.logical_or.reduceat(horizon >= 0, sample.panel.unit_starts[:-1])

    @property
    def clustered_by(self) -> str:
        if self.cluster_names or self.setup.classify_by is None:
            return super().clustered_by
        return str(self.setup.classify_by)

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        treated = self.entities.units[self._is_treated]
        return treated, np.zeros(len(treated), bool)

    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        return own_paths(self.setup.imputation, self.setup.rows[1]), self._is_treated

    def grouped(self, asked: Asked) -> Grouped:
        """Its workings say whether groups were found and set aside; see ``_are_only_clusters``."""
        own = self.own_data()[0]
        grouping = own.grouping(asked)
        allows_one = asked.known is None and (asked.counts is None or np.min(asked.counts) == 1)
        if allows_one and grouping.labels.any() and self._are_only_clusters(asked):
            return Grouped(own.grouping(replace(asked, counts=1)), self._is_treated, True)
        return Grouped(grouping, self._is_treated, False)

    def _are_only_clusters(self, asked: Asked) -> bool:
        """Whether there are no groups either within the clusters or among their mean paths.

        The mixture takes entities as independent, so a shock to a whole cluster passes for a group.
        """
        setup = self.setup
        panel = setup.sample.panel
        if len(self.row_clusters) != 1 or setup.classify_by is not None:
            return False
        nests = self.row_clusters[0][panel.starts[:-1]]
        is_nested = np.array_equal(nests[panel.entity], self.row_clusters[0])
        if not is_nested or nests.max() + 1 == len(nests) or len(setup.split_by_date(nests)):
            return False
        return not any(
            paths(setup.imputation, setup.rows[1], nests)
            .grouping(replace(asked, counts=None))
            .labels.any()
            for paths in (own_paths, paths_within)
        )

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        grouping = grouped.grouping
        horizons, cells = self.setup.cells()
        n_groups = grouping.probabilities.shape[1]
        require_memory(
            _COPIES * 8.0 * (n_groups * cells.shape[1]) ** 2,
            f"The covariance of {n_groups} group(s) at {len(horizons):,} horizons",
            "Pass a narrower window.",
        )
        if self.setup.family == "poisson":
            notes.append("An effect is the log of the total outcome over its Poisson prediction.")
        if self.classifies and n_groups > 1 and len(grouping.labels) < _FEW_TO_GROUP:
            notes.append(
                f"With only {len(grouping.labels)} to group, chance alone often gives groups. "
                "See placebo()."
            )
        if grouped.workings:
            notes.append(
                "The entities seemed to fall into groups, but none is found among the "
                f"clusters of {self.clustered_by} or within them. Shocks to whole clusters "
                "can explain that."
            )
        averages = Averages(self.setup.imputation, grouped, cells, self.classifies)
        return Solution(
            assignment=grouped.assignment,
            converged=grouping.converged,
            layout=response_layout(n_groups, horizons, ["h"], "average"),
            params=averages.params,
            details=EventPlacement(**grouped.placement, strength=grouping.strength),
            workings=averages,
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        return solution.workings.covariance(self.sandwich_kind, notes)
