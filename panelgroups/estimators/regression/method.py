"""What sets one model apart from the others, between its sample and its estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Protocol

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import FitOptions, GMMSteps, Settings
from panelgroups.core.registry import ModelSpec, model_spec
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.splines import read_vary
from panelgroups.data.formula.terms import Spec, Terms
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample, check_traits
from panelgroups.data.source import Source
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.conditioning import CollinearityCheck
from panelgroups.estimators.regression.families import FAMILIES, family_loss, objective_for
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.tempering import Tempered, tempered
from panelgroups.inference.covariance.kinds import DriscollKraay, check_period_bandwidth
from panelgroups.inference.covariance.scores import Scores
from panelgroups.losses.arellano_bond import pooled_gmm
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.by_group import GroupFactorModel
from panelgroups.losses.factors.common import FactorModel, count_factors
from panelgroups.losses.families import Family
from panelgroups.losses.gmm import GMM
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.model import NoiseModel, estimate_noise, whitening_shift
from panelgroups.losses.values import GroupFit

Estimator = Callable[[Loss], Loss]  # from the loss that classifies to the one that refits


@dataclass(frozen=True)
class Method:
    """Least squares, GMM, a family or factors. Other models override what differs."""

    has_stationary_data: ClassVar[bool] = True
    corrects_long_run: ClassVar[bool] = False  # its refit takes the rows without a noise model
    always_models_noise: ClassVar[bool] = False  # with one variance for all, if none is asked for

    name: str  # in ``smf``
    spec: Spec
    n_factors: int = 0
    noise: NoiseModel | None = field(default=None, kw_only=True)
    # As found for the noise model. To ask Dask's workers again would cost a pass.
    was_dynamic: bool | None = field(default=None, kw_only=True, compare=False)

    @property
    def model(self) -> ModelSpec:
        return model_spec(self.name)

    @property
    def formula_terms(self) -> Terms:
        """The terms as the user wrote them."""
        return self.spec.terms

    def arguments(self) -> dict[str, object]:
        """What was asked of ``from_formula`` beyond the specification, and not what was learnt."""
        return {}

    def fit_arguments(self, options: FitOptions, classifier: object) -> dict[str, object]:
        """The arguments of ``fit`` that belong to this model's estimator."""
        if isinstance(options.settings, GMMSteps):
            return {"gmm_steps": options.settings.steps}
        return {}

    @property
    def scaled(self) -> bool:
        return self.spec.scale == "pooled"

    @property
    def features(self) -> dict[str, object]:
        """For the table of capabilities."""
        spec = self.spec
        family = f"family={self.spec.family!r}"
        _checks.one_of("family", spec.family, ("gaussian", *FAMILIES))
        objective = objective_for(spec)
        instrumented = bool(spec.terms.instruments)
        given = ("weights", "classify_by", "offset", "exposure", "lower", "upper", "noise")
        return {
            self.name: self.name,
            "stationary": not self.corrects_long_run,
            "family": objective is not None and family,
            "gaussian": objective is None,
            "not poisson": spec.family != "poisson" and family,
            "not tobit": spec.family != "tobit" and family,
            "tobit": spec.family == "tobit",
            "likelihood": isinstance(objective, Family) and family,
            "no likelihood": not isinstance(objective, Family | None) and family,
            "instruments": instrumented,
            "gmm": instrumented,
            "difference": spec.differenced,
            "differenced least squares": spec.differenced and not instrumented,
            "no entity effects": not spec.entity_effects,
            "time_effects": bool(spec.time_effects),
            "time paths": spec.time_effects == "group",
            "own units": spec.scale == "entity",
            "raw units": spec.scale is None,
            "curves": any(read_vary(code) for code in spec.terms.codes),
            "common": bool(spec.terms.common),
            "individual": bool(spec.terms.individual),
            "trend": spec.trend,
            "cce": spec.cce,
            "traits": bool(spec.terms.membership),
            "absorb": bool(spec.absorb),
            "n_factors": "n_group_factors" if spec.n_group_factors else bool(spec.n_factors),
            "common factors": bool(spec.n_factors),
            "n_group_factors": bool(spec.n_group_factors),
            "whitened refit": spec.noise is not None and not self.corrects_long_run,
            **{name: getattr(spec, name) is not None for name in given},
        }

    def transform(self, sample: Sample) -> Sample:
        """Changes to the variables that come before any loss, for new data too."""
        if isinstance(family := objective_for(self.spec), Family):
            return screening.drop_uninformative(sample, family)
        return sample.in_own_units() if self.spec.scale == "entity" else sample

    def linear(self, panel: Panel) -> LinearLoss:
        return (LeastSquares if panel.instruments is None else GMM)(panel, self.scaled)

    def screen(self, reader: "Reader") -> tuple[Sample, LinearLoss | None]:
        """The estimation sample, and the linear loss on it if that is at hand."""
        return screened(reader, self, blocks_apart=False)

    def inspect(self, sample: Sample) -> "Method":
        """The method with whatever must be learnt from the sample before a loss can be built."""
        spec = self.spec
        panel = sample.panel
        if spec.n_group_factors:
            screening.checked_factors(panel, "n_group_factors", spec.n_group_factors)
        if not spec.n_factors:
            return self
        if spec.counts_factors:
            return replace(self, n_factors=self.count_factors(panel, screening.max_factors(panel)))
        return replace(
            self, n_factors=screening.checked_factors(panel, "n_factors", int(spec.n_factors))
        )

    def with_lags(self, reader: "Reader") -> "Method":
        """The method with whatever must be learnt before the rows to use are known."""
        return self

    def warnings(self, sample: Sample) -> list[str]:
        """Warnings about what was learnt from the sample."""
        if self.spec.counts_factors and self.n_factors >= screening.max_factors(sample.panel):
            return [
                f"The count of factors stopped at {self.n_factors}, the most that is tried in a "
                "panel of this size, so it is no estimate. Give n_factors a number, or try "
                "cce=True."
            ]
        return []

    def notes(self, sample: Sample, options: FitOptions) -> list[str]:
        if self.noise is None or not self.noise.n_quiet:
            return []
        return [
            f"{self.noise.n_quiet} entities have an outcome that is constant, tiny or fitted "
            "exactly. They are weighted as if their errors were of the typical size."
        ]

    def with_noise(
        self, sample: Sample, linear: LinearLoss | None
    ) -> tuple["Method", Sample, LinearLoss | None]:
        """The method, the sample and the loss under the noise model, if there is to be one."""
        if self.spec.noise is None and not self.always_models_noise:
            return self, sample, linear
        assert isinstance(linear, LeastSquares)
        is_dynamic = self.is_dynamic(sample, linear)
        noise, linear = self.estimate_noise(linear, not is_dynamic)
        if noise.partials is not None and not self.corrects_long_run:
            noise = replace(noise, shift=whitening_shift(linear))
        method = replace(self, noise=noise, was_dynamic=is_dynamic)
        return method, replace(sample, panel=linear.panel), linear

    def estimate_noise(
        self, linear: LeastSquares, may_whiten: bool
    ) -> tuple[NoiseModel, LeastSquares]:
        return estimate_noise(linear, self.spec.noise, may_whiten)

    def is_dynamic(self, sample: Sample, loss: Loss) -> bool:
        """Whether the outcome's past is among the regressors."""
        if has_lagged_outcome(self.spec.terms, sample.user_panel):
            return True
        if isinstance(loss, LeastSquares) and not len(sample.panel.y):  # the workers have the rows
            if self.was_dynamic is not None:
                return self.was_dynamic
            return any(loss.by_rows(partial(_is_dynamic, self.spec.terms)))
        return False

    def with_factors(self, grouped: GroupFit) -> GroupFit:
        """The fit with any factors that were estimated before the loss was built."""
        return grouped

    def count_factors(self, panel: Panel, most: int) -> int:
        return count_factors(self.linear(panel), most, self.spec.n_factors == "paper")

    def loss(self, panel: Panel, settings: Settings, linear: LinearLoss | None = None) -> Loss:
        """The loss that classifies."""
        if self.spec.family != "gaussian":
            return family_loss(self.spec, panel)
        linear = linear or self.linear(panel)
        if self.spec.n_group_factors:
            return GroupFactorModel(linear, self.spec.n_group_factors)
        return (
            FactorModel(linear, self.n_factors, self.corrects_long_run)
            if self.n_factors
            else linear
        )

    def sorting(self, loss: Loss) -> Tempered:
        """The loss by which units are sorted into groups, and the groups counted.

        A noise model has put the units on one footing, and ``scale=None`` follows the papers.
        """
        if self.noise is not None or self.spec.scale is None:
            return Tempered(loss)
        return tempered(loss)

    def estimator(self, options: FitOptions) -> Estimator:
        weighting = options.moment_variance if options.settings == GMMSteps(2) else None
        return partial(_reweighted, weighting, options.clusters)

    def check(self, sample: Sample, options: FitOptions) -> None:
        """Refuse options that this sample cannot support."""
        if options.n_groups is not None and max(options.n_groups) > sample.panel.n_active:
            what = "entities" if self.spec.classify_by is None else "nests"
            raise PanelDataError(
                f"n_groups={max(options.n_groups)} exceeds the {sample.panel.n_active} usable "
                f"{what}. Ask for fewer groups."
            )
        if isinstance(options.covariance, DriscollKraay) and self.spec.time is None:
            raise ValueError("Driscoll-Kraay errors need to know the periods. Pass time=.")
        if isinstance(options.covariance, DriscollKraay) and options.covariance.bandwidth:
            check_period_bandwidth(options.covariance.bandwidth, len(sample.periods))


def _is_dynamic(terms: Terms, loss: Loss) -> bool:
    return has_lagged_outcome(terms, loss.panel)


def _reweighted(weighting: str | None, clusters: Sequence[Array], loss: Loss) -> Loss:
    if loss.panel.instruments is None or (weighting is None and loss.panel.lag_ranks is None):
        return loss
    return pooled_gmm(loss.panel.clustered_by(clusters), weighting)


def screened(reader: "Reader", method: Method, blocks_apart: bool) -> tuple[Sample, LinearLoss]:
    """Omit absorbed columns, condition the rest, mark unclassifiable units, and check
    identification.
    """
    source = reader.source
    sample, linear = reader.read(method)
    collinearity = CollinearityCheck(source, sample, linear)
    if absorbed := collinearity.absorbed():
        source.learn(omitted=tuple(absorbed))
        sample, linear = reader.read(method)
        collinearity = CollinearityCheck(source, sample, linear)
    panel = sample.panel.with_unclassifiable(screening.unclassifiable(linear))
    basis = collinearity.basis(blocks_apart)
    sample = replace(sample, panel=panel).in_basis(basis)
    if basis is not None or panel.unclassifiable is not None:
        linear = reader.linear(method, sample)
    screening.check_identified(linear, sample.names)
    check_traits(sample)
    return sample, linear


class Reader(Protocol):
    """Where the rows are; see ``readers``."""

    is_distributed: bool

    @property
    def source(self) -> Source: ...

    def read(self, method: Method) -> tuple[Sample, LinearLoss]:
        """The sample without the entities that say nothing, and the linear loss on it."""

    def linear(self, method: Method, sample: Sample) -> LinearLoss: ...

    def loss(
        self, method: Method, sample: Sample, settings: Settings, linear: LinearLoss | None = None
    ) -> Loss: ...

    def scores(self, loss: Loss, grouped: GroupFit) -> Scores: ...
