"""What the pipeline asks of a way to classify."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelgroups._parallel import progress_bar
from panelgroups._typing import Array
from panelgroups.losses.base import Loss, Pooled
from panelgroups.options import FitOptions
from panelgroups.selection import Candidate, Criteria, refine, search_counts
from panelgroups.solvers.problem import Partition


@dataclass(frozen=True)
class Classifier(ABC):
    @abstractmethod
    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Candidate]:
        """Every candidate that the options call for."""

    @abstractmethod
    def again(self, loss: Loss, chosen: Candidate, seed: int) -> Pooled | None:
        """Classify a bootstrap sample as ``chosen`` was; None if that fails."""

    @property
    def is_default(self) -> bool:
        return self == type(self)()

    def paper_criterion(self, loss: Loss, rho: float | None) -> Callable[[Pooled, int], float]:
        charge = loss.paper_rho if rho is None else rho
        return lambda pooled, n_coefs: loss.paper_misfit(pooled) + charge * n_coefs

    def check(self, loss: Loss) -> None:
        """Refuse, before any work, a problem that is too large."""
        return None

    def notes(self, loss: Loss) -> tuple[str, ...]:
        return ()


@dataclass(frozen=True)
class CountedClassifier(Classifier):
    """A classifier that is told the number of groups."""

    @abstractmethod
    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Candidate]:
        """The candidates with two or more groups."""

    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Candidate]:
        total = None if options.n_groups is None else len(options.n_groups)
        with progress_bar(options.progress, "group counts", total) as bar:

            def fit_count(n_groups: int) -> list[Candidate]:
                if n_groups == 1:
                    pooled = loss.single_group
                    found = [criteria.judge(pooled, 1, np.nan, pooled.centers, True)]
                else:
                    found = self.candidates(loss, n_groups, options, criteria)
                bar.update()
                return found

            return search_counts(fit_count, options.n_groups, options.ic, loss.panel.n_active)


def as_candidate(
    partition: Partition, pooled: Pooled, penalty: float, options: FitOptions, criteria: Criteria
) -> Candidate:
    loss, converged = criteria.loss, partition.converged
    centers: Array = partition.centers[np.bincount(partition.labels).nonzero()[0]]
    if options.refine:
        pooled, remaining, rested = refine(loss, pooled)
        centers, converged = centers[remaining], converged and rested
    centers = loss.coordinates.to_data(centers)
    return criteria.judge(pooled, len(partition.centers), penalty, centers, converged)
