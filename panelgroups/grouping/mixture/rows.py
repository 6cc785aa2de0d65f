"""The density of one row, as a function of its predictor and of a second index.

The second index is the log of a scale or of a dispersion, or the log odds of a sure zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.losses.families import Family, Logit, Poisson, Probit, Tobit, tobit_for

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
        side = self.base.bound(y)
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
        return self.base.mean(index, float(np.exp(second.flat[0])))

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


FAMILIES = ("gaussian", "logit", "probit", "poisson", "tobit", "negbin", "zip")


def row_family(name: str, lower: float | None, upper: float | None) -> RowFamily:
    if name in ("gaussian", "tobit"):
        return Normal(Tobit(-np.inf, np.inf) if name == "gaussian" else tobit_for(lower, upper))
    if name in ("logit", "probit"):
        return RowFamily(Logit() if name == "logit" else Probit())
    return {"poisson": RowFamily, "negbin": NegativeBinomial, "zip": ZeroInflated}[name](Poisson())
