"""The filter that turns stationary AR(2) errors into their innovations, across gaps too.

It is the Kalman filter for the state ``(e_t, e_{t-1})``. With ``m`` the expectation of the error
just before an entity's last row ``l``, which is that error itself unless there is a gap,

    surprise = e_t - a e_l - b m,    innovation = gain surprise,
    next m = c e_l + d m + k surprise.

Without a second lag this is Prais and Winsten's (1954) transform.
"""

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, stands_in_for
from panelgroups.numerics.linalg import rows_by_position

_LONGEST_MEMORY = 20_000  # steps, after which even the most persistent error is forgotten


def autoregression(partials: Array) -> Array:
    """The coefficients of the two lags, from the two partial autocorrelations."""
    return np.array([partials[0] * (1 - partials[1]), partials[1]])


@kernel
def _steps(partials: Array, time: Array, starts: Array) -> Array:
    """(rows, 6): ``a, b, gain, c, d, k``."""
    first = partials[0] * (1 - partials[1])
    second = partials[1]
    steps = np.zeros((len(time), 6))
    for entity in range(len(starts) - 1):
        doubt = 1 / (1 - second**2)  # the variance of the error that m stands for
        steps[starts[entity], 2] = np.sqrt((1 - partials[0] ** 2) / doubt)
        steps[starts[entity], 5] = partials[0]
        for row in range(starts[entity] + 1, starts[entity + 1]):
            a = 1.0
            b = 0.0
            c = 0.0
            d = 1.0
            now = 0.0
            both = 0.0
            before = doubt
            for _ in range(min(time[row] - time[row - 1], _LONGEST_MEMORY)):
                a, b, c, d = first * a + second * c, first * b + second * d, a, b
                ahead = first**2 * now + 2 * first * second * both + second**2 * before + 1
                now, both, before = ahead, first * now + second * both, now
            steps[row, 0] = a
            steps[row, 1] = b
            steps[row, 2] = 1 / np.sqrt(now)
            steps[row, 3] = c
            steps[row, 4] = d
            steps[row, 5] = both / now
            doubt = before - both**2 / now
    return steps


@kernel
def _run(values: Array, steps: Array, backwards: bool) -> None:
    for column in range(values.shape[1]):
        last = earlier = 0.0
        for row in range(len(values)):
            expected = steps[row, 0] * last + steps[row, 1] * earlier
            given = values[row, column]
            surprise = given / steps[row, 2] if backwards else given - expected
            earlier = steps[row, 3] * last + steps[row, 4] * earlier + steps[row, 5] * surprise
            last = expected + surprise if backwards else given
            values[row, column] = last if backwards else surprise * steps[row, 2]


@stands_in_for(_run)
def _run_in_numpy(values: Array, steps: Array, backwards: bool) -> None:
    """All the entities side by side. One begins wherever a step looks at nothing before it."""
    firsts = np.flatnonzero(~steps[:, [0, 1, 3, 4]].any(axis=1))
    last, earlier = np.zeros((2, *values.shape))
    for rows in (firsts, *rows_by_position(np.append(firsts, len(values)))):
        a, b, gain, c, d, k = steps[rows].T[:, :, None]
        expected = a * last[rows - 1] + b * earlier[rows - 1]
        given = values[rows]
        surprise = given / gain if backwards else given - expected
        earlier[rows] = c * last[rows - 1] + d * earlier[rows - 1] + k * surprise
        last[rows] = expected + surprise if backwards else given
        values[rows] = last[rows] if backwards else surprise * gain


class Whitening:
    def __init__(self, partials: Array, time: Array, starts: Array) -> None:
        partials = np.asarray(partials, float)
        firsts = starts[:-1]
        lengths = np.diff(starts)
        if lengths.all() and (time[starts[1:] - 1] - time[firsts] == lengths - 1).all():
            # Without gaps, all entities have the same first two steps and the same later ones.
            kinds = np.full(len(time), 2)
            kinds[firsts[lengths > 1] + 1] = 1
            kinds[firsts] = 0
            self._steps = _steps(partials, np.arange(3), np.array([0, 3])).take(kinds, axis=0)
        else:
            self._steps = _steps(partials, time, starts)

    @property
    def gains(self) -> Array:
        """The filter's diagonal."""
        return self._steps[:, 2]

    def apply(self, values: Array) -> None:
        """Filter (rows, columns) in place."""
        _run(values, self._steps, False)

    def undo(self, values: Array) -> Array:
        """Of one column."""
        column = values.reshape(-1, 1).copy()
        _run(column, self._steps, True)
        return column[:, 0]

    def applied_to(self, values: sparse.csr_array) -> sparse.csr_array:
        """The same for sparse columns. A run of gaps takes one more product for each."""
        a, b, gain, c, d, k = self._steps.T

        def lagged(weights: Array) -> sparse.csr_array:
            return sparse.diags_array(weights[1:], offsets=-1, format="csr")

        earlier = term = (sparse.diags_array(k) + lagged(c - k * a)) @ values
        while (term := lagged(d - k * b) @ term).nnz and abs(term).max() > 1e-17 * abs(
            earlier
        ).max():
            earlier = earlier + term
        return (
            sparse.diags_array(gain) @ (values - lagged(a) @ values - lagged(b) @ earlier)
        ).tocsr()


def last_regressions(grams: Array) -> tuple[Array, Array]:
    """From each Gram matrix: what the others leave of its last column, and their log determinant.

    Columns of zeros are skipped.
    """
    left = np.moveaxis(grams, 0, 2).copy()  # entities last, so that each step serves them all
    volumes = np.zeros(len(grams))
    for k in range(len(left) - 1):
        is_used = left[k, k] > 0
        pivots = np.where(is_used, left[k, k], 1.0)
        volumes += np.log(pivots)
        ratios = np.where(is_used, left[:, k] / pivots, 0.0)
        for j in range(k + 1, len(left)):
            left[j, k + 1 : j + 1] -= left[j, k] * ratios[k + 1 : j + 1]
    return left[-1, -1].copy(), volumes
