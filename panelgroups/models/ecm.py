"""Error-correction models with grouped cointegrating vectors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed, read_seed
from panelgroups.core.views import Baselines, EntityEffects, Rivals
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.error_correction import ReducedRank, SystemViews
from panelgroups.estimators.regression.method import Method
from panelgroups.estimators.regression.plan import Setup
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.inference.unit_roots import rank_tests
from panelgroups.models.base import register
from panelgroups.models.options import ModelOptions
from panelgroups.models.regression import NO_RIVALS, AnyModel, GroupedModel, RegressionSpec
from panelgroups.results.error_correction import ECMResults


@dataclass(frozen=True, kw_only=True)
class ECMOptions(ModelOptions):
    lags: int | str = 0


_SPEC = RegressionSpec(
    name="ecm",
    title="Grouped error-correction",
    method=ReducedRank,
    results=ECMResults,
    supports=frozenset(
        (
            *("no entity effects", "individual", "trend", "curves", "n_factors", "refine"),
            *("clusters", "by rows", "driscoll-kraay", "bootstrap"),
        )
    ),
    views=SystemViews,
    lacks={
        Rivals: NO_RIVALS,
        Baselines: "It scores one outcome, and ecm has several.",
        EntityEffects: "Each equation of the system has an intercept of its own.",
    },
)


@register(_SPEC)
class GroupedECM(GroupedModel):
    r"""Panel error-correction model whose cointegrating vectors fall into groups.

    Parameters
    ----------
    %(arrays)s
    lags : int or "auto", default 0
        Lagged changes in the short-run dynamics, statsmodels' ``k_ar_diff``. "auto" takes the
        number, up to four, with the least sum of the entities' BIC.

    Notes
    -----
    In ``"y1 + y2 ~ y3"`` the variables on the left normalise one relation each. With
    :math:`y_{it}` all the variables and :math:`\beta_k = (I, -B_k)'`,

    .. math::
        \Delta y_{it} = \mu_i + \alpha_i \beta_{g_i}' y_{i,t-1}
        + \sum_l \Gamma_{il} \Delta y_{i,t-l} + \Lambda_i F_t + \varepsilon_{it}.

    The parameters are the entries of :math:`B_k`, so that in equilibrium the left variables
    equal :math:`B_k` times the right ones. ``n_factors`` counts the columns of :math:`F_t`; a
    dynamic factor in the levels takes up to ``lags + 2`` of them.

    References
    ----------
    Huang, W. (2018). *Nonstationary panels with unobserved heterogeneity*. PhD dissertation,
    Singapore Management University, chapter 3.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.huang_ecm(design=1)
    >>> results = smf.ecm("y1 + y2 ~ y3", truth.data, "entity", "time", lags="auto").fit()
    >>> results.n_groups, list(results.group_params)
    (2, ['y1~y3', 'y2~y3'])
    """

    _options = ECMOptions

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
        lags: int | str = 0,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> AnyModel:
        """Create the model from a formula and a frame."""
        options = ECMOptions(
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
            lags=lags,
        )
        terms = parse(formula, common, individual)
        return cls._from_frame(
            formula,
            terms,
            rows_in_subset(data, subset),
            options,
            callers_names(eval_env, wrappers=1),
        )

    @classmethod
    def _method(cls, terms: Terms, options: ModelOptions) -> Method:
        given = cast(ECMOptions, options).lags
        left = terms.outcome
        lags = 0 if given == "auto" else _checks.integer("lags, unless 'auto',", given)
        if not terms.grouped:
            raise PanelDataError("The formula needs variables on both sides, as in 'y1 + y2 ~ y3'.")
        # The other left variables travel as regressors until the system is put together.
        terms = replace(terms, outcome=left[:1], grouped=left[1:] + terms.grouped, intercept=False)
        return ReducedRank(
            _SPEC.name,
            options.spec(terms),
            lags=lags,
            rank=len(left),
            chooses_lags=given == "auto",
        )

    def _adopt(self, setup: Setup) -> None:
        super()._adopt(setup)
        system = cast(ReducedRank, setup.method)
        self.lags = system.lags
        self.rank = system.rank
        self.variables = system.variables

    def test_rank(self, rng: Seed = 0) -> pd.DataFrame:
        r"""Test each rank of cointegration against a higher one, before any grouping.

        Larsson, Lyhagen and Löthgren (2001) standardise the sum of the entities' trace statistics,
        :math:`Z = \sum_i (LR_i - E_i) / \sqrt{\sum_i V_i}`. The moments are simulated for random
        walks of each entity's length, without drift, which errs on the safe side if there is one.
        The first rank that is not rejected is the number of variables to put on the left. The test
        assumes independent entities, and leaves any factors out.

        Parameters
        ----------
        rng : int or numpy.random.Generator, default 0

        Returns
        -------
        DataFrame
            By rank: the mean ``trace``, its ``expected`` value, the ``share_rejecting`` alone at
            5%, the ``statistic`` and its ``pvalue``.
        """
        rows = rank_tests(
            self._loss.panel, self.lags, self._setup.method.spec.trend, read_seed(rng)
        )
        index = pd.RangeIndex(len(rows), name="rank")
        table = pd.DataFrame(rows, index, ["trace", "expected", "share_rejecting", "statistic"])
        return table.assign(pvalue=special.ndtr(-rows[:, -1]))

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        max_iter: int = 2000,
        tol: float | None = None,
        groups: Groups = None,
        ic: str = "icl",
        ic_penalty: float | None = None,
        refine: bool | None = None,
        cov_type: str = "unadjusted",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ECMResults:
        r"""Classify by penalised GLS from Johansen's estimates, then maximise the likelihood.

        Where a quick k-means on the same start reaches a higher likelihood, its partition is
        taken instead.

        Parameters
        ----------
        penalty : float or sequence of float, optional
            The constant :math:`c` in :math:`\lambda = c T^{-3/4}`.
        refine : bool, optional
            Move entities to the group of highest likelihood. By default True, unless
            ``groups`` is given.
        cov_type : str, default "unadjusted"
            The inverse information, or any covariance of :meth:`CLasso.fit`.

        Returns
        -------
        ECMResults
        """
        refine = groups is None if refine is None else refine
        classifier = CLassoClassifier("loss", max_iter, tol, default_assign="loss")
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
        return ECMResults(self._fit(classifier, request))
