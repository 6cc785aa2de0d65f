"""The classifier-Lasso."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed
from panelgroups.estimators.regression.method import Method
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.models.base import register
from panelgroups.models.regression import ANY_LOSS, GroupedModel, RegressionSpec
from panelgroups.results.choice import regression_results
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.panel import results_of

_SPEC = RegressionSpec(
    name="classo",
    title="C-Lasso",
    method=Method,
    results=GroupedResults,
    supports=ANY_LOSS,
    variant=regression_results,
)


@register(_SPEC)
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

    Examples
    --------
    >>> from linearmodels.datasets import munnell
    >>> import panelgroups.formula.api as smf
    >>> data = munnell.load()
    >>> results = smf.classo("D(UNEMP) ~ D(np.log(GSP))", data, "STATE", "YR").fit()
    >>> results.group_sizes.tolist()
    [39, 9]
    """

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        assign: str = "nearest",
        max_iter: int = 2000,
        tol: float | None = None,
        groups: Groups = None,
        ic: str = "icl",
        ic_penalty: float | None = None,
        refine: bool = False,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        gmm_steps: int = 1,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> GroupedResults:
        r"""Classify the entities, choose the number of groups and refit.

        Parameters
        ----------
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
            By default 1e-9 up to 100 entities, rising to 1e-5 at 10,000. In large panels
            it is looser for likelihoods, and for over eight coefficients with ``refine``.

        Returns
        -------
        GroupedResults
        """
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
            gmm_steps=gmm_steps,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        return cast(
            GroupedResults, results_of(self._fit(CLassoClassifier(assign, max_iter, tol), request))
        )
