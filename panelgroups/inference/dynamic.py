"""Tests of equal slopes and of serial correlation that stay valid with a lagged outcome.

Removing an entity's mean ties each row's error to its lagged outcomes, so own regressions are
biased, and differently for entities that start far from their steady state. Here errors are taken
net of *later* rows only (Arellano and Bover, 1995), and regressors net of *earlier* rows. The
errors then stay uncorrelated, and each is independent of the regressors up to its own row.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.numerics.linalg import apply, invert, sum_by

Value = TypeVar("Value")

_DIFFUSE = 1e8  # the prior variance that starts a recursive regression on orthonormal columns
_VAGUE = 0.02  # the share that one standard error of the coefficients adds to the errors' squares
_RIDGE = 3.0  # rows' worth of information, which steadies an entity's first own estimates


@dataclass(frozen=True)
class _Rows:
    """One piece of a panel. The columns are the grouped ones, the common ones and the outcome."""

    panel: Panel
    group: Array
    forward: Array  # net of later rows; zero where too few are left
    backward: Array  # net of earlier rows, without the outcome

    def stacked(self, values: Array, n_groups: int) -> Array:
        """(rows, groups times slopes + common): each group's columns side by side."""
        size = self.panel.x.shape[1]
        blocks = [values[:, :size] * (self.group == k)[:, None] for k in range(n_groups)]
        return np.hstack([*blocks, values[:, size:]])

    def system(self, n_groups: int) -> tuple[Array, Array, Array]:
        """Instruments, regressors and outcome."""
        regressors = self.stacked(self.forward[:, :-1], n_groups)
        return self.stacked(self.backward, n_groups), regressors, self.forward[:, -1]


def _places(panel: Panel, reverse: bool = False) -> Iterator[tuple[Array, Array]]:
    """The entities that have a first, second, ... row, and those rows."""
    for place in range(panel.lengths.max()):
        entities = np.flatnonzero(panel.lengths > place)
        yield (
            entities,
            panel.starts[entities + 1] - 1 - place if reverse else panel.starts[entities] + place,
        )


def _recursive_residuals(panel: Panel, basis: Array, values: Array, reverse: bool) -> Array:
    """``(v_t - z_t'b_{t-1}) / sqrt(1 + z_t'P_{t-1} z_t)``, within entities, for ``z = basis``."""
    size = basis.shape[1]
    doubt = np.tile(_DIFFUSE * np.eye(size), (panel.n_entities, 1, 1))
    coefs = np.zeros((panel.n_entities, size, values.shape[1]))
    residuals = np.zeros(values.shape)
    for entities, rows in _places(panel, reverse):
        gain = apply(doubt[entities], basis[rows])
        variance = 1 + np.sum(gain * basis[rows], axis=1, keepdims=True)
        errors = values[rows] - np.einsum("ij,ijk->ik", basis[rows], coefs[entities])
        residuals[rows] = np.where(variance < np.sqrt(_DIFFUSE), errors / np.sqrt(variance), 0.0)
        coefs[entities] += gain[:, :, None] * (errors / variance)[:, None]
        doubt[entities] -= gain[:, :, None] * (gain / variance)[:, None]
    return residuals


def _on_rows(
    function: Callable[[_Rows], Value], effects: Array | None, loss: LeastSquares, labels: Array
) -> Value:
    panel = loss.panel
    data = loss.data[:, : loss.y + 1]
    basis = loss.within.basis
    if effects is not None and panel.dummies is not None:
        data = data - loss.within.remove(panel.dummies @ effects)
    forward = _recursive_residuals(panel, basis, data, True)
    backward = _recursive_residuals(panel, basis, data[:, :-1], False)
    return function(_Rows(panel, panel.per_row(labels), forward, backward))


def _visit(loss: LeastSquares, labels: Array, function: Callable[[_Rows], Value]) -> list[Value]:
    effects = None
    if loss.shared is not None:
        effects = np.transpose([loss.shared.solve(side) for side in loss.dummy_totals.T])
    return loss.by_rows(partial(_on_rows, function, effects), labels)


def _moments(n_groups: int, rows: _Rows) -> Array:
    columns = np.column_stack(rows.system(n_groups))
    return columns.T @ columns


@dataclass(frozen=True)
class _Fit:
    coefs: Array  # (Z'X)^-1 Z'y
    inverse: Array  # (Z'X)^-1
    squares: Array  # Z'Z
    step: Array | None  # one standard error in the vaguest direction, where that matters

    def least_extreme(self, statistics: Callable[[Array], Array]) -> Array:
        """Normal statistics at the estimate or, if it is vague, at coefficients nearby.

        A point ``t`` standard errors away counts as ``sqrt(t^2 + z^2)``. Near a unit root earlier
        levels are weak instruments, and a wrong coefficient would look like a failure of the null.
        """
        found = statistics(self.coefs)
        if self.step is None:
            return found
        sizes = np.abs(found)
        for steps in (-2.0, -1.0, -0.5, 0.5, 1.0, 2.0):
            there = np.maximum(statistics(self.coefs + steps * self.step) * np.sign(found), 0)
            sizes = np.minimum(sizes, np.hypot(steps, there))
        return np.sign(found) * sizes


def _consistent_fit(loss: LeastSquares, labels: Array) -> _Fit:
    moments = np.sum(_visit(loss, labels, partial(_moments, int(labels.max()) + 1)), axis=0)
    size = len(moments) // 2
    z = slice(size)
    x = slice(size, -1)
    lengths = np.sqrt(np.where(moments.diagonal()[z] > 0, moments.diagonal()[z], 1.0))
    scale = np.outer(lengths, lengths)
    inverse = np.linalg.pinv(moments[z, x] / scale, 1e-10) / scale
    coefs = inverse @ moments[z, -1]
    contrast = np.append(np.zeros(2 * size), 1.0)
    contrast[x] = -coefs
    variance = inverse @ moments[z, z] @ inverse.T / loss.panel.n_rows  # over the errors' squares
    shares, directions = np.linalg.eig(variance @ moments[x, x])
    share = shares.real.max()
    direction = directions[:, shares.real.argmax()].real
    step = None
    if share > _VAGUE:
        squares = contrast @ moments @ contrast
        step = direction * np.sqrt(share * squares / (direction @ moments[x, x] @ direction))
    return _Fit(coefs, inverse, moments[z, z], step)


def _predictions(coefs: Array, n_groups: int, ridge: Array, rows: _Rows) -> Array:
    """(entities, 3): group, ``sum_t g_t u_t`` and ``sum_t (g_t u_t)^2``.

    ``g_t`` is what the entity's own earlier rows predict of ``u_t``, over their mean square.
    """
    panel = rows.panel
    size = len(ridge)
    _, regressors, outcome = rows.system(n_groups)
    errors = outcome - regressors @ coefs
    instruments = rows.backward[:, :size]
    grams = np.tile(ridge, (panel.n_entities, 1, 1))
    sides = np.zeros((panel.n_entities, size))
    squares = np.zeros(panel.n_entities)
    terms = np.zeros(panel.n_rows)
    typical = np.mean(errors**2)
    for count, (entities, at) in enumerate(_places(panel)):
        z = instruments[at]
        u = errors[at]
        weights = apply(invert(grams[entities]).matrix, z)
        leverage = np.sum(weights * z, axis=1)
        variance = (squares[entities] + _RIDGE * typical) / (count + _RIDGE)
        predicted = np.sum(weights * sides[entities], axis=1) / (1 + leverage)
        terms[at] = predicted * u / np.where(variance > 0, variance, np.inf)
        grams[entities] += z[:, :, None] * z[:, None]
        sides[entities] += z * u[:, None]
        squares[entities] += u**2
    first = panel.starts[:-1]
    return np.column_stack([rows.group[first], np.add.reduceat(np.c_[terms, terms**2], first)])


def predictive_tests(loss: LeastSquares, labels: Array) -> list[tuple[float, float, int]]:
    """By group, as ``fisher_tests``: whether an entity's own past slopes predict its next error.

    If slopes are equal, the terms ``g_t u_t`` are martingale differences, and their sum over the
    root of their squares is standard normal. Otherwise it is large.
    """
    n_groups = int(labels.max()) + 1
    size = loss.panel.x.shape[1]
    fit = _consistent_fit(loss, labels)
    counts = np.zeros(n_groups, int)
    blocks = [slice(k * size, (k + 1) * size) for k in range(n_groups)]
    squares = np.sum([fit.squares[block, block] for block in blocks], axis=0)
    ridge = _RIDGE * squares / loss.panel.n_rows

    def scores(coefs: Array) -> Array:
        sums = np.vstack(_visit(loss, labels, partial(_predictions, coefs, n_groups, ridge)))
        groups = sums[:, 0].astype(int)
        counts[:] = np.bincount(groups, sums[:, 2] > 0, n_groups)
        totals, variances = sum_by(sums[:, 1:], groups, n_groups).T
        return totals / np.sqrt(np.where(counts > 1, variances, np.nan))

    return [(float(z), float(z), int(n)) for z, n in zip(fit.least_extreme(scores), counts)]


def _lag_products(coefs: Array, n_groups: int, order: int, rows: _Rows) -> Array:
    """By entity: ``u'l``, ``l'l``, ``Z'u`` and ``X'l``, with ``l`` the lagged errors."""
    panel = rows.panel
    instruments, regressors, outcome = rows.system(n_groups)
    errors = outcome - regressors @ coefs
    lagged = np.zeros(panel.n_rows)
    now = np.flatnonzero(panel.surrounded(order) & (errors != 0))
    lagged[now] = errors[now - order]
    products = [
        errors * lagged,
        lagged**2,
        instruments * errors[:, None],
        regressors * lagged[:, None],
    ]
    return sum_by(np.column_stack(products), panel.entity, panel.n_entities)


def serial_test(loss: LeastSquares, labels: Array, order: int) -> tuple[float, float]:
    """A standard normal statistic, and the errors' autocorrelation at lag ``order``.

    With ``q_i = u_i'l_i`` it is ``sum q_i / sqrt(sum (q_i - l'X (Z'X)^-1 Z_i'u_i)^2)``. The second
    term allows for the estimated coefficients, as Durbin's (1970) test does.
    """
    fit = _consistent_fit(loss, labels)

    def test(coefs: Array) -> Array:
        task = partial(_lag_products, coefs, int(labels.max()) + 1, order)
        sums = np.vstack(_visit(loss, labels, task))
        products = sums[:, 0]
        squares = sums[:, 1].sum()
        if not squares > 0 or np.count_nonzero(products) < 2:
            raise PanelDataError("The entities have too few periods to show serial correlation.")
        scores, moves = np.hsplit(sums[:, 2:], 2)
        influence = products - scores @ (moves.sum(axis=0) @ fit.inverse)
        return products.sum() / np.array([np.sqrt(len(sums) * influence.var(ddof=1)), squares])

    statistic = fit.least_extreme(lambda coefs: test(coefs)[:1])[0]
    return float(statistic), float(test(fit.coefs)[1])
