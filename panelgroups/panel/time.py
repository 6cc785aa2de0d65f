"""Time values as whole steps on a regular axis, so that gaps can be seen."""

import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import plain
from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError

_YEAR_FIRST = re.compile(r"(\d{4})[-_:. ]?([qmhw])(\d{1,2})", re.IGNORECASE)
_QUARTER_FIRST = re.compile(r"q(\d)[-_:/ ]?(\d{4})", re.IGNORECASE)
_MONTH_FIRST = re.compile(r"(\d{1,2})[-/](\d{4})")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})")
_COUNTED = re.compile(r"(\D*?)[ _]?(\d+)")
_MONTHS_IN = {"q": 3, "m": 1, "h": 6}


@dataclass(frozen=True)
class TimeAxis:
    """Period ``t`` lies ``origin + step * t`` units along the axis."""

    unit: str
    origin: float
    step: float

    def locate(self, name: Hashable, values: pd.Index) -> Array:
        """Steps of distinct time values."""
        position = (_measure(name, _parse(name, values), self.unit) - self.origin) / self.step
        steps = np.rint(position)
        off = np.abs(position - steps) > 0.02
        if off.any():
            raise PanelDataError(
                f"Time value {plain(values[off][0])!r} in {name!r} is not a whole number of steps "
                "from the others. Number the periods with integers."
            )
        return steps.astype(np.int64)


def infer_axis(name: Hashable, values: pd.Index) -> TimeAxis:
    """The coarsest regular axis that holds all the distinct time values."""
    parsed = _parse(name, values)
    unit = _unit(parsed)
    points = np.unique(_measure(name, parsed, unit))
    gaps = np.diff(points)
    if len(gaps) == 0:
        step = 1.0
    elif np.all(gaps == np.rint(gaps)):
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
    else:  # fractional years, possibly rounded
        single = gaps[gaps < 1.5 * gaps.min()].mean()
        step = float(gaps.sum() / np.rint(gaps / single).sum())
    return TimeAxis(unit, float(points[0]), step)


def _unit(parsed: pd.Index) -> str:
    if not isinstance(parsed, pd.DatetimeIndex):
        return _packed_unit(parsed.to_numpy())
    local = parsed.tz_localize(None)
    days = np.unique(local.to_numpy("datetime64[D]"))
    if len(days) < len(np.unique(local)):
        return "instant"
    gaps = np.diff(days).astype(int)
    if np.all(gaps >= 26) and len(np.unique(days.astype("datetime64[M]"))) == len(days):
        return "month"
    if np.all(gaps % 7 == 0):
        return "day"
    return "business day" if np.is_busday(days).all() else "day"


def _packed_unit(numbers: Array) -> str:
    """Integers such as 200112 and 20014 are followed by 200201 and 20021."""
    if np.all(numbers == np.rint(numbers)):
        for unit, base, most in (("yyyyq", 10, 4), ("yyyymm", 100, 12)):
            year, part = np.divmod(numbers, base)
            plausible = np.all((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= most))
            if plausible and year.min() < year.max():
                return unit
    return "number"


def _measure(name: Hashable, parsed: pd.Index, unit: str) -> Array:
    if isinstance(parsed, pd.DatetimeIndex) == (unit in ("number", "yyyyq", "yyyymm")):
        raise PanelDataError(f"{name!r} is written differently from the fitted data's time.")
    if unit == "number":
        return parsed.to_numpy(float)
    if unit in ("yyyyq", "yyyymm"):
        base, per_year = (10, 4) if unit == "yyyyq" else (100, 12)
        year, part = np.divmod(parsed.to_numpy(float), base)
        return year * per_year + part
    if unit == "instant":
        return parsed.as_unit("us").asi8.astype(float)
    days = parsed.tz_localize(None).to_numpy("datetime64[D]")
    if unit == "business day":
        return np.busday_count(np.datetime64("1970-01-01"), days).astype(float)
    return days.astype("datetime64[M]" if unit == "month" else days.dtype).astype(float)


def _parse(name: Hashable, values: pd.Index) -> pd.Index:
    """Numbers or timestamps."""
    if isinstance(values, pd.CategoricalIndex):
        try:
            return _parse(name, pd.Index(list(values)))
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
    if values.dtype.kind == "m":
        return values.total_seconds()
    if values.dtype.kind in "iuf":
        return _parse_numbers(name, values.to_numpy(float))
    return _parse_text(name, [str(value).strip() for value in values])


def _parse_numbers(name: Hashable, numbers: Array) -> pd.Index:
    if not np.isfinite(numbers).all():
        raise PanelDataError(f"Time column {name!r} has infinite values. Correct those rows.")
    if np.all((numbers > 18_000_000) & (numbers < 22_000_000) & (numbers == np.rint(numbers))):
        dates = pd.to_datetime(numbers.astype(int).astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return dates
    return pd.Index(numbers)


def _parse_text(name: Hashable, texts: list[str]) -> pd.Index:
    numbers = pd.to_numeric(pd.Index(texts, dtype=object), errors="coerce")
    if not numbers.hasnans:
        return _parse_numbers(name, numbers.to_numpy(float))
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(texts, format="mixed", errors="coerce")
    for text, date, number in zip(texts, dates, numbers):
        # Without a full year pandas guesses, and "Jan-01" becomes a day of year 1.
        if pd.isna(number) and (pd.isna(date) or not re.search(r"\d{4}", text)):
            raise _unreadable(name, text)
    mixed_in = next((text for text in texts if _DAY_AND_MONTH.match(text)), None)
    if mixed_in is not None or dates.hasnans:
        raise _unreadable(name, mixed_in or texts[int(np.argmax(dates.isna()))])
    return dates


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
