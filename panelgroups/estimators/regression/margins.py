"""Average partial effects: how each variable moves the columns, and what that does to the mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.formula.expressions import Changes
from panelgroups.data.formula.terms import pieces_of, subject_of
from panelgroups.data.frame.columns import Columns, holds_numbers
from panelgroups.data.panel.parameters import Parameters
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.regression.fit import Estimate, in_user_columns
from panelgroups.estimators.regression.prediction import entity_terms
from panelgroups.losses.base import Loss
from panelgroups.losses.families import Family
from panelgroups.losses.fits import held_at
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.sandwich import masked

_STEP = 1e-4  # of a variable's size; central differences then keep about eight digits
_NUDGE = 1e-3  # of a standard error, for the delta method's derivatives

# By position among the grouped, common and individual columns: its change in each row.
Shift = dict[int, Array | float]


@dataclass(frozen=True)
class Move:
    """The columns' derivatives by a variable; or, with ``start``, their changes to two values."""

    end: Shift
    start: Shift | None = None


def column_moves(sample: Sample, dummy: bool) -> dict[str, Move]:
    """Each column on its own."""
    panel = sample.user_panel
    moves = {}
    names = [*sample.names.grouped, *sample.names.common]
    for at, column in enumerate(np.hstack([panel.x, panel.common]).T):
        binary = dummy and np.isin(column, (0, 1)).all()
        moves[names[at]] = Move({at: 1 - column}, {at: -column}) if binary else Move({at: 1.0})
    return dict(list(moves.items())[int(panel.intercept) :])


def variable_moves(source: Source, sample: Sample, dummy: bool) -> dict[str, Move]:
    """The moves of the variables and categories that are more than a single column."""
    terms = source.spec.terms
    columns = Columns(source.frame)
    every = [code for term in (*terms.grouped, *terms.common, *terms.individual) for code in term]
    estimated = (*terms.grouped, *terms.common)
    names = (*sample.names.grouped, *sample.names.common)
    pieces = {code: {code: True} if code in columns else pieces_of(code) for code in every}
    if all(len(term) == 1 and term[0] in names for term in estimated) and all(
        list(pieces[code].values()) == [True] and every.count(code) == 1 for code in every
    ):
        return {}  # nothing to evaluate
    mover = _Mover(source, sample)
    moves = {}
    designs = (source.encoder.grouped, source.encoder.common)
    levels = {code: design.levels(code) for design in designs for code in design.codes}
    for code in dict.fromkeys(code for term in estimated for code in term):
        subject = code if code in columns else subject_of(code)
        if levels[code]:
            (base, _), *others = levels[code]
            for level, text in others if (code,) in estimated else ():
                label = f"{code}[{text}]" if f"{code}[{text}]" in names else f"{code}[T.{text}]"
                moves[label] = mover.between(subject, base, level)
            continue
        if code in names and sum(subject in pieces[other] for other in every) > 1:
            moves[code] = mover.along(subject, code, dummy)
        for piece, is_variable in pieces[code].items():
            is_number = holds_numbers(columns[piece]) if piece in columns else "(" in piece
            if is_variable and is_number and piece not in (*names, *moves):
                moves[piece] = mover.along(piece, piece, dummy)
    return moves


class _Mover:
    """Evaluates the formula again with a piece of it changed."""

    def __init__(self, source: Source, sample: Sample) -> None:
        self._source = source
        self._rows = sample.rows
        self._vary = source.encoder.varier(source.frame, sample.rows)
        self._actual = self._columns(Changes(), False)

    def _columns(self, changes: Changes, categories: bool) -> Array:
        changed = self._vary(changes, categories)
        return np.hstack([changed.x, changed.common, changed.own])

    def _change(self, piece: str, to: Callable[[Array], object], categories: bool) -> Array:
        return self._columns(Changes({piece: to}), categories) - self._actual

    def between(self, piece: str, first: object, second: object) -> Move:
        def setting(level: object) -> Shift:
            def constant(values: Array) -> pd.Series:
                is_category = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
                return pd.Series([level] * len(values), dtype=values.dtype if is_category else None)

            return _sparse(self._change(piece, constant, True))

        return Move(setting(second), setting(first))

    def along(self, piece: str, code: str, dummy: bool) -> Move:
        values = self._source.values_of(code)
        if dummy and np.isin(values[self._rows], (0, 1)).all():
            return self.between(piece, 0.0, 1.0)
        spread = float(values[self._rows].std()) or 1.0
        size = np.clip(np.abs(np.nan_to_num(values)), _STEP * spread, spread)
        step = np.nan_to_num((values + _STEP * size) - values)  # as floats can take it
        up, down = (
            self._change(piece, (sign * step).__add__, False) / (sign * step[self._rows, None])
            for sign in (1, -1)
        )
        # Where the two sides disagree, one has crossed a jump or the end of a range.
        smooth = np.abs(up - down) <= 0.5 * (np.abs(up) + np.abs(down))
        return Move(
            _sparse(np.where(smooth, (up + down) / 2, np.where(abs(up) < abs(down), up, down)))
        )


def _sparse(changes: Array) -> Shift:
    return {int(at): changes[:, at].copy() for at in np.flatnonzero(changes.any(axis=0))}


def average_effects(
    moves: list[Move], sample: Sample, loss: Loss, family: Family, estimate: Estimate, known: Array
) -> tuple[Array, Array]:
    """The effects by group and move, flattened, and their covariance.

    ``known`` marks the parameters that have a standard error.
    """
    panel = sample.panel
    grouped = estimate.grouped
    count = estimate.grouped.n_groups
    members = panel.members(grouped.labels)
    group = np.maximum(panel.per_row(members), 0)
    weights = (panel.per_row(members) >= 0) * (1.0 if panel.weights is None else panel.weights)
    shares = (weights / np.bincount(group, weights)[group])[:, None]

    def by_row(fit: GroupFit) -> Array:
        return _row_effects(moves, sample, family, fit, loss.index(fit))

    def averages(params: Array) -> Array:
        return sum_by(shares * by_row(held_at(loss, grouped, params)), group, count).ravel()

    effects = sum_by(shares * by_row(grouped), group, count)
    gradient = []
    for at, error in enumerate(np.sqrt(np.nan_to_num(estimate.cov.diagonal()))):
        nudge = _NUDGE * error * (np.arange(len(estimate.params)) == at)
        change = averages(estimate.params + nudge) - averages(estimate.params - nudge)
        gradient.append(change / (2 * _NUDGE * error or np.inf))
    cov = np.transpose(gradient) @ np.nan_to_num(estimate.cov) @ np.array(gradient)
    by_entity = np.add.reduceat(shares * (by_row(grouped) - effects[group]), panel.starts[:-1])
    layout = Parameters.of(panel, count)
    usable = []
    for k in range(count):
        block = slice(k * len(moves), (k + 1) * len(moves))
        own = by_entity[members[panel.unit] == k]
        cov[block, block] += own.T @ own
        missing = np.flatnonzero(~known[layout.positions(k)])
        usable += [not {*move.end, *(move.start or ())} & set(missing) for move in moves]
    unusable = ~np.array(usable)
    masked(cov, unusable)
    return np.where(unusable, np.nan, effects.ravel()), cov


def _row_effects(
    moves: list[Move], sample: Sample, family: Family, fit: GroupFit, index: Array
) -> Array:
    """Row by move."""
    panel = sample.panel
    ours = in_user_columns(sample, fit)
    slopes = ours.centers[fit.labels[panel.unit], : panel.x.shape[1]]
    coefs = [slopes, np.tile(ours.common, (panel.n_entities, 1))]
    if panel.own.shape[1]:
        coefs.append(entity_terms(sample, fit, index)[:, int(panel.entity_effects) :])
    by_row = np.repeat(np.hstack(coefs), panel.lengths, axis=0)

    def change(shift: Shift) -> Array:
        return sum((by_row[:, at] * size for at, size in shift.items()), np.zeros(panel.n_rows))

    return np.transpose(
        [
            family.slope(index, fit.scale) * change(move.end)
            if move.start is None
            else family.mean(index + change(move.end), fit.scale)
            - family.mean(index + change(move.start), fit.scale)
            for move in moves
        ]
    )
