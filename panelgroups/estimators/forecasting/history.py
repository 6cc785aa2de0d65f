"""What each entity's past says about its errors, its own coefficients and its group.

In each group, an entity's own terms and its departure from the group's slopes have a normal
posterior. The departure is in standard units, along the columns of the spread's root.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel, ranges
from panelgroups.data.panel.whitening import Whitening, autoregression
from panelgroups.estimators.forecasting.beliefs import Beliefs, population
from panelgroups.losses.fits import Recent
from panelgroups.losses.noise.model import OwnRegressions, enough_units
from panelgroups.losses.noise.variances import OwnFits, shrunk_variances
from panelgroups.numerics.linalg import block_grams, invert, pieces

# A fitted entity's prior has this share of a new one's precision. It changes no coefficient that
# the rows determine, and gives the others a huge interval.
_VAGUE = 1e-9
_MAX_VARIANCE_ROUNDS = 20
_SETTLED = 1e-3  # of a variance, which is itself known to a few percent at best


@dataclass(frozen=True)
class Noise:
    partials: Array  # (2,)
    variances: Array  # of each entity's innovations
    dfs: Array
    # Of each entity's own regression, where its variance rests on them; NaN elsewhere.
    own_squares: Array
    own_ranks: Array

    def weights(self, count: int) -> tuple[Array, Array]:
        """By steps ahead from zero: the expected error per unit of the last two."""
        if not self.partials.any():  # steps can be many, where times lie on no grid
            return np.eye(1, count + 1)[0], np.zeros(count + 1)
        first, second = autoregression(self.partials)
        last = [0.0, 1.0]
        before = [1.0, 0.0]
        for _ in range(count):
            last.append(first * last[-1] + second * last[-2])
            before.append(first * before[-1] + second * before[-2])
        return np.array(last[1:]), np.array(before[1:])


@dataclass(frozen=True, kw_only=True)
class OwnPosterior:
    coefs: Array  # (groups, entities, terms)
    cov: Array  # (entities, terms, terms)
    weights: Array  # (groups, entities), of the mean
    doubts: Array  # the same, of the interval
    absorbed: Array  # (entities, terms, regressors): how ``coefs`` fall as the group's rise


class History:
    """The rows are read a batch of entities at a time, so no temporary is as long as the data."""

    def __init__(self, beliefs: Beliefs, future: Future) -> None:
        self.beliefs = beliefs
        self.entities = future.sample.entities
        self.is_fitted = self.entities.isin(beliefs.entities)
        panel = future.sample.panel
        self._panel = panel
        self.rows = np.flatnonzero(np.isfinite(panel.y))
        self.starts = np.searchsorted(self.rows, panel.starts)  # of each entity, in ``rows``
        self.lengths = np.diff(self.starts)
        self.root = np.zeros((panel.x.shape[1], 0))
        if beliefs.spread_root is not None:
            self.root = beliefs.spread_root
        self._n_own = self.own_columns(panel.take(np.arange(0))).shape[1]
        known = beliefs.membership.known.reindex(self.entities).fillna(0)
        self._likeliest = known.to_numpy().argmax(axis=1)
        self._last_regressions = Recent[OwnRegressions](1)
        noise = self._noise(future.is_dynamic)
        batches = _in_batches(np.arange(panel.n_entities))
        grams = np.concatenate([self._grams(batch, noise.partials) for batch in batches])
        self.noise = self._allowing_for_slopes(noise, grams)
        self.posterior = self._posterior(grams, self.noise.variances)

    def own_columns(self, panel: Panel) -> Array:
        """(rows, terms): the directions of the spread, then the terms that are not shrunk."""
        return np.hstack([panel.x @ self.root, self.beliefs.own_columns(panel)])

    def errors(self, panel: Panel) -> Array:
        """(rows, groups): the outcome less all but the entity's own terms."""
        return (panel.y - self.beliefs.index(panel)).T

    def _past_of(self, entities: Array) -> Panel:
        """``entities`` are positions, in order."""
        positions = ranges(self.starts[entities], self.starts[entities + 1])
        return self._panel.take(self.rows[positions], entities)

    def _regressions(self, entities: Array) -> OwnRegressions:
        """Of the residuals in each entity's likeliest group, on its own terms."""

        def regress() -> OwnRegressions:
            panel = self._past_of(entities)
            labels = panel.per_row(self._likeliest[entities])
            nothing = np.zeros((panel.n_rows, 0))
            plain = Panel(
                y=self.errors(panel)[np.arange(panel.n_rows), labels],
                x=nothing,
                common=nothing,
                own=self.own_columns(panel),
                time=panel.time,
                starts=panel.starts,
                unit=panel.unit,
                periods=panel.periods,
                entity_effects=False,
                weights=panel.weights,
            )
            return OwnRegressions(plain)

        return self._last_regressions.get(entities.tobytes(), regress)

    def _own_fits(self, entities: Array, partials: Array | None) -> Array:
        """(2, entities): the own regressions' sums of squares, and their degrees of freedom."""
        regressions = map(self._regressions, _in_batches(entities))
        return np.hstack([[each.squares(partials), each.residual_df] for each in regressions])

    def _noise(self, is_dynamic: bool) -> Noise:
        """From the fitted entities. The others get the distribution that those share."""
        heard = np.flatnonzero(self.is_fitted & (self.lengths > 0))
        partials = self.beliefs.partials
        squares, residual_df = self._own_fits(heard, partials)
        # A lagged outcome carries the persistence itself, and would bias its estimate.
        if partials is None and not is_dynamic:
            few = enough_units(self.lengths[heard], lambda: squares)
            sample = heard if few is None else heard[np.sort(few)]
            partials = self._regressions(sample).persistence(0)
            if partials is not None:
                squares, residual_df = self._own_fits(heard, partials)
        fits = OwnFits(squares, residual_df, squares, np.ones(len(squares)))
        found = shrunk_variances(fits, True)
        variances = np.full(len(self.lengths), found.prior.scale)
        dfs = np.full(len(self.lengths), found.prior.df)
        own_squares = np.full(len(self.lengths), np.nan)
        own_ranks = own_squares.copy()
        variances[heard] = found.variances
        dfs[heard] = found.variance_dfs
        if np.isfinite(found.prior.df):
            own_squares[heard] = squares
            own_ranks[heard] = self.lengths[heard] - residual_df
        dfs = np.clip(dfs, 1, max(residual_df.sum(), 1))
        if partials is None:
            partials = np.zeros(2)
        return Noise(partials, variances, dfs, own_squares, own_ranks)

    def _grams(self, entities: Array, partials: Array) -> Array:
        """(entities, columns, columns): of the own terms, the regressors and ``errors``."""
        panel = self._past_of(entities)
        columns = [self.own_columns(panel), panel.x, panel.common, self.errors(panel)]
        values = np.ascontiguousarray(np.hstack(columns))
        if panel.weights is not None:
            values *= np.sqrt(panel.weights)[:, None]
        if partials.any() and panel.n_rows:
            Whitening(partials, panel.time, np.unique(panel.starts)).apply(values)
        return block_grams(values, panel.starts)

    def _allowing_for_slopes(self, noise: Noise, grams: Array) -> Noise:
        """An own slope far outside the spread is also a sign of large errors.

        A few residuals can be small by chance, and such a slope would then hardly be shrunk. So
        the variance and the coefficients ``c`` are updated in turns, as in variational Bayes:
        ``(df s^2 + SSR(c) - own SSR) / (df + rank - effective number of terms)``.
        """
        is_revised = np.isfinite(noise.own_squares)
        if not (self.root.size and is_revised.any()) or self.beliefs.with_own_slopes is not None:
            return noise
        gram, with_errors, squares = self._blocks(grams)
        variances = noise.variances
        for _ in range(_MAX_VARIANCE_ROUNDS):
            posterior = self._posterior(grams, variances)
            fitted = np.einsum("ijk,gik->gij", gram, posterior.coefs)
            by_group = squares + np.sum(posterior.coefs * (fitted - 2 * with_errors), axis=2)
            excess = np.sum(posterior.weights * by_group, axis=0) - noise.own_squares
            n_effective = np.einsum("ijk,ijk->i", gram, posterior.cov) / variances
            n_shrunk = np.maximum(noise.own_ranks - n_effective, 0)
            revised = (noise.dfs * noise.variances + np.maximum(excess, 0)) / (noise.dfs + n_shrunk)
            before = variances
            variances = np.where(is_revised, revised, variances)
            if np.all(np.abs(variances - before) < _SETTLED * before):
                break
        return replace(noise, variances=variances)

    def _blocks(self, grams: Array) -> tuple[Array, Array, Array]:
        """The own terms' Gram matrices; their products with ``errors``, (groups, entities, terms);
        and its sums of squares, (groups, entities).
        """
        size = self._n_own
        n_groups = self.beliefs.n_groups
        with_errors = np.moveaxis(grams[:, :size, -n_groups:], 2, 0)
        squares = np.einsum("igg->gi", grams[:, -n_groups:, -n_groups:])
        return grams[:, :size, :size], with_errors, squares

    def _prior_precision(self, grams: Array, variances: Array) -> Array:
        """(entities, terms, terms): standard along the spread, and vague elsewhere."""
        size = self._n_own
        n_spread = self.root.shape[1]
        typical = np.einsum("ijj->j", grams)[:size] / self.lengths.sum() / variances[:, None]
        diagonal = _VAGUE * np.where(typical > 0, typical, 1.0)
        diagonal[:, :n_spread] = 1.0
        if self.beliefs.with_own_slopes is not None:
            diagonal[self.entities.isin(self.beliefs.with_own_slopes), :n_spread] = _VAGUE
        return diagonal[:, :, None] * np.eye(size)

    def _posterior(self, grams: Array, variances: Array) -> OwnPosterior:
        """New entities' unshrunk terms are drawn from the fitted entities' distribution."""
        n_spread = self.root.shape[1]
        precision = self._prior_precision(grams, variances)
        centres = np.zeros((self.beliefs.n_groups, *precision.shape[:2]))
        grams = grams / variances[:, None, None]
        found = self._updated(centres, precision, grams)
        is_new = ~self.is_fitted
        if not is_new.any() or self._n_own == n_spread:
            return found
        means, cov = population(found.coefs[:, ~is_new, n_spread:], found.weights[:, ~is_new])
        centres[:, is_new, n_spread:] = means[:, None]
        precision[is_new, n_spread:, n_spread:] = invert(cov).matrix
        return self._updated(centres, precision, grams)

    def _updated(self, centres: Array, precision: Array, grams: Array) -> OwnPosterior:
        """From a normal prior, and Gram matrices in units of the errors' variance."""
        gram, with_errors, squares = self._blocks(grams)
        cov = np.linalg.inv(gram + precision)
        pulls = np.einsum("ijk,gik->gij", precision, centres)
        scores = with_errors + pulls
        coefs = np.einsum("ijk,gik->gij", cov, scores)
        deviance = squares + np.sum(centres * pulls - coefs * scores, axis=2)
        weights, doubts = self.beliefs.membership.weights(self.entities, -deviance / 2)
        size = gram.shape[1]
        absorbed = cov @ grams[:, :size, size : -self.beliefs.n_groups]
        return OwnPosterior(coefs=coefs, cov=cov, weights=weights, doubts=doubts, absorbed=absorbed)


def _in_batches(entities: Array) -> list[Array]:
    return [entities[batch] for batch, _, _ in pieces(np.arange(len(entities) + 1))]
