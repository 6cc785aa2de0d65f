"""The user's data and the recipe that turns it into a sample."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.encoder import Encoder, EncoderState
from panelgroups.data.formula.design import Design
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import SHIFTS, Spec, absorbed_parts, functions_in, variables_in
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import name_levels, read_keys
from panelgroups.data.frame.labels import encode, encode_jointly
from panelgroups.data.panel.sample import Sample
from panelgroups.data.precision import rounding_noise, single_error, steadied
from panelgroups.exceptions import PanelDataError, PanelGroupsWarning, warn


@dataclass
class Source:
    spec: Spec
    frame: pd.DataFrame
    scope: Scope
    encoder_state: EncoderState = field(default_factory=EncoderState)

    @property
    def data(self) -> object:
        """The frame to fit again."""
        return self.frame

    @property
    def used(self) -> list[Hashable]:
        """The names that may stand for columns that the model reads."""
        spec = self.spec
        keys = (spec.time, spec.weights, spec.classify_by, spec.offset, spec.exposure)
        absorbed = absorbed_parts(spec.absorb, Columns(self.frame))
        names = [*spec.entity, *absorbed, *(name for name in keys if name is not None)]
        return list(dict.fromkeys([*names, *spec.terms.names_among(Columns(self.frame))]))

    def _new_encoder(self) -> Encoder:
        return Encoder(self.spec, self.scope, self.encoder_state)

    def read(self) -> Sample:
        """The estimation sample."""
        encoder = self._new_encoder()
        sample = encoder.encode(self.frame)
        if self.spec.missing == "raise":
            self.refuse_missing(encoder, sample)
        self.__dict__["encoder"] = encoder
        if not self.encoder_state.first_release:
            noise = rounding_noise(encoder, self.frame, sample.rows, single_error)
            if noise is not None:
                return replace(sample, panel=steadied(sample.panel, noise))
        return sample

    @property
    def designs(self) -> list[Design]:
        """The designs whose columns get coefficients or serve as instruments."""
        return [self.encoder.grouped, self.encoder.common, self.encoder.instruments]

    def learn(self, **encoder_state: Any) -> None:
        """Settle more of how the data is read."""
        self.encoder_state = replace(self.encoder_state, **encoder_state)

    @cached_property
    def encoder(self) -> Encoder:
        """patsy's state cannot be stored, so a restored source learns it again."""
        self.read()
        return self.__dict__["encoder"]

    def read_new(self, data: Any, predicting: bool) -> Sample:
        frame = name_levels(as_frame(data))
        sample = self.encoder.encode(frame, predicting)
        if self._row_dependent and not self._is_fitted(frame, self._row_dependent):
            warn(
                f"{listing(self._row_dependent)} depend(s) on which other rows are passed, so new "
                "rows are not treated as the fitted ones were. Make it a column of the data.",
                PanelGroupsWarning,
            )
        elif (
            self.spec.time is None
            and (self.counts_periods or self.spec.trend)
            and not self._is_fitted(frame, self.spec.terms.codes)
        ):
            warn(
                "Without time=, lags and trends follow the order of the rows that are passed. "
                "Pass each entity's whole history, or fit with time=.",
                PanelGroupsWarning,
            )
        return sample

    @property
    def counts_periods(self) -> bool:
        """Whether the model takes lags, leads or differences."""
        return bool({*SHIFTS, "lags"} & set(self.spec.terms.functions)) or self.spec.differenced

    @cached_property
    def _row_dependent(self) -> list[str]:
        columns = Columns(self.frame)
        codes = [code for code in self.spec.terms.codes if code not in columns]
        if not codes or len(self.frame) < 2:
            return []
        keys = read_keys(columns, self.spec, self.encoder.axis)
        return [c for c in codes if self.encoder.evaluator.depends_on_other_rows(c, columns, keys)]

    def _is_fitted(self, frame: pd.DataFrame, codes: list[str]) -> bool:
        """Whether a frame has the fitted rows, as far as some factors can tell."""
        ours = Columns(self.frame)
        theirs = Columns(frame)
        names = {*self.spec.entity, *(name for code in codes for name in variables_in(code))}
        return all(ours[n].equals(theirs[n]) for n in names if n in ours and n in theirs)

    def values_of(self, code: str, data: Any = None) -> Array:
        """A numeric piece of the formula, on all the rows of the frame or of other data."""
        columns = Columns(self.frame if data is None else name_levels(as_frame(data)))
        encoder = self.encoder
        keys = read_keys(columns, self.spec, encoder.axis)
        return np.asarray(encoder.evaluator.evaluate(code, columns, keys), float)

    def cluster_codes(self, clusters: Any, rows: Array) -> list[Array]:
        """Codes on the sample's rows for each of one or two clustering variables."""
        columns = Columns(self.frame)
        if isinstance(clusters, pd.DataFrame):
            clusters = [clusters[name] for name in clusters]
        elif not isinstance(clusters, (list, tuple)) or len(clusters) == len(self.frame):
            clusters = [clusters]
        if len(clusters) not in (1, 2):
            raise ValueError("clusters takes one or two columns.")
        codes = []
        for item in clusters:
            name = item if np.ndim(item) == 0 else "clusters"
            values = columns.require(item, "clusters") if name is item else self._aligned(item)
            codes.append(encode(name, values).codes[rows])
            if (codes[-1] < 0).any():
                raise PanelDataError(f"Cluster column {name!r} has missing values. Fill them in.")
        return codes

    def _aligned(self, values: Any) -> pd.Series:
        index = self.frame.index
        if isinstance(values, pd.Series) and not values.index.equals(index):
            if not (values.index.is_unique and index.isin(values.index).all()):
                raise PanelDataError("clusters must be indexed like the data, or name a column.")
            values = values.reindex(index)
        if np.shape(values) != (len(index),):
            raise PanelDataError(f"clusters needs one value for each of the {len(index)} rows.")
        return pd.Series(values).reset_index(drop=True)

    def refuse_missing(self, encoder: Encoder, sample: Sample) -> None:
        """Rows that only lack a lag or lead are not missing data."""
        columns = Columns(self.frame)
        for name in encoder.used:
            absent = columns[name].isna().to_numpy()
            if absent.any():
                row = int(np.argmax(absent))
                coded = encode_jointly({key: columns[key] for key in self.spec.entity})
                where = (
                    f"entity {coded.labels[coded.codes[row]]}, " if coded.codes[row] >= 0 else ""
                )
                raise PanelDataError(
                    f"Column {name!r} has {absent.sum()} missing value(s), the first in {where}"
                    f"row {self.frame.index[row]}. Fill them in, or pass missing='drop'."
                )
        if sample.n_incomplete:
            self._refuse_undefined(encoder, columns)

    def _refuse_undefined(self, encoder: Encoder, columns: Columns) -> None:
        for code in self.spec.terms.codes:
            if not functions_in(code) & {*SHIFTS, "lags", "since", "first"}:
                value = encoder.evaluator.evaluate(code, columns, None)
                if isinstance(value, np.ndarray) and np.isnan(value).any():
                    raise PanelDataError(
                        f"{code!r} is undefined (missing) in {np.isnan(value).sum()} row(s). "
                        "Correct them, or pass missing='drop'."
                    )

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("encoder", "_row_dependent")
        }
