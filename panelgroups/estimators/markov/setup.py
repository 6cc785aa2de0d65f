"""The data of a Markov model: its outcomes by cell, and its chain."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.data.encoder import EncoderState
from panelgroups.data.formula.terms import Spec, Terms
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import Keys, read_keys
from panelgroups.data.frame.time import TimeAxis
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.latent_classes.design import Design
from panelgroups.estimators.latent_classes.outcome_setup import OutcomeSetup
from panelgroups.estimators.markov.timeline import (
    Covariates,
    Timeline,
    marked_frame,
    move_terms,
    move_values,
    opening_terms,
    opening_values,
)
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.chain import Chain, HiddenChain
from panelgroups.grouping.mixture.rows import Normal
from panelgroups.grouping.mixture.series import Series
from panelgroups.numerics.linalg import cross_codes


class ChainData(NamedTuple):
    """The covariates of some entities' chains, in the user's columns."""

    openings: Array  # (entities, covariates)
    moves: Array  # (moves, covariates)
    n_filled: int  # moves whose own are missing


@dataclass
class _SourceWithChain(Source):
    """Forecasts keep only the columns that a source says it uses."""

    chain_columns: Sequence[Hashable] = ()

    @property
    def used(self) -> list[Hashable]:
        return list(dict.fromkeys([*super().used, *self.chain_columns]))


@dataclass(frozen=True, kw_only=True)
class MarkovSetup(OutcomeSetup):
    initial: str | None = None
    transitions: str | None = None

    def _chain_terms(self) -> list[Terms]:
        return [opening_terms(self.initial), move_terms(self.transitions)]

    def terms(self) -> list[Terms]:
        return [
            *self.outcome_terms(),
            *(replace(terms, outcome=()) for terms in self._chain_terms()),
        ]

    def source(self, terms: Terms | None = None, **options: Any) -> Source:
        plain = super().source(terms, **options)
        columns = Columns(self.frame)
        read = [name for each in self._chain_terms() for name in each.names_among(columns)]
        return _SourceWithChain(plain.spec, plain.frame, plain.scope, chain_columns=read)

    def check(self) -> None:
        self.require_time()
        super().check()
        if not self.design(True).n_own:
            raise PanelDataError(
                "Nothing differs between states. Put the intercept in the formula."
            )
        cast(TimeAxis, self.sources[0].encoder.axis).require_grid(self.time, "the steps of a chain")
        if not self.timeline.is_move.any():
            raise PanelDataError("No entity has two periods, so no move is seen. Use smf.mixture.")
        self.design(True).start()
        _ = self.covariates

    @cached_property
    def _designs(self) -> dict[bool, Design]:
        own = tuple(
            replace(item, has_own_second=isinstance(item.plain_family, Normal))
            for item in self.equations
        )
        return {False: Design(self.equations), True: Design(own)}

    def design(self, has_own_errors: bool) -> Design:
        return self._designs[has_own_errors]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.samples, self.entities)

    @property
    def periods(self) -> pd.Series:
        """The label of each row's, which covers all those of a Dask frame."""
        return Columns(self.frame)[self.time]

    def keys_of(self, frame: pd.DataFrame) -> Keys:
        source = self.sources[0]
        return read_keys(Columns(frame), source.spec, source.encoder.axis)

    def _marked(self, frame: pd.DataFrame, timeline: Timeline, is_wanted: Array) -> pd.DataFrame:
        columns = Columns(frame)
        used = {name: columns[name] for name in self.sources[0].used if name in columns}
        frame = pd.DataFrame(used)
        return marked_frame(frame, self.keys_of(frame), timeline, is_wanted)

    @cached_property
    def _chain_sources(self) -> list[Source | None]:
        """Of the start and of the moves; None for one without covariates."""
        timeline = self.timeline
        found: list[Source | None] = []
        for terms, is_wanted in zip(self._chain_terms(), (~timeline.is_move, timeline.is_move)):
            source = None
            if terms.membership or terms.common:
                frame = self._marked(self.frame, timeline, is_wanted)
                state = EncoderState(axis=self.sources[0].encoder.axis)
                source = Source(Spec(terms, self.keys, self.time), frame, self.scope, state)
            found.append(source)
        return found

    def chain_data(self, frame: pd.DataFrame, timeline: Timeline) -> ChainData:
        def read(source: Source, is_wanted: Array) -> Sample:
            return source.encoder.encode(self._marked(frame, timeline, is_wanted))

        opening, move = self._chain_sources
        openings = np.zeros((len(timeline.entities), 0))
        if opening is not None:
            openings = opening_values(read(opening, ~timeline.is_move), timeline)
        if move is None or not timeline.is_move.any():
            return ChainData(openings, np.zeros((timeline.is_move.sum(), 0)), 0)
        return ChainData(openings, *move_values(read(move, timeline.is_move), timeline))

    @cached_property
    def own_chain_data(self) -> ChainData:
        found = self.chain_data(self.frame, self.timeline)
        self.check_filled(found.n_filled)
        return found

    def check_filled(self, n_filled: int) -> None:
        if n_filled and self.missing == "raise":
            raise PanelDataError(
                f"The terms of transitions= are missing for {n_filled} move(s). Fill them "
                "in, or pass missing='drop'."
            )

    @cached_property
    def covariates(self) -> tuple[Covariates, Covariates]:
        """Of the start, and of the moves."""
        opening, move = self._chain_sources
        data = self.own_chain_data
        return (
            Covariates.learnt(
                opening.encoder.traits.names if opening else (), data.openings, "initial"
            ),
            Covariates.learnt(move.encoder.common.names if move else (), data.moves, "transitions"),
        )

    def hidden_chain(
        self,
        design: Design,
        timeline: Timeline,
        rows: Sequence[tuple[Series, Array]],
        data: ChainData,
        weights: Array | None = None,
    ) -> HiddenChain:
        """``rows`` has each outcome's series with the cells of its rows, in rising order."""
        kinds = np.zeros(timeline.n_cells, np.int64)
        for series, cells in rows:
            own = np.zeros(timeline.n_cells, np.int64)  # zero for a missing outcome
            own[cells] = (
                1 + series.distinct_rows(*([] if series.trials is None else [series.trials]))[1]
            )
            kinds = cross_codes(kinds, own)
        examples = np.unique(kinds, return_index=True)[1]
        parts = []
        for equation, (series, cells) in zip(design.equations, rows):
            by_cell = replace(
                series, starts=np.searchsorted(cells, np.arange(timeline.n_cells + 1))
            )
            parts.append(equation.kind(by_cell.take(examples), equation.family))
        patterns = np.zeros(timeline.n_cells, np.int64)
        opening_columns, patterns[~timeline.is_move] = self.covariates[0].patterns(data.openings)
        move_columns, patterns[timeline.is_move] = self.covariates[1].patterns(data.moves)
        if weights is None:
            weights = np.ones(len(timeline.entities))
        chain = Chain(timeline.starts, kinds, patterns, opening_columns, move_columns, weights)
        return HiddenChain(design.likelihood_of(parts), chain)

    def own_rows(self, design: Design) -> list[tuple[Series, Array]]:
        pairs = zip(design.equations, self.samples)
        return [(item.outcome.series, self.timeline.cells(sample)) for item, sample in pairs]

    def own_chain(self, design: Design) -> HiddenChain:
        return self.hidden_chain(
            design, self.timeline, self.own_rows(design), self.own_chain_data, design.weights
        )

    def chain_of(
        self,
        design: Design,
        frame: pd.DataFrame,
        samples: Sequence[Sample],
        timeline: Timeline,
        weights: Array | None,
    ) -> tuple[HiddenChain, int]:
        """Of other entities; and how many of their moves lack covariates."""
        rows = [
            (equation.series_on(sample.panel, np.zeros(0)), timeline.cells(sample))
            for equation, sample in zip(design.equations, samples)
        ]
        data = self.chain_data(frame, timeline)
        return self.hidden_chain(design, timeline, rows, data, weights), data.n_filled

    def observed_cells(
        self, samples: Sequence[Sample], timeline: Timeline, frame: pd.DataFrame
    ) -> tuple[Array, pd.MultiIndex]:
        """Those with some outcome, and their entities and periods."""
        cells, at = np.unique(
            np.concatenate([timeline.cells(sample) for sample in samples]), return_index=True
        )
        rows = np.concatenate([sample.rows for sample in samples])[at]
        entities = timeline.entities[timeline.entity[cells]]
        levels = [entities.get_level_values(level) for level in range(entities.nlevels)]
        periods = Columns(frame)[self.time].iloc[rows]
        return cells, pd.MultiIndex.from_arrays([*levels, periods], names=[*self.keys, self.time])

    @cached_property
    def observed(self) -> tuple[Array, pd.MultiIndex]:
        return self.observed_cells(self.samples, self.timeline, self.frame)
