"""Labels that change over time, as a Markov chain whose chances are multinomial logits.

The components' units are the distinct *kinds* of cell, and a cell is an entity in a period. Row
``k`` of the logits has those of starting in state ``k``, and then of moving to it from each state.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import ranges
from panelgroups.grouping.mixture import chain_kernels
from panelgroups.grouping.mixture.em import Densities, LatentModel, Parameters, Posterior
from panelgroups.grouping.mixture.newton import (
    NewtonTerms,
    Outcomes,
    group_places,
    maximise,
    with_step,
)
from panelgroups.grouping.mixture.series import distinct_runs
from panelgroups.grouping.mixture.shares import drawn_labels, ridged
from panelgroups.numerics.linalg import cross_codes, rows_by_position


@dataclass(frozen=True, kw_only=True)
class ChainPosterior(Posterior):
    """``responsibilities`` are expected counts by kind, and ``shares`` those at the start."""

    filtered: Array  # (cells, states), given the entity's cells so far
    smoothed: Array  # and given all its cells
    log_predictive: Array  # (cells,): of the outcome, given the entity's past
    matrices: Array  # (patterns, from, to)
    openings: Array  # (patterns, states): expected counts of first cells
    moves: Array  # (patterns, from, to): expected counts


@dataclass(frozen=True)
class Chain:
    """``sum_i w_i ln pi' F_i1 P F_i2 ... P F_iT 1``, with densities on the diagonal of ``F``."""

    starts: Array  # each entity's first cell, and then the number of cells
    kinds: Array  # (cells,)
    patterns: Array  # (cells,): a row of ``opening_columns`` for a first cell, else of the moves'
    opening_columns: Array  # (patterns, columns), starting with ones
    move_columns: Array
    weights: Array  # of the entities

    @cached_property
    def entity(self) -> Array:
        return np.repeat(np.arange(len(self.weights)), np.diff(self.starts))

    @cached_property
    def is_move(self) -> Array:
        """Marks the cells that have one before them."""
        return np.diff(self.entity, prepend=-1) == 0

    @cached_property
    def cell_weights(self) -> Array:
        return self.weights[self.entity]

    @property
    def layout(self) -> tuple[Array, Array, Array]:
        return self.starts, self.kinds, self.patterns

    def cells_of(self, entities: Array) -> Array:
        return ranges(self.starts[entities], self.starts[entities + 1])

    def take(self, entities: Array) -> "Chain":
        """With only the patterns that those have."""
        cells = self.cells_of(entities)
        is_move = self.is_move[cells]
        patterns = self.patterns[cells]
        openings, patterns[~is_move] = np.unique(patterns[~is_move], return_inverse=True)
        moves, patterns[is_move] = np.unique(patterns[is_move], return_inverse=True)
        return Chain(
            np.append(0, np.cumsum(np.diff(self.starts)[entities])),
            self.kinds[cells],
            patterns,
            self.opening_columns[openings],
            self.move_columns[moves] if len(moves) else self.move_columns[:1],
            self.weights[entities],
        )

    def distinct_entities(self) -> tuple[Array, Array]:
        """An entity for each distinct series, and each entity's series."""
        position = np.arange(len(self.kinds)) - self.starts[self.entity]
        codes = cross_codes(cross_codes(self.kinds, self.patterns), position)
        return distinct_runs(codes, self.starts)

    # The logits

    def split(self, logits: Array) -> tuple[Array, Array]:
        """(to, columns) of the start, and (from, to, columns) of the moves. Both are views."""
        count = len(logits)
        n_opening = self.opening_columns.shape[1]
        return logits[:, :n_opening], np.swapaxes(
            logits[:, n_opening:].reshape(count, count, -1), 0, 1
        )

    def joined(self, opening: Array, moves: Array) -> Array:
        return np.hstack([opening, np.swapaxes(moves, 0, 1).reshape(len(opening), -1)])

    def free_logits(self, logits: Array) -> Array:
        """Those against starting in the first state, and then those against staying."""
        opening, moves = self.split(logits)
        stays = np.eye(len(logits), dtype=bool)
        return np.append(opening[1:] - opening[0], (moves - moves[stays][:, None])[~stays])

    def from_free(self, free: Array, count: int) -> Array:
        opening = np.zeros((count, self.opening_columns.shape[1]))
        moves = np.zeros((count, count, self.move_columns.shape[1]))
        opening[1:] = free[: opening[1:].size].reshape(opening[1:].shape)
        moves[~np.eye(count, dtype=bool)] = free[opening[1:].size :].reshape(-1, moves.shape[2])
        return self.joined(opening, moves)

    def constant(self, initial: Array, matrix: Array) -> Array:
        """The logits of a chain that no covariate moves."""
        opening = np.zeros((len(initial), self.opening_columns.shape[1]))
        moves = np.zeros((*matrix.shape, self.move_columns.shape[1]))
        opening[:, 0] = np.log(initial + 1e-300)
        moves[:, :, 0] = np.log(matrix + 1e-300)
        return self.joined(opening, moves)

    def reordered(self, params: Parameters, order: Array) -> Parameters:
        """With state ``order[k]`` called ``k``."""
        opening, moves = self.split(params.logits)
        logits = self.joined(opening[order], moves[order][:, order])
        return replace(params, centers=params.centers[order], logits=logits)

    def chances(self, logits: Array) -> tuple[Array, Array]:
        """(patterns, states) at the start, and (patterns, from, to)."""
        opening, moves = self.split(logits)
        by_move = (moves @ self.move_columns.T).transpose(2, 0, 1)
        initial = special.softmax(self.opening_columns @ opening.T, axis=1)
        return initial, np.ascontiguousarray(special.softmax(by_move, axis=2))

    def total_chances(self, logits: Array) -> Array:
        """(1 + from, to): the weighted sums over the entities' starts, and over their moves."""
        initial, matrices = self.chances(logits)
        openings, moves = self._pattern_weights
        return np.vstack([openings @ initial, np.tensordot(moves, matrices, 1)])

    @cached_property
    def _pattern_weights(self) -> tuple[Array, Array]:
        def total(cells: Array, columns: Array) -> Array:
            return np.bincount(self.patterns[cells], self.cell_weights[cells], len(columns))

        return total(~self.is_move, self.opening_columns), total(
            self.is_move, self.move_columns
        ) + 1e-300

    # A ``Latent``

    def e_step(self, params: Parameters, densities: Densities) -> ChainPosterior:
        initial, matrices = self.chances(params.logits)
        peaks = densities.log_prob.max(axis=0)
        scaled = np.ascontiguousarray(np.exp(densities.log_prob - peaks).T)
        filtered, smoothed = np.empty((2, len(self.kinds), len(params.centers)))
        predictive = np.empty(len(self.kinds))
        by_kind, openings, moves = (np.zeros(part.shape) for part in (scaled, initial, matrices))
        chain_kernels.forward_backward(
            self.layout,
            self.weights,
            scaled,
            initial,
            matrices,
            (filtered, smoothed, predictive, by_kind, openings, moves),
        )
        log_predictive = np.log(predictive) + peaks[self.kinds]
        return ChainPosterior(
            params=params,
            log_likelihood=float(self.cell_weights @ log_predictive),
            shares=initial.T,
            responsibilities=np.ascontiguousarray(by_kind.T),
            densities=densities,
            filtered=filtered,
            smoothed=smoothed,
            log_predictive=log_predictive,
            matrices=matrices,
            openings=openings,
            moves=moves,
        )

    def m_step(self, posterior: Posterior) -> Array:
        """A Newton step of each multinomial logit, on the expected counts."""
        blocks = self.logit_terms(cast(ChainPosterior, posterior))
        step = [np.linalg.solve(ridged(each.information), each.gradient) for each in blocks]
        logits = posterior.params.logits
        return logits + self.from_free(np.concatenate(step), len(logits))

    def logit_terms(self, posterior: ChainPosterior) -> list["LogitTerms"]:
        """Of the start, and then of the moves from each state."""
        return [
            _logit_terms(posterior.openings, posterior.shares.T, self.opening_columns, 0),
            *(
                _logit_terms(posterior.moves[:, k], posterior.matrices[:, k], self.move_columns, k)
                for k in range(posterior.moves.shape[1])
            ),
        ]

    # Paths

    def likeliest_path(self, posterior: ChainPosterior) -> Array:
        """By cell, the states of each entity's likeliest whole series (Viterbi, 1967)."""
        best = np.ascontiguousarray(posterior.densities.log_prob.T)[self.kinds]
        firsts = self.starts[:-1]
        best[firsts] += np.log(posterior.shares.T + 1e-300)[self.patterns[firsts]]
        logs = np.log(posterior.matrices + 1e-300)
        origins = np.zeros(best.shape, np.int64)
        steps = list(rows_by_position(self.starts))
        for cells in steps:
            ways = best[cells - 1, :, None] + logs[self.patterns[cells]]
            origins[cells] = ways.argmax(axis=1)
            best[cells] += ways.max(axis=1)
        states = best.argmax(axis=1)
        for cells in reversed(steps):
            states[cells - 1] = origins[cells, states[cells]]
        return states

    def drawn_states(self, logits: Array, generator: np.random.Generator) -> Array:
        initial, matrices = self.chances(logits)
        states = np.zeros(len(self.kinds), np.int64)
        firsts = self.starts[:-1]
        states[firsts] = drawn_labels(initial[self.patterns[firsts]].T, generator)
        for cells in rows_by_position(self.starts):
            states[cells] = drawn_labels(
                matrices[self.patterns[cells], states[cells - 1]].T, generator
            )
        return states


class LogitTerms(NamedTuple):
    """Of one multinomial logit, in the coefficients of all choices but its base."""

    gradient: Array
    information: Array
    squares: Array  # the sum of the scores' outer products


def _logit_terms(counts: Array, chances: Array, columns: Array, base: int) -> LogitTerms:
    """``counts`` and ``chances`` are (patterns, choices)."""
    totals = counts.sum(axis=1, keepdims=True)
    others = np.arange(counts.shape[1]) != base
    size = (counts.shape[1] - 1) * columns.shape[1]
    seen, expected = (
        (part[:, others, None] * columns[:, None]).reshape(len(columns), size)
        for part in (counts, chances)
    )
    choice = np.arange(size) // columns.shape[1]
    repeated = columns[:, np.arange(size) % columns.shape[1]]
    same_choice = choice[:, None] == choice
    weighted = totals * expected
    outer = weighted.T @ expected
    mixed = seen.T @ expected
    return LogitTerms(
        (seen - weighted).sum(axis=0),
        same_choice * (weighted.T @ repeated) - outer,
        same_choice * (seen.T @ repeated) - mixed - mixed.T + outer,
    )


@dataclass(frozen=True)
class HiddenChain(LatentModel[Outcomes]):
    latent: Chain

    def e_step(self, params: Parameters) -> ChainPosterior:
        return self.latent.e_step(params, self.components.log_prob(params))

    def of_entities(self, entities: Array) -> "HiddenChain":
        """With only the kinds that those have."""
        chain = self.latent.take(entities)
        kinds, codes = np.unique(chain.kinds, return_inverse=True)
        return HiddenChain(self.components.take(kinds), replace(chain, kinds=codes))

    def condensed(self) -> "HiddenChain":
        """With each distinct series once, and the sum of its entities' weights."""
        entities, which = self.latent.distinct_entities()
        if len(entities) == len(which):
            return self
        weights = np.bincount(which, self.latent.weights)
        return replace(self, latent=replace(self.latent.take(entities), weights=weights))

    def climbed(
        self, start: Parameters, tolerance: float, steps: int
    ) -> tuple[ChainPosterior, bool]:
        posterior, converged = maximise(self, start, tolerance, steps, ChainSlopes)
        return cast(ChainPosterior, posterior), converged


class ChainSlopes(NewtonTerms):
    """In the centres, the shared coefficients and the chain's ``free_logits``."""

    def __init__(self, model: HiddenChain, posterior: ChainPosterior) -> None:
        self.params = params = posterior.params
        self.chain = chain = model.latent
        count = len(params.centers)
        own_scores, by_state = model.components.derivatives(params, posterior.responsibilities)
        places = group_places(params)
        blocks = chain.logit_terms(posterior)
        n_coefs = params.centers.size + len(params.shared)
        size = n_coefs + sum(len(each.gradient) for each in blocks)
        self.complete, squares = np.zeros((2, size, size))
        for at, information in zip(places, by_state):
            self.complete[at[:, None], at] += information
        first = n_coefs
        for each in blocks:
            own = slice(first, first := first + len(each.gradient))
            self.complete[own, own] = each.information
            squares[own, own] = each.squares

        surprises = np.eye(count)[:, 1:] - posterior.shares.T[:, None, 1:]
        opening = surprises[..., None] * chain.opening_columns[:, None, None]
        opening_scores = np.zeros((len(opening), count, size))
        opening_scores[:, :, n_coefs : n_coefs + len(blocks[0].gradient)] = opening.reshape(
            len(opening), count, -1
        )
        scores = np.zeros((len(chain.weights), size))
        products = np.zeros((size, size))
        chain_kernels.score_moments(
            chain.layout,
            chain.weights,
            (posterior.filtered, posterior.smoothed),
            (
                np.ascontiguousarray(np.swapaxes(own_scores, 0, 1)),
                places,
                opening_scores,
                posterior.matrices,
                chain.move_columns,
            ),
            scores,
            products,
        )
        self.scores = scores * chain.weights[:, None]
        self.gradient = self.scores.sum(axis=0)
        self.missing = squares + products + products.T - self.scores.T @ scores
        self.free = None
        self._n_coefs = n_coefs

    def moved(self, step: Array) -> Parameters:
        logits = self.params.logits
        logits = logits + self.chain.from_free(step[self._n_coefs :], len(logits))
        return replace(with_step(self.params, step), logits=logits)
