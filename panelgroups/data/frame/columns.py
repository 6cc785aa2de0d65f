"""Reading columns from the user's frame, whatever their dtype."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import suggestion
from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError

_NUMBER_LIKE = re.compile(r"[\s(]*[-+−]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[\s%)$€£]*")
_MISSING_MARKS = {"", ".", "..", "...", "-", "--", "na", "n/a", "n.a.", "#n/a", "nan", "null"}
_NUMERIC_OBJECTS = {"floating", "integer", "mixed-integer-float", "decimal", "empty"}
_MAX_NUMERIC_LEVELS = 30
LARGEST_EXACT_FLOAT = 2.0**53  # beyond it, neighbouring integers share a float
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that later edits by the caller do not reach."""
    if is_dask(data):
        raise TypeError(
            "A Dask frame is only supported as the data of classo, pagfl, kmeans, mixture and "
            "markov. Call .compute()."
        )
    if type(data).__module__.startswith("polars"):
        data = data.lazy().collect()
        data = {name: _from_polars(data[name]) for name in data.columns}
    if isinstance(data, Mapping):
        data = pd.DataFrame({name: _keep_whole(values) for name, values in data.items()})
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a DataFrame, not {type(data).__name__}.")
    if len(data) == 0:
        raise PanelDataError("The data is empty: it has no rows. Check how it was filtered.")
    return data.copy(deep=not _COPY_ON_WRITE)


def rows_in_subset(data: Any, subset: Any) -> object:
    """statsmodels' ``subset``: a mark for each row, or the index labels of the rows to keep."""
    if subset is None:
        return data
    if type(subset).__module__.startswith("polars") and type(subset).__name__ == "Expr":
        return data.filter(subset)
    if is_dask(data):
        if not (is_dask(subset) and subset.dtype == bool):
            raise TypeError("subset for a Dask frame must be a condition such as data.year > 2000.")
        return data[subset]
    frame = as_frame(data)
    if not isinstance(subset, (pd.Series, pd.Index)):
        subset = pd.Series(list(subset)).to_numpy()
    is_mask = pd.api.types.infer_dtype(subset) == "boolean"
    if is_mask and not isinstance(subset, pd.Series) and len(subset) != len(frame):
        raise PanelDataError(f"subset needs one mark for each of the {len(frame)} rows.")
    try:
        return frame.loc[subset]
    except (KeyError, pd.errors.IndexingError):
        raise PanelDataError(
            "subset must be a condition on the data's own rows, or labels from its index."
        ) from None


def _from_polars(column: Any) -> Any:
    """``to_numpy`` alone turns integers with a gap into floats, forgets time zones and the order
    of an Enum, and fails on nested or 128-bit values."""
    dtype = column.dtype
    if type(dtype).__name__ == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if dtype.is_nested() or str(dtype) in ("Int128", "UInt128"):
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    zone = getattr(dtype, "time_zone", None)
    if zone is not None:
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def _keep_whole(values: Any) -> Any:
    """pandas would turn a list of integers with a gap into floats."""
    gapped = isinstance(values, list) and pd.api.types.infer_dtype(values) == "integer"
    return _integers(pd.Series(values, dtype=object)).array if gapped else values


class Columns(Mapping[Hashable, pd.Series]):
    """Columns and index levels by name, in plain dtypes. It records which were read."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.used: dict[Hashable, pd.Series] = {}
        levels = [name for name in frame.index.names if name is not None]
        self._names = dict.fromkeys([*frame.columns, *levels])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, Hashable) and name in self._names

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self:
            raise KeyError(name)
        if name not in self.used:
            if name in self.frame.columns:
                values = self.frame[name]
            else:
                values = pd.Series(self.frame.index.get_level_values(name))
            if values.ndim > 1:
                raise PanelDataError(f"Several columns are named {name!r}. Rename all but one.")
            self.used[name] = plain_dtype(values.reset_index(drop=True))
        return self.used[name]

    def parts(self, name: Hashable) -> list[Hashable]:
        """The columns that ``"state:year"`` crosses; any other name stands for itself."""
        if name in self or not isinstance(name, str):
            return [name]
        return [part.strip().strip("`") for part in name.split(":")]

    def require(self, name: Any, role: str) -> pd.Series:
        if not isinstance(name, Hashable):
            raise TypeError(f"{role} must name a column, not be a {type(name).__name__}.")
        if name not in self:
            raise PanelDataError(
                f"{role}: the data has no column {name!r}. {suggestion(name, self._names)}"
            )
        return self[name]


def plain_dtype(values: pd.Series) -> pd.Series:
    """Numbers of any storage as int64 or float64. Integers with gaps stay whole, as ``Int64``."""
    dtype = values.dtype
    if isinstance(dtype, (pd.CategoricalDtype, pd.PeriodDtype, pd.DatetimeTZDtype)):
        return values
    if isinstance(dtype, pd.ArrowDtype) and _is_arrow_time(dtype):
        return _from_arrow_time(values)
    is_object = pd.api.types.is_object_dtype(dtype)
    if isinstance(dtype, np.dtype) and not is_object:
        # Narrow types, as Stata files have, overflow or lose digits in transforms.
        if dtype.kind in "iu":
            return _integers(values)
        return values.astype(np.float64) if dtype.kind == "f" else values
    kind = pd.api.types.infer_dtype(values, skipna=True) if is_object else ""
    if kind == "boolean" or pd.api.types.is_bool_dtype(dtype):
        return values.astype("boolean").astype(object if values.isna().any() else bool)
    if kind in _NUMERIC_OBJECTS or pd.api.types.is_numeric_dtype(dtype):
        if kind == "integer" or pd.api.types.is_integer_dtype(dtype):
            return _integers(values)
        floats = pd.Series(values.to_numpy(float, na_value=np.nan), values.index, name=values.name)
        if dtype.kind != "f" and (floats.abs() > LARGEST_EXACT_FLOAT).any():  # long decimals
            exact = values.astype(object).dropna()
            if np.isfinite(floats.dropna()).all() and all(item == int(item) for item in exact):
                whole = [None if pd.isna(item) else int(item) for item in values.astype(object)]
                return _integers(pd.Series(whole, values.index, object, values.name))
        return floats
    return values


def _is_arrow_time(dtype: pd.ArrowDtype) -> bool:
    import pyarrow

    return bool(pyarrow.types.is_temporal(dtype.pyarrow_dtype))


def _from_arrow_time(values: pd.Series) -> pd.Series:
    """Arrow's dates, timestamps, durations and times of day in pandas' own types."""
    import pyarrow

    converted = pyarrow.array(values.array).to_pandas(date_as_object=False)
    return converted.set_axis(values.index).rename(values.name)


def _integers(values: pd.Series) -> pd.Series:
    if values.dtype == np.int64:
        return values
    present = values.dropna()
    if (
        values.dtype.kind != "i"
        and len(present)
        and max(present.max(), -int(present.min())) >= 2**63
    ):
        return values.astype(object)  # Python's own integers have no limit
    if len(present) == len(values):
        return values.astype(np.int64)
    whole = np.zeros(len(values), np.int64)
    gaps = values.isna().to_numpy()
    whole[~gaps] = present.to_numpy(np.int64)  # ``astype`` may go through floats
    return pd.Series(pd.arrays.IntegerArray(whole, gaps), values.index, name=values.name)


def holds_numbers(values: pd.Series) -> bool:
    if values.dtype == object:
        return pd.api.types.infer_dtype(values) == "integer"
    return values.dtype.kind in "iuf"


def refuse_numbers_as_text(name: Hashable, values: pd.Series) -> None:
    """Stop a numeric column from being read as a set of categories."""
    if values.dtype.kind in "bmM" or holds_numbers(values):
        return
    levels = list(values.dropna().unique())
    texts = [str(level).strip() for level in levels]
    mask = [text for text in texts if text.lower() in _MISSING_MARKS]
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    if 2 * len(numbers) <= len(texts) - len(mask) or not numbers:
        return
    if isinstance(values.dtype, pd.CategoricalDtype):
        few_codes = len(levels) <= _MAX_NUMERIC_LEVELS and all(map(_is_whole, texts))
        if few_codes:
            return
    odd = next((text for text in texts if pd.isna(pd.to_numeric(text, errors="coerce"))), None)
    raise PanelDataError(
        f"Column {name!r} holds numbers stored as text or categories, such as "
        f"{texts[0] if odd is None else odd!r}. Convert it with pandas.to_numeric, or read the "
        f"file with decimal=, thousands= or na_values=. If it is a category, write C({name})."
    )


def _is_whole(text: str) -> bool:
    return re.fullmatch(r"-?\d+(\.0)?", text) is not None


def as_numbers(name: Hashable, values: pd.Series) -> Array:
    """A column that has to be numeric, as floats."""
    if holds_numbers(values) or pd.api.types.infer_dtype(values) == "boolean":
        return values.to_numpy(dtype=float, na_value=np.nan)
    refuse_numbers_as_text(name, values)
    example = next(iter(values.dropna()), None)
    raise PanelDataError(f"{name!r} must be numeric, but holds {example!r}. Convert it first.")


def on_rows(values: Array, rows: Array, index: pd.Index) -> pd.Series:
    """Values at some positions of the user's frame as a Series on all of it, NaN elsewhere."""
    full = np.full(len(index), np.nan)
    full[rows] = values
    return pd.Series(full, index)
