"""Which predictions and effects the data determine.

A linear function of the coefficients is determined if it is the same for all coefficients that
give the same fit. So random coefficients are fitted back from the outcome that they imply. What
the fit gets wrong is a direction along which nothing observed changes, and with probability one
it moves every function that is not determined.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit

# The random terms are of order one, and the normal equations keep at least five digits.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class NullDirection:
    """A change of all the coefficients that leaves the fitted predictor as it is."""

    shift: GroupFit  # of the groups' and the shared coefficients
    own: Array  # entity by own term
    omitted: Array  # of the columns that have no coefficient

    def by_unit(self) -> "NullDirection":
        """The same, with a row of coefficients for each unit."""
        labels = self.shift.labels
        shift = replace(
            self.shift, centers=self.shift.centers[labels], labels=np.arange(len(labels))
        )
        return replace(self, shift=shift)

    def freed(self, panel: Panel, loose: Array) -> "NullDirection":
        """With other slopes where ``loose`` (unit by slope) says that a unit's group is unknown."""
        null_direction = self.by_unit()
        change = loose * random_coefficients(panel.x, np.random.default_rng(1))
        centers = null_direction.shift.centers.copy()
        centers[:, : change.shape[1]] += change
        moved = np.einsum("ij,ij->i", panel.x, panel.per_row(change))
        own = null_direction.own - Within(panel).coefficients(moved)
        return replace(
            null_direction, shift=replace(null_direction.shift, centers=centers), own=own
        )


def random_coefficients(columns: Array, generator: np.random.Generator) -> Array:
    """Coefficients with which each column moves the predictor by about one."""
    spreads = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), 1.0)
    return generator.uniform(1, 2, columns.shape[1]) / spreads


def own_columns(panel: Panel) -> Array:
    return np.column_stack([np.ones((panel.n_rows, int(panel.entity_effects))), panel.own])


def find_null_direction(
    panel: Panel, grouped: GroupFit, finite: Array | None = None
) -> NullDirection:
    """``finite`` marks the rows that count; by default all do."""
    panel = panel.with_factors(grouped.factors, grouped.labels).replace(
        offset=None,
        instruments=None,
        endogenous=None,
        weights=None if finite is None else finite.astype(float),
    )
    generator = np.random.default_rng(0)
    n_slopes = panel.x.shape[1]
    centers = generator.standard_normal(grouped.centers.shape)
    centers[:, :n_slopes] *= random_coefficients(panel.x, generator)
    common = random_coefficients(panel.common, generator)
    effects = generator.standard_normal(len(grouped.effects))
    drawn = replace(grouped, centers=centers, common=common, effects=effects)
    columns = own_columns(panel)
    own = generator.standard_normal((panel.n_entities, columns.shape[1]))
    own *= random_coefficients(columns, generator)
    residual_df = panel.x[:, :0] if panel.omitted is None else panel.omitted
    omitted = random_coefficients(residual_df, generator)
    outcome = drawn.predictor(panel, grouped.labels) + residual_df @ omitted
    outcome += np.einsum("ij,ij->i", columns, np.repeat(own, panel.lengths, axis=0))
    loss = LeastSquares(panel.replace(y=outcome), False)
    found = loss.fit_groups(grouped.labels)
    own -= loss.within.coefficients(outcome - found.predictor(panel, grouped.labels))
    errors = {n: getattr(drawn, n) - getattr(found, n) for n in ("centers", "common", "effects")}
    return NullDirection(replace(drawn, **errors), own, omitted)


def unknown_slopes(panel: Panel, labels: Array) -> Array:
    """Unit by slope: marks those of unclassifiable units, where there is more than one group."""
    squares = np.add.reduceat(Within(panel).remove(panel.x) ** 2, panel.unit_starts[:-1])
    return (panel.members(labels) < 0)[:, None] & (squares == 0)
