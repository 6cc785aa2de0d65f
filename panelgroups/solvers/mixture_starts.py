"""Where the mixture's EM sets out from. No start depends on the units' order or their frame."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from panelgroups._linalg import apply
from panelgroups._typing import Array
from panelgroups.solvers.mixture import Point, Posterior, Problem, symmetric_root

_SKETCH = 500  # units on which starts are compared
_TRIAL_ROUNDS = 4
_SITES = 60  # units whose own estimates are tried as the centre of a new group
_NEW_GROUPS = 3  # of those, how many become starts
_NEW_SHARES = np.array([0.02, 0.1, 0.3])
_SHRINKAGE = 0.2  # in mean units' worth of information; it keeps vague units off the outskirts


def one_group(problem: Problem) -> Point:
    n_traits = 1 if problem.traits is None else problem.traits.shape[1]
    return Point(
        np.zeros((1, len(problem.axes))), np.zeros((1, n_traits)), np.zeros((0, 0)), np.zeros(0)
    )


def _steps(problem: Problem, center: Array) -> tuple[Array, Array]:
    """From a centre towards each unit's own estimate, and the unit's weight."""
    precisions = problem.grams[:, :-1, :-1]
    slack = problem.grams[:, :-1, -1] - precisions @ center
    sizes = np.einsum("ijj->i", precisions) / len(center)
    typical = np.median(sizes[sizes > 0])
    steps = np.linalg.solve(
        precisions + _SHRINKAGE * typical * np.eye(len(center)), slack[:, :, None]
    )
    return steps[:, :, 0], sizes / (sizes + typical)


def canonical_order(problem: Problem) -> Array:
    """Of the units that say something, by their distance from the pooled fit."""
    order = np.argsort(problem.grams[:, -1, -1], kind="stable")
    return order[problem.ranks[order] > 0]


def _scatter(problem: Problem, now: Posterior, group: int) -> Array:
    steps, weights = _steps(problem, now.point.centers[group])
    weights = weights * now.probabilities[group] + 1e-300
    return (steps.T * weights) @ steps / weights.sum()


def with_spread(problem: Problem, now: Posterior) -> Point:
    """The same groups, with half of the own estimates' scatter around them as their spread."""
    shares = now.probabilities.mean(axis=1)
    scatter = sum(share * _scatter(problem, now, k) for k, share in enumerate(shares))
    return replace(now.point, root=symmetric_root(problem.axes.T @ scatter @ problem.axes / 2))


def _splits(problem: Problem, now: Posterior, group: int, count: int) -> Iterator[Point]:
    """One group as two, along each of the ``count`` directions in which its units scatter most."""
    values, vectors = np.linalg.eigh(_scatter(problem, now, group))
    for value, vector in zip(values[::-1][:count], vectors.T[::-1]):
        step = 0.7 * np.sqrt(max(value, 0.0)) * vector
        step *= np.sign(problem.grams[-1, :-1, -1] @ step) or 1.0  # a vector's sign is arbitrary
        point = now.point.of_groups(np.append(np.arange(len(now.weights)), group))
        point.centers[[group, -1]] += [step, -step]
        point.logits[[group, -1], 0] -= np.log(2)
        yield replace(point, root=point.root / 2)


def _additions(problem: Problem, now: Posterior) -> Iterator[Point]:
    """The groups as they are, and a new one at a unit's own estimate where that gains most.

    A new group with share ``s`` and density ``f`` gains ``sum_i ln(1 - s + s f_i / mixture_i)``.
    Each further start is judged as if the earlier ones had been added, so that they differ.
    """
    point, log_shares = now.point, np.log(now.shares + 1e-300)
    mixture = special.logsumexp(problem.log_kernels(now.grams, point.centers) + log_shares, axis=0)
    by_fit = np.argsort(mixture, kind="stable")
    places = np.unique((np.linspace(0, 1, _SITES) ** 2 * (len(by_fit) - 1)).astype(int))
    sites = _steps(problem, np.zeros(len(problem.axes)))[0][by_fit[places]]
    kernels, shares = problem.log_kernels(now.grams, sites), _NEW_SHARES[:, None, None]
    for _ in range(_NEW_GROUPS):
        widened = np.logaddexp(np.log1p(-shares) + mixture, np.log(shares) + kernels)
        size, site = np.unravel_index(np.argmax(widened.sum(axis=2).round(6)), widened.shape[:2])
        mixture, start = widened[size, site], point.of_groups(np.append(range(len(log_shares)), 0))
        start.centers[-1] = sites[site]
        start.logits[-1, 0] += special.logit(_NEW_SHARES[size]) - np.log(
            now.shares[0].mean() + 1e-300
        )
        yield start


def _scattered(problem: Problem, like: Point, count: int, generator: np.random.Generator) -> Point:
    """Centres at own estimates that are far from each other, as in k-means++."""
    steps, weights = _steps(problem, np.zeros(len(problem.axes)))
    chances, nearest, centers = weights, np.inf, []
    for _ in range(count):
        totals = np.cumsum(chances + 1e-300)
        centers.append(steps[np.searchsorted(totals, generator.random() * totals[-1])])
        errors = problem.scores - apply(problem.roots, centers[-1])
        nearest = np.minimum(nearest, (errors**2).sum(axis=1))
        chances = weights * nearest
    return Point(
        np.array(centers), np.zeros((count, like.logits.shape[1])), like.root / 2, like.shared
    )


class Starts:
    """Tries starts for a few rounds on a sketch of a problem that has nothing shared."""

    def __init__(self, problem: Problem, n_init: int, seed: int) -> None:
        order = canonical_order(problem)
        count = min(len(order), _SKETCH)
        self.sketch = problem.take(
            order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        )
        self.problem, self.n_init, self.seed = problem, n_init, seed

    def one_more(self, fewer: Point, plain: Point | None) -> list[Point]:
        """The most promising starts with a group more than ``fewer``, the best first.

        For a mixture with a spread, ``plain`` is the one without, which has had the random starts.
        """
        sketch, count = self.sketch, len(fewer.centers) + 1
        now, generator = sketch.expect(fewer), np.random.default_rng([self.seed, count])
        n_directions = 3 if count == 2 else 1
        points = [p for k in range(count - 1) for p in _splits(sketch, now, k, n_directions)]
        points += _additions(sketch, now)
        if plain is None:
            points += [_scattered(sketch, fewer, count, generator) for _ in range(self.n_init)]
        else:
            points.append(with_spread(sketch, sketch.expect(plain)))
        trials = [
            sketch.climb(sketch.expect(point), 0.0, _TRIAL_ROUNDS)[0].point for point in points
        ]
        return sorted(trials, key=lambda point: -round(self.problem.expect(point).value, 6))
