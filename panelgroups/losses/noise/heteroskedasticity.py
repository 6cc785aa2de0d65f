"""How much more the units' own estimates vary than errors of constant variance would make them."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.numerics.jit import kernel, stands_in_for
from panelgroups.numerics.linalg import block_grams, cross_codes, run_of_row, run_sums, sum_by

_MIN_ROOM = 0.25  # of one less the leverage, where it undoes the blurring of a row's variance
_NO_ROOM = 1e-6  # a row with less is fitted exactly, and says nothing of its variance
_MIN_RATIO = 0.25  # no direction counts as more than four times as precise
_CHANCE = 4.0  # squared standard errors of a departure from the identity that are put down to luck


@kernel
def excess_sums(
    regressors: Array,
    residuals: Array,
    leverage: Array,
    starts: Array,
    maps: Array,
    variances: Array,
    own_fit: bool,
) -> tuple[Array, float]:
    """``sum_i D_i`` and ``sum_i |D_i|^2``, where ``D_i = sum_t u_t u_t' d_t`` and ``u = map_i x``.

    ``d = (e^2 / (1 - h) - variance_i) / (1 - h)`` has mean zero under constant variance. Otherwise
    a residual mixes its own row's variance with the others', which the second division undoes.
    ``h`` is ``leverage``, plus ``u'u`` for the residuals of a unit's own fit.
    """
    size = maps.shape[1]
    total = np.zeros((size, size))
    own = np.zeros((size, size))
    u = np.zeros(size)
    squares = 0.0
    for unit in range(len(starts) - 1):
        own[:] = 0.0
        for row in range(starts[unit], starts[unit + 1]):
            room = 1 - leverage[row]
            for j in range(size):
                value = 0.0
                for k in range(maps.shape[2]):
                    value += maps[unit, j, k] * regressors[row, k]
                u[j] = value
                room -= own_fit * value**2
            if room > _NO_ROOM:
                gap = (residuals[row] ** 2 / room - variances[unit]) / max(room, _MIN_ROOM)
                for j in range(size):
                    for k in range(size):
                        own[j, k] += gap * u[j] * u[k]
        for j in range(size):
            for k in range(size):
                total[j, k] += own[j, k]
                squares += own[j, k] ** 2
    return total, squares


@stands_in_for(excess_sums)
def _excess_sums_in_numpy(
    regressors: Array,
    residuals: Array,
    leverage: Array,
    starts: Array,
    maps: Array,
    variances: Array,
    own_fit: bool,
) -> tuple[Array, float]:
    rows = slice(starts[0], starts[-1])
    unit = run_of_row(starts)
    u = np.einsum("rjk,rk->rj", maps[unit], regressors[rows, : maps.shape[2]])
    room = 1 - leverage[rows]
    if own_fit:
        room -= np.sum(u**2, axis=1)
    gaps = (residuals[rows] ** 2 / room - variances[unit]) / np.maximum(room, _MIN_ROOM)
    weighted = u * np.where(room > _NO_ROOM, gaps, 0.0)[:, None]
    own = run_sums(weighted[:, :, None] * u[:, None], starts - starts[0])
    return own.sum(axis=0), float(np.sum(own**2))


def pooled_excess(total: Array, squares: float, projectors: Array) -> Array:
    """The sandwich over its homoskedastic value, shrunk to the identity as by James and Stein.

    ``projectors`` is the sum over the units of the projections on what their data determine.
    """
    size = float(np.vdot(total, total))
    scatter = squares - size * len(total) / np.trace(projectors)
    if size <= _CHANCE * scatter or size < 1e-20:
        return np.eye(len(total))
    values, vectors = np.linalg.eigh(projectors)
    root = vectors / np.sqrt(values) @ vectors.T
    values, vectors = np.linalg.eigh(root @ total @ root * (1 - _CHANCE * max(scatter, 0) / size))
    return vectors * np.maximum(1 + values, _MIN_RATIO) @ vectors.T


def nest_squares(
    panel: Panel, regressors: Array, residuals: Array, maps: Array
) -> tuple[Array, Array]:
    """By nest: ``sum_t |map sum_i x_it e_it|^2``, which counts shared shocks, and its periods."""
    unit = panel.per_row(np.arange(panel.n_units))
    cell = cross_codes(unit, panel.period)
    sums = sum_by(regressors * residuals[:, None], cell, int(cell.max()) + 1)
    starts = np.append(np.minimum.reduceat(cell, panel.unit_starts[:-1]), len(sums))
    return np.einsum("ijk,ijk->i", maps @ block_grams(sums, starts), maps), np.diff(starts)
