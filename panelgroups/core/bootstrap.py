"""The bootstrap over units, with a classification in every draw."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment, relabelled
from panelgroups.core.coefficients import Layout
from panelgroups.core.problem import Problem, Replica, Replicator, Solution
from panelgroups.data.lags import runs
from panelgroups.data.panel.arrays import ranges
from panelgroups.exceptions import (
    BootstrapWarning,
    FewClustersWarning,
    Notes,
    PanelDataError,
    Unsupported,
)
from panelgroups.inference.bootstrap import Bootstrap, Draws
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import FEW_CLUSTERS
from panelgroups.inference.resampling import Schedule, seeded_draws
from panelgroups.numerics.sandwich import sandwich

_MANY_FAILURES = 0.1  # of the draws


def bootstrap_covariance(
    problem: Problem, solution: Solution, kind: Bootstrap, schedule: Schedule, notes: Notes
) -> Covariance:
    """The covariance of the draws' estimates, once their groups are matched to the solution's."""
    assignment = solution.assignment
    if solution.layout is None:
        raise Unsupported("The bootstrap needs coefficients.")
    starts = np.arange(len(assignment.labels) + 1)
    if assignment.rows is not None:
        starts = runs(problem.entities.labels.get_indexer(assignment.rows.droplevel(-1)))
    reclassify = problem.classifies if kind.reclassify is None else kind.reclassify
    draw = _Draw(
        problem.replicator(solution, reclassify),
        assignment,
        starts,
        solution.layout,
        solution.params,
        kind.method,
        reclassify,
    )
    found = [item for item in seeded_draws(draw, kind.reps, schedule) if item is not None]
    _note_failures(kind.reps - len(found), kind.reps, notes)
    params = np.array([params for params, _ in found])
    counts = np.zeros((len(assignment.labels), assignment.n_groups), np.int64)
    for _, was_placed in found:
        counts += np.unpackbits(was_placed, count=counts.size).reshape(counts.shape)
    for group, size in enumerate(assignment.sizes):
        if size < FEW_CLUSTERS:
            notes.warn(
                f"Group {group + 1} has only {size} member(s) to resample, too few for "
                "reliable bootstrap errors. Consider cov_type='hac'.",
                FewClustersWarning,
            )
        if size == 1 and not reclassify:  # every draw would repeat the estimate
            params[:, solution.layout.groups == group] = np.nan
    _fill_gaps(params, solution, notes)
    return Covariance(
        sandwich(params - params.mean(axis=0)) / (len(params) - 1),
        f"{kind.method} bootstrap, {len(params)} draws",
        draws=Draws(params, counts, kind.reps - len(found), kind.method, reclassify),
    )


def _fill_gaps(draws: Array, solution: Solution, notes: Notes) -> None:
    """Where a coefficient is missing from a few draws, others of its draws are repeated.

    One that is often missing rests on so few entities that the others say nothing of its error.
    """
    is_missing = np.isnan(draws)
    shares = is_missing.mean(axis=0)
    for column in np.flatnonzero((shares > 0) & (shares <= _MANY_FAILURES)):
        gaps = is_missing[:, column]
        draws[gaps, column] = draws[~gaps, column][: gaps.sum()]
    is_lost = (shares > _MANY_FAILURES) & (shares < 1) & ~np.isnan(solution.params)
    draws[:, shares > _MANY_FAILURES] = np.nan
    if is_lost.any():
        names = np.array(cast(Layout, solution.layout).names)[is_lost]
        notes.append(
            f"{listing(names)} rest on too few entities for the bootstrap, and have no error."
        )


def _note_failures(n_failed: int, reps: int, notes: Notes) -> None:
    if reps - n_failed < 2:
        raise PanelDataError(
            f"{n_failed} of {reps} bootstrap draws failed, because a group came out "
            "empty or undetermined. Use fewer groups or, in a regression, "
            "cov_kwds={'method': 'wild'}."
        )
    message = (
        f"{n_failed} of {reps} bootstrap draws failed (a group was empty or "
        "undetermined, or the fit did not converge) and were left out."
    )
    if n_failed > _MANY_FAILURES * reps:
        notes.warn(message, BootstrapWarning)
    elif n_failed:
        notes.append(message)


@dataclass(frozen=True)
class _Draw:
    replicator: Replicator
    assignment: Assignment
    starts: Array  # of each unit's labels, of which it has several if they are by row
    layout: Layout
    params: Array
    method: str
    reclassify: bool

    def __call__(self, generator: np.random.Generator) -> tuple[Array, Array] | None:
        """The estimates, and a bit for each unit and group that says whether it was put there."""
        units, replica = self._replicate(generator)
        n_groups = self.assignment.n_groups
        if replica is None or replica[0].max() + 1 != n_groups:
            return None
        labels, layout, params = replica
        labelled = ranges(self.starts[units], self.starts[units + 1])
        before = self.assignment.labels[labelled].astype(np.int64)
        is_placed = (before >= 0) & (labels >= 0)
        overlap = np.bincount((before * n_groups + labels)[is_placed], minlength=n_groups**2)
        match = linear_sum_assignment(overlap.reshape(n_groups, n_groups), maximize=True)[1]
        params = np.append(params, np.nan)[self.layout.positions_in(layout.renumbered(match))]
        # A far horizon or a short regime may rest on a few entities; see ``_fill_gaps``.
        is_needed = np.array([item.place is None for item in self.layout])
        if (np.isnan(params) & ~np.isnan(self.params) & is_needed).any():
            return None
        was_placed = np.zeros((len(self.assignment.labels), n_groups), bool)
        was_placed[labelled[is_placed], relabelled(labels, match)[is_placed]] = True
        return params, np.packbits(was_placed)

    def _replicate(self, generator: np.random.Generator) -> tuple[Array, Replica | None]:
        order = self.replicator.order
        labels = self.assignment.labels
        if self.method == "wild":
            signs = np.empty(len(order))
            signs[order] = generator.choice([-1.0, 1.0], len(order))
            seed = int(generator.integers(2**32))
            return np.arange(len(order)), self.replicator.with_signs(signs, seed)
        if (clusters := self.replicator.clusters) is not None:
            codes = pd.factorize(clusters[order])[0]
            n_drawn = np.bincount(
                generator.integers(codes.max() + 1, size=codes.max() + 1), minlength=codes.max() + 1
            )
            units = np.repeat(order, n_drawn[codes])
        elif self.reclassify:
            units = order[np.sort(generator.integers(len(order), size=len(order)))]
        else:  # fixed groups keep their sizes
            strata = np.where(labels >= 0, labels, self.assignment.n_groups)[order]
            by_group = order[np.argsort(strata, kind="stable")]
            sizes = np.bincount(strata)
            units = by_group[(np.cumsum(sizes) - sizes)[strata] + generator.integers(sizes[strata])]
        return units, self.replicator.on_units(units, int(generator.integers(2**32)))
