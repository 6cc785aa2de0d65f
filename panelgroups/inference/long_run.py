"""Long-run covariances from each entity's residuals, corrected for what the fit took from them.

Residuals are ``M u``, where ``M = I - B B'`` removes the entity's own terms. In a short panel that
takes much of the errors' low frequencies, and a kernel ``K`` cuts off more. If the errors have
correlations ``R``, then ``e'K e / tr(M K M R)`` is unbiased for their variance, and that times
``d'R d`` for the variance of an estimate ``d'u``. ``R`` is an AR(1) fitted in the same way. If it
is wrong, the kernel still makes the result consistent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from panelgroups._typing import Array
from panelgroups.losses.dependence import smooth
from panelgroups.numerics.jit import kernel

_LAG_ZERO = np.array([1.0])
_LAG_ONE = np.array([0.0, 0.5])
_RHO_RANGE = (-0.9, 0.9)


@dataclass(frozen=True)
class Residuals:
    """Entities' runs of residuals, and the orthonormal columns ``B`` taken out of each."""

    values: Array
    basis: Array
    time: Array
    starts: Array

    def squares(self, weights: Array) -> Array:
        """``e'K e`` by entity, for the matrix ``K`` with these weights by lag."""
        column = self.values[:, None]
        return self._sums(column * smooth(column, self.time, self.starts, weights))

    def expected_squares(self, weights: Array) -> Callable[[float], Array]:
        """``tr(M K M R)`` by entity, as a function of the AR(1) coefficient."""
        smoothed = smooth(self.basis, self.time, self.starts, weights)
        lost = _sandwiched(self.basis, smoothed, self.starts)
        ones = np.ones((len(self.time), 1))
        lags = np.arange(len(weights))

        def expected(rho: float) -> Array:
            whole = smooth(ones, self.time, self.starts, weights * rho**lags)
            return self._sums(whole) - self._sums(lost * self._correlated(self.basis, rho))

        return expected

    def persistence(self) -> float:
        """The AR(1) coefficient under which the residuals' autocorrelation is as expected."""
        lagged, plain = (self.squares(weights).sum() for weights in (_LAG_ONE, _LAG_ZERO))
        if not plain > 0:
            return 0.0
        above = self.expected_squares(_LAG_ONE)
        below = self.expected_squares(_LAG_ZERO)

        def excess(rho: float) -> float:
            return float(above(rho).sum() / below(rho).sum() - lagged / plain)

        low, high = (excess(rho) for rho in _RHO_RANGE)
        if high - low < 1e-6:  # too few rows, or no consecutive ones, to tell
            return 0.0
        if low * high > 0:
            return _RHO_RANGE[high < 0]
        return float(brentq(excess, *_RHO_RANGE, xtol=1e-10))

    def covariance(self, directions: Array, weights: Array, rho: float) -> Array:
        """Of the estimates ``directions' u``."""
        residual_df = np.maximum(self.expected_squares(weights)(rho), 0.05)
        variances = np.repeat(self.squares(weights) / residual_df, np.diff(self.starts))
        return (directions * variances[:, None]).T @ self._correlated(directions, rho)

    def _correlated(self, values: Array, rho: float) -> Array:
        return _correlated(np.ascontiguousarray(values), self.time, self.starts, rho)

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts[:-1]).sum(axis=1)


@kernel
def _sandwiched(basis: Array, smoothed: Array, starts: Array) -> Array:
    """``C = 2 K B - B B'K B``, so that ``tr(M K M R) = tr(K R) - tr(C'R B)``."""
    width = basis.shape[1]
    lost = 2 * smoothed
    for entity in range(len(starts) - 1):
        inner = np.zeros((width, width))
        for row in range(starts[entity], starts[entity + 1]):
            for j in range(width):
                for k in range(width):
                    inner[j, k] += basis[row, j] * smoothed[row, k]
        for row in range(starts[entity], starts[entity + 1]):
            for j in range(width):
                for k in range(width):
                    lost[row, k] -= basis[row, j] * inner[j, k]
    return lost


@kernel
def _correlated(values: Array, time: Array, starts: Array, rho: float) -> Array:
    """``R values``, by a pass forwards and one backwards."""
    product = values.copy()
    for entity in range(len(starts) - 1):
        for row in range(starts[entity] + 1, starts[entity + 1]):
            decay = rho ** (time[row] - time[row - 1])
            for j in range(values.shape[1]):
                product[row, j] += decay * product[row - 1, j]
        later = np.zeros(values.shape[1])
        for row in range(starts[entity + 1] - 2, starts[entity] - 1, -1):
            decay = rho ** (time[row + 1] - time[row])
            for j in range(values.shape[1]):
                later[j] = decay * (later[j] + values[row + 1, j])
                product[row, j] += later[j]
    return product
