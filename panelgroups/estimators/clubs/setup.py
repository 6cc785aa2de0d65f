"""The series whose convergence is tested."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.clubs.log_t import smoothed
from panelgroups.exceptions import PanelDataError

_MIN_PERIODS = 10  # a third is trimmed, and the rest must give a slope and a long-run variance
_SMOOTHEST = 1e12  # days need 1e11; beyond this, rounding takes over the filter
_NEAR_ZERO = 0.25  # of the entities' deviation; the test divides by their mean
# The entities' least spread suggests an index if it is under either of these shares.
_SUDDEN = 0.1  # of the spread in a neighbouring period
_PINCHED = 0.25  # of that at both ends


@dataclass(frozen=True, kw_only=True)
class ClubSetup(FormulaSetup):
    smooth: float | None = None
    missing: str = "raise"

    def read(self) -> Sample:
        _checks.one_of("missing", self.missing, ("drop", "raise"))
        sample = super().read()
        if self.missing == "raise":
            return sample
        return sample.drop(sample.panel.lengths < len(sample.periods), "it lacks some periods")

    def terms(self) -> list[Terms]:
        if not isinstance(self.formula, str) or "~" in self.formula:
            raise ValueError("clubs takes one series and no regressors, such as 'np.log(gdp)'.")
        return [parse(f"{self.formula} ~ 1")]

    def check(self) -> None:
        self.require_time()
        if self.smooth is not None:
            smooth = _checks.non_negative("smooth", self.smooth)
            if smooth > _SMOOTHEST:
                raise ValueError(f"smooth can be at most {_SMOOTHEST:g}, which leaves a line.")
        sample = self.sample
        panel = sample.panel
        name = sample.names.outcome
        if (short := panel.lengths < len(panel.periods)).any():
            raise PanelDataError(
                f"{_checks.listing(sample.entities[short])} lack {name!r} in some periods, through "
                "gaps, late entry or early exit. Interpolate short gaps, keep the periods that all "
                "share, or leave those entities out with missing='drop'."
            )
        if (skips := np.diff(panel.periods) > 1).any():
            raise PanelDataError(
                f"No entity has the period after {_checks.listing(sample.periods[:-1][skips])}. "
                "Interpolate it, or number the periods consecutively."
            )
        if len(panel.periods) < _MIN_PERIODS or panel.n_entities < 2:
            raise PanelDataError(
                f"The log-t test needs two entities and {_MIN_PERIODS} periods, but there are "
                f"{panel.n_entities} and {len(panel.periods)}. Use a longer panel."
            )
        means = self.values.mean(axis=0)
        is_near_zero = means * np.sign(means[-1]) <= _NEAR_ZERO * self.values.std(axis=0)
        is_one_signed = (self.raw >= 0).all() or (self.raw <= 0).all()
        if (means * means[-1] <= 0).any() or (is_near_zero.any() and not is_one_signed):
            raise PanelDataError(
                f"The mean of {name!r} is near zero or changes sign, and the test divides by it. "
                "Use the series in levels, or its logarithm in a smaller unit."
            )
        if np.ptp(self.values[:, 0]) == 0:
            raise PanelDataError(
                f"{name!r} is the same for all in the first period, as an index is in its base "
                "year. Drop the early periods."
            )

    @cached_property
    def doubts(self) -> list[str]:
        """Warnings about the series.

        An index is pinched at its base: the entities draw together before it and apart after it,
        whatever their levels do. The base may be a mean of several periods, and figures rounded.
        """
        spreads = (self.raw / self.raw.mean(axis=0)).std(axis=0)
        base = int(spreads.argmin())
        beside = spreads[max(base - 1, 0) : base + 2].max()
        is_sudden = spreads[base] < _SUDDEN * beside
        is_pinched = spreads[base] < _PINCHED * min(spreads[0], spreads[-1])
        if not (is_sudden or is_pinched):
            return []
        return [
            f"{self.sample.names.outcome!r} is nearly the same for all in "
            f"{_checks.plain(self.sample.periods[base])}, as an index is in its base period. The "
            "test then measures the distance from that period, and not convergence. Use levels "
            "that compare across entities."
        ]

    @property
    def raw(self) -> Array:
        return self.sample.panel.y.reshape(self.sample.panel.n_entities, -1)

    @cached_property
    def values(self) -> Array:
        return smoothed(self.raw, self.smooth)
