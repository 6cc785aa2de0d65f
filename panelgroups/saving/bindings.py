"""Which attribute of which class each field of the format stands for.

A class or an attribute that is renamed changes here, and in no file.
"""

from typing import Any, cast

import pandas as pd

from panelgroups._checks import plain
from panelgroups.classifiers.classo import CLassoClassifier
from panelgroups.classifiers.fusion import FusionClassifier
from panelgroups.classifiers.kmeans import CheckLossKMeans, KMeansClassifier
from panelgroups.classifiers.mixture import MixtureClassifier
from panelgroups.data.encoder import Lessons
from panelgroups.data.formula.splines import Curve
from panelgroups.data.formula.terms import Spec, Terms
from panelgroups.data.frame.time import TimeAxis
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.basis import Basis
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.distributed.moments import MomentPanel, MomentSample
from panelgroups.estimators.cointegration import LongRunMethod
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
from panelgroups.losses.mixture import MixtureFit
from panelgroups.losses.noise import NoiseModel, Shift
from panelgroups.losses.values import GroupFit
from panelgroups.losses.variances import VariancePrior
from panelgroups.models.additive import Additive
from panelgroups.models.coint import Cointegration
from panelgroups.models.ecm import ReducedRank
from panelgroups.models.quantreg import CheckLoss
from panelgroups.network.links import Links
from panelgroups.network.nodes import Nodes
from panelgroups.network.results import PeerDigest, PeerEstimate
from panelgroups.options import FitOptions, GMMSteps, Quantiles
from panelgroups.pipeline.fit import Digest, Estimate, MixtureEstimate
from panelgroups.pipeline.method import Method
from panelgroups.results.derived import Derived, Description
from panelgroups.selection.assignment import Assignment
from panelgroups.selection.criteria import Candidate
from panelgroups.selection.search import Search
from panelgroups.storage import schema
from panelgroups.storage.shapes import Choice, Maybe, Record, Several, Shape

_BOUND: dict[Record, tuple[type, dict[str, str]]] = {}


def _bind(shape: Record, kind: type, /, **field_by_attribute: str) -> None:
    assert set(field_by_attribute.values()) == set(shape.fields), kind
    _BOUND[shape] = kind, field_by_attribute


def dump(shape: Shape, value: Any) -> object:
    """As plain values. For a record that has no class, ``value`` is a dict."""
    if isinstance(shape, Maybe):
        return None if value is None else dump(shape.shape, value)
    if isinstance(shape, Several):
        return [dump(shape.shape, item) for item in value]
    if isinstance(shape, Choice):
        kinds = {_BOUND[item][0]: name for name, item in shape.kinds.items() if item in _BOUND}
        kind = value["kind"] if isinstance(value, dict) else kinds[type(value)]
        return {"kind": kind, **cast(dict, dump(shape.kinds[kind], value))}
    if not isinstance(shape, Record):
        return plain(value)
    if shape in _BOUND:
        value = {field: getattr(value, name) for name, field in _BOUND[shape][1].items()}
    return {name: dump(field, value[name]) for name, field in shape.fields.items()}


def restore(shape: Shape, value: Any) -> object:
    """From plain values that have been checked against the shape."""
    if isinstance(shape, Maybe):
        return None if value is None else restore(shape.shape, value)
    if isinstance(shape, Several):
        return tuple(restore(shape.shape, item) for item in value)
    if isinstance(shape, Choice):
        return restore(shape.kinds[value["kind"]], value)
    if not isinstance(shape, Record):
        return value
    values = {name: restore(field, value[name]) for name, field in shape.fields.items()}
    if shape not in _BOUND:
        return values
    kind, attributes = _BOUND[shape]
    return kind(**{name: values[field] for name, field in attributes.items()})


def _stored_sample(index: pd.Index | int, **parts: Any) -> Sample:
    kind = MomentSample if isinstance(parts["panel"], MomentPanel) else Sample
    return kind(index=pd.RangeIndex(index) if isinstance(index, int) else index, **parts)


_bind(
    schema.TERMS,
    Terms,
    outcome="outcome",
    grouped="grouped",
    common="common",
    individual="individual",
    endogenous="endogenous",
    instruments="instruments",
    intercept="intercept",
    membership="membership",
)
_bind(
    schema.SPECIFICATION,
    Spec,
    terms="terms",
    entity="entity",
    time="time",
    entity_effects="entity_effects",
    time_effects="time_effects",
    absorb="absorb",
    trend="trend",
    weights="weights",
    classify_by="classify_by",
    transform="transform",
    scale="scale",
    missing="missing",
    family="family",
    offset="offset",
    exposure="exposure",
    lower="lower",
    upper="upper",
    n_factors="n_factors",
    noise="noise",
    n_group_factors="n_group_factors",
    cce="cce",
)
_bind(schema.VARIANCE_PRIOR, VariancePrior, df="df", scale="scale")
_bind(schema.WHITENING_SHIFT, Shift, before="before", after="after", pvalue="pvalue")
_bind(
    schema.NOISE,
    NoiseModel,
    kind="asked_for",
    prior="prior",
    partials="partial_autocorrelations",
    log_gain="log_gain",
    shift="shift",
)
_METHOD = {"name": "name", "spec": "specification", "n_factors": "n_factors", "noise": "noise"}
_bind(schema.PLAIN_METHOD, Method, **_METHOD)
_bind(schema.QUANTILE_METHOD, CheckLoss, **_METHOD)
_bind(schema.COINTEGRATION, Cointegration, **_METHOD, n_integrated="n_integrated_factors")
_bind(schema.ERROR_CORRECTION, ReducedRank, **_METHOD, lags="lags", rank="rank")
_bind(schema.ADDITIVE, Additive, **_METHOD, functions="functions")
_bind(
    schema.TIME_AXIS,
    TimeAxis,
    calendar="calendar",
    origin="origin",
    step="step",
    known="known_steps",
)
_bind(
    schema.READING,
    Lessons,
    left_out="left_out",
    omitted="omitted_columns",
    axis="time_axis",
    first_release="as_version_1",
)
_bind(
    schema.CURVE,
    Curve,
    code="term",
    x="regressor",
    by="by",
    knots="knots",
    degree="degree",
    rotation="rotation",
    deciles="deciles",
    axis="time_axis",
)
_bind(
    schema.NAMES,
    Names,
    outcome="outcome",
    grouped="grouped",
    common="common",
    own="individual",
    instruments="instruments",
    outcome_levels="outcome_levels",
    curves="curves",
    traits="traits",
    omitted="omitted",
)
_bind(
    schema.BASIS,
    Basis,
    matrix="matrix",
    means="means",
    outcome="outcome_mean",
    level="constant",
    as_offset="as_offset",
)
_bind(
    schema.SAMPLE,
    cast(type, _stored_sample),
    panel="panel",
    names="names",
    entities="entities",
    units="units",
    periods="periods",
    index="frame_index",
    rows="frame_rows",
    dropped="dropped",
    n_incomplete="n_incomplete",
    level="previous_outcome",
    spreads="entity_spreads",
    basis="basis",
)
_bind(
    schema.CLASSO,
    CLassoClassifier,
    assign="assign",
    max_iter="max_iter",
    tol="tol",
    default_assign="default_assign",
)
_bind(schema.KMEANS, KMeansClassifier, n_init="n_init", patience="patience")
_bind(
    schema.FUSION,
    FusionClassifier,
    min_group_frac="min_group_frac",
    kappa="kappa",
    neighbors="neighbors",
    max_iter="max_iter",
    tol="tol",
)
_bind(schema.CHECK_LOSS_KMEANS, CheckLossKMeans, n_init="n_init")
_bind(
    schema.MIXTURE,
    MixtureClassifier,
    noise="noise",
    spread="spread",
    n_init="n_init",
    max_iter="max_iter",
)
_bind(
    schema.MIXTURE_FIT,
    MixtureFit,
    centers="centers",
    common="common",
    effects="shared_effects",
    logits="logits",
    spread="spread",
    llf="llf",
    bic="bic",
)
_bind(
    schema.MIXTURE_ESTIMATE,
    MixtureEstimate,
    fit="fit",
    shares="shares",
    logit_cov="logit_cov",
    shrunken="shrunken_slopes",
)
_bind(schema.UNADJUSTED, Unadjusted)
_bind(schema.ROBUST, Robust)
_bind(schema.HAC, HAC, kernel="kernel", bandwidth="bandwidth")
_bind(schema.DRISCOLL_KRAAY, DriscollKraay, kernel="kernel", bandwidth="bandwidth")
_bind(schema.CLUSTERED, Clustered, codes="codes", by="by")
_bind(schema.LONG_RUN, LongRun, kernel="kernel", bandwidth="bandwidth", debiased="debiased")
_bind(schema.BOOTSTRAP, Bootstrap, reps="reps", method="method", reclassify="reclassify")
_bind(schema.GMM_STEPS, GMMSteps, steps="steps")
_bind(schema.QUANTILES, Quantiles, q="reported", every="all")
_bind(
    schema.LONG_RUN_METHOD,
    LongRunMethod,
    name="method",
    leads="leads",
    lags="lags",
    kernel="kernel",
    bandwidth="bandwidth",
)
_bind(
    schema.OPTIONS,
    FitOptions,
    n_groups="n_groups",
    penalty="penalty",
    ic="ic",
    ic_penalty="ic_penalty",
    refine="refine",
    covariance="covariance",
    bias_correction="bias_correction",
    rng="seed",
    n_jobs="n_jobs",
    progress="progress",
    settings="estimator",
)
_bind(schema.ASSIGNMENT, Assignment, labels="labels", probabilities="probabilities")
_bind(
    schema.CANDIDATE,
    Candidate,
    n_groups="n_groups",
    penalty="penalty",
    assignment="assignment",
    centers="centers",
    converged="converged",
    icl="icl",
    paper="paper",
    coefs="unit_coefficients",
    mixture="mixture",
)
_bind(
    schema.SEARCH,
    Search,
    candidates="candidates",
    criterion="criterion",
    inflation="inflation",
    counts="counts",
    variance_df="variance_df",
)
_bind(
    schema.COEFFICIENTS,
    GroupFit,
    labels="labels",
    centers="by_group",
    common="common",
    effects="shared_effects",
    objective="objective",
    identified="is_identified",
    converged="converged",
    scale="error_scale",
    factors="factors",
    index="predictor",
)
_bind(
    schema.DRAWS,
    Draws,
    params="params",
    counts="counts",
    n_failed="n_failed",
    method="method",
    reclassified="reclassified",
)
_bind(
    schema.ESTIMATE,
    Estimate,
    grouped="coefficients",
    params="params",
    cov="cov",
    cov_description="cov_description",
    penalized="penalized",
    converged="converged",
    draws="draws",
    notes="notes",
    probabilities="probabilities",
    mixture="mixture",
    df="df",
)
_bind(
    schema.INSTRUMENT_TESTS,
    InstrumentTests,
    j="j",
    df="df",
    f_stats="f_stats",
    partial_r2="partial_r2",
)
_bind(
    schema.DIGEST,
    Digest,
    ssr="ssr",
    df_resid="df_resid",
    log_weights="sum_of_log_weights",
    n_better_elsewhere="n_better_elsewhere",
    own_slopes="own_slopes",
    time_paths="time_paths",
    instrument_tests="instrument_tests",
    n_censored="n_censored",
    n_rows_used="n_rows_used",
    explained="rsquared",
)
_bind(
    schema.DESCRIPTION,
    Description,
    title="title",
    outcome="outcome",
    nobs="nobs",
    df_resid="df_resid",
    notes="notes",
)
_bind(
    schema.DERIVED,
    Derived,
    description="description",
    names="names",
    n_grouped="n_grouped",
    params="params",
    cov="cov",
    df="df",
    draws="draws",
)
_bind(
    schema.NODES,
    Nodes,
    y="outcome",
    x="regressors",
    outcome="outcome_name",
    names="names",
    intercept="intercept",
    rows="frame_rows",
    index="frame_index",
    dropped="dropped",
    terms="terms",
)
_bind(
    schema.LINKS,
    Links,
    n_nodes="n_nodes",
    source="source",
    target="target",
    weight="weight",
    code="class_codes",
    classes="classes",
    notes="notes",
)
_bind(
    schema.PEER_ESTIMATE,
    PeerEstimate,
    params="params",
    cov="cov",
    fitted="fitted",
    cov_type="cov_type",
    converged="converged",
    notes="notes",
    seed="seed",
    instruments="instruments",
)
_bind(
    schema.PEER_DIGEST, PeerDigest, nobs="nobs", ssr="ssr", fact_rows="facts", echoes="multipliers"
)
_PANEL = dict(  # noqa: C408  (attributes as keywords, like the others)
    y="outcome",
    x="grouped",
    common="common",
    own="individual",
    time="step",
    starts="entity_starts",
    unit="unit_of_entity",
    periods="period_steps",
    entity_effects="entity_effects",
    time_effects="time_effects",
    intercept="intercept",
    differenced="differenced",
    weights="weights",
    offset="offset",
    instruments="instruments",
    endogenous="is_endogenous",
    lag_ranks="lag_ranks",
    absorbed="absorbed",
    system="system",
    idle="is_idle",
    traits="traits",
    variances="variances",
    freedom="variance_df",
    persistence="partial_autocorrelations",
    omitted="omitted",
)
_bind(schema.ROWS, Panel, **_PANEL)
_bind(schema.MOMENTS, MomentPanel, **_PANEL, grams="grams", ranks="ranks", sums="sums")
