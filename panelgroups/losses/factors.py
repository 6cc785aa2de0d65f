"""Least squares with unobserved common factors, by alternating with principal components."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from panelgroups._linalg import apply, invert
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.base import Loss
from panelgroups.losses.inflation import inflation_of
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import Coordinates, GroupFit, Influence, Misfit, Tuning
from panelgroups.solvers.problem import Quadratic

_MOST_STEPS = 2000
_STEPS_WITH_OWN_SLOPES = 25  # enough for a start, and stopping early guards against overfitting


def principal_components(values: Array, count: int) -> Array:
    """Period by factor from series by period: mean squares of one, loadings mostly positive."""
    tall = values.shape[0] >= values.shape[1]
    gram = values.T @ values if tall else values @ values.T
    top = [len(gram) - count, len(gram) - 1]
    vectors = linalg.eigh(gram, subset_by_index=top, check_finite=False)[1][:, ::-1]
    factors = vectors if tall else np.linalg.qr(values.T @ vectors)[0]
    signs = np.where((values @ factors).sum(axis=0) < 0, -1.0, 1.0)
    return factors * signs * np.sqrt(len(factors))


def by_period(panel: Panel, factors: Array) -> Array:
    """The factors of a balanced panel, with zeros in the periods that it lacks."""
    every = np.zeros((len(panel.periods), factors.shape[1]))
    every[panel.period[: len(factors)]] = factors
    return every


def best_count(values: Array, most: int, weight: float = 1.0) -> int:
    """Bai and Ng's (2002) criterion on series by period, with its charge times ``weight``."""
    n_series, n_periods = values.shape
    squares = np.linalg.svd(values, compute_uv=False) ** 2
    left = np.maximum(np.cumsum(squares[::-1])[::-1][: most + 1], 1e-20 * squares[0])
    charge = (n_series + n_periods) / values.size * np.log(min(values.shape))
    return int(np.argmin(np.log(left) + weight * charge * np.arange(len(left))))


def count_factors(plain: LinearLoss, most: int) -> int:
    """The best count up to ``most``, in the errors that the units' own slopes leave."""
    return best_count(FactorModel(plain, most).own_errors, most) if most else 0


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
        self.plain, self.count, self.integrated = plain, count, integrated

    def on(self, panel: Panel) -> Loss:
        return FactorModel(self._linear(panel), self.count, self.integrated)

    def _linear(self, panel: Panel) -> LinearLoss:
        loss = self.plain.on(panel)
        assert isinstance(loss, LinearLoss)
        return loss

    def given(self, factors: Array | None) -> LinearLoss:
        return self._linear(self.panel.with_factors(factors))

    def linear_at(self, grouped: GroupFit) -> Loss:
        return self.given(grouped.factors)

    def errors(self, given: LinearLoss, coefs: Array, common: Array, effects: Array) -> Array:
        """Entity by period: the factors' part of the outcome plus the residual."""
        errors = self.plain.residuals(coefs, common, effects).reshape(self.panel.n_entities, -1)
        if self.panel.own.shape[1] == 0 or given is self.plain:
            return errors
        # Entity-specific regressors must be fitted together with the loadings.
        factors = given.panel.own[: errors.shape[1], -self.count :]
        loadings = given.within.coefficients(errors.ravel())[:, -self.count :]
        return loadings @ factors.T + given.residuals(coefs, common, effects).reshape(errors.shape)

    def extract(self, errors: Array) -> Array:
        """(periods, factors): the principal components of (entities, periods) errors."""
        return by_period(self.panel, principal_components(errors, self.count))

    @cached_property
    def own_errors(self) -> Array:
        """``errors`` when every unit has slopes of its own."""

        def own_fit(loss: LinearLoss) -> tuple[Array, Array, Array]:
            return loss.coordinates.to_data(loss.start.own), *loss.shared_start

        first = own_fit(self.plain)
        if self.integrated:  # in levels, the factors would make this regression spurious
            first = (own_fit(self._linear(differenced(self.panel)))[0], *first[1:])
        errors = self.errors(self.plain, *first)
        for _ in range(_STEPS_WITH_OWN_SLOPES):
            given, before = self.given(self.extract(errors)), errors
            errors = self.errors(given, *own_fit(given))
            if np.sum((errors - before) ** 2) < 1e-7 * np.sum(errors**2):
                break
        return errors

    @cached_property
    def _first_factors(self) -> Array:
        return self.extract(self.own_errors)

    @cached_property
    def _first(self) -> LinearLoss:
        return self.given(self._first_factors)

    def step(self, factors: Array, labels: Array, previous: GroupFit | None) -> GroupFit:
        return self.given(factors).fit_groups(labels)

    def fit_groups(self, labels: Array) -> GroupFit:
        return self.iterate(self._first_factors, labels, None)

    def iterate(self, factors: Array, labels: Array, fit: GroupFit | None) -> GroupFit:
        """Least squares given the factors and principal components given the errors, in turns,
        until the errors stop moving (Bai, 2009).
        """
        before, converged = None, False
        for _ in range(_MOST_STEPS):
            fit = replace(self.step(factors, labels, fit), factors=factors)
            given = self.given(factors) if self.panel.own.shape[1] else self.plain
            errors = self.errors(given, fit.centers[labels], fit.common, fit.effects)
            if before is not None and np.sum((errors - before) ** 2) < 1e-11 * fit.objective:
                converged = True
                break
            before, factors = errors, self.extract(errors)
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
        return replace(self._first.tuning, reclassifies=True)

    def around(self, grouped: GroupFit) -> Quadratic:
        given = self.given(grouped.factors)
        given.adopt_units(self._first)
        return given.around(grouped)

    def unit_losses(self, grouped: GroupFit) -> Array:
        return self.given(grouped.factors).unit_losses(grouped)

    def misfit(self, grouped: GroupFit) -> Misfit:
        return self._first.misfit(grouped)

    def index(self, grouped: GroupFit) -> Array:
        return self.given(grouped.factors).index(grouped)

    @cached_property
    def inflation(self) -> float:
        def sums(pilot: GroupFit | None) -> Array:
            return (self._first if pilot is None else self.given(pilot.factors)).score_sums(pilot)

        return inflation_of(self, sums, False)

    def own_estimates(self, grouped: GroupFit) -> Array:
        return self.given(grouped.factors).own_estimates(grouped)

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        yield self.net_of_loadings(list(self.given(grouped.factors).influence(grouped)), grouped)

    def net_of_loadings(self, pieces: list[Influence], grouped: GroupFit) -> Influence:
        """What moves with the loadings is lost to the factors' estimation (Bai, 2009)."""
        panel, size = self.panel, len(grouped.reported(self.panel.x.shape[1]))
        rows = np.sort(np.concatenate([piece.rows for piece in pieces]))
        directions, residuals = np.zeros((len(rows), size)), np.empty(len(rows))
        projected = np.zeros(
            (len(rows), 0 if pieces[0].projected is None else pieces[0].projected.shape[1])
        )
        for piece in pieces:
            at = np.searchsorted(rows, piece.rows)
            directions[np.ix_(at, piece.columns)], residuals[at] = piece.directions, piece.residuals
            if piece.projected is not None:
                projected[at] = piece.projected
        within = Within(panel.with_factors(grouped.factors))
        loadings = within.coefficients(panel.y - grouped.predictor(panel, grouped.labels))[
            :, -self.count :
        ]
        if panel.time_effects:
            paths = grouped.labels[panel.unit] * (panel.time_effects == "group")
            loadings = np.hstack([loadings, np.eye(paths.max() + 1)[paths]])
        wide = directions.reshape(panel.n_entities, -1)
        net = wide - loadings @ (invert(loadings.T @ loadings).matrix @ (loadings.T @ wide))
        net = net.reshape(directions.shape)
        correction = invert(net.T @ net).matrix @ (directions.T @ directions)
        n_periods = len(rows) // panel.n_entities
        return Influence(
            rows,
            np.arange(size),
            apply(correction.T, net),
            residuals,
            sum(piece.n_coefs for piece in pieces),
            sum(piece.n_entity_terms for piece in pieces),
            sum(piece.n_time_terms for piece in pieces) + self.count * (n_periods - self.count),
            projected=projected,
        )
