"""Columns that have one value for each entity."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from panelgroups._checks import listing, plain
from panelgroups.data.frame.columns import Columns, as_numbers
from panelgroups.data.frame.labels import encode_jointly
from panelgroups.exceptions import PanelDataError


def entity_values(
    frame: pd.DataFrame, keys: Sequence[Hashable], name: Hashable, role: str
) -> pd.Series:
    """Numbers by entity, from a column that is constant within it or given once; NaN for none."""
    columns = Columns(frame)
    values = pd.Series(as_numbers(name, columns.require(name, role)))
    coded = encode_jointly({key: columns.require(key, "entity") for key in keys})
    ends = values.groupby(coded.codes).agg(["min", "max"]).reindex(range(len(coded.labels)))
    is_wrong = (ends["min"] < ends["max"]) | np.isinf(ends["min"])
    if is_wrong.any():
        entity = plain(coded.labels[is_wrong.argmax()])
        raise PanelDataError(
            f"{role} needs one finite value of {name!r} for each entity, but {entity!r} has "
            f"{listing(values[coded.codes == is_wrong.argmax()].dropna().unique().tolist())}. "
            "Keep one of them."
        )
    return ends["min"].set_axis(coded.labels).rename(name)
