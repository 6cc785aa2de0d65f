"""The models' docstrings: each parameter is described once, and shown where it applies."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from functools import wraps
from types import FunctionType
from typing import Any

from panelgroups import _checks
from panelgroups.core.registry import OPTIONAL, ModelSpec

_ARRAYS = """\
endog : array_like
    The outcome, one value per entity and period.
exog : array_like or None
    Regressors with group-specific coefficients, without a constant.
entity, time : array_like, optional
    Labels by row. A two-level index on ``endog`` supplies both.
**options
    The options of :meth:`from_formula`, with arrays in place of terms and column names.
    ``endogenous`` and ``instruments`` take the two sides of ``[x ~ z]``.
"""
_MODEL_OPTIONS = """\
formula : str
    A patsy formula whose right-hand terms have group-specific coefficients.
    ``L(x, k)``, ``D(x, k)`` and ``F(x, k)`` are the lag, difference and lead within
    an entity, and respect gaps in time. ``[x ~ z1 + z2]`` makes ``x`` endogenous.
    ``vary(x, by=u, df=None, degree=3)`` makes its coefficient a spline in ``u``.
data : DataFrame
    One row per entity and period, in pandas, polars, or Dask where the model
    supports it. It is never changed.
entity : str or list of str, optional
    The column or index level of the entities. A two-level index supplies this and ``time``.
time : str, optional
    That of the periods. Without it, row order within an entity is time order.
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
cce_lags : int, default 0
    Lags of those means, which a lagged outcome calls for: about the cube root of the
    periods (Chudik and Pesaran, 2015). The first periods are lost.
trend : bool, default False
    An entity-specific linear trend.
weights : str, optional
    Column of observation weights. Rows of weight zero are dropped.
classify_by : str, optional
    Column that nests the entities: effects per entity, one label per nest.
family : {"gaussian", "probit", "logit", "poisson", "tobit", "huber"}, default "gaussian"
    The outcome's distribution, or Huber's robust loss.
offset : str, optional
    A column that is added to a likelihood's predictor.
exposure : str, optional
    For counts, a column whose logarithm is added to it.
lower : float, optional
    The tobit's lower censoring point; zero if neither is given.
upper : float, optional
    The tobit's upper censoring point.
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
"""
_FIT_OPTIONS = """\
n_groups : int or sequence of int, optional
    The number of groups, or numbers to choose from. By default the search goes up from
    one until the criterion has failed to improve twice in a row.
groups : Series or mapping, optional
    Known labels by entity; no classification takes place.
ic : {"icl", "paper"}, default "icl"
    The criterion that chooses among the candidates.
ic_penalty : float, optional
    The charge per coefficient in the paper's criterion. Giving it selects that criterion.
refine : bool, default False
    After classifying, move entities and refit until none fits better elsewhere.
cov_type : str, default "cluster"
    Or "hac", "driscoll-kraay", "robust", "unadjusted" or "bootstrap".
cov_kwds : dict, optional
    ``clusters`` for "cluster"; ``kernel`` and ``bandwidth`` for "hac" and
    "driscoll-kraay"; ``reps``, ``method`` and ``reclassify`` for "bootstrap".
bias_correction : {"jackknife", "analytical"}, optional
    Removes the bias of order 1/T that entity effects cause.
gmm_steps : {1, 2}, default 1
    With instruments: refit by two-stage least squares, or with estimated optimal weights.
rng : int or numpy.random.Generator, default 0
    The source of all randomness.
n_jobs : int, default 1
    joblib workers. The result does not depend on it.
progress : bool, optional
    Show a progress bar. By default one appears when the work runs long.
penalty : None
    This model has no penalty.
assign : {"nearest", "relative", "loss"}
    Where an entity goes that is not fused exactly: to the nearest centre, to the least
    distance over the centre's norm, or to the best fit.
max_iter : int, default 2000
    Most sweeps over the centres.
tol : float, optional
    Stop when the centres' squared movement is below this share of their dispersion.
"""
# The feature that a model must support for an option to apply, where its name is another.
_NEEDS = {
    "entity_effects": "no entity effects",
    "transform": "difference",
    "gmm_steps": "instruments",
    **dict.fromkeys(("offset", "exposure", "lower", "upper"), "family"),
}
_VALUES = {
    "time_effects": {"time paths": '"group"'},
    "scale": {"own units": '"entity"', "raw units": "None"},
    "bias_correction": {"analytical": '"analytical"'},
}


def document(model: type[Any], spec: ModelSpec) -> None:
    """Complete the docstrings of a model's class, ``from_formula`` and ``fit``."""
    about = inspect.cleandoc(model.__doc__ or spec.title).replace("%(arrays)s", _ARRAYS.strip())
    model.__doc__ = about
    sections = _sections(about)
    examples = sections.get("Examples")
    creating = _own_copy(model.from_formula.__func__)
    own = _entries(sections.get("Parameters", "")) | _entries(
        _sections(creating.__doc__).get("Parameters", "")
    )
    for name in ("entity", "time"):  # the class describes them as arrays
        own.pop(name, None)
    creating.__doc__ = _assembled(
        {
            "": sections[""],
            "Parameters": _parameters(creating, _entries(_MODEL_OPTIONS) | own, spec),
            "Returns": f"{model.__name__}\n    The model, ready for ``fit``.",
            "Raises": "PanelDataError\n    If the data cannot support the model.",
            "Notes": sections.get("Notes"),
            "Examples": examples,
        }
    )
    model.from_formula = classmethod(creating)
    fitting = _sections(model.fit.__doc__)
    entries = _entries(_FIT_OPTIONS) | _entries(fitting.get("Parameters", ""))
    returns = fitting.get("Returns", spec.results.__name__)
    if "\n" not in returns:
        returns += "\n    The groups, their coefficients and their inference."
    model.fit.__doc__ = _assembled(
        {
            "": fitting[""],
            "Parameters": _parameters(model.fit, entries, spec),
            "Returns": returns,
            "Examples": examples,
        }
    )


def _own_copy(method: Callable[..., Any]) -> Callable[..., Any]:
    """An inherited ``from_formula`` needs a docstring of its own, and no further stack frame."""
    plain = inspect.unwrap(method)
    copy = FunctionType(
        plain.__code__, plain.__globals__, None, plain.__defaults__, plain.__closure__
    )
    copy.__kwdefaults__ = plain.__kwdefaults__
    wraps(plain)(copy)
    del copy.__wrapped__  # type: ignore[attr-defined]
    return _checks.suggesting(copy)


def _sections(docstring: str | None) -> dict[str, str]:
    """By heading; the text before the first is under the empty one."""
    first, *others = re.split(r"\n+(\w+)\n-{3,}\n", inspect.cleandoc(docstring or ""))
    return {"": first, **dict(zip(others[::2], others[1::2]))}


def _assembled(sections: Mapping[str, str | None]) -> str:
    parts = [
        f"{heading}\n{'-' * len(heading)}\n{text}" if heading else text
        for heading, text in sections.items()
        if text
    ]
    return "\n\n".join(parts) + "\n"


def _entries(text: str) -> dict[str, str]:
    """A section's entries by name, each with its type and description."""
    found: dict[str, str] = {}
    for names, rest in re.findall(r"(?m)^([\w, ]+?) : (.*(?:\n    .*)*)", text):
        found |= {name: f"{name} : {rest}" for name in names.split(", ")}
    return found


def _parameters(function: Callable[..., Any], entries: Mapping[str, str], spec: ModelSpec) -> str:
    lines = []
    for name in list(inspect.signature(function).parameters)[1:]:
        entry = entries.get(name, f"{name} : object\n    See the model.")
        needed = _NEEDS.get(name, name)
        if needed in OPTIONAL and needed not in spec.supports:
            lines.append(f"{name} : optional\n    Not supported by this model.")
            continue
        refused = [v for need, v in _VALUES.get(name, {}).items() if need not in spec.supports]
        if refused:
            entry += "\n" + textwrap.indent(f"This model refuses {' and '.join(refused)}.", "    ")
        lines.append(entry)
    return "\n".join(lines)
