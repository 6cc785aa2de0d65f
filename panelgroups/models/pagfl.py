"""The pairwise adaptive group fused Lasso."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed
from panelgroups.estimators.regression.method import Method
from panelgroups.grouping.classifiers.fusion import FusionClassifier
from panelgroups.models.base import register
from panelgroups.models.regression import ANY_LOSS, GroupedModel, RegressionSpec
from panelgroups.results.choice import regression_results
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.panel import results_of

_SPEC = RegressionSpec(
    name="pagfl",
    title="PAGFL",
    method=Method,
    results=GroupedResults,
    supports=ANY_LOSS,
    variant=regression_results,
)


@register(_SPEC)
class PAGFL(GroupedModel):
    r"""Pairwise adaptive group fused Lasso, which needs no number of groups.

    Parameters
    ----------
    %(arrays)s

    Notes
    -----
    With :math:`Q_i` the entity's average loss and :math:`\tilde\beta_i` its own estimate, the
    classifier minimises

    .. math::
        \sum_i Q_i(\beta_i) + \frac{\lambda}{N} \sum_{i<j}
        \|\tilde\beta_i - \tilde\beta_j\|^{-\kappa} \|\beta_i - \beta_j\|.

    Entities with equal coefficients form a group, which is then refitted without the penalty.

    References
    ----------
    Mehrabani, A. (2023). Estimation and identification of latent group structures in panel
    data. *Journal of Econometrics* 235, 1464-1482.

    Examples
    --------
    >>> from linearmodels.datasets import munnell
    >>> import panelgroups.formula.api as smf
    >>> data = munnell.load()
    >>> results = smf.pagfl("D(UNEMP) ~ D(np.log(GSP))", data, "STATE", "YR").fit()
    >>> results.group_sizes.tolist()
    [39, 9]
    """

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        min_group_frac: float = 0.05,
        kappa: float = 2.0,
        neighbors: int | str | None = None,
        max_iter: int = 500,
        tol: float = 1e-6,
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
        r"""Follow the path of penalties, choose a point on it and refit.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            Choose only among the points of the path that have this many groups.
        penalty : float or sequence of float, optional
            :math:`\lambda`; with ``scale=None``, exactly the paper's. By default 50 values on a
            log scale, up to one that fuses everyone.
        min_group_frac : float, default 0.05
            Members of a cluster below this share of the entities join the best fitting other.
            So do those of one below twice this share, if that improves the criterion.
        kappa : float, default 2
            The power in the adaptive weights.
        neighbors : int or "all", optional
            Penalise only the pairs of each entity with its nearest neighbours, which is an
            approximation. By default all pairs up to 4,000 coefficients, then 20 neighbours.
        max_iter : int, default 500
            Most iterations at one penalty.
        tol : float, default 1e-6
            For the primal and dual residuals, beside the spread of the entities' estimates.

        Returns
        -------
        GroupedResults
        """
        if groups is None:
            self._setup.refuse("fusion")
        classifier = FusionClassifier(min_group_frac, kappa, neighbors, max_iter, tol)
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
        return cast(GroupedResults, results_of(self._fit(classifier, request)))
