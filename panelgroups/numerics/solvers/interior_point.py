"""Exact quantile regression by the Frisch-Newton method (Portnoy and Koenker, 1997).

Each step is a weighted regression, from which every entity's own columns are eliminated block
by block, so entity effects cost no more than one further regressor.
"""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import inlined, kernel, stands_in_for

_MAX_STEPS = 100
_INSIDE = 0.9995  # of the way to the nearest bound, which a step goes at most


def quantile_fit(
    y: Array, x: Array, own: Array, starts: Array, q: Array, margin: float | None = None
) -> tuple[Array, Array, bool]:
    """Coefficients of ``x``, residuals, and whether the duality gap closed. ``q`` is by row.

    ``margin`` is how far the fit may be expected to move a row; by default a tenth of ``|y|``.
    """
    coefs = np.zeros(x.shape[1])
    scale = float(np.abs(y).mean())
    if scale == 0 or x.shape[1] + own.shape[1] == 0:
        return coefs, y, True
    x = np.ascontiguousarray(x)
    own = np.ascontiguousarray(own)
    # Rows: the dual variable and its slack, then the negative and positive parts of the residual.
    state = np.array([1 - q, q, np.maximum(-y, 0), np.maximum(y, 0)])
    state[2:] /= scale
    state[2:] += 0.1 if margin is None else margin / scale
    for _ in range(_MAX_STEPS):
        gap = _step(x, own, starts, state, coefs)
        if gap < 1e-11 * len(y):
            break
    return scale * coefs, scale * (state[3] - state[2]), bool(gap < 1e-8 * len(y))


@inlined
def _sweep(
    values: Array, at: int, basis: Array, k: int, weights: Array, start: int, stop: int
) -> None:
    """Remove from ``values[at]`` its weighted fit on ``basis[k]``, which has unit length.

    Rows are indexed and not sliced, since a slice would cost more than an entity's few numbers.
    Unsigned rows spare the test for a negative index.
    """
    loading = 0.0
    for row in range(np.uint64(start), np.uint64(stop)):
        loading += weights[row] * basis[k, row] * values[at, row]
    for row in range(np.uint64(start), np.uint64(stop)):
        values[at, row] -= loading * basis[k, row]


@inlined
def _normalise(columns: Array, at: int, weights: Array, start: int, stop: int) -> float:
    square = 0.0
    for row in range(np.uint64(start), np.uint64(stop)):
        square += weights[row] * columns[at, row] ** 2
    inverse = 1 / np.sqrt(square) if square > 0 else 0.0
    for row in range(np.uint64(start), np.uint64(stop)):
        columns[at, row] *= inverse
    return inverse


@kernel
def _orthogonalise(
    x: Array, own: Array, starts: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Weighted Gram-Schmidt: the own basis, the rest, and the map from the rest back to ``x``."""
    basis = own.T.copy()
    columns = x.T.copy()
    for entity in range(len(starts) - 1):
        start = starts[entity]
        stop = starts[entity + 1]
        for k in range(len(basis)):
            _normalise(basis, k, weights, start, stop)
            for later in range(k + 1, len(basis)):
                _sweep(basis, later, basis, k, weights, start, stop)
            for j in range(len(columns)):
                _sweep(columns, j, basis, k, weights, start, stop)
    back = np.eye(len(columns))
    for j in range(len(columns)):
        back[j] *= _normalise(columns, j, weights, 0, len(weights))
        for later in range(j + 1, len(columns)):
            loading = 0.0
            for row in range(len(weights)):
                loading += weights[row] * columns[j, row] * columns[later, row]
            for row in range(len(weights)):
                columns[later, row] -= loading * columns[j, row]
            for k in range(j + 1):
                back[later, k] -= loading * back[j, k]
    return basis, columns, back


@kernel
def _step(x: Array, own: Array, starts: Array, state: Array, coefs: Array) -> float:
    """One predictor-corrector step, in place; returns the duality gap."""
    count = len(x)
    dual = state[0]
    slack = state[1]
    below = state[2]
    above = state[3]
    weights = np.empty(count)
    for row in range(count):
        weights[row] = dual[row] * slack[row] / (below[row] * slack[row] + above[row] * dual[row])
    gap = 0.0
    for row in range(count):
        gap += dual[row] * below[row] + slack[row] * above[row]
    basis, columns, back = _orthogonalise(x, own, starts, weights)
    moves = np.zeros((1, count))
    move = moves[0]
    move_below = np.zeros(count)
    move_above = np.zeros(count)
    rates = np.empty((2, count))  # at which the dual and the primal step near their bounds
    change = np.zeros(len(coefs))
    target = 0.0
    primal = forward = left = 0.0
    for _ in range(2):
        for row in range(count):
            move_below[row] = (target - move[row] * move_below[row]) / dual[row] - below[row]
            move_above[row] = (target + move[row] * move_above[row]) / slack[row] - above[row]
            move[row] = move_below[row] - move_above[row]
        for entity in range(len(starts) - 1):
            for k in range(len(basis)):
                _sweep(moves, 0, basis, k, weights, starts[entity], starts[entity + 1])
        change[:] = 0.0
        for j in range(len(columns)):
            loading = 0.0
            for row in range(count):
                loading += weights[row] * columns[j, row] * move[row]
            for row in range(count):
                move[row] -= loading * columns[j, row]
            for k in range(j + 1):
                change[k] += loading * back[j, k]
        for row in range(count):  # apart from the maxima, which would keep it from vectorising
            move[row] *= weights[row]
            rise = move[row] / slack[row]
            fall = -move[row] / dual[row]
            move_below[row] += below[row] * fall
            move_above[row] += above[row] * rise
            rates[0, row] = max(rise, fall)
            rates[1, row] = max(-move_below[row] / below[row], -move_above[row] / above[row])
        steepest = steepest_primal = _INSIDE
        for row in range(count):
            steepest = max(steepest, rates[0, row])
            steepest_primal = max(steepest_primal, rates[1, row])
        forward = _INSIDE / steepest
        primal = _INSIDE / steepest_primal
        left = 0.0
        for row in range(count):
            left += (dual[row] + forward * move[row]) * (below[row] + primal * move_below[row])
            left += (slack[row] - forward * move[row]) * (above[row] + primal * move_above[row])
        target = (left / gap) ** 3 * gap / (2 * count)
    for row in range(count):
        dual[row] += forward * move[row]
        slack[row] -= forward * move[row]
        below[row] += primal * move_below[row]
        above[row] += primal * move_above[row]
    for k in range(len(coefs)):
        coefs[k] += primal * change[k]
    return left


@stands_in_for(_step)
def _step_in_numpy(x: Array, own: Array, starts: Array, state: Array, coefs: Array) -> float:
    dual, slack, below, above = state
    weights = 1 / (below / dual + above / slack)
    gap = dual @ below + slack @ above
    regression = _WeightedRegression(x, own, starts, weights)
    move = move_below = move_above = np.zeros(len(x))
    target = 0.0
    for _ in range(2):
        move_below = (target - move * move_below) / dual - below
        move_above = (target + move * move_above) / slack - above
        change, residuals = regression.fit(move_below - move_above)
        move = weights * residuals
        rise = move / slack
        fall = -move / dual
        move_below += below * fall
        move_above += above * rise
        forward = _INSIDE / np.maximum(rise, fall).max(initial=_INSIDE)
        primal = _INSIDE / -np.minimum(move_below / below, move_above / above).min(initial=-_INSIDE)
        moved = state + [forward * move, -forward * move, primal * move_below, primal * move_above]
        left = np.vdot(moved[:2], moved[2:])
        target = (left / gap) ** 3 * gap / (2 * len(x))
    state[:] = moved
    coefs += primal * change
    return float(left)


class _WeightedRegression:
    """Gram-Schmidt as in ``_orthogonalise``. A loading times an outcome sums to a coefficient."""

    def __init__(self, x: Array, own: Array, starts: Array, weights: Array) -> None:
        self.firsts = starts[:-1]
        self.lengths = starts[1:] - self.firsts
        self.back = np.eye(x.shape[1])
        self.own: list[tuple[Array, Array]] = []  # orthogonal columns and their loadings
        self.shared: list[tuple[Array, Array]] = []
        for given in own.T:
            column = self.fit(given)[1]
            squares = self._entity_sums(weights * column**2)
            self.own.append((column, weights * column / np.where(squares > 0, squares, np.inf)))
        for at, given in enumerate(x.T):
            coefs, column = self.fit(given)
            self.back[at] -= coefs
            self.shared.append((column, weights * column / (weights @ column**2 or np.inf)))

    def _entity_sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.firsts).repeat(self.lengths)

    def fit(self, outcome: Array) -> tuple[Array, Array]:
        """The coefficients of ``x``, and the residuals."""
        for column, loading in self.own:
            outcome = outcome - self._entity_sums(loading * outcome) * column
        coefs = np.zeros(len(self.back))
        for (column, loading), to_x in zip(self.shared, self.back):
            coefficient = loading @ outcome
            outcome = outcome - coefficient * column
            coefs += coefficient * to_x
        return coefs, outcome
