"""Compiled passes over the rows of logit and Poisson series, whose scores are ``(y - mean) x``."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.exponential import exponentiate
from panelgroups.numerics.jit import kernel

LOGIT, POISSON, GIVEN_TOTAL = range(3)
_LARGEST_INDEX = 300.0  # keeps a trial step's mean finite
_FACTORS = 512  # of at most two, that are multiplied before a logarithm is taken


def fitted_means(kind: int, indices: Array, starts: Array, totals: Array) -> tuple[Array, Array]:
    """From (groups, rows) indices: the means, and by entity what they take from ``y'index``."""
    if kind == LOGIT:
        means = np.abs(indices)
        exponentiate(np.negative(means, out=means).ravel(), _LARGEST_INDEX)
        return means, _logit_sums(indices, means, starts)
    means = indices  # the caller has no more use for them
    exponentiate(means.ravel(), _LARGEST_INDEX)
    sums = _entity_sums(means, starts)
    if kind == POISSON:
        return means, sums
    sums += 1e-300
    means *= np.repeat(totals / sums, np.diff(starts), axis=1)
    return means, totals * np.log(sums)


@kernel
def _entity_sums(values: Array, starts: Array) -> Array:
    sums = np.empty((len(values), len(starts) - 1))
    for group in range(len(values)):
        own = values[group]
        for entity in range(len(starts) - 1):
            total = 0.0
            for row in range(np.uint64(starts[entity]), np.uint64(starts[entity + 1])):
                total += own[row]
            sums[group, entity] = total
    return sums


@kernel
def _logit_sums(indices: Array, odds: Array, starts: Array) -> Array:
    """Each entity's sum of ``ln(1 + exp(index))``. ``odds`` are ``exp(-|index|)``, and become the
    chances.
    """
    sums = np.empty((len(indices), len(starts) - 1))
    for group in range(len(indices)):
        index = indices[group]
        own = odds[group]
        for entity in range(len(starts) - 1):
            total = 0.0
            for first in range(starts[entity], starts[entity + 1], _FACTORS):
                product = 1.0
                stop = min(first + _FACTORS, starts[entity + 1])
                for row in range(np.uint64(first), np.uint64(stop)):
                    total += max(index[row], 0.0)
                    product *= 1 + own[row]
                total += np.log(product)
            sums[group, entity] = total
        for at in range(len(own)):
            own[at] = (1.0 if index[at] > 0 else own[at]) / (1 + own[at])
    return sums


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
            for row in range(np.uint64(starts[entity]), np.uint64(starts[entity + 1])):
                variance = own[row] * (1 - own[row]) if kind == LOGIT else own[row]
                bends[row] = weights[group, entity] * variance
                total += own[row]
            scales[entity] = weights[group, entity] / max(total, 1e-300)
            for j in range(size):
                expected = 0.0
                surprise = 0.0
                for row in range(np.uint64(starts[entity]), np.uint64(starts[entity + 1])):
                    expected += own[row] * columns[j, row]
                    surprise += (y[row] - own[row]) * columns[j, row]
                fitted[j, entity] = expected
                scores[group, j, entity] = surprise
        for j in range(size):
            for k in range(j + 1):
                total = 0.0
                for at in range(len(y)):
                    total += bends[at] * columns[j, at] * columns[k, at]
                if kind == GIVEN_TOTAL:
                    for entity in range(n_entities):
                        total -= scales[entity] * fitted[j, entity] * fitted[k, entity]
                information[group, j, k] = information[group, k, j] = total
    return scores, information
