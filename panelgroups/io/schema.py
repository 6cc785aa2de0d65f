"""Format version 4: every field of a stored result, by its literal name and type.

These names belong to the format and to no class. They never change; a release that needs others
raises the version. It marks new fields as ``Later``, or migrates. Rows are sorted by unit, entity
and time. Where a result was saved without its data, the arrays by row are empty.
"""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd
from scipy import sparse

from panelgroups.io.shapes import Choice, Fields, Later, Maybe, Numbers, Several, Shape, record

VECTOR, MATRIX, STACK = (Numbers("f", ndim) for ndim in (1, 2, 3))
CODES = Numbers("i", 1)
MARKS = Numbers("b", 1)
TEXTS = Several(str)
PRODUCTS = Several(TEXTS)  # terms, each the product of some factors
GROUP_NAMES = Later(Maybe(Several(Hashable)))  # the labels that were given for the groups
TIME_EFFECTS = (False, True, "group")

# The model

TERMS = record(
    outcome=PRODUCTS,
    grouped=PRODUCTS,
    common=PRODUCTS,
    individual=PRODUCTS,
    endogenous=PRODUCTS,
    instruments=PRODUCTS,
    intercept=bool,
    membership=PRODUCTS,
)
NOISE_KIND = (None, "heteroskedastic", "autoregressive", "auto")
SPECIFICATION = record(
    terms=TERMS,
    entity=Several(Hashable),
    time=Hashable,
    entity_effects=bool,
    time_effects=TIME_EFFECTS,
    absorb=Several(Hashable),
    trend=bool,
    weights=Hashable,
    classify_by=Hashable,
    transform=("within", "difference"),
    scale=("pooled", "entity", None),
    missing=("drop", "raise"),
    family=str,
    offset=Hashable,
    exposure=Hashable,
    lower=Maybe(float),
    upper=Maybe(float),
    n_factors=(int, "auto", "paper"),
    noise=NOISE_KIND,
    n_group_factors=int,
    cce=bool,
    cce_lags=Later(int),
)
VARIANCE_PRIOR = record(df=float, scale=float)
WHITENING_SHIFT = record(before=VECTOR, after=VECTOR, pvalue=float)
NOISE = record(
    asked_for=NOISE_KIND,
    prior=VARIANCE_PRIOR,
    partial_autocorrelations=Maybe(VECTOR),
    log_gain=float,
    shift=Maybe(WHITENING_SHIFT),
    n_quiet=Later(int),
)
_METHOD: dict[str, Shape] = {
    "specification": SPECIFICATION,
    "n_factors": int,
    "noise": Maybe(NOISE),
}
PLAIN_METHOD = record(name=str, **_METHOD)
MIXTURE_METHOD = record(name=("mixture",), **_METHOD, factors=Maybe(MATRIX))
QUANTILE_METHOD = record(name=("grouped_quantreg",), **_METHOD)
COINTEGRATION = record(
    name=("coint",), **_METHOD, n_integrated_factors=int, counts_integrated=Later(bool)
)
ERROR_CORRECTION = record(name=("ecm",), **_METHOD, lags=int, rank=int, chooses_lags=Later(bool))
ADDITIVE = record(name=("additive",), **_METHOD, functions=TEXTS)
METHOD = Choice(
    {
        "plain": PLAIN_METHOD,
        "mixture": MIXTURE_METHOD,
        "quantile": QUANTILE_METHOD,
        "cointegration": COINTEGRATION,
        "error correction": ERROR_CORRECTION,
        "additive": ADDITIVE,
    }
)
TIME_AXIS = record(calendar=str, origin=float, step=float, known_steps=Maybe(pd.Series))
# What the formula may use besides columns. Whether it is trusted is never stored.
VARIABLES = record(values=dict, numpy_aliases=TEXTS, not_stored=TEXTS)
READING = record(
    left_out=Maybe(pd.Series), omitted_columns=TEXTS, time_axis=Maybe(TIME_AXIS), as_version_1=bool
)
DATA = record(frame=pd.DataFrame, variables=VARIABLES, reading=READING)

# The sample

_PANEL: dict[str, Shape] = {
    "outcome": VECTOR,
    "grouped": MATRIX,
    "common": MATRIX,
    "individual": MATRIX,
    "step": CODES,
    "entity_starts": CODES,
    "unit_of_entity": CODES,
    "period_steps": CODES,
    "entity_effects": bool,
    "time_effects": TIME_EFFECTS,
    "intercept": bool,
    "differenced": bool,
    "weights": Maybe(VECTOR),
    "offset": Maybe(VECTOR),
    "instruments": Maybe(MATRIX),
    "is_endogenous": Maybe(MARKS),
    "lag_ranks": Maybe(CODES),
    "absorbed": Maybe(sparse.csr_array),
    "system": Maybe(MATRIX),
    "is_idle": Maybe(MARKS),
    "omitted": Maybe(MATRIX),
    "traits": Maybe(MATRIX),
    "variances": Maybe(VECTOR),
    "variance_df": Maybe(VECTOR),
    "partial_autocorrelations": Maybe(VECTOR),
}
ROWS = record(**_PANEL)
MOMENTS = record(**_PANEL, grams=STACK, ranks=CODES, sums=MATRIX)  # of a Dask frame, by entity
CURVE = record(
    term=str,
    regressor=str,
    by=str,
    knots=VECTOR,
    degree=int,
    rotation=MATRIX,
    deciles=VECTOR,
    time_axis=Maybe(TIME_AXIS),
)
NAMES = record(
    outcome=str,
    grouped=TEXTS,
    common=TEXTS,
    individual=TEXTS,
    instruments=TEXTS,
    outcome_levels=TEXTS,
    curves=Several(CURVE),
    omitted=TEXTS,
    traits=TEXTS,
)
BASIS = record(matrix=MATRIX, means=VECTOR, outcome_mean=float, constant=VECTOR, as_offset=bool)
SAMPLE = record(
    panel=Choice({"rows": ROWS, "moments": MOMENTS}),
    names=NAMES,
    entities=pd.Index,
    units=pd.Index,
    periods=pd.Index,
    frame_index=(int, pd.Index),  # a number stands for that many rows, numbered from zero
    frame_rows=CODES,
    dropped=pd.Series,
    n_incomplete=int,
    previous_outcome=Maybe(VECTOR),
    entity_spreads=Maybe(MATRIX),
    basis=Maybe(BASIS),
)
MODEL = record(formula=Maybe(str), method=METHOD, on_dask=bool, data=Maybe(DATA), sample=SAMPLE)

# A fit

CLASSO = record(assign=str, max_iter=int, tol=Maybe(float), default_assign=str)
KMEANS = record(n_init=Maybe(int), patience=Maybe(int))
FUSION = record(
    min_group_frac=float, kappa=float, neighbors=(int, "all", None), max_iter=int, tol=float
)
CHECK_LOSS_KMEANS = record(n_init=int)
MIXTURE = record(noise=NOISE, spread=("auto", True, False), n_init=int, max_iter=int)
CLASSIFIER = Choice(
    {
        "classo": CLASSO,
        "kmeans": KMEANS,
        "fusion": FUSION,
        "quantile kmeans": CHECK_LOSS_KMEANS,
        "mixture": MIXTURE,
    }
)
_WINDOW: dict[str, Shape] = {"kernel": ("bartlett", "parzen", "qs"), "bandwidth": Maybe(float)}
UNADJUSTED = record()
ROBUST = record()
HAC = record(**_WINDOW)
DRISCOLL_KRAAY = record(**_WINDOW)
CLUSTERED = record(codes=Several(CODES), by=Maybe(str))
LONG_RUN = record(**_WINDOW, debiased=bool)
BOOTSTRAP = record(reps=int, method=("pairs", "wild"), reclassify=Maybe(bool))
COVARIANCE = Choice(
    {
        "unadjusted": UNADJUSTED,
        "robust": ROBUST,
        "cluster": CLUSTERED,
        "hac": HAC,
        "driscoll-kraay": DRISCOLL_KRAAY,
        "long-run": LONG_RUN,
        "bootstrap": BOOTSTRAP,
    }
)
GMM_STEPS = record(steps=(1, 2))
QUANTILES = record(reported=float, all=Several(float))
LONG_RUN_METHOD = record(
    method=("dols", "fmols", "ols", "cup", "fm", "bc"),
    leads=int,
    lags=int,
    has_given_shifts=Later(bool),
    **_WINDOW,
)
CRITERION = ("icl", "paper", "bic")
OPTIONS = record(
    n_groups=Maybe(Several(int)),
    penalty=Maybe(Several(float)),
    ic=CRITERION,
    ic_penalty=Maybe(float),
    refine=bool,
    covariance=COVARIANCE,
    bias_correction=(None, "jackknife", "analytical"),
    seed=int,
    n_jobs=int,
    progress=Maybe(bool),
    estimator=Maybe(
        Choice({"gmm": GMM_STEPS, "quantiles": QUANTILES, "long-run": LONG_RUN_METHOD})
    ),
)
ASSIGNMENT = record(labels=CODES, probabilities=Maybe(MATRIX))
MIXTURE_FIT = record(
    centers=MATRIX,
    common=VECTOR,
    shared_effects=VECTOR,
    logits=MATRIX,
    spread=Maybe(MATRIX),
    llf=float,
    bic=float,
    shape=Later(Maybe(str)),
    variance=Later(float),
    n_starts=Later(int),
    n_best_starts=Later(int),
    smallest_share=Later(float),
)
CANDIDATE = record(
    n_groups=int,
    penalty=float,
    assignment=ASSIGNMENT,
    centers=MATRIX,
    converged=bool,
    icl=float,
    paper=float,
    unit_coefficients=Maybe(MATRIX),
    mixture=Maybe(MIXTURE_FIT),
)
SEARCH = record(
    candidates=Several(CANDIDATE),
    criterion=CRITERION,
    inflation=float,
    counts=Maybe(Several(int)),
    variance_df=float,
)
COEFFICIENTS = record(
    labels=CODES,
    by_group=MATRIX,
    common=VECTOR,
    shared_effects=VECTOR,
    objective=float,
    is_identified=MARKS,
    converged=bool,
    error_scale=float,
    factors=(None, MATRIX, STACK),  # common ones, or a matrix for each group
    predictor=Maybe(VECTOR),
)
DRAWS = record(
    params=MATRIX, counts=Numbers("i", 2), n_failed=int, method=("pairs", "wild"), reclassified=bool
)
MIXTURE_ESTIMATE = record(fit=MIXTURE_FIT, shares=VECTOR, logit_cov=MATRIX, shrunken_slopes=MATRIX)
ESTIMATE = record(
    coefficients=COEFFICIENTS,
    params=VECTOR,
    cov=MATRIX,
    cov_description=str,
    penalized=MATRIX,
    converged=bool,
    draws=Maybe(DRAWS),
    notes=TEXTS,
    probabilities=Maybe(MATRIX),
    mixture=Maybe(MIXTURE_ESTIMATE),
    df=Maybe(VECTOR),
)
INSTRUMENT_TESTS = record(j=float, df=int, f_stats=VECTOR, partial_r2=VECTOR)
DIGEST = record(
    ssr=float,
    df_resid=int,
    sum_of_log_weights=Maybe(float),
    n_better_elsewhere=int,
    own_slopes=MATRIX,
    time_paths=Maybe(MATRIX),
    instrument_tests=Maybe(Several(INSTRUMENT_TESTS)),
    n_censored=Maybe(int),
    n_rows_used=Maybe(int),
    rsquared=VECTOR,  # of the whole fit, then of each group
)
FIT = record(
    sample=Maybe(SAMPLE),  # None for the model's own
    classifier=Maybe(CLASSIFIER),  # None where the groups were given, but for a mixture
    given_groups=bool,
    group_names=GROUP_NAMES,
    options=OPTIONS,
    search=SEARCH,
    chosen=int,
    estimate=ESTIMATE,
    digest=Maybe(DIGEST),  # only without the data
)

# The interaction models

NODE_DATA = record(
    terms=TERMS, frame=pd.DataFrame, variables=VARIABLES, node=Hashable, as_version_1=bool
)
NODES = record(
    outcome=VECTOR,
    regressors=MATRIX,
    outcome_name=str,
    names=TEXTS,
    intercept=bool,
    frame_rows=CODES,
    frame_index=pd.Index,
    dropped=pd.Series,
    terms=PRODUCTS,
)
LINKS = record(
    n_nodes=int,
    source=CODES,
    target=CODES,
    weight=VECTOR,
    class_codes=CODES,
    classes=TEXTS,
    notes=TEXTS,
)
PEER_ESTIMATE = record(
    params=VECTOR,
    cov=MATRIX,
    fitted=VECTOR,
    cov_type=str,
    converged=bool,
    notes=TEXTS,
    seed=int,
    instruments=TEXTS,
)
PEER_DIGEST = record(nobs=int, ssr=float, facts=Several(TEXTS), multipliers=Maybe(Several(VECTOR)))
_PEERS: dict[str, Shape] = {
    "formula": Maybe(str),
    "data": Maybe(NODE_DATA),
    "nodes": NODES,
    "estimate": PEER_ESTIMATE,
    "digest": Maybe(PEER_DIGEST),
}

# Estimates that stand without their model

DESCRIPTION = record(
    title=str, outcome=str, nobs=int, df_resid=int, notes=TEXTS, group_names=GROUP_NAMES
)
_DERIVED: dict[str, Shape] = {
    "description": DESCRIPTION,
    "names": TEXTS,
    "n_grouped": int,
    "params": VECTOR,
    "cov": MATRIX,
    "df": VECTOR,
    "draws": Maybe(MATRIX),
}
MARGINS = record(**_DERIVED)
DERIVED = record(**_DERIVED, margins=Later(Maybe(MARGINS)))

# Any model that is no regression. Its "arguments", "asked" and "details" are stored as dicts, whose
# fields ``OWN_FIELDS`` names.

ENTITIES = record(
    labels=pd.Index,
    units=pd.Index,
    unit_of=CODES,
    dropped=pd.Series,
    nobs=int,
    weights=Later(Maybe(VECTOR)),
)
LABELS = record(labels=CODES, probabilities=Maybe(MATRIX), rows=Maybe(pd.Index))
COEFFICIENT = record(group=int, term=str, place=Hashable)  # the group of a common one is -1
LABELLED_COEFFICIENTS = record(
    layout=Several(COEFFICIENT),
    params=VECTOR,
    cov=MATRIX,
    cov_type=str,
    description=str,
    df=Maybe(VECTOR),
    draws=Maybe(DRAWS),
)
SCORED = record(n_groups=int, figures=dict, n_empty=int, converged=bool)
SCORED_SEARCH = record(candidates=Several(SCORED), criterion=str, counts=Maybe(Several(int)))
ANY_FIT = record(
    model=str,
    arguments=dict,
    asked=dict,
    data=Maybe(record(frame=pd.DataFrame, variables=VARIABLES)),
    outcome=str,
    entities=ENTITIES,
    assignment=LABELS,
    coefficients=Maybe(LABELLED_COEFFICIENTS),
    search=SCORED_SEARCH,
    chosen=int,
    converged=bool,
    notes=TEXTS,
    details=Maybe(dict),
)


class OwnFields(NamedTuple):
    arguments: Fields  # of ``from_formula``
    asked: Fields  # of ``fit``
    details: Fields | None = None


_KEYS: dict[str, Shape] = {
    "formula": (str, list, tuple),
    "entity": (Hashable, list),
    "time": Hashable,
}
_GROUPS: dict[str, Shape] = {
    "n_groups": (None, int, list),
    "groups": Maybe(pd.Series),
    "group_names": GROUP_NAMES,
    "rng": int,
}
_ERRORS: dict[str, Shape] = {"cov_type": str, "cov_kwds": Maybe(dict)}
_LATER_ERRORS = {name: Later(shape) for name, shape in _ERRORS.items()}
_EFFECTS: dict[str, Shape] = dict.fromkeys(("trend", "absorb", "weights", "missing"), Later(object))
_PLACEMENT: dict[str, Shape] = {"log_densities": MATRIX, "t_ratios": MATRIX, "ratio_dfs": VECTOR}
PLACEMENT = record(**_PLACEMENT)
EVENT_PLACEMENT = record(**_PLACEMENT, strength=float)
BREAK_DATES = record(
    **_PLACEMENT, periods=pd.Index, dates=Several(Several(int)), sets=Several(Several(CODES))
)
THRESHOLDS = record(
    **_PLACEMENT,
    dates=Several(Several(int)),
    values=Several(Several(float)),
    profiles=Several(Several(MATRIX)),
)
ADJUSTMENT = record(
    **_PLACEMENT, terms=TEXTS, coefs=MATRIX, variances=VECTOR, orders=MATRIX, llf=float
)
CLUBS = record(periods=pd.Index, tests=MATRIX, paths=MATRIX, is_merged=bool)
VARIANT = record(
    random=Maybe(TEXTS),
    is_skewed=bool,
    fineness=Several(int),
    shares_follow_totals=bool,
    has_own_errors=Later(bool),
    has_own_scale=Later(bool),
    lacking=Later(Several(TEXTS)),
)
SPREAD_FIT = record(
    terms=TEXTS,
    axes=MATRIX,
    root=MATRIX,
    skew=float,
    shrunken=MATRIX,
    errors=MATRIX,
    scales=Later(Maybe(VECTOR)),
)
CLASS_FIT = record(
    coefs=MATRIX,
    coefs_cov=MATRIX,
    logits=MATRIX,
    logit_cov=MATRIX,
    traits=TEXTS,
    probabilities=MATRIX,
    shares=MATRIX,
    llf=float,
    bic=float,
    n_starts=int,
    n_best_starts=int,
    variant=Later(VARIANT),
    spread=Later(Maybe(SPREAD_FIT)),
    continuum_bic=Later(Maybe(float)),
    terms=Later(Maybe(TEXTS)),
)
STATE_FIT = record(
    coefs=MATRIX,
    logits=VECTOR,
    chain_params=VECTOR,
    chain_cov=MATRIX,
    initial_terms=TEXTS,
    transition_terms=TEXTS,
    path=CODES,
    categories=TEXTS,
    category_chances=MATRIX,
    llf=float,
    n_parameters=int,
    bic=float,
    n_starts=int,
    n_best_starts=int,
)
PLAIN_FIELDS = OwnFields(record(**_KEYS), record(**_GROUPS, **_ERRORS))
# An argument of the type ``object`` is stored as it was given, and checked when it is used.
OWN_FIELDS = {
    "event_study": OwnFields(
        record(
            **_KEYS,
            adoption=Hashable,
            treatment=Hashable,
            window=object,
            anticipation=Later(int),
            family=Later(str),
            exposure=Later(Hashable),
            classify_by=Later(Hashable),
            **_EFFECTS,
        ),
        record(**_GROUPS, **_LATER_ERRORS),
        EVENT_PLACEMENT,
    ),
    "local_projections": OwnFields(
        record(
            **_KEYS,
            shock=object,
            state=Later(Maybe(str)),
            horizons=object,
            lags=int,
            cumulative=object,
            time_effects=object,
            **_EFFECTS,
        ),
        record(**_GROUPS, **_ERRORS, bias_correction=(None, "jackknife")),
        PLACEMENT,
    ),
    "breaks": OwnFields(
        record(
            **_KEYS,
            common=Maybe(str),
            time_effects=object,
            **_EFFECTS,
            level=Later(object),
            cce=Later(object),
            cce_lags=Later(int),
        ),
        record(**_GROUPS, **_LATER_ERRORS, n_breaks=(None, int, list), trim=Later(object)),
        BREAK_DATES,
    ),
    "threshold": OwnFields(
        record(
            **_KEYS,
            by=str,
            common=Maybe(str),
            cce_lags=int,
            **dict.fromkeys(("time_effects", "level", "cce", *_EFFECTS), object),
        ),
        record(**_GROUPS, **_ERRORS, n_thresholds=(None, int, list), trim=object),
        THRESHOLDS,
    ),
    "pmg": OwnFields(
        record(
            **_KEYS,
            short_run=Maybe(str),
            max_lags=int,
            cce_lags=int,
            **dict.fromkeys(("lags", "trend", "cce", "missing"), object),
        ),
        record(**_GROUPS, **_ERRORS, bias_correction=(None, "jackknife")),
        ADJUSTMENT,
    ),
    "clubs": OwnFields(
        record(**_KEYS, smooth=object, missing=Later(str)),
        record(
            trim=object,
            ranking=object,
            sieve=str,
            threshold=object,
            groups=Later(Maybe(pd.Series)),
            group_names=GROUP_NAMES,
        ),
        CLUBS,
    ),
    "markov": OwnFields(
        record(
            **_KEYS,
            family=(str, list, tuple),
            **dict.fromkeys(("common", "initial", "transitions", "zeros"), Maybe(str)),
            **dict.fromkeys(("sampling_weights", "offset", "exposure"), Hashable),
            **dict.fromkeys(("time_effects", "absorb", "lower", "upper"), object),
            trials=(None, int, str),
            missing=str,
        ),
        record(
            n_groups=(None, int, list),
            rng=int,
            **_ERRORS,
            variance=("group", "common"),
            n_init=int,
            max_iter=int,
            ic=("bic", "aic"),
        ),
        STATE_FIT,
    ),
    "latent classes": OwnFields(
        record(
            **_KEYS,
            family=(str, list, tuple),
            zeros=Maybe(str),
            membership=Maybe(str),
            common=Maybe(str),
            entity_effects=object,
            time_effects=object,
            weights=Hashable,
            offset=Hashable,
            exposure=Hashable,
            lower=object,
            upper=object,
            missing=str,
            absorb=Later(object),
            random=Later(Maybe(str)),
            trials=Later((None, int, str)),
            sampling_weights=Later(Hashable),
            dropout=Later(Maybe(str)),
            survival=Later((None, list, tuple)),
        ),
        record(
            **_GROUPS,
            **_ERRORS,
            n_init=int,
            max_iter=int,
            ic=("bic", "icl"),
            spread=Later(("auto", True, False)),
            random=Later(Maybe(str)),
            group_terms=Later((None, list)),
            variance=Later(str),
        ),
        CLASS_FIT,
    ),
}

_FITS: dict[str, Shape] = {"model": MODEL, "fits": Several(FIT)}
RESULTS = Choice(
    {
        "grouped": record(**_FITS),
        "quantiles": record(**_FITS),
        "additive": record(**_FITS, settled=bool),
        "partial effects": record(**_FITS, estimates=VECTOR, cov=MATRIX, terms=TEXTS),
        "fit": ANY_FIT,
        "derived": record(estimates=DERIVED),
        "mean group": record(
            estimates=DERIVED, entities=pd.Index, own_slopes=MATRIX, dropped=pd.Series
        ),
        "network": record(**_PEERS, links=LINKS),
        "group interaction": record(**_PEERS, links=Maybe(LINKS), groups=CODES, normalize=bool),
    }
)
