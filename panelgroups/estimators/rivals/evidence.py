"""Tests for terms that are missing from everyone's equation, and that would pass for groups.

They run on the entities' own regressions, which no grouping contaminates. Where those are too
vague, as in likelihoods and very short panels, they run at the fitted groups.
"""

from functools import cached_property

import numpy as np
from scipy import fft, sparse, special

from panelgroups._typing import Array
from panelgroups.core.rivals import Evidence
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.partialling import Partialling
from panelgroups.losses.factors.components import Grid
from panelgroups.losses.noise.model import OwnRegressions
from panelgroups.losses.noise.variances import OwnFits, fit_prior, shrunk_variances
from panelgroups.numerics.linalg import invert

_ABSORBED = 1e-6  # of a column's sum of squares: with less left, the model already holds it
_MIN_RESIDUAL_DF = 3  # of an entity's own regression
_SURROGATES = 24  # draws of the statistics without a common shock
_TRIM = 0.15  # of the periods at each end, in which no break is sought
_REWEIGHTINGS = 3
_DATES_TRIED = 3
# Real errors drift for decades, which no autoregression captures. So the null allows own terms'
# squared t-ratios this mean; it is one for errors that follow the noise model.
_NULL_RATIO = 2.0
_MIN_LOG_DEVIATION = 0.07  # of the surrogates; an eigenvalue within a third of theirs is no shock
_MAX_SHOCK_ENTITIES = 2000  # more would add time and no power


def with_free_slopes(panel: Panel, labels: Array, by_entity: bool) -> Panel:
    """The panel whose own and common columns include the slopes, by entity or by group."""
    has_rows = panel.lengths.mean() - panel.entity_effects - panel.own.shape[1] - panel.x.shape[1]
    group = panel.per_row(labels)
    if panel.time_effects == "group":
        paths = indicators(
            group * len(panel.periods) + panel.period, (labels.max() + 1) * len(panel.periods)
        )
        blocks = [paths] if panel.absorbed is None else [paths, panel.absorbed]
        panel = panel.replace(time_effects=False, absorbed=sparse.hstack(blocks, format="csr"))
    if by_entity and has_rows >= _MIN_RESIDUAL_DF:
        return panel.with_own(panel.x)
    slopes = [panel.x * (group == k)[:, None] for k in range(labels.max() + 1)]
    return panel.replace(common=np.hstack([panel.common, *slopes]))


class Regression(Partialling):
    """With tests for further columns."""

    @cached_property
    def residual_df(self) -> Array:
        return self.panel.lengths - self.within.ranks

    def evenly_weighted(self) -> "Regression":
        """With each entity weighted by its precision."""
        panel = self.panel
        first = panel.starts[:-1]
        squares = np.add.reduceat(self.residuals**2, first)
        variation = np.add.reduceat(
            Within(panel.replace(own=panel.own[:, :0])).remove(panel.y)[:, 0] ** 2, first
        )
        fits = OwnFits(squares, self.residual_df, variation, np.ones(len(first)))
        variances = shrunk_variances(fits, True).variances
        return self if np.ptp(variances) == 0 else Regression(panel.replace(variances=variances))

    def steady_in_time(self) -> "Regression":
        """With each period weighted by its precision, if the errors' variance changes over time.

        An entity's own terms would otherwise carry the noise of loud periods into quiet ones, and
        the same way for every entity. Weights and residuals are fitted in turns.
        """
        found = self
        for _ in range(_REWEIGHTINGS):
            panel = found.panel
            room = 1 - found.within.leverage(slice(None))
            dfs = np.bincount(panel.period, room)
            squares = np.bincount(panel.period, found.residuals**2)
            prior = fit_prior(squares, dfs, must_pay=True)
            if np.isinf(prior.df):
                break
            weights = (prior.scale / prior.shrunk(squares, dfs))[panel.period]
            if panel.weights is not None:
                weights *= panel.weights
            found = Regression(panel.replace(weights=weights))
        return found

    def tests(self, blocks: list[Array]) -> list[Evidence | None]:
        """For each block of columns, Hotelling's test that the units' scores have mean zero.

        The scores are ``s_i = W_i'e_i``, with ``W`` net of the model. Their own covariance allows
        for any dependence within a unit. None stands for a block that the model already holds.
        """
        columns = np.hstack(blocks)
        net = self.net(columns)
        before = np.sum(self.within.weigh([columns - columns.mean(axis=0)]) ** 2, axis=0)
        is_new = np.sum(net**2, axis=0) > _ABSORBED * before
        scores = np.add.reduceat(net * self.residuals[:, None], self.panel.unit_starts[:-1])
        ends = np.cumsum([block.shape[1] for block in blocks])
        places = np.split(np.arange(ends[-1]), ends[:-1])
        return [self._hotelling(net[:, at[is_new[at]]], scores[:, at[is_new[at]]]) for at in places]

    def _hotelling(self, net: Array, scores: Array) -> Evidence | None:
        scores = scores[scores.any(axis=1)]
        count = len(scores)
        if count <= net.shape[1] + 1:
            return None
        total = scores.sum(axis=0)
        inverse = invert(np.atleast_2d(np.cov(scores.T)))
        rank = int(inverse.rank)
        if not rank:
            return None
        ratio = total @ inverse.matrix @ total / count * (count - rank) / (rank * (count - 1))
        explained = total @ invert(net.T @ net).matrix @ total
        share = explained / (self.residuals @ self.residuals)
        return Evidence(float(ratio), float(special.fdtrc(rank, count - rank, ratio)), float(share))


def new_columns(regression: Regression, columns: Array) -> Array:
    """Marks the columns that neither the model nor the earlier ones of them hold."""
    net = regression.net(columns)
    before = np.sum(regression.within.weigh([columns - columns.mean(axis=0)]) ** 2, axis=0)
    mask = np.zeros(columns.shape[1], bool)
    for at in range(len(mask)):
        kept = net[:, mask]
        left = net[:, at] - kept @ (invert(kept.T @ kept).matrix @ (kept.T @ net[:, at]))
        mask[at] = left @ left > _ABSORBED * before[at]
    return mask


def likely_dates(regression: Regression, columns: Array) -> tuple[Array, int]:
    """The steps at which a common break in the columns' slopes gains most, and how many were open.

    With ``A_it`` an entity's sum of squares of a column from ``t`` on, the gain at ``t`` is about
    ``(sum_i x'e from t on)^2 / sum_i A_it (1 - A_it / A_i1)``.
    """
    panel = regression.panel
    grid = Grid(panel)
    n_periods = grid.shape[1]
    edge = max(int(np.ceil(_TRIM * n_periods)), 2)
    places = np.arange(edge, n_periods - edge + 1)
    gains = np.zeros(n_periods)
    plain = Within(panel.replace(own=panel.own[:, :0]))
    for column in [*plain.remove(columns).T, plain.constant]:
        scores = np.bincount(grid.cells % n_periods, column * regression.residuals, n_periods)
        later = np.cumsum(grid.wide(column**2)[:, ::-1], axis=1)[:, ::-1]
        sizes = np.sum(later * (1 - later / np.maximum(later[:, :1], 1e-300)), axis=0)
        gains += np.cumsum(scores[::-1])[::-1] ** 2 / np.where(
            sizes > 1e-9 * sizes.max(), sizes, np.inf
        )
    best = places[np.argsort(-gains[places], kind="stable")[:_DATES_TRIED]]
    return panel.periods[grid.present[best]], len(places)


def shock_evidence(regression: Regression, seed: int) -> Evidence | None:
    """Whether the entities' residuals move together, beside surrogates that do not.

    A surrogate flips at random the signs of each entity's cosine coefficients, which keeps its
    spectrum. The statistics are the largest eigenvalue of the entity-by-period table and, for
    shocks that push most entities one way, the squares of its period means.
    """
    panel = regression.panel
    residuals = _prewhitened(panel, regression.residuals)
    squares = np.add.reduceat(residuals**2, panel.starts[:-1])
    usable = np.flatnonzero((regression.residual_df >= 2) & (squares > 0))
    if len(usable) < 5 or len(panel.periods) < 4:
        return None
    # An order that depends on the data alone, so that labels cannot change the draws.
    first_shares = residuals[panel.starts[usable]] ** 2 / squares[usable]
    order = usable[np.argsort(first_shares, kind="stable")]
    order = order[:: -(-len(order) // _MAX_SHOCK_ENTITIES)]
    period = panel.period
    runs = []
    for length in np.unique(panel.lengths[order]):
        places = np.flatnonzero(panel.lengths[order] == length)
        rows = panel.starts[order[places], None] + np.arange(length)
        series = residuals[rows] / np.sqrt(squares[order[places], None])
        runs.append((places[:, None], period[rows], fft.dct(series, norm="ortho")))

    def statistics(generator: np.random.Generator | None) -> Array:
        table = np.zeros((len(order), len(panel.periods)))
        for entities, periods, waves in runs:
            signs = 1 if generator is None else 2 * generator.integers(0, 2, waves.shape) - 1
            table[entities, periods] = fft.idct(waves * signs, norm="ortho")
        table /= np.maximum(np.linalg.norm(table, axis=0), 1e-300)  # a volatile period is no shock
        gram = table.T @ table if table.shape[0] > table.shape[1] else table @ table.T
        return np.array([np.linalg.eigvalsh(gram)[-1], np.sum(table.sum(axis=0) ** 2) + 1e-300])

    generator = np.random.default_rng(seed)
    draws = np.log([statistics(generator) for _ in range(_SURROGATES)])
    found = statistics(None)
    score = np.max(
        (np.log(found) - draws.mean(axis=0))
        / np.maximum(draws.std(axis=0, ddof=1), _MIN_LOG_DEVIATION)
    )
    tail = -np.expm1(-np.exp(-np.euler_gamma - score * np.pi / np.sqrt(6)))  # Gumbel's
    share = (found[0] - np.exp(draws[:, 0].mean())) / len(panel.periods)
    return Evidence(float(score), float(min(2 * tail, 1.0)), float(share))


def _prewhitened(panel: Panel, residuals: Array) -> Array:
    """Less the pooled first autocorrelation times the previous residual."""
    later = np.flatnonzero(panel.surrounded(1))
    earlier = residuals[later - 1]
    rho = float(np.clip(earlier @ residuals[later] / max(earlier @ earlier, 1e-300), 0, 0.99))
    whitened = residuals * np.sqrt(1 - rho**2)
    whitened[later] = residuals[later] - rho * earlier
    return whitened


def own_term_evidence(regression: Regression, column: Array, may_whiten: bool) -> Evidence | None:
    """The mean of the entities' squared t-ratios for a coefficient of their own on a column.

    The errors' persistence is estimated with that term in the model, so that a drift counts only
    if it is more than such errors would give.
    """
    panel = regression.panel.without_noise()
    errors = regression.within.unweigh(regression.residuals)
    nothing = panel.x[:, :0]
    bare = panel.replace(
        y=errors, x=nothing, common=nothing, offset=None, absorbed=None, time_effects=False
    )
    without = OwnRegressions(bare)
    with_term = OwnRegressions(bare.with_own(column[:, None]))
    usable = (with_term.residual_df < without.residual_df) & (with_term.residual_df >= 2)
    if usable.sum() < 2:
        return None
    partials = with_term.persistence(0) if may_whiten else None
    before, after = (part.squares(partials)[usable] for part in (without, with_term))
    df = with_term.residual_df[usable]
    has_errors = after > 1e-12 * np.median(after)
    tails = special.fdtrc(1, df, np.maximum(before - after, 0) * df / np.maximum(after, 1e-300))
    squares = special.chdtri(1, np.maximum(tails[has_errors], 1e-8))
    ratio = float(squares.mean())
    pvalue = special.chdtrc(len(squares), squares.sum() / _NULL_RATIO)
    left = with_term.squares(None)[usable] / np.maximum(without.squares(None)[usable], 1e-300)
    return Evidence(ratio, float(pvalue), float(np.mean(1 - left - 1 / (df + 1))))
