"""Additive models in which every function has its own groups."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups._typing import Array
from panelgroups.core.options import FitRequest, Groups, Seed, read_seed
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.additive import Additive, one_function
from panelgroups.estimators.regression.method import Method
from panelgroups.estimators.regression.plan import Plan
from panelgroups.estimators.regression.refit import size_order
from panelgroups.exceptions import PanelDataError, warn
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.grouping.criteria import ClassifierSearch
from panelgroups.models.base import register
from panelgroups.models.options import ModelOptions
from panelgroups.models.regression import AnyModel, GroupedModel, RegressionSpec
from panelgroups.numerics.solvers.kmeans import FULL_EFFORT_UNITS
from panelgroups.results.additive import UNSETTLED, AdditiveResults

_MAX_SWEEPS = 12
_FIRST_PENALTY = 2.0  # the middle of the default grid


@dataclass(frozen=True, kw_only=True)
class AdditiveOptions(ModelOptions):
    df: int | None = None
    degree: int = 3


_OF_ONE_PARTITION = (
    *("select", "explain", "entity_params", "test_homogeneity", "test_equal_groups", "long_run"),
    *("group_model", "challenge", "diagnose", "forecast", "plot_forecast", "cross_validate"),
    *("plot_entities", "entity_effects", "distal"),
)
_SPEC = RegressionSpec(
    name="additive",
    title="Additive C-Lasso",
    method=Additive,
    results=AdditiveResults,
    supports=frozenset(
        (
            *("difference", "time_effects", "absorb", "common", "individual", "trend"),
            *("classify_by", "weights", "curves", "cce", "own units", "raw units", "refine"),
            *(
                "bias_correction",
                "analytical",
                "clusters",
                "by rows",
                "driscoll-kraay",
                "bootstrap",
                "wild",
            ),
        )
    ),
    lacks=dict.fromkeys(
        _OF_ONE_PARTITION,
        "Each function has groups of its own, and this needs one set of groups and coefficients.",
    ),
)


@register(_SPEC)
class AdditiveCLasso(GroupedModel):
    r"""An unknown function of each regressor, each with its own groups.

    Parameters
    ----------
    %(arrays)s
    df : int, optional
        B-splines per function; by default ``degree + 1`` plus the integer nearest the fifth
        root of the number of rows.
    degree : int, default 3
        Of the splines.

    Notes
    -----
    The model is :math:`y_{it} = \mu_i + \sum_j f_{j, g_{ij}}(x_{itj}) + u_{it}`. Each function
    has mean zero over the sample. One function at a time is classified by the C-Lasso, with the
    others' groups held and all coefficients refitted, until no partition changes.

    References
    ----------
    Zhou, W. (2020). *Essays on econometrics*. PhD dissertation, University of California, Los
    Angeles, chapter 4.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.zhou_additive(n_entities=40, n_periods=80)
    >>> results = smf.additive("y ~ x1 + x2", truth.data, "entity", "time").fit()
    >>> results.n_groups.to_dict()
    {'x1': 2, 'x2': 2}
    """

    _options = AdditiveOptions

    @classmethod
    @suggesting
    def from_formula(
        cls: type[AnyModel],
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        common: str | None = None,
        individual: str | None = None,
        entity_effects: bool = True,
        time_effects: bool | str = False,
        absorb: str | Sequence[Hashable] | None = None,
        n_factors: int | str = 0,
        cce: bool = False,
        cce_lags: int = 0,
        trend: bool = False,
        weights: Hashable = None,
        classify_by: Hashable = None,
        family: str = "gaussian",
        offset: Hashable = None,
        exposure: Hashable = None,
        lower: float | None = None,
        upper: float | None = None,
        transform: str | None = None,
        noise: str | None = None,
        scale: str | None = "pooled",
        missing: str = "drop",
        subset: Any = None,
        df: int | None = None,
        degree: int = 3,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> AnyModel:
        """Create the model from a formula and a frame."""
        options = AdditiveOptions(
            entity=entity,
            time=time,
            entity_effects=entity_effects,
            time_effects=time_effects,
            absorb=absorb,
            n_factors=n_factors,
            cce=cce,
            cce_lags=cce_lags,
            trend=trend,
            weights=weights,
            classify_by=classify_by,
            family=family,
            offset=offset,
            exposure=exposure,
            lower=lower,
            upper=upper,
            transform=transform,
            noise=noise,
            scale=scale,
            missing=missing,
            df=df,
            degree=degree,
        )
        terms = parse(formula, common, individual)
        return cls._from_frame(
            formula,
            terms,
            rows_in_subset(data, subset),
            options,
            callers_names(eval_env, wrappers=1),
        )

    @classmethod
    def _method(cls, terms: Terms, options: ModelOptions) -> Method:
        assert isinstance(options, AdditiveOptions)
        df = options.df
        degree = _checks.integer("degree", options.degree)
        size = "additive" if df is None else _checks.integer("df", df, degree + 1)
        if any(len(term) > 1 for term in terms.grouped):
            raise PanelDataError(
                "An additive model has no interactions. For a product, write I(a * b)."
            )
        functions = tuple(term[0] for term in terms.grouped)
        codes = [code if _is_code(code) else f"Q({code!r})" for code in functions]
        curves = tuple((f"vary(1, by={code}, df={size!r}, degree={degree})",) for code in codes)
        spec = options.spec(replace(terms, grouped=curves))
        return Additive(_SPEC.name, spec, functions=functions)

    @property
    def terms(self) -> tuple[str, ...]:
        """The regressors, each of which has a function."""
        return cast(Additive, self._setup.method).functions

    def _by_term(self, name: str, given: Any) -> list[Any]:
        """A value for all functions, or a mapping or frame with one for some."""
        if name == "groups" and isinstance(given, pd.Series):
            return [given] * len(self.terms)
        if not isinstance(given, (Mapping, pd.DataFrame, pd.Series)):
            return [given] * len(self.terms)
        _checks.known_keys(name, list(given.keys()), self.terms)
        return [given.get(term) for term in self.terms]

    @suggesting
    def fit(
        self,
        n_groups: Any = None,
        penalty: Any = None,
        *,
        assign: str = "loss",
        max_iter: int = 2000,
        tol: float | None = None,
        groups: Groups | pd.DataFrame = None,
        ic: str = "icl",
        ic_penalty: float | None = None,
        refine: bool | None = None,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> AdditiveResults:
        """Classify the entities for each function, choose the counts and refit.

        Parameters
        ----------
        n_groups, penalty :        groups : DataFrame or mapping, optional
            Known labels by entity, with a column for some or all of the regressors.
        refine : bool, optional
            Move entities to the group that fits best. By default True for the functions whose
            groups are not given, because a spline's penalised centres are rough.

        Returns
        -------
        AdditiveResults
        """
        self._setup.require_rows()
        request = FitRequest(
            ic=ic,
            ic_penalty=ic_penalty,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            bias_correction=bias_correction,
            rng=read_seed(rng),
            n_jobs=n_jobs,
            progress=progress,
        )
        classifier = CLassoClassifier(assign, max_iter, tol, default_assign="loss")
        asked = {"n_groups": n_groups, "penalty": penalty, "groups": groups}
        by_term = {name: self._by_term(name, given) for name, given in asked.items()}
        labels = [np.zeros(self._setup.sample.panel.n_units, np.int64) for _ in self.terms]

        def plan(which: int, is_start: bool = False) -> Plan:
            own = {name: values[which] for name, values in by_term.items()}
            own["refine"] = own["groups"] is None if refine is None else refine
            solver = classifier
            if is_start and own["penalty"] is None and own["groups"] is None:
                own["penalty"] = _FIRST_PENALTY
                solver = _FirstLabels(assign, max_iter, tol, default_assign="loss")
            return self._setup.plan(
                solver, replace(request, **own), None, one_function(self._setup, which, labels)
            )

        found: dict[int, tuple[Plan, ClassifierSearch]] = {}
        unchanged = 0
        is_large = len(labels[0]) > FULL_EFFORT_UNITS and len(self.terms) > 1
        for which in range(len(self.terms) * is_large):  # a cheap round, to start nearer the end
            labels[which] = _chosen_labels(plan(which, True))[0]
        for turn in range(_MAX_SWEEPS * len(self.terms)):
            ordered, search = _chosen_labels(current := plan(which := turn % len(self.terms)))
            unchanged = unchanged + 1 if np.array_equal(ordered, labels[which]) else 1
            labels[which] = ordered
            found[which] = (current, search)
            if settled := unchanged == len(self.terms) == len(found):
                break
        else:
            warn(UNSETTLED, ConvergenceWarning)
            found = {at: (plan(at), search) for at, (_, search) in found.items()}
        return AdditiveResults([self._run(*pair) for pair in found.values()], settled)


@dataclass(frozen=True)
class _FirstLabels(CLassoClassifier):
    """A briefer search, from whose labels a large panel's backfitting sets out."""

    counts_beyond_best = 1


def _chosen_labels(plan: Plan) -> tuple[Array, ClassifierSearch]:
    search = plan.search()
    sample = plan.sample
    chosen = search.candidates[search.best()].assignment
    return sample.panel.placed(chosen.ordered(size_order(sample, chosen.labels)).labels), search


def _is_code(text: str) -> bool:
    try:
        compile(text, "<term>", "eval")
    except SyntaxError:
        return False
    return True
