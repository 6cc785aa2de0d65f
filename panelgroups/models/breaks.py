"""Breaks in slopes whose number and dates differ between groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from panelgroups._checks import suggesting
from panelgroups.core.options import Groups, Seed
from panelgroups.core.registry import ModelSpec
from panelgroups.core.views import CrossErrors, Dynamics, GroupModels, Paths, SerialErrors
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.breaks.problem import BreakProblem
from panelgroups.estimators.breaks.setup import BreakSetup
from panelgroups.estimators.breaks.views import BreakViews
from panelgroups.models.base import FormulaModel, register
from panelgroups.results.breaks import BreakResults

_SPEC = ModelSpec(
    name="breaks",
    title="Grouped breaks",
    problem=BreakProblem,
    results=BreakResults,
    views=BreakViews,
    supports=frozenset(
        (
            "time_effects",
            "common",
            "trend",
            "cce",
            "absorb",
            "weights",
            "clusters",
            "driscoll-kraay",
            "bootstrap",
        )
    ),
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
        level: bool = False,
        trend: bool = False,
        cce: bool = False,
        cce_lags: int = 0,
        absorb: str | Sequence[Hashable] | None = None,
        weights: Hashable = None,
        missing: str = "drop",
        subset: Any = None,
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
        level : bool, default False
            The level breaks too: the term ``Level`` is a regime's shift from the first. With the
            time among the terms, that gives breaks in a trend.
        trend : bool, default False
            A linear trend for each entity.
        cce : bool, default False
            Each entity's own coefficients on the period means of the outcome and regressors, which
            remove common shocks (Pesaran, 2006).
        cce_lags : int, default 0
            Lags of those means, which a lagged outcome calls for: about the cube root of the
            periods (Chudik and Pesaran, 2015). The first periods are lost.
        absorb : str or list of str, optional
            Categorical columns whose effects are removed. ``"a:b"`` stands for their combinations.
        weights : str, optional
            Column of observation weights. Rows of weight zero are dropped.
        missing : {"drop", "raise"}, default "drop"
            What to do about incomplete rows.
        subset : array_like, optional
            The rows to use, as in statsmodels: a condition, or labels of the index.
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
            level=level,
            trend=trend,
            absorb=absorb,
            weights=weights,
            missing=missing,
            cce=cce,
            cce_lags=cce_lags,
        )
        return cls(setup.on(rows_in_subset(data, subset), callers_names(eval_env, wrappers=1)))

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        n_breaks: int | Sequence[int] | None = None,
        trim: float | None = None,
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
        trim : float or int, optional
            The shortest regime, as a share of the periods or their number; by default two periods.
        groups : Series or mapping, optional
            Known labels by entity.
        cov_type : {"cluster", "driscoll-kraay", "bootstrap"}, default "cluster"
            The bootstrap draws entities, or any clusters, and finds the groups and dates again.
        cov_kwds : dict, optional
            ``clusters``, one column or two; ``kernel`` and ``bandwidth`` for sums by period; and
            ``reps`` and ``reclassify`` for the bootstrap.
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
            trim=trim,
            groups=groups,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
