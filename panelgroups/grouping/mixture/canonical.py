"""Compiled passes over the rows of logit and Poisson series, whose scores are ``(y - mean) x``."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel

LOGIT, POISSON, GIVEN_TOTAL = range(3)
_LARGEST_INDEX = 300.0  # keeps a trial step's mean finite
_LARGEST_LOG = 650.0  # of a float, with room to spare
_FACTORS = 512  # of at most two, that are multiplied before a logarithm is taken


@kernel
def fitted_means(kind: int, y: Array, indices: Array, starts: Array) -> Array:
    """(groups, entities) log densities, less constants. ``indices`` become the rows' means."""
    log_prob = np.zeros((len(indices), len(starts) - 1))
    for group in range(len(indices)):
        values = indices[group]
        for entity in range(len(starts) - 1):
            first, stop = starts[entity], starts[entity + 1]
            value = 0.0
            total = 0.0
            observed = 0.0
            product = 1.0
            for row in range(first, stop):
                index = values[row]
                if kind == LOGIT:
                    odds = np.exp(-abs(index))
                    value += y[row] * index - max(index, 0.0)
                    product *= 1 + odds
                    values[row] = (1.0 if index > 0 else odds) / (1 + odds)
                    if row % _FACTORS == 0:
                        value -= np.log(product)
                        product = 1.0
                else:
                    if kind == GIVEN_TOTAL:
                        index = min(max(index, -_LARGEST_INDEX), _LARGEST_INDEX)
                    values[row] = np.exp(min(index, _LARGEST_INDEX))
                    value += y[row] * index
                    total += values[row]
                    observed += y[row]
            if kind == LOGIT:
                value -= np.log(product)
            elif kind == POISSON:
                value -= total
            elif stop > first:
                value -= observed * np.log(total)
                for row in range(first, stop):
                    values[row] *= observed / total
            log_prob[group, entity] = value
    return log_prob


@kernel
def scores_and_information(
    kind: int, y: Array, columns: Array, means: Array, starts: Array, weights: Array
) -> tuple[Array, Array]:
    """As ``Outcome.derivatives``, from (groups, rows) means and (d, rows) columns."""
    n_groups, n_entities = weights.shape
    size = len(columns)
    scores = np.zeros((n_groups, size, n_entities))
    information = np.zeros((n_groups, size, size))
    bends = np.zeros(len(y))
    fitted = np.zeros((size, n_entities))
    scales = np.zeros(n_entities)
    for group in range(n_groups):
        own = means[group]
        for entity in range(n_entities):
            total = 0.0
            for row in range(starts[entity], starts[entity + 1]):
                variance = own[row] * (1 - own[row]) if kind == LOGIT else own[row]
                bends[row] = weights[group, entity] * variance
                total += own[row]
            scales[entity] = weights[group, entity] / max(total, 1e-300)
            for j in range(size):
                expected = 0.0
                surprise = 0.0
                for row in range(starts[entity], starts[entity + 1]):
                    expected += own[row] * columns[j, row]
                    surprise += (y[row] - own[row]) * columns[j, row]
                fitted[j, entity] = expected
                scores[group, j, entity] = surprise
        for j in range(size):
            for k in range(j + 1):
                total = 0.0
                for row in range(len(y)):
                    total += bends[row] * columns[j, row] * columns[k, row]
                if kind == GIVEN_TOTAL:
                    for entity in range(n_entities):
                        total -= scales[entity] * fitted[j, entity] * fitted[k, entity]
                information[group, j, k] = information[group, k, j] = total
    return scores, information


@kernel
def subset_moments(
    index: Array, columns: Array, starts: Array, counts: Array, order: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Over each entity's subsets of ``counts`` rows, with odds ``exp(sum of index)``.

    Returns the log of their total, the mean of the columns' sums, and the weighted sum over the
    entities of those sums' covariances. A subset of the first rows either has the last or lacks it.
    ``order`` puts entities with the same loops together, which keeps the processor's guesses right.
    """
    size = columns.shape[1]
    depth = counts.max() + 1
    volumes = np.zeros(len(counts))
    means = np.zeros((len(counts), size))
    information = np.zeros((size, size))
    gap = np.zeros(size)
    totals = np.zeros(depth)  # in logs, where they could overflow
    mean = np.zeros((depth, size))
    spread = np.zeros((depth, size, size))
    for entity in order:
        count = counts[entity]
        first = starts[entity]
        length = starts[entity + 1] - starts[entity]
        reach = 0.7 * length  # above the log of the number of subsets
        for row in range(first, first + length):
            reach += abs(index[row])
        is_plain = reach < _LARGEST_LOG
        totals[0] = 1.0 if is_plain else 0.0
        for seen in range(length):
            row = first + seen
            own = np.exp(index[row]) if is_plain else index[row]
            for ones in range(min(count, seen + 1), max(count - length + seen, 0), -1):
                with_row = totals[ones - 1] * own if is_plain else totals[ones - 1] + own
                share = 1.0
                if ones > seen:
                    totals[ones] = with_row
                elif is_plain:
                    totals[ones] += with_row
                    if size:
                        share = with_row / totals[ones]
                else:
                    odds = np.exp(-abs(with_row - totals[ones]))
                    share = (1.0 if with_row > totals[ones] else odds) / (1 + odds)
                    totals[ones] = max(with_row, totals[ones]) + np.log1p(odds)
                for j in range(size):
                    gap[j] = mean[ones - 1, j] + columns[row, j] - mean[ones, j]
                    mean[ones, j] += share * gap[j]
                    for k in range(j + 1):
                        lacking = spread[ones, j, k] + share * gap[j] * gap[k]
                        spread[ones, j, k] = (1 - share) * lacking + share * spread[ones - 1, j, k]
        volumes[entity] = np.log(totals[count]) if is_plain else totals[count]
        for j in range(size):
            means[entity, j] = mean[count, j]
            for k in range(j + 1):
                information[j, k] += weights[entity] * spread[count, j, k]
                information[k, j] = information[j, k]
    return volumes, means, information
