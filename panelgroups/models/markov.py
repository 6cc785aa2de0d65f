"""Regressions in hidden states, between which entities move."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import Seed
from panelgroups.core.registry import ModelSpec
from panelgroups.core.views import (
    CrossErrors,
    Dynamics,
    MembershipEvidence,
    Placebos,
    SerialErrors,
    ShareErrors,
    View,
)
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.markov.on_dask import DaskMarkovProblem
from panelgroups.estimators.markov.problem import MarkovProblem
from panelgroups.estimators.markov.setup import MarkovSetup
from panelgroups.estimators.markov.views import MarkovViews
from panelgroups.models.base import FormulaModel, register
from panelgroups.results.markov import MarkovResults

_BY_ROW = "An entity has no one group: its state changes over time."
_SPEC = ModelSpec(
    name="markov",
    title="Hidden Markov",
    problem=MarkovProblem,
    dask_problem=DaskMarkovProblem,
    results=MarkovResults,
    views=MarkovViews,
    supports=frozenset(
        (
            *("dask", "family", "no entity effects", "time_effects"),
            *("absorb", "common", "clusters", "bootstrap"),
        )
    ),
    lacks={
        View: _BY_ROW,
        MembershipEvidence: f"{_BY_ROW} See group_probabilities.",
        ShareErrors: "Its shares change over time. See initial_bse and mean_probabilities.",
        SerialErrors: "The states make the residuals persist. See challenge('dynamics').",
        CrossErrors: "No test is known that allows for estimated states. Try time_effects=True.",
        Dynamics: "No state is known to last. Use combine() on one state's coefficients.",
        Placebos: "Draws without states are those of test_n_groups(2).",
        "explain": f"{_BY_ROW} Put the traits in initial= or transitions=.",
        "distal": f"{_BY_ROW} Add the later outcome as a second formula.",
    },
)


@register(_SPEC)
class MarkovModel(FormulaModel):
    r"""A regression in each hidden state, with a Markov chain between the states.

    An entity's likelihood is :math:`\pi' F_1 P F_2 \cdots P F_T 1`, where :math:`F_t` is diagonal
    with each state's density of the row (Bartolucci, Farcomeni and Pennoni, 2013).
    """

    @classmethod
    @suggesting
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        family: str | Sequence[str] = "gaussian",
        common: str | None = None,
        initial: str | None = None,
        transitions: str | None = None,
        time_effects: bool = False,
        absorb: str | Sequence[Hashable] | None = None,
        sampling_weights: Hashable = None,
        zeros: str | None = None,
        trials: str | int | None = None,
        offset: Hashable = None,
        exposure: Hashable = None,
        lower: float | None = None,
        upper: float | None = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "MarkovModel":
        """A regression in each hidden state, with a Markov chain between the states.

        Parameters
        ----------
        formula : str or list of str
            The outcome, and the terms whose coefficients differ by state. Each state has its own
            intercept. A list gives several outcomes, which are independent within a state.
        data : DataFrame
            One row per entity and period, in pandas, polars or Dask. It is never changed.
        entity : str or list of str, optional
            The column or index level of the entities. A two-level index supplies this and ``time``.
        time : str, optional
            That of the periods. A gap of g periods is g steps of the chain.
        family : str or list of str, default "gaussian"
            Any of :meth:`GroupedMixture.from_formula`; one for all the formulas or one for each.
        common : str, optional
            Terms with one coefficient for all states.
        initial : str, optional
            The terms of a multinomial logit for the state in an entity's first row.
        transitions : str, optional
            The terms of a multinomial logit for the moves from each state. They are dated at the
            move's end, so write ``L(z)`` for its start. ``"C(year)"`` frees each period's moves.
        time_effects : bool, default False
            Period effects on the outcomes, common to all states.
        absorb : str or list of str, optional
            Categorical columns with effects that are common to all states.
        sampling_weights : str, optional
            How many of the population an entity stands for; constant within it, or given once.
        zeros : str, optional
            With "zip", the terms of the log odds of a sure zero, besides a constant.
        trials : str or int, optional
            With "binomial", the column with each row's number of trials, or one number for all.
        offset : str, optional
            A column that is added to the predictor.
        exposure : str, optional
            For counts, a column whose logarithm is added to it.
        lower : float, optional
            With "tobit", the lower censoring point; zero if neither is given.
        upper : float, optional
            The upper one.
        missing : {"drop", "raise"}, default "drop"
            The chain steps through a row whose outcome or regressor is missing, as through a gap.
        subset : array_like, optional
            The rows to use, as in statsmodels: a condition, or labels of the index.
        eval_env : int or dict, default 0
            How many frames above the caller to look for names, or the names themselves.

        Returns
        -------
        MarkovModel
            The model, ready for ``fit``.

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> import panelgroups.formula.api as smf
        >>> model = smf.markov("lwage ~ exper + union", wage_panel.load(), "nr", "year")
        >>> round(model.fit(2).llf, 1)
        -2501.7
        """
        setup = MarkovSetup(
            formula=formula,
            entity=entity,
            time=time,
            family=family,
            common=common,
            initial=initial,
            transitions=transitions,
            time_effects=time_effects,
            absorb=absorb,
            sampling_weights=sampling_weights,
            zeros=zeros,
            trials=trials,
            offset=offset,
            exposure=exposure,
            lower=lower,
            upper=upper,
            missing=missing,
        )
        return cls(setup.on(rows_in_subset(data, subset), callers_names(eval_env, wrappers=1)))

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        variance: str = "group",
        n_init: int = 6,
        max_iter: int = 1000,
        ic: str = "bic",
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> MarkovResults:
        """Maximise the likelihood for each number of states, and choose among them.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            The number of states. By default the search goes up from one until the criterion has
            failed to improve twice in a row, or to eight.
        variance : {"group", "common"}, default "group"
            Whether each state of a Gaussian or tobit outcome has its own error variance.
        n_init : int, default 6
            Random starts for each number of states, besides those along the rows' scores.
        max_iter : int, default 1000
            Steps of accelerated EM.
        ic : {"bic", "aic"}, default "bic"
            BIC charges the log of the entities for a parameter, or of their periods if more.
        cov_type : {"cluster", "unadjusted", "bootstrap"}, default "cluster"
            The sandwich of the entities' scores, which is never less than the second; the inverse
            observed information; or draws of entities, each climbed from the estimate.
        cov_kwds : dict, optional
            ``clusters``, a column that is constant within entities; and ``reps`` for the bootstrap.
        rng : int or numpy.random.Generator, default 0
            The source of all randomness.
        n_jobs : int, default 1
            Workers for the starts and for the bootstrap.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        MarkovResults
            The states, their coefficients and the chain.

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> import panelgroups.formula.api as smf
        >>> model = smf.markov("lwage ~ 1", wage_panel.load(), "nr", "year")
        >>> round(model.fit(3).llf, 1)
        -1969.6
        """
        return self._fit(
            n_groups=n_groups,
            variance=variance,
            n_init=_checks.repetitions("n_init", n_init, 1),
            max_iter=_checks.integer("max_iter", max_iter, 1),
            ic=ic,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
