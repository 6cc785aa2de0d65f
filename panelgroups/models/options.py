"""The options of ``from_formula``, as they were given."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import cast

from panelgroups.data.formula.terms import Spec, Terms, absorbed_names, default_transform
from panelgroups.exceptions import PanelDataError


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """What every panel model takes, beside its terms. A model with more has a subclass."""

    entity: Hashable | Sequence[Hashable] = None
    time: Hashable = None
    entity_effects: bool = True
    time_effects: bool | str = False
    absorb: str | Sequence[Hashable] | None = None
    n_factors: int | str = 0
    cce: bool = False
    cce_lags: int = 0
    trend: bool = False
    weights: Hashable = None
    classify_by: Hashable = None
    family: str = "gaussian"
    offset: Hashable = None
    exposure: Hashable = None
    lower: float | None = None
    upper: float | None = None
    transform: str | None = None
    noise: str | None = None
    scale: str | None = "pooled"
    missing: str = "drop"
    n_group_factors: int = 0

    def spec(self, terms: Terms) -> Spec:
        """Checked, and with the defaults that depend on the terms."""
        if bool(terms.endogenous) != bool(terms.instruments):
            raise PanelDataError(
                f"The model has {len(terms.endogenous)} endogenous term(s) and "
                f"{len(terms.instruments)} instrument(s). Write [x ~ z1 + z2]."
            )
        return Spec(
            terms,
            entity=cast(tuple[Hashable, ...], self.entity),
            absorb=absorbed_names(self.absorb),
            transform=self.transform or default_transform(terms, self.entity_effects),
            time=self.time,
            entity_effects=self.entity_effects,
            time_effects=self.time_effects,
            n_factors=self.n_factors,
            cce=self.cce,
            cce_lags=self.cce_lags,
            trend=self.trend,
            weights=self.weights,
            classify_by=self.classify_by,
            family=self.family,
            offset=self.offset,
            exposure=self.exposure,
            lower=self.lower,
            upper=self.upper,
            noise=self.noise,
            scale=self.scale,
            missing=self.missing,
            n_group_factors=self.n_group_factors,
        )
