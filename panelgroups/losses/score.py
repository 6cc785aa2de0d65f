"""The likelihood's estimating equations at its maximum, with all effects profiled out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.families import Derivatives, Family
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.nickell import nickell_bias
from panelgroups.losses.values import GroupFit, Influence


@dataclass(frozen=True)
class ScoreEquations:
    """Row ``t`` adds ``A_t score_t + B scale_score_t`` to the estimation error.

    ``B`` is zero unless the family estimates a scale, which is taken in logs.
    """

    panel: Panel
    family: Family
    grouped: GroupFit
    index: Array
    weights: Array
    step: LeastSquares  # the Newton regression

    @cached_property
    def at(self) -> Derivatives:
        return self.family.derivatives(self.panel.y, self.index, self.grouped.scale)

    @cached_property
    def root(self) -> Array:
        return np.asarray(self.step.within.root_weights)

    @cached_property
    def residuals(self) -> Array:
        return self.weights * self.at.score / self.root

    @cached_property
    def _scale_terms(self) -> tuple[Array, Array, float]:
        """How the parameters and predictors yield to the scale, and its remaining information."""
        errors = self.panel.y - self.index
        cross = self.weights * (self.at.score + errors * self.at.curvature)
        regression = LeastSquares(
            self.step.panel.replace(y=cross / self.root**2, offset=None), False
        )
        fit = regression.fit_groups(self.grouped.labels)
        fitted = regression.index(fit)
        slopes = np.nan_to_num(fit.params(self.panel.x.shape[1]))
        return slopes, fitted, float(errors @ cross - (self.root * fitted) @ (self.root * fitted))

    def derivative(self, order: int) -> Iterator[Influence]:
        """Pieces whose directions are that derivative, in the predictor, of each row's part."""
        y = self.panel.y
        at = self.at
        errors = y - self.index
        third = self.family.third(y, self.index, self.grouped.scale) if order == 2 else at.score
        of_score = self.weights * [at.score, -at.curvature, third][order]
        pieces = list(self.step.influence(self.grouped))
        if not self.family.has_scale:
            for piece in pieces:
                yield replace(
                    piece,
                    directions=piece.directions * (of_score / self.root)[piece.rows, None],
                    model_based=piece.directions.T @ piece.directions,
                )
            return
        slopes, fitted, information = self._scale_terms
        lead = [-1.0 * (self.family.bound(y) == 0), -at.score, 2 * at.curvature][order]
        of_scale = self.weights * lead + (errors - fitted) * of_score
        directions = np.outer(of_scale, -slopes / information)
        model_based = np.outer(slopes, slopes) / information
        for piece in pieces:
            factor = (of_score / self.root)[piece.rows, None]
            directions[np.ix_(piece.rows, piece.columns)] += piece.directions * factor
            model_based[np.ix_(piece.columns, piece.columns)] += (
                piece.directions.T @ piece.directions
            )
        used = sum(p.n_coefs + p.n_entity_terms + p.n_time_terms for p in pieces) + 1
        rows = np.arange(len(y))
        columns = np.arange(len(slopes))
        yield Influence(rows, columns, directions, self.residuals, used, model_based=model_based)

    def influence(self) -> Iterator[Influence]:
        for piece in self.derivative(0):
            yield replace(piece, residuals=np.ones(len(piece.rows)), debiased=False)

    def bias(self, size: int) -> Array:
        """The second-order expansion of the scores in the errors of the effects (S2.2)."""
        panel = self.panel
        root = self.root
        residuals = self.residuals
        basis = self.step.within.basis
        bias = np.zeros(size)
        leverage = (basis**2).sum(axis=1)
        if panel.time_effects:  # these add a bias of order 1/N in the same way
            cell = panel.period
            if panel.time_effects == "group":
                cell = cell + len(panel.periods) * panel.per_row(self.grouped.labels)
            leverage = leverage + root**2 / np.bincount(cell, root**2)[cell]
        for first, second in zip(self.derivative(1), self.derivative(2)):
            rows = first.rows
            slopes = first.directions / root[rows, None]
            bias[first.columns] += nickell_bias(slopes, residuals[rows], basis, panel, rows)
            bias[first.columns] += (leverage * residuals)[rows] @ slopes
            bias[first.columns] += (leverage * self.weights / root**2)[rows] @ second.directions / 2
        return bias
