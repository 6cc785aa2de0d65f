"""Minus twice a smooth concave objective, as a sequence of weighted least-squares problems."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.base import Evidence, Loss
from panelgroups.losses.families import Derivatives, Objective, Tobit
from panelgroups.losses.fits import once_per_partition, pilot_fit, single_group
from panelgroups.losses.inflation import inflation_of, score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import Coordinates, Deviance, GroupFit, Influence, Tuning
from panelgroups.numerics.linalg import retained
from panelgroups.numerics.solvers.problem import Curvature, Quadratic

_MAX_STEPS = 200
DRAINED = 1e-8  # of the first step's information; only separation leaves less
_HALVINGS = 0.5 ** np.arange(30)
_RIDGE = 0.05  # in entities' worth of information; keeps a separated unit's own estimate finite


@dataclass(frozen=True)
class Point:
    index: Array
    scale: float
    at: Derivatives
    total: float  # minus twice the weighted sum of the values


class SmoothLoss(Loss):
    """``scale`` is the errors' scale, where the objective needs one and does not estimate it."""

    def __init__(
        self, panel: Panel, objective: Objective, scaled: bool = True, scale: float = 1.0
    ) -> None:
        super().__init__(panel)
        self.objective = objective
        self.scaled = scaled
        self._scale = scale
        self.informative = np.repeat(~uninformative(panel, objective), panel.lengths)
        self.weights = self.informative * (1.0 if panel.weights is None else panel.weights)
        self._uninformative_rows = np.flatnonzero(~self.informative)

    def on(self, panel: Panel) -> "SmoothLoss":
        return type(self)(panel, self.objective, self.scaled, self._scale)

    # Newton steps

    def point(self, index: Array, scale: float) -> Point:
        at = self.objective.derivatives(self.panel.y, index, scale)
        return Point(index, scale, at, float(-2 * self.weights @ at.value))

    def _working(self, point: Point, held: Array | None = None) -> Panel:
        """The regression of a Newton step. ``held`` takes the place of the shared terms."""
        curvature = np.maximum(point.at.curvature, 1e-12 * self._first.at.curvature)
        steps = point.at.score / curvature
        weights = curvature * self.weights
        idle = self._uninformative_rows
        steps[idle] = 0.0
        weights[idle] = 1e-30 * curvature[idle]
        panel = self.panel.replace(y=point.index + steps, weights=weights)
        return panel if held is None else panel.holding(held)

    @cached_property
    def _first(self) -> Point:
        panel = self.panel
        typical = np.repeat(
            np.add.reduceat(panel.y, panel.starts[:-1]) / panel.lengths, panel.lengths
        )
        spread = float(np.std(panel.y - typical * panel.entity_effects)) or 1.0
        return self.point(
            self.objective.start(panel.y, typical),
            spread if self.objective.has_scale else self._scale,
        )

    @cached_property
    def _flat(self) -> LeastSquares:
        """The first step, whose weights no separation has shrunk."""
        return LeastSquares(self._working(self._first), False)

    def line_search(
        self, point: Point, target: Array, charge: Callable[[float], float]
    ) -> tuple[Point, float]:
        """Halve the step towards ``target`` until the objective plus ``charge`` does not rise."""
        before = point.total + charge(0.0)
        for length in _HALVINGS:
            trial = self.point(point.index + length * (target - point.index), point.scale)
            if trial.total + charge(length) <= before + 1e-13 * abs(before):
                return trial, length
        return point, 0.0

    @once_per_partition
    def fit_groups(self, labels: Array) -> GroupFit:
        """Damped Newton steps: least squares of ``index + score / curvature``, weighted by the
        curvature, until the predictor stops moving.
        """
        n_groups = int(labels.max()) + 1
        if n_groups == 1:
            fit = self._flat.fit_groups(labels)
            point = self.point(self._flat.index(fit), self._first.scale)
            step = LeastSquares(self._working(point), False)
        else:
            fit = single_group(self)
            fit = replace(fit, labels=labels, centers=np.repeat(fit.centers, n_groups, axis=0))
            point, step = self._from_pooled
        for done in range(_MAX_STEPS):
            if done:
                step = LeastSquares(self._working(point), False)
            target = step.fit_groups(labels)
            index = step.index(target)
            decrement = step.panel.weights @ (index - point.index) ** 2 / self.information
            point, length = self.line_search(point, index, lambda _: 0.0)
            fit = fit.towards(target, length)
            if isinstance(self.objective, Tobit):
                scale = self.objective.next_scale(
                    self.panel.y, point.index, point.scale, self.weights
                )
                decrement += np.log(scale / point.scale) ** 2 * 1e-3
                point = self.point(point.index, scale)
            if (
                converged := decrement < 1e-13 * (1e-4 if self.objective.has_scale else 1)
            ) or not length:
                break
        # Under separation the information about some direction drains away.
        system = step.system(labels)
        flat = self._flat.system(labels)
        now, first = (part.block(part.x, part.x) for part in (system, flat))
        finite = retained(now, first, DRAINED).ravel()
        return replace(
            fit,
            objective=point.total,
            identified=finite & target.identified,
            converged=bool(converged or decrement < 1e-9),
            scale=point.scale,
            index=point.index,
        )

    @cached_property
    def _from_pooled(self) -> tuple[Point, LeastSquares]:
        """The pooled fit and the regression of a step from it, where every partition starts."""
        point = self.point_of(single_group(self))
        return point, LeastSquares(self._working(point))

    @cached_property
    def information(self) -> float:
        """The total curvature at the first step, free of units. Tolerances are shares of it."""
        scale = self._first.scale
        return max(float(self.weights @ self._first.at.curvature) * scale**2, 1e-300)

    def point_of(self, grouped: GroupFit) -> Point:
        return self.point(self.index(grouped), grouped.scale)

    def index(self, grouped: GroupFit) -> Array:
        assert grouped.index is not None
        return grouped.index

    def profile(self, known: Array, scale: float) -> Point:
        """The fit of the entities' own terms alone, each with its own line search."""
        panel = self.panel
        first = self.panel.starts[:-1]

        def target(point: Point) -> Array:
            working = self._working(point)
            within = Within(working)
            return working.y - within.unweigh(within.remove(working.y - known)[:, 0])

        point = self.point(target(self._first), scale)
        for _ in range(_MAX_STEPS):
            move = target(point) - point.index
            before = np.add.reduceat(self.weights * point.at.value, first)
            if (self.weights * point.at.curvature) @ move**2 < 1e-13 * self.information:
                break
            for _ in _HALVINGS:
                trial = self.point(point.index + move, scale)
                worse = np.add.reduceat(
                    self.weights * trial.at.value, first
                ) < before - 1e-12 * abs(before)
                if not worse.any():
                    break
                move *= np.repeat(np.where(worse, 0.5, 1.0), panel.lengths)
            point = trial
        return point

    def _by_group(self, grouped: GroupFit) -> Array:
        """Each row's log-likelihood in each group."""
        everyone = np.ones(self.panel.n_units, np.int64)
        known = (grouped.predictor(self.panel, k * everyone) for k in range(grouped.n_groups))
        return np.column_stack(
            [self.weights * self.profile(p, grouped.scale).at.value for p in known]
        )

    def unit_losses(self, grouped: GroupFit) -> Array:
        return -2 * np.add.reduceat(self._by_group(grouped), self.panel.unit_starts[:-1])

    def deviance(self, grouped: GroupFit) -> Deviance:
        return Deviance(*[grouped.objective / self.panel.n_rows] * 3)

    # The classifiers' view

    @cached_property
    def _plain(self) -> LeastSquares:
        return LeastSquares(self.panel.holding(np.zeros(self.panel.n_rows)), False)

    @cached_property
    def coordinates(self) -> Coordinates:
        return (
            self._plain.standardised(single_group(self).scale, self)
            if self.scaled
            else self._plain.coordinates
        )

    @cached_property
    def tuning(self) -> Tuning:
        """Su, Shi and Phillips' probit: ``rho = ln ln T / (4 T)``, and the usual lambda."""
        length = self.panel.mean_length
        variance = self._plain.outcome_spread**2
        if self.scaled and self.objective.outcome_has_units:  # as a binary outcome's would be
            variance = self.information / self.panel.n_rows / 4
        grid = (0.05, 0.2, 0.8) if self.scaled else (0.0125, 0.025, 0.05, 0.1, 0.2)
        rho = float(np.log(np.log(max(length, 3))) / (4 * length))
        return Tuning(2 * variance * length ** (-1 / 3), grid, rho, True)

    def expansion(self, point: Point, held: Array) -> tuple[Quadratic, Callable[[Array], Array]]:
        """The quadratic approximation, and the predictor that it gives to units' coefficients."""
        step = LeastSquares(self._working(point, held), False)
        nothing = np.zeros(0)
        origin = self.coordinates.origin
        basis = self.coordinates.basis
        gradient = step.right_sides(nothing, nothing) - step.hessians @ origin
        hessians = basis.T @ step.hessians @ basis / self.panel.mean_length

        def predictor(coefs: Array) -> Array:
            residuals = step.residuals(self.coordinates.to_data(coefs), nothing, nothing)
            return step.panel.y - step.within.unweigh(residuals)

        return Quadratic(Curvature(hessians), gradient @ basis / self.panel.mean_length), predictor

    def around(self, grouped: GroupFit) -> Quadratic:
        return self.expansion(self.point_of(grouped), grouped.shared(self.panel))[0]

    def _own_fits(self, grouped: GroupFit, ridge: float) -> tuple[Quadratic, Point, Array]:
        """Each unit's estimate, drawn slightly towards its group's."""
        anchor = self.coordinates.from_data(grouped.centers)[grouped.labels]
        point = self.point_of(grouped)
        coefs = anchor
        held = grouped.shared(self.panel)
        prior = ridge * self.around(grouped).hessians.mean(axis=0)
        for _ in range(40):
            problem, predictor = self.expansion(point, held)
            problem = Quadratic(
                Curvature(problem.hessians + prior), problem.linear + anchor @ prior
            )
            move = problem.own - coefs

            def charge(length: float, gap: Array = coefs - anchor, move: Array = move) -> float:
                gap = gap + length * move
                return self.panel.mean_length * float(np.vdot(gap @ prior, gap))

            point, length = self.line_search(point, predictor(problem.own), charge)
            coefs = coefs + length * move
            if length * np.abs(move).max() < max(ridge / 10, 1e-7):
                break
        return problem, point, coefs

    @cached_property
    def own_start(self) -> tuple[Quadratic, Point, Array]:
        return self._own_fits(single_group(self), _RIDGE)

    @cached_property
    def start(self) -> Quadratic:
        return self.own_start[0]

    # Inference

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        at = self.point_of(grouped).at
        curvature = self.objective.information(self.panel.y, self.index(grouped), grouped.scale)
        return weighted_influence(
            self.panel, grouped, self.weights, curvature, at.score, np.mean(at.score**2)
        )

    @cached_property
    def inflation(self) -> float:
        return inflation_of(self, lambda _: score_sums(self.panel, *self._pilot_scores()), True)

    @cached_property
    def regression(self) -> Loss:
        """A Newton step from the pooled fit, whose weights no sorting of the units has touched."""
        return self._from_pooled[1]

    @property
    def is_self_scaled(self) -> bool:
        """A binary outcome is no noisier than its likelihood says, but for weights or nests."""
        panel = self.panel
        is_plain = panel.weights is None and panel.n_units == panel.n_entities
        return is_plain and not self.objective.outcome_has_units

    def linear_at(self, grouped: GroupFit) -> Loss:
        return LeastSquares(self._working(self.point_of(grouped)))

    def _pilot_scores(self) -> tuple[Array, Array]:
        """Regressors and residuals of a Newton step at the pilot; their products are the scores."""
        point = self.point_of(pilot_fit(self))
        step = LeastSquares(self._working(point, np.zeros(self.panel.n_rows)), False)
        residuals = (step.panel.y - point.index) * step.within.root_weights
        return step.data[:, : self.panel.x.shape[1]], residuals

    def evidence(self, grouped: GroupFit) -> Evidence:
        """By row and rival: the rival's profile log-likelihood less the group's."""
        values = self._by_group(grouped)

        def against(group: int) -> tuple[Array, Array]:
            gains = np.delete(values, group, axis=1) - values[:, [group]]
            return gains, gains

        return against


def uninformative(panel: Panel, family: Objective) -> Array:
    """Entities whose effect runs off to infinity, whatever the slopes."""
    same = np.abs(np.add.reduceat(family.bound(panel.y), panel.starts[:-1])) == panel.lengths
    return same & panel.entity_effects


def weighted_influence(
    panel: Panel,
    grouped: GroupFit,
    weights: Array,
    curvature: Array,
    scores: Array,
    variance: float,
) -> Iterator[Influence]:
    """Of an M-estimator: ``(X'CX)^-1 x_t w_t score_t``, with ``C = diag(w curvature)``.

    The arrays are by row, and ``X`` is net of all effects under the weights ``C``. ``variance`` is
    that of a score if the errors are all alike.
    """
    root = np.sqrt(weights * curvature)
    for piece in LeastSquares(panel.replace(weights=weights * curvature), False).influence(grouped):
        directions = piece.directions * (weights / root)[piece.rows, None]
        yield replace(
            piece,
            directions=directions,
            residuals=scores[piece.rows],
            model_based=variance * directions.T @ directions,
        )
