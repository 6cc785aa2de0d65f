"""Time values as whole steps on a regular axis, so that gaps can be seen."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelgroups._checks import plain
from panelgroups._typing import Array
from panelgroups.data.frame.time_text import parse_times
from panelgroups.exceptions import PanelDataError

# Codes such as 20014: what turns them into integers, the base of the part, and parts per year.
_PACKED = {
    "yyyyh": (1, 10, 2),
    "yyyyq": (1, 10, 4),
    "yyyyhh": (1, 100, 2),
    "yyyyqq": (1, 100, 4),
    "yyyymm": (1, 100, 12),
    "yyyyww": (1, 100, 53),
    "yyyyddd": (1, 1000, 366),
    "yyyy.h": (10, 10, 2),
    "yyyy.q": (10, 10, 4),
    "yyyy.mm": (100, 100, 12),
}
_OF_DATES = ("month", "day", "business day", "instant", "elapsed", "nearest business day")
CALENDARS = ("number", "listed", "continuous", *_PACKED, *_OF_DATES)
_DAY = 86_400e6  # in microseconds
_SLIP = 0.3  # of a step: two days in a week, well short of the half that would be ambiguous
_LONGEST_SLIP = 10 * _DAY  # a fiscal calendar adds a week now and then
_FINE_STEPS = 1e6  # across a span of times that lie on no grid; trends then keep six digits
_ROUNDING = 0.02  # of a step, as in fractional years that are written with few digits


class OffGrid(PanelDataError):
    """A time lies between two steps of an axis."""


@dataclass(frozen=True)
class TimeAxis:
    """Period ``t`` lies at ``origin + step * t`` in the calendar.

    ``known`` has the steps of the fitted time values, so that a few of them are read just as all
    were. The calendar "listed" knows no others, and "elapsed" counts from the nearest known date.
    "continuous" is for numbers that lie on no grid, such as ages at visits. Its steps are tiny.
    """

    calendar: str
    origin: float
    step: float
    known: pd.Series | None = None

    def __post_init__(self) -> None:
        if self.known is not None and not self.known.index.is_unique:
            raise ValueError("a time value is listed twice")

    def locate(self, name: Hashable, values: pd.Index) -> Array:
        """Steps of distinct time values."""
        if self.known is None:
            return self._whole(name, values, self._position(name, parse_times(name, values)))
        labels = self.known.index
        steps = self.known.to_numpy(np.int64)
        found = labels.astype(object).get_indexer(pd.Index(list(values), dtype=object))
        located = steps[found]
        if (found < 0).any():
            new = values[found < 0]
            located[found < 0] = self._whole(name, new, self._extend(name, labels, steps, new))
        return located

    def first_from(self, name: Hashable, values: pd.Index) -> Array:
        """For distinct dates, the first step that is not before each."""
        assert self.known is not None
        steps = self.known.to_numpy(np.int64)
        found = self.known.index.astype(object).get_indexer(pd.Index(list(values), dtype=object))
        located = steps[found]
        if (found < 0).any():
            position = self._extend(name, self.known.index, steps, values[found < 0])
            located[found < 0] = np.ceil(position - self._tolerance)
        return located

    def codes_at(self, steps: Array) -> Array | None:
        """The codes, such as 202101, of some steps; None unless the calendar has such codes."""
        if self.calendar not in _PACKED or self.calendar == "yyyyww":
            return None
        times, base, per_year = _PACKED[self.calendar]
        count = np.rint(self.origin + self.step * steps).astype(np.int64) - 1
        if self.calendar == "yyyyddd":
            days = pd.to_datetime(count, unit="D")
            year = days.year.to_numpy()
            part = days.day_of_year.to_numpy() - 1
        else:
            year, part = np.divmod(count, per_year)
        return (year * base + part + 1) / times

    def require_grid(self, name: Hashable, what: str) -> None:
        """Refuse whatever counts periods or compares entities within one, if there are none."""
        if self.calendar == "continuous":
            raise PanelDataError(
                f"The times in {name!r} are not a whole number of steps from each other, as {what} "
                "need. Number the periods with integers."
            )

    @property
    def _tolerance(self) -> float:
        return {"elapsed": _SLIP, "continuous": 0.5}.get(self.calendar, _ROUNDING)

    def _extend(self, name: Hashable, labels: pd.Index, steps: Array, new: pd.Index) -> Array:
        if self.calendar == "listed":
            raise PanelDataError(
                f"Time value {plain(new[0])!r} in {name!r} is not among the fitted categories. "
                "Leave those rows out, or fit with it declared."
            )
        if all(isinstance(item, str) for item in (*labels, *new)):  # one spelling for all
            parsed = parse_times(name, pd.Index([*labels, *new]))[len(labels) :]
        else:
            parsed = parse_times(name, new)
        if self.calendar == "elapsed":
            old = _measure(name, parse_times(name, labels), self.calendar)
            gaps = _measure(name, parsed, self.calendar)[:, None] - old
            nearest = np.abs(gaps).argmin(axis=1)
            return steps[nearest] + gaps[np.arange(len(new)), nearest] / self.step
        if self.calendar == "yyyyww":  # which years are long shows only among all the values
            every = parse_times(name, labels).append(parsed)
            return self._position(name, every)[len(labels) :]
        return self._position(name, parsed)

    def _position(self, name: Hashable, parsed: pd.Index) -> Array:
        return (_measure(name, parsed, self.calendar) - self.origin) / self.step

    def _whole(self, name: Hashable, values: pd.Index, position: Array) -> Array:
        steps = np.rint(position)
        off = np.abs(position - steps) > self._tolerance
        if off.any():
            raise OffGrid(
                f"Time value {plain(values[off][0])!r} in {name!r} is not a whole number of steps "
                "from the others. Number the periods with integers."
            )
        return steps.astype(np.int64)

    def doubt(self, name: Hashable) -> str | None:
        """A warning if the values look like a year and a part of it, in no known calendar."""
        if self.known is None or self.known.index.dtype.kind not in "iuf":
            return None
        numbers = np.sort(self.known.index.to_numpy(float))
        steps = np.sort(self.known.to_numpy())
        for base in (10, 100, 1000):
            year, part = np.divmod(numbers, base)
            new_year = np.diff(year) == 1
            if _is_packed(numbers, base, base) and part.max() > 1 and new_year.any():
                restarts = (part[1:][new_year] == 1).all() and np.ptp(part[:-1][new_year]) == 0
                if restarts and (np.diff(steps)[new_year] > 1).all():
                    return (
                        f"{name!r} looks like a year followed by a period from 1 to "
                        f"{part.max():.0f}, and lags stop at each New Year. If the periods run "
                        "on, number them consecutively."
                    )
        return None


def infer_axis(
    name: Hashable, values: pd.Index, spacings: Callable[[Array], Array] | None = None
) -> TimeAxis:
    """The coarsest regular axis that holds all the distinct time values.

    ``spacings`` takes a number for each value and gives the gaps within entities. Without it, two
    distinct dates are never taken for the same period.
    """
    if isinstance(values, pd.CategoricalIndex) and values.ordered:
        order = values.categories
        return TimeAxis("listed", 0.0, 1.0, pd.Series(np.arange(len(order)), order))
    parsed = parse_times(name, values)
    if not isinstance(parsed, pd.DatetimeIndex):
        numbers = parsed.to_numpy(float)
        try:
            return _regular_axis(name, values, _packed_calendar(numbers, tuple(_PACKED)))
        except OffGrid:
            if spacings is None:
                raise
            return _continuous_axis(name, values, numbers, spacings(numbers))
    elapsed = _measure(name, parsed, "elapsed")
    gaps = np.diff(np.unique(elapsed)) if spacings is None else spacings(elapsed)
    exact = _regular_axis(name, values, _date_calendar(parsed))
    if not len(gaps):
        return exact
    typical = np.quantile(gaps, 0.5, method="lower")
    if exact.calendar in ("day", "instant") and abs(typical / _DAY - 1) < _SLIP:
        days = _nearest_days(parsed)
        if gaps.min() > _DAY / 2 and np.is_busday(days).all():
            return _regular_axis(name, values, "nearest business day")
    if exact.calendar == "business day" and typical < 4 * _DAY:
        return exact
    slipping = _slipping_axis(values, elapsed, gaps, typical)
    if slipping is None or np.array_equal(
        slipping.locate(name, values), exact.locate(name, values)
    ):
        return exact
    return slipping


def first_release_axis(name: Hashable, values: pd.Index) -> TimeAxis:
    """The axis of results stored in format version 1, which knew fewer calendars."""
    parsed = parse_times(name, values)
    if isinstance(parsed, pd.DatetimeIndex):
        return _regular_axis(name, values, _date_calendar(parsed))
    return _regular_axis(
        name, values, _packed_calendar(parsed.to_numpy(float), ("yyyyq", "yyyymm"))
    )


def _regular_axis(name: Hashable, values: pd.Index, calendar: str) -> TimeAxis:
    points = np.unique(_measure(name, parse_times(name, values), calendar))
    gaps = np.diff(points)
    if len(gaps) == 0:
        step = 1.0
    elif np.all(gaps == np.rint(gaps)):
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
    else:  # fractional years, possibly rounded
        single = gaps[gaps < 1.5 * gaps.min()].mean()
        step = float(gaps.sum() / np.rint(gaps / single).sum())
    axis = TimeAxis(calendar, points[0].item(), step)
    return replace(axis, known=pd.Series(axis.locate(name, values), pd.Index(list(values))))


def _continuous_axis(name: Hashable, values: pd.Index, numbers: Array, gaps: Array) -> TimeAxis:
    """``gaps`` are those within entities, each of which must keep a step or more."""
    step = min(np.ptp(numbers) / _FINE_STEPS, gaps.min(initial=np.inf) / 2)
    axis = TimeAxis("continuous", float(numbers.min()), float(step))
    return replace(axis, known=pd.Series(axis.locate(name, values), pd.Index(list(values))))


def _slipping_axis(
    values: pd.Index, elapsed: Array, gaps: Array, typical: float
) -> TimeAxis | None:
    """Dates whose distances are all near a multiple of the typical gap; None if they are not."""
    step = float(gaps[np.abs(gaps / typical - 1) < _SLIP].mean())
    slip = min(_SLIP * step, _LONGEST_SLIP)
    points, which = np.unique(elapsed, return_inverse=True)
    jumps = np.rint(np.diff(points) / step)
    steps = np.append(0, np.cumsum(jumps)).astype(np.int64)
    # Entities may date one period differently, so a step can hold several dates.
    first = np.flatnonzero(np.r_[True, jumps > 0])
    middles = np.add.reduceat(points, first) / np.diff(np.append(first, len(points)))
    off_grid = np.abs(np.diff(middles) - step * jumps[jumps > 0])
    widths = np.maximum.reduceat(points, first) - points[first]
    if gaps.min() < step / 2 or (off_grid > slip).any() or (widths > 2 * slip).any():
        return None
    known = pd.Series(steps[which], pd.Index(list(values)))
    return TimeAxis("elapsed", float(points[0]), step, known)


def _date_calendar(dates: pd.DatetimeIndex) -> str:
    local = dates.tz_localize(None)
    days = np.unique(local.to_numpy("datetime64[D]"))
    if len(days) < len(np.unique(local)):
        return "instant"
    gaps = np.diff(days).astype(np.int64)
    if np.all(gaps >= 26) and len(np.unique(days.astype("datetime64[M]"))) == len(days):
        return "month"
    if np.all(gaps % 7 == 0):
        return "day"
    return "business day" if np.is_busday(days).all() else "day"


def _nearest_days(dates: pd.DatetimeIndex) -> Array:
    """Calendar days, where a local midnight may show as the evening before."""
    return (dates.tz_localize(None) + pd.Timedelta(hours=12)).to_numpy("datetime64[D]")


def _is_packed(numbers: Array, base: int, most: int) -> bool:
    year, part = np.divmod(np.rint(numbers), base)
    plausible = (year >= 1800) & (year <= 2200) & (part >= 1) & (part <= most)
    whole = np.abs(numbers - np.rint(numbers)) < 0.02
    # Within one year the calendar matters only to forecasts, and only months are unmistakable.
    is_telling = year.min() < year.max() or (base == 100 and most == 12 and part.max() > 4)
    return bool((plausible & whole).all() and is_telling)


def _packed_calendar(numbers: Array, calendars: tuple[str, ...]) -> str:
    """The calendar with the fewest parts per year that holds all the codes."""
    for calendar in calendars:
        times, base, most = _PACKED[calendar]
        reaches_year_end = most <= 12 or (numbers * times % base).max() >= most - 1
        if _is_packed(numbers * times, base, most) and reaches_year_end:
            return calendar
    return "number"


def _unpack(numbers: Array, calendar: str) -> Array:
    times, base, per_year = _PACKED[calendar]
    year, part = np.divmod(np.rint(numbers * times), base)
    if calendar == "yyyyddd":
        first_days = (year - 1970).astype(np.int64).astype("datetime64[Y]").astype("datetime64[D]")
        return first_days.astype(float) + part
    if calendar == "yyyyww":  # a year has a week 53 if the data has it
        return year * 52 + part + np.searchsorted(np.unique(year[part == 53]), year)
    return year * per_year + part


def _measure(name: Hashable, parsed: pd.Index, calendar: str) -> Array:
    if isinstance(parsed, pd.DatetimeIndex) != (calendar in _OF_DATES):
        raise PanelDataError(f"{name!r} is written differently from the fitted data's time.")
    if calendar in ("number", "continuous"):
        return parsed.to_numpy()
    if calendar in _PACKED:
        return _unpack(parsed.to_numpy(float), calendar)
    if calendar in ("instant", "elapsed"):
        return parsed.as_unit("us").asi8.astype(float)
    days = parsed.tz_localize(None).to_numpy("datetime64[D]")
    if calendar.endswith("business day"):
        days = days if calendar == "business day" else _nearest_days(parsed)
        return np.busday_count(np.datetime64("1970-01-01"), days).astype(float)
    return days.astype("datetime64[M]" if calendar == "month" else days.dtype).astype(float)
