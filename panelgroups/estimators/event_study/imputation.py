"""Effects of a staggered treatment, against what untreated rows predict (Gardner, 2022)."""

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import cross
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.numerics.linalg import invert, sum_by
from panelgroups.numerics.sandwich import sandwich

_BATCH_VALUES = 2**22  # of rows times estimates, that are held at once


class Imputation:
    """The entities' terms, period effects and controls, from the untreated rows alone.

    The panel's ``x`` has the controls, and every entity and period has an untreated row. An
    estimate is a mean of ``errors`` with weights that add up to one: a column of (rows, m).
    """

    is_linear = True

    def __init__(self, panel: Panel, is_affected: Array) -> None:
        self.panel = panel
        self.is_untreated = ~is_affected
        self._fitting = self.is_untreated * (1.0 if panel.weights is None else panel.weights)
        self._own = _own_basis(panel, self._fitting)
        spreads = panel.x.std(axis=0)
        spreads = np.where(spreads > 0, spreads, 1.0)
        controls = (panel.x - panel.x.mean(axis=0)) / spreads
        self._columns = sparse.hstack([controls, panel.dummies], format="csr")
        before = sparse.diags_array(self._fitting) @ self._columns
        self._loadings = (self._own.T @ before).tocsr()
        gram = (self._columns.T @ before).toarray()
        self._gram = gram - cross(self._loadings, self._loadings)
        self.inverse = invert(self._gram, gram.diagonal())
        self.is_absorbed = self._gram.diagonal() <= 1e-9 * gram.diagonal()  # by the entities' terms
        y = panel.y - self._own @ (self._own.T @ (self._fitting * panel.y))
        coefs = self.inverse.matrix @ (before.T @ y)
        self.control_coefs = coefs[: len(spreads)] / spreads
        self.errors = y - self._net_columns(coefs)

    def _net_columns(self, coefs: Array) -> Array:
        """The shared columns, less what the entities' terms fit of them, times ``coefs``."""
        return self._columns @ coefs - self._own @ (self._loadings @ coefs)

    @property
    def is_determined(self) -> Array:
        """Marks the rows whose prediction no change moves that the untreated rows cannot see."""
        arbitrary = np.cos(np.arange(len(self._gram)) ** 2)
        unseen = arbitrary - self.inverse.matrix @ (self._gram @ arbitrary)
        return self.is_untreated | (np.abs(self._net_columns(unseen)) < 1e-6)

    @property
    def index(self) -> Array:
        """By row: the untreated outcome, on the scale on which effects add up."""
        return self.panel.y - self.errors

    def effects(self, mean_errors: Array) -> Array:
        return mean_errors

    def mean(self, index: Array) -> Array:
        return index

    def deviations(self, horizon: Array) -> Panel:
        """The rows in which the entities' own effects are sought."""
        return self.panel.replace(y=self.errors)

    @property
    def variance(self) -> float:
        """Of the untreated rows' errors; for counts, over their means."""
        residual_df = self.is_untreated.sum() - self._own.shape[1] - self.inverse.rank
        precisions = self.is_untreated if self.is_linear else self._fitting
        return float(precisions @ self.errors**2 / max(residual_df, 1))

    def direct_influence(self, weights: sparse.csr_array, clusters: Array) -> Array:
        """(clusters, m): the sums of their rows' deviations from each estimate."""
        adding = _adding(clusters)
        totals = (adding @ (sparse.diags_array(self.errors) @ weights)).toarray()
        return totals - (adding @ weights).toarray() * (weights.T @ self.errors)

    def influence(self, weights: sparse.csr_array, clusters: Array) -> Array:
        """(clusters, m): that, less what their untreated rows do to the first stage."""
        adding = _adding(clusters) @ sparse.diags_array(self._fitting * self.errors)
        with_own = adding @ self._own
        scores = (adding @ self._columns - with_own @ self._loadings).toarray()
        influence = self.direct_influence(weights, clusters)
        influence -= scores @ self._first_stage(weights)
        influence -= (with_own @ (self._own.T @ weights)).toarray()
        return influence

    def _first_stage(self, weights: sparse.csr_array) -> Array:
        """(columns, m): times a row's net columns, its weight in the means' counterfactual."""
        reach = self._columns.T @ weights - self._loadings.T @ (self._own.T @ weights)
        return self.inverse.matrix @ reach.toarray()

    def n_controls(self, weights: sparse.csr_array, clusters: Array) -> Array:
        """(m,): about how many clusters with untreated rows each mean is compared with.

        A period with weight ``w`` and ``n`` of them adds ``w^2 / n`` to the variance. This is the
        harmonic mean of ``n`` with those weights.
        """
        periods = indicators(self.panel.period, len(self.panel.periods)).T
        present = periods @ sparse.diags_array(self._fitting) @ _adding(clusters).T
        counts = np.maximum((present > 0).sum(axis=1), 1.0)
        squares = (periods @ weights).power(2).T
        variances = squares @ (1 / counts)
        return np.divide(
            variances, squares @ counts**-2, np.full(len(variances), np.inf), where=variances > 0
        )

    def design(self, weights: sparse.csr_array, clusters: Array) -> Array:
        """(clusters, m): the sum of squares of their rows' weights in each mean."""
        adding = _adding(clusters)
        if not self.is_linear:  # the weights are the rows' precisions
            adding = adding @ sparse.diags_array(1 / np.asarray(self.panel.weights))
        by_column = weights.tocsc()
        size = max(_BATCH_VALUES // self.panel.n_rows, 1)
        parts = []
        for first in range(0, weights.shape[1], size):
            direct = by_column[:, first : first + size]
            fitted = self._net_columns(self._first_stage(direct))
            fitted += self._own @ (self._own.T @ direct).toarray()
            parts.append(adding @ (direct.toarray() - self._fitting[:, None] * fitted) ** 2)
        return np.hstack(parts)


def _adding(clusters: Array) -> sparse.csr_array:
    return indicators(clusters, int(clusters.max()) + 1).T.tocsr()


def _own_basis(panel: Panel, weights: Array) -> sparse.csr_array:
    """(rows, entities times terms): each one's intercept and any trend, orthonormal by weight."""

    def total(values: Array) -> Array:
        return np.repeat(np.add.reduceat(weights * values, panel.starts[:-1]), panel.lengths)

    ones = np.ones(panel.n_rows)
    basis: list[Array] = []
    for column in (ones, *panel.own.T):
        for earlier in basis:
            column = column - earlier * total(earlier * column)
        squares = total(column**2)
        basis.append(column / np.sqrt(np.where(squares > 1e-12 * total(ones), squares, np.inf)))
    entities = indicators(panel.entity, panel.n_entities)
    return sparse.hstack([sparse.diags_array(column) @ entities for column in basis], format="csr")


def normalised(weights: sparse.csr_array) -> sparse.csr_array:
    totals = weights.sum(axis=0)
    return (weights @ sparse.diags_array(1 / np.where(totals > 0, totals, np.inf))).tocsr()


def has_treatment(panel: Panel, is_treated: Array) -> Array:
    return np.logical_or.reduceat(is_treated, panel.starts[:-1])


def comparable_rows(panel: Panel, is_treated: Array) -> Array:
    """Marks the rows whose period has an untreated row."""
    return np.isin(panel.time, panel.time[~is_treated])


def pretrend_test(
    panel: Panel, horizon: Array, n_leads: int, clusters: Array
) -> tuple[float, int, int]:
    """An F statistic and its degrees of freedom, for dummies of the last periods before adoption.

    They are added to the regression on untreated rows (Borusyak, Jaravel and Spiess, 2024).
    """
    if n_leads > -np.nanmin(horizon):
        raise PanelDataError(f"No entity is seen {n_leads} periods before adoption. Test fewer.")
    leads = 1.0 * (horizon[:, None] == -np.arange(1, n_leads + 1))
    loss = LeastSquares(panel.replace(x=leads, common=panel.x).keep(~(horizon >= 0)))
    fit = single_group(loss)
    params = fit.params(n_leads)[:n_leads]
    own = clusters[~(horizon >= 0)]
    scores = sum_by(RowScores(loss, fit).by_row()[:, :n_leads], own, int(own.max()) + 1)
    df = len(np.unique(clusters[leads.any(axis=1)])) - n_leads
    if np.isnan(params).any() or df < 1:
        raise PanelDataError(f"The untreated rows do not determine {n_leads} lead(s). Test fewer.")
    wald = params @ invert(sandwich(scores)).matrix @ params
    return float(wald / n_leads * df / (df + n_leads - 1)), n_leads, df
