"""Quantile regressions, which share a partition and are each refitted alone."""

from functools import partial
from typing import cast

from panelgroups.core.options import FitOptions, Quantiles, Settings
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.regression.method import Estimator, Method
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.losses.base import Loss
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.quantile import Quantile


class CheckLoss(Method):
    def loss(self, panel: Panel, settings: Settings, linear: LinearLoss | None = None) -> Loss:
        every = settings.every if isinstance(settings, Quantiles) else (0.5,)
        return Quantile(panel, every, self.scaled)

    def estimator(self, options: FitOptions) -> Estimator:
        return partial(_at_quantile, cast(Quantiles, options.settings).q)

    def fit_arguments(self, options: FitOptions, classifier: object) -> dict[str, object]:
        quantiles = cast(Quantiles, options.settings)
        method = "classo" if isinstance(classifier, CLassoClassifier) else "kmeans"
        return {"q": quantiles.q, "method": method}


def _at_quantile(q: float, loss: Loss) -> Loss:
    assert isinstance(loss, Quantile)
    return loss if loss.quantiles == (q,) else Quantile(loss.panel, (q,), loss.scaled)
