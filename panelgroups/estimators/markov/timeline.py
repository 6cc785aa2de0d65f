"""The periods through which each entity's chain runs, and the covariates of its moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import Keys
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.latent_classes.equation import independent_columns, whitening
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.series import distinct_rows
from panelgroups.numerics.memory import require_memory

_WANTED = "_wanted"  # an outcome that is there in the rows whose covariates are needed
_BYTES_PER_CELL = 400


@dataclass(frozen=True)
class Timeline:
    """A *cell* for each entity and period, from its first row to its last, gaps included."""

    entities: pd.Index
    first: Array  # each one's first step
    starts: Array  # its first cell, and then the number of cells

    @classmethod
    def of(cls, samples: Sequence[Sample], entities: pd.Index) -> "Timeline":
        first = np.full(len(entities), np.iinfo(np.int64).max)
        last = -first
        for sample in samples:
            at = entities.get_indexer(sample.entities)
            panel = sample.panel
            first[at] = np.minimum(first[at], panel.time[panel.starts[:-1]])
            last[at] = np.maximum(last[at], panel.time[panel.starts[1:] - 1])
        starts = np.append(0, np.cumsum(last - first + 1))
        require_memory(
            _BYTES_PER_CELL * float(starts[-1]),
            f"A chain through {starts[-1]:,} periods, gaps included",
            "Number the waves with consecutive integers.",
        )
        return cls(entities, first, starts)

    @property
    def n_cells(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def entity(self) -> Array:
        return np.repeat(np.arange(len(self.first)), np.diff(self.starts))

    @cached_property
    def step(self) -> Array:
        return self.first[self.entity] + np.arange(self.n_cells) - self.starts[self.entity]

    @cached_property
    def is_move(self) -> Array:
        return self.step > self.first[self.entity]

    def cells_at(self, entity: Array, step: Array) -> Array:
        """-1 for an entity of -1, and outside an entity's periods."""
        cells = self.starts[entity] + step - self.first[entity]
        is_inside = (entity >= 0) & (step >= self.first[entity]) & (cells < self.starts[entity + 1])
        return np.where(is_inside, cells, -1)

    def cells(self, sample: Sample) -> Array:
        """Of its rows."""
        entity = self.entities.get_indexer(sample.entities)[sample.panel.entity]
        return self.cells_at(entity, sample.panel.time)

    def frame_rows(self, keys: Keys) -> Array:
        """By cell, its row in the frame that has these keys; -1 for none."""
        entity = self.entities.get_indexer(keys.entity.labels)[keys.entity.codes[keys.order]]
        cells = self.cells_at(entity, keys.time[keys.order])
        rows = np.full(self.n_cells, -1)
        rows[cells[cells >= 0]] = keys.order[cells >= 0]
        return rows


def marked_frame(
    frame: pd.DataFrame, keys: Keys, timeline: Timeline, is_wanted: Array
) -> pd.DataFrame:
    """With an outcome in the marked cells' rows, and a row for each gap whose period has a label.

    Such a row copies the one that ends its gap, but for the period.
    """
    rows = timeline.frame_rows(keys)
    ending = pd.Series(rows).where(rows >= 0).bfill().to_numpy(np.int64)
    gaps = np.flatnonzero((rows < 0) & np.isin(timeline.step, keys.time_labels.index))
    columns = Columns(frame)
    plain = pd.DataFrame({name: columns[name] for name in columns})
    fillers = plain.iloc[ending[gaps]].reset_index(drop=True)
    time = keys.time_labels.name
    fillers[time] = (
        keys.time_labels[timeline.step[gaps]].reset_index(drop=True).astype(plain[time].dtype)
    )
    rows[gaps] = len(frame) + np.arange(len(gaps))
    wanted = np.full(len(frame) + len(gaps), np.nan)
    wanted[rows[is_wanted & (rows >= 0)]] = 0.0
    return pd.concat([plain, fillers], ignore_index=True).assign(**{_WANTED: wanted})


def opening_terms(text: str | None) -> Terms:
    """As traits, so that one which a survey asks only once is found."""
    return parse(f"{_WANTED} ~ 1", membership=text)


def move_terms(text: str | None) -> Terms:
    return parse(f"{_WANTED} ~ 1", common=text)


@dataclass(frozen=True)
class Covariates:
    """Those of one of the chain's logits, with a constant first."""

    names: tuple[str, ...]
    to_user: Array  # from the coefficients of standardised columns

    @classmethod
    def learnt(cls, names: Sequence[str], values: Array, argument: str) -> "Covariates":
        columns = np.column_stack([np.ones(len(values)), values])
        if not len(names):
            return cls(("Intercept",), np.ones((1, 1)))
        is_independent = independent_columns(columns, np.linalg.norm(columns, axis=0))
        if not is_independent.all():
            raise PanelDataError(
                f"In {argument}=, {names[int(np.argmin(is_independent)) - 1]!r} is constant or "
                "collinear with the other terms. Remove it."
            )
        return cls(("Intercept", *names), whitening(columns))

    def patterns(self, values: Array) -> tuple[Array, Array]:
        """The distinct rows in standardised columns, and which of them each row is."""
        if not values.size:
            return np.eye(1, len(self.names)), np.zeros(len(values), np.int64)
        columns = np.column_stack([np.ones(len(values)), values]) @ self.to_user
        first, which = distinct_rows(columns)
        return np.ascontiguousarray(columns[first]), which


def opening_values(sample: Sample, timeline: Timeline) -> Array:
    """(entities, covariates)."""
    values = pd.DataFrame(sample.panel.traits, sample.entities).reindex(timeline.entities)
    if (is_missing := values.isna().any(axis=1)).any():
        raise PanelDataError(
            f"The terms of initial= are missing for {listing(values.index[is_missing])}. Fill them "
            "in, or leave those out of the data."
        )
    return values.to_numpy()


def move_values(sample: Sample, timeline: Timeline) -> tuple[Array, int]:
    """(moves, covariates), and how many took theirs from another of the entity's moves."""
    values = np.full((timeline.n_cells, sample.panel.common.shape[1]), np.nan)
    values[timeline.cells(sample)] = sample.panel.common
    own = pd.DataFrame(values[timeline.is_move])
    n_filled = int(own[0].isna().sum())
    if n_filled:
        entity = timeline.entity[timeline.is_move]
        own = own.groupby(entity).bfill().groupby(entity).ffill()
        if (is_missing := own[0].isna().to_numpy()).any():
            raise PanelDataError(
                "The terms of transitions= are missing in every period for "
                f"{listing(timeline.entities[np.unique(entity[is_missing])])}. Fill them in, or "
                "leave those out of the data."
            )
    return own.to_numpy(), n_filled
