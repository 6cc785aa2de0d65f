"""Checks of options, worded alike everywhere."""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from itertools import islice
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_MOST = 1_000_000  # draws, starts or candidates; more would take days


def plain(value: object) -> object:
    """A value that prints without numpy's type wrapper."""
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    return value.item() if isinstance(value, np.generic) else value


def listing(items: Collection[Any], most: int = 5) -> str:
    """The first few items, quoted, and a count of the rest."""
    shown = ", ".join(repr(plain(item)) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the closest known name, or lists them."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {listing(names, 15)}."


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    value = plain(value)
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name}={value!r} is not an option. Use one of {listing(choices, 9)}.")


def flag(name: str, value: Any) -> None:
    one_of(name, value, (True, False))


def integer(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {plain(value)!r}.")
    return int(value)


def repetitions(name: str, value: Any, least: int) -> int:
    """A number of draws or of starts."""
    if integer(name, value, least) > _MOST:
        raise ValueError(f"{name} can be at most {_MOST:,}, not {value:,}.")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {plain(value)!r}.")
    if value < 0:
        raise ValueError(f"{name} cannot be negative, but is {plain(value)!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not 0 < non_negative(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {plain(value)!r}.")
    return float(value)


def as_list(name: str, value: Any) -> list[Any]:
    """One value or several, as a list that is not empty."""
    if isinstance(value, range) and value[_MOST:]:
        raise ValueError(f"{name} can have at most {_MOST:,} values. Give a shorter range.")
    several = isinstance(value, Iterable) and not isinstance(value, str)
    values = list(value) if several else [value]
    if not values:
        raise ValueError(f"{name} is empty. Give at least one value, or None for the default.")
    return values


def known_keys(what: str, given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise TypeError(f"{what} has no option {key!r}. {suggestion(key, known)}")


def known_options(owner: Any, what: str, given: Collection[str], known: Collection[str]) -> None:
    """``known_keys`` for a model's constructor or ``fit``, whose options are easily mixed up."""
    is_fit = what == "fit()"
    other = getattr(owner, "from_formula" if is_fit else "fit")
    for key in given:
        if key not in known and key in inspect.signature(other).parameters:
            advice = "when you create the model" if is_fit else "to fit()"
            raise TypeError(f"{what} has no option {key!r}. Pass it {advice}.")
    known_keys(what, given, known)


def suggesting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The method, with a suggestion for a misspelt or misplaced keyword."""
    known = list(inspect.signature(function).parameters)[1:]

    @wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        known_options(args[0], f"{function.__name__}()", keywords, known)
        return function(*args, **keywords)

    return checked


def new_rows(data: object, exog: object) -> object:
    """The rows to predict, which statsmodels calls ``exog``."""
    if data is not None and exog is not None:
        raise TypeError("exog is another name for data. Pass one of them.")
    return exog if data is None else data
