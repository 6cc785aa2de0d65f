"""What users of latent classes report: how sharp the classes are, and their paths."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.views import GroupPaths, Paths, Probabilities, ShareErrors
from panelgroups.data.frame.columns import Columns
from panelgroups.exceptions import PanelDataError, PanelGroupsWarning, muted
from panelgroups.inference.combinations import delta_method
from panelgroups.numerics.linalg import sum_by
from panelgroups.report import drawing
from panelgroups.report.axes import panels, with_one_legend
from panelgroups.report.canvas import Canvas
from panelgroups.report.columns import Column
from panelgroups.tools.needs import needs
from panelgroups.tools.selection import select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_POINTS = 40  # of a trajectory; more distinct values are put into bins


def member_weights(fit: Fit) -> Array | None:
    """The sampling weights that go with the fit's labels, for those that have a group."""
    weights = fit.entities.weights
    assignment = fit.assignment
    if weights is None:
        return None
    if assignment.rows is not None:
        weights = weights[fit.entities.labels.get_indexer(assignment.rows.droplevel(-1))]
    return weights[assignment.labels >= 0]


def mean_probabilities(probabilities: pd.DataFrame, weights: Array | None) -> pd.Series:
    values = probabilities.to_numpy()
    likeliest = values.argmax(axis=1)
    found = pd.Series(np.nan, probabilities.columns, name="mean_probability")
    for group, own in enumerate(values.T):
        if (is_member := likeliest == group).any():
            own_weights = None if weights is None else weights[is_member]
            found.iloc[group] = np.average(own[is_member], 0, own_weights)
    return found


@needs(ShareErrors)
def adequacy(fit: Fit, alpha: float) -> pd.DataFrame:
    """The interval of a share is made in log odds, so that it stays in range."""
    shares, variances = fit.view(ShareErrors).shares()
    margin = stats.norm.isf(_checks.probability("alpha", alpha) / 2) * np.sqrt(variances)
    is_member = fit.assignment.labels >= 0
    weights = member_weights(fit)
    chances = pd.DataFrame(
        fit.view(Probabilities).probabilities()[is_member], columns=fit.group_index
    )
    certainty = mean_probabilities(chances, weights)
    assigned = np.bincount(fit.assignment.labels[is_member], weights, len(shares))
    with np.errstate(all="ignore"):  # one group, or certain labels
        margin = np.where(margin == 0, 0.0, margin / (shares * (1 - shares)))
        log_odds = special.logit(np.minimum(shares, 1.0))
        odds = np.exp(special.logit(certainty) - log_odds)
    return pd.DataFrame(
        {
            "share": shares,
            "lower": special.expit(log_odds - margin),
            "upper": special.expit(log_odds + margin),
            "assigned": assigned / assigned.sum(),
            "mean_probability": certainty,
            "odds_correct": odds,
        },
        fit.group_index,
    )


@needs(Paths)
def trajectories(fit: Fit, by: Hashable, outcome: str | None, alpha: float) -> pd.DataFrame:
    every = fit.view(Paths).paths(outcome)
    frames = [_trajectory_frame(paths, by, alpha) for paths in every]
    if len(frames) == 1:
        return frames[0]
    named = (frame.assign(outcome=paths.outcome) for frame, paths in zip(frames, every))
    return pd.concat(named, ignore_index=True)


@needs(Paths)
def plot_trajectories(
    fit: Fit,
    by: Hashable,
    outcome: str | None,
    alpha: float,
    canvas: Canvas,
    entities: Any = False,
    n_groups: Any = None,
) -> "Figure":
    """A panel for each of the counts and, where the outcome has no mean, for each category."""
    fits = [fit]
    if n_groups is not None:
        counts = (
            fit.search.counts_tried if n_groups == "all" else _checks.as_list("n_groups", n_groups)
        )
        with muted(PanelGroupsWarning):  # those of fits that were not chosen
            fits = [fit if k == fit.chosen.n_groups else select(fit, k, None) for k in counts]
    shown = [(each, paths) for each in fits for paths in each.view(Paths).paths(outcome)]
    axes = panels(len(shown), canvas.ax)
    for ax, (each, paths) in zip(axes, shown):
        panel = replace(canvas, ax=ax, titles=each.titles)
        frame = _trajectory_frame(paths, by, alpha)
        drawing.paths(
            frame, by or paths.time, paths.outcome, panel, _own_paths(paths, by, entities)
        )
        if n_groups is not None:
            ax.set_title(f"K = {each.assignment.n_groups}, BIC {each.chosen.figures['bic']:.0f}")
    return with_one_legend(axes)


def _own_paths(paths: GroupPaths, by: Hashable, entities: Any) -> pd.DataFrame | None:
    """The rows of all entities or of the listed ones, each with its likeliest group."""
    if entities is None or entities is False:
        return None
    frame = pd.DataFrame(
        {
            "entity": paths.entity,
            "group": paths.weights.argmax(axis=0) + 1,
            "at": _along(paths.frame, by or paths.time, paths.rows),
            "observed": paths.y,
        }
    )
    if entities is True:
        return frame
    wanted = _checks.as_list("entities", entities)
    if absent := [label for label in wanted if label not in paths.entities]:
        raise ValueError(f"entities: the fit has no entity {_checks.listing(absent)}.")
    return frame[paths.entities.isin(wanted)[paths.entity]]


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
