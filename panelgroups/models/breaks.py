"""Breaks in slopes whose number and dates differ between groups."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups._typing import Array
from panelgroups.core.options import Groups, Seed
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.breaks.partition import Breaks, grouped_breaks, has_fixed_regressors
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import (
    BiasWarning,
    IdentificationWarning,
    PanelDataError,
    Unsupported,
)
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import ENOUGH_CLUSTERS, FEW_CLUSTERS, few_clusters
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.models.standalone import (
    NORMAL_FROM,
    Arguments,
    StandaloneModel,
    asked_groups,
    grouping_fields,
    masked,
    noted,
    require_time,
)
from panelgroups.results.responses import BreakRecord, BreakResults
from panelgroups.tools.summary import name_list


@dataclass(frozen=True, kw_only=True)
class BreakArguments(Arguments):
    common: str | None = None
    time_effects: bool = False

    def terms(self) -> list[Terms]:
        return [parse(self.formula, self.common)]


class GroupedBreaks(StandaloneModel):
    """Groups that each have their own number and dates of breaks in their slopes."""

    stored_name = smf_name = "breaks"
    arguments_type = BreakArguments
    results_type = BreakResults

    @classmethod
    @suggesting
    def from_formula(
        cls,
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        common: str | None = None,
        time_effects: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "GroupedBreaks":
        """Groups that each have their own number and dates of breaks in their slopes.

        The model is that of Okui and Wang (2021), with entity effects. With one group it is the
        usual least-squares search for common breaks.

        Parameters
        ----------
        formula : str
            The outcome, and the terms whose slopes can break.
        data : DataFrame
            One row per entity and period. It is never changed.
        entity : str or list of str, optional
            The column or index level of the entities. A two-level index supplies this and ``time``.
        time : str, optional
            That of the periods.
        common : str, optional
            Terms with one coefficient for all entities and periods.
        time_effects : bool, default False
            Period effects common to all groups.
        eval_env : int or dict, default 0
            How many frames above the caller to look for names, or the names themselves.

        Returns
        -------
        GroupedBreaks
            The model, ready for ``fit``.

        Examples
        --------
        >>> import panelgroups.formula.api as smf
        >>> from panelgroups import simulate
        >>> smf.breaks("y ~ x1", simulate.rival("break").data, "entity", "time").fit().break_dates
        {1: [16]}
        """
        arguments = BreakArguments(
            formula=formula, entity=entity, time=time, common=common, time_effects=time_effects
        )
        return cls.create(arguments, data, callers_names(eval_env, wrappers=1))

    def check(self) -> None:
        require_time(self.arguments.time)
        _checks.flag("time_effects", self.arguments.time_effects)
        (terms,) = self.arguments.terms()
        if terms.instruments:
            raise Unsupported("breaks is not supported with instruments.")
        if not terms.grouped:
            raise PanelDataError("No slope can break. Put a regressor in the formula.")
        screening.check_identified(LeastSquares(self._sample.panel), self._sample.names)

    @cached_property
    def _sample(self) -> Sample:
        sample = self.source(
            self.arguments.terms()[0], time_effects=self.arguments.time_effects
        ).read()
        return sample.drop(sample.panel.lengths < 2, screening.TOO_SHORT)

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        n_breaks: int | Sequence[int] | None = None,
        groups: Groups = None,
        rng: Seed = 0,
    ) -> BreakResults:
        """Find the groups and their breaks, and estimate the slopes in each regime.

        Errors are clustered by entity, and take groups and dates as known.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            By default the mixture's BIC chooses, under a model of the errors.
        n_breaks : int or sequence of int, optional
            For every group, or for each in order of size. By default a break is kept if it gains
            ``(p + 1) ln n`` times the clustered noise that bears on it, even without its two most
            favourable rows.
        groups : Series or mapping, optional
            Known labels by entity.
        rng : int or numpy.random.Generator, default 0
            The source of all randomness.

        Returns
        -------
        BreakResults
            The groups, their dates and their slopes.

        Examples
        --------
        >>> import panelgroups.formula.api as smf
        >>> from panelgroups import simulate
        >>> smf.breaks("y ~ x1", simulate.rival("break").data, "entity", "time").fit().break_dates
        {1: [16]}
        """
        sample = self._sample
        counts = (
            [None]
            if n_breaks is None
            else [_checks.integer("n_breaks", k) for k in _checks.as_list("n_breaks", n_breaks)]
        )
        if len(counts) > 1 and n_groups is None and groups is None:
            n_groups = len(counts)
        arguments, asked = asked_groups(
            n_groups, groups, rng, sample.entities, has_fixed_regressors(sample.panel)
        )

        def by_group(count: int) -> list[int | None]:
            if len(counts) not in (1, count):
                raise ValueError(
                    f"n_breaks has {len(counts)} numbers, but there are {count} groups."
                )
            return [counts[at % len(counts)] for at in range(count)]

        found, grouping, has_group = grouped_breaks(sample.panel, asked, by_group)
        params, cov, df = _inference(found, has_group)
        notes = self._notes(found, has_group, cov, df)
        record = BreakRecord(
            **grouping_fields(grouping, has_group, asked, sample, notes),
            terms=sample.names.grouped,
            common=sample.names.common,
            params=params,
            cov=cov,
            cov_type="cluster",
            df=df,
            periods=sample.periods,
            dates=tuple(map(tuple, found.dates)),
            sets=tuple(
                tuple(search.confidence_set(dates, date) for date in dates)
                for search, dates in zip(found.searches, found.dates)
            ),
        )
        return BreakResults(
            self, record, arguments | {"n_breaks": counts[0] if len(counts) == 1 else counts}
        )

    def _notes(self, found: Breaks, has_group: Array, cov: Array, df: Array) -> list[str]:
        """For the summary. Those that put the estimates in doubt are warnings too."""
        sample = self._sample
        notes = [
            "Standard errors in brackets: clustered by entity, with groups and dates taken as "
            "known."
        ]
        if has_lagged_outcome(self.arguments.terms()[0], sample.panel):
            noted(
                notes,
                "A lagged outcome beside entity effects biases the slopes, above all in short "
                "regimes.",
                BiasWarning,
            )
        if np.isnan(cov).any():
            noted(
                notes,
                "Some slopes have no standard error: their regime does not determine them, or "
                "their group is one entity.",
                IdentificationWarning,
            )
        if (df[~np.isnan(cov.diagonal())] < FEW_CLUSTERS - 1).any():
            notes.append(
                f"Some slopes rest on fewer than {FEW_CLUSTERS} entities, so their errors are "
                "unreliable."
            )
        if any(each.lacks_level_shift(dates) for each, dates in zip(found.searches, found.dates)):
            noted(
                notes,
                "The level seems to shift apart from the slopes, and only slopes can break. The "
                "dates and slopes then depend on where the regressors are zero, as with a trend or "
                "a logarithm. Fit changes, as in D(y) ~ D(x), or one group with time_effects=True.",
                IdentificationWarning,
            )
        if not has_group.all():
            notes.append(
                f"{np.sum(~has_group)} entities have no group, because their regressors never "
                f"change ({name_list(sample.entities[~has_group], 12)})."
            )
        return notes


def _inference(found: Breaks, has_group: Array) -> tuple[Array, Array, Array]:
    """The parameters, their covariance with the factor ``G / (G - 1)``, and their degrees of
    freedom.
    """
    panel = found.loss.panel
    params = found.fit.params(panel.x.shape[1])
    widths = [found.panel.x.shape[1] * (len(dates) + 1) for dates in found.dates]
    sizes = np.repeat(np.bincount(found.labels[has_group]), widths)
    sizes = np.append(sizes, np.full(panel.common.shape[1], panel.n_entities))
    scores = found.loss.unit_scores(found.fit) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
    df = np.where(sizes < NORMAL_FROM, np.maximum(sizes - 1.0, 1), np.inf)
    # A slope may rest on a few of its group's entities, as a rare dummy's does.
    factors, effective = few_clusters(*RowScores(found.loss, found.fit).by_cluster(None))
    is_thin = (effective < ENOUGH_CLUSTERS - 1) & (effective < (sizes - 1) / 2)
    scores[:, is_thin] *= factors[is_thin]
    df[is_thin] = effective[is_thin]
    unknown = np.isnan(params) | (sizes == 1) | np.isnan(scores).any(axis=0)
    return params, masked(scores.T @ scores, unknown), df
