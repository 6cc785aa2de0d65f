"""The mixture's passes over the units. ``grams`` is (units, p + 1, p + 1), of roots and scores."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, stands_in_for

_BLOCK = 64  # units side by side, so that the loops over them vectorise


@kernel
def marginal_grams(grams: Array, factor: Array) -> tuple[Array, Array]:
    """The Gram matrices once coefficients vary by ``F F'``, and half of ``ln det(I + F'PF)``.

    ``P`` is the leading block. Each column ``f`` of ``F`` in turn takes ``G`` to
    ``G - G f f'G / (1 + f'P f)``, by the Sherman-Morrison formula.
    """
    size, count = factor.shape
    marginal = np.empty(grams.shape)
    volumes = np.empty(len(grams))
    block = np.empty((size + 1, size + 1, _BLOCK))  # only its lower triangle is kept
    reach = np.empty((size + 1, _BLOCK))
    pivots = np.empty(_BLOCK)
    determinants = np.empty(_BLOCK)
    for first in range(0, len(grams), _BLOCK):
        n_units = min(_BLOCK, len(grams) - first)
        for unit in range(n_units):
            determinants[unit] = 1.0
            for j in range(size + 1):
                for k in range(j + 1):
                    block[j, k, unit] = grams[first + unit, j, k]
        for column in range(count):
            for j in range(size + 1):
                for unit in range(n_units):
                    reach[j, unit] = 0.0
                for k in range(size):
                    loading = factor[k, column]
                    entries = block[max(j, k), min(j, k)]
                    for unit in range(n_units):
                        reach[j, unit] += loading * entries[unit]
            for unit in range(n_units):
                pivots[unit] = 1.0
            for k in range(size):
                loading = factor[k, column]
                for unit in range(n_units):
                    pivots[unit] += loading * reach[k, unit]
            for unit in range(n_units):
                pivot = max(pivots[unit], 1.0)  # only rounding can take it lower
                determinants[unit] *= pivot
                pivots[unit] = 1 / pivot
            for j in range(size + 1):
                for k in range(j + 1):
                    for unit in range(n_units):
                        block[j, k, unit] -= reach[j, unit] * reach[k, unit] * pivots[unit]
        for unit in range(n_units):
            volumes[first + unit] = np.log(determinants[unit]) / 2
            for j in range(size + 1):
                for k in range(j + 1):
                    marginal[first + unit, j, k] = block[j, k, unit]
                    marginal[first + unit, k, j] = block[j, k, unit]
    return marginal, volumes


@stands_in_for(marginal_grams)
def _marginal_grams_in_numpy(grams: Array, factor: Array) -> tuple[Array, Array]:
    marginal = grams.copy()
    volumes = np.zeros(len(grams))
    for column in factor.T:
        reach = marginal[:, :, :-1] @ column
        pivots = np.maximum(1 + reach[:, :-1] @ column, 1.0)
        marginal -= reach[:, :, None] * (reach / pivots[:, None])[:, None]
        volumes += np.log(pivots) / 2
    return marginal, volumes


@kernel
def spread_moments(grams: Array, centers: Array, weights: Array) -> tuple[Array, Array]:
    """``sum_i P_i`` and ``sum_ig w_gi s_ig s_ig'``, with the gradient ``s_ig = c_i - P_i b_g``."""
    size = centers.shape[1]
    total = np.zeros((size, size))
    outer = np.zeros((size, size))
    block = np.empty((size, size + 1, _BLOCK))
    gradients = np.empty((size, _BLOCK))
    for first in range(0, len(grams), _BLOCK):
        n_units = min(_BLOCK, len(grams) - first)
        for j in range(size):
            for k in range(size + 1):
                for unit in range(n_units):
                    block[j, k, unit] = grams[first + unit, j, k]
            for k in range(size):
                entries = 0.0
                for unit in range(n_units):
                    entries += block[j, k, unit]
                total[j, k] += entries
        for group in range(len(centers)):
            own_weights = weights[group, first : first + n_units]
            for j in range(size):
                for unit in range(n_units):
                    gradients[j, unit] = block[j, size, unit]
                for k in range(size):
                    center = centers[group, k]
                    for unit in range(n_units):
                        gradients[j, unit] -= block[j, k, unit] * center
                for k in range(j + 1):
                    products = 0.0
                    for unit in range(n_units):
                        products += own_weights[unit] * gradients[j, unit] * gradients[k, unit]
                    outer[j, k] += products
    for row in range(size):  # as loops, which compile twenty times faster than np.tril
        for column in range(row):
            outer[column, row] = outer[row, column]
    return total, outer


@stands_in_for(spread_moments)
def _spread_moments_in_numpy(grams: Array, centers: Array, weights: Array) -> tuple[Array, Array]:
    precisions = grams[:, :-1, :-1]
    gradients = grams[:, :-1, -1:] - precisions @ centers.T  # (units, p, groups)
    outer = np.tensordot(gradients * weights.T[:, None], gradients, ([0, 2], [0, 2]))
    return precisions.sum(axis=0), outer
