"""Tests of group membership (Dzemski and Okui, 2024)."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from panelgroups._typing import Array
from panelgroups.data.lags import runs
from panelgroups.data.panel.arrays import Panel
from panelgroups.exceptions import PersistenceWarning, warn
from panelgroups.inference.mvt import max_t
from panelgroups.losses.base import Evidence
from panelgroups.losses.dependence import andrews_width, kernel_weights, smooth, yule_walker
from panelgroups.numerics.linalg import cross_codes, sum_by

# In fewer periods a kernel variance is too often far too small by chance, so a group is only
# excluded if the plain variance excludes it too.
SHORT = 40


@dataclass(frozen=True)
class MembershipTests:
    """Arrays have a row per tested unit and a column per group."""

    table: Array
    pvalues: Array
    statistics: Array
    critical_values: Array
    bandwidth: float
    n_simultaneous: int


@dataclass(frozen=True)
class MembershipRule:
    alpha: float
    critical: str
    kernel: str | None
    bandwidth: float | None
    epsilon: float
    beta: float | None  # None for the one-step procedure
    simultaneous: bool = True

    def apply(
        self, evidence: Evidence, panel: Panel, labels: Array, units: Array
    ) -> MembershipTests:
        n_groups = int(labels.max()) + 1
        count = len(units)
        estimated = labels[units, None] == np.arange(n_groups)
        if panel.n_units < panel.n_entities:
            evidence, panel = _by_nest(evidence, panel)
        width = self._width(evidence, panel, labels)
        weights = kernel_weights(self.kernel or "qs", width, int(np.ptp(panel.time)))
        lengths = np.diff(panel.unit_starts)[units]
        statistics, decisive = np.empty((2, count, n_groups))
        short = (lengths < SHORT) & (self.bandwidth is None) & (width > 0)
        correlations = np.empty((count, n_groups, n_groups - 1, n_groups - 1))
        in_doubt = np.ones((count, n_groups), bool)
        for group in range(n_groups):
            centred, gaps = evidence(group)
            ratios, correlations[:, group] = _studentise(centred, panel, weights, units)
            statistics[:, group] = ratios.max(axis=1)
            decisive[:, group] = statistics[:, group]
            if short.any():
                plain = _studentise(centred, panel, np.ones(1), units)[0].max(axis=1)
                decisive[short, group] = np.minimum(statistics[:, group], plain)[short]
            if self.beta is not None:
                bound = _sns(self.beta / count, n_groups, lengths)
                ratios = _studentise(gaps, panel, weights, units)[0]
                in_doubt[:, group] = ratios.max(axis=1) > -2 * bound

        spent = 2 * (self.beta or 0.0)
        simultaneous = max(int(in_doubt.any(axis=1).sum()), 1) if self.simultaneous else 1
        while True:
            level = (self.alpha - spent) / simultaneous
            tails, critical = self._calibrate(decisive, correlations, lengths, level)
            table = (decisive <= critical) | estimated
            # The second step: units whose every remaining group is beyond doubt cost no test.
            remaining = max(int((table & in_doubt).any(axis=1).sum()), 1)
            if remaining >= simultaneous:
                break
            simultaneous = remaining
        pvalues = np.where(estimated, 1.0, np.minimum(simultaneous * tails + spent, 1.0))
        return MembershipTests(table, pvalues, statistics, critical, width, simultaneous)

    def _width(self, evidence: Evidence, panel: Panel, labels: Array) -> float:
        if self.kernel is None:
            return 0.0
        if self.bandwidth is not None:
            return self.bandwidth
        fits = []
        for group in range(labels.max() + 1):
            fit = yule_walker(_demean(evidence(group)[0], panel), panel.time, panel.starts)
            fits.append(fit[:, panel.members(labels)[panel.unit] == group].reshape(2, -1))
        rho, variance = np.hstack(fits)
        length = panel.lengths.mean()
        width = andrews_width(self.kernel, rho, variance, length)
        if width > length / 2:  # wider, the variance of a demeaned series collapses to zero
            warn(
                f"The residuals are too persistent for {length:.0f} periods: the bandwidth rule "
                f"asks for {width:.1f} and was held at {length / 2:.1f}. The set may be too "
                "small. Lags or trends in the model would reduce the persistence.",
                PersistenceWarning,
            )
        return float(min(width, length / 2))

    def _calibrate(
        self, statistics: Array, correlations: Array, lengths: Array, level: float
    ) -> tuple[Array, Array]:
        """Tail probabilities of the statistics, and critical values at ``level``."""
        n_groups = statistics.shape[1]
        tails = np.ones(statistics.shape)
        critical = np.full(statistics.shape, np.inf)
        for length in np.unique(lengths[lengths > 1]).tolist():
            rows = lengths == length
            stretch = np.sqrt(length / (length - 1))
            at = statistics[rows].ravel() / stretch
            if self.critical == "sns":
                tail = (n_groups - 1) * stats.t.sf(at, length - 1)
                critical[rows] = _sns(level, n_groups, np.array(length))
            else:
                stack = correlations[rows].reshape(-1, n_groups - 1, n_groups - 1)
                tail, points = max_t(_regularise(stack, self.epsilon), length - 1, at, level)
                critical[rows] = stretch * points.reshape(-1, n_groups)
            tails[rows] = tail.reshape(-1, n_groups)
        return tails, critical


def _by_nest(evidence: Evidence, panel: Panel) -> tuple[Evidence, Panel]:
    """Each nest as one series, its entities' sums by period, since they may share shocks."""
    unit = panel.per_row(np.arange(panel.n_units))
    cell = cross_codes(unit, panel.period)
    first = np.unique(cell, return_index=True)[1]

    def summed(group: int) -> tuple[Array, Array]:
        centred, gaps = evidence(group)
        return sum_by(centred, cell, len(first)), sum_by(gaps, cell, len(first))

    return summed, panel.replace(
        time=panel.time[first], starts=runs(unit[first]), unit=np.arange(panel.n_units)
    )


def _sns(level: float, n_groups: int, lengths: Array) -> Array:
    df = np.maximum(lengths - 1, 1)
    return np.sqrt((df + 1) / df) * stats.t.isf(level / (n_groups - 1), df)


def _regularise(correlations: Array, epsilon: float) -> Array:
    identity = np.eye(correlations.shape[1])
    largest = (correlations - 3 * identity).max(axis=(1, 2), keepdims=True)
    extra = np.maximum(0.0, epsilon - (1 - largest))
    return (correlations + extra * identity) / (1 + extra)


def _demean(values: Array, panel: Panel) -> Array:
    means = np.add.reduceat(values, panel.starts[:-1]) / panel.lengths[:, None]
    return np.ascontiguousarray(values - np.repeat(means, panel.lengths, axis=0))


def _studentise(values: Array, panel: Panel, weights: Array, units: Array) -> tuple[Array, Array]:
    """Each unit's t-ratios of the columns' means, and their long-run correlations."""
    first = panel.unit_starts[:-1]
    size = values.shape[1]
    centred = _demean(values, panel)
    smoothed = smooth(centred, panel.time, panel.starts, weights)
    rows = [np.add.reduceat(centred[:, [j]] * smoothed, first)[units] for j in range(size)]
    covariances = np.stack(rows, axis=1)
    variances = np.einsum("ijj->ij", covariances)
    # Evidence that is constant over time has no variance to test it with, so it rejects nothing.
    squares = np.add.reduceat(values**2, first)[units]
    spread = np.sqrt(np.where(variances > 1e-18 * squares, variances, np.inf))
    correlations = covariances / (spread[:, :, None] * spread[:, None, :])
    correlations[:, np.arange(size), np.arange(size)] = 1.0
    return np.add.reduceat(values, first)[units] / spread, np.clip(correlations, -1, 1)


def likeliest_sets(probabilities: Array, rule: MembershipRule) -> MembershipTests:
    """Leave out the least likely groups, until their probabilities add up to ``alpha``.

    They are added up over all the units for a joint set, and else for each. A p-value is the sum
    at which that group would go.
    """
    is_best = np.eye(probabilities.shape[1], dtype=bool)[probabilities.argmax(axis=1)]
    rivals = np.where(is_best, np.inf, probabilities)
    sums = []
    for pool in rivals.reshape(1, -1) if rule.simultaneous else rivals:
        ranked = np.sort(pool)
        sums.append(np.cumsum(ranked)[np.searchsorted(ranked, pool, "right") - 1])
    pvalues = np.minimum(np.reshape(sums, rivals.shape), 1.0)
    odds = np.log(probabilities.max(axis=1, keepdims=True) / (probabilities + 1e-300))
    return MembershipTests(
        table=pvalues > rule.alpha,
        pvalues=pvalues,
        statistics=2 * odds,
        critical_values=np.full(odds.shape, np.nan),
        bandwidth=0.0,
        n_simultaneous=len(odds) if rule.simultaneous else 1,
    )
