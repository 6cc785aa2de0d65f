"""The mixture's passes over the units. ``grams`` is (units, p + 1, p + 1), of roots and scores."""

import numpy as np

from panelgroups._jit import kernel
from panelgroups._linalg import cholesky
from panelgroups._typing import Array


@kernel
def marginal_grams(grams: Array, factor: Array) -> tuple[Array, Array]:
    """The Gram matrices once coefficients vary by ``F F'``, and half of ``ln det(I + F'PF)``.

    ``P`` is the leading block. By Woodbury's identity, ``G - G F (I + F'PF)^-1 F'G``.
    """
    size, count = factor.shape
    wide = grams.copy()
    volumes = np.empty(len(grams))
    reach = np.empty((count, size + 1))
    inner = np.empty((count, count))
    for unit in range(len(grams)):
        for j in range(count):
            for m in range(size + 1):
                total = 0.0
                for k in range(size):
                    total += factor[k, j] * grams[unit, k, m]
                reach[j, m] = total
            for m in range(j + 1):
                total = 1.0 * (j == m)
                for k in range(size):
                    total += reach[j, k] * factor[k, m]
                inner[j, m] = total
        cholesky(inner, 1.0)
        volume = 1.0
        for j in range(count):
            volume *= inner[j, j]
            for m in range(size + 1):
                total = reach[j, m]
                for k in range(j):
                    total -= inner[j, k] * reach[k, m]
                reach[j, m] = total / inner[j, j]
            for m in range(size + 1):
                for k in range(size + 1):
                    wide[unit, m, k] -= reach[j, m] * reach[j, k]
        volumes[unit] = np.log(volume)
    return wide, volumes


@kernel
def spread_moments(grams: Array, centers: Array, weights: Array) -> tuple[Array, Array]:
    """``sum_i P_i`` and ``sum_ig w_gi s_ig s_ig'``, with the slack ``s_ig = c_i - P_i b_g``."""
    size = centers.shape[1]
    total = np.zeros((size, size))
    outer = np.zeros((size, size))
    gradient = np.empty(size)
    for unit in range(len(grams)):
        for j in range(size):
            for k in range(size):
                total[j, k] += grams[unit, j, k]
        for group in range(len(centers)):
            for j in range(size):
                value = grams[unit, j, size]
                for k in range(size):
                    value -= grams[unit, j, k] * centers[group, k]
                gradient[j] = value
                for k in range(j + 1):
                    outer[j, k] += weights[group, unit] * value * gradient[k]
    for row in range(len(outer)):  # as loops, which compile twenty times faster than np.tril
        for column in range(row):
            outer[column, row] = outer[row, column]
    return total, outer
