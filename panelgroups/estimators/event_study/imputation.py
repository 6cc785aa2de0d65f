"""Effects of a staggered treatment, against what untreated rows predict (Gardner, 2022)."""

from itertools import pairwise

import numpy as np
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.grouping import Asked, Grouping, group_rows
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import OwnRegressions
from panelgroups.losses.noise.variances import EXACT_FIT
from panelgroups.numerics.linalg import invert
from panelgroups.numerics.sandwich import sandwich

_LEVEL = 0.01  # of the test in ``_shared_path``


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

    @property
    def variance(self) -> float:
        """Of the untreated rows' errors."""
        residual_df = self.is_untreated.sum() - self.panel.n_entities - self.inverse.rank
        return float(np.sum(self.errors[self.is_untreated] ** 2) / max(residual_df, 1))

    def averages(self, weights: sparse.csr_array) -> tuple[Array, Array, Array]:
        """For weights (rows, m): the means of the errors, and each entity's influence on them,
        directly and through the first stage.

        That is its own deviations from the means, less what it does to the first stage.
        """
        has_rows = weights.sum(axis=0) > 0
        weights = _normalised(weights)
        means = weights.T @ self.errors
        own = (self.adding @ (sparse.diags_array(self.errors) @ weights)).toarray()
        own -= (self.adding @ weights).toarray() * means
        return np.where(has_rows, means, np.nan), own, -self._scores @ self._first_stage(weights)

    def _first_stage(self, weights: sparse.csr_array) -> Array:
        """(columns, m): times a row's demeaned columns, its weight in the means' counterfactual."""
        by_entity = (self.adding @ weights).toarray()
        reach = (self.columns.T @ weights).toarray() - self.means.T @ by_entity
        return self.inverse.matrix @ reach

    def n_controls(self, weights: sparse.csr_array) -> Array:
        """(m,): about how many untreated entities each mean is compared with.

        A period with weight ``w`` and ``n`` of them adds ``w^2 / n`` to the variance. This is the
        harmonic mean of ``n`` with those weights.
        """
        periods = indicators(self.panel.period, len(self.panel.periods)).T
        counts = np.maximum(periods @ (1.0 * self.is_untreated), 1)
        squares = (periods @ weights).power(2).T
        variances = squares @ (1 / counts)
        return np.divide(
            variances, squares @ counts**-2, np.full(len(variances), np.inf), where=variances > 0
        )

    def design(self, weights: sparse.csr_array) -> Array:
        """(entities, m): the sum of squares of each entity's rows' weights in each mean."""
        weights = _normalised(weights)
        coefs = self._first_stage(weights)
        found = np.empty((self.panel.n_entities, weights.shape[1]))
        for entity, (start, stop) in enumerate(pairwise(self.panel.starts)):
            direct = weights[start:stop].toarray()
            through_effects = self.columns[start:stop] @ coefs - self.means[entity] @ coefs
            through_effects += direct.sum(axis=0) / self.counts[entity]
            total = direct - through_effects * self.is_untreated[start:stop, None]
            found[entity] = np.sum(total**2, axis=0)
        return found


def _normalised(weights: sparse.csr_array) -> sparse.csr_array:
    totals = weights.sum(axis=0)
    return (weights @ sparse.diags_array(1 / np.where(totals > 0, totals, np.inf))).tocsr()


def group_paths(imputation: Imputation, horizon: Array, asked: Asked) -> Grouping:
    """Of the entities that are treated; ``horizon`` is NaN for the others.

    Each one's errors, less what all share, are regressed on a step and a ramp from its adoption.
    """
    panel = imputation.panel
    is_treated = ~imputation.is_untreated
    since = np.where(is_treated, horizon, 0).astype(np.int64)
    x = np.column_stack([1.0 * is_treated, since])[:, : 2 if since.max() else 1]
    paths = panel.replace(y=imputation.errors, x=x, time_effects=False)
    paths = paths.replace(y=paths.y - _shared_path(paths, np.where(is_treated, since, -1)))
    paths = _discounting_trends(paths, _trend_variance(imputation))
    return group_rows(paths.keep(has_treatment(panel, is_treated)[panel.entity]), asked)[0]


def _shared_path(paths: Panel, since: Array) -> Array:
    """By row, the effects of its time since adoption (-1 before it) and of its period.

    The mean by horizon bends wherever a cohort with another mix of groups ends, and few controls
    leave noise in the periods. Either would set early adopters apart from late ones. So both kinds
    of effect are fitted again, with a step and a ramp for every entity. That fit is noisier, and is
    kept only if an F test asks for it.
    """
    horizons = indicators(since, since.max() + 1)
    mean_path = horizons @ (horizons.T @ paths.y / np.maximum(horizons.sum(axis=0), 1))
    dummies = sparse.hstack([horizons, indicators(paths.period, len(paths.periods))], format="csr")
    within = Within(paths.with_own(paths.x))
    effects = SharedEffects(dummies, within)
    residual_df = paths.n_rows - within.ranks.sum() - effects.rank
    if not effects.rank or residual_df < 1:
        return mean_path
    errors = within.remove(paths.y - mean_path)[:, 0]
    moments = dummies.T @ errors
    coefs = effects.solve(moments)
    explained = max(moments @ coefs, 0.0)
    variance = max(errors @ errors - explained, 1e-300) / residual_df
    if special.fdtrc(effects.rank, residual_df, explained / effects.rank / variance) > _LEVEL:
        return mean_path
    return mean_path + dummies @ coefs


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
    if n_leads > -np.nanmin(horizon):
        raise PanelDataError(f"No entity is seen {n_leads} periods before adoption. Test fewer.")
    leads = 1.0 * (horizon[:, None] == -np.arange(1, n_leads + 1))
    loss = LeastSquares(panel.replace(x=leads, common=panel.x).keep(~(horizon >= 0)))
    fit = single_group(loss)
    params = fit.params(n_leads)[:n_leads]
    scores = loss.unit_scores(fit)[:, :n_leads]
    df = int(np.sum(np.add.reduceat(leads.any(axis=1), panel.starts[:-1]) > 0)) - n_leads
    if np.isnan(params).any() or df < 1:
        raise PanelDataError(f"The untreated rows do not determine {n_leads} lead(s). Test fewer.")
    wald = params @ invert(sandwich(scores)).matrix @ params
    return float(wald / n_leads * df / (df + n_leads - 1)), n_leads, df
