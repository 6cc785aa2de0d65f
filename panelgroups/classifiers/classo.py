"""The classifier-Lasso over a grid of penalties."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups import _checks
from panelgroups._parallel import parallel_map
from panelgroups.classifiers.base import CountedClassifier, as_candidate
from panelgroups.losses.base import Loss
from panelgroups.losses.values import GroupFit
from panelgroups.options import FitOptions
from panelgroups.selection.alternation import alternate, needs_coefs
from panelgroups.selection.criteria import Candidate, Criteria
from panelgroups.solvers.classo import classo, default_tolerance, is_wide, with_coefs
from panelgroups.solvers.kmeans import FULL_EFFORT_UNITS
from panelgroups.solvers.problem import Partition, Quadratic

_MAX_EXTENSIONS = 8
_ROUGH = 1e-3  # the loosest tolerance, where refining settles the labels in any case
_HOPELESS = 0.1  # in the criterion, times T; refined candidates of one count differ by far less
_CLEAR_GAIN = 0.02  # in the criterion, times T: a thirtieth of what sorting pure noise gains


@dataclass(frozen=True)
class CLassoClassifier(CountedClassifier):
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

        return alternate(loss, classify)

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria, least: float
    ) -> list[Candidate]:
        panel = loss.panel
        grid = options.penalty or loss.tuning.penalties
        found = []
        # From one start and refined, all penalties end close together, so one can speak for all.
        is_rough = (
            options.refine and is_wide(panel.n_grouped) and panel.n_active > FULL_EFFORT_UNITS
        )
        solver = self
        if is_rough and self.tol is None:
            solver = replace(self, tol=default_tolerance(panel.n_active * panel.n_grouped, _ROUGH))

        def fit(constant: float) -> Candidate:
            return as_candidate(
                *solver.solve(loss, n_groups, constant), constant, options, criteria
            )

        if is_rough:
            found = [fit(grid[0])]
            grid = grid[1:]
            behind = (getattr(found[0], options.ic) - least) * panel.mean_length
            is_open = options.penalty is None and options.n_groups is None
            if is_open and not found[0].n_empty and behind > _HOPELESS * criteria.inflation:
                return found
        found += parallel_map(fit, grid, options.n_jobs)
        for _ in range(0 if options.penalty else _MAX_EXTENSIONS):
            # The right size depends on K and on the noise beside var(y), so follow the edge.
            values = [np.inf if item.n_empty else getattr(item, options.ic) for item in found]
            if (
                np.isinf(min(values))
                or values[0] < min(values[1:]) - _CLEAR_GAIN / loss.panel.mean_length
            ):
                found.insert(0, fit(found[0].penalty / 4))
            elif values[-1] < min(values[:-1]) - _CLEAR_GAIN / loss.panel.mean_length:
                found.append(fit(found[-1].penalty * 4))
            else:
                break
        return found

    def reclassify(self, loss: Loss, chosen: Candidate, seed: int) -> GroupFit | None:
        partition, grouped = self.solve(loss, chosen.n_groups, chosen.penalty)
        return grouped if partition.converged else None
