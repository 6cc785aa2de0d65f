"""What the grouped models share: reading their arguments, and running the pipeline."""

import inspect
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups._typing import Array
from panelgroups.capabilities import refuse_unsupported
from panelgroups.classifiers.base import Classifier
from panelgroups.data.formula.scope import Scope, callers_names
from panelgroups.data.formula.terms import Spec, Terms, parse
from panelgroups.data.frame.columns import Columns, as_frame, is_dask, rows_in_subset
from panelgroups.data.frame.from_arrays import gather
from panelgroups.data.frame.keys import default_keys, name_levels
from panelgroups.data.source import Source
from panelgroups.distributed.source import DaskSource
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.homogeneity import TOO_FEW, dispersion_test
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.options import GMMSteps, Settings
from panelgroups.pipeline.choose import refit
from panelgroups.pipeline.fit import Fit
from panelgroups.pipeline.method import Method
from panelgroups.pipeline.plan import Setup
from panelgroups.pipeline.readers import InMemory, OnDask
from panelgroups.pipeline.warm_up import finish_compiling
from panelgroups.results.mean_group import MeanGroupResults, mean_group_of
from panelgroups.results.tests import HomogeneityTest

AnyModel = TypeVar("AnyModel", bound="GroupedModel")


class GroupedModel(Model):
    """Base of the models whose entities fall into groups."""

    _name: ClassVar[str]  # in ``smf``
    _takes_dask = False

    def __init__(
        self, endog: Any, exog: Any = None, entity: Any = None, time: Any = None, **options: Any
    ) -> None:
        known = list(inspect.signature(self.from_formula).parameters)
        known = [*known[2:-1], "endogenous", "instruments"]
        known.remove("subset")
        _checks.known_options(self, type(self).__name__, options, known)
        frame, terms, options = gather(endog, exog, {"entity": entity, "time": time, **options})
        self._adopt(self._prepare(None, as_frame(frame), terms, Scope(), options))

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
        """Create the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            A patsy formula whose right-hand terms have group-specific coefficients.
            ``L(x, k)``, ``D(x, k)`` and ``F(x, k)`` are the lag, difference and lead within
            an entity, and respect gaps in time. ``[x ~ z1 + z2]`` makes ``x`` endogenous.
            ``vary(x, by=u, df=None, degree=3)`` makes its coefficient a spline in ``u``.
        data : DataFrame
            One row per entity and period, in pandas or polars; for linear models also Dask. It
            is never changed.
        entity, time : str, optional
            Names of columns or index levels; ``entity`` may be a list. A two-level index
            supplies both. Without ``time``, row order within an entity is time order.
        common : str, optional
            Terms with one coefficient for all entities, such as ``"w1 + w2"``.
        individual : str, optional
            Terms with a free coefficient per entity.
        eval_env : int or dict, default 0
            How many frames above the caller to look for names, or the names themselves.
        entity_effects : bool, default True
            False gives each group an intercept instead.
        time_effects : bool or "group", default False
            Period effects common to all entities, or one path per group.
        absorb : str or list of str, optional
            Categorical columns whose effects, common to all groups, are removed. ``"a:b"``
            stands for their combinations.
        n_factors : int, "auto" or "paper", default 0
            Unobserved common factors with entity-specific loadings. "auto" counts them in a way
            that allows for persistent and unequal errors; "paper" by Bai and Ng's plain criterion.
        cce : bool, default False
            Give each entity its own coefficients on the period means of the outcome and the
            regressors, which stand in for common shocks (Pesaran, 2006).
        trend : bool, default False
            An entity-specific linear trend.
        weights : str, optional
            Column of observation weights. Rows of weight zero are dropped.
        classify_by : str, optional
            Column that nests the entities: effects per entity, one label per nest.
        family : {"gaussian", "probit", "logit", "poisson", "tobit", "huber"}, default "gaussian"
        offset, exposure : str, optional
            Columns added to a likelihood's predictor, the second (Poisson only) in logs.
        lower, upper : float, optional
            The tobit's censoring points. With neither, the outcome is censored below at zero.
        transform : {"within", "difference"}, optional
            How entity effects are removed; by default "within", or "difference" where there
            are instruments.
        noise : {None, "heteroskedastic", "autoregressive", "auto"}, optional
            For least squares. Give each entity an error variance of its own; or that, and
            persistence shared by all; or whichever of these the data call for. Classification,
            selection and the refit then weight and whiten the rows.
        scale : {"pooled", "entity", None}, default "pooled"
            "pooled" classifies on standardised variables and reports in the original units.
            None classifies on raw variables. "entity" divides each entity's variables by its
            own standard deviations, and coefficients are then in those units.
        missing : {"drop", "raise"}, default "drop"
            What to do about incomplete rows.
        subset : array_like, optional
            The rows to use, as in statsmodels: a condition, or labels of the index. Lags cannot
            reach the other rows.

        Returns
        -------
        Model
            The model, ready for ``fit``.

        Raises
        ------
        PanelDataError
            If the data cannot support the model.
        """
        return cls._from_arguments(dict(locals()), callers_names(eval_env, wrappers=1))

    @classmethod
    def _from_arguments(
        cls: type[AnyModel], given: dict[str, Any], names: Mapping[str, Any]
    ) -> AnyModel:
        formula, data, common, individual, *_ = map(
            given.pop, ("formula", "data", "common", "individual", "cls", "eval_env")
        )
        data = rows_in_subset(data, given.pop("subset"))
        lazy = cls._takes_dask and is_dask(data)
        terms = parse(formula, common, individual, given.pop("membership", None))
        frame = cast(Any, data)._meta if lazy else as_frame(data)
        scope = Scope.of(names, terms, Columns(frame))
        return model_of(
            cls, cls._prepare(formula, frame, terms, scope, given, data if lazy else None)
        )

    @classmethod
    def _prepare(
        cls,
        formula: str | None,
        frame: pd.DataFrame,
        terms: Terms,
        scope: Scope,
        options: dict[str, Any],
        lazy: object = None,
    ) -> Setup:
        frame = name_levels(frame)
        options["entity"], options["time"] = default_keys(frame, options["entity"], options["time"])
        method = cls._method(terms, options)
        refuse_unsupported(method.features | {"dask": lazy is not None})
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
    def _method(cls, terms: Terms, options: dict[str, Any]) -> Method:
        return Method(cls._name, read_spec(terms, options))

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
    def _source(self) -> Source:
        return self._setup.reader.source

    @property
    def _loss(self) -> Loss:
        return self._setup.loss

    def _fit(
        self, classifier: Classifier, given: Mapping[str, Any], settings: Settings = None
    ) -> Fit:
        """``given`` has the arguments of ``fit`` by name."""
        _checks.one_of("gmm_steps", steps := given.get("gmm_steps", 1), (1, 2))
        if self._setup.method.spec.terms.instruments:
            settings = GMMSteps(int(steps))
        elif steps != 1:
            raise ValueError("gmm_steps needs instruments, written as [x ~ z] in the formula.")
        plan = self._setup.plan(classifier, given, settings)
        search = plan.search()
        finish_compiling()
        return refit(plan, search)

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
        self._setup.refuse("mean_group")
        self._setup.require_rows()
        return mean_group_of(self._setup)

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Array:
        """Not available on the model, because predictions need the estimated groups."""
        raise NotImplementedError("Predictions need the groups. Call predict on the results.")


def model_of(kind: type[AnyModel], setup: Setup) -> AnyModel:
    model = kind.__new__(kind)
    model._adopt(setup)
    return model


def read_spec(terms: Terms, options: dict[str, Any]) -> Spec:
    if bool(terms.endogenous) != bool(terms.instruments):
        raise PanelDataError(
            f"The model has {len(terms.endogenous)} endogenous term(s) and "
            f"{len(terms.instruments)} instrument(s). Write [x ~ z1 + z2]."
        )
    absorb = options.get("absorb")
    if isinstance(absorb, str):
        absorb = [name.strip() for name in absorb.split(" + ")]
    differenced = terms.instruments and options.get("entity_effects", True)
    options["transform"] = options.get("transform") or ("difference" if differenced else "within")
    options["absorb"] = () if absorb is None else tuple(absorb)
    return Spec(terms, **options)
