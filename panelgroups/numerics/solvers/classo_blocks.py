"""The C-Lasso's objective at one centre, with the units' own coefficients minimised out.

The loop over units is innermost. Arrays of one block are (p, ``BLOCK``) or (``BLOCK``,).
"""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, stands_in_for
from panelgroups.numerics.solvers.blocks import BLOCK, multiply, unblocked

Units = tuple[Array, Array, Array]  # rotations, eigenvalues and rotated linear terms, ``blocked``

_MAX_RIDGE_STEPS = 60
_RIDGE_TOLERANCE = 1e-4  # of the last Newton step, whose error is about its square
_UNPENALISED = 1e-200  # a squared radius below this share of the squared gradient counts as zero


@kernel
def _ridges(values: Array, gradient: Array, radii: Array, ridges: Array, scratch: Array) -> None:
    """The ``m`` with ``m |gradient / (values + m)| = radius``, by Newton's method from above.

    It is infinite for a unit that is fused with the centre, and zero for one without a penalty.
    """
    squares = scratch[0]
    cubes = scratch[1]
    is_open = scratch[2]
    scratch[:] = 0.0
    for j in range(len(values)):
        for at in range(BLOCK):
            squares[at] += gradient[j, at] ** 2
            cubes[at] += gradient[j, at] ** 2 * values[j, at]
    for at in range(BLOCK):
        if radii[at] ** 2 <= _UNPENALISED * squares[at]:
            ridges[at] = 0.0
        elif squares[at] <= radii[at] ** 2:
            ridges[at] = np.inf
        else:
            ridges[at] = radii[at] * cubes[at] / (squares[at] * (np.sqrt(squares[at]) - radii[at]))
            is_open[at] = 1.0
    for _ in range(_MAX_RIDGE_STEPS if len(values) > 1 else 0):  # with one, the start is exact
        n_open = 0.0
        for at in range(BLOCK):
            n_open += is_open[at]
            squares[at] = 0.0
            cubes[at] = 0.0
        if n_open == 0:
            return
        for j in range(len(values)):
            for at in range(BLOCK):
                inverse = 1 / (values[j, at] + ridges[at])
                square = (gradient[j, at] * inverse) ** 2
                squares[at] += square
                cubes[at] += square * inverse
        for at in range(BLOCK):
            norm = np.sqrt(squares[at])
            change = radii[at] - ridges[at] * norm
            change /= cubes[at] * radii[at] / squares[at] - norm
            moves = (is_open[at] > 0) & (change > 0) & (change < ridges[at])
            ridges[at] -= change if moves else 0.0
            is_open[at] = 1.0 if moves & (change >= _RIDGE_TOLERANCE * ridges[at]) else 0.0


@kernel
def _add_products(total: Array, rows: Array) -> None:
    """Add ``rows rows'`` to the lower triangle."""
    for k in range(len(rows)):
        for m in range(k + 1):
            product = 0.0
            for at in range(rows.shape[1]):
                product += rows[k, at] * rows[m, at]
            total[k, m] += product


@kernel
def _add_curvature(
    model: Array, rotations: Array, roots: Array, along: Array, bent: Array, softened: Array
) -> None:
    """``R' diag(roots^2) R`` and ``R' along along' R``; the last two arrays are scratch."""
    size = len(roots)
    for k in range(size):
        for at in range(BLOCK):
            softened[k, at] = 0.0
        for j in range(size):
            for at in range(BLOCK):
                bent[k, j, at] = rotations[j, k, at] * roots[j, at]
                softened[k, at] += rotations[j, k, at] * along[j, at]
    _add_products(model[0], bent.reshape(size, size * BLOCK))
    _add_products(model[1], softened)


@kernel
def profile(
    units: Units,
    weights: Array,
    center: Array,
    distances: Array,
    model: Array,
    with_curvature: bool,
) -> float:
    """The objective, and a quadratic model of it. It fills in the units' ``distances``.

    ``model`` receives a majorising curvature, the part of it that the exact curvature lacks,
    and in ``model[2, 0]`` the downhill direction; all are halved. The first two are lower
    triangles, and are left out unless ``with_curvature``.
    """
    rotations, values, linear = units
    size = len(center)
    positions = np.empty((size, BLOCK))
    gradient = np.empty((size, BLOCK))
    pulls = np.empty((size, BLOCK))
    roots = np.empty((size, BLOCK))
    along = np.empty((size, BLOCK))
    softened = np.empty((size, BLOCK))
    bent = np.empty((size, size, BLOCK))
    downhill = np.zeros((size, BLOCK))
    scratch = np.empty((3, BLOCK))
    radii = np.empty(BLOCK)
    ridges = np.empty(BLOCK)
    losses = np.empty(BLOCK)
    squares = np.empty(BLOCK)
    curves = np.empty(BLOCK)
    model[:] = 0.0
    total = 0.0
    for block in range(len(values)):
        first = block * BLOCK
        count = min(BLOCK, len(weights) - first)
        for at in range(BLOCK):
            radii[at] = weights[first + at] / 2 if at < count else 0.0
            losses[at] = 0.0
            squares[at] = 0.0
            curves[at] = 0.0
        multiply(rotations[block], center, positions)
        for j in range(size):
            for at in range(BLOCK):
                gradient[j, at] = linear[block, j, at] - values[block, j, at] * positions[j, at]
                losses[at] -= positions[j, at] * (linear[block, j, at] + gradient[j, at])
        _ridges(values[block], gradient, radii, ridges, scratch)
        for j in range(size):
            for at in range(BLOCK):
                value = values[block, j, at]
                inverse = 1 / (value + ridges[at]) if value > 0 else 0.0
                move = gradient[j, at] * inverse
                held = ridges[at] * inverse if ridges[at] < np.inf else 1.0
                losses[at] -= move * (2 * gradient[j, at] - value * move)
                squares[at] += move**2
                curves[at] += value * inverse * move**2
                pulls[j, at] = held * gradient[j, at]
                roots[j, at] = value * held
                along[j, at] = value * inverse * move
        for at in range(count):
            distances[first + at] = np.sqrt(squares[at])
        for at in range(count):
            if ridges[at] > 0:
                total += losses[at] + 2 * radii[at] * distances[first + at]
        for j in range(size):
            for k in range(size):
                for at in range(BLOCK):
                    downhill[k, at] += rotations[block, j, k, at] * pulls[j, at]
        if with_curvature:
            for at in range(BLOCK):
                curves[at] = np.sqrt(ridges[at] / curves[at]) if curves[at] > 0 else 0.0
            for j in range(size):
                for at in range(BLOCK):
                    roots[j, at] = np.sqrt(roots[j, at])
                    along[j, at] *= curves[at]
            _add_curvature(model, rotations[block], roots, along, bent, softened)
    for k in range(size):
        for at in range(BLOCK):
            model[2, 0, k] += downhill[k, at]
    return total


def ridges_by_unit(values: Array, gradient: Array, radii: Array) -> Array:
    """As ``_ridges``, from (units, p) arrays and in numpy."""
    squared = gradient**2
    ones = np.ones(values.shape[1])  # a product sums short rows far sooner than ``sum``
    squares = squared @ ones
    is_penalised = radii**2 > _UNPENALISED * squares
    found = np.where(is_penalised, np.inf, 0.0)
    apart = np.flatnonzero(is_penalised & (squares > radii**2))
    values, squared, squares, radii = (part[apart] for part in (values, squared, squares, radii))
    ridges = radii * ((squared * values) @ ones) / (squares * (np.sqrt(squares) - radii))
    is_open = np.full(len(apart), len(ones) > 1)
    for _ in range(_MAX_RIDGE_STEPS):
        if not is_open.any():
            break
        inverses = 1 / (values + ridges[:, None])
        moves = squared * inverses**2
        squares = moves @ ones
        norms = np.sqrt(squares)
        change = (radii - ridges * norms) / ((moves * inverses) @ ones * radii / squares - norms)
        is_open &= (change > 0) & (change < ridges)
        ridges -= np.where(is_open, change, 0.0)
        is_open &= change >= _RIDGE_TOLERANCE * ridges
    found[apart] = ridges
    return found


@stands_in_for(profile)
def _profile_in_numpy(
    units: Units,
    weights: Array,
    center: Array,
    distances: Array,
    model: Array,
    with_curvature: bool,
) -> float:
    rotations, values, linear = (unblocked(part, len(weights)) for part in units)
    axes = rotations.reshape(-1, len(center))
    ones = np.ones(len(center))
    positions = (axes @ center).reshape(values.shape)
    gradient = linear - values * positions
    ridges = ridges_by_unit(values, gradient, weights / 2)[:, None]
    inverses = np.where(values > 0, 1 / (values + ridges), 0.0)
    moves = gradient * inverses
    held = np.where(ridges < np.inf, ridges * inverses, 1.0)
    distances[:] = np.sqrt(moves**2 @ ones)
    model[:] = 0.0
    model[2, 0] = (held * gradient).ravel() @ axes
    if with_curvature:
        along = values * inverses * moves
        curves = (along * moves) @ ones
        directions = np.einsum("ijk,ij->ik", rotations, along)
        model[0] = (axes.T * (values * held).ravel()) @ axes
        model[1] = (directions.T * np.where(curves > 0, ridges[:, 0] / curves, 0.0)) @ directions
    savings = (positions * (linear + gradient) + moves * (2 * gradient - values * moves)) @ ones
    return float((weights * distances - savings) @ (ridges[:, 0] > 0))
