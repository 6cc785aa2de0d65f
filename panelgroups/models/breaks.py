"""Breaks in slopes whose number and dates differ between groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from panelgroups._checks import suggesting
from panelgroups.core.options import Groups, Seed
from panelgroups.core.registry import ModelSpec
from panelgroups.core.views import CrossErrors, Dynamics, GroupModels, Paths, SerialErrors
from panelgroups.data.formula.scope import callers_names
from panelgroups.estimators.breaks.problem import BreakProblem, BreakSetup
from panelgroups.estimators.breaks.views import BreakViews
from panelgroups.models.base import FormulaModel, register
from panelgroups.results.breaks import BreakResults

_SPEC = ModelSpec(
    name="breaks",
    title="Grouped breaks",
    problem=BreakProblem,
    results=BreakResults,
    views=BreakViews,
    supports=frozenset(("time_effects", "common", "trend", "cce", "clusters", "bootstrap")),
    lacks={
        Dynamics: "No regime is known to last. Use combine() on one regime's coefficients.",
        Paths: "Its paths are those of slopes. See plot_breaks() and predict(group=).",
        GroupModels: "No other package has a group's regimes. See predict(group=).",
        SerialErrors: (
            "Its errors allow for any dependence within a cluster. See challenge('dynamics')."
        ),
        CrossErrors: "The fitted dates bias that test. See challenge('shocks').",
    },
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
        trend: bool = False,
        cce: bool = False,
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
        trend : bool, default False
            A linear trend for each entity.
        cce : bool, default False
            Each entity's own coefficients on the period means of the outcome and regressors, which
            remove common shocks (Pesaran, 2006).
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
            formula=formula,
            entity=entity,
            time=time,
            common=common,
            time_effects=time_effects,
            trend=trend,
            cce=cce,
        )
        return cls(setup.on(data, callers_names(eval_env, wrappers=1)))

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        n_breaks: int | Sequence[int] | None = None,
        groups: Groups = None,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> BreakResults:
        """Find the groups and their breaks, and estimate the slopes in each regime.

        Where labels are in doubt, entities count by their probabilities, and errors allow for that.
        Only the bootstrap allows for estimated dates.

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
        cov_type : {"cluster", "bootstrap"}, default "cluster"
            The bootstrap draws entities, or any clusters, and finds the groups and dates again.
        cov_kwds : dict, optional
            ``clusters``, one column or two; and ``reps`` and ``reclassify`` for the bootstrap.
        rng : int or numpy.random.Generator, default 0
            The source of all randomness.
        n_jobs : int, default 1
            Workers for the bootstrap.
        progress : bool, optional
            Show a progress bar.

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
        return self._fit(
            n_groups=n_groups,
            n_breaks=n_breaks,
            groups=groups,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
