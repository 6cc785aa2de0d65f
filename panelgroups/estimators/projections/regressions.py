"""Local projections (Jorda, 2005): one regression for each horizon, on one partition."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import Within
from panelgroups.estimators.by_mixture.copies import Copies
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.grouping import Asked, Grouping
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.bias import early_rows
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.instruments import instrument_tests
from panelgroups.losses.fits import single_group
from panelgroups.losses.gmm import GMM
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.standard_estimates import standard_estimates
from panelgroups.losses.noise.variances import OwnFits, shrunk_variances
from panelgroups.numerics.linalg import apply, block_grams, invert, size_ranking, sum_by

_DEGREE = 2  # groups are sought in the impact, and in a polynomial of this degree after it
_PRIOR_ROWS = 5  # for each horizon: the weight of the pooled covariance in an entity's own
_INSTRUMENTED_DF = 5.0  # an entity's own instrumental estimate has heavy tails
# Of a control's length, left beside the others: under the first it is collinear with them.
_ROUNDING = 1e-11
_WELL_APART = 1e-3
_SHORT_OF_ONE = 1 - 1e-6  # keeps a matrix of correlations invertible


def linear_loss(panel: Panel) -> LinearLoss:
    return LeastSquares(panel) if panel.instruments is None else GMM(panel)


def conditioned(panel: Panel, shocks: Array) -> Panel:
    """With each control net of those before it, where little else is left of it.

    No response changes, but powers of calendar years no longer look collinear.
    """
    is_control = ~np.isin(np.arange(panel.x.shape[1]), shocks)
    if panel.endogenous is not None:
        is_control &= ~panel.endogenous
    controls = panel.x[:, is_control] - panel.x[:, is_control].mean(axis=0)
    if not 0 < controls.shape[1] < len(controls):
        return panel
    basis, triangle = np.linalg.qr(controls)
    left = np.abs(triangle.diagonal()) / np.maximum(np.linalg.norm(controls, axis=0), 1e-300)
    if left.min() < _ROUNDING or left.min() > _WELL_APART:
        return panel
    x = panel.x.copy()
    x[:, is_control] = basis
    return panel.replace(x=x)


def _shapes(n_horizons: int) -> Array:
    """(horizons, shapes): the ways in which the groups' responses can differ."""
    if n_horizons <= _DEGREE + 2:
        return np.eye(n_horizons)
    polynomials = np.vander(np.linspace(-1, 1, n_horizons), _DEGREE + 1)
    return np.column_stack([np.eye(n_horizons)[0], polynomials])


@dataclass(frozen=True)
class OwnResponses:
    """From each entity's own regressions."""

    responses: Array  # (entities, shocks, horizons), NaN where its rows do not determine one
    spreads: Array  # their standard errors, were the errors' variance one
    correlations: Array  # (entities, shocks, shocks): of their errors at horizon zero
    residuals: Array  # (rows, horizons), scaled up for the degrees of freedom; else zero


@dataclass(frozen=True)
class HorizonFit:
    """One horizon's regression on some of the rows, or on none."""

    n_groups: int
    rows: Array  # marks them
    shocks: Array  # their columns
    place_of: dict[int, int] = field(default_factory=dict)  # of a group's first parameter
    scores: RowScores | None = None

    @property
    def responses(self) -> Array:
        """(groups, shocks)."""
        found = np.full((self.n_groups, len(self.shocks)), np.nan)
        if self.scores is not None:
            params = self.scores.grouped.params(self.scores.loss.panel.x.shape[1])
            for group, place in self.place_of.items():
                found[group] = params[place + self.shocks]
        return found

    def df_factors(self, clusters: Sequence[Array]) -> Array:
        """By group, the factor of least squares on a variance with those clusters of all rows."""
        found = np.ones(self.n_groups)
        for piece in () if self.scores is None else self.scores.pieces():
            groups = [k for k, place in self.place_of.items() if place in piece.columns]
            found[groups] = cast(RowScores, self.scores).factor(
                piece, [codes[self.rows] for codes in clusters]
            )
        return found

    def influences(self) -> Array:
        """(2, groups, shocks, all rows): the two parts of ``Influences``."""
        found = np.zeros((2, self.n_groups, len(self.shocks), len(self.rows)))
        positions = np.flatnonzero(self.rows)
        for piece in () if self.scores is None else self.scores.pieces():
            rows = positions[piece.rows]
            for group, place in self.place_of.items():
                for shock, column in np.argwhere((place + self.shocks)[:, None] == piece.columns):
                    found[0, group, shock, rows] = piece.directions[:, column] * piece.residuals
                    found[1, group, shock, rows] = piece.directions[:, column]
        return found


@dataclass(frozen=True)
class Influences:
    """Each (rows, groups, shocks times horizons)."""

    scores: Array  # each row's share of the responses' error
    weights: Array  # that share for an error of one

    def of_entities(self, copies: Copies, panel: Panel) -> "Influences":
        """On the panel's rows, from those of its copies."""
        if copies.chances is None:
            return self
        roots = np.sqrt(np.repeat(copies.chances, panel.lengths[copies.entity]))
        adding = indicators(copies.rows(panel), panel.n_rows).T
        shape = (panel.n_rows, *self.scores.shape[1:])
        parts = (self.scores, self.weights * roots[:, None, None])
        return Influences(
            *((adding @ part.reshape(len(part), -1)).reshape(shape) for part in parts)
        )


@dataclass(frozen=True)
class Projections:
    panel: Panel  # at horizon zero
    outcomes: Array  # (rows, horizons), NaN where there is none
    horizons: Array
    shocks: Array  # among the grouped columns

    @property
    def _impact(self) -> int:
        """The position of horizon zero."""
        return int(np.searchsorted(self.horizons, 0))

    @cached_property
    def losses(self) -> list[LinearLoss]:
        return [linear_loss(self.panel.replace(y=y).keep(~np.isnan(y))) for y in self.outcomes.T]

    def of_copies(self, copies: Copies) -> "Projections":
        if copies.chances is None:
            return self
        return replace(
            self, panel=copies.of(self.panel), outcomes=self.outcomes[copies.rows(self.panel)]
        )

    def _present(self, rows: Array) -> Array:
        return np.flatnonzero(np.logical_or.reduceat(rows, self.panel.starts[:-1]))

    @cached_property
    def is_shocked(self) -> Array:
        """Marks the entities whose shock varies. The others have no response."""
        shock = self.panel.x[:, self.shocks]
        first = self.panel.starts[:-1]
        return np.asarray(
            (np.maximum.reduceat(shock, first) > np.minimum.reduceat(shock, first)).any(axis=1)
        )

    @property
    def common_share(self) -> float:
        """Of the shock's variation within entities: what lies in its period means, beyond chance.

        Time effects take it all.
        """
        panel = self.panel
        if panel.time_effects or panel.n_entities < 2:
            return 0.0
        shocks = Within(panel.replace(weights=None)).remove(panel.x[:, self.shocks])
        counts = np.maximum(np.bincount(panel.period), 1)
        between = np.sum(sum_by(shocks, panel.period, len(counts)) ** 2 / counts[:, None], axis=0)
        share = np.max(between / np.sum(shocks**2, axis=0))
        by_chance = len(panel.periods) / panel.n_rows
        return float((share - by_chance) / max(1 - by_chance, 1e-9))

    @cached_property
    def own_fits(self) -> OwnResponses:
        panel = self.panel
        responses = np.full((panel.n_entities, len(self.shocks), len(self.losses)), np.nan)
        spreads = responses.copy()
        identity = np.eye(len(self.shocks))
        correlations = np.tile(identity, (panel.n_entities, 1, 1))
        residuals = np.zeros(self.outcomes.shape)
        for horizon, loss in enumerate(self.losses):
            rows = ~np.isnan(self.outcomes[:, horizon])
            present = self._present(rows)
            inverse = invert(loss.hessians)
            estimates = standard_estimates(loss)
            residual_df = loss.panel.lengths - loss.ranks - estimates.ranks
            is_usable = inverse.identified[:, self.shocks] & (residual_df > 0)[:, None]
            slopes = estimates.own.centers[:, self.shocks]
            responses[present, :, horizon] = np.where(is_usable, slopes, np.nan)
            block = inverse.matrix[:, self.shocks[:, None], self.shocks]
            roots = np.sqrt(np.einsum("ijj->ij", block))
            spreads[present, :, horizon] = roots
            if horizon == self._impact:
                roots = np.where(is_usable, roots, np.inf)
                scaled = block / roots[:, :, None] / roots[:, None]
                correlations[present] = identity + _SHORT_OF_ONE * (1 - identity) * scaled
            fit = single_group(loss) if loss.own_fits_are_wild else estimates.own
            factors = np.sqrt(loss.panel.lengths / np.maximum(residual_df, 1)) * (residual_df > 0)
            residuals[rows, horizon] = loss.fit_residuals(fit) * loss.panel.per_row(factors)
        return OwnResponses(responses, spreads, correlations, residuals)

    @property
    def has_own(self) -> Array:
        """Marks the entities whose rows determine a response."""
        return np.asarray(~np.isnan(self.own_fits.responses[:, :, self._impact :]).all(axis=(1, 2)))

    def grouping(self, asked: Asked) -> tuple[Grouping, Array]:
        """Of the entities that have a group, and a mark on those.

        One group, or given ones, need no regression for each entity.
        """
        has_own = self.has_own
        if asked.known is not None:
            has_group = asked.known >= 0
            labels = asked.known[has_group]
        elif asked.counts == 1:
            has_group = self.is_shocked
            labels = np.zeros(has_group.sum(), np.int64)
        elif has_own.sum() < max(np.max(asked.counts or 2), self.is_shocked.sum() / 2):
            raise PanelDataError(
                f"Only {has_own.sum()} of {self.is_shocked.sum()} entities with a shock have the "
                "rows for a regression of their own, by which they are grouped. Use fewer lags or "
                "controls, or n_groups=1."
            )
        else:
            grouping = self.own_data(has_own).grouping(asked)
            if grouping.labels.any():
                return grouping, has_own
            return grouping.widened(has_own[self.is_shocked]), self.is_shocked
        if has_own[has_group].sum() < 2:
            return Grouping.certain(np.argsort(size_ranking(labels))[labels]), has_group
        return self.own_data(has_group).grouping(asked.among(has_group)), has_group

    def own_data(self, members: Array) -> OwnData:
        """The marked entities' own responses, from horizon zero on.

        Entity ``i``'s have the covariance ``s_i^2 D_i R_i D_i``: ``R_i`` is that of its
        residuals across horizons, shrunk towards the pooled one, and ``D_i^2`` the shock's entry of
        each horizon's ``(X_i'X_i)^-1``.
        """
        own = self.own_fits
        scales, dfs, covariance = (
            part[members] for part in self._noise(own.residuals[:, self._impact :])
        )
        shapes = np.kron(np.eye(len(self.shocks)), _shapes(covariance.shape[1]))
        responses, spreads = (
            part[members, :, self._impact :].reshape(len(scales), -1)
            for part in (own.responses, own.spreads)
        )
        covariance = np.einsum("iab,igh->iagbh", own.correlations[members], covariance)
        covariance = covariance.reshape(len(scales), len(shapes), len(shapes))
        is_known = ~np.isnan(responses)
        size = responses.shape[1]
        typical = np.zeros(size)
        typical[is_known.any(axis=0)] = np.nanmedian(responses[:, is_known.any(axis=0)], axis=0)
        deviations = np.where(is_known, responses - typical, 0.0)
        errors = np.where(is_known, spreads * np.sqrt(scales)[:, None], 0.0)
        variances = errors[:, :, None] * covariance * errors[:, None]
        variances += ~is_known[:, :, None] * np.eye(size)
        whiten = np.linalg.inv(np.linalg.cholesky(variances))
        roots = whiten @ (is_known[:, :, None] * shapes)
        return OwnData.of_estimates(roots, apply(whiten, deviations), dfs)

    def _noise(self, residuals: Array) -> tuple[Array, Array, Array]:
        """Each entity's variance with its degrees of freedom, and its horizons' covariance."""
        panel = self.panel
        seen = 1.0 * (residuals != 0)
        typical = np.sum(residuals**2, axis=0) / np.maximum(seen.sum(axis=0), 1)
        standard = residuals**2 / np.where(typical > 0, typical, np.inf)
        squares, counts = (
            np.add.reduceat(part.sum(axis=1), panel.starts[:-1]) for part in (standard, seen)
        )
        df = np.maximum(panel.lengths - 1 - panel.x.shape[1] - panel.own.shape[1], 0)
        squares = squares / np.maximum(counts, 1) * df
        errors = shrunk_variances(OwnFits(squares, df, squares, np.ones(len(df))), True)
        residuals = residuals / np.sqrt(panel.per_row(errors.variances))[:, None]
        lengths = np.sqrt(np.maximum(seen.sum(axis=0), 1))
        covariance = residuals.T @ residuals / np.outer(lengths, lengths)
        covariance += np.diag(1e-6 * covariance.diagonal() + (covariance.diagonal() == 0))
        # A persistent entity's errors grow with the horizon. The pooled covariance alone would
        # understate that, and its group would be split.
        prior_rows = _PRIOR_ROWS * len(covariance)
        roots = np.sqrt(np.add.reduceat(seen, panel.starts[:-1]) + prior_rows)
        covariance = block_grams(residuals, panel.starts) + prior_rows * covariance
        covariance /= roots[:, :, None] * roots[:, None]
        limit = np.maximum(df, 3) if panel.instruments is None else _INSTRUMENTED_DF
        return errors.variances, np.minimum(errors.variance_dfs, limit), covariance

    def fitted(self, kept: Array, horizon: int, labels: Array) -> HorizonFit:
        """On the marked rows. Entities labelled -1 share coefficients of their own."""
        rows = kept & ~np.isnan(self.outcomes[:, horizon])
        if not rows.any():
            return HorizonFit(labels.max() + 1, rows, self.shocks)
        loss = self.losses[horizon]
        if not kept.all():
            loss = linear_loss(self.panel.replace(y=self.outcomes[:, horizon]).keep(rows))
        groups, compact = np.unique(labels[self._present(rows)], return_inverse=True)
        places = np.arange(len(groups)) * self.panel.x.shape[1]
        place_of = {group: place for group, place in zip(groups, places) if group >= 0}
        return HorizonFit(
            labels.max() + 1, rows, self.shocks, place_of, RowScores(loss, loss.fit_groups(compact))
        )

    def responses(self, labels: Array, corrects: bool) -> tuple[Array, Influences]:
        """(groups, shocks times horizons), and each row's influence on them.

        The half-panel jackknife ``corrects`` them to twice the whole's less the halves' mean (Mei,
        Sheng and Shi, 2023). That is noisier, so the scores are combined in the same way.
        """
        found = np.empty((labels.max() + 1, len(self.shocks), len(self.losses)))
        by_row = np.empty((2, *found.shape, self.panel.n_rows))  # rows last, to be filled in runs
        everything = np.ones(self.panel.n_rows, bool)
        for at in range(len(self.losses)):
            whole = self.fitted(everything, at, labels)
            found[:, :, at] = whole.responses
            by_row[:, :, :, at] = whole.influences()
            if corrects:
                first, second = (self.fitted(half, at, labels) for half in self._halves(at))
                halves = (first.responses + second.responses) / 2
                is_open = ~np.isnan(halves)
                found[is_open, at] = (2 * found[:, :, at] - halves)[is_open]
                corrected = 2 * by_row[:, :, :, at] - (first.influences() + second.influences()) / 2
                by_row[:, is_open, at] = corrected[:, is_open]
        by_row = by_row.reshape(2, len(found), -1, self.panel.n_rows)
        influences = Influences(*np.ascontiguousarray(np.moveaxis(by_row, 3, 1)))
        return found.reshape(len(found), -1), influences

    def bias(self, labels: Array, responses: Array) -> Array:
        """The mean of the halves' estimates less the whole's; zero where a half has none."""
        halves = [
            [self.fitted(half, at, labels).responses for half in self._halves(at)]
            for at in range(len(self.losses))
        ]
        means = np.moveaxis(np.mean(halves, axis=1), 0, 2)
        return np.nan_to_num(means.reshape(responses.shape) - responses)

    def _halves(self, horizon: int) -> tuple[Array, Array]:
        """Marks on the early and on the late rows."""
        is_early = np.zeros(self.panel.n_rows, bool)
        is_early[~np.isnan(self.outcomes[:, horizon])] = early_rows(self.losses[horizon].panel)
        return is_early, ~is_early

    def first_stages(self, labels: Array) -> list[float]:
        """By group, the least first-stage F of an endogenous regressor at horizon zero."""
        panel = self.losses[self._impact].panel
        members = labels[self._present(~np.isnan(self.outcomes[:, self._impact]))]
        return [
            instrument_tests(panel.keep(panel.per_row(members == group)), None).f_stats.min()
            for group in range(labels.max() + 1)
        ]
