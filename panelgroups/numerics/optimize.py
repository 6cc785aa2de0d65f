"""Newton's method for a few bounded parameters, and a faster way to a fixed point."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from panelgroups._typing import Array

_STEP = 1e-3  # wide enough that rounding, and so the order of the rows, does not show
_MEMORY = 8  # steps; older ones describe a map that has since changed


def minimise(function: Callable[[Array], float], start: Array, bound: Array) -> tuple[Array, float]:
    """A minimum within ``-bound`` and ``bound`` of a smooth function whose scale is about one.

    For the noise model, where each value is a pass over the rows, it needs half as many values as
    scipy's L-BFGS-B.
    """
    point = start
    value = function(start)
    moves = _STEP * np.eye(len(start))
    for _ in range(50):
        up, down = (np.array([function(point + sign * move) for move in moves]) for sign in (1, -1))
        slope = (up - down) / (2 * _STEP)
        curve = np.diag(up + down - 2 * value)
        for j, k in combinations(range(len(point)), 2):
            curve[j, k] = curve[k, j] = (
                function(point + moves[j] + moves[k]) - up[j] - up[k] + value
            )
        free = (np.abs(point) < bound) | (slope * point > 0)
        sizes, axes = np.linalg.eigh(curve[np.ix_(free, free)] / _STEP**2)
        step = np.zeros(len(point))
        step[free] = -axes @ (slope[free] @ axes / np.maximum(np.abs(sizes), 1e-8))
        step /= max(1.0, np.abs(step).max())
        while np.abs(step).max() > _STEP and function(np.clip(point + step, -bound, bound)) > value:
            step /= 2
        point = np.clip(point + step, -bound, bound)
        value = function(point)
        if np.abs(step).max() <= _STEP:
            break
    return point, value


class Anderson:
    """Anderson's (1965) acceleration of ``x <- f(x)``.

    The next point is the mix of the latest ``f(x)`` whose mix of ``f(x) - x`` is shortest.
    """

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._images: list[Array] = []  # differences of successive f(x)
        self._moves: list[Array] = []  # and of successive f(x) - x

    @property
    def has_extrapolated(self) -> bool:
        return bool(self._moves)

    def propose(self, point: Array, image: Array) -> Array:
        flat = image.ravel()
        move = (image - point).ravel()
        last = self._last
        self._last = (flat, move)
        if last is None:
            return image
        self._images = [*self._images[1 - _MEMORY :], flat - last[0]]
        self._moves = [*self._moves[1 - _MEMORY :], move - last[1]]
        moves = np.array(self._moves)
        gram = moves @ moves.T
        gram += np.diag(1e-10 * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram, moves @ move)
        return image - (weights @ np.array(self._images)).reshape(image.shape)
