"""The user's data and the recipe that turns it into a sample."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError
from panelgroups.panel.encoder import Encoder
from panelgroups.panel.frame import Columns, as_frame
from panelgroups.panel.keys import name_levels
from panelgroups.panel.labels import encode, encode_jointly
from panelgroups.panel.sample import Sample
from panelgroups.panel.scope import Scope
from panelgroups.panel.terms import Spec, names_in


@dataclass
class Source:
    spec: Spec
    frame: pd.DataFrame
    scope: Scope

    @property
    def used(self) -> list[Hashable]:
        """The names that may stand for columns that the model reads."""
        spec = self.spec
        keys = (spec.time, spec.weights, spec.classify_by, spec.offset, spec.exposure)
        names = [*spec.entity, *spec.absorb, *(name for name in keys if name is not None)]
        return list(dict.fromkeys([*names, *spec.terms.names]))

    def _new_encoder(self) -> Encoder:
        return Encoder(self.spec, self.scope)

    def read(self) -> Sample:
        """The estimation sample."""
        encoder = self._new_encoder()
        sample = encoder.encode(self.frame)
        if self.spec.missing == "raise":
            self._refuse_missing(encoder, sample)
        self.__dict__["encoder"] = encoder
        return sample

    @cached_property
    def encoder(self) -> Encoder:
        """patsy's state cannot be stored, so a restored source learns it again."""
        self.read()
        return self.__dict__["encoder"]

    def read_new(self, data: Any, predicting: bool) -> Sample:
        return self.encoder.encode(name_levels(as_frame(data)), predicting)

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

    def _refuse_missing(self, encoder: Encoder, sample: Sample) -> None:
        """Rows that only lack a lag or lead are not missing data."""
        columns = Columns(self.frame)
        for name in encoder.used:
            absent = columns[name].isna().to_numpy()
            if absent.any():
                row = int(np.argmax(absent))
                coded = encode_jointly({key: columns[key] for key in self.spec.entity})
                where = f"entity {coded.labels[coded.codes[row]]}, " * bool(coded.codes[row] >= 0)
                raise PanelDataError(
                    f"Column {name!r} has {absent.sum()} missing value(s), the first in {where}"
                    f"row {self.frame.index[row]}. Fill them in, or pass missing='drop'."
                )
        if sample.n_incomplete:
            self._refuse_undefined(encoder, columns)

    def _refuse_undefined(self, encoder: Encoder, columns: Columns) -> None:
        for code in self.spec.terms.codes:
            if not names_in(code) & {"L", "D", "F"}:
                value = encoder.factors.evaluate(code, columns, None)
                if isinstance(value, np.ndarray) and np.isnan(value).any():
                    raise PanelDataError(
                        f"{code!r} is undefined (missing) in {np.isnan(value).sum()} row(s). "
                        "Correct them, or pass missing='drop'."
                    )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "encoder"}
