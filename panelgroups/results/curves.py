"""Estimated functions with their confidence bands."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.formula.splines import Curve
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.report.columns import Entry
from panelgroups.results.base import LabelledResults

_GRID = 101
_SIMULATIONS = 20_000


def find_curve(curves: tuple[Curve, ...], term: str | None) -> Curve:
    """By the whole term, its regressor or, failing those, the variable that it varies with."""
    if not curves:
        raise ValueError("The model has no curves. Write vary(x, by=u) in the formula.")
    wanted = "".join(str(term).split())
    for key in ("code", "x", "by"):
        found = [c for c in curves if term is None or "".join(getattr(c, key).split()) == wanted]
        if len(found) == 1:
            return found[0]
    known = _checks.listing([curve.code for curve in curves])
    raise ValueError(f"term={term!r} does not pick one curve. Choose from {known}.")


def _coefficients(
    results: LabelledResults, fit: RegressionFit, curve: Curve, group: int
) -> tuple[Array, Array, float]:
    shared = curve.columns[0] in fit.sample.names.common
    names = [name if shared else f"g{group}:{name}" for name in curve.columns]
    at = results.params.index.get_indexer(names)
    cov = np.asarray(results.cov_params())[np.ix_(at, at)]
    return results.params.to_numpy()[at], cov, results.df_inference.iloc[at].min()


def _errors(basis: Array, cov: Array) -> Array:
    return np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", basis, cov, basis), 0))


def _period_labels(fit: RegressionFit, curve: Curve, values: Array) -> pd.Index:
    if curve.axis is None:
        return pd.Index(values)
    periods = fit.sample.panel.periods
    return fit.sample.periods[np.minimum(np.searchsorted(periods, values), len(periods) - 1)]


def curve_frame(
    results: LabelledResults, fit: RegressionFit, curve: Curve, at: Any, alpha: float
) -> pd.DataFrame:
    grid = np.linspace(curve.knots[0], curve.knots[-1], _GRID)
    if at is not None:
        labels = pd.Index(_checks.as_list("at", at))
    elif curve.axis is not None or curve.by == fit.spec.time:
        labels = fit.sample.periods
    else:
        labels = pd.Index(grid)
    basis = curve.basis(curve.locate(labels))
    everywhere = curve.basis(grid)
    normal = np.random.default_rng(fit.plan.options.rng).standard_normal((curve.size, _SIMULATIONS))
    frames = []
    for group in range(1, fit.parameters.n_groups + 1):
        coefs, cov, df = _coefficients(results, fit, curve, group)
        values, vectors = np.linalg.eigh(np.nan_to_num(cov))
        paths = everywhere @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        paths /= np.maximum(np.linalg.norm(paths, axis=1, keepdims=True), 1e-300)
        critical = {
            "": stats.norm.isf(alpha / 2),
            "uniform_": np.quantile(np.abs(paths @ normal).max(axis=0), 1 - alpha),
        }
        if np.isfinite(df):  # the same tail probabilities
            critical = {
                kind: stats.t.isf(stats.norm.sf(width), df) for kind, width in critical.items()
            }
        estimate = basis @ coefs
        errors = _errors(basis, cov)
        columns = {"group": group, "at": labels, "estimate": estimate, "std_err": errors}
        for kind, width in critical.items():
            columns |= {
                f"{kind}lower": estimate - width * errors,
                f"{kind}upper": estimate + width * errors,
            }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def curve_entries(results: LabelledResults, fit: RegressionFit, group: int) -> dict[str, Entry]:
    """Each curve at the first, fifth and ninth decile of its variable."""
    entries = {}
    for curve in fit.sample.names.curves:
        coefs, cov, df = _coefficients(results, fit, curve, group)
        basis = curve.basis(curve.deciles)
        labels = _period_labels(fit, curve, curve.deciles)
        texts = [f"{label:.4g}" if isinstance(label, float) else str(label) for label in labels]
        texts = texts if len(set(texts)) == len(set(labels)) else [str(label) for label in labels]
        for text, estimate, error in zip(texts, basis @ coefs, _errors(basis, cov)):
            name = f"f({curve.by}={text})" if curve.x == "1" else f"{curve.x} at {curve.by}={text}"
            entries[name] = estimate, error, 2 * stats.t.sf(abs(estimate) / max(error, 1e-300), df)
    return entries
