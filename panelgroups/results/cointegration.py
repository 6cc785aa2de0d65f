"""Results of a cointegrated panel."""

from typing import Any, cast

from panelgroups.estimators.cointegration import LongRunMethod
from panelgroups.exceptions import Unavailable
from panelgroups.results.base import kept
from panelgroups.results.grouped import GroupedResults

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
    """

    @property
    def _settings(self) -> LongRunMethod:
        return cast(LongRunMethod, self._fit.plan.options.settings)

    @kept
    def _n_rows_used(self) -> int:
        return int(self._sample.panel.surrounded(self.lags + 1, self.leads).sum())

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

    def _extra_facts(self) -> dict[str, Any]:
        text = _METHODS[self.method].format(leads=self.leads, lags=self.lags)
        if self.method != "ols":
            text += f", on {self._n_rows_used} rows"
        integrated = self.n_integrated_factors if self._spec.n_factors else None
        return {"Integrated factors:": integrated, "Estimator:": text}
