"""The classifier-Lasso over a grid of penalties."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from panelgroups import _checks
from panelgroups.core.options import FitOptions
from panelgroups.grouping.alternation import alternate, needs_coefs
from panelgroups.grouping.classifiers.base import CountedClassifier, as_candidate
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import compact
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.parallel import parallel_map
from panelgroups.numerics.solvers.classo import classo, default_tolerance, is_wide, with_coefs
from panelgroups.numerics.solvers.kmeans import FULL_EFFORT_UNITS
from panelgroups.numerics.solvers.problem import Partition, Quadratic, without_unclassifiable

_MAX_EXTENSIONS = 8
_ROUGH = 1e-3  # the loosest tolerance, where refining settles the labels in any case
_HOPELESS = 0.1  # in the criterion, times T; refined candidates of one count differ by far less
_CLEAR_GAIN = 0.02  # in the criterion, times T: a thirtieth of what sorting pure noise gains


@dataclass(frozen=True)
class CLassoClassifier(CountedClassifier):
    alternates: ClassVar[bool] = True  # between the labels and the terms that all units share
    shares_out_counts = False  # the penalties of one count are more alike in cost

    assign: str = "nearest"
    max_iter: int = 2000
    tol: float | None = None
    default_assign: str = "nearest"

    @property
    def is_default(self) -> bool:
        return self == CLassoClassifier(self.default_assign, default_assign=self.default_assign)

    def __post_init__(self) -> None:
        _checks.one_of("assign", self.assign, ("nearest", "relative", "loss"))
        _checks.integer("max_iter", self.max_iter, 1)
        if self.tol is not None:
            _checks.non_negative("tol", self.tol)

    def solve(self, loss: Loss, n_groups: int, constant: float) -> tuple[Partition, GroupFit]:
        penalty = constant * loss.tuning.penalty_scale
        tol = self.tol
        if tol is None and needs_coefs(loss) and loss.panel.n_active > FULL_EFFORT_UNITS:
            # Each problem is only an expansion, and the next one goes on from its answer.
            tol = default_tolerance(2 * loss.panel.n_active**2 / FULL_EFFORT_UNITS)

        def classify(problem: Quadratic, previous: Partition | None) -> Partition:
            found = classo(problem, n_groups, penalty, previous, self.assign, tol, self.max_iter)
            return with_coefs(problem, found, penalty) if needs_coefs(loss) else found

        if not (self.alternates or needs_coefs(loss)):
            once = without_unclassifiable(classify, loss.panel.unclassifiable)
            partition = once(loss.start, None)
            return partition, loss.fit_groups(compact(partition.labels))
        return alternate(loss, classify)

    def _candidate(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria, constant: float
    ) -> Classification:
        solver = self
        if _is_rough(loss, options) and self.tol is None:
            size = loss.panel.n_active * loss.panel.n_grouped
            solver = replace(self, tol=default_tolerance(size, _ROUGH))
        return as_candidate(*solver.solve(loss, n_groups, constant), constant, options, criteria)

    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Classification]:
        """In a rough search one penalty speaks for all, and only counts in the running get more."""
        is_open = options.penalty is None and options.n_groups is None
        if not (is_open and _is_rough(loss, options)):
            return super().search(loss, options, criteria)
        scouting = replace(options, penalty=loss.tuning.penalties[:1])
        scouts = _Scout(self.assign, self.max_iter, self.tol).search(loss, scouting, criteria)
        least = min(getattr(scout, options.ic) for scout in scouts)
        found = []
        for scout in scouts:
            behind = (getattr(scout, options.ic) - least) * loss.panel.mean_length
            is_hopeless = behind > _HOPELESS * criteria.inflation and not scout.n_empty
            if scout.n_groups == 1 or is_hopeless:
                found.append(scout)
            else:
                found += self.candidates(loss, scout.n_groups, options, criteria)
        return found

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Classification]:
        fit = partial(self._candidate, loss, n_groups, options, criteria)
        grid = options.penalty or loss.tuning.penalties
        found = parallel_map(fit, grid, options.n_jobs)
        clear_gain = _CLEAR_GAIN / loss.panel.mean_length
        for _ in range(0 if options.penalty else _MAX_EXTENSIONS):
            # The right size depends on K and on the noise beside var(y), so follow the edge.
            values = [np.inf if item.n_empty else getattr(item, options.ic) for item in found]
            if np.isinf(min(values)) or values[0] < min(values[1:]) - clear_gain:
                found.insert(0, fit(found[0].penalty / 4))
            elif values[-1] < min(values[:-1]) - clear_gain:
                found.append(fit(found[-1].penalty * 4))
            else:
                break
        return found

    def reclassify(self, loss: Loss, chosen: Classification, seed: int) -> GroupFit | None:
        partition, grouped = self.solve(loss, chosen.n_groups, chosen.penalty)
        return grouped if partition.converged else None


@dataclass(frozen=True)
class _Scout(CLassoClassifier):
    """It need not alternate, since refining refits the shared terms at each of its steps."""

    alternates = False


def _is_rough(loss: Loss, options: FitOptions) -> bool:
    """Whether all penalties end close together, since they have one start and are refined."""
    panel = loss.panel
    return bool(options.refine) and is_wide(panel.n_grouped) and panel.n_active > FULL_EFFORT_UNITS
