"""The data of grouped breaks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.by_mixture.setup import EffectsSetup
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.losses.least_squares import LeastSquares

LEVEL = "Level"  # the term whose coefficient is a regime's shift from the first


@dataclass(frozen=True, kw_only=True)
class BreakSetup(EffectsSetup):
    is_in_time: ClassVar[bool] = True  # whether the regimes are runs of periods

    common: str | None = None
    time_effects: bool = False
    level: bool = False
    cce: bool = False
    cce_lags: int = 0

    def own_options(self) -> dict[str, Any]:
        return {"time_effects": self.time_effects, "cce": self.cce, "cce_lags": self.cce_lags}

    def terms(self) -> list[Terms]:
        return [parse(self.formula, self.common)]

    def check(self) -> None:
        self.require_time()
        _checks.flag("time_effects", self.time_effects)
        _checks.flag("level", self.level)
        terms = self.terms()[0]
        if terms.instruments:
            raise Unsupported("Breaks and thresholds are not supported with instruments.")
        if self.level and self.is_in_time and (self.time_effects or self.cce):
            raise Unsupported(
                "level is not supported with time_effects or cce, which absorb a shift that "
                "entities share. Leave one out."
            )
        if not terms.grouped and not self.level:
            raise PanelDataError(
                "No slope can change. Put a regressor in the formula, or pass level=True."
            )
        sample = self._as_written
        if self.level and LEVEL in sample.names.grouped:
            raise PanelDataError(
                f"With level=True, no regressor can be called {LEVEL!r}. Rename it."
            )
        if terms.grouped:
            screening.check_identified(LeastSquares(sample.panel), sample.names)

    @cached_property
    def _as_written(self) -> Sample:
        sample = self.reader.read()
        return sample.drop(sample.panel.lengths < 2, screening.TOO_SHORT)

    def read(self) -> Sample:
        return self.with_level(self._as_written)

    def read_new(self, data: Any) -> Sample:
        return self.with_level(self.reader.read_new(data, predicting=True))

    @property
    def places(self) -> pd.Index:
        """What the panel's ``place`` counts."""
        return self.sample.periods

    def with_level(self, sample: Sample) -> Sample:
        """With a last column of ones, if the level can break."""
        if not self.level:
            return sample
        panel = sample.panel.replace(
            x=np.column_stack([sample.panel.x, np.ones(sample.panel.n_rows)])
        )
        return replace(
            sample, panel=panel, names=replace(sample.names, grouped=(*sample.names.grouped, LEVEL))
        )
