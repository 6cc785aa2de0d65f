"""Regimes that are runs of periods."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.problem import Solution
from panelgroups.estimators.breaks.partition import (
    Breaks,
)
from panelgroups.estimators.breaks.regime_problem import Cuts, RegimeProblem
from panelgroups.estimators.breaks.regimes import Regimes
from panelgroups.estimators.breaks.setup import BreakSetup
from panelgroups.estimators.by_mixture.problem import Grouped
from panelgroups.exceptions import (
    FewClustersWarning,
    Notes,
    PanelDataError,
)
from panelgroups.inference.covariance.kinds import Covariance

_SHORTEST = 2  # periods; a regime of one cannot be told from that period's shock
_LONG_REGIME = 10  # periods; in fewer, the sums by period understate a variance by over a fifth


def shortest_regime(trim: float, n_periods: int) -> int:
    """From a share of the periods or, from one on, their number."""
    if _checks.non_negative("trim", trim) < 1:
        return max(int(np.ceil(trim * n_periods - 1e-9)), 1)
    return _checks.integer("trim", trim)


@dataclass(frozen=True, kw_only=True)
class BreakDates(Cuts):
    periods: pd.Index
    sets: tuple[tuple[Array, ...], ...]  # by group and break, the positions in its confidence set

    def among(self, places: pd.Index) -> list[list[int]]:
        found = [places.get_indexer(self.periods[list(own)]).tolist() for own in self.dates]
        if any(date < 1 for own in found for date in own):
            raise PanelDataError("The data lack a period at which the slopes break.")
        return found

    def regime_names(self, group: int) -> Sequence[Hashable]:
        return [self.periods[first] for first in (0, *self.dates[group])]


@dataclass(frozen=True, kw_only=True)
class BreakProblem(RegimeProblem):
    setup_type = BreakSetup
    counted_by = "n_breaks"
    cuts_are = "dates"

    n_breaks: int | list[int] | None = None

    @property
    def shortest(self) -> int:
        """The periods of the shortest regime. The default gives way to a given number of breaks."""
        n_periods = len(self.setup.sample.periods)
        if self.trim is not None:
            return shortest_regime(self.trim, n_periods)
        return int(np.clip(n_periods // (np.max(self.n_breaks or 1) + 1), 1, _SHORTEST))

    def details_of(self, grouped: Grouped) -> BreakDates:
        found: Breaks = grouped.workings
        return BreakDates(
            **grouped.placement,
            periods=self.setup.sample.periods,
            dates=tuple(map(tuple, found.dates)),
            sets=tuple(
                tuple(search.confidence_set(dates, date) for date in dates)
                for search, dates in zip(found.searches, found.dates)
            ),
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        regimes: Regimes = solution.workings
        n_periods = len(self.setup.sample.periods)
        shortest = min(np.diff([0, *dates, n_periods]).min() for dates in regimes.dates)
        if self.cov_type == "driscoll-kraay" and shortest < _LONG_REGIME:
            notes.warn(
                f"A regime has only {shortest} periods, too few for Driscoll and Kraay's "
                "errors, which are then too small. Trim more, or use cov_type='cluster'.",
                FewClustersWarning,
            )
        return super().covariance(solution, notes)

    def check_stored(self, fit: Fit) -> list[Any]:
        found: BreakDates = fit.details
        conditions: list[Any] = [len(found.dates) == len(found.sets) == fit.assignment.n_groups]
        for dates, sets in zip(found.dates, found.sets):
            conditions.append(len(dates) == len(sets))
            positions = np.concatenate([dates, *sets])
            conditions += [positions > 0, positions < len(found.periods)]
        return super().check_stored(fit) + conditions
