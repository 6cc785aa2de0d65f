"""Plain Python, numpy and pandas values as JSON nodes that point to numeric arrays."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

# By tag: the class, the parts to store, and how to rebuild from them. Subclasses come first.
Recipe = tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]


def _column_parts(values: Any) -> list[Any]:
    """Any one-dimensional pandas data, as numbers and distinct labels."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return ["category", np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return ["numpy", values.to_numpy()]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ["zoned", pd.DatetimeIndex(values).tz_convert(None).to_numpy(), str(dtype.tz)]
    codes, labels = pd.factorize(values)
    return ["labels", codes, list(labels), str(dtype)]


def _column(kind: str, values: Any, *rest: Any) -> Any:
    if kind == "category":
        return pd.Categorical.from_codes(values, rest[0], rest[1])
    if kind == "zoned":
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(rest[0])
    if kind == "numpy":
        return values
    labels = pd.Series(rest[0], dtype=object)
    try:
        labels = labels.astype(rest[1])
    except (ImportError, TypeError):  # a dtype that needs pyarrow, which is absent here
        labels = labels.infer_objects()
    return labels.reindex(values).array


def _index(name: Any, *column: Any) -> pd.Index:
    values = _column(*column)
    as_object = pd.api.types.is_object_dtype(values.dtype)
    return pd.Index(values, object if as_object else None, name=name, tupleize_cols=False)


def _series(name: Any, index: pd.Index, *column: Any) -> pd.Series:
    return pd.Series(_index(name, *column), index)


def _frame(index: pd.Index, names: list[Any], columns: list[pd.Series]) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(names, columns, strict=True)), pd.RangeIndex(len(index))).set_axis(
        index
    )


def _sparse(data: Any, indices: Any, pointers: Any, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, pointers), shape)
    matrix.check_format(full_check=True)
    return matrix


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp if zone is None else stamp.tz_convert(zone)


RECIPES: dict[str, Recipe] = {
    "float": (float, lambda v: [repr(v)], float),
    "tuple": (tuple, list, lambda *items: items),
    "dict": (
        dict,
        lambda v: [list(v), list(v.values())],
        lambda k, v: dict(zip(k, v, strict=True)),
    ),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": (decimal.Decimal, lambda v: [str(v)], decimal.Decimal),
    "NA": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "timestamp": (pd.Timestamp, lambda v: [v.isoformat(), v.tz and str(v.tz), v.unit], _timestamp),
    "datetime": (datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda v: [pd.Timedelta(v).isoformat()], pd.Timedelta),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda n, f: pd.Period(ordinal=n, freq=f),
    ),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "range": (
        pd.RangeIndex,
        lambda v: [v.start, v.stop, v.step, v.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "levels": (
        pd.MultiIndex,
        lambda v: [list(v.levels), [np.asarray(codes) for codes in v.codes], list(v.names)],
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": (pd.Index, lambda v: [v.name, *_column_parts(v)], _index),
    "series": (pd.Series, lambda v: [v.name, v.index, *_column_parts(v)], _series),
    "frame": (
        pd.DataFrame,
        lambda v: [v.index, list(v), [v[name].reset_index(drop=True) for name in v]],
        _frame,
    ),
    "sparse": (sparse.csr_array, lambda v: [v.data, v.indices, v.indptr, v.shape], _sparse),
}


def is_json(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, (bool, int, str))
