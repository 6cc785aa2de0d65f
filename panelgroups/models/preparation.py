"""The first half of the pipeline: from a formula and data to a loss."""

from dataclasses import fields, replace
from functools import cached_property
from typing import Any, TypeVar

from statsmodels.base.model import Model

from panelgroups import _checks
from panelgroups.distributed.moments import MomentLeastSquares, MomentPanel
from panelgroups.distributed.source import DaskSource
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.base import Loss
from panelgroups.losses.factors import FactorModel, count_factors
from panelgroups.losses.families import family_for
from panelgroups.losses.gmm import GMM
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.likelihood import Likelihood
from panelgroups.losses.linear import LinearLoss
from panelgroups.models import screening
from panelgroups.models.conditioning import Examination
from panelgroups.panel.arrays import Panel
from panelgroups.panel.encoder import Lessons
from panelgroups.panel.frame import Columns, as_frame, is_dask
from panelgroups.panel.from_arrays import gather
from panelgroups.panel.keys import default_keys, name_levels
from panelgroups.panel.sample import Sample
from panelgroups.panel.scope import Scope, callers_names
from panelgroups.panel.source import Source
from panelgroups.panel.terms import Spec, Terms, parse

Self = TypeVar("Self", bound="PanelModel")


class PanelModel(Model):
    """A screened sample, and the loss that scores coefficients on it."""

    _integrated = False
    _takes_dask = False
    _blocks_apart = False
    n_factors = 0

    def __init__(
        self, endog: Any, exog: Any = None, entity: Any = None, time: Any = None, **options: Any
    ) -> None:
        frame, terms, options = gather(endog, exog, {"entity": entity, "time": time, **options})
        self._prepare(None, as_frame(frame), terms, Scope(), options)

    @classmethod
    def from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        entity: Any = None,
        time: Any = None,
        *,
        common: str | None = None,
        individual: str | None = None,
        eval_env: int | dict[str, Any] = 0,
        **options: Any,
    ) -> Self:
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
        n_factors : int or "auto", default 0
            Unobserved common factors with entity-specific loadings. The panel must be balanced.
        trend : bool, default False
            An entity-specific linear trend.
        weights : str, optional
            Column of observation weights. Rows of weight zero are dropped.
        classify_by : str, optional
            Column that nests the entities: effects per entity, one label per nest.
        family : {"gaussian", "probit", "logit", "poisson", "tobit"}, default "gaussian"
        offset, exposure : str, optional
            Columns added to a likelihood's predictor, the second (Poisson only) in logs.
        lower, upper : float, optional
            The tobit's censoring points. With neither, the outcome is censored below at zero.
        transform : {"within", "difference"}, optional
            How entity effects are removed; by default "within", or "difference" where there
            are instruments.
        scale : {"pooled", "entity", None}, default "pooled"
            "pooled" classifies on standardised variables and reports in the original units.
            None classifies on raw variables. "entity" divides each entity's variables by its
            own standard deviations, and coefficients are then in those units.
        missing : {"drop", "raise"}, default "drop"
            What to do about incomplete rows.

        Returns
        -------
        Model
            The model, ready for ``fit``.

        Raises
        ------
        PanelDataError
            If the data cannot support the model.
        """
        lazy, terms = cls._takes_dask and is_dask(data), parse(formula, common, individual)
        frame = data._meta if lazy else as_frame(data)
        scope = Scope.of(callers_names(eval_env), terms, Columns(frame))
        model = cls.__new__(cls)
        options = {"entity": entity, "time": time, **options}
        model._prepare(formula, frame, terms, scope, options, data if lazy else None)
        return model

    def _prepare(
        self,
        formula: str | None,
        frame: Any,
        terms: Terms,
        scope: Scope,
        options: dict,
        lazy: Any = None,
    ) -> None:
        frame = name_levels(frame)
        options["entity"], options["time"] = default_keys(frame, options["entity"], options["time"])
        source = (Source if lazy is None else DaskSource)(
            self._specify(terms, options), frame, scope, Lessons()
        )
        if (
            not terms.grouped
            and not source.spec.has_intercept
            and source.spec.time_effects != "group"
        ):
            raise PanelDataError(
                "Nothing differs between groups. Put a regressor in the formula, or pass "
                "time_effects='group' or entity_effects=False."
            )
        self.formula, self._source, self._spec = formula, source, source.spec
        if isinstance(source, DaskSource):
            source.connect(lazy)
        self._screen()

    def _read(self) -> tuple[Sample, LinearLoss]:
        """The sample without the entities that say nothing, and least squares on it."""
        source = self._source
        whole = sample = source.read()
        if not self._is_distributed:  # otherwise the workers have done it
            source.learn(axis=source.encoder.axis)
            sample = self._transform(whole)
        linear = self._linear_loss(sample.panel)
        sample = sample.drop(screening.too_short(linear), screening.TOO_SHORT)
        if sample.panel.n_entities == whole.panel.n_entities:
            return sample, linear
        if self._is_distributed:
            return sample, self._linear_loss(sample.panel)
        source.learn(left_out=sample.dropped)  # their levels, periods and values go with them
        return self._read()

    def _screen(self) -> None:
        sample, linear = self._read()
        examination = Examination(self._source, sample, linear)
        if absorbed := examination.absorbed():
            self._source.learn(omitted=tuple(absorbed))
            sample, linear = self._read()
            examination = Examination(self._source, sample, linear)
        panel = sample.panel.with_idle(screening.unclassifiable(linear))
        basis = examination.basis(self._blocks_apart)
        sample = replace(sample, panel=panel).in_basis(basis)
        if basis is not None or panel.idle is not None:
            linear = self._linear_loss(sample.panel)
        screening.check_identified(linear, sample.names)
        self._adopt(sample)
        self._inspect()
        if not self._is_distributed:
            self.__dict__["_loss"] = self._loss_on(sample.panel, linear)

    def _specify(self, terms: Terms, options: dict[str, Any]) -> Spec:
        known = [item.name for item in fields(Spec)][1:] + ["common", "individual"]
        _checks.known_keys(type(self).__name__, options, known)
        if bool(terms.endogenous) != bool(terms.instruments):
            raise PanelDataError(
                f"The model has {len(terms.endogenous)} endogenous term(s) and "
                f"{len(terms.instruments)} instrument(s). Write [x ~ z1 + z2]."
            )
        absorb = options.get("absorb")
        if isinstance(absorb, str):
            absorb = [name.strip() for name in absorb.split(" + ")]
        options["absorb"] = () if absorb is None else tuple(absorb)
        differenced = terms.instruments and options.get("entity_effects", True)
        options["transform"] = options.get("transform") or (
            "difference" if differenced else "within"
        )
        return Spec(terms, **options)

    def _inspect(self) -> None:
        """Whatever must be learnt from the sample before a loss can be built."""
        if self._spec.n_factors:
            self.n_factors = screening.checked_factors(self._sample, self._spec.n_factors)
            if self._spec.n_factors == "auto":
                self.n_factors = self._count_factors(self.n_factors)

    def _count_factors(self, most: int) -> int:
        return count_factors(self._linear_loss(self._sample.panel), most)

    def _adopt(self, sample: Sample) -> None:
        """Take ``sample`` as the default estimation sample, and tell statsmodels about it."""
        self._sample, panel = sample, sample.user_panel
        Model.__init__(self, panel.y, panel.x if panel.x.shape[1] else None, hasconst=False)
        self.data.ynames, self.data.xnames = sample.names.outcome, list(sample.names.grouped)

    def _transform(self, sample: Sample) -> Sample:
        """Changes to the variables that come before any loss, for new data too."""
        if self._spec.family != "gaussian":
            return screening.drop_uninformative(sample, family_for(self._spec))
        return sample.in_own_units() if self._spec.scale == "entity" else sample

    def _linear_loss(self, panel: Panel) -> LinearLoss:
        kind = LeastSquares if panel.instruments is None else GMM
        kind = MomentLeastSquares if isinstance(panel, MomentPanel) else kind
        return kind(panel, self._spec.scale == "pooled")

    def _loss_on(self, panel: Panel, linear: LinearLoss | None = None) -> Loss:
        if self._spec.family != "gaussian":
            return Likelihood(panel, family_for(self._spec), self._spec.scale == "pooled")
        linear = linear or self._linear_loss(panel)
        return FactorModel(linear, self.n_factors, self._integrated) if self.n_factors else linear

    @property
    def _is_distributed(self) -> bool:
        return isinstance(self._source, DaskSource)

    @cached_property
    def _loss(self) -> Loss:
        return self._loss_on(self._sample.panel)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_loss"}
