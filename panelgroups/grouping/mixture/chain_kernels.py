"""Passes along the entities' series, under a Markov chain of hidden states.

A *cell* is an entity in a period. ``layout`` has each entity's first cell, and by cell its kind of
outcome and its pattern of covariates, which for a first cell is that of the initial shares.
"""

from typing import Any

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, stands_in_for
from panelgroups.numerics.linalg import rows_by_position, run_of_row

_TINY = 1e-300


@kernel
def forward_backward(
    layout: Any, weights: Array, densities: Array, initial: Array, matrices: Array, found: Any
) -> None:
    """``densities`` is (kinds, states), ``initial`` (patterns, states) and ``matrices`` (patterns,
    from, to).

    ``found`` is filled with each cell's probabilities given the past and given all, with its
    density given the past, and with weighted expected counts by kind, by opening and by move.
    Probabilities are scaled in every period, so that a long series does not underflow.
    """
    starts, kinds, patterns = layout
    filtered, smoothed, predictive, by_kind, by_opening, by_move = found
    count = densities.shape[1]
    ratios = np.zeros(count)  # of a cell's probabilities given all, over those given its past
    before = np.zeros(count)
    for entity in range(len(weights)):
        first = starts[entity]
        last = starts[entity + 1] - 1
        for cell in range(first, last + 1):
            pattern = patterns[cell]
            total = 0.0
            for to in range(count):
                ahead = _TINY
                if cell == first:
                    ahead += initial[pattern, to]
                else:
                    for origin in range(count):
                        ahead += filtered[cell - 1, origin] * matrices[pattern, origin, to]
                smoothed[cell, to] = ahead  # the way back needs it, and then overwrites it
                filtered[cell, to] = ahead * densities[kinds[cell], to]
                total += filtered[cell, to]
            predictive[cell] = total
            for to in range(count):
                filtered[cell, to] /= total
        weight = weights[entity]
        for to in range(count):
            ratios[to] = filtered[last, to] / smoothed[last, to]
            smoothed[last, to] = filtered[last, to]
        for cell in range(last, first, -1):
            pattern = patterns[cell]
            for origin in range(count):
                before[origin] = 0.0
                for to in range(count):
                    move = filtered[cell - 1, origin] * matrices[pattern, origin, to] * ratios[to]
                    by_move[pattern, origin, to] += weight * move
                    before[origin] += move
            for state in range(count):
                by_kind[kinds[cell], state] += weight * smoothed[cell, state]
                ratios[state] = before[state] / smoothed[cell - 1, state]
                smoothed[cell - 1, state] = before[state]
        for state in range(count):
            by_kind[kinds[first], state] += weight * smoothed[first, state]
            by_opening[patterns[first], state] += weight * smoothed[first, state]


@stands_in_for(forward_backward)
def _forward_backward_in_numpy(
    layout: Any, weights: Array, densities: Array, initial: Array, matrices: Array, found: Any
) -> None:
    starts, kinds, patterns = layout
    filtered, smoothed, predictive, by_kind, by_opening, by_move = found
    firsts = starts[:-1]
    later = list(rows_by_position(starts))
    cell_weights = weights[run_of_row(starts), None]
    ahead = np.empty(filtered.shape)
    ahead[firsts] = initial[patterns[firsts]] + _TINY
    for cells in (firsts, *later):
        if cells is not firsts:
            ahead[cells] = (filtered[cells - 1, None] @ matrices[patterns[cells]])[:, 0] + _TINY
        joint = ahead[cells] * densities[kinds[cells]]
        predictive[cells] = joint.sum(axis=1)
        filtered[cells] = joint / predictive[cells, None]
    smoothed[:] = filtered
    for cells in reversed(later):
        ratios = smoothed[cells] / ahead[cells]
        moves = filtered[cells - 1, :, None] * matrices[patterns[cells]] * ratios[:, None]
        np.add.at(by_move, patterns[cells], cell_weights[cells, None] * moves)
        smoothed[cells - 1] = moves.sum(axis=2)
    np.add.at(by_kind, kinds, cell_weights * smoothed)
    np.add.at(by_opening, patterns[firsts], weights[:, None] * smoothed[firsts])


@kernel
def score_moments(
    layout: Any, weights: Array, posterior: Any, terms: Any, scores: Array, products: Array
) -> None:
    """Fills each entity's score, and adds to ``products`` half of what Louis' identity needs.

    That is the weighted sum of ``E[s_t s_u']`` over earlier ``u``, where ``s`` are the scores that
    the states would have if they were seen, and half of that of each outcome's score with itself.
    ``sums[k]`` is the expected sum of the scores so far, given that the state is now ``k``.

    ``terms`` has the outcomes' scores (kinds, states, d) with their places, the first cells' scores
    (patterns, states, parameters), the matrices, and the moves' columns (patterns, q).
    """
    starts, kinds, patterns = layout
    filtered, smoothed = posterior
    own_scores, places, opening_scores, matrices, columns = terms
    count, width = places.shape
    size = len(products)
    n_columns = columns.shape[1]
    first_move = size - count * (count - 1) * n_columns
    sums = np.zeros((count, size))
    later = np.zeros((count, size))
    back = np.zeros((count, count))  # the chance of each origin, given the destination
    for entity in range(len(weights)):
        weight = weights[entity]
        for cell in range(starts[entity], starts[entity + 1]):
            pattern = patterns[cell]
            if cell == starts[entity]:
                for state in range(count):
                    for at in range(size):
                        later[state, at] = opening_scores[pattern, state, at]
            else:
                for to in range(count):
                    total = _TINY
                    for origin in range(count):
                        back[origin, to] = (
                            filtered[cell - 1, origin] * matrices[pattern, origin, to]
                        )
                        total += back[origin, to]
                    for at in range(size):
                        later[to, at] = 0.0
                    for origin in range(count):
                        share = back[origin, to] / total
                        back[origin, to] = share
                        for at in range(size):
                            later[to, at] += share * sums[origin, at]
                slot = first_move
                for origin in range(count):
                    for to in range(count):
                        if to == origin:
                            continue
                        chance = matrices[pattern, origin, to]
                        surprise = (
                            back[origin, to] * smoothed[cell, to]
                            - smoothed[cell - 1, origin] * chance
                        )
                        for column in range(n_columns):
                            value = columns[pattern, column]
                            factor = weight * surprise * value
                            for at in range(size):
                                products[slot, at] += factor * sums[origin, at]
                            for state in range(count):
                                later[state, slot] -= back[origin, state] * chance * value
                            later[to, slot] += back[origin, to] * value
                            slot += 1
            kind = kinds[cell]
            for state in range(count):
                for column in range(width):
                    later[state, places[state, column]] += own_scores[kind, state, column] / 2
                for column in range(width):
                    factor = weight * smoothed[cell, state] * own_scores[kind, state, column]
                    slot = places[state, column]
                    for at in range(size):
                        products[slot, at] += factor * later[state, at]
                for column in range(width):
                    later[state, places[state, column]] += own_scores[kind, state, column] / 2
            sums, later = later, sums
        for state in range(count):
            share = smoothed[starts[entity + 1] - 1, state]
            for at in range(size):
                scores[entity, at] += share * sums[state, at]


@stands_in_for(score_moments)
def _score_moments_in_numpy(
    layout: Any, weights: Array, posterior: Any, terms: Any, scores: Array, products: Array
) -> None:
    starts, kinds, patterns = layout
    filtered, smoothed = posterior
    own_scores, places, opening_scores, matrices, columns = terms
    count = len(places)
    size = len(products)
    placed = np.zeros((len(own_scores), count, size))
    placed[:, np.arange(count)[:, None], places] = own_scores
    # (patterns, from, to, parameters): the score of a move that is seen.
    moves = np.zeros((*matrices.shape, size))
    slots = np.arange(size - count * (count - 1) * columns.shape[1], size)
    pairs = np.argwhere(~np.eye(count, dtype=bool))
    for (origin, to), own in zip(pairs, slots.reshape(-1, columns.shape[1])):
        surprises = np.eye(count)[to] - matrices[:, origin, to, None]
        moves[:, origin][:, :, own] = surprises[:, :, None] * columns[:, None]
    cell_weights = weights[run_of_row(starts), None]
    sums = np.empty((len(kinds), count, size))
    firsts = starts[:-1]
    sums[firsts] = opening_scores[patterns[firsts]] + placed[kinds[firsts]]
    for cells in rows_by_position(starts):
        back = filtered[cells - 1, :, None] * matrices[patterns[cells]]
        back /= back.sum(axis=1, keepdims=True) + _TINY
        of_moves = back[..., None] * moves[patterns[cells]]
        expected = np.einsum("cotp,ct->cop", of_moves, cell_weights[cells] * smoothed[cells])
        products += np.tensordot(expected, sums[cells - 1], ([0, 1], [0, 1]))
        earlier = np.swapaxes(back, 1, 2) @ sums[cells - 1]
        sums[cells] = earlier + of_moves.sum(axis=1) + placed[kinds[cells]]
    weighted = (cell_weights * smoothed)[:, :, None] * placed[kinds]
    products += np.tensordot(weighted, sums - placed[kinds] / 2, ([0, 1], [0, 1]))
    lasts = starts[1:] - 1
    scores += np.einsum("ek,ekp->ep", smoothed[lasts], sums[lasts])
