"""Components that are sums of outcomes' likelihoods, and EM accelerated by Newton's method.

With ``C`` the information of the complete data and ``M`` that which the unknown labels take away, a
step solves with ``C - t M``. At ``t = 0`` it is EM with one Newton step for its M-step, and at
``t = 1`` Newton's method on the mixture itself (Louis, 1982).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Densities, LatentModel, Parameters, Posterior
from panelgroups.grouping.mixture.outcomes import Outcome
from panelgroups.grouping.mixture.restrictions import Restrictions
from panelgroups.grouping.mixture.series import distinct, hashed
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.grouping.mixture.spread import Integrated

_BLENDS = (1.0, 0.95, 0.8, 0.5, 0.0)  # values of t, tried in turn
_RIDGE = 1e-10  # of the mean information; it only stops a coefficient that runs to infinity
# A climb is hopeless if so many times the gain of its recent steps would not reach what is needed.
# That holds only near a maximum: from a fresh start, a climb may cross a long plateau.
_HOPE = 30
_RECENT = 2
_FEW_KINDS = 0.5  # of the units, up to which each kind of unit is worked out once
_LONGEST_STEP = 8.0  # in any coefficient of standardised columns


@dataclass(frozen=True)
class Outcomes:
    """Independent given the group. ``places`` has each one's positions in (own, shared)."""

    parts: tuple[Outcome, ...]
    places: tuple[Array, ...]
    restrictions: Restrictions = Restrictions()

    def all_coefs(self, params: Parameters) -> Array:
        """(groups, own + shared)."""
        shared = params.shared[None].repeat(len(params.centers), axis=0)
        return self.restrictions.floored(np.concatenate([params.centers, shared], axis=1))

    def coefs(self, params: Parameters) -> list[Array]:
        every = self.all_coefs(params)
        return [every[:, at] for at in self.places]

    def log_prob(self, params: Parameters) -> Densities:
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then turned down
            parts = [part.log_prob(coefs) for part, coefs in zip(self.parts, self.coefs(params))]
        log_prob = np.ascontiguousarray(sum(parts[1:], parts[0]))
        log_prob[~np.isfinite(log_prob)] = -1e100
        return Densities(log_prob, 0.0, log_prob[:0])

    def derivatives(self, params: Parameters, weights: Array) -> tuple[Array, Array]:
        """As ``Outcome.derivatives``, over a group's own coefficients and all shared ones."""
        size = params.centers.shape[1] + len(params.shared)
        if len(self.parts) == 1 and len(self.places[0]) == size:
            scores, information = self.parts[0].derivatives(self.coefs(params)[0], weights)
        else:
            scores = np.zeros((*weights.shape, size))
            information = np.zeros((len(weights), size, size))
            for part, coefs, at in zip(self.parts, self.coefs(params), self.places):
                own_scores, own_information = part.derivatives(coefs, weights)
                scores[:, :, at] += own_scores
                information[:, at[:, None], at] += own_information
        for place, floor in self.restrictions.floors.items():
            is_held = params.centers[:, place] <= floor
            scores[is_held, :, place] = 0.0
            information[is_held, place] = 0.0
            information[is_held, :, place] = 0.0
        return scores, information

    def m_step(self, posterior: Posterior) -> Parameters:
        return self.fitted_to(posterior.params, posterior.responsibilities, posterior.densities)[0]

    def fitted_to(
        self, params: Parameters, weights: Array, densities: Densities
    ) -> tuple[Parameters, Densities]:
        """A Newton step on the sum of log densities times ``weights``, halved until it rises."""
        with np.errstate(all="ignore"):
            scores, by_group = self.derivatives(params, weights)
        size = params.centers.size + len(params.shared)
        gradient = np.zeros(size)
        information = np.zeros((size, size))
        for group, at in enumerate(group_places(params)):
            gradient[at] += weights[group] @ scores[group]
            information[at[:, None], at] += by_group[group]
        step = newton_step(information, gradient, self.restrictions.free(params, 0), True)
        before = np.vdot(weights, densities.log_prob)
        for length in () if step is None else 0.5 ** np.arange(30):
            trial = with_step(params, length * step)
            found = self.log_prob(trial)
            if np.vdot(weights, found.log_prob) >= before:
                return trial, found
        return params, densities

    def fitted(self, params: Parameters, weights: Array, steps: int) -> Parameters:
        """After that many such steps."""
        densities = self.log_prob(params)
        for _ in range(steps):
            params, densities = self.fitted_to(params, weights, densities)
        return params

    def take(self, entities: Array) -> "Outcomes":
        parts = tuple(replace(part, series=part.series.take(entities)) for part in self.parts)
        return replace(self, parts=parts)

    def changed(self, **fields: Any) -> "Outcomes":
        """With other fields in the parts that are integrated."""
        parts = (
            replace(part, **fields) if isinstance(part, Integrated) else part for part in self.parts
        )
        return replace(self, parts=tuple(parts))

    @property
    def has_spread(self) -> bool:
        return any(isinstance(part, Integrated) and part.axes is not None for part in self.parts)


def group_places(params: Parameters) -> Array:
    """(groups, own + shared): the places of each one's coefficients among all the groups'."""
    own = np.arange(params.centers.size).reshape(params.centers.shape)
    shared = params.centers.size + np.arange(len(params.shared))
    return np.hstack([own, np.tile(shared, (len(own), 1))])


def with_step(params: Parameters, step: Array) -> Parameters:
    """With the centres and the shared coefficients moved by the start of ``step``."""
    size = params.centers.size
    centers = params.centers + step[:size].reshape(params.centers.shape)
    return replace(
        params, centers=centers, shared=params.shared + step[size : size + len(params.shared)]
    )


class NewtonTerms(ABC):
    """Derivatives of a log-likelihood in its free parameters."""

    scores: Array  # (units, parameters), times the units' weights
    gradient: Array
    complete: Array  # the information, were the labels known
    missing: Array  # what not knowing them takes from it
    free: Array | None  # see ``Restrictions.free``

    @abstractmethod
    def moved(self, step: Array) -> Parameters: ...

    @cached_property
    def observed(self) -> Array:
        return self.complete - self.missing

    def step(self, blend: float) -> Array | None:
        """None where the blend is not positive definite. EM's own is made so."""
        matrix = self.complete - blend * self.missing
        return newton_step(matrix, self.gradient, self.free, must_climb=not blend)


class Slopes(NewtonTerms):
    """Derivatives in the free parameters: centres, shared ones, then later groups' logits."""

    def __init__(self, mixture: Mixture[Outcomes], posterior: Posterior) -> None:
        self.params = params = posterior.params
        chances = posterior.responsibilities
        count = len(params.centers)
        n_units = chances.shape[1]
        weights = mixture.latent.weights
        self.weights = np.ones(n_units) if weights is None else weights
        traits = mixture.latent.columns(n_units)
        own, information = mixture.components.derivatives(params, chances * self.weights)
        first_logit = params.centers.size + len(params.shared)
        total = first_logit + (count - 1) * traits.shape[1]
        width = traits.shape[1]
        # Scores up to a term that is the same in every group, and so leaves their variance alone.
        rows = np.empty((count, own.shape[2] + width, n_units))  # numpy is quick along long axes
        rows[:, :-width] = np.swapaxes(own, 1, 2)
        rows[:, -width:] = traits.T
        rows[0, -width:] = 0.0
        weighted = rows * (chances * self.weights)[:, None]
        placing = _placing(*params.centers.shape, len(params.shared), width)
        of_coefs = placing[:, :-width]
        self.complete = (np.swapaxes(of_coefs, 1, 2) @ information @ of_coefs).sum(axis=0)
        second_moments = np.swapaxes(placing, 1, 2) @ (weighted @ np.swapaxes(rows, 1, 2)) @ placing
        n_own = params.centers.shape[1]
        scores = np.concatenate(
            [
                weighted[:, :n_own].reshape(-1, n_units),
                weighted[:, n_own:-width].sum(axis=0),
                weighted[1:, -width:].reshape(-1, n_units),
            ]
        )
        unweighted = scores if weights is None else scores / self.weights
        self.missing = second_moments.sum(axis=0) - scores @ unweighted.T
        if count > 1:
            expected = (posterior.shares[1:, None] * traits.T).reshape(-1, n_units)
            weighted = expected * self.weights
            scores[first_logit:] -= weighted
            of_logits = -weighted @ expected.T
            for first in range(0, len(expected), width):
                block = slice(first, first + width)
                of_logits[block, block] += weighted[block] @ traits
            self.complete[first_logit:, first_logit:] = of_logits
        self.scores = scores.T
        if mixture.entry is not None:
            at_entry = Slopes(mixture.entry, mixture.entry.e_step(params))
            self.scores -= at_entry.scores
            self.complete -= at_entry.observed
        self.gradient = self.scores.sum(axis=0)
        self.free = mixture.components.restrictions.free(params, total - first_logit)

    def moved(self, step: Array) -> Parameters:
        logits = self.params.logits.copy()
        logits[1:] += step[len(step) - logits[1:].size :].reshape(logits[1:].shape)
        return replace(with_step(self.params, step), logits=logits)


@lru_cache(maxsize=32)
def _placing(count: int, n_own: int, n_shared: int, width: int) -> Array:
    """(groups, own + shared + logits, free parameters): ones where each group's are among all."""
    first_logit = count * n_own + n_shared
    found = np.zeros((count, n_own + n_shared + width, first_logit + (count - 1) * width))
    for group, own in enumerate(found):
        own[:n_own, group * n_own :][:, :n_own] = np.eye(n_own)
        own[n_own:-width, count * n_own : first_logit] = np.eye(n_shared)
        if group:
            own[-width:, first_logit + (group - 1) * width :][:, :width] = np.eye(width)
    return found


def newton_step(
    matrix: Array, gradient: Array, free: Array | None, must_climb: bool
) -> Array | None:
    """Within the span of ``free``. None for an indefinite matrix, unless it ``must_climb``."""
    if not np.isfinite(matrix).all():
        return None
    if free is not None:
        matrix = free.T @ matrix @ free
        gradient = gradient @ free
    ridge = _RIDGE * np.abs(matrix.diagonal()).mean() + 1e-300
    factor, failed = lapack.dpotrf(matrix + ridge * np.eye(len(matrix)))
    if not failed:
        step = lapack.dpotrs(factor, gradient)[0]
    elif must_climb:
        sizes, axes = np.linalg.eigh(matrix)
        step = axes @ (gradient @ axes / (np.abs(sizes) + 1e4 * ridge))
    else:
        return None
    if free is not None:
        step = free @ step
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)


def of_units(mixture: Mixture[Outcomes], units: Array) -> Mixture[Outcomes]:
    """For the listed units, each of which may be in any group."""
    entry = None if mixture.entry is None else of_units(mixture.entry, units)
    return Mixture(mixture.components.take(units), mixture.latent.take(units), entry)


@dataclass(frozen=True)
class Kinds:
    """The same likelihood from one unit of each kind, with the weight of all that are like it."""

    mixture: Mixture[Outcomes]
    which: Array  # the kind of each unit

    def expanded(self, posterior: Posterior) -> Posterior:
        def by_unit(values: Array) -> Array:
            return values.take(self.which, axis=1)

        densities = replace(posterior.densities, log_prob=by_unit(posterior.densities.log_prob))
        has_traits = self.mixture.latent.traits is not None
        return replace(
            posterior,
            shares=by_unit(posterior.shares) if has_traits else posterior.shares,
            responsibilities=by_unit(posterior.responsibilities),
            densities=densities,
        )


def kinds_of(mixture: Mixture[Outcomes]) -> Kinds | None:
    """None unless series repeat, as discrete ones do. It is remembered with the mixture."""
    if "_kinds" not in vars(mixture):
        vars(mixture)["_kinds"] = _find_kinds(mixture)
    return vars(mixture)["_kinds"]


def _find_kinds(mixture: Mixture[Outcomes]) -> Kinds | None:
    latent = mixture.latent
    if mixture.entry is not None or latent.allowed is not None:
        return None
    traits = [] if latent.traits is None else list(latent.traits.T)
    units, which = distinct(
        hashed([*(part.series.keys for part in mixture.components.parts), *traits])
    )
    if len(units) > _FEW_KINDS * len(which):
        return None
    few = of_units(mixture, units)
    weights = 1.0 * np.bincount(which, latent.weights)
    return Kinds(replace(few, latent=replace(few.latent, weights=weights)), which)


def maximise(
    mixture: LatentModel[Outcomes],
    params: Parameters,
    tolerance: float,
    max_steps: int,
    terms: Callable[[Any, Any], NewtonTerms] = Slopes,
    needed: float = -np.inf,
    rounding: float = 0.0,
) -> tuple[Posterior, bool]:
    """Also says whether a step has gained under ``tolerance``, or ``needed`` is out of reach.

    The tolerance is at least the share ``rounding`` of the log-likelihood.
    """
    if isinstance(mixture, Mixture) and (kinds := kinds_of(mixture)) is not None:
        posterior, converged = maximise(kinds.mixture, params, tolerance, max_steps, terms, needed)
        return kinds.expanded(posterior), converged
    heights: list[float] = []
    posterior = mixture.e_step(mixture.components.restrictions.imposed(params))
    tolerance = max(tolerance, rounding * abs(posterior.log_likelihood))
    for _ in range(max_steps):
        with np.errstate(all="ignore"):
            slopes = terms(mixture, posterior)
        better, blend = _step(mixture, posterior, slopes, tolerance)
        gain = better.log_likelihood - posterior.log_likelihood
        posterior = better
        if gain < (tolerance if blend == 1 else tolerance / 20):  # EM's steps are short
            return posterior, True
        heights.append(posterior.log_likelihood)
        if (
            len(heights) > _RECENT
            and heights[-1] + _HOPE * (heights[-1] - heights[-1 - _RECENT]) < needed
        ):
            return posterior, True
    return posterior, False


def _step(
    mixture: LatentModel[Outcomes], posterior: Posterior, slopes: NewtonTerms, tolerance: float
) -> tuple[Posterior, float]:
    for blend in _BLENDS if len(posterior.params.centers) > 1 else (0.0,):
        if (step := slopes.step(blend)) is None:
            continue
        for halvings in range(2 if blend else 30):
            trial = mixture.e_step(slopes.moved(step / 2**halvings))
            if trial.log_likelihood >= posterior.log_likelihood:
                return trial, blend
            if step @ slopes.gradient / 2**halvings < tolerance:  # a shorter one gains nothing
                break
    return posterior, 0.0
