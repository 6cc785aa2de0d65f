"""Quantile regression with grouped coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Quantiles, Seed
from panelgroups.core.views import Baselines, Forecaster, Rivals
from panelgroups.estimators.quantile import CheckLoss
from panelgroups.grouping.classifiers.base import Classifier
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.grouping.classifiers.kmeans import CheckLossKMeans
from panelgroups.models.base import register
from panelgroups.models.regression import NO_RIVALS, GroupedModel, RegressionSpec
from panelgroups.results.quantile import QuantileProcess, QuantileResults

_DEFAULT_DRAWS = 199


_NO_DISTRIBUTION = "One quantile does not say how the outcome goes on. See predict."
_SPEC = RegressionSpec(
    name="grouped_quantreg",
    title="Grouped quantile",
    method=CheckLoss,
    results=QuantileResults,
    supports=frozenset(
        (
            *("no entity effects", "time_effects", "time paths", "absorb", "common"),
            *("individual", "trend", "classify_by", "weights", "curves", "own units"),
            *(
                "raw units",
                "refine",
                "bias_correction",
                "clusters",
                "by rows",
                "driscoll-kraay",
                "bootstrap",
            ),
        )
    ),
    lacks={Rivals: NO_RIVALS, Forecaster: _NO_DISTRIBUTION, Baselines: _NO_DISTRIBUTION},
)


@register(_SPEC)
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

    Examples
    --------
    >>> from linearmodels.datasets import munnell
    >>> import panelgroups.formula.api as smf
    >>> data = munnell.load()
    >>> model = smf.grouped_quantreg("D(UNEMP) ~ D(np.log(GSP))", data, "STATE", "YR")
    >>> results = model.fit(n_groups=2, q=[0.25, 0.75], cov_type="hac")
    >>> results.params.shape
    (2, 2)
    """

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        q: float | Sequence[float] = 0.5,
        method: str = "kmeans",
        n_init: int | None = None,
        groups: Groups = None,
        ic: str = "icl",
        ic_penalty: float | None = None,
        refine: bool = False,
        cov_type: str = "bootstrap",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> QuantileResults | QuantileProcess:
        """Classify the entities, choose the number of groups and solve the exact problem.

        Parameters
        ----------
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
            cov_kwds = {"reps": _DEFAULT_DRAWS, **(cov_kwds or {})}
        request = FitRequest(
            n_groups=n_groups,
            penalty=penalty,
            groups=groups,
            ic=ic,
            ic_penalty=ic_penalty,
            refine=refine,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            bias_correction=bias_correction,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        fits = [first := self._fit(classifier, request, Quantiles(quantiles[0], quantiles))]
        plan = first.details.plan
        for other in quantiles[1:]:
            options = replace(plan.options, settings=Quantiles(other, quantiles))
            fits.append(self._run(replace(plan, options=options), first.search, first.position))
        results = [QuantileResults(fit) for fit in fits]
        return results[0] if np.ndim(q) == 0 else QuantileProcess(results)
