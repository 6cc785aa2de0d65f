"""Minus twice the profile log-likelihood, as a sequence of weighted least-squares problems."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._linalg import apply, retained
from panelgroups._typing import Array
from panelgroups.losses.base import Coordinates, Evidence, Influence, Loss, Pooled, compact
from panelgroups.losses.families import Derivatives, Family, Objective, Poisson, Tobit
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.score import ScoreEquations
from panelgroups.panel.arrays import Panel
from panelgroups.panel.effects import Within
from panelgroups.solvers.problem import Classify, Curvature, Partition, Quadratic

_MOST_STEPS = 200
_MOST_ROUNDS = 60
_DRAINED = 1e-8  # of the first step's information; only separation leaves less
_HALVINGS = 0.5 ** np.arange(30)
_RIDGE = 0.05  # in entities' worth of information; keeps a separated unit's own estimate finite


@dataclass(frozen=True)
class _Point:
    index: Array
    scale: float
    at: Derivatives
    objective: float


class Likelihood(Loss):
    needs_pilot = True
    is_quadratic = False

    def __init__(self, panel: Panel, family: Objective, scaled: bool = True) -> None:
        super().__init__(panel, scaled)
        self.family = family
        self.informative = np.repeat(~uninformative(panel, family), panel.lengths)
        self.weights = self.informative * (1.0 if panel.weights is None else panel.weights)

    def on(self, panel: Panel) -> "Likelihood":
        return Likelihood(panel, self.family, self.scaled)

    # Newton steps

    def _point(self, index: Array, scale: float) -> _Point:
        at = self.family.derivatives(self.panel.y, index, scale)
        return _Point(index, scale, at, float(-2 * self.weights @ at.value))

    def _working(self, point: _Point, held: Array | None = None) -> Panel:
        """The regression of a Newton step. ``held`` takes the place of the shared terms."""
        curvature = np.maximum(point.at.curvature, 1e-12 * self._first.at.curvature)
        panel = self.panel.replace(
            y=point.index + np.where(self.informative, point.at.score / curvature, 0.0),
            weights=curvature * np.where(self.informative, self.weights, 1e-30),
        )
        return panel if held is None else panel.holding(held)

    @cached_property
    def _first(self) -> _Point:
        panel = self.panel
        typical = np.repeat(
            np.add.reduceat(panel.y, panel.starts[:-1]) / panel.lengths, panel.lengths
        )
        spread = float(np.std(panel.y - typical * panel.entity_effects)) or 1.0
        return self._point(
            self.family.start(panel.y, typical), spread if self.family.has_scale else 1.0
        )

    @cached_property
    def _flat(self) -> LeastSquares:
        """The first step, whose weights no separation has shrunk."""
        return LeastSquares(self._working(self._first), False)

    def _search(
        self, point: _Point, target: Array, charge: Callable[[float], float]
    ) -> tuple[_Point, float]:
        """Halve the step towards ``target`` until the objective plus ``charge`` does not rise."""
        before = point.objective + charge(0.0)
        for length in _HALVINGS:
            trial = self._point(point.index + length * (target - point.index), point.scale)
            if trial.objective + charge(length) <= before + 1e-13 * abs(before):
                return trial, length
        return point, 0.0

    def pool(self, labels: Array) -> Pooled:
        n_groups = int(labels.max()) + 1
        if n_groups == 1:
            fit = self._flat.pool(labels)
            point = self._point(self._flat.index(fit), self._first.scale)
        else:
            fit, point = self.single_group, self._at(self.single_group)
            fit = replace(fit, labels=labels, centers=np.repeat(fit.centers, n_groups, axis=0))
        for _ in range(_MOST_STEPS):
            step = LeastSquares(self._working(point), False)
            target = step.pool(labels)
            index = step.index(target)
            decrement = step.panel.weights @ (index - point.index) ** 2 / self._information
            point, length = self._search(point, index, lambda _: 0.0)
            fit = fit.towards(target, length)
            if isinstance(self.family, Tobit):
                scale = self.family.next_scale(self.panel.y, point.index, point.scale, self.weights)
                decrement += np.log(scale / point.scale) ** 2 * 1e-3
                point = self._point(point.index, scale)
            if (
                converged := decrement < 1e-13 * (1e-4 if self.family.has_scale else 1)
            ) or not length:
                break
        # Under separation the information about some direction drains away.
        system, flat = step.system(labels), self._flat.system(labels)
        information = (part.block(part.x, part.x) for part in (system, flat))
        finite = retained(*information, _DRAINED).ravel()
        return replace(
            fit,
            objective=point.objective,
            identified=finite & target.identified,
            converged=bool(converged or decrement < 1e-9),
            scale=point.scale,
            index=point.index,
        )

    @cached_property
    def _information(self) -> float:
        scale = self._first.scale
        return max(float(self.weights @ self._first.at.curvature) * scale**2, 1e-300)

    def _at(self, pooled: Pooled) -> _Point:
        return self._point(self.index(pooled), pooled.scale)

    def separated(self, pooled: Pooled) -> Array:
        """Marks the rows that are fitted perfectly, because their predictor runs to infinity."""
        at_bound = self.family.bound(self.panel.y) != 0
        return at_bound & (self._at(pooled).at.curvature < _DRAINED * self._first.at.curvature)

    def index(self, pooled: Pooled) -> Array:
        assert pooled.index is not None
        return pooled.index

    def profile(self, known: Array, scale: float) -> _Point:
        """The fit of the entities' own terms alone, each with its own line search."""
        panel, first = self.panel, self.panel.starts[:-1]

        def target(point: _Point) -> Array:
            working = self._working(point)
            within = Within(working)
            return working.y - within.unweigh(within.remove(working.y - known)[:, 0])

        point = self._point(target(self._first), scale)
        for _ in range(_MOST_STEPS):
            move, before = (
                target(point) - point.index,
                np.add.reduceat(self.weights * point.at.value, first),
            )
            if (self.weights * point.at.curvature) @ move**2 < 1e-13 * self._information:
                break
            for _ in _HALVINGS:
                trial = self._point(point.index + move, scale)
                worse = np.add.reduceat(
                    self.weights * trial.at.value, first
                ) < before - 1e-12 * abs(before)
                if not worse.any():
                    break
                move *= np.repeat(np.where(worse, 0.5, 1.0), panel.lengths)
            point = trial
        return point

    def _by_group(self, pooled: Pooled) -> Array:
        """Each row's log-likelihood in each group."""
        everyone = np.ones(self.panel.n_units, np.int64)
        known = (pooled.predictor(self.panel, k * everyone) for k in range(pooled.n_groups))
        return np.column_stack(
            [self.weights * self.profile(p, pooled.scale).at.value for p in known]
        )

    def unit_losses(self, pooled: Pooled) -> Array:
        return -2 * np.add.reduceat(self._by_group(pooled), self.panel.unit_starts[:-1])

    def misfit(self, pooled: Pooled) -> float:
        return pooled.objective / self.panel.n_rows

    @property
    def paper_rho(self) -> float:
        return float(np.log(np.log(max(self.mean_length, 3))) / (4 * self.mean_length))

    # The classifiers' view

    @cached_property
    def _plain(self) -> LeastSquares:
        return LeastSquares(self.panel.holding(np.zeros(self.panel.n_rows)), False)

    @cached_property
    def coordinates(self) -> Coordinates:
        return (
            self._plain.standardised(self.single_group.scale, self)
            if self.scaled
            else self._plain.coordinates
        )

    @property
    def penalty_unit(self) -> float:
        variance = self._plain.outcome_spread**2
        if self.scaled and isinstance(self.family, (Poisson, Tobit)):  # var(y) has units there
            variance = self._information / self.panel.n_rows / 4
        return 2 * variance * self.mean_length ** (-1 / 3)

    @property
    def default_penalties(self) -> tuple[float, ...]:
        return (0.05, 0.2, 0.8) if self.scaled else (0.0125, 0.025, 0.05, 0.1, 0.2)

    @property
    def depends_on_fit(self) -> bool:
        return True

    def _expansion(self, point: _Point, held: Array) -> tuple[Quadratic, Callable[[Array], Array]]:
        """The quadratic approximation, and the predictor that it gives to units' coefficients."""
        step, nothing = LeastSquares(self._working(point, held), False), np.zeros(0)
        origin, basis = self.coordinates.origin, self.coordinates.basis
        slack = step.right_sides(nothing, nothing) - step.hessians @ origin
        hessians = basis.T @ step.hessians @ basis / self.mean_length

        def predictor(coefs: Array) -> Array:
            residuals = step.residuals(self.coordinates.to_data(coefs), nothing, nothing)
            return step.panel.y - step.within.unweigh(residuals)

        return Quadratic(Curvature(hessians), slack @ basis / self.mean_length), predictor

    def around(self, pooled: Pooled) -> Quadratic:
        return self._expansion(self._at(pooled), pooled.shared(self.panel))[0]

    def _own_fits(self, pooled: Pooled, ridge: float) -> tuple[Quadratic, _Point, Array]:
        """Each unit's estimate, drawn slightly towards its group's."""
        anchor = self.coordinates.from_data(pooled.centers)[pooled.labels]
        point, coefs, held = self._at(pooled), anchor, pooled.shared(self.panel)
        prior = ridge * self.around(pooled).hessians.mean(axis=0)
        for _ in range(40):
            problem, predictor = self._expansion(point, held)
            problem = Quadratic(
                Curvature(problem.hessians + prior), problem.linear + anchor @ prior
            )
            move = problem.own - coefs

            def charge(length: float, gap: Array = coefs - anchor, move: Array = move) -> float:
                gap = gap + length * move
                return self.mean_length * float(np.vdot(gap @ prior, gap))

            point, length = self._search(point, predictor(problem.own), charge)
            coefs = coefs + length * move
            if length * np.abs(move).max() < max(ridge / 10, 1e-7):
                break
        return problem, point, coefs

    @cached_property
    def _own(self) -> tuple[Quadratic, _Point, Array]:
        return self._own_fits(self.single_group, _RIDGE)

    @cached_property
    def start(self) -> Quadratic:
        return self._own[0]

    def own_estimates(self, pooled: Pooled) -> Array:
        n_slopes, panel = self.panel.x.shape[1], self.panel
        fit = self.on(pooled.slopes_only(panel)).pool(np.arange(panel.n_units))
        return fit.params(n_slopes).reshape(panel.n_units, n_slopes)

    def _settle(
        self, classify: Classify, warm: Partition | None = None
    ) -> tuple[Partition, Pooled]:
        partition = classify(self.start, warm)
        if partition.charge is None:
            return self._settle_partition(classify, partition)
        pooled, (_, point, coefs) = self.single_group, self._own
        held, seen = pooled.shared(self.panel), [partition.labels]
        shares = self.family.has_scale or super().depends_on_fit
        for _ in range(_MOST_ROUNDS):
            if shares and not np.array_equal(pooled.labels, compact(partition.labels)):
                pooled = self.pool(compact(partition.labels))
                before, held = held, pooled.shared(self.panel)
                point = self._point(point.index + held - before, pooled.scale)
            if len(seen) == 1:  # the first answer rests on the ridge, so it is only a start
                coefs = np.asarray(partition.coefs)
                point = self._point(self._expansion(point, held)[1](coefs), point.scale)
            problem, predictor = self._expansion(point, held)
            partition = classify(problem, partition)
            assert partition.coefs is not None and partition.charge is not None
            move = partition.coefs - coefs

            def charge(
                length: float,
                at: Array = coefs,
                move: Array = move,
                cost: Callable = partition.charge,
            ) -> float:
                return self.mean_length * cost(at + length * move)

            point, length = self._search(point, predictor(partition.coefs), charge)
            coefs = coefs + length * move
            small = np.vdot(
                move, apply(problem.hessians, move)
            ) * self.panel.n_rows < 1e-4 * self._information * len(move)
            # The C-Lasso does not descend on one objective, so a unit can swap back and forth.
            repeats = sum(np.array_equal(partition.labels, labels) for labels in seen)
            if (small and np.mean(partition.labels != seen[-1]) <= 0.002) or repeats >= 6:
                break
            seen.append(partition.labels)
        else:
            partition = replace(partition, converged=False)
        labels = compact(partition.labels)
        return partition, pooled if np.array_equal(pooled.labels, labels) else self.pool(labels)

    def _settle_partition(
        self, classify: Classify, partition: Partition
    ) -> tuple[Partition, Pooled]:
        """For k-means: take approximate, then exact, moves while the likelihood rises."""
        pooled = self.pool(partition.labels)
        for _ in range(_MOST_ROUNDS):
            for exact in (False, True):
                found = partition if exact else classify(self.around(pooled), partition)
                labels = self.better_labels(pooled) if exact else found.labels
                if (
                    np.array_equal(labels, pooled.labels)
                    or len(np.unique(labels)) < pooled.n_groups
                ):
                    continue
                if (trial := self.pool(labels)).objective < pooled.objective:
                    partition, pooled = replace(found, labels=labels), trial
                    break
            else:
                return replace(
                    partition, centers=self.coordinates.from_data(pooled.centers)
                ), pooled
        return replace(partition, converged=False), pooled

    # Inference

    def equations(self, pooled: Pooled) -> ScoreEquations:
        assert isinstance(self.family, Family)
        step = LeastSquares(self._working(self._at(pooled)), False)
        return ScoreEquations(
            self.panel, self.family, pooled, self.index(pooled), self.weights, step
        )

    def influence(self, pooled: Pooled) -> Iterator[Influence]:
        return self.equations(pooled).influence()

    def scores(self, pilot: Pooled | None) -> tuple[Array, Array]:
        point = self._at(pilot or self.pilot)
        step = LeastSquares(self._working(point, np.zeros(self.panel.n_rows)), False)
        residuals = (step.panel.y - point.index) * step.within.root_weights
        return step.data[:, : self.panel.x.shape[1]], residuals

    @property
    def dispersion(self) -> float:
        if not isinstance(self.family, Poisson):
            return 1.0
        residuals = self.scores(None)[1]
        return float(
            residuals @ residuals / max(self.panel.n_rows - self._plain.within.ranks.sum(), 1)
        )

    def evidence(self, pooled: Pooled) -> Evidence:
        values = self._by_group(pooled)

        def against(group: int) -> tuple[Array, Array]:
            gains = np.delete(values, group, axis=1) - values[:, [group]]
            return gains, gains

        return against

    def wild(self, pooled: Pooled) -> Callable[[Array], Panel]:
        raise ValueError(
            "The wild bootstrap is not supported for likelihood families, because flipped "
            "residuals give impossible outcomes. Use cov_kwds={'method': 'pairs'}."
        )

    def problems(self, pooled: Pooled) -> list[str]:
        lost = self._flat.pool(pooled.labels).identified & ~pooled.identified
        n_slopes = self.panel.x.shape[1]
        by_group = (
            lost[: pooled.centers.size].reshape(pooled.centers.shape)[:, :n_slopes].any(axis=1)
        )
        places = [f"group {k + 1}" for k in np.flatnonzero(by_group)]
        places += ["the common terms"] * bool(lost[pooled.centers.size :].any())
        return [
            f"Separation in {place}: the regressors predict some outcomes perfectly, so the "
            "likelihood has no maximum. Use fewer groups, or leave the regressor out."
            for place in places
        ]


def uninformative(panel: Panel, family: Objective) -> Array:
    """Entities whose effect runs off to infinity, whatever the slopes."""
    same = np.abs(np.add.reduceat(family.bound(panel.y), panel.starts[:-1])) == panel.lengths
    return same & panel.entity_effects
