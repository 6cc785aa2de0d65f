"""Breaks in slopes whose number and dates differ between groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from panelgroups._checks import suggesting
from panelgroups.core.options import Groups, Seed
from panelgroups.core.registry import ModelSpec
from panelgroups.data.formula.scope import callers_names
from panelgroups.estimators.breaks.problem import BreakProblem, BreakSetup
from panelgroups.estimators.by_mixture import PlacementViews
from panelgroups.models.base import FormulaModel, register
from panelgroups.results.breaks import BreakResults

_SPEC = ModelSpec(
    name="breaks",
    title="Grouped breaks",
    problem=BreakProblem,
    results=BreakResults,
    views=PlacementViews,
    supports=frozenset(("time_effects", "common")),
)


@register(_SPEC)
class GroupedBreaks(FormulaModel):
    """Groups that each have their own number and dates of breaks in their slopes."""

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
        setup = BreakSetup(
            formula=formula, entity=entity, time=time, common=common, time_effects=time_effects
        )
        return cls(setup.on(data, callers_names(eval_env, wrappers=1)))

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
        return self._fit(n_groups=n_groups, n_breaks=n_breaks, groups=groups, rng=rng)
