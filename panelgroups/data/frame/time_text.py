"""Reading time values, however they are written, as numbers or timestamps."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError

_YEAR_FIRST = re.compile(r"(\d{4})[-_:. ]?([qmhw])(\d{1,2})", re.IGNORECASE)
_QUARTER_FIRST = re.compile(r"q(\d)[-_:/ ]?(\d{4})", re.IGNORECASE)
_MONTH_FIRST = re.compile(r"(\d{1,2})[-/](\d{4})")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})")
_COUNTED = re.compile(r"(\D*?)[ _]?(\d+)")
_MONTHS_IN = {"q": 3, "m": 1, "h": 6}
_YEAR_RANGE = re.compile(r"[a-z ]*(\d{4}) ?[-/–_] ?(\d{4}|\d{2})", re.IGNORECASE)


def parse_times(name: Hashable, values: pd.Index) -> pd.Index:
    """Numbers or timestamps."""
    if isinstance(values, pd.CategoricalIndex):
        try:
            return parse_times(name, pd.Index(list(values)))
        except PanelDataError:
            if values.ordered:
                return pd.Index(values.codes.astype(float))
            raise
    if values.dtype.kind == "O" and not isinstance(values, pd.PeriodIndex):
        values = pd.Index(list(values))
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(list(values))
    if values.inferred_type == "time":  # of day
        values = pd.to_timedelta([value.isoformat() for value in values])
    if values.dtype.kind == "m":
        return values.total_seconds()
    if values.dtype.kind in "iuf":
        return _parse_numbers(
            name, np.asarray(values, np.int64 if values.dtype.kind == "i" else float)
        )
    return _parse_text(name, [str(value).strip() for value in values])


def _parse_numbers(name: Hashable, numbers: Array) -> pd.Index:
    if not np.isfinite(numbers).all():
        raise PanelDataError(f"Time column {name!r} has infinite values. Correct those rows.")
    if np.all((numbers > 18_000_000) & (numbers < 22_000_000) & (numbers == np.rint(numbers))):
        dates = pd.to_datetime(
            numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce"
        )
        if not dates.hasnans:
            return dates
    return pd.Index(numbers)


def _parse_text(name: Hashable, texts: list[str]) -> pd.Index:
    numbers = pd.to_numeric(pd.Index(texts, dtype=object), errors="coerce")
    if not numbers.hasnans:
        return _parse_numbers(name, numbers.to_numpy(float))
    if ranges := _year_ranges(texts):
        return pd.Index(_range_positions(np.array(ranges)))
    if parts := _match_all(_QUARTER_FIRST, texts):
        texts = [f"{year}q{quarter}" for quarter, year in parts]
    elif parts := _match_all(_MONTH_FIRST, texts):
        texts = [f"{year}m{month}" for month, year in parts]
    if parts := _match_all(_YEAR_FIRST, texts):
        return pd.DatetimeIndex([_period_start(name, *part) for part in parts])
    if parts := _match_all(_DAY_AND_MONTH, texts):
        return _parse_day_and_month(name, texts, parts)
    if (parts := _match_all(_COUNTED, texts)) and len({word for word, _ in parts}) == 1:
        return pd.Index([float(number) for _, number in parts])  # wave1, wave2, ...
    dates = pd.to_datetime(texts, format="mixed", errors="coerce")
    for text, date, number in zip(texts, dates, numbers):
        # Without a full year pandas guesses, and "Jan-01" becomes a day of year 1.
        if pd.isna(number) and (pd.isna(date) or not re.search(r"\d{4}", text)):
            raise _unreadable(name, text)
    mixed_in = next((text for text in texts if _DAY_AND_MONTH.match(text)), None)
    if mixed_in is not None or dates.hasnans:
        raise _unreadable(name, mixed_in or texts[int(np.argmax(dates.isna()))])
    return dates


def _year_ranges(texts: list[str]) -> list[tuple[int, int]]:
    """First and last years of "2012-13" or "1960-1964"; nothing if they are years and months."""
    parts = _match_all(_YEAR_RANGE, texts)
    ranges = [(int(a), int(a) + (int(b) - int(a)) % 10 ** len(b)) for a, b in parts]
    spans = {last - first for first, last in ranges}
    could_be_months = all(1 <= int(last) <= 12 for _, last in parts)
    if could_be_months and (len(spans) > 1 or len(set(ranges)) < 2):
        return []
    return ranges if all(span <= 50 for span in spans) else []


def _range_positions(ranges: Array) -> Array:
    """Ranges of unequal length are consecutive where one starts as the other ends."""
    distinct, which = np.unique(ranges, axis=0, return_inverse=True)
    if np.ptp(np.diff(distinct)) == 0:
        return ranges[:, 0]
    apart = distinct[1:, 0] > distinct[:-1, 1] + 1
    return np.append(0, np.cumsum(1 + apart))[which.ravel()]


def _match_all(pattern: re.Pattern[str], texts: list[str]) -> list[tuple[Any, ...]]:
    matches = [pattern.fullmatch(text) for text in texts]
    return [match.groups() for match in matches if match] if all(matches) else []


def _period_start(name: Hashable, year: str, letter: str, number: str) -> pd.Timestamp:
    try:
        if letter.lower() == "w":
            return pd.Timestamp.fromisocalendar(int(year), int(number), 1)
        return pd.Timestamp(int(year), (int(number) - 1) * _MONTHS_IN[letter.lower()] + 1, 1)
    except ValueError:
        raise _unreadable(name, f"{year}{letter}{number}") from None


def _parse_day_and_month(name: Hashable, texts: list[str], parts: list[Any]) -> pd.Index:
    year = "%Y" if len(parts[0][2]) == 4 else "%y"
    joined = ["/".join(part) for part in parts]
    readings = [
        pd.to_datetime(joined, format=f"{order}/{year}", errors="coerce")
        for order in ("%d/%m", "%m/%d")
    ]
    valid = [dates for dates in readings if not dates.hasnans]
    if not valid:
        raise _unreadable(name, texts[int(np.argmax(readings[0].isna()))])
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        example = texts[int(np.argmax(valid[0] != valid[1]))]
        raise PanelDataError(
            f"Time value {example!r} in {name!r} could have the day or the month first. "
            "Convert the column with pandas.to_datetime(..., dayfirst=True or False)."
        )
    return valid[0]


def _unreadable(name: Hashable, text: str) -> PanelDataError:
    return PanelDataError(
        f"Cannot read {text!r} in column {name!r} as a time. Use integers, dates or periods, "
        "for example through pandas.to_datetime(..., format=...)."
    )
