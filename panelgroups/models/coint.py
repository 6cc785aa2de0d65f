"""Cointegrated panels, with or without common factors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups.losses.base import Loss
from panelgroups.losses.factors import FactorModel, best_count, count_factors, differenced
from panelgroups.losses.integrated import Integrated
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.long_run import LongRunMethod
from panelgroups.models import screening
from panelgroups.models.base import GroupedModel
from panelgroups.models.classo import CLassoClassifier
from panelgroups.models.docs import documented
from panelgroups.options import FitOptions, read_kernel
from panelgroups.panel.arrays import Panel
from panelgroups.panel.terms import Spec, Terms
from panelgroups.results.cointegration import CointegrationResults


@documented
class CointegratedCLasso(GroupedModel):
    r"""Grouped long-run coefficients of integrated regressors.

    Parameters
    ----------
    %(arrays)s
    n_integrated_factors : int or "auto", optional
        How many of the ``n_factors`` are integrated; by default the paper's criterion decides.
        Given alone, it is also the number of factors. ``from_formula`` takes it too.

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
    """

    _title = "Cointegrated C-Lasso"
    _integrated = True
    n_integrated_factors = 0

    def _specify(self, terms: Terms, options: dict[str, Any]) -> Spec:
        given = options.pop("n_integrated_factors", None)
        if given not in (None, "auto"):
            _checks.integer("n_integrated_factors, unless 'auto',", given)
        total = options.setdefault("n_factors", given or 0)
        if isinstance(given, (int, np.integer)) and total != "auto" and given > total:
            raise ValueError(f"n_integrated_factors={given} exceeds n_factors={total}, the total.")
        self._given_integrated = given
        spec = super()._specify(terms, options)
        spec.refuse("coint", "family", "instruments", "transform", "weights", "absorb")
        if spec.time_effects == "group" or spec.scale == "entity":
            spec.refuse("coint", "time_effects" if spec.time_effects == "group" else "scale")
        return spec

    def _linear_loss(self, panel: Panel) -> LinearLoss:
        return Integrated(panel, self._spec.scale == "pooled")

    def _count_factors(self, most: int) -> int:
        return count_factors(LeastSquares(differenced(self._sample.panel)), most)

    def _inspect(self) -> None:
        super()._inspect()
        if self._given_integrated not in (None, "auto"):
            self.n_integrated_factors = int(self._given_integrated)
            self.n_factors = max(self.n_factors, self.n_integrated_factors)
        elif self.n_factors:
            # As in the paper, the slopes come from a model with more factors than are needed.
            generous = max(self.n_factors, screening.checked_factors(self._sample, "auto"))
            errors = FactorModel(self._linear_loss(self._sample.panel), generous, True).own_errors
            weight = errors.shape[1] / (4 * np.log(np.log(max(errors.shape[1], 4))))
            self.n_integrated_factors = best_count(errors, self.n_factors, weight)

    @property
    def _results(self) -> type[CointegrationResults]:
        return CointegrationResults

    def _estimator(self, options: FitOptions) -> LongRunMethod:
        return LongRunMethod(
            **options.settings, trend=self._spec.trend, n_integrated=self.n_integrated_factors
        )

    def _check_options(self, options: FitOptions, loss: Loss) -> None:
        super()._check_options(options, loss)
        if options.bias_correction is not None:
            raise ValueError(
                "bias_correction is not supported for coint; method= corrects the bias."
            )
        method, panel = self._estimator(options), loss.panel
        if method.name != "ols":
            width = panel.x.shape[1] + panel.common.shape[1] - panel.intercept
            extra = width * (method.leads + method.lags + 1 if method.name == "dols" else 1)
            screening.require_periods(
                self._sample,
                panel.surrounded(method.lags + 1, method.leads),
                panel.entity_effects + panel.own.shape[1] + self.n_factors + extra + 1,
                f"method={method.name!r} with {method.leads} lead(s) and {method.lags} lag(s)",
            )

    @documented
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
        cov_type: str = "long-run",
        assign: str = "loss",
        max_iter: int = 2000,
        tol: float | None = None,
        **options: Any,
    ) -> CointegrationResults:
        r"""Classify the entities, choose the number of groups and refit without bias.

        Parameters
        ----------
        %(n_groups)s
        penalty : float or sequence of float, optional
            The constant :math:`c` in :math:`\lambda = c T^{-3/4}`.
        method : str, optional
            Without factors "dols" (dynamic OLS, the default), "fmols" or "ols". With factors
            "cup" (continuously updated, the default), "fm" or "bc".
        leads, lags : int, optional
            Of the regressors' changes in dynamic OLS; by default about :math:`T^{1/4}`.
        kernel : {"bartlett", "parzen", "qs"}, default "bartlett"
        bandwidth : float, optional
            Of the long-run covariances. By default it comes from Andrews' AR(1) rule, and the
            standard errors also allow for what the kernel misses of a fitted AR(1).
        cov_type : str, default "long-run"
            Each entity's long-run error variance, or any covariance of :meth:`CLasso.fit`.
        assign, max_iter, tol
            As in :meth:`CLasso.fit`, but ``assign`` is "loss" by default.
        **options
            The other options of :meth:`CLasso.fit`, except ``bias_correction``.

        Returns
        -------
        CointegrationResults
        """
        methods = ("cup", "fm", "bc") if self._spec.n_factors else ("dols", "fmols", "ols")
        name = methods[0] if method is None else method
        _checks.one_of(
            f"With{'' if self._spec.n_factors else 'out'} factors, method", name, methods
        )
        if name != "dols" and (leads, lags) != (None, None):
            raise ValueError(f"leads and lags are not supported with method={name!r}, only 'dols'.")
        rule = int(self._sample.panel.lengths.mean() ** 0.25 + 0.25) * (name == "dols")
        window = {"kernel": read_kernel(kernel), "bandwidth": bandwidth}
        if bandwidth is not None:
            _checks.non_negative("bandwidth", bandwidth)
        if cov_type == "long-run":
            options["cov_kwds"] = {**window, **(options.get("cov_kwds") or {})}
        elif name in ("dols", "ols") and window != {"kernel": "bartlett", "bandwidth": None}:
            raise ValueError(f"With cov_type={cov_type!r}, kernel and bandwidth go in cov_kwds.")
        settings = {
            "name": name,
            "leads": _checks.integer("leads", rule if leads is None else leads),
            "lags": _checks.integer("lags", rule if lags is None else lags),
            **window,
        }
        classifier = CLassoClassifier(assign, max_iter, tol, default_assign="loss")
        return self._fit(
            classifier, settings, n_groups=n_groups, penalty=penalty, cov_type=cov_type, **options
        )
