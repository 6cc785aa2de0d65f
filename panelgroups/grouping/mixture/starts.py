"""Where the mixture's EM sets out from. No start depends on the units' order or their frame."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.own_estimates import OwnMixture, symmetric_root
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.numerics.linalg import apply

_SKETCH = 500  # units on which starts are compared
_HEATS = ((None, 1), (4, 2))  # how many of the best starts go on, and for how many rounds
_SITES = 60  # units whose own estimates are tried as the centre of a new group
_NEW_GROUPS = 3  # of those, how many become starts
_NEW_SHARES = np.array([0.02, 0.1, 0.3])
_SHRINKAGE = 0.2  # in mean units' worth of information; it keeps vague units off the outskirts


def one_group(problem: OwnMixture) -> Parameters:
    n_traits = problem.latent.columns(1).shape[1]
    return Parameters(
        np.zeros((1, len(problem.components.axes))),
        np.zeros((1, n_traits)),
        np.zeros((0, 0)),
        np.zeros(0),
        np.zeros(0 if problem.components.residuals is None else 1),
    )


def _steps(problem: OwnMixture, center: Array) -> tuple[Array, Array]:
    """From a centre towards each unit's own estimate, and the unit's weight."""
    precisions = problem.components.grams[:, :-1, :-1]
    gradient = problem.components.grams[:, :-1, -1] - precisions @ center
    sizes = np.einsum("ijj->i", precisions) / len(center)
    typical = np.median(sizes[sizes > 0])
    steps = np.linalg.solve(
        precisions + _SHRINKAGE * typical * np.eye(len(center)), gradient[:, :, None]
    )
    return steps[:, :, 0], sizes / (sizes + typical)


def canonical_order(problem: OwnMixture) -> Array:
    """Of the units that say something, by their distance from the pooled fit."""
    order = np.argsort(problem.components.grams[:, -1, -1], kind="stable")
    return order[problem.components.ranks[order] > 0]


def _scatter(problem: OwnMixture, posterior: Posterior, group: int) -> Array:
    steps, weights = _steps(problem, posterior.params.centers[group])
    weights = weights * posterior.responsibilities[group] + 1e-300
    return (steps.T * weights) @ steps / weights.sum()


def with_spread(problem: OwnMixture, posterior: Posterior) -> Parameters:
    """The same groups, with half of the own estimates' scatter around them as their spread."""
    shares = posterior.responsibilities.mean(axis=1)
    scatter = sum(share * _scatter(problem, posterior, k) for k, share in enumerate(shares))
    return replace(
        posterior.params,
        root=symmetric_root(problem.components.axes.T @ scatter @ problem.components.axes / 2),
    )


def _splits(
    problem: OwnMixture, posterior: Posterior, group: int, count: int
) -> Iterator[Parameters]:
    """One group as two, along each of the ``count`` directions in which its units scatter most."""
    values, vectors = np.linalg.eigh(_scatter(problem, posterior, group))
    for value, vector in zip(values[::-1][:count], vectors.T[::-1]):
        step = 0.7 * np.sqrt(max(value, 0.0)) * vector
        step *= (
            np.sign(problem.components.grams[-1, :-1, -1] @ step) or 1.0
        )  # a vector's sign is arbitrary
        params = posterior.params.of_groups(np.append(np.arange(len(posterior.weights)), group))
        params.centers[[group, -1]] += [step, -step]
        params.logits[[group, -1], 0] -= np.log(2)
        yield replace(params, root=params.root / 2)


def _additions(problem: OwnMixture, posterior: Posterior) -> Iterator[Parameters]:
    """The groups as they are, and a new one at a unit's own estimate where that gains most.

    A new group with share ``s`` and density ``f`` gains ``sum_i ln(1 - s + s f_i / mixture_i)``.
    Each further start is judged as if the earlier ones had been added, so that they differ.
    """
    params = posterior.params
    log_shares = np.log(posterior.shares + 1e-300)
    mixture = special.logsumexp(
        problem.components.log_kernels(
            posterior.densities.statistics / params.variance, params.centers
        )
        + log_shares,
        axis=0,
    )
    by_fit = np.argsort(mixture, kind="stable")
    places = np.unique((np.linspace(0, 1, _SITES) ** 2 * (len(by_fit) - 1)).astype(int))
    sites = _steps(problem, np.zeros(len(problem.components.axes)))[0][by_fit[places]]
    kernels = problem.components.log_kernels(
        posterior.densities.statistics / params.variance, sites
    )
    peaks = np.maximum(mixture, kernels.max(axis=0))
    shares = _NEW_SHARES[:, None, None]
    added = shares * np.exp(kernels - peaks)  # (shares, sites, units)
    density = np.exp(mixture - peaks) + 1e-300
    for _ in range(_NEW_GROUPS):
        larger = (1 - shares) * density + added
        gains = np.log(larger).sum(axis=2).round(6)
        size, site = np.unravel_index(np.argmax(gains), gains.shape)
        density = larger[size, site]
        start = params.of_groups(np.append(range(len(log_shares)), 0))
        start.centers[-1] = sites[site]
        start.logits[-1, 0] += special.logit(_NEW_SHARES[size]) - np.log(
            posterior.shares[0].mean() + 1e-300
        )
        yield start


def _scattered(
    problem: OwnMixture, like: Parameters, count: int, generator: np.random.Generator
) -> Parameters:
    """Centres at own estimates that are far from each other, as in k-means++."""
    steps, weights = _steps(problem, np.zeros(len(problem.components.axes)))
    chances = weights
    nearest = np.inf
    centers = []
    for _ in range(count):
        totals = np.cumsum(chances + 1e-300)
        centers.append(steps[np.searchsorted(totals, generator.random() * totals[-1])])
        errors = problem.components.scores - apply(problem.components.roots, centers[-1])
        nearest = np.minimum(nearest, (errors**2).sum(axis=1))
        chances = weights * nearest
    return Parameters(
        np.array(centers),
        np.zeros((count, like.logits.shape[1])),
        like.root / 2,
        like.shared,
        like.log_variance,
    )


class Starts:
    """Tries starts for a few rounds on a sketch of a problem that has nothing shared."""

    def __init__(self, problem: OwnMixture, n_init: int, seed: int, is_thorough: bool) -> None:
        """If ``is_thorough``, mixtures with a spread get random starts of their own."""
        order = canonical_order(problem)
        count = min(len(order), _SKETCH)
        units = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        self.sketch = Mixture(problem.components.take(units), problem.latent.take(units))
        self.problem = problem
        self.n_init = n_init
        self.seed = seed
        self.is_thorough = is_thorough

    def one_more(self, fewer: Parameters, plain: Parameters | None) -> list[Parameters]:
        """Starts with a group more than ``fewer``, the most promising first.

        For a mixture with a spread, ``plain`` is the one without, which has had the random starts.
        """
        sketch = self.sketch
        count = len(fewer.centers) + 1
        posterior = sketch.e_step(fewer)
        generator = np.random.default_rng([self.seed, count])
        n_directions = 3 if count == 2 else 1
        candidates = [
            p for k in range(count - 1) for p in _splits(sketch, posterior, k, n_directions)
        ]
        candidates += _additions(sketch, posterior)
        if plain is None or self.is_thorough:
            candidates += [_scattered(sketch, fewer, count, generator) for _ in range(self.n_init)]
        if plain is not None:
            candidates.append(with_spread(sketch, sketch.e_step(plain)))
        return self._ranked(candidates)

    def spread_around(self, plain: Parameters) -> list[Parameters]:
        """The one start that has the groups of ``plain``, and a spread."""
        return self._ranked([with_spread(self.sketch, self.sketch.e_step(plain))])

    def _ranked(self, candidates: list[Parameters]) -> list[Parameters]:
        trials = [self.sketch.e_step(params) for params in candidates]
        for n_kept, n_rounds in _HEATS:
            leaders = [self.sketch.run_em(trial, 0.0, n_rounds)[0] for trial in trials[:n_kept]]
            trials[:n_kept] = sorted(leaders, key=self._misfit)
        return [trial.params for trial in trials]

    def _misfit(self, trial: Posterior) -> float:
        """On all units. It is rounded, so that ties keep the order of the starts."""
        if len(self.problem.components.ranks) > _SKETCH:
            trial = self.problem.e_step(trial.params)
        return -round(trial.log_likelihood, 6)
