"""Data by unit that may be too large to hold in one place, and passes over it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from panelgroups._typing import Array


class Pieces(Protocol):
    """Each method calls ``function(piece, *arrays)``, with the piece's own rows of the arrays."""

    @property
    def is_local(self) -> bool: ...

    def total(
        self, function: Callable[..., tuple[Array, ...]], *by_unit: Array
    ) -> tuple[Array, ...]:
        """The sums of the results over the pieces."""

    def by_unit(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        """The results' rows, in the units' order."""

    def derived(self, function: Callable[..., Any], *by_unit: Array) -> "Pieces":
        """The results, which stay where the pieces are."""


@dataclass(frozen=True)
class Whole:
    """One piece, in this process."""

    piece: Any
    is_local = True

    def total(
        self, function: Callable[..., tuple[Array, ...]], *by_unit: Array
    ) -> tuple[Array, ...]:
        return function(self.piece, *by_unit)

    def by_unit(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        return function(self.piece, *by_unit)

    def derived(self, function: Callable[..., Any], *by_unit: Array) -> "Whole":
        return Whole(function(self.piece, *by_unit))
