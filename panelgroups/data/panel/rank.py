"""Which columns the data can tell apart, judged against their rounding and not their origin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.design import Design
from panelgroups.data.precision import ROUNDING_MARGIN
from panelgroups.numerics.linalg import RANK_TOLERANCE

# A column with less than this share of its squared length to itself would cost the normal
# equations half of their digits, and is replaced by what it adds to the earlier ones.
WELL_CONDITIONED = 1e-8
_PARENT = 1e-3  # of a column's length: a smaller part of it is not worth taking out


@dataclass(frozen=True)
class Span:
    """Columns net of the effects, as the triangle of their QR factors.

    A combination ``v`` of them has the length ``|triangle @ v|``. The other arrays give the
    lengths below which it is nothing.
    """

    triangle: Array
    lengths: Array  # by column, before the shared effects were removed
    floors: Array  # by column, the error of our own arithmetic
    rounding: Array | None = None  # triangle of the errors from float32
    doubt: Array | None = None  # triangle of the errors that other numbers may have

    @classmethod
    def of_gram(cls, gram: Array, reference: Array) -> "Span":
        """From cross-products alone, which hold half as many digits as the columns."""
        lengths = np.sqrt(np.maximum(reference, 0))
        scale = 1 / np.where(lengths > 0, lengths, np.inf)
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * lengths
        return cls(root, lengths, np.sqrt(RANK_TOLERANCE) / 2 * lengths)

    def sweep(self, order: Sequence[int]) -> Iterator[tuple[int, float, Array]]:
        """For each column in turn, what it adds to the earlier ones: its share of the squared
        length, zero if that is only rounding, and the combination that isolates it."""
        size = self.triangle.shape[1]
        basis = np.zeros((len(self.triangle), len(order)))
        combinations = np.zeros((size, len(order)))
        for at, column in enumerate(order):
            left = self.triangle[:, column].copy()
            weights = 1.0 * (np.arange(size) == column)
            alone = left @ left > RANK_TOLERANCE * self.lengths[column] ** 2
            for _ in range(2 * alone):  # the second pass repairs any cancellation
                overlap = left @ basis[:, :at]
                left -= basis[:, :at] @ overlap
                weights -= combinations[:, :at] @ overlap
            length = float(np.linalg.norm(left))
            if not alone or self._is_nothing(length, weights, column):
                yield column, 0.0, weights
                continue
            basis[:, at] = left / length
            combinations[:, at] = weights / length
            yield column, (length / self.lengths[column]) ** 2, weights

    def _is_nothing(self, length: float, weights: Array, column: int) -> bool:
        errors = [self.rounding]
        if length**2 <= RANK_TOLERANCE * self.lengths[column] ** 2:
            errors.append(self.doubt)
        noise = max((np.linalg.norm(e @ weights) for e in errors if e is not None), default=0.0)
        return bool(length <= max(float(np.abs(weights) @ self.floors), ROUNDING_MARGIN * noise))

    def involved(self, column: int, weights: Array, share: float = 1e-4) -> Array:
        """The columns that take a real part in a combination that isolates ``column``."""
        parts = np.abs(weights) * np.linalg.norm(self.triangle, axis=0)
        return np.union1d(np.flatnonzero(parts > share * parts[column]), [column])

    def replacement(self, column: int, allowed: Sequence[int]) -> Array:
        """The combination that takes from a column what it nearly shares with allowed ones."""
        *_, (_, _, weights) = self.sweep([*allowed, column])
        parents = [at for at in self.involved(column, weights, _PARENT) if at != column]
        *_, (_, _, weights) = self.sweep([*parents, column])
        return weights


def arithmetic_floors(lengths: Array, columns: Array) -> Array:
    """By column, the error of removing effects from ``columns`` and leaving these lengths.

    Doubles hold sixteen digits, of which that can cost four.
    """
    return 1e-12 * lengths + 4e-15 * np.linalg.norm(columns, axis=0)


def absorbed_columns(span: Span, names: Sequence[str], designs: Sequence[Design]) -> list[str]:
    """Columns of categorical or interacted terms that add nothing to the effects, to the term's
    other columns and to the terms within it. The reference level is the first to go.

    A term that adds nothing at all is left whole, to be refused.
    """
    place = {name: at for at, name in enumerate(names)}
    columns = [
        (design, term, name)
        for design in designs
        for term, name in zip(design.sources, design.names)
        if name in place
    ]
    constant = [place["Intercept"]] if "Intercept" in place else []
    found = []
    for design, term in dict.fromkeys((design, term) for design, term, _ in columns):
        own = [name for _, source, name in columns if source == term]
        if len(own) > 1 and design.is_dispensable(term):
            inner = [place[name] for _, source, name in columns if set(source) < set(term)]
            order = [place[name] for name in sorted(own, key=design.is_reference)]
            swept = list(span.sweep([*constant, *inner, *order]))[-len(order) :]
            lost = [names[column] for column, share, _ in swept if share == 0]
            found += lost if len(lost) < len(own) else []
    return found
