"""Values inside a formula, each with the rows in which it is missing."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox as Coding

from panelgroups._typing import Array
from panelgroups.data.frame.columns import LARGEST_EXACT_FLOAT, plain_dtype

Values: TypeAlias = Array | pd.Series  # or a constant, which numpy treats alike

__all__ = ["Coding", "Operand", "either", "has_rows", "is_integer", "unboxed"]


@dataclass(frozen=True)
class Operand:
    """``value`` may hide what ``missing`` marks, as a comparison or an integer does.

    ``excused`` marks gaps that the formula tests for itself, as ``x.isna()`` does.
    """

    value: Any
    missing: Array | None = None
    excused: Array | None = None
    from_columns: bool = False

    @classmethod
    def of(cls, value: Any, parts: list["Operand"], n_rows: int, inherits: bool) -> "Operand":
        """A value computed from ``parts``. It is missing where it is NaN, or where they are."""
        from_columns = any(part.from_columns for part in parts)
        data = unboxed(value)
        by_row = has_rows(data, n_rows)
        if not by_row and (np.isscalar(data) or isinstance(data, (np.ndarray, pd.Series))):
            return cls(value, from_columns=from_columns)
        missing = either(*(part.missing for part in parts if inherits))
        excused = either(*(part.excused for part in parts if inherits))
        if by_row:
            gaps = np.asarray(np.asarray(pd.isna(data)).reshape(n_rows, -1).any(axis=1))
            missing = either(missing, gaps if excused is None else gaps & ~excused)
            value = _without_nulls(value) if value is data else value
        return cls(value, missing, excused, from_columns)

    def with_gaps(self) -> Values:
        """The value with NaN wherever it is missing."""
        if self.missing is None or not has_rows(self.value, len(self.missing)):
            return self.value
        if np.ndim(self.value) == 2:
            return np.where(self.missing[:, None], np.nan, self.value)
        values = pd.Series(self.value)
        if values.dtype.kind == "i" and values.abs().max() > LARGEST_EXACT_FLOAT:
            values = values.astype("Int64")
        return (values.astype(float) if values.dtype.kind == "b" else values).mask(self.missing)

    def take(self, source: Array) -> "Operand":
        """For each row, the value in the row that ``source`` names; missing where it is -1."""
        data = unboxed(self.value)
        absent = source < 0
        if np.ndim(data) == 2:
            data = np.where(absent[:, None], np.nan, np.asarray(data, float)[source])
        else:
            values = pd.Series(data)
            if data is self.value and pd.api.types.infer_dtype(values) == "boolean":
                values = pd.Series(values.to_numpy(float, na_value=np.nan))
            data = pd.Series(values.array.take(source, allow_fill=values.dtype.kind not in "ib"))
        if isinstance(self.value, Coding):
            data = Coding(data, self.value.contrast, self.value.levels)
        missing, excused = (m if m is None else m[source] for m in (self.missing, self.excused))
        return Operand(data, either(missing, absent), excused, self.from_columns)


def either(*masks: Array | None) -> Array | None:
    """The rows that any mask marks; None if there are none."""
    marked = [mask for mask in masks if mask is not None and mask.any()]
    return np.logical_or.reduce(marked) if marked else None


def unboxed(value: Any) -> Values:
    return value.data if isinstance(value, Coding) else value


def has_rows(value: Any, n_rows: int) -> bool:
    kinds = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
    return isinstance(value, kinds) and np.shape(value)[:1] == (n_rows,)


def is_integer(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u") and np.ndim(value) > 0


def _without_nulls(value: Any) -> Any:
    """Plain numpy types. A gap among integers or truth values gets a value from another row."""
    if isinstance(value, np.ndarray) and is_integer(value) and value.dtype.itemsize < 8:
        return value.astype(np.int64)
    if not isinstance(value, pd.Series):
        return value
    value = plain_dtype(value)
    if value.dtype == "Int64":
        return value.fillna(value.min()).astype(np.int64)
    if value.dtype == object and pd.api.types.infer_dtype(value) == "boolean":
        return value.astype("boolean").fillna(False).astype(bool)
    return value
