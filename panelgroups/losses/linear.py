"""What the linear losses share: per-unit moments, and pooled systems built from them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.losses import dummy_products
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import pilot_fit, single_group
from panelgroups.losses.inflation import inflation_of, score_sums
from panelgroups.losses.pieces import Pieces, Whole
from panelgroups.losses.values import Coordinates, Deviance, GroupFit, Influence, Tuning
from panelgroups.numerics.linalg import (
    CONSTANT,
    Inverse,
    apply,
    block_grams,
    block_products,
    invert,
    sum_by,
)
from panelgroups.numerics.memory import require_memory
from panelgroups.numerics.solvers.problem import Curvature, Quadratic

# In average units' worth of information. Without it, units with as many slopes as rows would leave
# nothing to estimate the shared terms from.
_SHRINKAGE = 0.02
_ROUNDING = 1e-22  # of the outcome's sum of squares: residuals this small are not errors


@dataclass(frozen=True)
class System:
    """Gram matrices of pooled regressions, and which columns play which role.

    Groups that share nothing give a matrix each. Otherwise there is one, of the groups'
    columns side by side with the shared dummies partialled out.
    """

    grams: Array
    reference: Array  # the diagonals before partialling
    x: Array
    z: Array
    y: int
    stacking: Array | None = None  # group, data column, system column
    with_dummies: Array | None = None  # system column, dummy

    def block(self, rows: Array, columns: Array) -> Array:
        return self.grams[:, rows[:, None], columns]


class LinearLoss(Loss):
    """A loss that depends on the data through each unit's Gram matrix.

    The columns of ``data`` are the grouped ones (``x``), the common ones (``w``), the outcome
    (``y``) and any excluded instruments, all weighted and net of the entities' own terms.
    ``grams`` is (units, columns, columns).
    """

    own_fits_are_wild = False

    def __init__(self, panel: Panel, scaled: bool = True) -> None:
        super().__init__(panel)
        self.scaled = scaled
        excluded = panel.x[:, :0] if panel.instruments is None else panel.instruments
        width = self._lay_out(excluded.shape[1])
        require_memory(
            8.0 * width * (2 * panel.n_rows + 4 * panel.n_units * width),
            f"Holding {width:,} columns and their products for {panel.n_units:,} entities",
            "Use fewer terms, absorb= for categories, or time_effects=True instead of 'group'.",
        )
        self.within = Within(panel)
        outcome = panel.y if panel.offset is None else panel.y - panel.offset
        self.data = self.within.remove(panel.grouped(), panel.common, outcome, excluded)
        self.grams = block_grams(self.data, panel.unit_starts)
        self.shared = None if panel.dummies is None else SharedEffects(panel.dummies, self.within)

    def _lay_out(self, n_excluded: int) -> int:
        """Number the columns, and return how many there are."""
        panel = self.panel
        self.y = panel.n_grouped + panel.common.shape[1]
        self.x = np.arange(panel.n_grouped)
        self.w = np.arange(panel.n_grouped, self.y)
        self.excluded = self.y + 1 + np.arange(n_excluded)
        self.z = self.x
        if panel.endogenous is not None:
            self.z = np.append(np.delete(self.x, np.flatnonzero(panel.endogenous)), self.excluded)
        return self.y + 1 + n_excluded

    @property
    def ranks(self) -> Array:
        """How many terms of its own each entity has had removed."""
        return self.within.ranks

    def column_sums(self) -> Array:
        """(columns,): the weighted sums of the data's columns."""
        return self.within.constant @ self.data

    @property
    def total_weight(self) -> float:
        return float(np.sum(self.within.constant**2))

    @abstractmethod
    def loadings(self, system: System, labels: Array) -> tuple[Array, Inverse]:
        """Weights on the system's columns whose products with the outcome are the estimates."""

    @cached_property
    @abstractmethod
    def projections(self) -> Array | None:
        """Per unit, the map from moments with the instruments to moments with the regressors."""

    # Pooled fits

    @cached_property
    def dummy_moments(self) -> Pieces:
        """Sparse, with a row per unit and data column and a column per shared dummy."""
        assert self.shared is not None
        return Whole(self.shared.moments(self.data, self.panel.unit_starts))

    @cached_property
    def dummy_totals(self) -> Array:
        """Dummy by data column: their products over all the rows."""
        assert self.shared is not None
        return self.shared.weighted.T @ self.data

    @cached_property
    def total(self) -> Array:
        """The Gram matrix of all the rows."""
        return self.grams.sum(axis=0)

    def _sums(self, labels: Array, n_groups: int) -> Array:
        """The Gram matrices by group. What no group has for itself may all be in the first."""
        if len(self.excluded) or len(self.w) < max(len(self.x), 1):
            return sum_by(self.grams, labels, n_groups)
        size = len(self.x)
        sums = np.zeros((n_groups, *self.total.shape))
        sums[:, :size] = sum_by(self._grouped_rows, labels, n_groups)
        sums[:, size:, :size] = np.swapaxes(sums[:, :size, size:], 1, 2)
        sums[0, size:, size:] = self.total[size:, size:]
        return sums

    @cached_property
    def _grouped_rows(self) -> Array:
        return np.ascontiguousarray(self.grams[:, : len(self.x)])

    def system(self, labels: Array) -> System:
        """The Gram matrices summed by group, stacked into one if the groups share terms."""
        n_groups = int(labels.max()) + 1
        width = self.grams.shape[1]
        sums = self._sums(labels, n_groups)
        if not self.panel.has_shared_terms:
            return System(sums, np.einsum("kjj->kj", sums), self.x, self.z, self.y)
        apart = np.append(self.x, self.excluded)
        together = np.append(self.w, self.y)
        place = np.empty((n_groups, width), int)
        place[:, apart] = np.arange(n_groups * len(apart)).reshape(n_groups, len(apart))
        place[:, together] = n_groups * len(apart) + np.arange(len(together))
        stacking = np.eye(place.max() + 1)[place]
        flat = stacking.reshape(n_groups * width, -1)
        gram = flat.T @ (sums @ stacking).reshape(flat.shape)
        reference = gram.diagonal().copy()
        with_dummies = None
        if self.shared is not None:
            if n_groups == 1:  # which spares Dask's workers a pass
                with_dummies = flat.T @ self.dummy_totals.T
            else:
                gather = partial(dummy_products.gathered, len(gram))
                (with_dummies,) = self.dummy_moments.total(gather, place[labels])
            explained = self.shared.whiten(with_dummies.T)
            gram -= explained.T @ explained
        x, z = (np.append(place[:, role], place[0, self.w]) for role in (self.x, self.z))
        return System(gram[None], reference[None], x, z, place[0, self.y], stacking, with_dummies)

    def pooled_gram(self) -> tuple[Array, Array]:
        """Of the slopes' columns, the common ones and the excluded instruments, with all effects
        partialled out; and its diagonal before the shared ones were."""
        system = self.system(np.zeros(self.panel.n_units, np.int64))
        n_slopes = self.panel.x.shape[1]
        gram = system.grams[0]
        paths = system.x[n_slopes : self.panel.n_grouped]
        if len(paths):
            inverse = np.linalg.pinv(gram[np.ix_(paths, paths)], 1e-11)
            gram = gram - gram[:, paths] @ inverse @ gram[paths]
        kept = np.append(np.setdiff1d(system.x, paths), np.setdiff1d(system.z, system.x))
        return gram[np.ix_(kept, kept)], system.reference[0, kept]

    def fit_groups(self, labels: Array) -> GroupFit:
        """``b = loadings' G[:, y]`` in each system; the shared effects follow from what is left."""
        system = self.system(labels)
        loadings, inverse = self.loadings(system, labels)
        n_groups = int(labels.max()) + 1
        n_grouped = len(self.x)
        coefs = np.zeros((len(system.grams), len(system.x)))
        if n_groups > 1 and not inverse.identified.all():
            # What a group does not determine stays at the pooled value.
            anchor = single_group(self)
            start = np.append(np.tile(anchor.centers[0], n_groups), anchor.common)
            coefs = start.reshape(coefs.shape)
        gradient = system.grams[:, :, system.y] - apply(system.grams[:, :, system.x], coefs)
        coefs = coefs + np.einsum("bmp,bm->bp", loadings, gradient)
        contrast = np.zeros(system.grams.shape[:2])
        contrast[:, system.x] = -coefs
        contrast[:, system.y] = 1.0
        ssr = np.einsum("bi,bij,bj->", contrast, system.grams, contrast)
        effects = np.zeros(0)
        if self.shared is not None and system.with_dummies is not None:
            effects = self.shared.solve(contrast[0] @ system.with_dummies)
        flat = coefs.ravel()
        return GroupFit(
            labels=labels,
            centers=flat[: n_groups * n_grouped].reshape(n_groups, n_grouped),
            common=flat[n_groups * n_grouped :],
            effects=effects,
            # Below this floor the sum of squares is rounding, and must not choose K.
            objective=max(float(ssr), 1e-13 * float(system.reference[:, system.y].sum()), 1e-300),
            identified=inverse.identified.ravel(),
        )

    def contrasts(self, coefs: Array, common: Array) -> Array:
        """By unit, the weights on the data's columns that give its residuals."""
        return np.hstack([-coefs, np.tile(np.append(-common, 1.0), (len(coefs), 1))])

    def fit_contrasts(self, grouped: GroupFit) -> Array:
        return self.contrasts(grouped.centers[grouped.labels], grouped.common)

    def residuals(self, coefs: Array, common: Array, effects: Array) -> Array:
        """Weighted, transformed residuals at a row of coefficients per unit."""
        contrasts = self.contrasts(coefs, common)
        residuals = block_products(self.data, self.panel.unit_starts, contrasts)
        if self.panel.dummies is not None:
            residuals -= self.within.remove(self.panel.dummies @ effects)[:, 0]
        return residuals

    def fit_residuals(self, grouped: GroupFit) -> Array:
        return self.residuals(grouped.centers[grouped.labels], grouped.common, grouped.effects)

    def unit_squares(self, grouped: GroupFit) -> Array:
        """(units,): each one's weighted sum of squared residuals."""
        residuals = self.fit_residuals(grouped)
        return np.add.reduceat(np.square(residuals, out=residuals), self.panel.unit_starts[:-1])

    def degenerate_groups(self, grouped: GroupFit) -> dict[int, str]:
        """Those whose residuals are zero but for rounding."""
        members = self.panel.members(grouped.labels) + 1
        squares, variation = (
            np.bincount(members, by_unit)[1:]
            for by_unit in (self.unit_squares(grouped), self.grams[:, self.y, self.y])
        )
        is_exact = squares <= _ROUNDING * variation
        is_constant = (variation <= CONSTANT * variation.sum()) & (self.shared is None)
        reason = "its outcome is constant within entities, or is fitted exactly"
        return dict.fromkeys(np.flatnonzero(is_exact | is_constant).tolist(), reason)

    @cached_property
    def inflation(self) -> float:
        return self._active_variance() * inflation_of(self, self.score_sums, self.own_fits_are_wild)

    def _active_variance(self) -> float:
        """Unclassifiable units enter the error variance but gain nothing from a split, so what
        counts is the variance of the others beside that of all."""
        if self.panel.unclassifiable is None:
            return 1.0
        squares = self.unit_squares(pilot_fit(self))
        lengths = np.diff(self.panel.unit_starts)
        active = self.panel.active
        share = squares[active].sum() / max(squares.sum(), 1e-300)
        return float(share * lengths.sum() / lengths[active].sum())

    def index(self, grouped: GroupFit) -> Array:
        return self.panel.y - self.within.unweigh(self.fit_residuals(grouped))

    def deviance(self, grouped: GroupFit) -> Deviance:
        """``ln(SSR / n)``, and ``SSR / n`` in the classifiers' units."""
        mean = grouped.objective / self.panel.n_rows
        return Deviance(float(np.log(mean)), float(np.log(mean)), mean / self.outcome_scale**2)

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        """Row ``t`` adds ``loadings' data_t`` times its residual to the error of the estimates."""
        panel = self.panel
        n_slopes = self.panel.x.shape[1]
        system = self.system(grouped.labels)
        loadings, inverse = self.loadings(system, grouped.labels)
        reported = grouped.reported(n_slopes)
        if system.stacking is None:
            members = panel.members(grouped.labels)
            for k in np.unique(members):
                rows = np.flatnonzero(panel.per_row(members == k))
                entity_terms = int(self.within.ranks[members[panel.unit] == k].sum())
                if k < 0:  # unclassifiable units, which no slope depends on
                    residuals = self.fit_residuals(grouped)[rows]
                    nothing = np.zeros((len(rows), 0))
                    yield Influence(rows, np.arange(0), nothing, residuals, 0, entity_terms)
                    continue
                data = self.data.take(rows, axis=0)
                residuals = data[:, self.y] - data[:, self.x] @ grouped.centers[k]
                directions = data @ loadings[k, :, :n_slopes]
                del data  # it would outlive the yield, and can be large
                n_coefs = int(inverse.identified[k, :n_slopes].sum())
                yield Influence(
                    rows,
                    k * n_slopes + np.arange(n_slopes),
                    directions,
                    residuals,
                    n_coefs,
                    entity_terms,
                    int(inverse.rank[k]) - n_coefs,
                )
            return
        residuals = self.fit_residuals(grouped)
        group = panel.per_row(grouped.labels)
        directions = self.stacked(system, group, loadings[0][:, reported])
        n_coefs = int(inverse.identified[0, reported].sum())
        yield Influence(
            np.arange(panel.n_rows),
            np.arange(len(reported)),
            directions,
            residuals,
            n_coefs,
            int(self.within.ranks.sum()),
            int(inverse.rank[0]) - n_coefs + (0 if self.shared is None else self.shared.rank),
        )

    def stacked(self, system: System, group: Array, weights: Array) -> Array:
        """Row by row, combinations of a coupled system's columns."""
        assert system.stacking is not None
        values = np.empty((self.panel.n_rows, weights.shape[1]))
        for k, columns in enumerate(system.stacking):
            values[group == k] = self.data[group == k] @ (columns @ weights)
        return values if self.shared is None else self.shared.remove(values)

    # The classifiers' view

    @cached_property
    def column_moments(self) -> tuple[Array, Array]:
        return self._measure_columns()

    def _measure_columns(self) -> tuple[Array, Array]:
        """Pooled means and standard deviations of the data's columns."""
        n_rows = self.panel.n_rows
        squares = np.einsum("ijj->j", self.grams) / n_rows
        means = np.zeros(len(squares))
        if not self.panel.entity_effects and not self.panel.differenced:
            means = self.column_sums() / self.total_weight
            centred = squares - means**2 * self.total_weight / n_rows
            squares = np.where(centred > 1e-12 * squares, centred, squares)
        return means, np.sqrt(np.where(squares > 0, squares, 1.0))

    @property
    def outcome_spread(self) -> float:
        return float(self.column_moments[1][self.y])

    @property
    def outcome_scale(self) -> float:
        return self.outcome_spread if self.scaled else 1.0

    @cached_property
    def tuning(self) -> Tuning:
        variance = (self.outcome_spread / self.outcome_scale) ** 2
        return Tuning.stationary(self.panel, variance, self.scaled)

    @cached_property
    def coordinates(self) -> Coordinates:
        if not self.scaled:
            return Coordinates(np.zeros(len(self.x)), np.eye(len(self.x)))
        return self.standardised(self.outcome_spread, self)

    def adopt_units(self, other: "LinearLoss") -> None:
        """Work in the coordinates of ``other``, so that a classifier can move between the two."""
        vars(self).update(column_moments=other.column_moments, coordinates=other.coordinates)

    def standardised(self, outcome_scale: float, loss: Loss) -> Coordinates:
        """Coordinates free of the regressors' units and means, for a loss on the same columns."""
        size = len(self.x)
        n_slopes = self.panel.x.shape[1]
        means, spreads = self.column_moments
        basis = np.diag(outcome_scale / spreads[:size])
        # Intercepts and time paths are measured at the regressors' means, from the pooled fit.
        level = self.x >= n_slopes
        level[: int(self.panel.intercept)] = True
        origin = np.zeros(size)
        if level.any():
            basis[np.ix_(level, ~level)] = -means[:size][~level] * basis.diagonal()[~level]
            center = single_group(loss).centers[0]
            origin[level] = center[level] + means[:size][~level] @ center[~level]
        return Coordinates(origin, basis)

    def reduce(self, moments: Array) -> Array:
        """Each unit's normal equations, from its moments with every data column (axis 1)."""
        return (
            moments[:, self.z]
            if self.projections is None
            else self.projections @ moments[:, self.z]
        )

    @cached_property
    def hessians(self) -> Array:
        """(units, p, p): ``X_i'X_i``, or with instruments ``X_i'P_i X_i``."""
        return self.reduce(self.grams[:, :, self.x])

    def moments_with(self, common: Array, effects: Array) -> Array:
        """Each unit's products of every column with the outcome less the shared terms."""
        moments = self.grams[:, :, self.y].copy()
        if len(common):
            moments -= self.grams[:, :, self.w[0] : self.y] @ common
        if self.shared is not None:
            combine = partial(dummy_products.with_effects, effects, moments.shape[1])
            moments -= self.dummy_moments.by_unit(combine)
        return moments

    def right_sides(self, common: Array, effects: Array) -> Array:
        """(units, p): ``X_i'(y_i - shared terms)``, projected like ``hessians``."""
        if self.projections is not None or self.shared is not None or not len(common):
            return self.reduce(self.moments_with(common, effects)[:, :, None])[:, :, 0]
        return (self._with_rest @ np.append(-common, 1.0)).reshape(len(self.grams), len(self.x))

    @cached_property
    def _with_rest(self) -> Array:
        """(units times p, common + 1): the grouped columns' products with the others."""
        size = len(self.x)
        return self.grams[:, :size, size : self.y + 1].reshape(-1, len(self.w) + 1)

    @cached_property
    def _curvature(self) -> Curvature:
        return self._measure_curvature()

    def _measure_curvature(self) -> Curvature:
        basis = self.coordinates.basis / self.outcome_scale
        return Curvature(basis.T @ self.hessians @ basis / self.panel.mean_length)

    @cached_property
    def _at_origin(self) -> Array:
        return self.hessians @ self.coordinates.origin

    def problem(self, common: Array, effects: Array) -> Quadratic:
        """The units' sums of squares over ``T var(y)``, in the classifiers' coordinates."""
        gradient = self.right_sides(common, effects) - self._at_origin
        norm = self.outcome_scale**2 * self.panel.mean_length
        return Quadratic(self._curvature, gradient @ self.coordinates.basis / norm)

    def around(self, grouped: GroupFit) -> Quadratic:
        return (
            self.problem(grouped.common, grouped.effects)
            if self.panel.has_shared_terms
            else self.start
        )

    @cached_property
    def start(self) -> Quadratic:
        return self.problem(*self.shared_start)

    @cached_property
    def shared_start(self) -> tuple[Array, Array]:
        """Common coefficients and effects when each unit has its own, slightly shrunk, slopes."""
        if not self.panel.has_shared_terms:
            return np.zeros(0), np.zeros(0)
        if self.own_fits_are_wild:
            return single_group(self).common, single_group(self).effects
        grouped = single_group(self)
        n_units, width = self.grams.shape[:2]
        mean = self.hessians.mean(axis=0)
        shrunk = invert(self.hessians + _SHRINKAGE * mean).matrix
        gain = shrunk @ self.reduce(np.broadcast_to(np.eye(width), self.grams.shape))
        gram = self.total[np.ix_(self.w, self.w)]
        moments = self.grams[:, :, len(self.x) : self.y]
        gradient = (
            self.right_sides(grouped.common, grouped.effects) - self.hessians @ grouped.centers[0]
        )
        deviations = np.zeros((n_units, width))
        deviations[:, self.x] = apply(shrunk, gradient)
        side = deviations.ravel() @ moments.reshape(n_units * width, len(self.w))
        if self.shared is None:
            own = np.ascontiguousarray(moments[:, : len(self.x)])
            explained = np.tensordot(own, gain @ moments, ((0, 1), (0, 1)))
        else:
            between = self.dummy_totals[:, self.w]
            gram = np.block([[gram, between.T], [between, self.shared.gram]])
            explained, of_dummies = self.dummy_moments.total(
                dummy_products.explained, gain, moments, deviations
            )
            side = np.append(side, of_dummies)
        lengths = gram.diagonal()[: len(self.w)]
        root = np.sqrt(np.append(lengths, [] if self.shared is None else self.shared.lengths))
        root[root == 0] = 1.0
        system = (gram - explained) / np.outer(root, root)
        factors = linalg.lu_factor(system + 1e-8 * np.eye(len(root)))
        change = linalg.lu_solve(factors, -side / root) / root
        return grouped.common + change[: len(self.w)], grouped.effects + change[len(self.w) :]

    def score_sums(self, pilot: GroupFit | None) -> Array:
        """The scores' variances and autocovariances at a pilot, or at the units' own fits."""
        if pilot is None:
            own = self.coordinates.to_data(self.start.own)
            residuals = self.residuals(own, *self.shared_start)
        else:
            residuals = self.fit_residuals(pilot)
        return score_sums(self.panel, self.data[:, : self.panel.x.shape[1]], residuals)

    def own_estimates(self, grouped: GroupFit) -> Array:
        """(units, slopes): ``H_i^-1 c_i``, with time paths and shared terms held at the fit."""
        n_slopes = self.panel.x.shape[1]
        paths = grouped.centers[grouped.labels, n_slopes:]  # held at the group's
        sides = self.right_sides(grouped.common, grouped.effects)[:, :n_slopes]
        sides = sides - apply(self.hessians[:, :n_slopes, n_slopes:], paths)
        inverse = invert(self.hessians[:, :n_slopes, :n_slopes])
        return np.where(inverse.identified, apply(inverse.matrix, sides), np.nan)
