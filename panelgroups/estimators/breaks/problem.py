"""Each group's slopes by regime, their errors, and what is doubtful about them."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient, Layout
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import FormulaProblem, FormulaSetup
from panelgroups.core.problem import Solution
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.breaks.partition import Breaks, grouped_breaks, has_fixed_regressors
from panelgroups.estimators.by_mixture import NORMAL_FROM, Grouped, GroupedByMixture, Placement
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import BiasWarning, Notes, PanelDataError, Unsupported
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import ENOUGH_CLUSTERS, FEW_CLUSTERS, Covariance
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.numerics.sandwich import cluster_factor, few_clusters, masked, sandwich
from panelgroups.report.table import name_list


@dataclass(frozen=True, kw_only=True)
class BreakSetup(FormulaSetup):
    common: str | None = None
    time_effects: bool = False

    def terms(self) -> list[Terms]:
        return [parse(self.formula, self.common)]

    def check(self) -> None:
        self.require_time()
        _checks.flag("time_effects", self.time_effects)
        (terms,) = self.terms()
        if terms.instruments:
            raise Unsupported("breaks is not supported with instruments.")
        if not terms.grouped:
            raise PanelDataError("No slope can break. Put a regressor in the formula.")
        screening.check_identified(LeastSquares(self.sample.panel), self.sample.names)

    def read(self) -> Sample:
        sample = self.source(time_effects=self.time_effects).read()
        return sample.drop(sample.panel.lengths < 2, screening.TOO_SHORT)


@dataclass(frozen=True, kw_only=True)
class BreakDates(Placement):
    periods: pd.Index
    dates: tuple[tuple[int, ...], ...]  # by group, as positions among the periods
    sets: tuple[tuple[Array, ...], ...]  # by group and break, the positions in its confidence set


@dataclass(frozen=True, kw_only=True)
class BreakProblem(GroupedByMixture):
    setup_type = BreakSetup

    setup: BreakSetup
    n_breaks: int | list[int] | None = None

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        return self.entities.labels, has_fixed_regressors(self.setup.sample.panel)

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

    def grouped(self, asked: Asked) -> Grouped:
        panel = self.setup.sample.panel
        found, grouping, has_group = grouped_breaks(panel, asked, self._breaks_by_group)
        return Grouped(grouping, has_group, found)

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        sample = self.setup.sample
        found: Breaks = grouped.workings
        self._note_doubts(found, grouped.has_group, notes)
        slopes = [
            Coefficient(group, term, sample.periods[first])
            for group, dates in enumerate(found.dates)
            for first in (0, *dates)
            for term in sample.names.grouped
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
            params=found.fit.params(found.loss.panel.x.shape[1]),
            details=details,
            workings=found,
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        """Clustered by entity, with the factor ``G / (G - 1)`` of each coefficient's group."""
        found: Breaks = solution.workings
        groups = cast(Layout, solution.layout).groups
        sizes = np.where(
            groups == COMMON, found.panel.n_entities, solution.assignment.sizes[groups]
        )
        influence = found.loss.unit_scores(found.fit)
        df = np.where(sizes < NORMAL_FROM, np.maximum(sizes - 1.0, 1), np.inf)
        # A slope may rest on a few of its group's entities, as a rare dummy's does.
        factors, effective = few_clusters(*RowScores(found.loss, found.fit).by_cluster(None))
        is_thin = (effective < ENOUGH_CLUSTERS - 1) & (effective < (sizes - 1) / 2)
        influence[:, is_thin] *= factors[is_thin]
        df[is_thin] = effective[is_thin]
        unknown = np.isnan(solution.params) | (sizes == 1) | np.isnan(influence).any(axis=0)
        if unknown.any():
            notes.warn(
                "Some slopes have no standard error: their regime does not determine them, or "
                "their group is one entity."
            )
        if (df[~unknown] < FEW_CLUSTERS - 1).any():
            notes.append(
                f"Some slopes rest on fewer than {FEW_CLUSTERS} entities, so their errors are "
                "unreliable."
            )
        cov = masked(sandwich(influence, factors=cluster_factor(sizes)), unknown)
        return Covariance(cov, "clustered by entity, with groups and dates taken as known", df=df)

    def _note_doubts(self, found: Breaks, has_group: Array, notes: Notes) -> None:
        sample = self.setup.sample
        if has_lagged_outcome(self.setup.terms()[0], sample.panel):
            notes.warn(
                "A lagged outcome beside entity effects biases the slopes, above all in short "
                "regimes.",
                BiasWarning,
            )
        if any(each.lacks_level_shift(dates) for each, dates in zip(found.searches, found.dates)):
            notes.warn(
                "The level seems to shift apart from the slopes, and only slopes can break. The "
                "dates and slopes then depend on where the regressors are zero, as with a trend or "
                "a logarithm. Fit changes, as in D(y) ~ D(x), or one group with time_effects=True."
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
