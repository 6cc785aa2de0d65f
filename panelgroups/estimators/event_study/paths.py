"""Each treated entity's own path, for the mixture to group."""

import numpy as np
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.data.lags import runs
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.estimators.event_study.imputation import Imputation, has_treatment
from panelgroups.estimators.rivals.evidence import Regression, own_term_evidence
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.losses.noise.model import OwnRegressions
from panelgroups.losses.noise.variances import EXACT_FIT

_LEVEL = 0.01  # of the tests that ask for a wider model
_MAX_DEGREE = 4  # of a path's polynomial in the time since adoption


def own_paths(imputation: Imputation, horizon: Array, nests: Array | None = None) -> OwnData:
    """Of the units that are treated; ``horizon`` is NaN for the others.

    Each one's errors, less what all share, are regressed on a step and a ramp from its adoption,
    and on any further shapes in which they differ. Rows that anticipate it are left out. ``nests``
    are codes by entity, by default those of the panel's units; each counts as one series.
    """
    rows = _rows(imputation, horizon)
    nests = imputation.panel.unit if nests is None else nests
    if nests.max() + 1 < len(nests):
        rows = _averaged(rows, nests)[0]
    return _own_data(rows, imputation.is_linear)


def paths_within(imputation: Imputation, horizon: Array, nests: Array) -> OwnData:
    """The entities' own paths, less the mean of their nest in each period."""
    rows = _rows(imputation, horizon)
    means, cell = _averaged(rows, nests)
    return _own_data(rows.replace(y=rows.y - means.y[cell]), imputation.is_linear)


def _rows(imputation: Imputation, horizon: Array) -> Panel:
    """With the time since adoption as the one column, which is -1 in untreated rows."""
    panel = imputation.deviations(horizon)
    is_treated = horizon >= 0
    since = np.where(is_treated, horizon, -1.0)[:, None]
    rows = panel.replace(
        x=since, time_effects=False, absorbed=None, unit=np.arange(panel.n_entities)
    )
    return rows.keep(is_treated | imputation.is_untreated)


def _averaged(rows: Panel, nests: Array) -> tuple[Panel, Array]:
    """With a row for each nest and period; and which of those each row went to."""
    n_periods = len(rows.periods)
    codes = nests[rows.entity] * n_periods + rows.period
    cells, first, cell = np.unique(codes, return_index=True, return_inverse=True)
    sizes = np.ones(rows.n_rows) if rows.weights is None else rows.weights
    totals = np.bincount(cell, sizes)
    starts = runs(cells // n_periods)
    since = np.full(len(cells), -1.0)
    np.maximum.at(since, cell, rows.x[:, 0])
    averaged = rows.replace(
        y=np.bincount(cell, sizes * rows.y) / totals,
        x=since[:, None],
        common=rows.common[first],
        own=rows.own[first],
        time=rows.time[first],
        weights=totals,
        omitted=None,
        starts=starts,
        unit=np.arange(len(starts) - 1),
    )
    return averaged, cell


def _own_data(rows: Panel, is_linear: bool) -> OwnData:
    since = rows.x[:, 0].astype(np.int64)
    is_treated = since >= 0
    x = np.column_stack([1.0 * is_treated, np.maximum(since, 0)])[:, : 2 if since.max() else 1]
    paths = rows.replace(x=x)
    has_trends = bool(rows.own.shape[1])
    if is_linear:  # the weights are those of a population, and say nothing of the noise
        paths = paths.replace(weights=None)
        untreated = paths.keep(~is_treated)
        paths = paths.replace(y=paths.y - _shared_path(paths, since))
    kept = has_treatment(paths, is_treated)[paths.entity]
    paths = _with_shapes(paths.keep(kept), since[kept])
    if is_linear and not has_trends:
        paths = _discounting_trends(paths, _trend_variance(untreated))
    return OwnData.of_rows(paths)


def _with_shapes(paths: Panel, since: Array) -> Panel:
    """With a column for each further shape in which the units clearly differ, the clearest first.

    Every column costs the mixture some power, so none is added without need.
    """
    if since.max() < 2:
        return paths
    along = np.maximum(since, 0) / since.max()
    powers = [along**degree for degree in range(2, min(since.max(), _MAX_DEGREE) + 1)]
    spikes = [1.0 * (since == 0)]
    while (powers or spikes) and paths.x.shape[1] <= since.max():
        regression = Regression(paths.with_own(paths.x))
        shapes = [*powers[:2], *spikes]
        tests = [own_term_evidence(regression, shape, True) for shape in shapes]
        ratios = [test.statistic if test and test.pvalue < _LEVEL else 0.0 for test in tests]
        if not max(ratios):
            break
        best = int(np.argmax(ratios))
        shape = powers.pop(best) if best < len(powers[:2]) else spikes.pop()
        paths = paths.replace(x=np.column_stack([paths.x, shape]))
    return paths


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


def _trend_variance(errors: Panel) -> float:
    """Of the entities' own linear trends, over that of their errors, from the untreated rows.

    A trend's squared t-ratio, once persistence is filtered out, has mean ``1 + variance S_tt``.
    Each is first mapped to the chi-square with the same tail, since its degrees of freedom are few.
    """
    errors = errors.replace(x=errors.x[:, :0])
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
