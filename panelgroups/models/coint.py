"""Cointegrated panels, with or without common factors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import FitOptions, FitRequest, Groups, Seed, read_kernel
from panelgroups.core.registry import ModelSpec
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.method import Method
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.grouping.tempering import Tempered
from panelgroups.losses.base import Loss
from panelgroups.losses.cointegration.corrections import LongRunMethod
from panelgroups.losses.cointegration.endogeneity import telling_changes
from panelgroups.losses.factors.common import FactorModel, count_factors, differenced
from panelgroups.losses.factors.count import best_count
from panelgroups.losses.integrated import Integrated
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.model import NoiseModel
from panelgroups.models.base import AnyModel, GroupedModel, register
from panelgroups.models.options import ModelOptions
from panelgroups.results.cointegration import CointegrationResults


@dataclass(frozen=True)
class Cointegration(Method):
    n_integrated: int | None = None  # of the factors; None until the criterion has decided
    counts_integrated: bool = True  # whether that was left to the criterion

    has_stationary_data = False
    corrects_long_run = True

    def arguments(self) -> dict[str, object]:
        spec = self.spec
        is_default = spec.noise == _default_noise(spec.n_factors, spec.scale)
        return {
            "n_factors": spec.n_factors or None,
            "n_integrated_factors": None if self.counts_integrated else self.n_integrated,
            "noise": "default" if is_default else spec.noise,
        }

    def fit_arguments(self, options: FitOptions, classifier: object) -> dict[str, object]:
        settings = cast(LongRunMethod, options.settings)
        found: dict[str, object] = {"kernel": settings.kernel, "bandwidth": settings.bandwidth}
        if settings.name not in ("dols", "cup"):
            found["method"] = settings.name
        if settings.has_given_shifts:
            found |= {"leads": settings.leads, "lags": settings.lags}
        return found

    def linear(self, panel: Panel) -> LinearLoss:
        return Integrated(panel, self.scaled)

    def count_factors(self, panel: Panel, most: int) -> int:
        return count_factors(LeastSquares(differenced(panel)), most, self.spec.n_factors == "paper")

    def inspect(self, sample: Sample) -> Method:
        n_factors = super().inspect(sample).n_factors
        count = self.n_integrated
        if count is None and n_factors:
            # As in the paper, the slopes come from a model with more factors than are needed.
            generous = max(n_factors, screening.max_factors(sample.panel))
            errors = FactorModel(self.linear(sample.panel), generous, True).own_errors
            weight = errors.shape[1] / (4 * np.log(np.log(max(errors.shape[1], 4))))
            count = best_count(errors, n_factors, weight)
        return replace(self, n_factors=max(n_factors, count or 0), n_integrated=count or 0)

    def _net_of_changes(self, loss: Loss) -> Loss:
        """With the regressors' changes among each entity's own terms, where they matter."""
        if self.spec.scale is None or not isinstance(loss, LeastSquares) or self.spec.n_factors:
            return loss
        changes = telling_changes(loss)
        return loss if changes is None else loss.on(loss.panel.with_own(changes))

    def estimate_noise(
        self, linear: LeastSquares, may_whiten: bool
    ) -> tuple[NoiseModel, LeastSquares]:
        net = cast(LeastSquares, self._net_of_changes(linear))
        noise, modelled = super().estimate_noise(net, may_whiten)
        if net is linear:
            return noise, modelled
        return noise, linear.on(modelled.panel.replace(own=linear.panel.own))

    def sorting(self, loss: Loss) -> Tempered:
        return super().sorting(self._net_of_changes(loss))

    def estimator(self, options: FitOptions) -> LongRunMethod:
        settings = cast(LongRunMethod, options.settings)
        return replace(settings, trend=self.spec.trend, n_integrated=self.n_integrated or 0)

    def check(self, sample: Sample, options: FitOptions) -> None:
        super().check(sample, options)
        method = self.estimator(options)
        if method.name != "ols":
            self.require_periods(sample, replace(method, leads=0, lags=0))

    def require_periods(self, sample: Sample, method: LongRunMethod) -> None:
        usable, needed = method.needed(sample.panel)
        screening.require_periods(
            sample,
            usable,
            needed + self.n_factors,
            f"method={method.name!r} with {method.leads} lead(s) and {method.lags} lag(s)",
        )

    def notes(self, sample: Sample, options: FitOptions) -> list[str]:
        short = sample.entities[self.estimator(options).cuts(sample.panel) > 0]
        note = f"{len(short)} short entities have fewer leads and lags: {_checks.listing(short)}."
        notes = super().notes(sample, options)
        return [*notes, note] if len(short) else notes


@dataclass(frozen=True, kw_only=True)
class CointegrationOptions(ModelOptions):
    n_factors: int | str | None = None  # type: ignore[assignment]
    noise: str | None = "default"
    n_integrated_factors: int | str | None = None


def _default_noise(n_factors: object, scale: str | None) -> str | None:
    """With factors or raw variables, the classification is the paper's."""
    return None if n_factors or scale is None else "auto"


_SPEC = ModelSpec(
    name="coint",
    title="Cointegrated C-Lasso",
    method=Cointegration,
    results=CointegrationResults,
    supports=frozenset(
        (
            *("no entity effects", "time_effects", "common", "individual", "trend"),
            *("classify_by", "curves", "n_factors", "noise", "raw units"),
            *("refine", "clusters", "by rows", "long-run", "bootstrap"),
            *("wald", "group_model", "mean_group", "serial", "dependence"),
            *("diagnose",),
        )
    ),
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
            options = replace(options, noise=_default_noise(options.n_factors, options.scale))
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
        return CointegrationResults(self, self._fit(classifier, request, settings))
