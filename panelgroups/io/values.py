"""Plain Python, numpy and pandas values as tagged JSON that points to numeric arrays.

All versions of the format use these tags.
"""

import datetime
import decimal
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from panelgroups.exceptions import StorageError
from panelgroups.io.shapes import (
    Budget,
    Choice,
    Damage,
    Fields,
    Maybe,
    Several,
    Shape,
    size_of,
)

ARRAY_KINDS = "biufmMUS"

# By tag: the class, the parts to store, and how to rebuild from them. Subclasses come first.
Recipe = tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]


# The dtypes that a file may name. Others, such as text of a fixed length, could ask for any size.
_DTYPE = re.compile(
    r"object|str|string|boolean|(U?Int|Float)\d\d?|(period|interval)\[.{1,60}\]|.{1,60}\[pyarrow\]"
)
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?([\w/+-]+)'\)")
_FIXED_ZONE = re.compile(r"(tzoffset|pytz\.FixedOffset)\((?:.*, )?(-?\d+)\)")


def _zone(name: str) -> datetime.tzinfo | str:
    """From ``str`` of any kind of time zone. An unknown one leaves the instants right, in UTC."""
    if fixed := _FIXED_ZONE.fullmatch(name):
        seconds = int(fixed[2]) * (1 if fixed[1] == "tzoffset" else 60)
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    name = found[1] if (found := _ZONE_FILE.fullmatch(name)) else name
    try:
        return pd.Timestamp(0, tz="UTC" if name.startswith("dateutil") else name).tz
    except (LookupError, ValueError, OSError):
        return "UTC"


def _zone_name(zone: datetime.tzinfo) -> str:
    """A fixed offset goes by its size, whatever it is called."""
    offset = zone.utcoffset(None)
    return f"tzoffset(None, {offset.total_seconds():.0f})" if offset else str(zone)


def _column_parts(values: Any) -> list[Any]:
    """Any one-dimensional pandas data, as numbers and distinct labels."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return ["category", np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return ["numpy", values.to_numpy()]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ["zoned", pd.DatetimeIndex(values).tz_convert(None).to_numpy(), _zone_name(dtype.tz)]
    codes, labels = pd.factorize(
        values if "dictionary" not in str(dtype) else values.astype(object)
    )
    return ["labels", codes, list(labels), str(dtype)]


def _column(kind: str, values: Any, *rest: Any) -> Any:
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise Damage("a column holds no vector")
    if kind == "category":
        return pd.Categorical.from_codes(values, rest[0], rest[1])
    if kind == "zoned":
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(_zone(rest[0]))
    if kind == "numpy":
        return values
    labels = pd.Series(rest[0], dtype=object)
    try:
        labels = labels.astype(rest[1] if _DTYPE.fullmatch(rest[1]) else object)
    except (ImportError, TypeError, ValueError, NotImplementedError):
        labels = labels.astype(object)  # pyarrow is absent, or cannot read the name that it wrote
    return labels.array.take(values, allow_fill=True)


def _index(name: Any, *column: Any) -> pd.Index:
    values = _column(*column)
    as_object = pd.api.types.is_object_dtype(values.dtype)
    return pd.Index(values, object if as_object else None, name=name, tupleize_cols=False)


def _series(name: Any, index: pd.Index, *column: Any) -> pd.Series:
    return pd.Series(_index(name, *column), index)


def _frame(index: pd.Index, names: list[Any], columns: list[pd.Series]) -> pd.DataFrame:
    if any(not isinstance(c, pd.Series) or len(c) != len(index) for c in columns):
        raise Damage("a frame's columns differ in length")
    return pd.DataFrame(dict(zip(names, columns, strict=True)), pd.RangeIndex(len(index))).set_axis(
        index
    )


def _objects(items: list[Any]) -> np.ndarray:
    return np.array(items, dtype=object)


def _level_parts(index: pd.MultiIndex) -> list[Any]:
    return [list(index.levels), [np.asarray(codes) for codes in index.codes], list(index.names)]


def _sparse(data: Any, indices: Any, pointers: Any, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, pointers), shape)
    matrix.check_format(full_check=True)
    return matrix


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp if zone is None else stamp.tz_convert(_zone(zone))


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
    "timestamp": (
        pd.Timestamp,
        lambda v: [v.isoformat(), v.tz and _zone_name(v.tz), v.unit],
        _timestamp,
    ),
    "datetime": (datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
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
        lambda v: _level_parts(v.remove_unused_levels()),
        lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    ),
    "index": (pd.Index, lambda v: [v.name, *_column_parts(v)], _index),
    "series": (pd.Series, lambda v: [v.name, v.index, *_column_parts(v)], _series),
    "frame": (
        pd.DataFrame,
        lambda v: [v.index, list(v), [v[name].reset_index(drop=True) for name in v]],
        _frame,
    ),
    "objects": (np.ndarray, lambda v: [v.tolist()], _objects),
    "sparse": (sparse.csr_array, lambda v: [v.data, v.indices, v.indptr, v.shape], _sparse),
}


class Writer:
    """Turns a document into JSON, and collects its arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._numbers: dict[int, int] = {}  # by id; ``arrays`` keeps the ids in use

    def record(self, value: object, shape: Shape) -> object:
        if isinstance(shape, Maybe):
            return None if value is None else self.record(value, shape.shape)
        if isinstance(shape, Several) and isinstance(value, (list, tuple)):
            return [self.record(item, shape.shape) for item in value]
        if isinstance(shape, Choice) and isinstance(value, dict):
            return {"kind": value["kind"], **self._fields(value, shape.kinds[value["kind"]])}
        if isinstance(shape, Fields) and isinstance(value, dict):
            return self._fields(value, shape)
        return self.value(value)

    def _fields(self, value: dict[str, object], shape: Fields) -> dict[str, object]:
        return {name: self.record(value[name], field) for name, field in shape.fields.items()}

    def value(self, value: Any) -> object:
        if isinstance(value, (np.datetime64, np.timedelta64)):
            value = pd.Index([value])[0]
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, (bool, int, str)):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.value(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
            if self._numbers.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                self.arrays.append(value)
            return {"type": "array", "file": self._numbers[id(value)]}
        for tag, (kind, parts, _) in RECIPES.items():
            if isinstance(value, kind):
                return {"type": tag, "parts": self.value(parts(value))}
        raise StorageError(
            f"Cannot store a {type(value).__name__}, such as {value!r:.60}. Use numbers, text or "
            "dates as labels."
        )


def is_storable(value: object) -> bool:
    try:
        Writer().value(value)
    except StorageError:
        return False
    return True


def decode(node: object, array: Callable[[int], np.ndarray], budget: Budget) -> object:
    """From JSON. An object with a "type" is a tagged value, and any other a record."""
    if isinstance(node, list):
        return [decode(item, array, budget) for item in node]
    if not isinstance(node, dict):
        return node
    if "type" not in node:
        return {name: decode(item, array, budget) for name, item in node.items()}
    if node["type"] == "array":
        value: object = array(node["file"])
    else:
        value = build(node["type"], decode(node["parts"], array, budget))
    budget.spend(size_of(value))
    return value


def build(tag: str, parts: object) -> object:
    if not isinstance(parts, list):
        raise Damage(f"the parts of a {tag} are no list")
    return RECIPES[tag][2](*parts)
