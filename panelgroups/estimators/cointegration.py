"""Cointegrating regressions: their factors, their noise and their corrected refit."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from panelgroups import _checks
from panelgroups.core.options import FitOptions
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.method import Method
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


@dataclass(frozen=True)
class Cointegration(Method):
    n_integrated: int | None = None  # of the factors; None until the criterion has decided
    counts_integrated: bool = True  # whether that was left to the criterion

    has_stationary_data = False
    corrects_long_run = True

    def arguments(self) -> dict[str, object]:
        spec = self.spec
        is_default = spec.noise == default_noise(spec.n_factors, spec.scale)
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


def default_noise(n_factors: object, scale: str | None) -> str | None:
    """With factors or raw variables, the classification is the paper's."""
    return None if n_factors or scale is None else "auto"
