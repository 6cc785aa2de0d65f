"""Effects of a staggered treatment, against what untreated rows predict (Gardner, 2022)."""

import numpy as np
from scipy import sparse, special

from panelgroups._linalg import invert
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.mixture.grouping import Asked, Grouping, group_rows
from panelgroups.noise.model import OwnRegressions
from panelgroups.noise.variances import EXACT_FIT


class Imputation:
    """Entity effects, period effects and controls, from the untreated rows alone.

    The panel's ``x`` has the controls, and every entity and period has an untreated row.
    """

    def __init__(self, panel: Panel, is_treated: Array) -> None:
        self.panel = panel
        self.is_untreated = untreated = ~is_treated
        self.adding = indicators(panel.entity, panel.n_entities).T.tocsr()
        self.counts = self.adding @ (1.0 * untreated)
        spreads = panel.x.std(axis=0)
        controls = (panel.x - panel.x.mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)
        self.columns = sparse.hstack(
            [controls, indicators(panel.period, len(panel.periods))], format="csr"
        )
        before = sparse.diags_array(1.0 * untreated) @ self.columns
        self.means = (self.adding @ before).toarray() / self.counts[:, None]
        gram = (before.T @ before).toarray() - (self.means.T * self.counts) @ self.means
        self.inverse = invert(gram)
        self.errors = self.net(panel.y)
        self._scores = (self.adding @ (sparse.diags_array(self.errors) @ before)).toarray()

    def net(self, values: Array) -> Array:
        """Less what the untreated rows predict."""
        entity = self.panel.entity
        values = values - (self.adding @ (values * self.is_untreated) / self.counts)[entity]
        coefs = self.inverse.matrix @ (self.columns.T @ (values * self.is_untreated))
        return values - self.columns @ coefs + (self.means @ coefs)[entity]

    def averages(self, weights: sparse.csr_array) -> tuple[Array, Array]:
        """For weights (rows, m): the means of the errors, and each entity's influence on them.

        That is its own deviations from the means, less what it does to the first stage.
        """
        totals = weights.sum(axis=0)
        weights = weights @ sparse.diags_array(1 / np.where(totals > 0, totals, np.inf))
        means, by_entity = weights.T @ self.errors, (self.adding @ weights).toarray()
        own = (
            self.adding @ (sparse.diags_array(self.errors) @ weights)
        ).toarray() - by_entity * means
        reach = (self.columns.T @ weights).toarray() - self.means.T @ by_entity
        return np.where(totals > 0, means, np.nan), own - self._scores @ (
            self.inverse.matrix @ reach
        )


def group_paths(imputation: Imputation, horizon: Array, asked: Asked) -> Grouping:
    """Of the entities that are treated; ``horizon`` is NaN for the others.

    Each one's errors, less the mean path of all, are regressed on a step and a ramp from its
    adoption. The mean path is free, so early and late adopters differ only if their paths do.
    """
    panel, is_treated = imputation.panel, ~imputation.is_untreated
    since = np.where(is_treated, horizon, 0).astype(np.int64)
    mean_path = np.bincount(since, imputation.errors * is_treated) / np.maximum(
        np.bincount(since, is_treated), 1
    )
    x = np.column_stack([1.0 * is_treated, since])[:, : 2 if since.max() else 1]
    paths = panel.replace(
        y=imputation.errors - mean_path[since] * is_treated, x=x, time_effects=False
    )
    paths = _discounting_trends(paths, _trend_variance(imputation))
    return group_rows(paths.keep(has_treatment(panel, is_treated)[panel.entity]), asked)[0]


def _centred_time(panel: Panel) -> tuple[Array, Array]:
    """By row, time less its entity's mean; and by entity, its sum of squares."""
    first = panel.starts[:-1]
    time = panel.time - np.repeat(np.add.reduceat(panel.time, first) / panel.lengths, panel.lengths)
    return time, np.add.reduceat(time**2, first)


def _trend_variance(imputation: Imputation) -> float:
    """Of the entities' own linear trends, over that of their errors, from the untreated rows.

    A trend's squared t-ratio, once persistence is filtered out, has mean ``1 + variance S_tt``.
    Each is first mapped to the chi-square with the same tail, since its degrees of freedom are few.
    """
    nothing = imputation.panel.x[:, :0]
    errors = imputation.panel.replace(y=imputation.errors, x=nothing, time_effects=False)
    errors = errors.keep(imputation.is_untreated)
    time, spans = _centred_time(errors)
    without = OwnRegressions(errors)
    with_trend = OwnRegressions(errors.with_own(time[:, None]))
    df = with_trend.residual_df
    if (df >= 2).sum() < 2:
        return 0.0
    partials = with_trend.persistence(0)
    before = without.squares(partials)
    after = with_trend.squares(partials)
    usable = (df >= 2) & (after > EXACT_FIT * before)
    if not usable.any():
        return 0.0
    ratios = np.maximum(before - after, 0)[usable] * df[usable] / after[usable]
    squares = special.chdtri(1, np.maximum(special.fdtrc(1, df[usable], ratios), 1e-8))
    return max(float(np.sum(squares - 1) / spans[usable].sum()), 0.0)


def _discounting_trends(panel: Panel, variance: float) -> Panel:
    """Generalised least squares for random own trends, which would pass for growing effects.

    Each column's trend within an entity shrinks by the factor ``(1 + variance S_tt)^-1/2``.
    """
    time, spans = _centred_time(panel)
    removed = (1 - (1 + variance * spans) ** -0.5) / np.maximum(spans, 1e-300)
    columns = np.column_stack([panel.y, panel.x])
    slopes = np.add.reduceat(time[:, None] * columns, panel.starts[:-1]) * removed[:, None]
    columns -= time[:, None] * slopes[panel.entity]
    return panel.replace(y=columns[:, 0].copy(), x=columns[:, 1:].copy())


def has_treatment(panel: Panel, is_treated: Array) -> Array:
    return np.logical_or.reduceat(is_treated, panel.starts[:-1])


def comparable_rows(panel: Panel, is_treated: Array) -> Array:
    """Marks the rows whose period has an untreated row."""
    return np.isin(panel.time, panel.time[~is_treated])


def pretrend_test(panel: Panel, horizon: Array, n_leads: int) -> tuple[float, int, int]:
    """An F statistic and its degrees of freedom, for dummies of the last periods before adoption.

    They are added to the regression on untreated rows (Borusyak, Jaravel and Spiess, 2024).
    """
    leads = 1.0 * (horizon[:, None] == -np.arange(1, n_leads + 1))
    loss = LeastSquares(panel.replace(x=leads, common=panel.x).keep(~(horizon >= 0)))
    fit = single_group(loss)
    params, scores = fit.params(n_leads)[:n_leads], loss.unit_scores(fit)[:, :n_leads]
    df = int(np.sum(np.add.reduceat(leads.any(axis=1), panel.starts[:-1]) > 0)) - n_leads
    if np.isnan(params).any() or df < 1:
        raise PanelDataError(f"The untreated rows do not determine {n_leads} lead(s). Test fewer.")
    wald = params @ invert(scores.T @ scores).matrix @ params
    return float(wald / n_leads * df / (df + n_leads - 1)), n_leads, df
