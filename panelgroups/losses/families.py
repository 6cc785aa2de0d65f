"""Log-likelihoods as functions of the linear predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.numerics.exponential import log_logistic

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


@dataclass(frozen=True)
class Derivatives:
    """By row: the log-likelihood, its slope, and minus its second derivative."""

    value: Array
    score: Array
    curvature: Array


class Objective(ABC):
    """A concave function of the predictor. Only the tobit estimates its ``scale``."""

    has_scale = False
    outcome_has_units = False

    @abstractmethod
    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives: ...

    def information(self, y: Array, index: Array, scale: float) -> Array:
        """The curvature that standard errors use, if the Newton steps take a safer one."""
        return self.derivatives(y, index, scale).curvature

    @abstractmethod
    def bound(self, y: Array) -> Array:
        """-1 or 1 where the function keeps rising as the predictor falls or rises, else 0."""

    @abstractmethod
    def start(self, y: Array, typical: Array) -> Array:
        """A first predictor, from the outcome and its entity's mean."""


class Family(Objective):
    """A log-likelihood, and the distribution that goes with it."""

    domain = ""

    @abstractmethod
    def third(self, y: Array, index: Array, scale: float) -> Array:
        """The third derivative of the log-likelihood."""

    @abstractmethod
    def mean(self, index: Array, scale: float) -> Array: ...

    @abstractmethod
    def slope(self, index: Array, scale: float) -> Array:
        """The derivative of the mean."""

    @abstractmethod
    def admits(self, y: Array) -> Array: ...


class _Binary(Family):
    domain = "0 or 1"

    def admits(self, y: Array) -> Array:
        return (y == 0) | (y == 1)

    def bound(self, y: Array) -> Array:
        return 2 * y - 1

    def start(self, y: Array, typical: Array) -> Array:
        return special.ndtri(np.clip(typical, 0.01, 0.99))


def _normal_tail(z: Array) -> Derivatives:
    """``log Phi(z)``. The scaled error function keeps the ratio exact far out."""
    ratio = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 30.0) / np.sqrt(2))
    curvature = np.where(z < -1e4, 1.0, ratio * (z + ratio))
    return Derivatives(special.log_ndtr(z), ratio, curvature)


def _normal_tail_third(z: Array) -> Array:
    tail = _normal_tail(z)
    return tail.curvature * (z + 2 * tail.score) - tail.score


def _density(z: Array) -> Array:
    return np.exp(-(z**2) / 2 - _LOG_ROOT_TWO_PI)


class Probit(_Binary):
    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives:
        tail = _normal_tail(self.bound(y) * index)
        return Derivatives(tail.value, self.bound(y) * tail.score, tail.curvature)

    def third(self, y: Array, index: Array, scale: float) -> Array:
        return self.bound(y) * _normal_tail_third(self.bound(y) * index)

    def mean(self, index: Array, scale: float) -> Array:
        return special.ndtr(index)

    def slope(self, index: Array, scale: float) -> Array:
        return _density(index)


class Logit(_Binary):
    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives:
        sign = self.bound(y)
        value, slope, curvature = log_logistic(sign * index)
        return Derivatives(value, sign * slope, curvature)

    def third(self, y: Array, index: Array, scale: float) -> Array:
        return self.slope(index, scale) * np.tanh(index / 2)

    def mean(self, index: Array, scale: float) -> Array:
        return special.expit(index)

    def slope(self, index: Array, scale: float) -> Array:
        return special.expit(index) * special.expit(-index)


class Poisson(Family):
    domain = "zero or more"
    outcome_has_units = True

    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives:
        mean = self.mean(index, scale)
        return Derivatives(y * index - mean - special.gammaln(y + 1), y - mean, mean)

    def third(self, y: Array, index: Array, scale: float) -> Array:
        return -self.mean(index, scale)

    def mean(self, index: Array, scale: float) -> Array:
        return np.exp(np.minimum(index, 300.0))

    def slope(self, index: Array, scale: float) -> Array:
        return self.mean(index, scale)

    def admits(self, y: Array) -> Array:
        return y >= 0

    def bound(self, y: Array) -> Array:
        return np.where(y == 0, -1.0, 0.0)

    def start(self, y: Array, typical: Array) -> Array:
        return np.log(np.where(typical > 0, (y + typical) / 2, 1e-8))


@dataclass(frozen=True)
class Tobit(Family):
    lower: float
    upper: float
    has_scale = outcome_has_units = True

    @property
    def domain(self) -> str:  # type: ignore[override]
        return f"between the censoring points {self.lower:g} and {self.upper:g}"

    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives:
        side = self.bound(y)
        z = (y - index) / scale
        value = -(z**2) / 2 - _LOG_ROOT_TWO_PI - np.log(scale)
        score = z.copy()
        curvature = np.ones(len(y))
        censored = side != 0
        tail = _normal_tail(-(side * z)[censored])
        value[censored] = tail.value
        curvature[censored] = tail.curvature
        score[censored] = side[censored] * tail.score
        return Derivatives(value, score / scale, curvature / scale**2)

    def third(self, y: Array, index: Array, scale: float) -> Array:
        side = self.bound(y)
        return side * _normal_tail_third(side * (index - y) / scale) / scale**3

    def mean(self, index: Array, scale: float) -> Array:
        mean = index.copy()
        for point, side in ((self.lower, 1), (self.upper, -1)):
            if np.isfinite(point):
                z = side * (point - index) / scale
                mean += side * scale * (z * special.ndtr(z) + _density(z))
        return mean

    def slope(self, index: Array, scale: float) -> Array:
        return special.ndtr((self.upper - index) / scale) - special.ndtr(
            (self.lower - index) / scale
        )

    def admits(self, y: Array) -> Array:
        return (
            ((y >= self.lower) & (y <= self.upper))
            | self._is_at(y, self.lower)
            | self._is_at(y, self.upper)
        )

    def bound(self, y: Array) -> Array:
        above = (y >= self.upper) | self._is_at(y, self.upper)
        return above.astype(float) - ((y <= self.lower) | self._is_at(y, self.lower))

    @staticmethod
    def _is_at(y: Array, point: float) -> Array:
        """A censoring point may have been rounded on its way here, to single precision at worst."""
        if not np.isfinite(point):
            return np.zeros(len(y), bool)
        rounding = min(1e-7 * abs(point), 1e-5 * float(np.ptp(y)))
        return (np.abs(y - point) <= rounding) | (y == float(np.float32(point)))

    def start(self, y: Array, typical: Array) -> Array:
        return y

    def next_scale(self, y: Array, index: Array, scale: float, weights: Array) -> float:
        """A Newton step in ``1 / scale``, in which the likelihood is concave."""
        at = self.derivatives(y, index, scale)
        errors = y - index
        observed = weights @ (self.bound(y) == 0)
        step = (observed - weights @ (errors * at.score)) / (
            observed + weights @ (errors**2 * at.curvature)
        )
        return float(scale / max(1 + step, 0.5))


def tobit_for(lower: float | None, upper: float | None) -> Tobit:
    """With neither point given, the outcome is censored below at zero."""
    if lower is None:
        lower = 0.0 if upper is None else -np.inf
    return Tobit(lower, np.inf if upper is None else upper)
