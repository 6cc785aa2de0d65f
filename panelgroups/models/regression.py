"""What the grouped regressions share: reading their arguments, and planning their fit."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.fit import Fit
from panelgroups.core.options import FitRequest, GMMSteps, Settings
from panelgroups.core.registry import OPTIONAL, ModelSpec
from panelgroups.core.run import run
from panelgroups.core.search import Search
from panelgroups.data.formula.scope import Scope, callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import Columns, as_frame, is_dask, rows_in_subset
from panelgroups.data.frame.from_arrays import gather
from panelgroups.data.frame.keys import default_keys, name_levels
from panelgroups.data.source import Source
from panelgroups.estimators.distributed.source import DaskSource
from panelgroups.estimators.regression.mean_group import MeanGroup
from panelgroups.estimators.regression.method import Method
from panelgroups.estimators.regression.plan import Plan, Setup
from panelgroups.estimators.regression.problem import Regression
from panelgroups.estimators.regression.readers import InMemory, OnDask
from panelgroups.estimators.regression.views import RegressionViews
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.classifiers.base import Classifier
from panelgroups.inference.homogeneity import TOO_FEW, dispersion_test
from panelgroups.inference.outcomes import HomogeneityTest
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.models.base import PanelModel
from panelgroups.models.options import ModelOptions
from panelgroups.results.mean_group import MeanGroupResults

# What a classifier of least squares, GMM, likelihoods and factor models supports.
ANY_LOSS = frozenset(OPTIONAL) - {"n_group_factors", "traits", "long-run"}
NO_RIVALS = "Its rivals are tested on stationary data, by least squares or a likelihood."
RegressionSpec = partial(ModelSpec, problem=Regression, views=RegressionViews)

AnyModel = TypeVar("AnyModel", bound="GroupedModel")


class GroupedModel(PanelModel):
    """Base of the regressions whose entities fall into groups."""

    _options: ClassVar[type[ModelOptions]] = ModelOptions

    def __init__(
        self, endog: Any, exog: Any = None, entity: Any = None, time: Any = None, **options: Any
    ) -> None:
        known = list(inspect.signature(self.from_formula).parameters)
        known = [*known[2:-1], "endogenous", "instruments"]
        known.remove("subset")
        _checks.known_options(self, type(self).__name__, options, known)
        frame, terms, options = gather(endog, exog, {"entity": entity, "time": time, **options})
        self._adopt(self._prepare(None, as_frame(frame), terms, Scope(), self._options(**options)))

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
        eval_env: int | Mapping[str, Any] = 0,
    ) -> AnyModel:
        """Create the model from a formula and a frame."""
        options = ModelOptions(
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
    def _from_frame(
        cls: type[AnyModel],
        formula: str,
        terms: Terms,
        data: Any,
        options: ModelOptions,
        names: Mapping[str, Any],
    ) -> AnyModel:
        """``names`` is the caller's namespace."""
        is_lazy = "dask" in cls.spec.supports and is_dask(data)
        frame = data._meta if is_lazy else as_frame(data)
        scope = Scope.of(names, terms, Columns(frame))
        lazy = data if is_lazy else None
        return cls.from_setup(cls._prepare(formula, frame, terms, scope, options, lazy))

    @classmethod
    def _prepare(
        cls,
        formula: str | None,
        frame: pd.DataFrame,
        terms: Terms,
        scope: Scope,
        options: ModelOptions,
        lazy: object = None,
    ) -> Setup:
        frame = name_levels(frame)
        entity, time = default_keys(frame, options.entity, options.time)
        method = cls._method(terms, replace(options, entity=entity, time=time))
        cls.spec.refuse(method.features | {"dask": lazy is not None})
        spec = method.spec
        if not (terms.grouped or spec.has_intercept or spec.time_effects == "group"):
            raise PanelDataError(
                "Nothing differs between groups. Put a regressor in the formula, or pass "
                "time_effects='group' or entity_effects=False."
            )
        if lazy is None:
            return Setup.prepare(formula, InMemory(Source(spec, frame, scope)), method)
        source = DaskSource(spec, frame, scope)
        source.connect(lazy)
        return Setup.prepare(formula, OnDask(source), method)

    @classmethod
    def _method(cls, terms: Terms, options: ModelOptions) -> Method:
        return cls.spec.method(cls.spec.name, options.spec(terms))

    def _adopt(self, setup: Setup) -> None:
        """Hold the setup, and tell statsmodels about it."""
        self._setup = setup
        self.formula = setup.formula
        self.n_factors = setup.method.n_factors
        panel = setup.sample.user_panel
        names = setup.sample.names
        Model.__init__(self, panel.y, panel.x if panel.x.shape[1] else None, hasconst=False)
        self.data.ynames = names.outcome
        self.data.xnames = list(names.grouped)

    @property
    def _loss(self) -> Loss:
        return self._setup.loss

    def _fit(self, classifier: Classifier, request: FitRequest, settings: Settings = None) -> Fit:
        """Search among the candidates, and estimate the best."""
        _checks.one_of("gmm_steps", steps := request.gmm_steps, (1, 2))
        if self._setup.method.spec.terms.instruments:
            settings = GMMSteps(int(steps))
        elif steps != 1:
            raise ValueError("gmm_steps needs instruments, written as [x ~ z] in the formula.")
        return self._run(self._setup.plan(classifier, request, settings))

    def _run(
        self, plan: Plan, search: Search[Any] | None = None, position: int | None = None
    ) -> Fit:
        return run(self.spec.name, self, self.spec.problem(plan), search, position)

    def test_homogeneity(self, robust: bool = True) -> HomogeneityTest:
        r"""Test, before any grouping, that all entities have the same slopes.

        The robust test models the errors as ``noise="auto"`` does, takes each entity's Wald
        p-value for the pooled slopes, and combines them by Fisher's rule,
        :math:`-2 \sum_i \ln p_i \sim \chi^2_{2N}`. A lagged outcome biases the entities' own
        estimates, so there it asks whether an entity's earlier rows predict its next error.

        The statistic of Pesaran and Yamagata (2008) standardises Swamy's dispersion:

        .. math::
            \tilde\Delta = N^{-1/2} \sum_i (d_i - p) / \sqrt{2p}, \quad
            d_i = (b_i - b)' X_i'X_i (b_i - b) / \tilde\sigma_i^2.

        Parameters
        ----------
        robust : bool, default True
            False gives Pesaran and Yamagata's test, which needs serially independent errors.

        Returns
        -------
        HomogeneityTest
        """
        self._setup.refuse("homogeneity")
        assert isinstance(self._loss, LeastSquares)
        _checks.flag("robust", robust)
        if not robust:
            self._setup.refuse("plain homogeneity")
            return HomogeneityTest(*dispersion_test(self._loss))
        panel = self._loss.panel
        if not panel.x.shape[1] or panel.n_active < 2:
            raise PanelDataError(TOO_FEW)
        (test,) = self._setup.homogeneity_tests(self._loss, np.zeros(panel.n_units, np.int64))
        if np.isnan(test[1]):
            raise PanelDataError(TOO_FEW)
        return HomogeneityTest(*test, robust=True)

    def mean_group(self) -> MeanGroupResults:
        r"""The baseline without groups: the mean of the entities' own least-squares slopes.

        It is :math:`\bar b = N^{-1} \sum_i b_i`, with the covariance
        :math:`\sum_i (b_i - \bar b)(b_i - \bar b)' / (N (N - 1))` (Pesaran and Smith, 1995).
        Common terms and time effects are estimated along with the slopes, and their error is
        added. No noise model is used. With ``cce=True`` it is Pesaran's (2006) CCE mean group.

        Returns
        -------
        MeanGroupResults
        """
        fitted = MeanGroup.of(self._setup)
        return MeanGroupResults(
            fitted.found, fitted.entities, fitted.slopes, fitted.dropped, fitted
        )
