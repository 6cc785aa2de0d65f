"""The density of one row, as a function of its predictor and of a second index.

The second index is the log of a scale or of a dispersion, or the log odds of a sure zero.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.series import Series
from panelgroups.losses.families import Family, Poisson, Probit, Tobit

MAX_INDEX = 60.0  # keeps a mean finite on the way to a maximum
MIN_LOG_DISPERSION = -14.0  # below it the negative binomial is the Poisson but for rounding


@dataclass(frozen=True)
class RowTerms:
    """The log density, its slopes in the two indices, and minus its second derivatives."""

    value: Array
    first: Array
    first_first: Array
    second: Array | None = None
    first_second: Array | None = None
    second_second: Array | None = None


@dataclass(frozen=True)
class RowFamily:
    """A family without a second index."""

    base: Family
    second_name = ""  # of the one parameter behind the second index, if it is one

    def arranged(self, series: Series) -> Series:
        """The rows in the form that ``terms`` and the kernels take."""
        return series

    def constants(self, series: Series) -> Array:
        """By row, the part of the log density that ``terms`` leaves out."""
        return np.zeros(len(series.y))

    def among(self, places: Array, size: int) -> "RowFamily":
        """For a series in which its coefficients have these places among that many."""
        return self

    def drawn(self, series: Series, coefs: Array, generator: np.random.Generator) -> Array:
        """A new outcome, from (rows, d) coefficients."""
        return self.draw(*series.row_indices(coefs), generator)

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        found = self.base.derivatives(y, index, 1.0)
        return RowTerms(found.value, found.score, found.curvature)

    def mean(self, index: Array, second: Array) -> Array:
        return self.base.mean(index, 1.0)

    def draw(self, index: Array, second: Array, generator: np.random.Generator) -> Array:
        mean = self.base.mean(np.minimum(index, 20.0), 1.0)
        if isinstance(self.base, Poisson):
            return 1.0 * generator.poisson(mean)
        return 1.0 * (generator.random(len(mean)) < mean)


@dataclass(frozen=True)
class Normal(RowFamily):
    """With ``ln sigma`` as the second index, and censoring at any finite points of ``base``."""

    base: Tobit
    second_name = "sigma"

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        scale = np.exp(np.clip(second, -200, 200))
        is_censored = np.isfinite([self.base.lower, self.base.upper]).any()
        side = self.base.bound(y) if is_censored else np.zeros(1)
        z = (y - index) / scale
        value = -(z**2 + np.log(2 * np.pi)) / 2 - second
        slope = z
        curvature = np.ones(z.shape)
        if side.any():
            tail = Probit().derivatives(1.0 * (side > 0), -z, 1.0)
            value = np.where(side == 0, value, tail.value)
            slope = np.where(side == 0, slope, tail.score)
            curvature = np.where(side == 0, curvature, tail.curvature)
        mixed = curvature * z + slope
        return RowTerms(
            value,
            slope / scale,
            curvature / scale**2,
            slope * z - (side == 0),
            mixed / scale,
            mixed * z,
        )

    def mean(self, index: Array, second: Array) -> Array:
        return self.base.mean(index, cast(float, np.exp(second)))  # it broadcasts

    def draw(self, index: Array, second: Array, generator: np.random.Generator) -> Array:
        latent = index + np.exp(second) * generator.normal(size=len(index))
        return np.clip(latent, self.base.lower, self.base.upper)


@dataclass(frozen=True)
class NegativeBinomial(RowFamily):
    """With variance ``mu + alpha mu^2``, and ``ln alpha`` as the second index."""

    second_name = "alpha"

    @staticmethod
    def gamma_terms(y: Array, size: float) -> tuple[Array, Array, Array]:
        """``ln Gamma(y + size) / (Gamma(size) y!)``, and its two derivatives in the size."""
        if y.max(initial=0) < len(y) and (y == y.round()).all():  # a table is quicker than a sort
            counts = np.arange(y.max(initial=0) + 1)
            place = y.astype(np.int64)
        else:
            counts, place = np.unique(y, return_inverse=True)
        rises = special.gammaln(counts + size) - special.gammaln(size) - special.gammaln(counts + 1)
        slopes = special.digamma(counts + size) - special.digamma(size)
        bends = special.polygamma(1, counts + size) - special.polygamma(1, size)
        return rises[place], slopes[place], bends[place]

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        size = float(np.exp(-np.clip(second.flat[0], MIN_LOG_DISPERSION, 20)))
        index = np.minimum(index, MAX_INDEX)
        mean = np.exp(index)
        total = size + mean
        log_ratio = np.log1p(mean / size)
        rises, slopes, bends = self.gamma_terms(y, size)
        value = rises + y * (index - np.log(size)) - (y + size) * log_ratio
        by_size = slopes - log_ratio + (mean - y) / total
        bend = bends + mean / (size * total) - (mean - y) / total**2
        return RowTerms(
            value,
            size * (y - mean) / total,
            size * mean * (y + size) / total**2,
            -size * by_size,
            size * mean * (y - mean) / total**2,
            -size * by_size - size**2 * bend,
        )

    def draw(self, index: Array, second: Array, generator: np.random.Generator) -> Array:
        alpha = np.exp(np.maximum(second, MIN_LOG_DISPERSION))
        return 1.0 * generator.poisson(
            np.exp(np.minimum(index, 20.0)) * generator.gamma(1 / alpha, alpha)
        )


@dataclass(frozen=True)
class ZeroInflated(RowFamily):
    """A Poisson count or, with log odds of the second index, a sure zero."""

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        index = np.minimum(index, MAX_INDEX)
        mean = np.exp(index)
        counted = y * index - mean - special.gammaln(y + 1)
        either = np.where(y == 0, np.logaddexp(second, counted), counted)
        is_count = np.exp(counted - either)  # given the row
        doubt = is_count * (1 - is_count)
        sure = special.expit(second)
        return RowTerms(
            either - np.logaddexp(0, second),
            is_count * (y - mean),
            is_count * mean - doubt * (y - mean) ** 2,
            1 - is_count - sure,
            doubt * (y - mean),
            sure * (1 - sure) - doubt,
        )

    def mean(self, index: Array, second: Array) -> Array:
        return self.base.mean(index, 1.0) * special.expit(-second)

    def draw(self, index: Array, second: Array, generator: np.random.Generator) -> Array:
        return super().draw(index, second, generator) * (
            generator.random(len(index)) > special.expit(second)
        )


@dataclass(frozen=True)
class Binomial(RowFamily):
    """A logit for each of a row's trials. The outcome is the share of successes."""

    def arranged(self, series: Series) -> Series:
        if series.trials is None:
            return series
        return replace(series, weights=series.weights * series.trials, trials=None)

    def constants(self, series: Series) -> Array:
        """The log of the binomial coefficient."""
        if series.trials is None:
            return super().constants(series)
        successes = series.y * series.trials
        failures = series.trials - successes
        return -np.log1p(series.trials) - special.betaln(successes + 1, failures + 1)

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        chance = special.expit(index)
        value = y * index - np.logaddexp(0, index)
        return RowTerms(value, y - chance, chance * special.expit(-index))

    def drawn(self, series: Series, coefs: Array, generator: np.random.Generator) -> Array:
        trials = np.asarray(series.trials).astype(np.int64)
        return generator.binomial(trials, special.expit(series.row_indices(coefs)[0])) / trials


@dataclass(frozen=True)
class Weibull(RowFamily):
    """A time ``T`` with the cumulative hazard ``(a T)^b``; the outcome marks an event.

    The predictor is ``ln a`` with the offset ``ln T``, and the second index is ``ln b``.
    """

    second_name = "shape"

    def constants(self, series: Series) -> Array:
        return -series.y * series.offset

    def terms(self, y: Array, index: Array, second: Array) -> RowTerms:
        shape = np.exp(second)
        log_hazard = shape * index
        hazard = np.exp(np.minimum(log_hazard, MAX_INDEX))
        surprise = y - hazard
        return RowTerms(
            y * (second + log_hazard) - hazard,
            shape * surprise,
            shape**2 * hazard,
            y + log_hazard * surprise,
            shape * (hazard * log_hazard - surprise),
            log_hazard * (hazard * log_hazard - surprise),
        )
