"""Tests of group membership from each unit's own estimate and its variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.inference.membership import MembershipTests
from panelgroups.losses.base import HasLinearFit, Loss
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.spread import marginal_grams
from panelgroups.losses.noise.standard_estimates import UnitEstimates, standard_estimates
from panelgroups.losses.noise.unit_estimates import unit_estimates
from panelgroups.losses.smooth import SmoothLoss
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply, invert, sum_by

_MIN_FREEDOM = 3.0  # however persistent the errors are
_POOLED_FREEDOM = 25.0  # where one filter, or one allowance for the regressors, serves all units
_MAX_FREEDOM = 1e6


@dataclass(frozen=True)
class OwnEvidence:
    """In coordinates where ``precisions`` is each unit's inverse variance."""

    precisions: Array  # (units, p, p)
    sides: Array  # those times the own estimates
    variance_dfs: Array
    centers: Array
    center_covs: Array  # (groups, p, p)
    serial: float  # what unmodelled persistence has added to the variances
    by_group: tuple["OwnEvidence", ...] = ()  # where the loss is only quadratic near each centre

    @classmethod
    def of(cls, loss: Loss, grouped: GroupFit) -> "OwnEvidence":
        """For groups that were refitted at their labels.

        The centres come from the same regression as the own estimates, so they share any bias.
        """
        if isinstance(loss, SmoothLoss):
            parts = tuple(cls._of_scores(loss, grouped, group) for group in range(grouped.n_groups))
            return replace(parts[0], by_group=parts)
        linear = loss.linear_at(grouped) if isinstance(loss, HasLinearFit) else loss
        assert isinstance(linear, LinearLoss)
        return cls.around(linear, linear.fit_groups(grouped.labels))

    @classmethod
    def _of_scores(cls, loss: SmoothLoss, grouped: GroupFit, group: int) -> "OwnEvidence":
        """The score test of one group: a Newton step with every unit at that group's centre."""
        known = grouped.predictor(loss.panel, np.full(loss.panel.n_units, group))
        linear = loss.linear_at(replace(grouped, index=loss.profile(known, grouped.scale).index))
        assert isinstance(linear, LinearLoss)
        estimates = standard_estimates(linear) if loss.is_self_scaled else unit_estimates(linear)
        return cls.around(linear, grouped, estimates=estimates)

    @classmethod
    def around(
        cls,
        loss: LinearLoss,
        grouped: GroupFit,
        spread: Array | None = None,
        covs: Array | None = None,
        estimates: UnitEstimates | None = None,
    ) -> "OwnEvidence":
        """``spread`` and ``covs`` are those of the slopes, within and of each group."""
        estimates = estimates or unit_estimates(loss)
        n_slopes = loss.panel.x.shape[1]
        gradient = (
            loss.right_sides(grouped.common, grouped.effects) - loss.hessians @ estimates.origin
        )
        system = np.concatenate(
            [estimates.roots, apply(estimates.maps, gradient)[:, :, None]], axis=2
        )
        grams = np.swapaxes(system, 1, 2) @ system / estimates.serial
        slopes = estimates.dual[:, :n_slopes]
        if spread is not None:
            values, vectors = np.linalg.eigh(slopes @ spread @ slopes.T)
            grams = marginal_grams(grams, vectors * np.sqrt(np.maximum(values, 0.0)))[0]
        precisions = grams[:, :-1, :-1]
        if covs is None or loss.panel.time_effects == "group":
            covs = invert(sum_by(precisions, grouped.labels, grouped.n_groups)).matrix
        else:
            covs = slopes @ np.nan_to_num(covs) @ slopes.T
        variance_dfs = estimates.variance_dfs
        if loss.panel.variance_dfs is not None and loss.panel.n_units == loss.panel.n_entities:
            variance_dfs = loss.panel.variance_dfs
        if loss.panel.persistence is not None or estimates.excess is not None:
            variance_dfs = np.minimum(variance_dfs, _POOLED_FREEDOM)
        variance_dfs = np.clip(
            variance_dfs / estimates.serial, np.minimum(variance_dfs, _MIN_FREEDOM), _MAX_FREEDOM
        )
        return cls(
            precisions,
            grams[:, :-1, -1],
            variance_dfs,
            estimates.from_data(grouped.centers),
            covs,
            estimates.serial,
        )

    def against(self, group: int) -> tuple[Array, Array, Array]:
        """By unit and rival ``h``, with ``d = b_h - b_g``: ``d'(c_i - P_i b_g)``, and the two parts
        of
        its covariance over the rivals, ``d'P_i d`` and ``d'P_i V_g P_i d``."""
        if self.by_group:
            return self.by_group[group].against(group)
        gaps = np.delete(self.centers, group, axis=0) - self.centers[group]
        pulled = gaps @ self.precisions
        evidence = (self.sides - self.precisions @ self.centers[group]) @ gaps.T
        return (
            evidence,
            pulled @ gaps.T,
            pulled @ self.center_covs[group] @ np.swapaxes(pulled, 1, 2),
        )

    @cached_property
    def _variances(self) -> Array:
        """(2, groups, rivals): the typical unit's two parts."""
        parts = np.array([self.against(group)[1:] for group in range(len(self.centers))])
        return np.median(np.einsum("gaijj->iagj", parts)[self.precisions.any(axis=(1, 2))], axis=0)

    @property
    def separation(self) -> float:
        """Between the two closest centres, in standard errors of a typical unit's own estimate."""
        return float(np.sqrt(self._variances[0].min()))

    @property
    def center_doubt(self) -> float:
        """The variance of the least certain centre, as a share of a typical unit's."""
        return float((self._variances[1] / np.maximum(self._variances[0], 1e-300)).max())

    def tests(self, labels: Array, units: Array, alpha: float, count: int) -> MembershipTests:
        """At level ``alpha / count``, for two or more groups."""
        shape = (len(units), len(self.centers))
        statistics = np.empty(shape)
        angles = np.empty((*shape, shape[1] - 2))
        for group in range(shape[1]):
            evidence, own, estimated = (part[units] for part in self.against(group))
            cov = own + estimated
            errors = np.sqrt(np.maximum(np.einsum("ijj->ij", cov), 1e-300))
            statistics[:, group] = (evidence / errors).max(axis=1)
            correlations = cov / errors[:, :, None] / errors[:, None, :]
            for rival in range(1, shape[1] - 1):
                angles[:, group, rival - 1] = np.arccos(
                    np.clip(correlations[:, rival, :rival].max(axis=1), -1, 1)
                )
        variance_dfs = self.variance_dfs[units, None]
        level = alpha / count
        low, high = (
            -special.stdtrit(variance_dfs, level / n) + np.zeros(shape) for n in (1, shape[1] - 1)
        )
        for _ in range(20 * (shape[1] > 2)):
            middle = (low + high) / 2
            enough = _tail(middle, angles, variance_dfs) <= level
            low = np.where(enough, low, middle)
            high = np.where(enough, middle, high)
        estimated = labels[units, None] == np.arange(shape[1])
        pvalues = np.where(
            estimated, 1.0, np.minimum(count * _tail(statistics, angles, variance_dfs), 1.0)
        )
        return MembershipTests(pvalues >= alpha, pvalues, statistics, high, 0.0, count)


def _tail(values: Array, angles: Array, variance_dfs: Array) -> Array:
    """Hunter's (1976) bound on the chance that the largest of correlated t-ratios exceeds a value.

    A rival at an angle ``a`` to an earlier one adds at most ``a (1 + t^2 / df)^(-df / 2) / 2 pi``.
    """
    single = special.stdtr(variance_dfs, -values)
    radial = (1 + np.maximum(values, 0) ** 2 / variance_dfs) ** (-variance_dfs / 2)
    return single + np.minimum(angles * radial[:, :, None] / (2 * np.pi), single[:, :, None]).sum(
        axis=2
    )
