"""Grouped slopes and grouped fixed effects by k-means."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups.losses.base import Loss, Pooled
from panelgroups.models.base import GroupedModel
from panelgroups.models.classifier import CountedClassifier, as_candidate
from panelgroups.models.docs import documented
from panelgroups.options import FitOptions
from panelgroups.results.grouped import GroupedResults
from panelgroups.selection import Candidate, Criteria
from panelgroups.solvers.kmeans import kmeans
from panelgroups.solvers.problem import Partition

_STARTS_IN_A_DRAW = 3


@dataclass(frozen=True)
class KMeansClassifier(CountedClassifier):
    n_init: int | None = None
    patience: int | None = None

    def __post_init__(self) -> None:
        if self.n_init is not None:
            _checks.integer("n_init", self.n_init, 1)
        if self.patience is not None:
            _checks.integer("patience", self.patience)

    def solve(self, loss: Loss, n_groups: int, seed: int) -> tuple[Partition, Pooled]:
        return loss.settle(
            lambda problem, previous: kmeans(
                problem, n_groups, seed, previous, self.n_init, self.patience
            )
        )

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Candidate]:
        return [as_candidate(*self.solve(loss, n_groups, options.rng), np.nan, options, criteria)]

    def again(self, loss: Loss, chosen: Candidate, seed: int) -> Pooled | None:
        lighter = replace(self, n_init=self.n_init or _STARTS_IN_A_DRAW)
        partition, pooled = lighter.solve(loss, chosen.n_groups, seed)
        return pooled if partition.converged else None


@documented
class GroupedKMeans(GroupedModel):
    r"""Grouped slopes, grouped time effects or both, by least total loss.

    Parameters
    ----------
    %(arrays)s

    Notes
    -----
    For least squares the estimator minimises, over labels :math:`g_i` and all coefficients,

    .. math::
        \sum_{i,t} (y_{it} - x_{it}'\alpha_{g_i} - w_{it}'\gamma - \tau_{g_i t} - \mu_i)^2.

    Grouped fixed effects are the formula ``"y ~ 1"`` with ``common=``,
    ``time_effects="group"`` and ``entity_effects=False``.

    References
    ----------
    Bonhomme, S. and Manresa, E. (2015). Grouped patterns of heterogeneity in panel data.
    *Econometrica* 83, 1147-1184.
    """

    _title = "Grouped k-means"
    _takes_dask = True

    @documented
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        n_init: int | None = None,
        patience: int | None = None,
        **options: Any,
    ) -> GroupedResults:
        """Search for the best partition, choose the number of groups and refit.

        Parameters
        ----------
        %(n_groups)s
        n_init : int, optional
            Independent searches. By default 10, and fewer in large panels.
        patience : int, optional
            Random perturbations in a row that must fail before a search ends. By default
            five times the squared number of groups; fewer in large panels, and where nearly all
            the searches agree from the start.
        %(shared)s

        Returns
        -------
        GroupedResults
        """
        if options.get("penalty") is not None:
            raise ValueError("k-means has no penalty. Leave it out, or use classo or pagfl.")
        return self._fit(KMeansClassifier(n_init, patience), n_groups=n_groups, **options)
