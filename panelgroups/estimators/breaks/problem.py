"""Each group's slopes by regime, their errors, and what is doubtful about them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient, Layout
from panelgroups.core.fit import Fit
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
    FewClustersWarning,
    Notes,
    PanelDataError,
)
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import FEW_CLUSTERS
from panelgroups.numerics.sandwich import masked
from panelgroups.report.table import name_list

_SHORTEST = 2  # periods; a regime of one cannot be told from that period's shock
_LONG_REGIME = 10  # periods; in fewer, the sums by period understate a variance by over a fifth


def shortest_regime(trim: float, n_periods: int) -> int:
    """From a share of the periods or, from one on, their number."""
    if _checks.non_negative("trim", trim) < 1:
        return max(int(np.ceil(trim * n_periods - 1e-9)), 1)
    return _checks.integer("trim", trim)


@dataclass(frozen=True, kw_only=True)
class BreakDates(Placement):
    periods: pd.Index
    dates: tuple[tuple[int, ...], ...]  # by group, as positions among the periods
    sets: tuple[tuple[Array, ...], ...]  # by group and break, the positions in its confidence set

    def among(self, periods: pd.Index) -> list[list[int]]:
        """The dates as positions among the periods of another sample."""
        found = [periods.get_indexer(self.periods[list(own)]).tolist() for own in self.dates]
        if any(date < 1 for own in found for date in own):
            raise PanelDataError("The data lack a period at which the slopes break.")
        return found


@dataclass(frozen=True, kw_only=True)
class BreakProblem(GroupedByMixture):
    setup_type = BreakSetup

    setup: BreakSetup
    n_breaks: int | list[int] | None = None
    trim: float | None = None

    @property
    def shortest(self) -> int:
        """The periods of the shortest regime. The default gives way to a given number of breaks."""
        n_periods = len(self.setup.sample.periods)
        if self.trim is not None:
            return shortest_regime(self.trim, n_periods)
        return int(np.clip(n_periods // (np.max(self.n_breaks or 1) + 1), 1, _SHORTEST))

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        is_fixed = has_fixed_regressors(self.setup.sample.panel)
        return self.entities.labels, is_fixed & (not self.setup.level)

    def checked(self) -> "BreakProblem":
        """A number of breaks for each group says how many groups there are."""
        problem = self
        if self.n_breaks is not None:
            given = _checks.as_list("n_breaks", self.n_breaks)
            counts = [_checks.integer("n_breaks", count) for count in given]
            problem = replace(self, n_breaks=counts[0] if len(counts) == 1 else counts)
            if len(counts) > 1 and self.n_groups is None and self.classifies:
                problem = replace(problem, n_groups=len(counts))
        return FormulaProblem.checked(problem)

    def _breaks_by_group(self, n_groups: int) -> list[int | None]:
        if not isinstance(self.n_breaks, list):
            return [self.n_breaks] * n_groups
        if len(self.n_breaks) != n_groups:
            raise ValueError(
                f"n_breaks has {len(self.n_breaks)} numbers, but there are {n_groups} groups."
            )
        return list(self.n_breaks)

    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        sample = self.setup.sample
        dates = None if details is None else every_date(details.among(sample.periods))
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
            start.details.among(sample.periods),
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
            panel, asked, self._breaks_by_group, self.shortest
        )
        return Grouped(grouping, has_group, found)

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        sample = self.setup.sample
        found: Breaks = grouped.workings
        self._note_doubts(found, grouped.has_group, notes)
        regimes = _regimes(grouped, self.setup.level)
        slopes = [
            Coefficient(group, term, sample.periods[first])
            for group, dates in enumerate(found.dates)
            for first in (0, *dates)
            for term in sample.names.grouped
            if first or not (self.setup.level and term == LEVEL)
        ]
        details = BreakDates(
            **grouped.placement,
            periods=sample.periods,
            dates=tuple(map(tuple, found.dates)),
            sets=tuple(
                tuple(search.confidence_set(dates, date) for date in dates)
                for search, dates in zip(found.searches, found.dates)
            ),
        )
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
        n_periods = len(self.setup.sample.periods)
        shortest = min(np.diff([0, *dates, n_periods]).min() for dates in regimes.dates)
        if self.cov_type == "driscoll-kraay" and shortest < _LONG_REGIME:
            notes.warn(
                f"A regime has only {shortest} periods, too few for Driscoll and Kraay's "
                "errors, which are then too small. Trim more, or use cov_type='cluster'.",
                FewClustersWarning,
            )
        unknown = np.isnan(solution.params) | np.isnan(found.matrix.diagonal())
        if unknown.any():
            notes.warn("Some slopes have no standard error: their regime does not determine them.")
        if found.df is not None and (found.df[~unknown] < FEW_CLUSTERS - 1).any():
            notes.append(
                f"Some slopes rest on fewer than {FEW_CLUSTERS} clusters, so their errors are "
                "unreliable."
            )
        description = (
            f"{found.description}{regimes.copies.allowance}, with the dates taken as known"
        )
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
                "The level seems to shift apart from the slopes, and only slopes can break. The "
                "dates and slopes then depend on where the regressors are zero, as with a trend or "
                "a logarithm. Pass level=True, or fit changes, as in D(y) ~ D(x)."
            )
        if not has_group.all():
            notes.append(
                f"{np.sum(~has_group)} entities have no group, because their regressors never "
                f"change ({name_list(sample.entities[~has_group])})."
            )

    def check_stored(self, fit: Fit) -> list[Any]:
        found: BreakDates = fit.details
        conditions: list[Any] = [len(found.dates) == len(found.sets) == fit.assignment.n_groups]
        for dates, sets in zip(found.dates, found.sets):
            conditions.append(len(dates) == len(sets))
            positions = np.concatenate([dates, *sets])
            conditions += [positions > 0, positions < len(found.periods)]
        return super().check_stored(fit) + conditions


def _regimes(grouped: Grouped, has_level: bool) -> Regimes:
    found: Breaks = grouped.workings
    panel = found.panel.with_unclassifiable(~grouped.has_group)
    return Regimes(panel, found.dates, grouped.copies(found.labels), has_level)
