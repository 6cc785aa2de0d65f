"""Cointegrated panels, with or without common factors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed, read_kernel
from panelgroups.core.views import Baselines, Forecaster, Rivals
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.cointegration import Cointegration, default_noise
from panelgroups.estimators.regression.method import Method
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.losses.cointegration.corrections import LongRunMethod
from panelgroups.models.base import register
from panelgroups.models.options import ModelOptions
from panelgroups.models.regression import NO_RIVALS, AnyModel, GroupedModel, RegressionSpec
from panelgroups.results.cointegration import CointegrationResults


@dataclass(frozen=True, kw_only=True)
class CointegrationOptions(ModelOptions):
    n_factors: int | str | None = None  # type: ignore[assignment]
    noise: str | None = "default"
    n_integrated_factors: int | str | None = None


_NO_DYNAMICS = "It has the long run alone, and not the way there. Use ecm."
_SPEC = RegressionSpec(
    name="coint",
    title="Cointegrated C-Lasso",
    method=Cointegration,
    results=CointegrationResults,
    supports=frozenset(
        (
            *("no entity effects", "time_effects", "common", "individual", "trend"),
            *("classify_by", "curves", "n_factors", "noise", "raw units", "refine", "clusters"),
            *("by rows", "driscoll-kraay", "long-run", "bootstrap"),
        )
    ),
    lacks={Rivals: NO_RIVALS, Forecaster: _NO_DYNAMICS, Baselines: _NO_DYNAMICS},
)


@register(_SPEC)
class CointegratedCLasso(GroupedModel):
    r"""Grouped long-run coefficients of integrated regressors.

    Parameters
    ----------
    %(arrays)s
    n_integrated_factors : int or "auto", optional
        How many of the ``n_factors`` are integrated; by default the paper's criterion decides.
        Given alone, it is also the number of factors.
    noise : str or None, optional
        The noise model of the classification and the choice of groups; the refit does not use it.
        By default "auto", but None with factors or ``scale=None``.

    Notes
    -----
    The model is :math:`y_{it} = \mu_i + \beta_i'x_{it} + \gamma_i'w_{it} + \lambda_i'f_t + u_{it}`
    with integrated :math:`x` and stationary :math:`w` (``individual=``). With :math:`Q_i` the
    matrix :math:`X_i'X_i / T^2` and :math:`\sigma_i` the entity's residual spread, the
    classifier minimises

    .. math::
        \sum_i \frac{\|u_i\|^2}{T^2} + \lambda \sum_i \sigma_i^{2-K}
        \prod_{k=1}^K \|Q_i (\beta_i - \alpha_k)\|.

    References
    ----------
    Huang, W. (2018). *Nonstationary panels with unobserved heterogeneity*. PhD dissertation,
    Singapore Management University, chapters 1 and 2.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.huang_cointegration(design=2, n_entities=30)
    >>> results = smf.coint("y ~ x1 + x2", truth.data, "entity", "time").fit()
    >>> results.n_groups, results.method
    (3, 'dols')
    """

    _options = CointegrationOptions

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
        n_factors: int | str | None = None,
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
        noise: str | None = "default",
        scale: str | None = "pooled",
        missing: str = "drop",
        subset: Any = None,
        n_integrated_factors: int | str | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> AnyModel:
        """Create the model from a formula and a frame."""
        options = CointegrationOptions(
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
            n_integrated_factors=n_integrated_factors,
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
        assert isinstance(options, CointegrationOptions)
        given = options.n_integrated_factors
        count = None
        if given not in (None, "auto"):
            count = _checks.integer("n_integrated_factors, unless 'auto',", given)
        if options.n_factors is None:
            options = replace(options, n_factors=given or 0)
        if options.noise == "default":
            options = replace(options, noise=default_noise(options.n_factors, options.scale))
        spec = options.spec(terms)
        if count is not None and not isinstance(spec.n_factors, str) and count > spec.n_factors:
            raise ValueError(
                f"n_integrated_factors={given} exceeds n_factors={spec.n_factors}, the total."
            )
        return Cointegration(_SPEC.name, spec, n_integrated=count, counts_integrated=count is None)

    @property
    def n_integrated_factors(self) -> int:
        """How many of the factors, from the first, are integrated."""
        return cast(Cointegration, self._setup.method).n_integrated or 0

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        method: str | None = None,
        leads: int | None = None,
        lags: int | None = None,
        kernel: str = "bartlett",
        bandwidth: float | None = None,
        assign: str = "loss",
        max_iter: int = 2000,
        tol: float | None = None,
        groups: Groups = None,
        ic: str = "icl",
        ic_penalty: float | None = None,
        refine: bool = False,
        cov_type: str = "long-run",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> CointegrationResults:
        r"""Classify the entities, choose the number of groups and refit without bias.

        Parameters
        ----------
        penalty : float or sequence of float, optional
            The constant :math:`c` in :math:`\lambda = c T^{-3/4}`.
        method : str, optional
            Without factors "dols" (dynamic OLS, the default), "fmols" or "ols". With factors
            "cup" (continuously updated, the default), "fm" or "bc".
        leads, lags : int, optional
            Of the regressors' changes in dynamic OLS; by default about :math:`T^{1/4}`, and
            fewer for entities that are too short for that.
        kernel : {"bartlett", "parzen", "qs"}, default "bartlett"
            Of the long-run covariances.
        bandwidth : float, optional
            Of the long-run covariances. By default it comes from Andrews' AR(1) rule, and the
            standard errors also allow for what the kernel misses of a fitted AR(1).
        cov_type : str, default "long-run"
            Each entity's long-run error variance, or any covariance of :meth:`CLasso.fit`.

        Returns
        -------
        CointegrationResults
        """
        has_factors = bool(self._setup.method.spec.n_factors)
        methods = ("cup", "fm", "bc") if has_factors else ("dols", "fmols", "ols")
        name = methods[0] if method is None else method
        _checks.one_of(f"With{'' if has_factors else 'out'} factors, method", name, methods)
        if name != "dols" and (leads, lags) != (None, None):
            raise ValueError(f"leads and lags are not supported with method={name!r}, only 'dols'.")
        rule = int(self._setup.sample.panel.lengths.mean() ** 0.25 + 0.25) * (name == "dols")
        window = {"kernel": read_kernel(kernel), "bandwidth": bandwidth}
        if bandwidth is not None:
            _checks.non_negative("bandwidth", bandwidth)
        if cov_type == "long-run":
            cov_kwds = {**window, **(cov_kwds or {})}
        elif name in ("dols", "ols") and window != {"kernel": "bartlett", "bandwidth": None}:
            raise ValueError(f"With cov_type={cov_type!r}, kernel and bandwidth go in cov_kwds.")
        is_given = (leads, lags) != (None, None)
        leads = _checks.integer("leads", rule if leads is None else leads)
        lags = _checks.integer("lags", rule if lags is None else lags)
        settings = LongRunMethod(
            name, leads, lags, read_kernel(kernel), bandwidth, has_given_shifts=is_given
        )
        if is_given:
            cast(Cointegration, self._setup.method).require_periods(self._setup.sample, settings)
        classifier = CLassoClassifier(assign, max_iter, tol, default_assign="loss")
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
        return CointegrationResults(self._fit(classifier, request, settings))
