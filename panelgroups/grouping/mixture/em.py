"""Maximum likelihood for a finite mixture, by EM.

The loop owns the shares and the acceleration. What a group is belongs to its ``Components``.
Arrays over groups and units have the groups first.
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


Kind = TypeVar("Kind", bound=Components)


@dataclass(frozen=True)
class Mixture(Generic[Kind]):
    """``sum_i ln sum_g share_g(traits_i) f_g(data_i)``, with shares from a multinomial logit."""

    components: Kind
    traits: Array | None = None  # (units, traits), starting with ones
    allowed: Array | None = None  # (groups, units): the groups that each unit can be in
    weights: Array | None = None  # of the units in the log-likelihood

    def log_shares(self, logits: Array) -> Array:
        index = logits if self.traits is None else logits @ self.traits.T
        index = index - index.max(axis=0)
        return index - np.log(np.exp(index).sum(axis=0))

    def e_step(self, params: Parameters) -> Posterior:
        """Bayes' rule: ``share_g f_g / sum_h share_h f_h`` for each unit."""
        densities = self.components.log_prob(params)
        log_shares = self.log_shares(params.logits)
        joint = log_shares + densities.log_prob
        if self.allowed is not None:
            joint[~self.allowed] = -np.inf
        largest = joint.max(axis=0)
        responsibilities = np.exp(joint - largest)
        totals = responsibilities.sum(axis=0)
        responsibilities /= totals
        by_unit = largest + np.log(totals)
        if self.weights is not None:
            by_unit *= self.weights
        log_likelihood = float(by_unit.sum()) + densities.offset
        return Posterior(params, log_likelihood, np.exp(log_shares), responsibilities, densities)

    def m_step(self, posterior: Posterior) -> Parameters:
        return replace(self.components.m_step(posterior), logits=self._next_logits(posterior))

    def _next_logits(self, posterior: Posterior) -> Array:
        """The mean probabilities, or with traits a damped Newton step of the multinomial logit."""
        if self.traits is None:
            return np.log(
                posterior.responsibilities.sum(axis=1, keepdims=True)
                / posterior.responsibilities.shape[1]
                + 1e-300
            )
        logits = posterior.params.logits
        wanted = posterior.responsibilities
        if len(logits) == 1:
            return logits
        slope = (wanted - posterior.shares)[1:] @ self.traits
        step = np.zeros(logits.shape)
        information = ridged(logit_information(posterior.shares, self.traits))
        step[1:] = np.linalg.solve(information, slope.ravel()).reshape(slope.shape)
        before = np.vdot(wanted, self.log_shares(logits))
        for _ in range(40):
            if np.vdot(wanted, self.log_shares(logits + step)) >= before:
                return logits + step
            step /= 2
        return logits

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


def drawn_labels(shares: Array, generator: np.random.Generator) -> Array:
    """A group for each unit, from (groups, units) chances."""
    return (generator.random(shares.shape[1]) > np.cumsum(shares, axis=0)[:-1]).sum(axis=0)


def logit_information(shares: Array, traits: Array) -> Array:
    """Of a multinomial logit whose base is the first group."""
    products = shares[1:].T[:, :, None] * traits[:, None, :]
    information = -np.tensordot(products, products, (0, 0))
    for group in range(len(information)):
        information[group, :, group] += products[:, group].T @ traits
    return information.reshape(products[0].size, -1)


def ridged(matrices: Array) -> Array:
    """A step that these solve for still climbs, and leaves alone what is undetermined."""
    sizes = np.einsum("...jj->...", matrices)[..., None, None]
    return matrices + (1e-12 * sizes + 1e-100) * np.eye(matrices.shape[-1])
