"""Each group's slopes by regime, their errors, and what is doubtful about them."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient, Layout
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.problem import Solution
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.estimators.breaks.date_search import regime_columns
from panelgroups.estimators.breaks.partition import (
    Breaks,
    every_date,
    grouped_breaks,
    has_fixed_regressors,
    own_data,
    regrouped_breaks,
)
from panelgroups.estimators.breaks.regimes import Regimes
from panelgroups.estimators.breaks.setup import LEVEL, BreakSetup
from panelgroups.estimators.by_mixture.problem import Grouped, GroupedByMixture, Placement
from panelgroups.exceptions import (
    BiasWarning,
    Notes,
    PanelDataError,
)
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import FEW_CLUSTERS
from panelgroups.numerics.sandwich import masked
from panelgroups.report.table import name_list


@dataclass(frozen=True, kw_only=True)
class Cuts(Placement):
    """Where each group's regimes meet: at dates, or at thresholds."""

    dates: tuple[tuple[int, ...], ...]  # by group, the place at which each new regime starts

    @abstractmethod
    def among(self, places: pd.Index) -> list[list[int]]:
        """The cuts as positions among the places of another sample."""

    @abstractmethod
    def regime_names(self, group: int) -> Sequence[Hashable]:
        """As they stand in the coefficients' labels."""


@dataclass(frozen=True, kw_only=True)
class RegimeProblem(GroupedByMixture):
    counted_by: ClassVar[str]  # the argument that has the number of cuts
    cuts_are: ClassVar[str]

    setup: BreakSetup
    trim: float | None = None

    @property
    @abstractmethod
    def shortest(self) -> float:
        """The least regime, as the search takes it."""

    @abstractmethod
    def details_of(self, grouped: Grouped) -> Cuts: ...

    @property
    def _n_cuts(self) -> Any:
        return getattr(self, self.counted_by)

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        is_fixed = has_fixed_regressors(self.setup.sample.panel)
        return self.entities.labels, is_fixed & (not self.setup.level)

    def checked(self) -> "RegimeProblem":
        """A number of cuts for each group says how many groups there are."""
        problem = self
        if self._n_cuts is not None:
            given = _checks.as_list(self.counted_by, self._n_cuts)
            counts = [_checks.integer(self.counted_by, count) for count in given]
            problem = replace(
                self, **cast(Any, {self.counted_by: counts[0] if len(counts) == 1 else counts})
            )
            if len(counts) > 1 and self.n_groups is None and self.classifies:
                problem = replace(problem, n_groups=len(counts))
        return FormulaProblem.checked(problem)

    def _cuts_by_group(self, n_groups: int) -> list[int | None]:
        if not isinstance(self._n_cuts, list):
            return [self._n_cuts] * n_groups
        if len(self._n_cuts) != n_groups:
            raise ValueError(
                f"{self.counted_by} has {len(self._n_cuts)} numbers, but there are {n_groups} "
                "groups."
            )
        return list(self._n_cuts)

    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        sample = self.setup.sample
        dates = None if details is None else every_date(details.among(self.setup.places))
        has_own = ~has_fixed_regressors(
            sample.panel.replace(x=regime_columns(sample.panel, dates or []))
        )
        has_own |= self.setup.level
        return own_data(sample.panel, dates, self.shortest).of_units(has_own), has_own

    def resolve(self, start: Solution) -> Solution:
        """With as many breaks in each group. Its regimes keep their names as the dates move."""
        sample = self.setup.sample
        labels = start.assignment.labels
        found, grouping = regrouped_breaks(
            sample.panel,
            labels,
            start.details.among(self.setup.places),
            self.classifies,
            self.shortest,
        )
        grouped = Grouped(grouping.of_units(labels >= 0), labels >= 0, found)
        params = _regimes(grouped, self.setup.level).params
        if len(params) != len(start.params):
            raise PanelDataError("A term has no variation in this sample.")
        return replace(
            start, assignment=grouped.assignment, converged=found.converged, params=params
        )

    def grouped(self, asked: Asked) -> Grouped:
        panel = self.setup.sample.panel
        found, grouping, has_group = grouped_breaks(
            panel, asked, self._cuts_by_group, self.shortest
        )
        return Grouped(grouping, has_group, found)

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        sample = self.setup.sample
        found: Breaks = grouped.workings
        self._note_doubts(found, grouped.has_group, notes)
        regimes = _regimes(grouped, self.setup.level)
        details = self.details_of(grouped)
        slopes = [
            Coefficient(group, term, name)
            for group in range(len(found.dates))
            for regime, name in enumerate(details.regime_names(group))
            for term in sample.names.grouped
            if regime or not (self.setup.level and term == LEVEL)
        ]
        return Solution(
            assignment=grouped.assignment,
            converged=grouped.grouping.converged,
            layout=Layout([*slopes, *(Coefficient(COMMON, term) for term in sample.names.common)]),
            params=regimes.params,
            details=details,
            workings=regimes,
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        regimes: Regimes = solution.workings
        found = regimes.covariance(self.sandwich_kind)
        unknown = np.isnan(solution.params) | np.isnan(found.matrix.diagonal())
        if unknown.any():
            notes.warn("Some slopes have no standard error: their regime does not determine them.")
        if found.df is not None and (found.df[~unknown] < FEW_CLUSTERS - 1).any():
            notes.append(
                f"Some slopes rest on fewer than {FEW_CLUSTERS} clusters, so their errors are "
                "unreliable."
            )
        known = f"with the {self.cuts_are} taken as known"
        description = f"{found.description}{regimes.copies.allowance}, {known}"
        return replace(found, matrix=masked(found.matrix, unknown), description=description)

    def _note_doubts(self, found: Breaks, has_group: Array, notes: Notes) -> None:
        sample = self.setup.sample
        if has_lagged_outcome(self.setup.terms()[0], sample.panel):
            notes.warn(
                "A lagged outcome beside entity effects biases the slopes, above all in short "
                "regimes.",
                BiasWarning,
            )
        searches = () if self.setup.level else zip(found.searches, found.dates)
        if any(search.lacks_level_shift(dates) for search, dates in searches):
            notes.warn(
                "The level seems to shift apart from the slopes, and only slopes can change. The "
                "regimes and slopes then depend on where the regressors are zero, as with a "
                "trend or "
                "a logarithm. Pass level=True, or fit changes, as in D(y) ~ D(x)."
            )
        if not has_group.all():
            notes.append(
                f"{np.sum(~has_group)} entities have no group, because their regressors never "
                f"change ({name_list(sample.entities[~has_group])})."
            )


def _regimes(grouped: Grouped, has_level: bool) -> Regimes:
    found: Breaks = grouped.workings
    panel = found.panel.with_unclassifiable(~grouped.has_group)
    return Regimes(panel, found.dates, grouped.copies(found.labels), has_level)
