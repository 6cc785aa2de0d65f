"""The search for convergence clubs as a problem, and how far its result can be trusted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.problem import Solution
from panelgroups.core.run import run
from panelgroups.core.search import Scored, Search
from panelgroups.core.views import Draw, Placebos, Ranked, Views
from panelgroups.estimators.clubs.log_t import (
    LogT,
    Rules,
    clubmates_kept,
    find_clubs,
    merged,
    smoothed,
)
from panelgroups.estimators.clubs.setup import ClubSetup
from panelgroups.exceptions import IdentificationWarning, Notes, PanelDataError, Unsupported, warn
from panelgroups.inference.resampling import Schedule, seeded_draws

_UNITS = (
    "The test divides by the cross-sectional mean, so for a logged series it depends on the unit "
    "of measurement: dollars and thousands of dollars can give other clubs."
)
_SUBSAMPLES = 20
_SUBSAMPLE_SHARE = 0.8
# The choices that published studies have made.
_TRIMS = (0.2, 0.25, 0.3, 0.4)
_SMOOTHINGS = (None, 6.25, 100, 400, 1600)


@dataclass(frozen=True, kw_only=True)
class Clubs:
    periods: pd.Index
    tests: Array  # (1 + clubs, 3): of all, then of each club
    paths: Array  # (clubs, periods): the mean relative path of each
    is_merged: bool


@dataclass(frozen=True, kw_only=True)
class ClubProblem(FormulaProblem):
    setup_type = ClubSetup

    setup: ClubSetup
    trim: float = 1 / 3
    ranking: str | float = "last"
    sieve: str = "adaptive"
    threshold: float = 0.0

    @property
    def rules(self) -> Rules:
        _checks.one_of("sieve", self.sieve, ("adaptive", "fixed"))
        if self.setup.raw.shape[1] * (1 - _checks.probability("trim", self.trim)) < 5:
            raise ValueError(f"trim={self.trim} leaves fewer than five periods. Trim less.")
        share = 0.0
        if self.ranking != "last":
            share = _checks.probability("ranking, unless 'last',", self.ranking)
        return Rules(self.trim, share, float(self.threshold), self.sieve == "adaptive")

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        """A given set need not hold everyone."""
        return self.entities.labels, np.ones(len(self.entities.labels), bool)

    def check(self) -> None:
        if (known := self.known) is None:
            return
        if self.rules != Rules(self.trim):
            raise ValueError(
                "groups= skips the search, so ranking, sieve and threshold cannot be "
                "combined with it. Leave them out."
            )
        if (is_lone := np.bincount(known[known >= 0]) < 2).any():
            names = np.array(self.group_names, object)[is_lone]
            raise PanelDataError(
                f"One entity cannot converge, and is all that {_checks.listing(names)} has. "
                "Leave its label out."
            )

    def search(self) -> Search[Scored]:
        labels = self.known
        if labels is None:
            labels = find_clubs(self.setup.values, self.rules)
        for message in self.setup.doubts:
            warn(message, IdentificationWarning)
        return self.only(labels, is_merged=False)

    def only(self, labels: Array, is_merged: bool) -> Search[Scored]:
        """The search that has these clubs as its one candidate."""
        count = int(labels.max()) + 1
        return Search((Scored(count, {self.ic: np.nan}, (labels, is_merged)),), self.ic, (count,))

    def solve(self, candidate: Scored, notes: Notes) -> Solution:
        labels, is_merged = candidate.solution
        values = self.setup.values
        test = LogT(values, self.trim)
        members = [np.flatnonzero(labels == club) for club in range(candidate.n_groups)]
        relative = values / values.mean(axis=0)
        paths = [relative[some].mean(axis=0) for some in members]
        clubs = Clubs(
            periods=self.setup.sample.periods,
            tests=np.array([test.of(some) for some in (np.arange(len(values)), *members)]),
            paths=np.reshape(paths, (len(members), values.shape[1])),
            is_merged=is_merged,
        )
        notes += [*self.setup.doubts, _UNITS]
        return Solution(assignment=Assignment(labels), converged=True, details=clubs)

    def check_stored(self, fit: Fit) -> list[Any]:
        clubs: Clubs = fit.details
        count = fit.assignment.n_groups
        return [
            clubs.tests.shape == (count + 1, 3),
            clubs.paths.shape == (count, len(clubs.periods)),
        ]


class ClubViews(Views, Placebos, Ranked):
    problem: ClubProblem

    def _require_search(self, tool: str) -> None:
        if not self.fit.classifies:
            raise Unsupported(
                f"{tool} belongs to the search for clubs, and these sets were given. Fit "
                "without groups=."
            )

    def merged(self) -> Fit:
        self._require_search("merge")
        problem = self.problem
        labels = merged(problem.setup.values, self.fit.assignment.labels, problem.trim)
        return run(self.fit.name, self.fit.model, problem, problem.only(labels, is_merged=True))

    def _clubs(self, raw: Array, smooth: float | None, trim: float) -> Array:
        """Found as the fit's were."""
        values = smoothed(raw, smooth)
        labels = find_clubs(values, replace(self.problem.rules, trim=trim))
        return merged(values, labels, trim) if self.fit.details.is_merged else labels

    def stability(self, seed: int) -> dict[str, Array]:
        """By choice and entity: the mean share of its clubmates that it keeps."""
        self._require_search("stability")
        labels = self.fit.assignment.labels
        raw = self.problem.setup.raw
        smooth = self.problem.setup.smooth
        trim = self.problem.trim
        others = {
            "trim": [self._clubs(raw, smooth, other) for other in _TRIMS if other != trim],
            "smoothing": [
                self._clubs(raw, other, trim) for other in _SMOOTHINGS if other != smooth
            ],
            "last_period": [self._clubs(raw[:, :-cut], smooth, trim) for cut in (1, 2, 3)],
        }
        kept = {
            name: np.mean([clubmates_kept(labels, other) for other in found], axis=0)
            for name, found in others.items()
        }
        ranked = np.lexsort(raw.T)
        size = max(round(_SUBSAMPLE_SHARE * len(labels)), 2)

        def draw(generator: np.random.Generator) -> Array:
            some = generator.choice(ranked, size, replace=False)
            shares = np.full(len(labels), np.nan)
            shares[some] = clubmates_kept(labels[some], self._clubs(raw[some], smooth, trim))
            return shares

        draws = seeded_draws(draw, _SUBSAMPLES, Schedule(seed, progress=False, has_one_stream=True))
        return kept | {"entities": pd.DataFrame(draws).mean().to_numpy()}

    def placebo(self) -> tuple[str, float, Draw]:
        """Independent random walks, with the entities' starts, drifts and variances."""
        self._require_search("placebo")
        setup = self.problem.setup
        raw = setup.raw[np.lexsort(setup.raw.T)]
        steps = np.diff(raw)
        drifts = steps.mean(axis=1, keepdims=True)
        deviations = steps.std(axis=1, ddof=1, keepdims=True)

        def draw(generator: np.random.Generator) -> tuple[int, int]:
            drawn = generator.normal(drifts, deviations, steps.shape)
            walks = np.hstack([raw[:, :1], drawn]).cumsum(axis=1)
            count = int(self._clubs(walks, setup.smooth, self.problem.trim).max()) + 1
            return count, count

        return "Number of clubs", self.fit.assignment.n_groups, draw
