"""Which attribute of which class each field of the format stands for.

A class or an attribute that is renamed changes here, and in no file.
"""

from typing import Any, cast

import pandas as pd

from panelgroups._checks import plain
from panelgroups.core.assignment import Assignment, Entities
from panelgroups.core.coefficients import Coefficient, Coefficients
from panelgroups.core.derived import Derived, Description
from panelgroups.core.options import FitOptions, GMMSteps, Quantiles
from panelgroups.core.registry import ModelSpec, model_names, model_spec
from panelgroups.core.search import Scored, Search
from panelgroups.data.encoder import EncoderState
from panelgroups.data.formula.splines import Curve
from panelgroups.data.formula.terms import Spec, Terms
from panelgroups.data.frame.time import TimeAxis
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.basis import Basis
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.estimators.additive import Additive
from panelgroups.estimators.breaks.problem import BreakDates
from panelgroups.estimators.by_mixture.problem import Placement
from panelgroups.estimators.clubs.problem import Clubs
from panelgroups.estimators.cointegration import Cointegration
from panelgroups.estimators.distributed.moments import MomentPanel, MomentSample
from panelgroups.estimators.error_correction import ReducedRank
from panelgroups.estimators.event_study.problem import EventPlacement
from panelgroups.estimators.latent_classes.design import Variant
from panelgroups.estimators.latent_classes.estimates import ClassFit, SpreadFit
from panelgroups.estimators.markov.problem import StateFit
from panelgroups.estimators.mixture.estimation import MixtureEstimate
from panelgroups.estimators.mixture.method import MixtureMethod
from panelgroups.estimators.network.design import PeerEstimate, PeerStatistics
from panelgroups.estimators.network.links import Links
from panelgroups.estimators.network.nodes import Nodes
from panelgroups.estimators.pmg.problem import Adjustment
from panelgroups.estimators.quantile import CheckLoss
from panelgroups.estimators.regression.fit import CachedStatistics, Estimate
from panelgroups.estimators.regression.method import Method
from panelgroups.estimators.thresholds.problem import Thresholds
from panelgroups.exceptions import StorageError
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.grouping.classifiers.fusion import FusionClassifier
from panelgroups.grouping.classifiers.kmeans import CheckLossKMeans, KMeansClassifier
from panelgroups.grouping.criteria import Classification, ClassifierSearch
from panelgroups.grouping.mixture.reparametrisation import MixtureFit
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.inference.bootstrap import Bootstrap, Draws
from panelgroups.inference.covariance.kinds import (
    HAC,
    Clustered,
    DriscollKraay,
    LongRun,
    Robust,
    Unadjusted,
)
from panelgroups.inference.instruments import InstrumentTests
from panelgroups.io import schema
from panelgroups.io.shapes import Choice, Fields, Later, Maybe, Several, Shape
from panelgroups.losses.cointegration.corrections import LongRunMethod
from panelgroups.losses.noise.model import NoiseModel, Shift
from panelgroups.losses.noise.variances import VariancePrior
from panelgroups.losses.values import GroupFit

_BOUND: dict[Fields, tuple[type, dict[str, str]]] = {}


def _bind(shape: Fields, kind: type, /, **field_by_attribute: str) -> None:
    """The keywords are the attributes whose fields have other names."""
    assert set(field_by_attribute.values()) <= set(shape.fields), kind
    same = {name: name for name in shape.fields if name not in field_by_attribute.values()}
    _BOUND[shape] = kind, same | field_by_attribute


def dump(shape: Shape, value: Any) -> object:
    """As plain values. For a record that has no class, ``value`` is a dict."""
    if isinstance(shape, Maybe):
        return None if value is None else dump(shape.shape, value)
    if isinstance(shape, Later):
        return dump(shape.shape, value)
    if isinstance(shape, Several):
        return [dump(shape.shape, item) for item in value]
    if isinstance(shape, Choice):
        kind = value["kind"] if isinstance(value, dict) else _kind_of(shape, value)
        return {"kind": kind, **cast(dict, dump(shape.kinds[kind], value))}
    if not isinstance(shape, Fields):
        return plain(value)
    if shape in _BOUND:
        value = {field: getattr(value, name) for name, field in _BOUND[shape][1].items()}
    return {name: dump(field, value[name]) for name, field in shape.fields.items()}


def _kind_of(shape: Choice, value: object) -> str:
    """The record bound to the value's class, or that of a plain ``Method``."""
    kinds = {_BOUND[item][0]: name for name, item in shape.kinds.items() if item in _BOUND}
    for kind in type(value).__mro__:
        if kind in kinds and kind in (type(value), Method):
            return kinds[kind]
    raise StorageError(f"The file format has no record for a {type(value).__name__}.")


def restore(shape: Shape, value: Any) -> object:
    """From plain values that have been checked against the shape."""
    if isinstance(shape, Maybe):
        return None if value is None else restore(shape.shape, value)
    if isinstance(shape, Later):
        return restore(shape.shape, value)
    if isinstance(shape, Several):
        return tuple(restore(shape.shape, item) for item in value)
    if isinstance(shape, Choice):
        return restore(shape.kinds[value["kind"]], value)
    if not isinstance(shape, Fields):
        return value
    values = {
        name: restore(field, value[name]) for name, field in shape.fields.items() if name in value
    }
    if shape not in _BOUND:
        return values
    kind, attributes = _BOUND[shape]
    if kind is Method:
        kind = known_model(values["name"]).method
    return kind(**{name: values[field] for name, field in attributes.items() if field in values})


def known_model(name: Any) -> ModelSpec:
    if name not in model_names():
        raise StorageError(
            f"The file has the model {name!r:.40}, which this release does not know. Upgrade "
            "panelgroups."
        )
    return model_spec(name)


def _stored_sample(index: pd.Index | int, **parts: Any) -> Sample:
    kind = MomentSample if isinstance(parts["panel"], MomentPanel) else Sample
    return kind(index=pd.RangeIndex(index) if isinstance(index, int) else index, **parts)


_bind(schema.TERMS, Terms)
_bind(schema.SPECIFICATION, Spec)
_bind(schema.VARIANCE_PRIOR, VariancePrior)
_bind(schema.WHITENING_SHIFT, Shift)
_bind(schema.NOISE, NoiseModel, kind="asked_for", partials="partial_autocorrelations")
_METHOD = {"spec": "specification"}
_bind(schema.PLAIN_METHOD, Method, **_METHOD)
_bind(schema.MIXTURE_METHOD, MixtureMethod, **_METHOD)
_bind(schema.QUANTILE_METHOD, CheckLoss, **_METHOD)
_bind(schema.COINTEGRATION, Cointegration, **_METHOD, n_integrated="n_integrated_factors")
_bind(schema.ERROR_CORRECTION, ReducedRank, **_METHOD)
_bind(schema.ADDITIVE, Additive, **_METHOD)
_bind(schema.TIME_AXIS, TimeAxis, known="known_steps")
_bind(
    schema.READING,
    EncoderState,
    omitted="omitted_columns",
    axis="time_axis",
    first_release="as_version_1",
)
_bind(schema.CURVE, Curve, code="term", x="regressor", axis="time_axis")
_bind(schema.NAMES, Names, own="individual")
_bind(schema.BASIS, Basis, outcome="outcome_mean", level="constant")
_bind(
    schema.SAMPLE,
    cast(type, _stored_sample),
    index="frame_index",
    rows="frame_rows",
    level="previous_outcome",
    spreads="entity_spreads",
)
_bind(schema.CLASSO, CLassoClassifier)
_bind(schema.KMEANS, KMeansClassifier)
_bind(schema.FUSION, FusionClassifier)
_bind(schema.CHECK_LOSS_KMEANS, CheckLossKMeans)
_bind(schema.MIXTURE, MixtureClassifier)
_bind(schema.MIXTURE_FIT, MixtureFit, effects="shared_effects")
_bind(schema.MIXTURE_ESTIMATE, MixtureEstimate, shrunken="shrunken_slopes")
_bind(schema.UNADJUSTED, Unadjusted)
_bind(schema.ROBUST, Robust)
_bind(schema.HAC, HAC)
_bind(schema.DRISCOLL_KRAAY, DriscollKraay)
_bind(schema.CLUSTERED, Clustered)
_bind(schema.LONG_RUN, LongRun)
_bind(schema.BOOTSTRAP, Bootstrap)
_bind(schema.GMM_STEPS, GMMSteps)
_bind(schema.QUANTILES, Quantiles, q="reported", every="all")
_bind(schema.LONG_RUN_METHOD, LongRunMethod, name="method")
_bind(schema.OPTIONS, FitOptions, rng="seed", settings="estimator")
_bind(schema.ASSIGNMENT, Assignment)
_bind(schema.CANDIDATE, Classification, coefs="unit_coefficients", maximum="mixture")
_bind(schema.SEARCH, ClassifierSearch)
_bind(
    schema.COEFFICIENTS,
    GroupFit,
    centers="by_group",
    effects="shared_effects",
    identified="is_identified",
    scale="error_scale",
    index="predictor",
)
_bind(schema.DRAWS, Draws)
_bind(schema.ESTIMATE, Estimate, grouped="coefficients", details="mixture")
_bind(schema.INSTRUMENT_TESTS, InstrumentTests)
_bind(
    schema.DIGEST,
    CachedStatistics,
    log_weights="sum_of_log_weights",
    explained="rsquared",
    own_coefs="own_slopes",
)
_bind(schema.DESCRIPTION, Description)
_bind(schema.MARGINS, Derived)
_bind(schema.DERIVED, Derived)
_bind(
    schema.NODES,
    Nodes,
    y="outcome",
    x="regressors",
    outcome="outcome_name",
    rows="frame_rows",
    index="frame_index",
)
_bind(schema.ENTITIES, Entities)
_bind(schema.LABELS, Assignment)
_bind(schema.COEFFICIENT, Coefficient)
_bind(schema.LABELLED_COEFFICIENTS, Coefficients)
_bind(schema.SCORED, Scored)
_bind(schema.SCORED_SEARCH, Search)
_bind(schema.PLACEMENT, Placement)
_bind(schema.EVENT_PLACEMENT, EventPlacement)
_bind(schema.BREAK_DATES, BreakDates)
_bind(schema.THRESHOLDS, Thresholds)
_bind(schema.ADJUSTMENT, Adjustment)
_bind(schema.VARIANT, Variant)
_bind(schema.SPREAD_FIT, SpreadFit)
_bind(schema.STATE_FIT, StateFit)
_bind(schema.CLUBS, Clubs)
_bind(schema.CLASS_FIT, ClassFit, cov="coefs_cov")
_bind(schema.LINKS, Links, code="class_codes")
_bind(schema.PEER_ESTIMATE, PeerEstimate)
_bind(schema.PEER_DIGEST, PeerStatistics, fact_rows="facts", echoes="multipliers")
_PANEL = dict(  # noqa: C408  (attributes as keywords, like the others)
    y="outcome",
    x="grouped",
    own="individual",
    time="step",
    starts="entity_starts",
    unit="unit_of_entity",
    periods="period_steps",
    endogenous="is_endogenous",
    unclassifiable="is_idle",
    variance_dfs="variance_df",
    persistence="partial_autocorrelations",
)
_bind(schema.ROWS, Panel, **_PANEL)
_bind(schema.MOMENTS, MomentPanel, **_PANEL)
