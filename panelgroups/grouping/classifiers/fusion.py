"""Pairwise fusion along a path of penalties."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from panelgroups import _checks
from panelgroups.core.options import FitOptions
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.alternation import alternate
from panelgroups.grouping.classifiers.base import HardClassifier, as_candidate
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.losses.base import Loss
from panelgroups.losses.values import Deviance, GroupFit
from panelgroups.numerics.memory import require_memory
from panelgroups.numerics.parallel import progress_bar
from panelgroups.numerics.solvers.fused import Fusion, dissolve_small
from panelgroups.numerics.solvers.problem import Partition, Quadratic, without_unclassifiable

_MAX_PAIRED_COEFS = 4000  # beyond this, systems on all pairs are too slow to factor
_NEIGHBORS = 20
_MAX_DOUBLINGS = 30  # a billion times the grid's top
_STRETCH = 1.6 ** np.arange(-5, 6)  # a tenth to ten times the chosen penalty
_PAPER_CHARGE = 0.07  # Mehrabani's, in rho = 0.07 ln(n) / sqrt(n)


@dataclass(frozen=True)
class FusionClassifier(HardClassifier):
    min_group_frac: float = 0.05
    kappa: float = 2.0
    neighbors: int | str | None = None
    max_iter: int = 500
    tol: float = 1e-6

    def __post_init__(self) -> None:
        if _checks.non_negative("min_group_frac", self.min_group_frac) > 1:
            raise ValueError(
                f"min_group_frac is a share of the entities, not {self.min_group_frac}."
            )
        _checks.non_negative("kappa", self.kappa)
        if self.neighbors not in (None, "all"):
            _checks.integer("neighbors, unless 'all',", self.neighbors, 1)
        _checks.integer("max_iter", self.max_iter, 1)
        _checks.probability("tol", self.tol)

    def _neighbors(self, loss: Loss) -> int | None:
        if self.neighbors is None:
            large = loss.panel.n_active * loss.panel.n_grouped > _MAX_PAIRED_COEFS
            return _NEIGHBORS if large else None
        return None if self.neighbors == "all" else int(self.neighbors)

    def check(self, loss: Loss) -> None:
        count = loss.panel.n_active
        size = loss.panel.n_grouped
        neighbors = self._neighbors(loss)
        n_pairs = count * min(count // 2, neighbors or count)
        require_memory(
            8.0 * n_pairs * (3 * size**2 + 6 * size + 8),
            f"Fusing {n_pairs:,} pairs of {count:,} entities",
            "Pass neighbors=20, or use classo or kmeans.",
        )

    def _fusion(self, loss: Loss) -> Fusion:
        return Fusion(
            loss.start
            if loss.panel.unclassifiable is None
            else loss.start.among(loss.panel.active),
            self.kappa,
            self._neighbors(loss),
        )

    def _least(self, loss: Loss, times: int = 1) -> int:
        return math.ceil(min(times * self.min_group_frac, 1) * loss.panel.n_active - 1e-9)

    def _without_doubtful(self, loss: Loss, partition: Partition, grouped: GroupFit) -> Partition:
        def dissolve(problem: Quadratic, previous: Partition | None) -> Partition:
            return dissolve_small(problem, previous or partition, self._least(loss, 2))

        return without_unclassifiable(dissolve, loss.panel.unclassifiable)(
            loss.around(grouped), partition
        )

    def _candidate(
        self,
        partition: Partition,
        grouped: GroupFit,
        penalty: float,
        options: FitOptions,
        criteria: Criteria,
    ) -> Classification:
        """A group below twice the minimum size stays only if the criterion is better with it."""
        loss = criteria.loss
        doubtful = self._least(criteria.loss, 2)
        found = [as_candidate(partition, grouped, penalty, options, criteria)]
        if np.bincount(grouped.labels[loss.panel.active]).min() < doubtful:
            fewer = self._without_doubtful(loss, partition, grouped)
            found.append(
                as_candidate(fewer, loss.fit_groups(fewer.labels), penalty, options, criteria)
            )
        wanted = [item for item in found if item.n_groups in (options.n_groups or ())]
        best = min(wanted or found, key=lambda item: getattr(item, options.ic))
        return replace(best, coefs=loss.coordinates.to_data(np.asarray(partition.coefs)))

    def solve(
        self, loss: Loss, fusion: Fusion, penalty: float, warm: Partition | None
    ) -> tuple[Partition, GroupFit]:
        def classify(problem: Quadratic, previous: Partition | None) -> Partition:
            fused = fusion.solve(problem, penalty, previous, self.tol, self.max_iter)
            return dissolve_small(problem, fused, self._least(loss))

        return alternate(loss, classify, warm)

    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Classification]:
        fusion = self._fusion(loss)
        partition = None
        path = []
        penalties = options.penalty or fusion.grid().tolist()
        with progress_bar(options.progress, "penalties", len(penalties)) as bar:
            for penalty in penalties:
                partition, grouped = self.solve(loss, fusion, penalty, partition)
                path.append(self._candidate(partition, grouped, penalty, options, criteria))
                bar.update()
        # The top of the grid fuses a quadratic approximation, which may not fuse the loss itself.
        for _ in range(0 if options.penalty else _MAX_DOUBLINGS):
            if any(candidate.n_groups == 1 for candidate in path):
                break
            partition, grouped = self.solve(loss, fusion, penalty := 2 * penalty, partition)
            path.append(self._candidate(partition, grouped, penalty, options, criteria))
        counts = sorted({candidate.n_groups for candidate in path})
        if options.n_groups is not None and not set(options.n_groups) & set(counts):
            raise PanelDataError(
                f"No point on the path has {' or '.join(map(str, options.n_groups))} groups; it "
                f"has {_checks.listing(counts, 20)}. Give a finer grid as penalty=, lower "
                "min_group_frac, or use classo or kmeans."
            )
        return path

    def reclassify(self, loss: Loss, chosen: Classification, seed: int) -> GroupFit | None:
        # A draw reaches the same count at another penalty, so it follows a stretch of the path.
        fusion = self._fusion(loss)
        partition = None
        found = []
        for penalty in chosen.penalty * _STRETCH:
            partition, grouped = self.solve(loss, fusion, penalty, partition)
            if grouped.n_groups > chosen.n_groups:
                fewer = self._without_doubtful(loss, partition, grouped)
                grouped = loss.fit_groups(fewer.labels)
            if partition.converged and grouped.n_groups == chosen.n_groups:
                found.append(grouped)
        return min(found, key=lambda grouped: loss.deviance(grouped).icl, default=None)

    def paper_criterion(self, loss: Loss, rho: float | None) -> Callable[[Deviance, int], float]:
        n_rows = loss.panel.n_rows
        charge = _PAPER_CHARGE * np.log(n_rows) / np.sqrt(n_rows) if rho is None else rho
        return lambda deviance, n_coefs: deviance.mean + charge * n_coefs

    def notes(self, loss: Loss) -> tuple[str, ...]:
        if self._neighbors(loss) is None:
            return ()
        why = " because all pairs would be too many" if self.neighbors is None else ""
        return (
            f"The penalty joins each entity to its {self._neighbors(loss)} nearest neighbours "
            f"only{why}; this is an approximation.",
        )
