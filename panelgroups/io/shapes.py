"""A small language for the types of a document's fields, and the check against it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

_BYTES_PER_VALUE = 64  # about what Python needs for a small object and a pointer to it


class Damage(ValueError):
    """A file is not what the format says."""


class TooLarge(ValueError):
    """A file unpacks to more than it may."""


class Budget:
    """Bytes that reading may still handle. Shared values count each time, which bounds time."""

    def __init__(self, limit: float) -> None:
        self.left = limit

    def spend(self, n_bytes: float) -> None:
        self.left -= n_bytes + _BYTES_PER_VALUE
        if self.left < 0:
            raise TooLarge


def size_of(value: object) -> int:
    """Roughly the bytes that a value holds, or would once used. Containers count their slots."""
    if isinstance(value, np.ndarray):
        return max(value.nbytes, *value.shape, 0)
    if isinstance(value, (pd.Index, pd.Series, pd.DataFrame)):
        return 8 * len(value) * max(value.shape[-1] if value.ndim == 2 else 1, 1)
    return len(value) if isinstance(value, (str, bytes, list, tuple, dict)) else 0


@dataclass(frozen=True)
class Numbers:
    """An array whose dtype is of one of these kinds: "f" float64, "i" integers, "b" booleans."""

    kinds: str
    ndim: int


@dataclass(frozen=True)
class Maybe:
    """None, or a value of that shape."""

    shape: "Shape"


@dataclass(frozen=True)
class Later:
    """A field that earlier versions of the format lack. Its attribute then keeps its default."""

    shape: "Shape"


@dataclass(frozen=True)
class Several:
    """A list."""

    shape: "Shape"


@dataclass(frozen=True, eq=False)
class Fields:
    """An object with exactly these fields."""

    fields: Mapping[str, "Shape"]


@dataclass(frozen=True, eq=False)
class Choice:
    """One of several records, named by a further field "kind"."""

    kinds: Mapping[str, Fields]


# A tuple lists the values that a field may take, or their types.
Shape = type | tuple[object, ...] | Numbers | Maybe | Later | Several | Fields | Choice


def record(**fields: Shape) -> Fields:
    return Fields(fields)


def check(shape: Shape, value: object, where: str, budget: Budget) -> None:
    """Raise ``Damage`` unless the value has the shape."""
    budget.spend(size_of(value))
    if isinstance(shape, Maybe):
        return None if value is None else check(shape.shape, value, where, budget)
    if isinstance(shape, Later):
        return check(shape.shape, value, where, budget)
    if isinstance(shape, Several) and isinstance(value, (list, tuple)):
        for item in value:
            check(shape.shape, item, where, budget)
    elif isinstance(shape, Choice) and isinstance(value, dict):
        check(tuple(shape.kinds), value.get("kind"), f"{where}.kind", budget)
        rest = {name: item for name, item in value.items() if name != "kind"}
        check(shape.kinds[value["kind"]], rest, where, budget)
    elif isinstance(shape, Fields) and isinstance(value, dict) and _has_fields(shape, value):
        for name in value:
            check(shape.fields[name], value[name], f"{where}.{name}", budget)
    elif not _matches(shape, value):
        raise Damage(f"{where} cannot be this {type(value).__name__}")


def _has_fields(shape: Fields, value: dict[str, object]) -> bool:
    required = {name for name, field in shape.fields.items() if not isinstance(field, Later)}
    return required <= set(value) <= set(shape.fields)


def _matches(shape: object, value: object) -> bool:
    if isinstance(shape, Numbers):
        if not isinstance(value, np.ndarray) or not value.dtype.isnative:
            return False
        kind = value.dtype.kind
        return (
            kind in shape.kinds
            and value.ndim == shape.ndim
            and (kind != "f" or value.itemsize == 8)
        )
    if isinstance(shape, tuple):
        return any(_matches(choice, value) for choice in shape)
    if shape in (int, float):
        return isinstance(value, (int, shape)) and not isinstance(value, bool)  # type: ignore[arg-type]
    if isinstance(shape, type):
        return isinstance(value, shape)
    return type(value) is type(shape) and value == shape
