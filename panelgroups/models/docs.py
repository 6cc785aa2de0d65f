"""Docstring sections that the models share."""

import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_SECTIONS = {
    "arrays": """\
endog : array_like
    The outcome, one value per entity and period.
exog : array_like or None
    Regressors with group-specific coefficients, without a constant.
entity, time : array_like, optional
    Labels by row. A two-level index on ``endog`` supplies both.
**options
    The options of :meth:`from_formula`, with arrays in place of terms and column names.
    ``endogenous`` and ``instruments`` take the two sides of ``[x ~ z]``.
""",
    "others": "groups, ic, ic_penalty, cov_kwds, bias_correction, rng, n_jobs, progress",
    "n_groups": """\
n_groups : int or sequence of int, optional
    The number of groups, or numbers to choose from. By default the search goes up from
    one until the criterion has failed to improve twice in a row.
""",
    "shared": """\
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
""",
}


def documented(target: Documented) -> Documented:
    """Fill ``%(section)s`` markers in a docstring."""
    doc = target.__doc__ or ""
    for key, text in _SECTIONS.items():
        marker = f"%({key})s"
        if marker in doc:
            margin = doc[: doc.index(marker)].rsplit("\n", 1)[-1]
            doc = doc.replace(marker, textwrap.indent(text, margin).strip())
    target.__doc__ = doc
    return target
