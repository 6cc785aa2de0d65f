"""What sets the mixture apart before it is fitted."""

from dataclasses import dataclass, replace

from panelgroups._typing import Array
from panelgroups.core.options import Settings
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression.method import Method
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.common import FactorModel
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit


@dataclass(frozen=True)
class MixtureMethod(Method):
    """Its likelihood needs the errors' variance, with or without ``noise=``.

    Factors come from the entities' own regressions, and are then held among their own terms.
    """

    factors: Array | None = None  # period by factor

    always_models_noise = True

    @property
    def features(self) -> dict[str, object]:
        """Its factors are held terms, so the limits of a factor model's loss do not apply."""
        return super().features | {"n_factors": False, "held factors": bool(self.spec.n_factors)}

    def with_noise(
        self, sample: Sample, linear: LinearLoss | None
    ) -> tuple[Method, Sample, LinearLoss | None]:
        count = super().inspect(sample).n_factors
        if not count:
            return super().with_noise(sample, linear)
        assert linear is not None
        model = FactorModel(linear, count)
        method = replace(self, n_factors=count, factors=model.extract(model.own_errors))
        wide = replace(sample, panel=sample.panel.with_factors(method.factors))
        modelled, wide, linear = Method.with_noise(method, wide, self.linear(wide.panel))
        return modelled, replace(sample, panel=wide.panel.replace(own=sample.panel.own)), linear

    def inspect(self, sample: Sample) -> Method:
        return self

    def loss(self, panel: Panel, settings: Settings, linear: LinearLoss | None = None) -> Loss:
        return linear or self.linear(panel.with_factors(self.factors))

    def with_factors(self, grouped: GroupFit) -> GroupFit:
        return replace(grouped, factors=self.factors)
