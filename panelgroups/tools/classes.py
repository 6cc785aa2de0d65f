"""What users of latent classes report: how sharp the classes are, and their paths."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special, stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.views import GroupPaths, Paths
from panelgroups.data.frame.columns import Columns
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.combinations import delta_method
from panelgroups.numerics.linalg import sum_by
from panelgroups.report import drawing
from panelgroups.report.canvas import Canvas
from panelgroups.report.columns import Column
from panelgroups.tools.needs import needs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POINTS = 40  # of a trajectory; more distinct values are put into bins


def relative_entropy(probabilities: pd.DataFrame) -> float:
    """``1 - sum p ln(1 / p) / (N ln K)``: one for certain labels, and NaN for one group."""
    count, size = probabilities.shape
    return (
        float(1 - special.entr(probabilities.to_numpy()).sum() / (count * np.log(size)))
        if size > 1
        else np.nan
    )


def mean_probabilities(probabilities: pd.DataFrame) -> pd.Series:
    found = probabilities.max(axis=1).groupby(probabilities.idxmax(axis=1)).mean()
    return found.reindex(probabilities.columns).rename("mean_probability")


@needs(Paths)
def trajectories(fit: Fit, by: Hashable, outcome: str | None, alpha: float) -> pd.DataFrame:
    return _trajectory_frame(fit.view(Paths).paths(outcome), by, alpha)


@needs(Paths)
def plot_trajectories(
    fit: Fit, by: Hashable, outcome: str | None, alpha: float, canvas: Canvas
) -> "Figure":
    paths = fit.view(Paths).paths(outcome)
    return drawing.paths(
        _trajectory_frame(paths, by, alpha), by or paths.time, paths.outcome, canvas
    )


def _trajectory_frame(paths: GroupPaths, by: Hashable, alpha: float) -> pd.DataFrame:
    """By group and value of ``by``: the means of the outcome and of the group's fit.

    ``weights`` is (groups, rows), and so is what ``means`` makes of parameters. The band is the
    delta method's, in log odds for choices and in logs for counts, so that it stays in range.
    """
    across = _along(paths.frame, by or paths.time, paths.rows)
    weights = paths.weights
    if across.nunique() > _MAX_POINTS and across.dtype.kind in "iuf":
        bins = pd.qcut(across, _MAX_POINTS // 2, duplicates="drop")
        across = across.groupby(bins, observed=True).transform("mean")
    codes, values = pd.factorize(across, sort=True)

    def averaged(by_row: Array) -> Array:
        totals = sum_by(weights.T, codes, len(values))
        return (
            sum_by((weights * by_row).T, codes, len(values)) / np.where(totals > 0, totals, np.nan)
        ).T.ravel()

    fitted, variance = delta_method(
        lambda point: averaged(paths.means(point)), paths.params, paths.cov
    )
    margin = stats.norm.isf(_checks.probability("alpha", alpha) / 2) * np.sqrt(
        np.maximum(variance.diagonal(), 0)
    )
    margins = np.array([-margin, margin])
    with np.errstate(all="ignore"):  # a mean at its limit has no band
        if paths.family in ("logit", "probit"):
            band = special.expit(special.logit(fitted) + margins / (fitted * (1 - fitted)))
        elif paths.family in ("poisson", "negbin", "zip"):
            band = fitted * np.exp(margins / fitted)
        else:
            band = fitted + margins
    return pd.DataFrame(
        {
            "group": np.repeat(np.arange(1, len(weights) + 1), len(values)),
            "at": values.take(np.tile(np.arange(len(values)), len(weights))),
            "observed": averaged(paths.y),
            "estimate": fitted,
            "lower": band[0],
            "upper": band[1],
        }
    )


def _along(frame: pd.DataFrame, name: Hashable, rows: Array) -> pd.Series:
    if name is None:
        raise ValueError("There is no time variable. Name the column to plot against in by=.")
    values = Columns(frame).require(name, "by").iloc[rows].reset_index(drop=True)
    if values.isna().any():
        raise PanelDataError(f"Column {name!r} has missing values. Plot against another.")
    return values


def with_odds(columns: list[Column], odds: pd.DataFrame) -> list[Column]:
    """The groups' columns with their log odds against the first group below the coefficients."""
    found = columns[:1]
    for group, column in enumerate(columns[1:], 2):
        rows = odds.loc[group, ["estimate", "std_err", "pvalue"]].itertuples()
        entries = {
            f"Log odds: {term}": (value, error, pvalue) for term, value, error, pvalue in rows
        }
        found.append(replace(column, entries=column.entries | entries))
    return found
