"""The maximum for each number of latent classes, from many starts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise, permutations, product
from typing import cast

import numpy as np

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.newton import Outcomes, maximise, of_units
from panelgroups.grouping.mixture.outcomes import Independent
from panelgroups.grouping.mixture.quadrature import SKETCHY
from panelgroups.grouping.mixture.rows import ZeroInflated
from panelgroups.grouping.mixture.shares import Mixture, drawn_labels
from panelgroups.grouping.mixture.spread import Integrated, spread_of
from panelgroups.numerics.parallel import parallel_map

_SKETCH = 2000  # entities on which the starts are run
_SKETCH_OF_INTEGRALS = 800  # where each costs ten times as much
_ROUGH = 1e-3  # gain in log-likelihood at which a start is good enough to compare
_ROUGH_INTEGRAL = 0.03  # the same where a rough rule integrates, which has no more digits
_EXACT = 1e-8
_SAME_MAXIMUM = 0.05
_START_STEPS = 40
_SKETCH_ERROR = 0.02  # in an entity's log density
_BURST = 3  # steps
_HOPE = 10  # further bursts like the last
_TRIAL_STEPS = 2
_FINALISTS = 3
_RESHAPINGS = 4
_SEEDS = 3  # maxima without restrictions from which those with them are sought
_SHUFFLES = 5040  # orders of the groups that are looked at: all those of seven
_MOST_ORDERS = 120  # and that become starts: all those of five
_HALF_GAP = 0.85  # deviations; two such halves leave a quarter of the variance to the spread
_SOFTNESS = 0.02  # of an entity's weight that a start leaves in the other groups


@dataclass(frozen=True)
class Maximum:
    posterior: Posterior
    converged: bool
    n_starts: int
    n_best: int  # of them reached this maximum


class Path:
    """Each count of groups starts from the one before, by splitting a group, and at random."""

    def __init__(
        self,
        mixture: Mixture[Outcomes],
        start: Parameters,
        n_init: int,
        max_iter: int,
        seed: int,
        n_jobs: int = 1,
    ) -> None:
        self._n_jobs = n_jobs
        self._mixture = mixture
        self._n_init = n_init
        self._max_iter = max_iter
        self._seed = seed
        is_integrated = any(isinstance(part, Integrated) for part in mixture.components.parts)
        self._rough = _ROUGH_INTEGRAL if is_integrated else _ROUGH
        tolerance = _ROUGH if is_integrated else _EXACT
        pooled, converged = maximise(mixture, start, tolerance, max(max_iter, 100))
        self._found = [Maximum(pooled, converged, 1, 1)]
        self._runners_up: list[Posterior] = []  # the distinct maxima of the latest count
        # An order that depends on the data alone, so that labels cannot change a start.
        scores = mixture.components.derivatives(pooled.params, pooled.responsibilities)[0][0]
        keys = [(scores**2).sum(axis=1).round(6), pooled.densities.log_prob[0].round(6)]
        if mixture.latent.traits is not None:
            keys = [*mixture.latent.traits.T.round(6), *keys]
        if mixture.latent.weights is not None:
            keys = [mixture.latent.weights.round(6), *keys]
        self.order = np.lexsort([*_fingerprints(mixture.components), *keys])
        size = min(len(self.order), _SKETCH_OF_INTEGRALS if is_integrated else _SKETCH)
        spaced = ((np.arange(size) + 0.5) * len(self.order) / size).astype(int)
        self._sketched = self.order[spaced]
        sketch = of_units(mixture, self._sketched)
        self._sketch = _with_rough_rule(sketch, pooled.params)

    def drawn(self, null: Parameters, generator: np.random.Generator) -> Mixture[Outcomes]:
        """The same design, with groups and outcomes drawn from a fit."""
        mixture = of_units(self._mixture, self.order)
        shares = np.exp(mixture.latent.log_shares(null.logits))
        labels = drawn_labels(np.broadcast_to(shares, (len(shares), len(self.order))), generator)
        parts = tuple(
            replace(part, series=replace(part.series, y=part.draw(coefs, labels, generator)))
            for part, coefs in zip(mixture.components.parts, mixture.components.coefs(null))
        )
        return replace(mixture, components=replace(mixture.components, parts=parts))

    def maximum(self, count: int) -> Maximum:
        while len(self._found) < count:
            self._found.append(self._one_more(self._found[-1].posterior.params))
        return self._found[count - 1]

    def _one_more(self, fewer: Parameters) -> Maximum:
        """Where entities have effects, steps are dear, and only the leading starts are finished."""
        sketch = self._sketch
        starts = list(self._starts(fewer))
        n_abandoned = 0
        if not all(isinstance(part, Independent) for part in sketch.components.parts):
            n_finalists = max(_FINALISTS, self._n_init // 2)
            n_abandoned = max(len(starts) - n_finalists, 0)
            starts = [found.params for found in self._run(starts, _TRIAL_STEPS)[:n_finalists]]
        tried = self._run(starts, _START_STEPS)
        for _ in range(_RESHAPINGS):
            before = tried[0].log_likelihood
            tried = ranked(
                [*tried, *self._run(self._reshaped(tried[0]), _START_STEPS)],
                self._sketch.components,
            )
            if tried[0].log_likelihood < before + _SAME_MAXIMUM:
                break
        self._runners_up = distinct_maxima(tried)
        return Maximum(*self._on_all(tried[0].params), len(tried) + n_abandoned, n_best(tried))

    def restricted(self, mixture: Mixture[Outcomes], kinds: Sequence[int]) -> Maximum:
        """For groups with terms of their own. Those that have the same are of one kind.

        The terms are dealt in every way to the groups of the leading maxima without restrictions.
        """
        best = self.maximum(len(kinds)).posterior
        restrictions = mixture.components.restrictions
        sketch = replace(
            self._sketch, components=replace(self._sketch.components, restrictions=restrictions)
        )
        orders = _dealt(kinds, np.random.default_rng([self._seed, 0]))
        seeds = self._runners_up[:_SEEDS] or [sketch.e_step(best.params)]
        if len(kinds) > 1:  # and to groups that have not yet settled on terms they may not keep
            fresh = list(self._starts(self.maximum(len(kinds) - 1).posterior.params))
            n_fresh = min(self._n_init // 2, _MOST_ORDERS // len(orders))
            seeds += [sketch.e_step(params) for params in fresh[len(fresh) - n_fresh :]]
        starts = [_in_order(sketch, found, order) for found in seeds for order in orders]
        n_finalists = max(_FINALISTS, self._n_init)
        leaders = self._run(starts, _TRIAL_STEPS, sketch)[:n_finalists]
        tried = self._run([found.params for found in leaders], _START_STEPS, sketch)
        n_abandoned = len(starts) - len(tried)
        for _ in range(_RESHAPINGS if len(kinds) > 3 else 0):  # with fewer, that has been tried
            before = tried[0]
            swapped = [_in_order(sketch, before, order) for order in _swaps(kinds)]
            tried = ranked(
                [*tried, *self._run(swapped, _START_STEPS, sketch)], self._sketch.components
            )
            if tried[0].log_likelihood < before.log_likelihood + _SAME_MAXIMUM:
                break
        posterior, converged = maximise(mixture, tried[0].params, self._rough, _START_STEPS)
        return Maximum(posterior, converged, len(tried) + n_abandoned, n_best(tried))

    def _on_all(self, start: Parameters) -> tuple[Posterior, bool]:
        """From the sketch's maximum. An integral's slow climb stops once BIC is out of reach."""
        steps = min(_START_STEPS, self._max_iter)
        if self._rough == _ROUGH:
            return maximise(self._mixture, start, _ROUGH, steps)
        posterior, converged = maximise(self._mixture, start, self._rough, min(steps, _BURST))
        n_more = start.centers.shape[1] + start.logits.shape[1]
        needed = self._found[-1].posterior.log_likelihood + n_more * np.log(len(self.order)) / 2
        for _ in range(steps // _BURST - 1):
            before = posterior.log_likelihood
            if converged:
                break
            posterior, converged = maximise(self._mixture, posterior.params, self._rough, _BURST)
            if posterior.log_likelihood + _HOPE * (posterior.log_likelihood - before) < needed:
                break
        return posterior, converged

    def _run(
        self,
        starts: Iterable[Parameters],
        steps: int,
        sketch: Mixture[Outcomes] | None = None,
    ) -> list[Posterior]:
        steps = min(steps, self._max_iter)
        sketch = sketch or self._sketch

        def climbed(start: Parameters) -> Posterior:
            return maximise(sketch, start, self._rough, steps)[0]

        return ranked(parallel_map(climbed, list(starts), self._n_jobs), self._sketch.components)

    def _reshaped(self, best: Posterior) -> Iterator[Parameters]:
        """With one group's chance of a sure zero mirrored or flattened, or two groups' border
        moved.

        Zeros can come from a low mean or from sure zeros, and each way has maxima of its own. Other
        families need none of these starts.
        """
        outcomes = self._sketch.components
        params = best.params
        groups = range(len(params.centers))
        for part, places in zip(outcomes.parts, outcomes.places):
            if not isinstance(part.family, ZeroInflated):
                continue
            zeros = places[np.asarray(part.series.second).any(axis=0)]
            zeros = zeros[zeros < params.centers.shape[1]]
            for group, factor in product(groups, (-1.0, 0.0)):
                centers = params.centers.copy()
                centers[group, zeros] *= factor
                yield replace(params, centers=centers)
            shared = best.responsibilities @ best.responsibilities.T
            np.fill_diagonal(shared, 0)
            for group, neighbour in enumerate(shared.argmax(axis=1)):
                chances = best.responsibilities.copy()
                odds = best.densities.log_prob[group] - best.densities.log_prob[neighbour]
                members = chances.argmax(axis=0) == neighbour
                if members.any():
                    moved = chances[neighbour] * (odds > np.quantile(odds[members], 0.65))
                    chances[group] += moved
                    chances[neighbour] -= moved
                    yield with_responsibilities(self._sketch, params, chances, 4)

    def _starts(self, fewer: Parameters) -> Iterator[Parameters]:
        posterior = self._sketch.e_step(fewer)
        chances = posterior.responsibilities
        (count, size) = fewer.centers.shape
        scores, information = self._sketch.components.derivatives(fewer, chances)
        generator = np.random.default_rng([self._seed, count])
        has_spread = self._sketch.components.has_spread
        if has_spread:
            yield from self._halves_of_the_spread(posterior)
        axes = []
        for group, weights in enumerate(chances):
            standard = standardised(scores[group, :, :size], information[group, :size, :size])
            axes.append(standard @ np.linalg.eigh((standard.T * weights) @ standard)[1][:, ::-1])
            for along in axes[-1].T[: 2 if count < 4 and not has_spread else 1]:
                yield self._split(posterior, group, along > 0)
        for _ in range(self._n_init):
            group = int(generator.integers(count))
            members = np.flatnonzero(
                chances[group]
                >= np.median(chances[group][chances[group] >= min(0.5, chances[group].max())]) / 2
            )
            along = axes[group] @ axes[group][generator.choice(members)]
            cut = np.quantile(along[members], generator.uniform(0.5, 0.9))
            yield self._split(posterior, group, along > cut)

    def _halves_of_the_spread(self, posterior: Posterior) -> Iterator[Parameters]:
        """With a group cut in two along an axis or a diagonal, and the spread narrowed to match.

        At a maximum the spread has taken up any such halves, so the scores do not point to them.
        """
        params = posterior.params
        outcome = cast(Integrated, self._sketch.components.parts[0])
        root = spread_of(params.shared[-outcome.n_spread :], outcome.n_axes).root
        directions = list(root)  # those of u along which each axis of b grows
        if len(root) == 2 and len(params.centers) == 1:
            units = [row / (np.linalg.norm(row) + 1e-12) for row in root]
            directions += [units[0] + units[1], units[0] - units[1]]
        shares = posterior.responsibilities.mean(axis=1)
        for group, direction in product(np.argsort(-shares, kind="stable")[:2], directions):
            move = _HALF_GAP * root @ direction / (np.linalg.norm(direction) + 1e-12)
            narrowed = root @ root.T - shares[group] * np.outer(move, move)
            factor = np.linalg.cholesky(narrowed + 1e-4 * np.eye(len(root)))
            factor[:, 0] *= np.copysign(1.0, root[0, 0])  # the skew keeps its side
            lower = factor[np.tril_indices(len(root))]
            shared = params.shared.copy()
            shared[len(shared) - len(lower) - outcome.is_skewed :][: len(lower)] = lower
            wider = params.of_groups(np.append(np.arange(len(shares)), group))
            step = (np.asarray(outcome.axes) @ move)[: params.centers.shape[1]]
            wider.centers[[group, -1]] += [step, -step]
            wider.logits[[group, -1], 0] -= np.log(2)
            yield replace(wider, shared=shared)

    def _split(self, posterior: Posterior, group: int, moves: Array) -> Parameters:
        """The parameters after M-steps with the marked members of a group in a new one."""
        order = np.append(np.arange(len(posterior.responsibilities)), group)
        chances = posterior.responsibilities[order]
        chances[-1] *= np.where(moves, 1 - _SOFTNESS, _SOFTNESS)
        chances[group] -= chances[-1]
        return with_responsibilities(self._sketch, posterior.params.of_groups(order), chances, 2)


def with_responsibilities(
    mixture: Mixture[Outcomes], params: Parameters, chances: Array, steps: int
) -> Parameters:
    """After some M-steps at given probabilities, (groups, entities), with their means as the
    shares.
    """
    params = mixture.components.fitted(params, chances, steps)
    logits = np.zeros(params.logits.shape)
    logits[:, 0] = np.log(chances.mean(axis=1) + 1e-12)
    return replace(params, logits=logits)


def likelihood_ratio(
    mixture: Mixture[Outcomes], start: Parameters, count: int, n_init: int, seed: int
) -> float:
    """Twice the gain from ``count`` groups over one fewer."""
    path = Path(mixture, start, n_init, 200, seed)
    return 2 * (
        path.maximum(count).posterior.log_likelihood
        - path.maximum(count - 1).posterior.log_likelihood
    )


def _with_rough_rule(mixture: Mixture[Outcomes], params: Parameters) -> Mixture[Outcomes]:
    """With three nodes on each axis of a spread where that changes the likelihood little."""

    def under(fineness: Sequence[int]) -> Mixture[Outcomes]:
        return replace(mixture, components=mixture.components.changed(fineness=tuple(fineness)))

    if not mixture.components.has_spread:
        return under(())
    n_axes = cast(Integrated, mixture.components.parts[0]).n_axes
    fineness = [0] * n_axes
    exact = under(fineness).e_step(params).densities.log_prob
    trials = [[axis] for axis in range(n_axes)] if n_axes <= 3 else [list(range(n_axes))]
    for axes in trials if n_axes <= 4 else []:  # beyond, three each are more than are simulated
        trial = [SKETCHY if axis in axes else level for axis, level in enumerate(fineness)]
        if np.abs(under(trial).e_step(params).densities.log_prob - exact).mean() < _SKETCH_ERROR:
            fineness = trial
    return under(fineness)


def _fingerprints(outcomes: Outcomes) -> list[Array]:
    """By outcome and entity, a number that tells apart series which fit equally well."""
    found = []
    for part in outcomes.parts:
        series = part.series
        place = np.arange(len(series.y)) - series.starts[series.entity]
        by_row = series.y / (series.y.std() or 1.0) + np.abs(series.first).sum(axis=1)
        found.append(series.totals((by_row * np.sqrt(place + 2))[None])[0].round(6))
    return found


def standardised(scores: Array, information: Array) -> Array:
    """(units, p) scores, in coordinates whose information is the identity."""
    sizes, vectors = np.linalg.eigh(information)
    return scores @ vectors / np.sqrt(np.abs(sizes) + 1e-8 * np.abs(sizes).max() + 1e-300)


def ranked(maxima: Iterable[Posterior], outcomes: Outcomes) -> list[Posterior]:
    """The best first, and last those at which a variance has collapsed."""
    collapsed = outcomes.restrictions.collapsed
    return sorted(
        maxima, key=lambda found: (collapsed(found).any(), -round(found.log_likelihood, 6))
    )


def n_best(maxima: Sequence[Posterior]) -> int:
    heights = np.array([found.log_likelihood for found in maxima])
    return int(np.sum(np.abs(heights - heights[0]) < _SAME_MAXIMUM))


def distinct_maxima(maxima: Sequence[Posterior]) -> list[Posterior]:
    later = [
        found
        for before, found in pairwise(maxima)
        if abs(before.log_likelihood - found.log_likelihood) > _SAME_MAXIMUM
    ]
    return [maxima[0], *later]


def _dealt(kinds: Sequence[int], generator: np.random.Generator) -> list[Array]:
    """Orders of the groups that give them other kinds: all of those, or many."""
    count = len(kinds)
    if math.factorial(count) <= _SHUFFLES:
        orders = np.array(list(permutations(range(count))))
    else:
        orders = generator.permuted(np.tile(np.arange(count), (_SHUFFLES, 1)), axis=1)
    first = np.unique(np.array(kinds)[np.argsort(orders, axis=1)], axis=0, return_index=True)[1]
    return list(orders[np.sort(first)[:_MOST_ORDERS]])


def _swaps(kinds: Sequence[int]) -> Iterator[Array]:
    """Orders in which two groups of different kinds change places."""
    for first, second in combinations(range(len(kinds)), 2):
        if kinds[first] != kinds[second]:
            order = np.arange(len(kinds))
            order[[first, second]] = second, first
            yield order


def _in_order(mixture: Mixture[Outcomes], found: Posterior, order: Array) -> Parameters:
    """A start in which the members of group ``order[k]`` have the terms of group ``k``."""
    params = mixture.components.restrictions.imposed(found.params.of_groups(order))
    return with_responsibilities(mixture, params, found.responsibilities[order], 1)
