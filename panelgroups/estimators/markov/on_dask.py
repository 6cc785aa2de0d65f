"""Hidden states of a Dask frame: the sketch's maxima go on to all the entities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.fit import Fit
from panelgroups.core.search import Scored
from panelgroups.core.views import Views
from panelgroups.data.panel.arrays import ranges
from panelgroups.estimators.distributed.pieces import OnWorkers
from panelgroups.estimators.latent_classes.estimates import order_of_size
from panelgroups.estimators.latent_classes.register_problem import (
    OnRegister,
    ViewsWithoutRows,
    summed_covariance,
)
from panelgroups.estimators.latent_classes.search import Maximum
from panelgroups.estimators.markov.problem import MarkovProblem
from panelgroups.estimators.markov.setup import MarkovSetup
from panelgroups.estimators.markov.sums import chances_and_path, state_sizes
from panelgroups.estimators.markov.timeline import Timeline
from panelgroups.estimators.markov.views import MarkovViews
from panelgroups.grouping.mixture.chain import ChainSlopes, HiddenChain
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.summed import Summed
from panelgroups.numerics.memory import require_memory

_BYTES_PER_ROW = 30  # of its labels and index, besides the probabilities


@dataclass(frozen=True)
class _Piece:
    model: HiddenChain
    condensed: HiddenChain
    cells: Array  # those with some outcome
    periods: pd.Categorical  # of those
    n_filled: int


@dataclass(frozen=True, kw_only=True)
class DaskMarkovProblem(OnRegister, MarkovProblem):
    """``model`` and ``path`` are the sketch's."""

    @cached_property
    def _pieces(self) -> OnWorkers:
        return self.setup.keep(partial(_piece_of, self.variance == "group"))

    @property
    def _summed(self) -> Summed:
        pieces = self._pieces.derived(attrgetter("condensed"))
        return Summed(self.path.condensed, pieces, ChainSlopes)

    def _total(self, function: Callable[..., tuple[Any, ...]]) -> tuple[Any, ...]:
        return self._summed.pieces.total(function)

    def _climbed(self, maximum: Maximum, is_final: bool, beats: float = np.inf) -> Maximum:
        params = maximum.posterior.params
        needed = (self.price * self._n_parameters(params) - beats) / 2
        posterior, converged = self._summed.climbed(params, *self.limits_of_climb(is_final), needed)
        return replace(maximum, posterior=posterior, converged=converged)

    def _on_all(self, maximum: Maximum) -> Maximum:
        return self._climbed(maximum, False, self.to_beat)

    def _scoured(self, maximum: Maximum) -> Maximum:
        before = self.path.maximum(len(maximum.posterior.params.centers))
        found = self.path.scoured(before)
        if found.posterior is before.posterior:
            return replace(found, posterior=maximum.posterior)
        both = (maximum, self._climbed(found, False))
        return max(both, key=lambda each: each.posterior.log_likelihood)

    def _polished(self, maximum: Maximum) -> Maximum:
        return self._climbed(maximum, True)

    def _scored(self, maximum: Maximum) -> Scored:
        return self.noted(super()._scored(maximum))

    def solver_covariance(self, params: Parameters) -> tuple[Array, Array]:
        each = self._pieces.derived(attrgetter("model"))
        slopes = self._summed.at_maximum(params, each, ChainSlopes)
        return summed_covariance(slopes, self.clusters, len(params.centers))

    @property
    def _gaps(self) -> tuple[int, int]:
        n_filled, n_gaps = self._pieces.total(_gaps)
        return int(n_filled), int(n_gaps)

    def _placed(self, params: Parameters) -> tuple[Parameters, Assignment, Array]:
        """The pieces' rows go straight to their places, since they fill the client's memory."""
        order = order_of_size(*self._pieces.total(partial(_sizes, params)))
        params = self.model.latent.reordered(params, order)
        n_rows = self.entities.nobs
        require_memory(
            (8.0 * len(order) + _BYTES_PER_ROW) * n_rows,
            f"The probabilities of {len(order)} states in {n_rows:,} rows",
            "Fit a part of the entities.",
        )
        lengths = self._pieces.by_unit(_lengths)
        starts = np.append(0, np.cumsum(lengths))
        periods = pd.Categorical(self.setup.periods).categories
        chances = np.empty((n_rows, len(order)))
        labels, path = np.empty((2, n_rows), np.min_scalar_type(-len(order) - 1))
        period = np.empty(n_rows, np.min_scalar_type(-len(periods) - 1))
        results = self._pieces.results(partial(_states, params))
        for at, (own_chances, own_path, own_periods) in zip(self.setup.census.positions, results):
            rows = ranges(starts[at], starts[at + 1])
            chances[rows] = own_chances
            labels[rows] = own_chances.argmax(axis=1)
            path[rows] = own_path
            period[rows] = periods.get_indexer(own_periods.categories)[own_periods.codes]
        keys = pd.MultiIndex.from_frame(self.entities.labels.to_frame(index=False))
        index = pd.MultiIndex(
            [*keys.levels, periods],
            [*(np.repeat(codes, lengths) for codes in keys.codes), period],
            names=[*self.setup.keys, self.setup.time],
            verify_integrity=False,
        )
        return params, Assignment(labels, chances, index), path

    def views(self, fit: Fit) -> Views:
        """Those that need no fitted rows."""
        views = MarkovViews(fit)
        answers: dict[str, Callable[..., Any]] = {
            "probabilities": views.probabilities,
            "new_log_densities": views.new_log_densities,
        }
        return ViewsWithoutRows(fit, answers)


# What the workers run


def _piece_of(
    has_own_errors: bool, setup: MarkovSetup, frame: pd.DataFrame, mean_weight: float
) -> _Piece:
    samples = setup.piece_samples(frame)
    entities = setup.counted(samples).labels
    timeline = Timeline.of(samples, entities)
    weights = setup.given_weights(frame, entities)
    if weights is not None:
        weights = weights / mean_weight
    model, n_filled = setup.chain_of(
        setup.design(has_own_errors), frame, samples, timeline, weights
    )
    setup.check_filled(n_filled)
    cells, index = setup.observed_cells(samples, timeline, frame)
    periods = pd.Categorical.from_codes(index.codes[-1], index.levels[-1])
    return _Piece(model, model.condensed(), cells, periods, n_filled)


def _gaps(piece: _Piece) -> tuple[Any, ...]:
    return piece.n_filled, len(piece.model.latent.kinds) - len(piece.cells)


def _lengths(piece: _Piece) -> Array:
    return np.bincount(piece.model.latent.entity[piece.cells])


def _sizes(params: Parameters, piece: _Piece) -> tuple[Array, ...]:
    return state_sizes(params, piece.model, piece.cells)


def _states(params: Parameters, piece: _Piece) -> tuple[Array, Array, pd.Categorical]:
    return *chances_and_path(params, piece.model, piece.cells), piece.periods
