"""What the pipeline asks of a way to classify."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.options import FitOptions
from panelgroups.core.search import PATIENCE, search_counts
from panelgroups.grouping.alternation import refine
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import single_group
from panelgroups.losses.values import Deviance, GroupFit
from panelgroups.numerics.solvers.problem import Partition


@dataclass(frozen=True)
class Classifier(ABC):
    """A way to group units. The fields of a subclass are its options in ``fit``."""

    criteria: ClassVar[tuple[str, ...]] = ("icl", "paper")
    leaves_labels_uncertain: ClassVar[bool] = False

    @abstractmethod
    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Classification]:
        """Every candidate that the options call for."""

    def given(self, labels: Array, options: FitOptions, criteria: Criteria) -> list[Classification]:
        """The candidates with the user's labels."""
        grouped = criteria.loss.fit_groups(labels)
        grouped = refine(criteria.loss, grouped)[0] if options.refine else grouped
        return [criteria.evaluate(grouped, grouped.n_groups)]

    @property
    def is_default(self) -> bool:
        return self == type(self)()

    def paper_criterion(self, loss: Loss, rho: float | None) -> Callable[[Deviance, int], float]:
        charge = loss.tuning.paper_rho if rho is None else rho
        return lambda deviance, n_coefs: deviance.paper + charge * n_coefs

    def check(self, loss: Loss) -> None:
        """Refuse, before any work, a problem that is too large."""
        return None

    def notes(self, loss: Loss) -> tuple[str, ...]:
        return ()


@dataclass(frozen=True)
class HardClassifier(Classifier):
    """A classifier that puts each unit in one group, whose coefficients are then refitted."""

    @abstractmethod
    def reclassify(self, loss: Loss, chosen: Classification, seed: int) -> GroupFit | None:
        """Classify a bootstrap sample as ``chosen`` was; None if that fails."""


@dataclass(frozen=True)
class CountedClassifier(HardClassifier):
    """A classifier that is told the number of groups."""

    counts_beyond_best: ClassVar[int] = PATIENCE
    shares_out_counts: ClassVar[bool] = True  # among ``n_jobs`` workers

    @abstractmethod
    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Classification]:
        """The candidates with two or more groups."""

    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Classification]:
        def fit_count(n_groups: int) -> list[Classification]:
            if n_groups == 1:
                return [criteria.evaluate(single_group(loss), 1)]
            return self.candidates(loss, n_groups, options, criteria)

        return search_counts(
            fit_count,
            options.n_groups,
            options.ic,
            loss.panel.n_active,
            options.progress,
            patience=self.counts_beyond_best,
            n_jobs=options.n_jobs if self.shares_out_counts else 1,
        )


def as_candidate(
    partition: Partition, grouped: GroupFit, penalty: float, options: FitOptions, criteria: Criteria
) -> Classification:
    loss = criteria.loss
    converged = partition.converged
    filled = np.bincount(partition.labels).nonzero()[0]
    probabilities = partition.probabilities
    if options.refine:
        grouped, remaining, rested = refine(loss, grouped)
        filled = filled[remaining]
        converged = converged and rested
    if probabilities is not None:
        probabilities = probabilities[:, filled] / probabilities[:, filled].sum(1, keepdims=True)
    centers = loss.coordinates.to_data(partition.centers[filled])
    return criteria.evaluate(
        grouped, len(partition.centers), penalty, centers, converged, probabilities
    )
