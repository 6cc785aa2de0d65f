"""A panel together with the user's labels for its rows, entities and columns."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelgroups._checks import plain
from panelgroups._typing import Array
from panelgroups.data.formula.splines import Curve
from panelgroups.data.frame.columns import on_rows
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.basis import Basis
from panelgroups.data.panel.effects import Within
from panelgroups.exceptions import NoRowsLeft, PanelDataError
from panelgroups.numerics.linalg import invert


@dataclass(frozen=True)
class Names:
    outcome: str
    grouped: tuple[str, ...]
    common: tuple[str, ...]
    own: tuple[str, ...]
    instruments: tuple[str, ...]
    outcome_levels: tuple[str, ...] = ()  # what 0 and 1 stand for
    curves: tuple[Curve, ...] = ()
    omitted: tuple[str, ...] = ()  # columns that their own term or the effects absorb
    traits: tuple[str, ...] = ()  # columns that move a mixture's shares

    def plain(self, terms: tuple[str, ...]) -> list[str]:
        """Those of the terms that are not part of a curve."""
        hidden = {column for curve in self.curves for column in curve.columns}
        return [term for term in terms if term not in hidden]


@dataclass(frozen=True)
class Sample:
    panel: Panel
    names: Names
    entities: pd.Index
    units: pd.Index
    periods: pd.Index
    index: pd.Index  # of the user's frame
    rows: Array  # each panel row's position in that frame
    dropped: pd.Series  # why each absent entity was left out
    n_incomplete: int  # rows left out for missing values
    level: Array | None = None  # the previous outcome, where the panel is differenced
    spreads: Array | None = None  # per entity, the divisors of y, x and the common columns
    basis: Basis | None = None  # where the panel's columns are not the user's own

    @property
    def classified(self) -> Array:
        """Marks the entities that have a group."""
        return self.panel.active[self.panel.unit]

    def in_basis(self, basis: Basis | None) -> "Sample":
        return self if basis is None else replace(self, panel=basis.apply(self.panel), basis=basis)

    @property
    def user_panel(self) -> Panel:
        """The panel in the user's own columns."""
        return (
            self.panel
            if self.basis is None or not len(self.panel.y)
            else self.basis.restore(self.panel)
        )

    def drop(self, entities: Array, reason: str) -> "Sample":
        """Leave out the marked entities, recording why."""
        if not entities.any():
            return self
        if entities.all():
            raise NoRowsLeft(f"No entity is left to fit: in every one, {reason}.")
        dropped = pd.Series(reason, index=self.entities[entities], name="reason", dtype=object)
        return replace(
            self._rows_of(~entities),
            entities=self.entities[~entities],
            units=self.units[np.unique(self.panel.unit[~entities])],
            dropped=pd.concat([self.dropped, dropped]) if len(self.dropped) else dropped,
            spreads=None if self.spreads is None else self.spreads[~entities],
        )

    def keep(self, rows: Array, reason: str) -> "Sample":
        """The marked rows, recording why any entity is left without."""
        is_left = np.logical_or.reduceat(rows, self.panel.starts[:-1])
        sample = self.drop(~is_left, reason)
        rows = rows[np.repeat(is_left, self.panel.lengths)]
        level = None if sample.level is None else sample.level[rows]
        return replace(sample, panel=sample.panel.keep(rows), rows=sample.rows[rows], level=level)

    def _rows_of(self, entities: Array) -> "Sample":
        rows = np.repeat(entities, self.panel.lengths)
        level = None if self.level is None else self.level[rows]
        return replace(self, panel=self.panel.keep(rows), rows=self.rows[rows], level=level)

    def own_spreads(self) -> Array:
        """Each entity's standard deviations of y, x and common columns after the transform."""
        panel = self.panel
        if not (panel.entity_effects or panel.own.shape[1]):
            panel = panel.replace(entity_effects=True)
        squares = Within(panel).remove(panel.y, panel.x, panel.common) ** 2
        weights = np.ones(panel.n_rows) if panel.weights is None else panel.weights
        first = panel.starts[:-1]
        return np.sqrt(np.add.reduceat(squares, first) / np.add.reduceat(weights, first)[:, None])

    def in_own_units(self) -> "Sample":
        spreads = self.own_spreads()
        constant = (spreads[:, 0] == 0) & (self.panel.lengths > 1)
        reason = "its outcome is constant, so scale='entity' cannot divide by its spread"
        return self.drop(constant, reason).divided_by(spreads[~constant])

    def divided_by(self, spreads: Array) -> "Sample":
        panel = self.panel
        spreads = np.where(spreads > 0, spreads, 1.0)
        by_row = np.repeat(spreads, panel.lengths, axis=0)
        split = 1 + panel.x.shape[1]
        scaled = panel.replace(
            y=panel.y / by_row[:, 0],
            x=panel.x / by_row[:, 1:split],
            common=panel.common / by_row[:, split:],
            omitted=None,
        )
        return replace(self, panel=scaled, spreads=spreads)

    def in_outcome_units(self, values: Array) -> Array:
        if self.spreads is None:
            return values
        return values * np.repeat(self.spreads[:, 0], self.panel.lengths)

    def as_outcome(self, fitted: Array) -> Array:
        """Fitted values of the transformed equation, on the scale of the user's outcome."""
        if self.basis is not None and not self.basis.as_offset:
            fitted = fitted + self.basis.outcome
        return self.in_outcome_units(fitted) + (0 if self.level is None else self.level)

    def aligned(self, values: Array) -> pd.Series:
        return on_rows(values, self.rows, self.index)


def check_constant_traits(sample: Sample, argument: str = "membership=") -> None:
    """A trait belongs to a whole unit."""
    panel = sample.panel
    names = sample.names.traits
    if panel.traits is None:
        return
    by_unit = panel.traits[panel.unit_starts[:-1]]
    moving = np.abs(panel.traits - panel.per_row(by_unit)) > 1e-9 * np.ptp(panel.traits, axis=0)
    for row, column in np.argwhere(moving)[:1]:
        unit = plain(sample.units[panel.unit[panel.entity[row]]])
        raise PanelDataError(
            f"The trait {names[column]!r} varies within {unit!r}, but {argument} needs one value "
            "for each entity or nest. Use its mean or its first value."
        )


def check_traits(sample: Sample, argument: str = "membership=") -> None:
    """They must be constant, and the logit for the shares must tell them apart."""
    check_constant_traits(sample, argument)
    panel = sample.panel
    names = sample.names.traits
    if panel.traits is None:
        return
    by_unit = panel.traits[panel.unit_starts[:-1]]
    centred = by_unit[panel.active] - by_unit[panel.active][0]
    centred -= centred.mean(axis=0)
    for column in np.flatnonzero(~invert(centred.T @ centred).identified)[-1:]:
        raise PanelDataError(
            f"The trait {names[column]!r} is the same for all entities, or collinear with other "
            f"traits. Leave it out of {argument}."
        )
