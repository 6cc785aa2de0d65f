"""Least squares with unobserved common factors, by alternating with principal components."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.components import Grid, principal_components, regression_on
from panelgroups.losses.factors.count import best_count, robust_count
from panelgroups.losses.fits import once_per_partition
from panelgroups.losses.inflation import inflation_of
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import Coordinates, Deviance, GroupFit, Influence, Tuning
from panelgroups.numerics.linalg import apply, invert
from panelgroups.numerics.optimize import Anderson
from panelgroups.numerics.solvers.problem import Quadratic

_MAX_STEPS = 1000
_PATIENCE = 30  # steps without halving the least move; with holes, loadings may grow for ever
_PLAIN_STEPS = 2  # the first moves are too long to extrapolate from
_MAX_PROJECTIONS = 500
_STEPS_WITH_OWN_SLOPES = 25  # enough for a start, and stopping early guards against overfitting


def count_factors(plain: LinearLoss, most: int, as_paper: bool) -> int:
    """The best count up to ``most``, in the errors that the units' own slopes leave."""
    if as_paper:
        return best_count(FactorModel(plain, most).own_errors, most) if most else 0
    grid = Grid(plain.panel)
    regressors = np.moveaxis(grid.wide(plain.data[:, : plain.panel.x.shape[1]]), 2, 0)
    return robust_count(lambda count: FactorModel(plain, count).own_errors, grid, most, regressors)


def differenced(panel: Panel) -> Panel:
    """The panel in first differences, without the rows that follow a gap."""
    rows = np.flatnonzero(panel.surrounded(1))
    changes = {
        name: getattr(panel, name)[rows] - getattr(panel, name)[rows - 1]
        for name in ("y", "x", "common", "own")
    }
    return panel.keep(panel.surrounded(1)).replace(
        **changes, entity_effects=False, differenced=True
    )


class FactorModel(Loss):
    """``plain`` is the loss without factors; given the factors, they are entities' own terms."""

    def __init__(self, plain: LinearLoss, count: int, integrated: bool = False) -> None:
        super().__init__(plain.panel)
        self.plain = plain
        self.count = count
        self.integrated = integrated

    def on(self, panel: Panel) -> Loss:
        return FactorModel(self._linear(panel), self.count, self.integrated)

    def _linear(self, panel: Panel) -> LinearLoss:
        loss = self.plain.on(panel)
        assert isinstance(loss, LinearLoss)
        return loss

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.panel)

    def given(self, factors: Array | None, labels: Array | None = None) -> LinearLoss:
        return self._linear(self.panel.with_factors(factors, labels))

    def at(self, grouped: GroupFit) -> LinearLoss:
        return self.given(grouped.factors, grouped.labels)

    def linear_at(self, grouped: GroupFit) -> Loss:
        return self.at(grouped)

    def errors(
        self,
        factors: Array | None,
        labels: Array | None,
        given: LinearLoss,
        coefs: Array,
        common: Array,
        effects: Array,
    ) -> Array:
        """Entity by period: the factors' part of the outcome plus the residual.

        Holes get the factors' part alone, after a least-squares step for the factors.
        """
        grid = self.grid
        errors = self.plain.residuals(coefs, common, effects)
        if factors is None or (grid.is_full and self.panel.own.shape[1] == 0):
            return grid.wide(errors)
        # Entity-specific terms must be fitted together with the loadings.
        loadings = given.within.coefficients(errors)[:, -self.count :]
        table = grid.wide(given.residuals(coefs, common, effects))
        for paths, members in self._sharing(factors, labels):
            own = loadings[members]
            left = table[members]
            seen = grid.seen[members]
            paths = paths[grid.present]
            if not grid.is_full:
                move = regression_on(own, left.T, seen.T)
                paths = paths + move
                left = (left - own @ move.T) * seen
            table[members] = own @ paths.T + left
        if not grid.is_full and self.panel.entity_effects:
            table -= table.mean(axis=1, keepdims=True)
        return table

    def _sharing(self, factors: Array, labels: Array | None) -> list[tuple[Array, Array]]:
        """Each matrix of factors, with a mark on the entities that load on it."""
        if factors.ndim == 2 or labels is None:
            return [(factors, np.ones(self.panel.n_entities, bool))]
        return [(paths, labels[self.panel.unit] == k) for k, paths in enumerate(factors)]

    def extract(self, errors: Array, labels: Array | None = None) -> Array:
        """(periods, factors): the principal components of (entities, periods) errors."""
        return self.grid.by_period(principal_components(errors, self.count))

    @cached_property
    def own_errors(self) -> Array:
        """``errors`` when every unit has slopes of its own."""

        def own_fit(loss: LinearLoss) -> tuple[Array, Array, Array]:
            return loss.coordinates.to_data(loss.start.own), *loss.shared_start

        first = own_fit(self.plain)
        if self.integrated:  # in levels, the factors would make this regression spurious
            first = (own_fit(self._linear(differenced(self.panel)))[0], *first[1:])
        errors = self.errors(None, None, self.plain, *first)
        for _ in range(_STEPS_WITH_OWN_SLOPES * bool(self.count)):
            given = self.given(factors := self.extract(errors))
            before = errors
            errors = self.errors(factors, None, given, *own_fit(given))
            if np.sum((errors - before) ** 2) < 1e-7 * np.sum(errors**2):
                break
        return errors

    @cached_property
    def _first_factors(self) -> Array:
        return self.extract(self.own_errors)

    @cached_property
    def _first(self) -> LinearLoss:
        return self.given(self._first_factors)

    def step(self, given: LinearLoss, labels: Array, previous: GroupFit | None) -> GroupFit:
        return given.fit_groups(labels)

    @once_per_partition
    def fit_groups(self, labels: Array) -> GroupFit:
        return self.iterate(self._first_factors, labels, None)

    def iterate(
        self, factors: Array, labels: Array, fit: GroupFit | None, ceiling: float = np.inf
    ) -> GroupFit:
        """Least squares given the factors and principal components given the errors, in turns,
        until the errors stop moving (Bai, 2009) or the sum of squares passes ``ceiling``.
        """
        point = errors = np.zeros(0)
        mixer = Anderson()
        converged = False
        least = np.inf
        since = 0
        for count in range(_MAX_STEPS):
            given = self.given(factors, labels)
            trial = replace(self.step(given, labels, fit), factors=factors)
            limit = ceiling if ceiling < np.inf or fit is None else fit.objective * (1 + 1e-9)
            if mixer.has_extrapolated and not trial.objective < limit:
                mixer.forget()
                point = errors
            else:
                fit = trial
                coefs = trial.centers[labels]
                errors = self.errors(factors, labels, given, coefs, fit.common, fit.effects)
                if not fit.objective < ceiling:
                    break
                change = np.sum(self.grid.long(errors - point) ** 2) if count else np.inf
                if converged := bool(change < 1e-11 * fit.objective):
                    break
                if change < least / 2:
                    least = change
                    since = count
                elif count - since > _PATIENCE:
                    break
                point = errors if count < _PLAIN_STEPS else mixer.propose(point, errors)
            factors = self.extract(point, labels)
        assert fit is not None
        return replace(fit, converged=converged)

    @cached_property
    def coordinates(self) -> Coordinates:
        return self._first.coordinates

    @cached_property
    def start(self) -> Quadratic:
        return self._first.start

    @cached_property
    def tuning(self) -> Tuning:
        return replace(self._first.tuning, reclassifies=True, tries_kmeans=False)

    def around(self, grouped: GroupFit) -> Quadratic:
        given = self.at(grouped)
        given.adopt_units(self._first)
        return given.around(grouped)

    def unit_losses(self, grouped: GroupFit) -> Array:
        return self.at(grouped).unit_losses(grouped)

    def deviance(self, grouped: GroupFit) -> Deviance:
        return self._first.deviance(grouped)

    def index(self, grouped: GroupFit) -> Array:
        return self.at(grouped).index(grouped)

    @cached_property
    def inflation(self) -> float:
        def sums(pilot: GroupFit | None) -> Array:
            return (self._first if pilot is None else self.at(pilot)).score_sums(pilot)

        return inflation_of(self, sums, False)

    def own_estimates(self, grouped: GroupFit) -> Array:
        return self.at(grouped).own_estimates(grouped)

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        yield self.net_of_loadings(list(self.at(grouped).influence(grouped)), grouped)

    def net_of_loadings(self, pieces: list[Influence], grouped: GroupFit) -> Influence:
        """What moves with the loadings is lost to the factors' estimation (Bai, 2009)."""
        panel = self.panel
        size = len(grouped.reported(self.panel.x.shape[1]))
        rows = np.sort(np.concatenate([piece.rows for piece in pieces]))
        directions = np.zeros((len(rows), size))
        residuals = np.empty(len(rows))
        projected = np.zeros(
            (len(rows), 0 if pieces[0].projected is None else pieces[0].projected.shape[1])
        )
        for piece in pieces:
            at = np.searchsorted(rows, piece.rows)
            directions[np.ix_(at, piece.columns)] = piece.directions
            residuals[at] = piece.residuals
            if piece.projected is not None:
                projected[at] = piece.projected
        within = Within(panel.with_factors(grouped.factors, grouped.labels))
        loadings = within.coefficients(panel.y - grouped.predictor(panel, grouped.labels))[
            :, -self.count :
        ]
        assert grouped.factors is not None
        sharing = self._sharing(grouped.factors, grouped.labels)
        loadings = np.hstack([loadings * members[:, None] for _, members in sharing])
        if panel.time_effects:
            paths = grouped.labels[panel.unit] * (panel.time_effects == "group")
            loadings = np.hstack([loadings, np.eye(paths.max() + 1)[paths]])
        used = np.zeros(panel.n_rows, bool)
        used[rows] = True
        kept = within.panel.keep(used)
        net = _net_of(loadings[np.unique(panel.entity[rows])], directions, kept)
        correction = invert(net.T @ net).matrix @ (directions.T @ directions)
        n_paths = len(sharing) * self.count * (len(np.unique(kept.time)) - self.count)
        return Influence(
            rows,
            np.arange(size),
            apply(correction.T, net),
            residuals,
            sum(piece.n_coefs for piece in pieces),
            sum(piece.n_entity_terms for piece in pieces),
            sum(piece.n_time_terms for piece in pieces) + n_paths,
            projected=projected,
        )


def _net_of(loadings: Array, columns: Array, panel: Panel) -> Array:
    """(rows, columns) less their regression on the loadings, period by period.

    With holes that undoes some of the removal of the entities' own terms, so the two alternate.
    """
    grid = Grid(panel)
    within = Within(panel)
    weighted = grid.seen.T[:, None, :] * loadings.T
    maps = invert(weighted @ loadings).matrix @ weighted  # period, loading, entity
    for _ in range(_MAX_PROJECTIONS):
        fitted = loadings @ (maps @ np.swapaxes(grid.wide(columns), 0, 1))
        columns = columns - (move := grid.long(np.swapaxes(fitted, 0, 1)))
        if grid.is_full or ((move**2).sum(axis=0) <= 1e-14 * (columns**2).sum(axis=0)).all():
            break
        columns = within.remove(columns)
    return columns
