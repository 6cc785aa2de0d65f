"""The classifier-Lasso."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._parallel import parallel_map
from panelgroups.losses.base import Loss, Pooled
from panelgroups.models.base import GroupedModel
from panelgroups.models.classifier import CountedClassifier, as_candidate
from panelgroups.models.docs import documented
from panelgroups.options import FitOptions
from panelgroups.results.grouped import GroupedResults
from panelgroups.selection import Candidate, Criteria
from panelgroups.solvers.classo import classo, with_coefs
from panelgroups.solvers.problem import Partition, Quadratic

_MOST_EXTENSIONS = 8
_CLEAR_GAIN = 0.02  # in the criterion, times T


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

    def solve(self, loss: Loss, n_groups: int, constant: float) -> tuple[Partition, Pooled]:
        penalty = constant * loss.penalty_unit

        def classify(problem: Quadratic, previous: Partition | None) -> Partition:
            found = classo(
                problem, n_groups, penalty, previous, self.assign, self.tol, self.max_iter
            )
            return found if loss.is_quadratic else with_coefs(problem, found, penalty)

        return loss.settle(classify)

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Candidate]:
        def fit(constant: float) -> Candidate:
            return as_candidate(*self.solve(loss, n_groups, constant), constant, options, criteria)

        found = parallel_map(fit, options.penalty or loss.default_penalties, options.n_jobs)
        for _ in range(0 if options.penalty else _MOST_EXTENSIONS):
            # The right size depends on K and on the noise beside var(y), so follow the edge.
            values = [np.inf if item.n_empty else getattr(item, options.ic) for item in found]
            if (
                np.isinf(min(values))
                or values[0] < min(values[1:]) - _CLEAR_GAIN / loss.mean_length
            ):
                found.insert(0, fit(found[0].penalty / 4))
            elif values[-1] < min(values[:-1]) - _CLEAR_GAIN / loss.mean_length:
                found.append(fit(found[-1].penalty * 4))
            else:
                break
        return found

    def again(self, loss: Loss, chosen: Candidate, seed: int) -> Pooled | None:
        partition, pooled = self.solve(loss, chosen.n_groups, chosen.penalty)
        return pooled if partition.converged else None


@documented
class CLasso(GroupedModel):
    r"""Classifier-Lasso for panels whose entities fall into unknown groups.

    Parameters
    ----------
    %(arrays)s

    Notes
    -----
    With :math:`Q_i` the entity's average loss, the classifier minimises

    .. math::
        \frac{1}{N} \sum_i Q_i(\beta_i) + \frac{\lambda}{N} \sum_i
        \prod_{k=1}^K \|\beta_i - \alpha_k\|,

    and each group's coefficients are then estimated again without the penalty.

    References
    ----------
    Su, L., Shi, Z. and Phillips, P. C. B. (2016). Identifying latent structures in panel
    data. *Econometrica* 84, 2215-2264.
    """

    _title = "C-Lasso"
    _takes_dask = True

    @documented
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        assign: str = "nearest",
        max_iter: int = 2000,
        tol: float | None = None,
        **options: Any,
    ) -> GroupedResults:
        r"""Classify the entities, choose the number of groups and refit.

        Parameters
        ----------
        %(n_groups)s
        penalty : float or sequence of float, optional
            The constant :math:`c` in :math:`\lambda = c \operatorname{var}(y) T^{-1/3}`.
            By default the criterion chooses from a grid, which grows where its edge wins.
        assign : {"nearest", "relative", "loss"}, default "nearest"
            Where an entity goes that is not fused exactly: to the nearest centre, to the least
            distance over the centre's norm, or to the best fit.
        max_iter : int, default 2000
            Most sweeps over the centres.
        tol : float, optional
            Stop when the centres' squared movement is below this share of their dispersion.
            By default 1e-9 up to 100 entities, rising to 1e-5 at 10,000.
        %(shared)s

        Returns
        -------
        GroupedResults
        """
        classifier = CLassoClassifier(assign, max_iter, tol)
        return self._fit(classifier, n_groups=n_groups, penalty=penalty, **options)
