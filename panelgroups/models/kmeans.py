"""Grouped slopes and grouped fixed effects by k-means."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.regression.method import Method
from panelgroups.grouping.classifiers.kmeans import KMeansClassifier
from panelgroups.models.base import register
from panelgroups.models.options import ModelOptions
from panelgroups.models.regression import ANY_LOSS, AnyModel, GroupedModel, RegressionSpec
from panelgroups.results.choice import regression_results
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.panel import results_of

_SPEC = RegressionSpec(
    name="kmeans",
    title="Grouped k-means",
    method=Method,
    results=GroupedResults,
    supports=ANY_LOSS | {"n_group_factors"},
    variant=regression_results,
)


@register(_SPEC)
class GroupedKMeans(GroupedModel):
    r"""Grouped slopes, grouped time effects or both, by least total loss.

    Parameters
    ----------
    %(arrays)s
    n_group_factors : int, default 0
        Unobserved factors that each group has for itself, with entity-specific loadings. They add
        :math:`\lambda_i'f_{g_i t}` to the model.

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

    Ando, T. and Bai, J. (2016). Panel data models with grouped factor structure under unknown
    group membership. *Journal of Applied Econometrics* 31, 163-191.

    Examples
    --------
    >>> from linearmodels.datasets import munnell
    >>> import panelgroups.formula.api as smf
    >>> data = munnell.load()
    >>> results = smf.kmeans("D(UNEMP) ~ D(np.log(GSP))", data, "STATE", "YR").fit()
    >>> results.group_sizes.tolist()
    [39, 9]
    """

    @classmethod
    @suggesting
    def from_formula(
        cls: type[AnyModel],
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        common: str | None = None,
        individual: str | None = None,
        entity_effects: bool = True,
        time_effects: bool | str = False,
        absorb: str | Sequence[Hashable] | None = None,
        n_factors: int | str = 0,
        cce: bool = False,
        cce_lags: int = 0,
        trend: bool = False,
        weights: Hashable = None,
        classify_by: Hashable = None,
        family: str = "gaussian",
        offset: Hashable = None,
        exposure: Hashable = None,
        lower: float | None = None,
        upper: float | None = None,
        transform: str | None = None,
        noise: str | None = None,
        scale: str | None = "pooled",
        missing: str = "drop",
        subset: Any = None,
        n_group_factors: int = 0,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> AnyModel:
        """Create the model from a formula and a frame."""
        options = ModelOptions(
            entity=entity,
            time=time,
            entity_effects=entity_effects,
            time_effects=time_effects,
            absorb=absorb,
            n_factors=n_factors,
            cce=cce,
            cce_lags=cce_lags,
            trend=trend,
            weights=weights,
            classify_by=classify_by,
            family=family,
            offset=offset,
            exposure=exposure,
            lower=lower,
            upper=upper,
            transform=transform,
            noise=noise,
            scale=scale,
            missing=missing,
            n_group_factors=n_group_factors,
        )
        terms = parse(formula, common, individual)
        return cls._from_frame(
            formula,
            terms,
            rows_in_subset(data, subset),
            options,
            callers_names(eval_env, wrappers=1),
        )

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        n_init: int | None = None,
        patience: int | None = None,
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
        penalty: None = None,
    ) -> GroupedResults:
        """Search for the best partition, choose the number of groups and refit.

        Parameters
        ----------
        n_init : int, optional
            Independent searches. By default 10, and fewer in large panels.
        patience : int, optional
            Random perturbations in a row that must fail before a search ends. By default
            five times the squared number of groups; fewer in large panels, and where nearly all
            the searches agree from the start.

        Returns
        -------
        GroupedResults
        """
        if penalty is not None:
            raise ValueError("k-means has no penalty. Leave it out, or use classo or pagfl.")
        request = FitRequest(
            n_groups=n_groups,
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
            GroupedResults, results_of(self._fit(KMeansClassifier(n_init, patience), request))
        )
