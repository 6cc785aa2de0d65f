"""Least total loss over partitions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from panelgroups import _checks
from panelgroups.core.options import FitOptions
from panelgroups.exceptions import Unsupported
from panelgroups.grouping.alternation import alternate, refine
from panelgroups.grouping.classifiers.base import CountedClassifier, as_candidate
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.by_group import GroupFactorModel
from panelgroups.losses.fits import compact, quick_kmeans, single_group
from panelgroups.losses.quantile import Quantile
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.solvers.kmeans import kmeans
from panelgroups.numerics.solvers.problem import Partition, Quadratic

_STARTS_IN_A_DRAW = 3  # a bootstrap draw need only find the estimate's neighbourhood
_SKETCH = 10_000  # units
_FACTOR_STARTS = 20  # at most; the search ends once three agree


@dataclass(frozen=True)
class KMeansClassifier(CountedClassifier):
    n_init: int | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        if self.n_init is not None:
            _checks.repetitions("n_init", self.n_init, 1)
        if self.patience is not None:
            _checks.integer("patience", self.patience)

    def _classify(
        self, n_groups: int, seed: int, problem: Quadratic, previous: Partition | None
    ) -> Partition:
        return kmeans(problem, n_groups, seed, previous, self.n_init, self.patience)

    def solve(self, loss: Loss, n_groups: int, seed: int) -> tuple[Partition, GroupFit]:
        if isinstance(loss, GroupFactorModel):
            return self._with_own_factors(loss, n_groups, seed)
        return alternate(loss, partial(self._classify, n_groups, seed))

    def _with_own_factors(
        self, loss: GroupFactorModel, n_groups: int, seed: int
    ) -> tuple[Partition, GroupFit]:
        start = loss.start
        first = quick_kmeans(start, loss.panel, n_groups, seed).labels
        labels = loss.subspaces().search(
            loss.coordinates.to_data(start.own),
            start.canonical_order,
            first,
            seed,
            self.n_init or _FACTOR_STARTS,
        )
        grouped, remaining, rested = refine(
            loss, loss.fit_groups(compact(loss.panel.placed(labels)))
        )
        centers = np.zeros((n_groups, grouped.centers.shape[1]))
        centers[remaining] = loss.coordinates.from_data(grouped.centers)
        return Partition(remaining[grouped.labels], centers, rested), grouped

    def check(self, loss: Loss) -> None:
        if isinstance(loss, GroupFactorModel) and self.patience is not None:
            raise Unsupported(
                "patience is not supported with n_group_factors. Raise n_init instead."
            )

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Classification]:
        return [as_candidate(*self.solve(loss, n_groups, options.rng), np.nan, options, criteria)]

    def reclassify(self, loss: Loss, chosen: Classification, seed: int) -> GroupFit | None:
        lighter = replace(self, n_init=self.n_init or _STARTS_IN_A_DRAW)
        partition, grouped = lighter.solve(loss, chosen.n_groups, seed)
        return grouped if partition.converged else None


@dataclass(frozen=True)
class SketchedKMeans(KMeansClassifier):
    """In a large panel it compares its starts on some units, and goes on from the best."""

    def _classify(
        self, n_groups: int, seed: int, problem: Quadratic, previous: Partition | None
    ) -> Partition:
        if previous is None and len(problem.linear) > _SKETCH:
            rough = super()._classify(n_groups, seed, problem.sketch(_SKETCH), None)
            labels = problem.losses(rough.centers).argmin(axis=1)
            if len(np.unique(labels)) == n_groups:
                previous = replace(rough, labels=labels)
        return super()._classify(n_groups, seed, problem, previous)


@dataclass(frozen=True)
class CheckLossKMeans(CountedClassifier):
    """Starts come from quadratic approximations; the exact check loss takes them from there."""

    n_init: int = 6

    def __post_init__(self) -> None:
        _checks.repetitions("n_init", self.n_init, 1)

    def solve(self, loss: Loss, n_groups: int, seed: int) -> tuple[GroupFit, bool]:
        assert isinstance(loss, Quantile)
        fits: dict[bytes, tuple[GroupFit, bool]] = {}
        for number in range(self.n_init):
            problem = loss.start if number % 2 else loss.plain.start
            labels = quick_kmeans(
                problem, loss.panel, n_groups, seed + number, 1 + 2 * (number < 2), 0
            ).labels
            key = np.unique(labels, return_index=True)[1][labels].tobytes()
            if key not in fits:
                grouped, _, rested = refine(loss, loss.fit_groups(labels))
                fits[key] = grouped, rested
        return min(fits.values(), key=lambda fit: (-fit[0].n_groups, fit[0].objective))

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Classification]:
        grouped, rested = self.solve(loss, n_groups, options.rng)
        partition = Partition(grouped.labels, loss.coordinates.from_data(grouped.centers), rested)
        return [
            replace(as_candidate(partition, grouped, np.nan, options, criteria), n_groups=n_groups)
        ]

    def reclassify(self, loss: Loss, chosen: Classification, seed: int) -> GroupFit | None:
        """From the estimate's centres; with a search only where those would leave a group empty."""
        assert isinstance(loss, Quantile)
        pooled = single_group(loss if loss.panel.has_shared_terms else loss.plain)
        nearest = loss.unit_losses(replace(pooled, centers=chosen.centers)).argmin(axis=1)
        labels = loss.panel.placed(nearest)
        if len(np.unique(labels)) == len(chosen.centers):
            grouped, _, rested = refine(loss, loss.fit_groups(labels))
        else:
            lighter = replace(self, n_init=min(self.n_init, 2))
            grouped, rested = lighter.solve(loss, chosen.n_groups, seed)
        return grouped if rested else None
