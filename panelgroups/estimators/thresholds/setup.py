"""The data of grouped thresholds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.sample import Sample
from panelgroups.data.threshold_variable import ThresholdVariable
from panelgroups.estimators.breaks.setup import BreakSetup
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import PanelDataError

_NO_VALUE = "its threshold variable is missing"


@dataclass(frozen=True, kw_only=True)
class ThresholdSetup(BreakSetup):
    is_in_time = False

    by: Any = None

    @property
    def variable(self) -> ThresholdVariable:
        """A column's name counts before code, which only the frame can tell."""
        frame = pd.DataFrame() if self.stored_frame is None else self.stored_frame
        return ThresholdVariable.of("by", self.by, frame)

    def terms(self) -> list[Terms]:
        return [*super().terms(), Terms(outcome=(), grouped=((self.by,),))]

    def check_size(self, columns: Columns) -> None:
        if not isinstance(self.by, str):
            raise TypeError(
                "Pass by=, the variable with the thresholds: a column, or a term such as 'L(debt)'."
            )

    def check(self) -> None:
        super().check()
        _ = self.sample

    @cached_property
    def _values(self) -> Array:
        """On the rows of the frame."""
        return self.variable.values(self.reader)

    @cached_property
    def _complete(self) -> Sample:
        sample = super().read()
        is_known = ~np.isnan(self._values[sample.rows])
        if is_known.all():
            return sample
        if self.missing == "raise":
            for name in self.variable.terms.names_among(Columns(self.frame)):
                if Columns(self.frame)[name].isna().any():
                    raise PanelDataError(
                        f"Column {name!r} has missing values. Fill them in, or pass missing='drop'."
                    )
        sample = sample.keep(is_known, _NO_VALUE)
        return sample.drop(sample.panel.lengths < 2, screening.TOO_SHORT)

    @cached_property
    def places(self) -> pd.Index:
        sample = self._complete
        return pd.Index(self.variable.candidates(self._values[sample.rows], sample.panel))

    def read(self) -> Sample:
        return self._ranked(self._complete, self._values)

    def read_new(self, data: Any) -> Sample:
        sample = super().read_new(data)
        values = self.variable.values(self.reader, data)
        return self._ranked(sample.keep(~np.isnan(values[sample.rows]), _NO_VALUE), values)

    def _ranked(self, sample: Sample, values: Array) -> Sample:
        """A row's rank is the number of candidates below its value."""
        rank = np.searchsorted(self.places.to_numpy(), values[sample.rows])
        return replace(sample, panel=sample.panel.replace(rank=rank))
