"""The check loss, summed over one or several quantiles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, stats

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.families import Derivatives, Objective
from panelgroups.losses.fits import Recent, once_per_partition, pilot_fit
from panelgroups.losses.inflation import inflation_of, score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.smooth import SmoothLoss, weighted_influence
from panelgroups.losses.values import Coordinates, Deviance, GroupFit, Influence, Tuning
from panelgroups.numerics.memory import require_memory
from panelgroups.numerics.solvers.interior_point import quantile_fit
from panelgroups.numerics.solvers.order_statistics import banded_fit, brackets
from panelgroups.numerics.solvers.problem import Quadratic

_MANY_ROWS = 5000  # from here on it pays to set aside the rows that are far from the fit
_ROOM = 6_000_000  # the panel's rows, times the fits of single groups that are remembered
_FAR = 30.0  # upper quartiles of the distance from the median; normal errors stay within five
_MANY_DOUBTFUL = 0.3  # of the units, beyond which it is as quick to work out all their losses
_MANY_TIES = 0.1  # of a group's rows, beyond those that any quantile fit passes through
_MAX_DISPERSION = 3.0  # a rare dummy's density is too poorly known to count for more


@dataclass(frozen=True)
class SmoothedCheck(Objective):
    """Minus the check loss with its corner rounded, for errors of unit spread."""

    q: Array
    width: float

    def derivatives(self, y: Array, index: Array, scale: float) -> Derivatives:
        errors = y - index
        root = np.sqrt(errors**2 + self.width**2)
        tilt = 2 * self.q - 1
        curvature = (self.width / root) ** 2 / root
        return Derivatives(-root - tilt * errors, errors / root + tilt, curvature)

    def bound(self, y: Array) -> Array:
        return np.zeros(len(y))

    def start(self, y: Array, typical: Array) -> Array:
        return y


def stack(panel: Panel, count: int) -> tuple[Panel, Array]:
    """A copy of each entity per quantile, with coefficients of its own; and each row's copy."""
    if count == 1:
        return panel, np.zeros(panel.n_rows, int)
    alone = panel.replace(
        unit=np.arange(panel.n_entities), x=panel.grouped(), absorbed=panel.dummies
    )
    tall = alone.resample(np.repeat(np.arange(panel.n_entities), count))
    copy = tall.entity % count
    mask = np.eye(count)[copy]
    absorbed = tall.absorbed
    if absorbed is not None:
        absorbed = sparse.hstack([sparse.diags_array(m) @ absorbed for m in mask.T], format="csr")
    blocks = {
        name: (mask[:, :, None] * getattr(tall, name)[:, None]).reshape(tall.n_rows, -1)
        for name in ("x", "common")
    }
    return tall.replace(
        **blocks, absorbed=absorbed, unit=panel.unit.repeat(count), time_effects=False
    ), copy


def robust_spread(errors: Array) -> float:
    return float(stats.iqr(errors, scale="normal") or errors.std() or 1.0)


def pulled_in(panel: Panel) -> Array:
    """The outcome, kept within ``_FAR`` typical deviations of its entity's median."""
    first = panel.starts[:-1]
    means = np.repeat(np.add.reduceat(panel.y, first) / panel.lengths, panel.lengths)
    distances = np.abs(panel.y - means)
    if 2 * np.count_nonzero(_FAR * distances > distances.max()) > len(distances):
        return panel.y

    def by_entity(values: Array, q: float) -> Array:
        ordered = values[np.lexsort((values, panel.entity))]
        return np.repeat(ordered[first + (q * (panel.lengths - 1)).astype(int)], panel.lengths)

    medians = by_entity(panel.y, 0.5)
    distances = np.abs(panel.y - medians)
    limits = _FAR * np.maximum(by_entity(distances, 0.75), np.quantile(distances, 0.75))
    is_far = (distances > limits) & (limits > 0)
    return np.where(is_far, medians + np.sign(panel.y - medians) * limits, panel.y)


class _OneGroup(NamedTuple):
    center: Array
    rows: Array
    errors: Array  # of those rows
    converged: bool


class Quantile(Loss):
    """``tall`` has a copy of each entity per quantile, and ``plain`` is least squares on it.

    A quantile fit does not depend on how far beyond it an outcome lies, but the least squares
    that start it do. So far outliers are pulled in, and each fit checks that they stayed beyond it.
    """

    def __init__(
        self, panel: Panel, quantiles: tuple[float, ...], scaled: bool = True, pull_in: bool = True
    ) -> None:
        super().__init__(panel)
        self.quantiles = quantiles
        self.scaled = scaled
        tall, self.copy = stack(panel, len(quantiles))
        self.tall = tall.replace(y=pulled_in(tall)) if pull_in else tall
        self._beyond = tall.y - self.tall.y
        self.q = np.array(quantiles)[self.copy]
        self.weights = np.ones(self.tall.n_rows) if self.tall.weights is None else self.tall.weights
        self.plain = LeastSquares(self.tall.replace(weights=None), scaled)
        # A search meets the same group again, in its next step and from its other starts.
        self._group_fits = Recent[_OneGroup](max(_ROOM // self.tall.n_rows, 1))
        self._losses_at = Recent[Array](max(_ROOM // 10 // self.tall.n_units, 1))
        self._latest_losses = np.zeros(0), np.zeros(0)  # with their centres first

    def on(self, panel: Panel) -> "Quantile":
        return Quantile(panel, self.quantiles, self.scaled)

    # Exact fits

    def _checks(self, errors: Array) -> Array:
        checks = self.q * errors - np.minimum(errors, 0.0)
        return checks if self.tall.weights is None else self.weights * checks

    @property
    def _has_constants_only(self) -> bool:
        return self.tall.entity_effects and self.tall.weights is None and not self.tall.own.size

    def _rows_of(self, members: Array) -> tuple[Array, Array]:
        """The marked units' rows, and where each entity's start among those."""
        panel = self.tall
        starts = np.append(0, np.cumsum(panel.lengths[members[panel.unit]]))
        return np.flatnonzero(panel.per_row(members)), starts

    def _solve(
        self, errors: Array, columns: Array, rows: Array | slice, starts: Array
    ) -> tuple[Array, Array, bool]:
        """A fit to those ``rows`` of ``errors``; ``columns`` has no others."""
        is_large = self._has_constants_only and len(columns) > _MANY_ROWS
        if is_large and (found := banded_fit(errors[rows], columns, starts, self.q[rows])):
            return found
        weights = self.weights[rows]
        own = self.plain.within.basis[rows] * weights[:, None]
        coefs, left, converged = quantile_fit(
            errors[rows] * weights, columns * weights[:, None], own, starts, self.q[rows]
        )
        return coefs, left / weights, converged

    def _fit_one_group(
        self, members: Array, start: Array, known: Array, errors: Array
    ) -> _OneGroup:
        """From its least-squares slopes ``start``, which of them are ``known``, and their
        errors.
        """
        rows, starts = self._rows_of(members)
        columns = self._by_column[: len(start)].take(rows, axis=1).T
        used = known
        if not known.all():
            used = _independent(columns)
            columns = columns[:, used]
        change, left, converged = self._solve(errors, columns, rows, starts)
        center = start.copy()
        center[used] += change
        return _OneGroup(center, rows, left, converged)

    @once_per_partition
    def fit_groups(self, labels: Array) -> GroupFit:
        plain = self.plain
        fit = self.plain.fit_groups(labels)
        errors = plain.fit_residuals(fit)
        converged = True
        if not plain.panel.has_shared_terms:
            centers = fit.centers.copy()
            known = fit.identified.reshape(fit.centers.shape)
            for k in range(fit.n_groups):
                solve = partial(self._fit_one_group, labels == k, fit.centers[k], known[k], errors)
                own = self._group_fits.get(np.packbits(labels == k).tobytes(), solve)
                centers[k] = own.center
                errors[own.rows] = own.errors
                converged &= own.converged
            fit = replace(fit, centers=centers)
        else:
            every = np.concatenate([fit.centers.ravel(), fit.common, fit.effects])
            require_memory(
                40.0 * len(every) * len(errors),
                f"A quantile fit with {len(every):,} shared columns",
                "Use fewer time effects or absorbed levels.",
            )
            group = self.tall.per_row(labels)
            blocks = [plain.data[:, plain.x] * (group == k)[:, None] for k in range(fit.n_groups)]
            blocks.append(plain.data[:, plain.w])
            if self.tall.dummies is not None:
                blocks.append(plain.within.remove(self.tall.dummies.toarray()))
            columns = np.hstack(blocks)
            used = _independent(columns)
            change, errors, converged = self._solve(
                errors, columns[:, used], slice(None), self.tall.starts
            )
            every[used] += change
            centers, common, effects = np.split(
                every, np.cumsum([fit.centers.size, len(fit.common)])
            )
            fit = replace(
                fit, centers=centers.reshape(fit.centers.shape), common=common, effects=effects
            )
        far = self._beyond != 0
        if far.any() and (errors[far] * np.sign(self._beyond[far]) < robust_spread(errors)).any():
            return Quantile(self.panel, self.quantiles, self.scaled, False).fit_groups(labels)
        objective = float(self._checks(errors + self._beyond).sum())
        return replace(fit, objective=objective, converged=converged, index=self.tall.y - errors)

    def index(self, grouped: GroupFit) -> Array:
        assert grouped.index is not None
        return grouped.index

    @cached_property
    def _by_column(self) -> Array:
        """The data with each column contiguous, for which products with a vector are far
        quicker.
        """
        return np.ascontiguousarray(self.plain.data.T)

    def _losses_with(self, grouped: GroupFit, center: Array) -> Array:
        """(units,): with these slopes, and the best terms of their own."""
        if self.tall.dummies is None:
            errors = np.concatenate([-center, -grouped.common, [1.0]]) @ self._by_column
        else:
            slopes = np.tile(center, (self.panel.n_units, 1))
            errors = self.plain.residuals(slopes, grouped.common, grouped.effects)
        if self._has_constants_only:
            return np.bincount(self.tall.unit, brackets(errors, self.tall.starts, self.q)[2])
        errors = self._solve(errors, self.tall.x[:, :0], slice(None), self.tall.starts)[1]
        return np.add.reduceat(self._checks(errors), self.tall.unit_starts[:-1])

    def unit_losses(self, grouped: GroupFit) -> Array:
        columns = []
        for center in grouped.centers:
            key = np.concatenate([center, grouped.common, grouped.effects]).tobytes()
            columns.append(self._losses_at.get(key, partial(self._losses_with, grouped, center)))
        losses = np.transpose(columns)
        self._latest_losses = grouped.centers, losses
        return losses

    def deciding_losses(self, grouped: GroupFit) -> Array:
        """Units that cannot prefer another group keep their losses at the latest centres.

        Moving the slopes by ``d`` moves a unit's loss by at most ``max(q, 1 - q) sum_t |x_t'd|``,
        and so by that factor times ``sqrt(T d'X'X d)``.
        """
        centers, losses = self._latest_losses
        is_simple = self._has_constants_only and not self.tall.has_shared_terms
        if not is_simple or centers.shape != grouped.centers.shape:
            return self.unit_losses(grouped)
        moves = grouped.centers - centers
        products = (moves[:, :, None] * moves[:, None]).reshape(len(moves), -1)
        squares = products @ self.plain.hessians.reshape(len(losses), -1).T  # (groups, units)
        slack = np.sqrt(np.maximum(squares, 0.0) * np.diff(self.tall.unit_starts))
        slack *= max(max(q, 1 - q) for q in self.quantiles)
        is_own = grouped.labels == np.arange(len(centers))[:, None]
        own_most = np.where(is_own, losses.T + slack, 0.0).sum(axis=0)
        is_doubtful = np.where(is_own, np.inf, losses.T - slack).min(axis=0) <= own_most
        if is_doubtful.mean() > _MANY_DOUBTFUL:
            return self.unit_losses(grouped)
        losses = losses.copy("K")
        if is_doubtful.any():
            rows, starts = self._rows_of(is_doubtful)
            data = self._by_column.take(rows, axis=1)
            units = self.tall.unit[is_doubtful[self.tall.unit]]
            levels = self.q[rows]
            for group, center in enumerate(grouped.centers):
                by_entity = brackets(np.append(-center, 1.0) @ data, starts, levels)[2]
                losses[is_doubtful, group] = np.bincount(units, by_entity, len(losses))[is_doubtful]
        return losses

    # Criteria

    @cached_property
    def _pilot_errors(self) -> Array:
        return self.tall.y - self.index(pilot_fit(self))

    def _is_interpolated(self, errors: Array) -> Array:
        """Marks the residuals that are zero but for the solver's tolerance and for rounding."""
        width = robust_spread(errors) * self.panel.n_rows**-0.2
        return np.abs(errors) < 1e-6 * width + 1e-15 * np.abs(self.tall.y)

    def _signs(self, errors: Array) -> Array:
        """The check loss's slope, ``q - 1{e < 0}``. At its corner, the slope's mean: zero."""
        return np.where(self._is_interpolated(errors), 0.0, self.q - (errors < 0))

    def _densities(self, errors: Array) -> Array:
        """Powell's kernel weights. Rows that the fit interpolates say nothing of the density."""
        width = robust_spread(errors) * self.panel.n_rows**-0.2
        exact = self._is_interpolated(errors)
        density = stats.norm.pdf(errors, scale=width)
        typical = density.mean() if exact.all() else density[~exact].mean()
        return np.maximum(np.where(exact, typical, density), 1e-8 / width)

    @cached_property
    def _to_chi_square(self) -> float:
        """Turns a fall in the check loss into a likelihood-ratio statistic."""
        densities = np.bincount(self.copy, self._densities(self._pilot_errors)) / self.panel.n_rows
        return float(2 / sum(q * (1 - q) / f for q, f in zip(self.quantiles, densities)))

    def _dispersion(self) -> float:
        """Where the errors' density varies with the regressors, some directions are noisier."""
        densities = self._densities(self._pilot_errors)
        relative = densities / (np.bincount(self.copy, densities) / self.panel.n_rows)[self.copy]
        columns = self.plain.data[:, self.plain.x]
        columns = columns[:, _independent(columns)]
        ratios = linalg.eigvalsh(columns.T @ (columns * relative[:, None]), columns.T @ columns)
        return float(np.clip(1 / ratios[0], 1, _MAX_DISPERSION))

    def deviance(self, grouped: GroupFit) -> Deviance:
        mean = grouped.objective / self.panel.n_rows
        per_copy = grouped.objective / self.tall.n_rows / (self._spread if self.scaled else 1.0)
        return Deviance(self._to_chi_square * mean, per_copy, mean)

    @cached_property
    def inflation(self) -> float:
        middle = self.copy == len(self.quantiles) // 2
        signs = self._signs(self._pilot_errors)
        sums = score_sums(
            self.panel, self.plain.data[middle, : self.tall.x.shape[1]], signs[middle]
        )
        return self._dispersion() * inflation_of(self, lambda _: sums, True)

    # The classifiers' view

    @cached_property
    def _spread(self) -> float:
        return robust_spread(self.plain.fit_residuals(pilot_fit(self.plain)))

    @cached_property
    def surrogate(self) -> SmoothLoss:
        offset = None if self.tall.offset is None else self.tall.offset / self._spread
        panel = self.tall.replace(y=self.tall.y / self._spread, offset=offset)
        return SmoothLoss(
            panel, SmoothedCheck(self.q, 2 * self.panel.mean_length ** (-1 / 3)), self.scaled
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        inner = self.surrogate.coordinates
        return Coordinates(self._spread * inner.origin, self._spread * inner.basis)

    @cached_property
    def start(self) -> Quadratic:
        return self.surrogate.start

    @cached_property
    def tuning(self) -> Tuning:
        """As for least squares on errors of unit spread, but for Zhou's ``rho = 0.8 ln(n) / n``."""
        rho = 0.8 * np.log(self.panel.n_rows) / self.panel.n_rows
        return replace(Tuning.stationary(self.panel, 1.0, self.scaled), paper_rho=rho)

    def around(self, grouped: GroupFit) -> Quadratic:
        return self.surrogate.around(self.surrogate.fit_groups(grouped.labels))

    # Inference, for one quantile

    def degenerate_groups(self, grouped: GroupFit) -> dict[int, str]:
        """Those whose outcome has a mass at the fitted quantile, and so no density."""
        panel = self.panel
        errors = self.panel.y - self.index(grouped)
        members = panel.members(grouped.labels) + 1
        is_tied = np.abs(errors) <= 1e-7 * np.mean(np.abs(self.tall.y - self.index(grouped)))
        n_tied, n_rows = (np.bincount(panel.per_row(members), part)[1:] for part in (is_tied, None))
        n_own = np.bincount(members[panel.unit], self.plain.ranks)[1:]
        n_free = n_own + panel.n_grouped + len(grouped.common) + len(grouped.effects)
        return {
            int(group): f"{n_tied[group] / n_rows[group]:.0%} of its outcomes are tied at the "
            "fitted quantile, so they have a mass there and no density. Try a quantile away from "
            "that value, or a model for counts or censored outcomes"
            for group in np.flatnonzero(n_tied - n_free > _MANY_TIES * n_rows)
        }

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        """Powell's sandwich: the errors' density takes the place of the curvature."""
        errors = self.panel.y - self.index(grouped)
        (q,) = self.quantiles
        densities = self._densities(errors)
        signs = self._signs(errors)
        return weighted_influence(self.panel, grouped, self.weights, densities, signs, q * (1 - q))


def _independent(columns: Array) -> Array:
    """Positions of a largest set of linearly independent columns."""
    gram = columns.T @ columns
    root = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    if not np.isfinite(root).any():
        return np.zeros(0, int)
    _, pivots, rank, _ = linalg.lapack.dpstrf(gram / np.outer(root, root), tol=1e-10)
    return np.sort(pivots[:rank] - 1)
