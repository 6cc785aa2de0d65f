"""Quantile regression with grouped coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups.losses.base import Loss, Pooled
from panelgroups.losses.quantile import Quantile
from panelgroups.models.base import GroupedModel
from panelgroups.models.classifier import Classifier, CountedClassifier, as_candidate
from panelgroups.models.classo import CLassoClassifier
from panelgroups.models.docs import documented
from panelgroups.models.refit import Estimator
from panelgroups.options import FitOptions
from panelgroups.panel.arrays import Panel
from panelgroups.panel.terms import Spec, Terms
from panelgroups.results.quantile import QuantileProcess, QuantileResults
from panelgroups.selection import Candidate, Criteria, refine
from panelgroups.solvers.problem import Partition

_DEFAULT_DRAWS = 199


@dataclass(frozen=True)
class CheckLossKMeans(CountedClassifier):
    """Starts come from quadratic approximations; the exact check loss takes them from there."""

    n_init: int = 6

    def __post_init__(self) -> None:
        _checks.integer("n_init", self.n_init, 1)

    def solve(self, loss: Loss, n_groups: int, seed: int) -> tuple[Pooled, bool]:
        assert isinstance(loss, Quantile)
        fits: dict[bytes, tuple[Pooled, bool]] = {}
        for number in range(self.n_init):
            problem = loss.start if number % 2 else loss.plain.start
            labels = loss.quick_kmeans(
                problem, n_groups, seed + number, 1 + 2 * (number < 2), 0
            ).labels
            key = np.unique(labels, return_index=True)[1][labels].tobytes()
            if key not in fits:
                pooled, _, rested = refine(loss, loss.pool(labels))
                fits[key] = pooled, rested
        return min(fits.values(), key=lambda fit: (-fit[0].n_groups, fit[0].objective))

    def candidates(
        self, loss: Loss, n_groups: int, options: FitOptions, criteria: Criteria
    ) -> list[Candidate]:
        pooled, rested = self.solve(loss, n_groups, options.rng)
        partition = Partition(pooled.labels, loss.coordinates.from_data(pooled.centers), rested)
        return [
            replace(as_candidate(partition, pooled, np.nan, options, criteria), n_groups=n_groups)
        ]

    def again(self, loss: Loss, chosen: Candidate, seed: int) -> Pooled | None:
        pooled, rested = replace(self, n_init=min(self.n_init, 2)).solve(
            loss, chosen.n_groups, seed
        )
        return pooled if rested else None


def _at_quantile(q: float, loss: Loss) -> Loss:
    assert isinstance(loss, Quantile)
    return loss if loss.quantiles == (q,) else Quantile(loss.panel, (q,), loss.scaled)


@documented
class GroupedQuantReg(GroupedModel):
    r"""Quantile regression whose coefficients and curves fall into groups.

    Parameters
    ----------
    %(arrays)s

    Notes
    -----
    With the check function :math:`\rho_q(u) = u (q - 1\{u < 0\})`, the estimator minimises

    .. math::
        \sum_{i,t} \rho_q(y_{it} - \mu_i - x_{it}'\alpha_{g_i} - z_{it}'\beta_{g_i}(u_{it}))

    over labels and coefficients. The paper has no :math:`\mu_i`: ``entity_effects=False``.

    References
    ----------
    Zhou, W. (2020). *Essays on econometrics*. PhD dissertation, University of California, Los
    Angeles, chapter 3.
    """

    _title = "Grouped quantile"

    def _specify(self, terms: Terms, options: dict[str, Any]) -> Spec:
        spec = super()._specify(terms, options)
        spec.refuse("grouped_quantreg", "family", "instruments", "transform", "n_factors")
        return spec

    def _loss_on(self, panel: Panel, linear: Any = None) -> Loss:
        return Quantile(panel, (0.5,), self._spec.scale == "pooled")

    def _search_loss(self, sample: Any, options: FitOptions) -> Loss:
        return Quantile(sample.panel, options.settings["quantiles"], self._spec.scale == "pooled")

    def _estimator(self, options: FitOptions) -> Estimator:
        return partial(_at_quantile, options.settings["q"])

    @property
    def _results(self) -> type[QuantileResults]:
        return QuantileResults

    def _check_options(self, options: FitOptions, loss: Loss) -> None:
        super()._check_options(options, loss)
        if options.bias_correction == "analytical":
            raise ValueError(
                "The analytical correction is not supported for quantiles; the jackknife is."
            )

    @documented
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        q: float | Sequence[float] = 0.5,
        method: str = "kmeans",
        n_init: int | None = None,
        cov_type: str = "bootstrap",
        **options: Any,
    ) -> QuantileResults | QuantileProcess:
        """Classify the entities, choose the number of groups and solve the exact problem.

        Parameters
        ----------
        %(n_groups)s
        penalty : float or sequence of float, optional
            The C-Lasso's constant, with ``method="classo"``.
        q : float or sequence of float, default 0.5
            Several quantiles share one partition, which minimises the sum of their losses.
        method : {"kmeans", "classo"}, default "kmeans"
            k-means on the check loss, or the C-Lasso on a smoothed check loss.
        n_init : int, optional
            Starts of k-means; by default 6.
        cov_type : str, default "bootstrap"
            By default with 199 draws. The others use a kernel estimate of the errors' density.
        **options
            The other options of :meth:`CLasso.fit`.

        Returns
        -------
        QuantileResults or QuantileProcess
            The latter if ``q`` is a sequence.
        """
        _checks.one_of("method", method, ("kmeans", "classo"))
        quantiles = tuple(
            sorted({_checks.probability("q", value) for value in _checks.as_list("q", q)})
        )
        if (penalty if method == "kmeans" else n_init) is not None:
            raise ValueError("penalty belongs to method='classo', and n_init to method='kmeans'.")
        classifier: Classifier = CheckLossKMeans(6 if n_init is None else n_init)
        if method == "classo":
            classifier = CLassoClassifier("loss", default_assign="loss")
        if cov_type == "bootstrap":
            options["cov_kwds"] = {"reps": _DEFAULT_DRAWS, **(options.get("cov_kwds") or {})}
        settings = {"q": quantiles[0], "quantiles": quantiles}
        first = self._fit(
            classifier, settings, n_groups=n_groups, penalty=penalty, cov_type=cov_type, **options
        )
        return (
            first if np.ndim(q) == 0 else QuantileProcess([first, *map(first._at, quantiles[1:])])
        )
