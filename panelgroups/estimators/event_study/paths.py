"""Each treated entity's own path, for the mixture to group."""

import numpy as np
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.estimators.event_study.imputation import Imputation, has_treatment
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.losses.noise.model import OwnRegressions
from panelgroups.losses.noise.variances import EXACT_FIT

_LEVEL = 0.01  # of the test in ``_shared_path``


def own_paths(imputation: Imputation, horizon: Array) -> OwnData:
    """Of the entities that are treated; ``horizon`` is NaN for the others.

    Each one's errors, less what all share, are regressed on a step and a ramp from its adoption.
    Rows that anticipate it are left out.
    """
    panel = imputation.panel
    is_treated = horizon >= 0
    since = np.where(is_treated, horizon, 0).astype(np.int64)
    x = np.column_stack([1.0 * is_treated, since])[:, : 2 if since.max() else 1]
    paths = panel.replace(y=imputation.errors, x=x, time_effects=False, absorbed=None, weights=None)
    kept = is_treated | imputation.is_untreated
    paths = paths.keep(kept)
    paths = paths.replace(y=paths.y - _shared_path(paths, np.where(is_treated, since, -1)[kept]))
    if not panel.own.shape[1]:
        paths = _discounting_trends(paths, _trend_variance(imputation))
    return OwnData.of_rows(paths.keep(has_treatment(panel, is_treated)[paths.entity]))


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
    errors = imputation.panel.replace(
        y=imputation.errors, x=nothing, time_effects=False, absorbed=None, weights=None
    )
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
