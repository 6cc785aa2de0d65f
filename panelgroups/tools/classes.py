"""What users of latent classes report: how sharp the classes are, their paths, and their number."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special, stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import read_seed
from panelgroups.data.formula.expressions import Changes
from panelgroups.data.frame.columns import Columns, holds_numbers
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.exceptions import PanelDataError
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.parallel import parallel_map, progress_bar
from panelgroups.report.columns import Column

Value = TypeVar("Value")

_MAX_POINTS = 40  # of a trajectory; more distinct values are put into bins
HELD_LAGS = (
    "The draws hold the regressors as they are, but some come from the outcome's past, so the test "
    "may reject too often. Compare bic instead, or challenge the groups with cross_validate()."
)


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The parametric bootstrap test of a number of groups against one fewer (McLachlan, 1987).

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        One more than the draws that gain as much, over one more than all the draws.
    n_groups, reps : int
    """

    statistic: float
    pvalue: float
    n_groups: int
    reps: int

    def __str__(self) -> str:
        return (
            f"{self.n_groups} groups against {self.n_groups - 1}: likelihood ratio "
            f"{self.statistic:.2f}, p = {self.pvalue:.3f} from {self.reps} draws"
        )


def seeded_draws(
    draw: Callable[[np.random.Generator], Value],
    reps: int,
    rng: Any,
    n_jobs: int,
    progress: bool | None,
) -> list[Value]:
    """Each draw has a generator of its own, so that ``n_jobs`` changes nothing."""
    seed = read_seed(rng)
    with progress_bar(progress, "draws", _checks.repetitions("reps", reps, 1)) as bar:
        return parallel_map(
            lambda at: draw(np.random.default_rng([seed, at])), range(reps), n_jobs, bar
        )


def bootstrap_ratio(
    statistic: float,
    draw: Callable[[np.random.Generator], float],
    n_groups: int,
    reps: int,
    rng: Any,
    n_jobs: int,
    progress: bool | None,
) -> LikelihoodRatioTest:
    draws = np.array(seeded_draws(draw, reps, rng, n_jobs, progress))
    return LikelihoodRatioTest(statistic, simulated_pvalue(statistic, draws), n_groups, reps)


def simulated_pvalue(statistic: float, draws: Array) -> float:
    """``(1 + draws that reach it) / (1 + draws)``. An undefined draw is no evidence, and counts as
    one that does.
    """
    if np.isnan(statistic):
        return np.nan
    return float((1 + np.sum(~(draws < statistic))) / (1 + len(draws)))


def tested_count(n_groups: int | None, fitted: int, n_units: int) -> int:
    count = max(fitted, 2) if n_groups is None else _checks.integer("n_groups", n_groups, 2)
    if count > n_units:
        raise PanelDataError(f"n_groups={count} exceeds the {n_units} usable entities. Test fewer.")
    return count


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


def trajectory_frame(
    across: pd.Series,
    y: Array,
    weights: Array,
    means: Callable[[Array], Array],
    params: Array,
    cov: Array,
    alpha: float,
    family: str = "gaussian",
) -> pd.DataFrame:
    """By group and value of ``across``: the means of the outcome and of the group's fit.

    ``weights`` is (groups, rows), and so is what ``means`` makes of parameters. The band is the
    delta method's, in log odds for choices and in logs for counts, so that it stays in range.
    """
    if across.nunique() > _MAX_POINTS and across.dtype.kind in "iuf":
        bins = pd.qcut(across, _MAX_POINTS // 2, duplicates="drop")
        across = across.groupby(bins, observed=True).transform("mean")
    codes, values = pd.factorize(across, sort=True)

    def averaged(by_row: Array) -> Array:
        totals = sum_by(weights.T, codes, len(values))
        return (
            sum_by((weights * by_row).T, codes, len(values)) / np.where(totals > 0, totals, np.nan)
        ).T.ravel()

    fitted, variance = delta_method(lambda point: averaged(means(point)), params, cov)
    margin = stats.norm.isf(_checks.probability("alpha", alpha) / 2) * np.sqrt(
        np.maximum(variance.diagonal(), 0)
    )
    margins = np.array([-margin, margin])
    with np.errstate(all="ignore"):  # a mean at its limit has no band
        if family in ("logit", "probit"):
            band = special.expit(special.logit(fitted) + margins / (fitted * (1 - fitted)))
        elif family in ("poisson", "negbin", "zip"):
            band = fitted * np.exp(margins / fitted)
        else:
            band = fitted + margins
    return pd.DataFrame(
        {
            "group": np.repeat(np.arange(1, len(weights) + 1), len(values)),
            "at": values.take(np.tile(np.arange(len(values)), len(weights))),
            "observed": averaged(y),
            "estimate": fitted,
            "lower": band[0],
            "upper": band[1],
        }
    )


def delta_method(
    function: Callable[[Array], Array], params: Array, cov: Array
) -> tuple[Array, Array]:
    """A function's value and covariance, from differences along the axes of the parameters' error.

    Parameters without a variance are held.
    """
    errors = np.sqrt(np.nan_to_num(cov.diagonal()))
    scales = np.where(errors > 0, errors, 1.0)
    sizes, axes = np.linalg.eigh(np.nan_to_num(cov) / np.outer(scales, scales))
    steps = 1e-3 * (errors[:, None] * axes * np.sqrt(np.maximum(sizes, 0))).T
    slopes = np.array(
        [(function(params + step) - function(params - step)) / 2e-3 for step in steps]
    )
    return function(params), slopes.T @ slopes


def along(frame: pd.DataFrame, name: Hashable, rows: Array) -> pd.Series:
    if name is None:
        raise ValueError("There is no time variable. Name the column to plot against in by=.")
    values = Columns(frame).require(name, "by").iloc[rows].reset_index(drop=True)
    if values.isna().any():
        raise PanelDataError(f"Column {name!r} has missing values. Plot against another.")
    return values


def nudged_samples(source: Source, sample: Sample) -> dict[str, tuple[Sample, Sample, float]]:
    """For each numeric variable on the right: the sample with it a step up, a step down, and the
    step.
    """
    terms, columns = source.spec.terms, Columns(source.frame)
    right = replace(terms, outcome=(), membership=())
    vary = source.encoder.varier(source.frame, sample.rows)
    found = {}
    for name in filter(lambda name: holds_numbers(columns[name]), right.names_among(columns)):
        step = 1e-4 * float(columns[name].std() or 1.0)
        sides = []
        for change in (step, -step):
            moved = vary(Changes({name: partial(np.add, change)}), False)
            sides.append(
                replace(
                    sample,
                    panel=sample.panel.replace(x=moved.x, common=moved.common, own=moved.own),
                )
            )
        if any(
            (getattr(sides[0].panel, part) != getattr(sides[1].panel, part)).any()
            for part in ("x", "common", "own")
        ):
            found[name] = sides[0], sides[1], step
    if not found:
        raise ValueError("There is no numeric variable to take a partial effect of.")
    return found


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
