"""The refit of a model with ``lags()`` among its instruments."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.gmm import GMM
from panelgroups.losses.linear import System
from panelgroups.losses.values import GroupFit, Influence
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.sandwich import cluster_terms

_MAX_MOMENTS = 200  # beyond this, dense dummies cost too much, and their weights are mostly noise


def pooled_gmm(panel: Panel, weighting: str | None) -> GMM:
    """The loss of the refit. Shared effects have moments of their own if the clusters allow it."""
    loss = (GMM if panel.lag_ranks is None else ArellanoBond)(panel, True, weighting)
    if panel.dummies is None or (weighting is None and panel.lag_ranks is None):
        return loss
    n_moments = panel.dummies.shape[1] + len(loss.z) + len(loss.w)
    n_clusters = min(len(np.unique(codes)) for codes in panel.cluster_codes())
    if n_moments >= min(n_clusters, _MAX_MOMENTS):
        return loss
    return EffectsByGMM(panel, True, weighting)


class EffectsByGMM(GMM):
    """Time and absorbed effects estimated with the other coefficients, as dummies would be.

    Partialling them out fits them by least squares. Under other weights that gives other
    residuals, and so another second step and other errors.
    """

    @cached_property
    def with_dummies(self) -> GMM:
        panel = self.panel
        assert panel.dummies is not None
        wide = panel.replace(
            common=np.hstack([panel.common, panel.dummies.toarray()]),
            absorbed=None,
            time_effects="group" if panel.time_effects == "group" else False,
        )
        return pooled_gmm(wide, self.weighting)

    def with_dummy_coefs(self, grouped: GroupFit) -> GroupFit:
        """The fit as one of ``with_dummies``."""
        return replace(
            grouped,
            common=np.append(grouped.common, grouped.effects),
            effects=np.zeros(0),
            identified=np.append(grouped.identified, np.ones(len(grouped.effects), bool)),
        )

    def fit_groups(self, labels: Array) -> GroupFit:
        wide = self.with_dummies.fit_groups(labels)
        common, effects = np.split(wide.common, [len(self.w)])
        identified = wide.identified[: wide.centers.size + len(common)]
        return replace(wide, common=common, effects=effects, identified=identified)

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        size = len(grouped.reported(self.panel.x.shape[1]))
        for piece in self.with_dummies.influence(self.with_dummy_coefs(grouped)):
            variance = None if piece.model_based is None else piece.model_based[:size, :size]
            yield replace(
                piece,
                columns=piece.columns[:size],
                directions=piece.directions[:, :size],
                model_based=variance,
            )

    def warnings(self, grouped: GroupFit) -> list[str]:
        return self.with_dummies.warnings(self.with_dummy_coefs(grouped))


class ArellanoBond(GMM):
    """Arellano and Bond's (1991) first step, and Windmeijer's (2005) errors after the second."""

    def _variance(self, rows: Array, values: Array) -> Array:
        """``V'HV``; ``H`` has the correlations of differenced white noise, -1/2 at lag one."""
        if not self.panel.differenced:
            return values.T @ values
        later = np.flatnonzero(self.panel.surrounded(1)[rows])
        products = values[later].T @ values[later - 1]
        return values.T @ values - (products + products.T) / 2

    def first_variances(self, system: System, labels: Array) -> Array:
        parts = self.by_system(system, labels)
        return np.array([self._variance(rows, columns[:, system.z]) for rows, columns in parts])

    def plain_influence(self, grouped: GroupFit) -> Iterator[Influence]:
        """With the weights taken as known."""
        for piece in super().influence(grouped):
            variance = self._variance(piece.rows, piece.directions) * np.mean(piece.residuals**2)
            yield replace(piece, model_based=variance)

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        """The first step's error moves the weights, and through them the estimate, by ``D``.

        So row ``t`` adds ``(d2_t + D d1_t) u1_t``, with each step's directions ``d``.
        """
        pieces = list(self.plain_influence(grouped))
        if self.weighting is None:
            yield from pieces
            return
        system = self.system(grouped.labels)
        labels = grouped.labels
        first = self._one_step
        weights = self.weight_matrices(system, labels)
        before = self.fit_residuals(first.fit_groups(labels))
        now = self.fit_residuals(grouped)
        one = first.loadings(system, labels)[0]
        two = self._solve(system, weights)[0]
        n_slopes = self.panel.x.shape[1]
        reported = np.arange(n_slopes) if system.stacking is None else grouped.reported(n_slopes)
        directions = np.zeros((self.panel.n_rows, len(reported)))
        for k, (rows, columns) in enumerate(self.by_system(system, labels)):
            z = columns[:, system.z]
            left = np.column_stack([columns @ two[k], z @ (weights[k] @ (z.T @ now[rows]))])
            right = np.column_stack([columns[:, system.x], before[rows]])
            shift = _weight_shift(left, right, self._weighted_by[k])
            directions[rows] = (columns @ (two[k] + one[k] @ shift.T))[:, reported]
        for piece in pieces:
            own = directions[piece.rows, : len(piece.columns)]
            yield replace(piece, directions=own, residuals=before[piece.rows], model_based=None)


def _weight_shift(left: Array, right: Array, clusters: list[Array]) -> Array:
    """``D = sum_c (d'X)_c (h'u)_c + (d'u)_c (h'X)_c``, from rows ``[d, h]`` and ``[X, u]``."""
    shift = np.zeros((left.shape[1] - 1,) * 2)
    for codes, sign in zip(*cluster_terms(clusters)):
        du, hx = (
            sum_by(part, codes, int(codes.max()) + 1)
            for part in (left * right[:, -1:], left[:, -1:] * right[:, :-1])
        )
        shift += sign * ((left[:, :-1] * du[codes, -1:]).T @ right[:, :-1] + du[:, :-1].T @ hx)
    return shift
