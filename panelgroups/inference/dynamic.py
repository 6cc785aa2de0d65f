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

from panelgroups._linalg import apply, invert, sum_by
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.least_squares import LeastSquares

Value = TypeVar("Value")

_DIFFUSE = 1e8  # the prior variance that starts a recursive regression on orthonormal columns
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
    coefs, residuals = np.zeros((panel.n_entities, size, values.shape[1])), np.zeros(values.shape)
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
    panel, data, basis = loss.panel, loss.data[:, : loss.y + 1], loss.within.basis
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
    instruments, regressors, outcome = rows.system(n_groups)
    return instruments.T @ np.column_stack([regressors, outcome, instruments])


def _consistent_fit(loss: LeastSquares, labels: Array) -> tuple[Array, Array, Array]:
    """``(Z'X)^-1 Z'y``, with ``(Z'X)^-1`` and ``Z'Z``."""
    moments = np.sum(_visit(loss, labels, partial(_moments, int(labels.max()) + 1)), axis=0)
    size = len(moments)
    squares = moments[:, size + 1 :]
    lengths = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
    scale = np.outer(lengths, lengths)
    inverse = np.linalg.pinv(moments[:, :size] / scale, 1e-10) / scale
    return inverse @ moments[:, size], inverse, squares


def _predictions(coefs: Array, n_groups: int, ridge: Array, rows: _Rows) -> Array:
    """(entities, 3): group, ``sum_t g_t u_t`` and ``sum_t (g_t u_t)^2``.

    ``g_t`` is what the entity's own earlier rows predict of ``u_t``, over their mean square.
    """
    panel, size = rows.panel, len(ridge)
    _, regressors, outcome = rows.system(n_groups)
    errors, instruments = outcome - regressors @ coefs, rows.backward[:, :size]
    grams, sides = np.tile(ridge, (panel.n_entities, 1, 1)), np.zeros((panel.n_entities, size))
    squares, terms = np.zeros(panel.n_entities), np.zeros(panel.n_rows)
    typical = np.mean(errors**2)
    for count, (entities, at) in enumerate(_places(panel)):
        z, u = instruments[at], errors[at]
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
    n_groups, size = int(labels.max()) + 1, loss.panel.x.shape[1]
    coefs, _, squares = _consistent_fit(loss, labels)
    blocks = (
        squares[k * size : (k + 1) * size, k * size : (k + 1) * size] for k in range(n_groups)
    )
    ridge = _RIDGE * sum(blocks) / loss.panel.n_rows
    sums = np.vstack(_visit(loss, labels, partial(_predictions, coefs, n_groups, ridge)))
    tests = []
    for group in range(n_groups):
        _, totals, variances = sums[(sums[:, 0] == group) & (sums[:, 2] > 0)].T
        score = float(totals.sum() / np.sqrt(variances.sum())) if len(totals) > 1 else np.nan
        tests.append((score, score, len(totals)))
    return tests


def _lag_products(coefs: Array, n_groups: int, order: int, rows: _Rows) -> Array:
    """By entity: ``u'l``, ``l'l``, ``Z'u`` and ``X'l``, with ``l`` the lagged errors."""
    panel, (instruments, regressors, outcome) = rows.panel, rows.system(n_groups)
    errors, lagged = outcome - regressors @ coefs, np.zeros(panel.n_rows)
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
    coefs, inverse, _ = _consistent_fit(loss, labels)
    task = partial(_lag_products, coefs, int(labels.max()) + 1, order)
    sums = np.vstack(_visit(loss, labels, task))
    products, squares = sums[:, 0], sums[:, 1].sum()
    scores, moves = np.hsplit(sums[:, 2:], 2)
    if not squares > 0 or np.count_nonzero(products) < 2:
        raise PanelDataError("The entities have too few periods left to show serial correlation.")
    influence = products - scores @ (moves.sum(axis=0) @ inverse)
    spread = np.sqrt(np.sum((influence - influence.mean()) ** 2) * len(sums) / (len(sums) - 1))
    return float(products.sum() / spread), float(products.sum() / squares)
