"""The effects, weights and missing values of the models that group own estimates."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.data.formula.terms import absorbed_names, absorbed_parts
from panelgroups.data.frame.columns import Columns
from panelgroups.data.source import Source


@dataclass(frozen=True, kw_only=True)
class EffectsSetup(FormulaSetup):
    absorb: Any = None
    trend: bool = False
    weights: Hashable = None
    missing: str = "drop"

    def own_options(self) -> dict[str, Any]:
        """The model's further fields of ``Spec``."""
        return {}

    def columns(self) -> list[Hashable]:
        return [self.weights, *absorbed_parts(self.absorb, Columns(self.frame))]

    @cached_property
    def reader(self) -> Source:
        return self.source(
            absorb=absorbed_names(self.absorb),
            trend=self.trend,
            weights=self.weights,
            missing=self.missing,
            **self.own_options(),
        )
