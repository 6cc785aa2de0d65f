"""Local projections (Jorda, 2005): one regression for each horizon, on one partition."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelgroups._dependence import smooth
from panelgroups._linalg import apply, block_grams, invert, sum_by
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.bias import early_rows
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.losses.fits import single_group
from panelgroups.losses.gmm import GMM
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit
from panelgroups.mixture.grouping import Asked, Grouping, group_estimates
from panelgroups.noise.unit_estimates import standard_estimates
from panelgroups.noise.variances import OwnFits, shrunk_variances

_DEGREE = 2  # groups are sought in the impact, and in a polynomial of this degree after it
_PRIOR_ROWS = 5  # for each horizon: the weight of the pooled covariance in an entity's own
_INSTRUMENTED_DF = 5.0  # an entity's own instrumental estimate has heavy tails


def linear_loss(panel: Panel) -> LinearLoss:
    return LeastSquares(panel) if panel.instruments is None else GMM(panel)


@dataclass(frozen=True)
class Projections:
    panel: Panel  # at horizon zero
    outcomes: Array  # (rows, horizons), NaN where there is none
    shock: int  # among the grouped columns

    @cached_property
    def losses(self) -> list[LinearLoss]:
        return [linear_loss(self.panel.replace(y=y).keep(~np.isnan(y))) for y in self.outcomes.T]

    def _present(self, rows: Array) -> Array:
        return np.flatnonzero(np.logical_or.reduceat(rows, self.panel.starts[:-1]))

    def grouping(self, asked: Asked) -> Grouping:
        """By the entities' own responses.

        Entity ``i``'s have the covariance ``s_i^2 D_i R_i D_i``: ``R_i`` is that of its
        residuals across horizons, shrunk towards the pooled one, and ``D_i^2`` the shock's entry of
        each horizon's ``(X_i'X_i)^-1``.
        """
        panel, size = self.panel, self.outcomes.shape[1]
        own, spreads = np.full((2, panel.n_entities, size), np.nan)
        residuals = np.zeros(self.outcomes.shape)
        for at, loss in enumerate(self.losses):
            rows = ~np.isnan(self.outcomes[:, at])
            present, inverse = self._present(rows), invert(loss.hessians)
            estimates = standard_estimates(loss)
            room = loss.panel.lengths - loss.ranks - estimates.ranks
            usable = inverse.identified[:, self.shock] & (room > 0)
            own[present, at] = np.where(usable, estimates.own.centers[:, self.shock], np.nan)
            spreads[present, at] = np.sqrt(inverse.matrix[:, self.shock, self.shock])
            errors = loss.fit_residuals(
                single_group(loss) if loss.own_fits_are_wild else estimates.own
            )
            residuals[rows, at] = errors * loss.panel.per_row(
                np.sqrt(loss.panel.lengths / np.maximum(room, 1))
            )
        scales, dfs, covariance = self._noise(residuals)
        horizons = np.linspace(-1, 1, size)
        basis = (
            np.eye(size)
            if size <= _DEGREE + 2
            else np.column_stack([np.eye(size)[0], np.vander(horizons, _DEGREE + 1)])
        )
        known = ~np.isnan(own)
        if known.any(axis=1).sum() < 2:
            raise PanelDataError(
                "The entities are too short for regressions of their own. Use fewer lags, or "
                "n_groups=1."
            )
        deviations = np.where(
            known,
            own - np.nanmedian(own[:, known.any(axis=0)], axis=0) @ np.eye(size)[known.any(axis=0)],
            0.0,
        )
        sizes = np.where(known, spreads * np.sqrt(scales)[:, None], 0.0)
        variances = sizes[:, :, None] * covariance * sizes[:, None] + ~known[:, :, None] * np.eye(
            size
        )
        whiten = np.linalg.inv(np.linalg.cholesky(variances))
        return group_estimates(
            whiten @ (known[:, :, None] * basis), apply(whiten, deviations), dfs, asked
        )

    def _noise(self, residuals: Array) -> tuple[Array, Array, Array]:
        """Each entity's variance with its degrees of freedom, and its horizons' covariance."""
        panel, seen = self.panel, 1.0 * (residuals != 0)
        typical = np.sum(residuals**2, axis=0) / np.maximum(seen.sum(axis=0), 1)
        standard = residuals**2 / np.where(typical > 0, typical, np.inf)
        squares, counts = (
            np.add.reduceat(part.sum(axis=1), panel.starts[:-1]) for part in (standard, seen)
        )
        df = np.maximum(panel.lengths - 1 - panel.x.shape[1], 0)
        squares = squares / np.maximum(counts, 1) * df
        errors = shrunk_variances(OwnFits(squares, df, squares, np.ones(len(df))), True)
        residuals = residuals / np.sqrt(panel.per_row(errors.variances))[:, None]
        lengths = np.sqrt(np.maximum(seen.sum(axis=0), 1))
        covariance = residuals.T @ residuals / np.outer(lengths, lengths)
        covariance += np.diag(1e-6 * covariance.diagonal() + 1e-300)
        # A persistent entity's errors grow with the horizon. The pooled covariance alone would
        # understate that, and its group would be split.
        prior_rows = _PRIOR_ROWS * len(covariance)
        roots = np.sqrt(np.add.reduceat(seen, panel.starts[:-1]) + prior_rows)
        covariance = block_grams(residuals, panel.starts) + prior_rows * covariance
        covariance /= roots[:, :, None] * roots[:, None]
        limit = np.maximum(df, 3) if panel.instruments is None else _INSTRUMENTED_DF
        return errors.variances, np.minimum(errors.variance_dfs, limit), covariance

    def _at(self, loss: LinearLoss, rows: Array, labels: Array) -> tuple[GroupFit, Array, Array]:
        """The fit, the groups that have rows, and the positions of their responses."""
        groups, compact = np.unique(labels[self._present(rows)], return_inverse=True)
        return (
            loss.fit_groups(compact),
            groups,
            np.arange(len(groups)) * self.panel.x.shape[1] + self.shock,
        )

    def responses(self, labels: Array) -> tuple[Array, Array]:
        """(groups, horizons), and each row's influence on them: (rows, groups, horizons)."""
        found = np.full((labels.max() + 1, len(self.losses)), np.nan)
        scores = np.zeros((*found.shape, self.panel.n_rows))  # rows last, to be filled in runs
        for at, loss in enumerate(self.losses):
            rows = ~np.isnan(self.outcomes[:, at])
            fit, groups, places = self._at(loss, rows, labels)
            found[groups, at] = fit.params(self.panel.x.shape[1])[places]
            positions = np.flatnonzero(rows)
            for piece in RowScores(loss, fit).pieces():
                _, ours, theirs = np.intersect1d(places, piece.columns, return_indices=True)
                for group, column in zip(groups[ours], theirs):
                    influence = piece.directions[:, column] * piece.residuals
                    scores[group, at, positions[piece.rows]] = influence
        return found, np.ascontiguousarray(np.moveaxis(scores, 2, 0))

    def bias(self, labels: Array, responses: Array) -> Array:
        """The mean of the halves' estimates less the whole's (Mei, Sheng and Shi, 2023); else
        zero.
        """
        halves = np.full((2, *responses.shape), np.nan)
        for at, (loss, y) in enumerate(zip(self.losses, self.outcomes.T)):
            early = early_rows(loss.panel)
            for half, part in enumerate((early, ~early)):
                rows = np.zeros(len(y), bool)
                rows[~np.isnan(y)] = part
                if part.any():
                    fit, groups, places = self._at(linear_loss(loss.panel.keep(part)), rows, labels)
                    halves[half, groups, at] = fit.params(self.panel.x.shape[1])[places]
        return np.nan_to_num(halves.mean(axis=0) - responses)


def covariance(panel: Panel, scores: Array, kind: str, bandwidth: int | None) -> Array:
    """From (rows, groups, horizons), without small-sample factors.

    Driscoll and Kraay's has Bartlett's kernel with, by default, the fourth root of each horizon's
    periods as its lags. "two-way" adds it to the clustered one, less what both count (Thompson,
    2011), and no variance falls below either's.
    """
    flat = scores.reshape(len(scores), -1)
    by_entity = np.add.reduceat(flat, panel.starts[:-1])
    clustered = by_entity.T @ by_entity
    if kind == "cluster":
        return clustered
    by_period = sum_by(flat, panel.period, len(panel.periods))
    lags = (
        np.full(flat.shape[1], bandwidth)
        if bandwidth is not None
        else (np.count_nonzero(by_period, axis=0) ** 0.25 + 1e-9).astype(int)
    )

    def long_run(values: Array, time: Array, starts: Array, depth: int) -> Array:
        return values.T @ smooth(
            np.ascontiguousarray(values), time, starts, 1 - np.arange(depth + 1) / (depth + 1)
        )

    ends = np.array([0, len(by_period)])
    by_depth = {depth: long_run(by_period, panel.periods, ends, depth) for depth in np.unique(lags)}
    variances = np.array([by_depth[depth][at, at] for at, depth in enumerate(lags)])
    shared = _with_variances(by_depth[lags.max()], variances)
    if kind == "driscoll-kraay":
        return shared
    both = clustered + shared - long_run(flat, panel.time, panel.starts, lags.max())
    return _with_variances(
        clustered + shared, np.max([m.diagonal() for m in (both, clustered, shared)], axis=0)
    )


def _with_variances(matrix: Array, variances: Array) -> Array:
    factors = np.sqrt(variances / np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    return matrix * np.outer(factors, factors)
