"""Regimes between the thresholds of a variable (Hansen, 1999; Miao, Su and Wang, 2020)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.problem import Solution
from panelgroups.estimators.breaks.partition import Breaks
from panelgroups.estimators.breaks.regime_problem import Cuts, RegimeProblem
from panelgroups.estimators.breaks.threshold_search import ThresholdSearch
from panelgroups.estimators.by_mixture.problem import Grouped
from panelgroups.estimators.thresholds.setup import ThresholdSetup
from panelgroups.exceptions import Notes, Unsupported
from panelgroups.inference.covariance.kinds import Covariance

TRIM = 0.01  # Hansen's least regime, as a share of the rows
_PROFILE_POINTS = 400  # that are kept for the plot, besides those that a confidence set may hold
KEPT_RATIO = 25.0  # beyond the critical value at a level of 1e-5
_BY_ROW = ("unadjusted", "robust")


def least_regime(trim: float) -> float:
    """A share of the rows or, from one on, their number."""
    return trim if _checks.non_negative("trim", trim) < 1 else _checks.integer("trim", trim)


@dataclass(frozen=True, kw_only=True)
class Thresholds(Cuts):
    values: tuple[tuple[float, ...], ...]  # by group, the top of each regime but the last
    # By group and threshold, rows of a candidate, the next value above it, and the likelihood
    # ratio.
    profiles: tuple[tuple[Array, ...], ...]

    def among(self, places: pd.Index) -> list[list[int]]:
        return [np.searchsorted(places, own, "right").tolist() for own in self.values]

    def regime_names(self, group: int) -> Sequence[Hashable]:
        return range(1, len(self.dates[group]) + 2)


@dataclass(frozen=True, kw_only=True)
class ThresholdProblem(RegimeProblem):
    setup_type = ThresholdSetup
    counted_by = "n_thresholds"
    cuts_are = "thresholds"
    cov_types = (*RegimeProblem.cov_types, *_BY_ROW)
    cov_keywords = {**RegimeProblem.cov_keywords, **dict.fromkeys(_BY_ROW, ())}  # noqa: RUF012

    n_thresholds: int | list[int] | None = None

    @property
    def shortest(self) -> float:
        return TRIM if self.trim is None else least_regime(self.trim)

    def details_of(self, grouped: Grouped) -> Thresholds:
        found: Breaks = grouped.workings
        values = self.setup.places.to_numpy()
        return Thresholds(
            **grouped.placement,
            dates=tuple(map(tuple, found.dates)),
            values=tuple(tuple(float(values[date - 1]) for date in own) for own in found.dates),
            profiles=tuple(
                tuple(self._profile(cast(ThresholdSearch, search), dates, date) for date in dates)
                for search, dates in zip(found.searches, found.dates)
            ),
        )

    def _profile(self, search: ThresholdSearch, dates: list[int], date: int) -> Array:
        places, ratios = search.likelihood_ratios(dates, date, self.cov_type != "unadjusted")
        is_kept = ratios < KEPT_RATIO
        is_kept[:: max(len(places) // _PROFILE_POINTS, 1)] = True
        values = self.setup.places.to_numpy()
        return np.column_stack([values[places - 1], values[search.next_seen(places)], ratios])[
            is_kept
        ]

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        if self.cov_type in _BY_ROW and solution.workings.copies.chances is not None:
            raise Unsupported(
                f"cov_type={self.cov_type!r} cannot allow for labels that are in doubt, as these "
                "are. Use 'cluster', or give the groups."
            )
        return super().covariance(solution, notes)

    def check_stored(self, fit: Fit) -> list[Any]:
        found: Thresholds = fit.details
        counts = [
            [len(own) for own in part] for part in (found.dates, found.values, found.profiles)
        ]
        return [
            *super().check_stored(fit),
            counts[0] == counts[1] == counts[2],
            len(found.dates) == fit.assignment.n_groups,
            *(profile.shape[1] == 3 for own in found.profiles for profile in own),
        ]
