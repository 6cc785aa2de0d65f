"""Derivatives by differences, and Newton's method for a few bounded parameters."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from panelgroups._typing import Array

_STEP = 1e-3  # wide enough that rounding, and so the order of the rows, does not show


def minimise(function: Callable[[Array], float], start: Array, bound: Array) -> tuple[Array, float]:
    """A minimum within ``-bound`` and ``bound`` of a smooth function whose scale is about one."""
    point, value, moves = start, function(start), _STEP * np.eye(len(start))
    for _ in range(50):
        up, down = (np.array([function(point + sign * move) for move in moves]) for sign in (1, -1))
        slope, curve = (up - down) / (2 * _STEP), np.diag(up + down - 2 * value)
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
