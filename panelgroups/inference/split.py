"""A test that groups differ, on periods that took no part in finding them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import compact, quick_kmeans, single_group
from panelgroups.numerics.linalg import invert
from panelgroups.numerics.sandwich import sandwich

_MIN_SHARE = 0.25  # of the units; the others are sorted blindly, or add nothing
_ROUNDING = 1e-22  # of a column's sum of squares
_FORGOTTEN = 0.1  # autocorrelation of the scores across the gap


def default_gap(inflation: float, panel: Panel) -> int:
    """For AR(1) scores whose long-run variance is ``inflation`` times their variance."""
    rho = max((inflation - 1) / (inflation + 1), 1e-9)
    return int(np.clip(np.log(_FORGOTTEN) / np.log(rho), 1, max(panel.lengths.mean() // 4, 1)))


def split_test(
    loss: Loss, n_groups: int, terms: Array, gap: int, clusters: Sequence[Array], seed: int
) -> tuple[float, int]:
    """A chi-squared statistic and its degrees of freedom. Each row of ``terms`` is compared.

    The variance comes from the pooled fit's residuals, which keeps the test valid for tiny groups.
    """
    panel = loss.panel
    least = panel.entity_effects + panel.own.shape[1] + 1
    n_early = (panel.lengths - gap) // 2
    takes_part = np.repeat(n_early >= least, panel.lengths)
    place = np.arange(panel.n_rows) - np.repeat(panel.starts[:-1] + n_early, panel.lengths)
    early = takes_part & (place < 0)
    late = takes_part & (place >= gap)
    if len(np.unique(panel.unit[n_early >= least])) <= 2 * n_groups:
        raise PanelDataError(
            f"Too few entities have periods for two parts and a gap of {gap}. Try a smaller gap."
        )
    first = loss.on(panel.keep(early))
    second = loss.on(panel.keep(late))
    _require_variation(
        panel, first.panel, second.panel, np.flatnonzero(terms.any(axis=0)), n_groups
    )
    labels = compact(quick_kmeans(first.start, first.panel, n_groups, seed, 10).labels)
    grouped = second.fit_groups(labels)
    pooled = single_group(second)
    params = grouped.params(panel.x.shape[1])
    null = replace(
        pooled,
        labels=labels,
        centers=np.repeat(pooled.centers, grouped.n_groups, axis=0),
        identified=grouped.identified,
    )
    scores = RowScores(second, null).by_row()
    rows = np.kron(np.diff(np.eye(grouped.n_groups), axis=0), terms)
    rows = np.pad(rows, ((0, 0), (0, len(params) - rows.shape[1])))
    rows = rows[~((rows != 0) @ np.isnan(params))]
    codes = [code[late] for code in clusters] or [second.panel.per_row(np.arange(len(labels)))]
    gaps = rows @ np.nan_to_num(params)
    inverse = invert(sandwich(scores @ rows.T, codes))
    if not inverse.rank:
        raise PanelDataError(
            "The late periods do not determine any difference between the groups that the early "
            "ones suggest, so there is nothing to test. Try fewer groups or a smaller gap."
        )
    return float(gaps @ inverse.matrix @ gaps), int(inverse.rank)


def _require_variation(
    whole: Panel, early: Panel, late: Panel, tested: Array, n_groups: int
) -> None:
    """A unit gives the test power only if it can be classified early and measured late."""
    can_be_classified = _varies(early).any(axis=1) | (whole.time_effects == "group")
    count = int(np.sum(can_be_classified & _varies(late)[:, tested].any(axis=1)))
    if count < max(2 * n_groups, _MIN_SHARE * whole.n_active):
        raise PanelDataError(
            f"The split test would have no power: only {count} of {whole.n_active} entities have "
            "regressors that vary in both their early and their late periods. A law that is "
            "adopted once varies in one part at most. Use test_homogeneity() instead."
        )


def _varies(panel: Panel) -> Array:
    """Unit by slope: whether the regressor is more than the entities' own terms."""
    within = Within(panel)
    first = panel.unit_starts[:-1]
    left = np.add.reduceat(within.remove(panel.x) ** 2, first)
    return left > _ROUNDING * np.add.reduceat(within.weigh([panel.x]) ** 2, first)
