"""The variable at whose thresholds slopes change."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, side, written
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.source import Source
from panelgroups.exceptions import PanelDataError

# More distinct values are thinned to quantiles, which keeps their moments with the shared effects
# under this many numbers for a slope.
_MOST_MOMENTS = 2**24


@dataclass(frozen=True)
class ThresholdVariable:
    code: str

    @classmethod
    def of(cls, argument: str, text: Any, frame: pd.DataFrame) -> "ThresholdVariable":
        if not isinstance(text, str):
            raise TypeError(
                f"{argument} must name a column or a term such as 'L(debt)', not {text!r}."
            )
        if text in Columns(frame):
            return cls(text)
        terms = side(text)
        if len(terms) != 1 or len(terms[0]) != 1:
            raise ValueError(
                f"{argument} takes one variable, not {text!r}. Wrap arithmetic in I()."
            )
        return cls(terms[0][0])

    @property
    def terms(self) -> Terms:
        return Terms(outcome=(), grouped=((self.code,),))

    def values(self, source: Source, data: Any = None) -> Array:
        """On the rows of the source's frame, or of other data; NaN where it is missing."""
        try:
            values = source.values_of(self.code, data)
        except PanelDataError:
            raise
        except (TypeError, ValueError):
            values = None
        if values is None or values.ndim != 1 or np.isinf(values).any():
            raise PanelDataError(
                f"The threshold variable {self.code!r} must be one finite number in each row. "
                "Recode it, or use another."
            )
        return values

    def candidates(self, values: Array, panel: Panel) -> Array:
        """The distinct values, in order, among which thresholds are sought."""
        found = np.unique(values)
        if len(found) < 2:
            raise PanelDataError(
                f"The threshold variable {self.code!r} is constant. Use one that varies."
            )
        n_effects = 0 if panel.dummies is None else panel.dummies.shape[1]
        most = _MOST_MOMENTS // (1 + n_effects + panel.common.shape[1])
        if len(found) <= most:
            return found
        return np.unique(np.quantile(values, np.linspace(0, 1, most), method="lower"))

    def above(self, threshold: float, frame: pd.DataFrame) -> str:
        """Code for one above the threshold and zero up to it, which keeps a missing value."""
        code = written(((self.code,),), Columns(frame))
        return f"I(({code} > {float(threshold)!r}) + 0 * {code})"
