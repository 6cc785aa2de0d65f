"""The finite mixture, which gives each unit a probability of being in each group."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panelgroups import _checks
from panelgroups._parallel import progress_bar
from panelgroups._typing import Array
from panelgroups.classifiers.base import Classifier
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.mixture import MixtureFit, MixtureFrame
from panelgroups.losses.noise import NoiseModel
from panelgroups.losses.unit_estimates import standard_estimates, unit_estimates
from panelgroups.losses.values import GroupFit
from panelgroups.options import FitOptions
from panelgroups.selection.assignment import Assignment
from panelgroups.selection.criteria import Candidate, Criteria
from panelgroups.selection.search import search_counts
from panelgroups.solvers.mixture import Point, Posterior, Problem
from panelgroups.solvers.mixture_starts import Starts, one_group, with_spread

_ROUGH = 0.02  # gain in log-likelihood per round at which a candidate is good enough to compare
_EXACT = 1e-13  # the same per unit, for one that may be chosen
_CLIMBED = 2  # of the most promising starts
_IN_THE_RUNNING = 4.0  # of BIC, behind the best


@dataclass(frozen=True)
class MixtureClassifier(Classifier):
    noise: NoiseModel
    spread: bool | str = "auto"
    n_init: int = 3
    max_iter: int = 1000

    def __post_init__(self) -> None:
        _checks.one_of("spread", self.spread, ("auto", True, False))
        _checks.integer("n_init", self.n_init, 1)
        _checks.integer("max_iter", self.max_iter, 1)

    @property
    def is_default(self) -> bool:
        return self.n_init == MixtureClassifier.n_init

    def frame(self, loss: Loss, known: Array | None = None) -> MixtureFrame:
        assert isinstance(loss, LeastSquares)
        estimates = (standard_estimates if self.noise.kind is None else unit_estimates)(loss)
        return MixtureFrame(loss, estimates, known)

    def spreads(self, loss: Loss) -> tuple[bool, ...]:
        if loss.panel.x.shape[1] and self.spread == "auto":
            return (False, True)
        if self.spread is True and not loss.panel.x.shape[1]:
            raise ValueError("spread=True needs a group-specific slope, and the model has none.")
        return (self.spread is True,)

    def finish(
        self, frame: MixtureFrame, point: Point, exact: bool = True
    ) -> tuple[MixtureFit, Posterior, bool]:
        """Climb to the maximum, leaving out any group that is no unit's likeliest."""
        problem = frame.problem
        tolerance = _EXACT * len(problem.ranks) if exact else _ROUGH
        now, converged = problem.climb(problem.expect(point), tolerance, self.max_iter)
        filled = np.unique(frame.labels(now.probabilities))
        if len(filled) < len(point.centers):
            return self.finish(frame, now.point.of_groups(filled), exact)
        return (
            frame.to_data(now.point, now.value, self.noise.log_gain, self.noise.n_terms),
            now,
            converged,
        )

    def _candidate(
        self, frame: MixtureFrame, point: Point, count: int, criteria: Criteria, exact: bool
    ) -> Candidate:
        """``icl`` is Biernacki, Celeux and Govaert's (2000): BIC plus twice the entropy."""
        fit, now, converged = self.finish(frame, point, exact)
        labels, panel = frame.labels(now.probabilities), frame.loss.panel
        misfit = frame.loss.misfit(frame.loss.fit_groups(labels))
        return Candidate(
            n_groups=count,
            penalty=np.nan,
            assignment=Assignment(labels.astype(np.int32)),
            centers=fit.centers,
            converged=converged,
            icl=fit.bic + 2 * float(special.entr(now.probabilities[:, panel.active]).sum()),
            paper=float(criteria.paper(misfit, count * panel.n_grouped)),
            mixture=fit,
        )

    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Candidate]:
        frame = self.frame(loss)
        ladder = _Ladder(frame.problem, self, options.rng, self.spreads(loss))
        total = None if options.n_groups is None else len(options.n_groups)
        with progress_bar(options.progress, "group counts", total) as bar:

            def fit_count(count: int, least: float) -> list[Candidate]:
                bar.update()
                return [
                    self._candidate(frame, point, count, criteria, False)
                    for point in ladder.points(count)
                ]

            found = search_counts(fit_count, options.n_groups, options.ic, loss.panel.n_active)
        least = min(item.bic for item in found)
        return [
            self._candidate(frame, frame.from_data(item.mixture), item.n_groups, criteria, True)
            if item.mixture is not None and item.bic < least + _IN_THE_RUNNING
            else item
            for item in found
        ]

    def given(self, labels: Array, options: FitOptions, criteria: Criteria) -> list[Candidate]:
        frame, grouped = self.frame(criteria.loss, labels), criteria.loss.fit_groups(labels)
        held = frame.problem.holding(shared := np.zeros(frame.shared_basis.shape[1]))
        plain = one_group(held).of_groups(np.zeros(grouped.n_groups, int))
        plain = replace(plain, centers=frame.estimates.from_data(grouped.centers), shared=shared)
        points = (
            with_spread(held, held.expect(plain)) if spread else plain
            for spread in self.spreads(criteria.loss)
        )
        return [self._candidate(frame, point, grouped.n_groups, criteria, True) for point in points]

    def again(self, loss: Loss, chosen: Candidate, seed: int) -> GroupFit | None:
        assert chosen.mixture is not None
        frame = self.frame(loss)
        fit, now, converged = self.finish(frame, frame.from_data(chosen.mixture))
        return frame.grouped(fit, frame.labels(now.probabilities)) if converged else None


class _Ladder:
    """Rough maxima for one group, two and so on, each of which starts from the one before.

    The shared terms stay where the units' own regressions put them.
    """

    def __init__(
        self, problem: Problem, settings: MixtureClassifier, seed: int, spreads: tuple[bool, ...]
    ) -> None:
        self.shared = np.zeros(0 if problem.shared is None else len(problem.shared.linear))
        self.problem, self.spreads, self.most_rounds = (
            problem.holding(self.shared),
            spreads,
            settings.max_iter,
        )
        self.starts = Starts(self.problem, settings.n_init, seed)
        self.plain, self.wide = [self._best([one_group(problem)])], list[Point]()

    def _best(self, points: list[Point]) -> Point:
        problem = self.problem
        tops = [
            problem.climb(problem.expect(point), _ROUGH, self.most_rounds)[0] for point in points
        ]
        return max(tops, key=lambda top: round(top.value, 6)).point

    def points(self, count: int) -> list[Point]:
        while len(self.plain) < count:
            self.plain.append(self._best(self.starts.one_more(self.plain[-1], None)[:_CLIMBED]))
        while True in self.spreads and len(self.wide) < count:
            plain = self.plain[len(self.wide)]
            starts = (
                self.starts.one_more(self.wide[-1], plain)
                if self.wide
                else [with_spread(self.problem, self.problem.expect(plain))]
            )
            self.wide.append(self._best(starts[:_CLIMBED]))
        return [
            replace((self.wide if spread else self.plain)[count - 1], shared=self.shared)
            for spread in self.spreads
        ]
