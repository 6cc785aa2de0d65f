"""Slopes that change at thresholds, which differ between groups."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from panelgroups._checks import suggesting
from panelgroups.core.options import Groups, Seed
from panelgroups.core.registry import ModelSpec
from panelgroups.core.views import CrossErrors, Dynamics, GroupModels, Paths, SerialErrors
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.thresholds.problem import ThresholdProblem
from panelgroups.estimators.thresholds.setup import ThresholdSetup
from panelgroups.estimators.thresholds.views import ThresholdViews
from panelgroups.models.base import FormulaModel, register
from panelgroups.results.thresholds import ThresholdResults

_SPEC = ModelSpec(
    name="threshold",
    title="Grouped thresholds",
    problem=ThresholdProblem,
    results=ThresholdResults,
    views=ThresholdViews,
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
        Paths: "A group's path depends on its regimes. See predict(group=).",
        GroupModels: "No other package has a group's regimes. See predict(group=).",
        SerialErrors: (
            "Its errors allow for any dependence within a cluster. See challenge('dynamics')."
        ),
        CrossErrors: "The fitted thresholds bias that test. See challenge('shocks').",
    },
)


@register(_SPEC)
class GroupedThresholds(FormulaModel):
    """Groups that each have their own thresholds in a variable, and slopes between them."""

    @classmethod
    @suggesting
    def from_formula(
        cls,
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        by: str,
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
    ) -> "GroupedThresholds":
        r"""Groups that each have their own thresholds in a variable, and slopes between them.

        :math:`y_{it} = \mu_i + x_{it}'\beta_{g1} 1(q_{it} \le \gamma_g) + x_{it}'\beta_{g2}
        1(q_{it} > \gamma_g) + e_{it}` (Miao, Su and Wang, 2020). With one group it is the model of
        Hansen (1999).

        Parameters
        ----------
        formula : str
            The outcome, and the terms whose slopes change at the thresholds.
        data : DataFrame
            One row per entity and period. It is never changed.
        entity : str or list of str, optional
            The column or index level of the entities. A two-level index supplies this and ``time``.
        time : str, optional
            That of the periods.
        by : str
            The variable with the thresholds: a column, or a term such as ``"L(debt)"``.
        common : str, optional
            Terms with one coefficient for all entities and regimes.
        time_effects : bool, default False
            Period effects common to all groups.
        level : bool, default False
            The level changes too: the term ``Level`` is a regime's shift from the first.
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
        GroupedThresholds
            The model, ready for ``fit``.

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> import panelgroups.formula.api as smf
        >>> model = smf.threshold("lwage ~ exper", wage_panel.load(), "nr", "year", by="hours")
        >>> len(model.fit(1, n_thresholds=1).thresholds[1])
        1
        """
        setup = ThresholdSetup(
            formula=formula,
            by=by,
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
        n_thresholds: int | Sequence[int] | None = None,
        trim: float | None = None,
        groups: Groups = None,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ThresholdResults:
        """Find the groups and their thresholds, and estimate the slopes in each regime.

        Where labels are in doubt, entities count by their probabilities, and errors allow for that.
        Only the bootstrap allows for estimated thresholds.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            By default the mixture's BIC chooses, under a model of the errors.
        n_thresholds : int or sequence of int, optional
            For every group, or for each in order of size. By default one is kept if it gains
            ``(p + 1) ln n`` times the clustered noise that bears on it, even without its two most
            favourable rows.
        trim : float or int, optional
            The least regime, as a share of a group's rows or their number; by default 1%.
        groups : Series or mapping, optional
            Known labels by entity.
        cov_type : {"cluster", "unadjusted", "robust", "driscoll-kraay", "bootstrap"}
            The bootstrap draws entities, or any clusters, and finds the groups and thresholds
            again. "unadjusted" also gives Hansen's own confidence sets, for errors of one variance.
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
        ThresholdResults
            The groups, their thresholds and their slopes.

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> import panelgroups.formula.api as smf
        >>> model = smf.threshold("lwage ~ exper", wage_panel.load(), "nr", "year", by="hours")
        >>> len(model.fit(1, n_thresholds=1).thresholds[1])
        1
        """
        return self._fit(
            n_groups=n_groups,
            n_thresholds=n_thresholds,
            trim=trim,
            groups=groups,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
