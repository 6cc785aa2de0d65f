"""Each group's mean effects in some cells of rows, and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.estimators.by_mixture.problem import Grouped
from panelgroups.estimators.event_study.imputation import Imputation, normalised
from panelgroups.exceptions import FewClustersWarning, Notes
from panelgroups.inference.covariance.kinds import Clustered, Covariance, DriscollKraay
from panelgroups.inference.covariance.small_sample import ENOUGH_CLUSTERS, NORMAL_FROM, small_sample
from panelgroups.numerics.linalg import cross_codes
from panelgroups.numerics.sandwich import masked, sandwich, with_variances

_FEW = 15  # entities, below which clustered errors are too small
_FEWEST = 3  # entities, from which clustered errors measure their own noise at all
_TOO_FEW_CONTROLS = 1.5  # the noise of a single one goes into the periods' effects, unseen


@dataclass(frozen=True)
class Averages:
    """An estimate for each group and cell in turn. Units count by their probabilities."""

    imputation: Imputation
    grouped: Grouped
    cells: sparse.csr_array  # (rows, cells): dummies
    classifies: bool

    @property
    def _n_groups(self) -> int:
        return self.grouped.grouping.probabilities.shape[1]

    @cached_property
    def _unit(self) -> Array:
        """By row."""
        panel = self.imputation.panel
        return panel.per_row(np.arange(panel.n_units))

    @cached_property
    def weights(self) -> sparse.csr_array:
        """(rows, estimates)."""
        panel = self.imputation.panel
        chances = np.zeros((panel.n_units, self._n_groups))
        chances[self.grouped.has_group] = self.grouped.grouping.probabilities
        sizes = 1.0 if panel.weights is None else panel.weights
        blocks = [sparse.diags_array(sizes * own[self._unit]) @ self.cells for own in chances.T]
        return normalised(sparse.hstack(blocks, format="csr"))

    def _counts(self, clusters: Array) -> Array:
        """By estimate, the clusters in which members of its group have rows for it."""
        labels = self.grouped.assignment.labels[self._unit]
        by_group = (
            indicators(np.where(labels == k, clusters, -1), int(clusters.max()) + 1).T @ self.cells
            for k in range(self._n_groups)
        )
        return np.concatenate([(part > 0).sum(axis=0) for part in by_group])

    @cached_property
    def params(self) -> Array:
        effects = self.imputation.effects(self.weights.T @ self.imputation.errors)
        return np.where(self._counts(self._unit) > 0, effects, np.nan)

    @cached_property
    def _passed_on(self) -> Array | None:
        """(units, estimates): what each adds through any estimated probabilities."""
        grouping, has_group, _ = self.grouped
        if not self.classifies or self._n_groups == 1:
            return None
        found = self.imputation.direct_influence(self.weights, self._unit)
        for group, part in enumerate(np.hsplit(found, self._n_groups)):
            part[has_group] = grouping.passed_on(group, part[has_group])
        return found

    def _influence(self, clusters: Array) -> Array:
        found = self.imputation.influence(self.weights, clusters)
        if (passed := self._passed_on) is not None:  # shared out over the unit's rows
            rows = indicators(clusters, len(found)).T @ indicators(self._unit, len(passed))
            found += rows @ (passed / np.bincount(self._unit)[:, None])
        return found

    def covariance(self, kind: Clustered | DriscollKraay, notes: Notes) -> Covariance:
        """A second way of clustering, or sums by period, can raise a variance but not lower it.

        The period effects leave little in such sums, and a horizon lies in few periods.
        """
        imputation = self.imputation
        ways = kind.codes if isinstance(kind, Clustered) else ()
        clusters = main_clusters(imputation.panel, ways)
        influence = self._influence(clusters)
        counts = self._counts(clusters)
        notes += _few_treated(
            counts, "entities" if len(influence) == imputation.panel.n_entities else "clusters"
        )
        factors, df = self._small_sample(influence, clusters, counts, notes)
        cov = sandwich(influence)
        if isinstance(kind, DriscollKraay):
            found = kind.of_totals(self._influence(imputation.panel.period))
            cov = with_variances(
                cov + found.matrix, np.maximum(cov.diagonal(), found.matrix.diagonal())
            )
            description = f"{found.description}, and no less than clustered ones"
        else:
            description = f"clustered by {kind.by}"
        for other in (codes for codes in ways if codes is not clusters):
            second = sandwich(self._influence(other))
            both = np.sum(self._influence(cross_codes(clusters, other)) ** 2, axis=0)
            variances = cov.diagonal() + second.diagonal() - both
            cov = with_variances(
                cov + second, np.max([variances, cov.diagonal(), second.diagonal()], axis=0)
            )
        cov *= factors
        cov *= factors[:, None]
        lone = np.flatnonzero((counts > 0) & (counts < _FEWEST))
        if len(lone):
            design = imputation.design(self.weights[:, lone], clusters)
            cov[lone, lone] += imputation.variance * design.sum(axis=0)
        description += ", allowing for the first stage"
        if self._passed_on is not None:
            description += " and for uncertain membership"
        return Covariance(masked(cov, np.isnan(self.params)), description, df=df)

    def _small_sample(
        self,
        influence: Array,
        clusters: Array,
        counts: Array,
        notes: Notes,
    ) -> tuple[Array, Array]:
        """The shared rule, for the fewer of an estimate's treated clusters and its controls."""
        imputation = self.imputation
        weights = self.weights
        n_controls = imputation.n_controls(weights, clusters) + 1e-9
        has_few_controls = (n_controls < ENOUGH_CLUSTERS) & (counts >= _FEWEST)
        if has_few_controls.any():
            _note_few_controls(notes, n_controls[has_few_controls])
        fewer = np.minimum(counts, n_controls)
        factors = np.ones(len(counts))
        df = np.where(counts < NORMAL_FROM, np.maximum(counts, _FEWEST) - 1, np.inf)
        may_be_thin = (
            imputation.panel.weights is not None or len(influence) != imputation.panel.n_entities
        )
        at = np.flatnonzero((counts >= _FEWEST) & ((fewer < NORMAL_FROM) | may_be_thin))
        if len(at):
            design = imputation.design(weights[:, at], clusters)
            factors[at], effective = small_sample(influence[:, at], design, fewer[at])
            df[at] = np.minimum(df[at], effective)
        return factors, df


def _few_treated(counts: Array, what: str) -> list[str]:
    """``counts`` has the treated clusters behind each estimate."""
    notes = []
    if n_few := int(np.sum((counts > 0) & (counts < _FEW))):
        notes.append(
            f"Errors are unreliable for the {n_few} estimate(s) from fewer than {_FEW} {what}. A "
            "narrower window leaves them out."
        )
    if n_lone := int(np.sum((counts > 0) & (counts < _FEWEST))):
        notes.append(
            f"{n_lone} of those come from one or two {what}, which cannot show their own noise. "
            "That of the untreated rows is added to their variance."
        )
    return notes


def _note_few_controls(notes: Notes, n_controls: Array) -> None:
    """``n_controls`` is by estimate, for those that have too few."""
    fewest = round(n_controls.min())
    message = (
        f"{len(n_controls)} estimate(s) are compared with few untreated entities, down to about "
        f"{fewest}. Their errors are corrected for leverage, and their tests have few degrees of "
        "freedom."
    )
    if n_controls.min() >= _TOO_FEW_CONTROLS:
        notes.append(message)
        return
    advice = "They stay unreliable. A narrower window, or fewer late periods, may leave them out."
    notes.warn(f"{message} {advice}", FewClustersWarning)


def main_clusters(panel: Panel, ways: Sequence[Array]) -> Array:
    """The coarsest way that holds whole entities, or else the coarsest; by default the units."""

    def splits_entities(codes: Array) -> bool:
        return bool((np.repeat(codes[panel.starts[:-1]], panel.lengths) != codes).any())

    ways = ways or [panel.unit[panel.entity]]
    return min(ways, key=lambda codes: (splits_entities(codes), codes.max()))
