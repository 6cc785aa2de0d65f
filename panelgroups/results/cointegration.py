"""Results of a cointegrated panel."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups.core.fit import cached_statistic
from panelgroups.exceptions import IdentificationWarning, Unavailable, warn
from panelgroups.inference.unit_roots import dickey_fuller, inverse_normal, unit_root_pvalues
from panelgroups.losses.cointegration.corrections import LongRunMethod
from panelgroups.results.grouped import GroupedResults

_MANY = 10  # members, none of which then moves the slopes much
_METHODS = {
    "dols": "dynamic OLS with {leads} lead(s) and {lags} lag(s)",
    "fmols": "fully modified OLS",
    "ols": "least squares, which endogeneity biases",
    "bc": "bias-corrected",
    "fm": "fully modified",
    "cup": "fully modified and continuously updated",
}


class CointegrationResults(GroupedResults):
    """Results of ``coint``.

    ``resid`` holds the deviations from the long-run relation in all rows, although dynamic OLS
    estimates it from those that have their leads and lags. ``entity_params`` are least squares.

    Attributes
    ----------
    method : str
        The refit that removed the bias.
    leads, lags : int
        Of the regressors' changes in dynamic OLS.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.huang_cointegration(design=2, n_entities=30)
    >>> results = smf.coint(truth.formula, truth.data, "entity", "time").fit(3)
    >>> results.test_cointegration().shape
    (3, 4)
    """

    @property
    def _settings(self) -> LongRunMethod:
        return cast(LongRunMethod, self._record.plan.options.settings)

    @cached_statistic
    def _n_rows_used(self) -> int:
        return int(self._settings.used(self._sample.panel).sum())

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self._settings.name

    @property
    def leads(self) -> int:
        """Leads of the regressors' changes in dynamic OLS."""
        return self._settings.leads

    @property
    def lags(self) -> int:
        """Lags of the regressors' changes in dynamic OLS."""
        return self._settings.lags

    @property
    def n_integrated_factors(self) -> int:
        """How many of the factors, from the first, are integrated."""
        return self.model.n_integrated_factors

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, after ``method="ols"`` only."""
        if self.method != "ols":
            raise Unavailable(f"method={self.method!r} maximises no likelihood; only 'ols' does.")
        return super().llf

    def test_cointegration(self, lags: int = 1) -> pd.DataFrame:
        r"""Test, in each group, that the deviations from the long-run relation have unit roots.

        Each member's residuals get an augmented Dickey-Fuller test, and Choi's (2001)
        :math:`Z = n^{-1/2} \sum_i \Phi^{-1}(p_i)` combines the p-values. A small p-value says
        that at least some members are cointegrated. It assumes independent entities.

        Where groups were estimated or have under ten members, the slopes partly fit each entity's
        own series, so its p-value is Engle and Granger's, which errs on the safe side.

        Parameters
        ----------
        lags : int, default 1
            Lagged changes in the Dickey-Fuller regressions.

        Returns
        -------
        DataFrame
            By group: ``statistic``, ``pvalue``, ``n_entities`` and ``share_stationary``, the share
            whose own test rejects at 5%.
        """
        panel = self._loss.panel
        trend = self._spec.trend
        rows = []
        ratios = dickey_fuller(panel, self._views.residuals, _checks.integer("lags", lags), trend)
        group = panel.members(self._estimate.grouped.labels)[panel.unit]
        for k in range(self.n_groups):
            own = ratios[(group == k) & ~np.isnan(ratios)]
            is_fitted = (self._record.plan.classifies and self.n_groups > 1) or len(own) < _MANY
            n_series = (
                1 + self.n_integrated_factors + is_fitted * (panel.x.shape[1] - panel.intercept)
            )
            length = int(panel.lengths.mean())
            seed = self._record.plan.options.rng
            pvalues = unit_root_pvalues(own, n_series, trend, length, lags, seed)
            if not len(own):
                warn(
                    f"The test is NaN for group {k + 1}: no member has enough consecutive periods "
                    f"for a Dickey-Fuller regression with {lags} lag(s). Try fewer lags.",
                    IdentificationWarning,
                )
            statistic, share = (
                (inverse_normal(pvalues), np.mean(pvalues < 0.05)) if len(own) else (np.nan, np.nan)
            )
            rows.append((statistic, special.ndtr(statistic), len(own), share))
        return pd.DataFrame(
            rows, self._group_index, ["statistic", "pvalue", "n_entities", "share_stationary"]
        )

    def _extra_facts(self) -> dict[str, Any]:
        text = _METHODS[self.method].format(leads=self.leads, lags=self.lags)
        if self.method != "ols":
            text += f", on {self._n_rows_used} rows"
        integrated = self.n_integrated_factors if self._spec.n_factors else None
        return {"Integrated factors:": integrated, "Estimator:": text}
