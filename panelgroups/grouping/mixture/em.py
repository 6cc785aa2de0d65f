"""Maximum likelihood for a finite mixture, by EM.

The loop owns the acceleration. What a group is belongs to its ``Components``, and how units come to
be in one to a ``Latent``. Arrays over groups and units have the groups first.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from panelgroups._typing import Array


@dataclass(frozen=True)
class Parameters:
    """A mixture's parameters, in coordinates that make them about equally precise."""

    centers: Array  # (groups, p)
    logits: Array  # (groups, traits)
    root: Array  # symmetric, with ``S = axes root root axes'``; empty without a spread
    shared: Array
    # The log of the error variance over its first estimate; empty where that is held.
    log_variance: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def variance(self) -> float:
        return float(np.exp(self.log_variance.sum()))

    @cached_property
    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self._parts])

    @property
    def _parts(self) -> tuple[Array, ...]:
        return self.centers, self.logits, self.root, self.shared, self.log_variance

    def at(self, flat: Array) -> "Parameters":
        parts = []
        first = 0
        for part in self._parts:
            parts.append(flat[first : (first := first + part.size)].reshape(part.shape))
        return Parameters(*parts)

    def of_groups(self, groups: Array) -> "Parameters":
        return replace(self, centers=self.centers[groups], logits=self.logits[groups])


@dataclass(frozen=True)
class Densities:
    """What the components say of each unit at some parameters."""

    log_prob: Array  # (groups, units)
    offset: float  # the part of the log-likelihood that is the same in every group
    statistics: Array  # whatever the M-step would otherwise work out again
    precisions: Array | None = None  # (groups, units): of each unit's noise, under heavy tails


@dataclass(frozen=True)
class Posterior:
    """The outcome of an E-step."""

    params: Parameters
    log_likelihood: float  # up to a constant of the components
    shares: Array  # (groups, units), or one column for all units if they have no traits
    responsibilities: Array  # (groups, units)
    densities: Densities

    @cached_property
    def weights(self) -> Array:
        """(groups, units): each unit's weight in each group's M-step."""
        if self.densities.precisions is None:
            return self.responsibilities
        return self.responsibilities * self.densities.precisions


class Components(Protocol):
    """The distribution of a unit's data in each group."""

    def log_prob(self, params: Parameters) -> Densities: ...

    def m_step(self, posterior: Posterior) -> Parameters:
        """Parameters that raise the expected complete log-likelihood; the logits stay."""


class Latent(Protocol):
    """The distribution of the labels, whose parameters are ``logits``."""

    def e_step(self, params: Parameters, densities: Densities) -> Posterior:
        """The log-likelihood, and the labels' probabilities given the data."""

    def m_step(self, posterior: Posterior) -> Array:
        """Logits that raise the expected complete log-likelihood."""


Kind = TypeVar("Kind", bound=Components)


@dataclass(frozen=True)
class LatentModel(Generic[Kind]):
    """The likelihood of data whose groups are hidden."""

    components: Kind
    latent: Latent

    def e_step(self, params: Parameters) -> Posterior:
        return self.latent.e_step(params, self.components.log_prob(params))

    def m_step(self, posterior: Posterior) -> Parameters:
        return replace(self.components.m_step(posterior), logits=self.latent.m_step(posterior))

    def _one_step(self, posterior: Posterior) -> tuple[Parameters, float, Parameters]:
        """The next parameters, their log-likelihood, and the ones after. A posterior is large."""
        first = self.e_step(self.m_step(posterior))
        return first.params, first.log_likelihood, self.m_step(first)

    def run_em(
        self, posterior: Posterior, tolerance: float, max_rounds: int
    ) -> tuple[Posterior, bool]:
        """EM, extrapolated as by Varadhan and Roland (2008) wherever that does better.

        Also says whether a round has gained less than ``tolerance``.
        """
        longest = 4.0
        for _ in range(max_rounds):
            first, first_height, second = self._one_step(posterior)
            start = posterior.params.flat
            change = first.flat - start
            bend = second.flat - first.flat - change
            length = min(np.sqrt(change @ change / (bend @ bend + 1e-300)), longest)
            best = None
            if length > 1:
                leap = second.at(start + 2 * length * change + length**2 * bend)
                best = self.e_step(self.m_step(self.e_step(leap)))
            if best is None or not best.log_likelihood >= first_height:
                del best  # before another as large is made
                best = self.e_step(second)
                longest = max(longest / 4, 4.0)
            elif length == longest:
                longest *= 4
            gain = best.log_likelihood - posterior.log_likelihood
            if gain >= 0:
                posterior = best
            if not gain >= tolerance:
                return posterior, True
        return posterior, False
