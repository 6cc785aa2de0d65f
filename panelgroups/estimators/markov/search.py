"""The maximum for each number of hidden states, from many starts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.estimators.latent_classes.search import (
    Maximum,
    distinct_maxima,
    n_best,
    ranked,
    standardised,
)
from panelgroups.grouping.mixture.chain import ChainPosterior, HiddenChain
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.numerics.parallel import parallel_map

_SKETCH = 6000  # cells on which the starts are run
_FEWEST_ENTITIES = 20  # in that sketch, however long they are
_ROUGH = 1e-3  # gain in log-likelihood at which a start is good enough to compare
_TRIAL_STEPS = 3
_START_STEPS = 60
_FINALISTS = 4
_CHEAP = 2500  # cells of distinct series, which cost little beside a step's overhead
_FARTHEST = 1.5  # deviation of a scattered start, in a coefficient of standardised columns
_CONTENDERS = 3  # of a sketch's maxima, that may go on to all the data
_WITHIN_REACH = 5.0  # in the sketch's log-likelihood
_SOFTNESS = 0.02  # of a cell's weight that a start leaves in the other states
_LEAST_MOVE = 0.02  # chance of each move at a start, since one near zero can hardly grow


class StatePath:
    """Each count of states starts from the one before, by splitting a state, and at random."""

    def __init__(
        self,
        model: HiddenChain,
        start: Parameters,
        n_init: int,
        max_iter: int,
        seed: int,
        n_jobs: int = 1,
    ) -> None:
        self._n_jobs = n_jobs
        self.condensed = model.condensed()
        self._n_init = n_init
        self._steps = min(_START_STEPS, max_iter)
        self._seed = seed
        start = replace(start, logits=model.latent.constant(np.ones(1), np.ones((1, 1))))
        pooled, converged = self.condensed.climbed(start, 1e-8, max(max_iter, 100))
        self._found = [Maximum(pooled, converged, 1, 1)]
        self.order = _canonical_order(model, model.e_step(pooled.params))
        wanted = max(_SKETCH * len(self.order) // len(model.latent.kinds), _FEWEST_ENTITIES)
        self._is_sketched = 1.5 * wanted < len(self.order)
        units = self.order
        if self._is_sketched:
            units = units[((np.arange(wanted) + 0.5) * len(units) / wanted).astype(int)]
        self._whole_sketch = model.of_entities(units)  # its cells are in an order of their own
        self._sketch = self._whole_sketch.condensed()

    def maximum(self, count: int) -> Maximum:
        while len(self._found) < count:
            self._found.append(self._one_more(self._found[-1].posterior.params))
        return self._found[count - 1]

    def scoured(self, maximum: Maximum) -> Maximum:
        """After starts scattered around it, where those are cheap or the others have disagreed.

        They find states that no split leads to, but take many steps, and so serve one count only.
        """
        params = maximum.posterior.params
        count = len(params.centers)
        is_cheap = len(self._sketch.latent.kinds) < _CHEAP
        if count < 3 or not (is_cheap or maximum.n_best < _FINALISTS - 1):
            return maximum
        generator = np.random.default_rng([self._seed, count, 1])
        reach = np.minimum(params.centers.std(axis=0), _FARTHEST)
        starts = []
        for _ in range(2 * self._n_init if is_cheap else self._n_init):
            centers = params.centers.mean(axis=0) + reach * generator.normal(
                size=params.centers.shape
            )
            matrix = 1 + generator.uniform(2, 16) * np.eye(count)
            starts.append(
                replace(
                    params,
                    centers=centers,
                    logits=self._sketch.latent.constant(np.ones(count), matrix),
                )
            )
        tried = self._run(starts, self._steps)
        posterior, converged = self.condensed.climbed(tried[0].params, _ROUGH, self._steps)
        both = ranked([maximum.posterior, posterior], self.condensed.components)
        n_starts = maximum.n_starts + len(starts)
        if n_best(both) == 2:
            return replace(maximum, n_starts=n_starts, n_best=maximum.n_best + n_best(tried))
        if both[0] is posterior:
            return Maximum(posterior, converged, n_starts, n_best(tried))
        return replace(maximum, n_starts=n_starts)

    def _one_more(self, fewer: Parameters) -> Maximum:
        starts = list(self._starts(fewer))
        leaders = self._run(starts, _TRIAL_STEPS)[: max(_FINALISTS, self._n_init // 2)]
        tried = self._run([found.params for found in leaders], self._steps)
        contenders = distinct_maxima(tried)[: _CONTENDERS if self._is_sketched else 1]
        least = tried[0].log_likelihood - _WITHIN_REACH
        finished = [
            self.condensed.climbed(found.params, _ROUGH, self._steps)
            for found in contenders
            if found.log_likelihood > least
        ]
        best = ranked([posterior for posterior, _ in finished], self.condensed.components)[0]
        converged = next(converged for posterior, converged in finished if posterior is best)
        return Maximum(best, converged, len(starts), n_best(tried))

    def _run(self, starts: Sequence[Parameters], steps: int) -> list[Posterior]:
        sketch = self._sketch

        def climbed(start: Parameters) -> Posterior:
            return sketch.climbed(start, _ROUGH, min(steps, self._steps))[0]

        return ranked(parallel_map(climbed, starts, self._n_jobs), sketch.components)

    def _starts(self, fewer: Parameters) -> Iterator[Parameters]:
        """A state's cells are split by their scores: each cell's own, or its entity's mean.

        The first finds states that come and go, and the second those that last.
        """
        sketch = self._whole_sketch
        chain = sketch.latent
        posterior = sketch.e_step(fewer)
        chances = posterior.smoothed.T
        count, size = fewer.centers.shape
        scores, information = sketch.components.derivatives(fewer, posterior.responsibilities)
        by_state = []
        for state, weights in enumerate(chances):
            own = standardised(scores[state, :, :size], information[state, :size, :size])[
                chain.kinds
            ]
            totals = np.add.reduceat(own * weights[:, None], chain.starts[:-1])
            lasting = (totals / np.sqrt(np.add.reduceat(weights, chain.starts[:-1]) + 1)[:, None])[
                chain.entity
            ]
            by_state.append((own, lasting))
            for values in (own, lasting):
                axes = np.linalg.eigh((values.T * weights) @ values)[1][:, ::-1]
                for along in (values @ axes).T[: 2 if count < 3 else 1]:
                    yield self._split(
                        fewer, chances, state, along > np.average(along, 0, weights + 1e-300)
                    )
        generator = np.random.default_rng([self._seed, count])
        for number in range(self._n_init):
            state = int(generator.integers(count))
            members = np.flatnonzero(chances[state] >= min(0.5, chances[state].max()))
            values = by_state[state][number % 2]
            along = values @ values[generator.choice(members)]
            cut = np.quantile(along[members], generator.uniform(0.5, 0.9))
            yield self._split(fewer, chances, state, along > cut + 1e-9)

    def _split(self, fewer: Parameters, chances: Array, state: int, moves: Array) -> Parameters:
        """With the marked cells of a state in a new one. ``chances`` is (states, cells)."""
        sketch = self._whole_sketch
        chain = sketch.latent
        order = np.append(np.arange(len(chances)), state)
        chances = chances[order]
        chances[-1] *= np.where(moves, 1 - _SOFTNESS, _SOFTNESS)
        chances[state] -= chances[-1]
        weighted = chances * chain.cell_weights
        by_kind = np.array([np.bincount(chain.kinds, own) for own in weighted])
        params = sketch.components.fitted(replace(fewer, centers=fewer.centers[order]), by_kind, 2)
        flows = (weighted[:, :-1] * chain.is_move[1:]) @ chances[:, 1:].T + 1e-9
        # Labels that follow the noise move more often than the states do.
        matrix = (flows / flows.sum(axis=1, keepdims=True) + np.eye(len(order))) / 2 + _LEAST_MOVE
        initial = chances[:, chain.starts[:-1]].mean(axis=1) + _LEAST_MOVE
        return replace(params, logits=chain.constant(initial, matrix))


def _canonical_order(model: HiddenChain, pooled: ChainPosterior) -> Array:
    """Of the entities, by their data alone, so that labels cannot change a start."""
    chain = model.latent
    scores = model.components.derivatives(pooled.params, pooled.responsibilities)[0][0]
    position = np.arange(len(chain.kinds)) - chain.starts[chain.entity]
    covariates = np.zeros(len(position))
    for is_own, columns in (
        (chain.is_move, chain.move_columns),
        (~chain.is_move, chain.opening_columns),
    ):
        covariates[is_own] = np.abs(columns).sum(axis=1)[chain.patterns[is_own]]
    by_cell = scores.sum(axis=1)[chain.kinds]
    keys = [values * np.sqrt(position + 2) for values in (covariates, by_cell)] + [by_cell]
    totals = [np.add.reduceat(values, chain.starts[:-1]).round(6) for values in keys]
    return np.lexsort([chain.weights.round(6), *totals])
