"""Labels that are drawn once for each unit, with chances from a multinomial logit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Densities, Kind, LatentModel, Parameters, Posterior


@dataclass(frozen=True)
class Shares:
    """``sum_i w_i ln sum_g share_g(traits_i) f_g(data_i)``."""

    traits: Array | None = None  # (units, traits), starting with ones
    allowed: Array | None = None  # (groups, units): the groups that each unit can be in
    weights: Array | None = None  # of the units in the log-likelihood

    def columns(self, n_units: int) -> Array:
        """(units, columns) of the logit."""
        return np.ones((n_units, 1)) if self.traits is None else self.traits

    def take(self, units: Array) -> "Shares":
        """For the listed units, each of which may be in any group."""
        traits = None if self.traits is None else self.traits[units]
        return Shares(traits, None, None if self.weights is None else self.weights[units])

    def log_shares(self, logits: Array) -> Array:
        index = logits if self.traits is None else logits @ self.traits.T
        index = index - index.max(axis=0)
        return index - np.log(np.exp(index).sum(axis=0))

    def e_step(self, params: Parameters, densities: Densities) -> Posterior:
        """Bayes' rule: ``share_g f_g / sum_h share_h f_h`` for each unit."""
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

    def m_step(self, posterior: Posterior) -> Array:
        """The mean probabilities, or with traits a damped Newton step of the multinomial logit."""
        wanted = posterior.responsibilities
        if self.weights is not None:
            wanted = wanted * self.weights
        if self.traits is None:
            return np.log(wanted.sum(axis=1, keepdims=True) / wanted.shape[1] + 1e-300)
        logits = posterior.params.logits
        if len(logits) == 1:
            return logits
        expected = posterior.shares if self.weights is None else posterior.shares * self.weights
        slope = (wanted - expected)[1:] @ self.traits
        step = np.zeros(logits.shape)
        information = ridged(self.information(posterior.shares))
        step[1:] = np.linalg.solve(information, slope.ravel()).reshape(slope.shape)
        before = np.vdot(wanted, self.log_shares(logits))
        for _ in range(40):
            if np.vdot(wanted, self.log_shares(logits + step)) >= before:
                return logits + step
            step /= 2
        return logits

    def information(self, chances: Array) -> Array:
        """Of the logit, at (groups, units) chances."""
        columns = self.columns(chances.shape[1])
        if self.weights is not None:
            columns = columns * np.sqrt(self.weights)[:, None]
        return logit_information(chances, columns)

    def scores(self, posterior: Posterior) -> Array:
        """``w_i (p_ig - share_ig) z_i``."""
        gaps = (posterior.responsibilities - posterior.shares).T
        if self.weights is not None:
            gaps = gaps * self.weights[:, None]
        return gaps[:, :, None] * self.columns(len(gaps))[:, None, :]


@dataclass(frozen=True)
class Mixture(LatentModel[Kind]):
    latent: Shares = Shares()
    # The chance that each unit lived to enter the data, by which its likelihood is divided.
    entry: "Mixture[Kind] | None" = None

    def e_step(self, params: Parameters) -> Posterior:
        posterior = super().e_step(params)
        if self.entry is None:
            return posterior
        at_entry = self.entry.e_step(params).log_likelihood
        return replace(posterior, log_likelihood=posterior.log_likelihood - at_entry)

    def given(self, labels: Array, n_groups: int) -> "Mixture[Kind]":
        """With each unit held in its group."""
        allowed = labels == np.arange(n_groups)[:, None]
        return replace(self, latent=replace(self.latent, allowed=allowed))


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


def posterior_at_best_shares(log_densities: Array) -> Array:
    """(units, groups), by EM over the shares alone."""
    shares = np.ones(log_densities.shape[1])
    for _ in range(1000):
        chances = special.softmax(log_densities + np.log(shares + 1e-300), axis=1)
        if np.abs(chances.mean(axis=0) - shares).max() < 1e-10:
            break
        shares = chances.mean(axis=0)
    return chances


def relative_entropy(probabilities: Array, weights: Array | None) -> float:
    """``1 - mean sum p ln(1 / p) / ln K``, of (units, groups): one for certain labels."""
    count = probabilities.shape[1]
    if count == 1:
        return np.nan
    # A group at a time, since a register's probabilities may fill the memory.
    entropy = sum(np.average(special.entr(own), 0, weights) for own in probabilities.T)
    return float(1 - entropy / np.log(count))


def share_variances(
    shares: Array, columns: Array, logit_cov: Array, weights: Array | None
) -> Array:
    """Of the means of (units, groups) shares, through the logit and through the traits' draw."""
    weights = np.ones(len(shares)) if weights is None else weights
    weights = weights / weights.sum()
    by_logit = shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None, :])[:, :, 1:]
    slopes = np.einsum("i,igh,it->ght", weights, by_logit, columns).reshape(shares.shape[1], -1)
    of_traits = weights**2 @ (shares - weights @ shares) ** 2
    return np.einsum("ga,ab,gb->g", slopes, logit_cov, slopes) + of_traits
