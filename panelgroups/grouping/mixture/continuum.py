"""One group whose slopes are skewed, heavy-tailed or flat along a line.

A normal spread fits such slopes badly, and groups then win by cutting them into pieces. The line is
that along which the groups' centres lie. Its points are a grid, so that the units' densities at
them are worked out once, and a shape only gives the points their weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Posterior
from panelgroups.grouping.mixture.own_estimates import OwnMixture, symmetric_root

_POINTS = 60  # at the units' quantiles, and as many again evenly spaced
_MAX_UNITS = 2000  # on which a shape is fitted
_MIN_TAIL = 0.2  # of the sinh-arcsinh transform, where one is the normal's
# That family comes close to the gamma and to Student's t. Where it is further behind the groups in
# log-likelihood than these two amounts together, they cannot win either and are not fitted.
_REACH = 50.0
_REACH_PER_UNIT = 0.05


@dataclass(frozen=True)
class Continuum:
    shape: str
    log_likelihood: float  # on the scale of the mixture's own
    n_parameters: float  # of the slopes' distribution; NaN for as many as the groups have


def shaped_continua(problem: OwnMixture, groups: Posterior, normal_root: Array) -> list[Continuum]:
    """The best of each shape, with and without a normal spread across the line.

    ``normal_root`` is the spread of one normal continuum.
    """
    params = groups.params
    size = len(normal_root)
    shares = groups.responsibilities.mean(axis=1)
    mean = shares @ params.centers
    direction = np.linalg.svd(np.sqrt(shares)[:, None] * (params.centers - mean))[2][0]
    found = []
    for root in [
        np.zeros((0, 0)),
        *([_across(normal_root, problem.components.axes.T @ direction)] if size > 1 else []),
    ]:
        at_mean = problem.components.log_prob(replace(params, centers=mean[None], root=root))
        grid, places = _grid(at_mean.statistics, mean, direction)
        kernels = partial(
            _log_kernels, problem, at_mean.statistics, mean + grid[:, None] * direction
        )
        line = _Line(grid, kernels, places)
        across = size * (size - 1) / 2 if root.size else 0
        widest = line.best_sinh_arcsinh()
        shapes = [("skewed and heavy-tailed", widest, 2)]
        deficit = groups.log_likelihood - widest - at_mean.offset
        if deficit < _REACH + _REACH_PER_UNIT * len(places):
            shapes += [("skewed", line.best_gamma(), 1), ("heavy-tailed", line.best_student(), 0)]
        for shape, log_likelihood, n_shape_terms in shapes:
            n_parameters = 2 * size + n_shape_terms + across
            found.append(Continuum(shape, log_likelihood + at_mean.offset, n_parameters))
        if not root.size:
            found.append(Continuum("flat", line.best_flat() + at_mean.offset, np.nan))
    return found


def _across(root: Array, direction: Array) -> Array:
    """The root of a spread, given the position along ``direction``."""
    spread = root @ root
    along = spread @ direction
    return symmetric_root(spread - np.outer(along, along) / max(direction @ along, 1e-300))


def _grid(grams: Array, mean: Array, direction: Array) -> tuple[Array, Array]:
    """Points along the line, and the units' own positions on it; NaN for one that has none."""
    precisions = grams[:, :-1, :-1] @ direction @ direction
    gradients = (grams[:, :-1, -1] - grams[:, :-1, :-1] @ mean) @ direction
    typical = np.median(precisions[precisions > 0])
    places = np.where(precisions > 0, gradients / (precisions + 0.01 * typical), np.nan)
    known = places[precisions > 0]
    margin = 2 / np.sqrt(typical)
    even = np.linspace(known.min() - margin, known.max() + margin, _POINTS)
    return np.unique(np.append(np.quantile(known, np.linspace(0, 1, _POINTS)), even)), places


def _log_kernels(problem: OwnMixture, grams: Array, centers: Array, units: Array) -> Array:
    return problem.components.take(units).log_kernels(grams[units], centers)


class _Line:
    def __init__(self, grid: Array, log_kernels: Callable[[Array], Array], places: Array) -> None:
        """``log_kernels`` gives point by unit for some units."""
        self._log_kernels = log_kernels
        self._n_units = len(places)
        order = np.argsort(places, kind="stable")
        self._some, self._some_peaks = self._densities(order[:: -(-len(order) // _MAX_UNITS)])
        low, median, high = np.nanquantile(places, [0.25, 0.5, 0.75])
        self._edges = ((grid[1:] + grid[:-1]) / 2 - median) / max(high - low, 1e-12)

    def _densities(self, units: Array) -> tuple[Array, float]:
        """Point by unit, each over its peak; and the sum of the peaks' logarithms."""
        kernels = self._log_kernels(units)
        peaks = kernels.max(axis=0)
        kernels -= peaks
        return np.exp(kernels, out=kernels), float(peaks.sum())

    def _runs(self) -> Iterator[tuple[Array, float]]:
        """The same for all units, a few at a time."""
        if self._n_units <= _MAX_UNITS:
            yield self._some, self._some_peaks
            return
        for first in range(0, self._n_units, _MAX_UNITS):
            yield self._densities(np.arange(first, min(first + _MAX_UNITS, self._n_units)))

    def _maximum(
        self,
        cdf: Callable[[Array], Array],
        starts: list[list[float]],
        bounds: list[tuple[float, float]],
    ) -> float:
        def log_likelihood(point: Array, densities: Array) -> float:
            weights = np.diff(np.concatenate([[0.0], cdf(point), [1.0]]))
            return float(np.log(np.maximum(weights, 0) @ densities + 1e-300).sum())

        start = max(map(np.array, starts), key=lambda point: log_likelihood(point, self._some))
        best = optimize.minimize(
            lambda point: -log_likelihood(point, self._some),
            start,
            method="SLSQP",
            bounds=bounds,
            options={"ftol": 1e-4},
        )
        point = max((best.x, start), key=lambda point: log_likelihood(point, self._some))
        return sum(log_likelihood(point, densities) + peaks for densities, peaks in self._runs())

    def best_sinh_arcsinh(self) -> float:
        """``m + s sinh((asinh z + skew) / tail)`` for normal ``z`` (Jones and Pewsey, 2009)."""

        def cdf(point: Array) -> Array:
            median, log_scale, skew, tail = point
            scale = (
                np.exp(log_scale) * tail / np.cosh(skew / tail)
            )  # about the spread at the median
            z = (self._edges - median) / scale + np.sinh(skew / tail)
            return special.ndtr(np.sinh(tail * np.arcsinh(z) - skew))

        starts = [[0.0, -0.6, skew, tail] for skew in (-1.0, 0.0, 1.0) for tail in (0.6, 0.95)]
        return self._maximum(cdf, starts, [(-3, 3), (-5, 3), (-3, 3), (_MIN_TAIL, 1.0)])

    def best_gamma(self) -> float:
        """Pearson's type III: a gamma distribution with any mean, deviation and skewness."""

        def cdf(point: Array) -> Array:
            mean, log_scale, skew = point
            skew = np.copysign(max(abs(skew), 0.05), skew)
            size = 4 / skew**2
            z = (self._edges - mean) / np.exp(log_scale)
            below = special.gammainc(size, np.maximum(size + 2 * z / skew, 0))
            return below if skew > 0 else 1 - below

        starts = [[0.1 * skew, -0.3, skew] for skew in (-1.5, -0.7, 0.7, 1.5)]
        return self._maximum(cdf, starts, [(-3, 3), (-5, 3), (-2, 2)])

    def best_student(self) -> float:
        """With three degrees of freedom, the heaviest tails that leave a variance."""

        def cdf(point: Array) -> Array:
            angle = np.arctan((self._edges - point[0]) / np.exp(point[1]) / np.sqrt(3))
            return 0.5 + (angle + np.sin(2 * angle) / 2) / np.pi

        return self._maximum(cdf, [[0.0, -0.5], [0.0, -1.5]], [(-3, 3), (-5, 3)])

    def best_flat(self) -> float:
        def cdf(point: Array) -> Array:
            return np.clip((self._edges - point[0]) / np.exp(point[1]) + 0.5, 0, 1)

        return self._maximum(cdf, [[0.0, 0.7], [0.0, 0.3]], [(-3, 3), (-5, 5)])
