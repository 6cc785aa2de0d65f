"""Groups of long-run coefficients.

The mixture of the entities' own estimates counts the groups, and tells them from a continuum. The
exact likelihood then places the entities.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.estimators.pmg.likelihood import Profile
from panelgroups.grouping.mixture.grouping import MAX_DF, Asked, Grouping
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.numerics.linalg import size_ranking

_COUNTS = 3  # each is around the groups of the one before
_ROUNDS = 500
_SETTLED = 1e-7  # change in a probability


class LongRuns(NamedTuple):
    values: Array  # (groups, regressors)
    converged: bool


def own_data(profile: Profile, anchors: Array) -> OwnData:
    """Own estimates, with their precisions where the long run is ``anchors``, a row per entity.

    An estimate's distance from its anchor is then the F test of that long run, which holds its size
    however slowly the entity adjusts (Fieller, 1954).
    """
    own = profile.own
    grams = profile.grams
    weights = np.column_stack([-anchors, np.ones(len(anchors))])
    with_gap = np.einsum("iab,ib->ia", grams[:, :-1, :-1], weights)
    squares = np.maximum(np.sum(with_gap * weights, axis=1), 1e-300)
    net = (
        grams[:, :-2, :-2]
        - with_gap[:, :-1, None] * with_gap[:, None, :-1] / squares[:, None, None]
    )
    scales = np.sqrt(np.einsum("iaa->a", grams[:, :-2, :-2]) + 1e-300)
    sizes, axes = np.linalg.eigh(net / np.outer(scales, scales))
    dfs = profile.dfs - profile.size
    roots = np.sqrt(np.maximum(sizes, 0) * (dfs / own.squares)[:, None])[:, :, None]
    roots = roots * axes.swapaxes(1, 2) * scales
    scores = -np.einsum("iab,ib->ia", roots, own.effects)
    return OwnData.of_estimates(roots * own.speeds[:, None, None], scores, 1.0 * dfs)


def at_labels(profile: Profile, labels: Array) -> LongRuns:
    """The published estimator in each group. Entities labelled -1 take no part."""
    found = [profile.of_entities(labels == group).best() for group in range(labels.max() + 1)]
    return LongRuns(np.array([values for values, _ in found]), all(flag for _, flag in found))


def log_densities(profile: Profile, long_runs: Array) -> Array:
    """(entities, groups): with degrees of freedom in place of rows, or labels would be too sure."""
    return (profile.at(long_runs).log_likelihoods * profile.dfs / profile.lengths).T


def _placed(grouping: Grouping, profile: Profile, long_runs: Array, chances: Array) -> Grouping:
    """The ratios are signed roots of likelihood ratios, which are at most the one-sided t's."""
    densities = log_densities(profile, long_runs)
    leads = 2 * (densities[:, None] - densities[:, :, None])
    leads[:, np.arange(len(long_runs)), np.arange(len(long_runs))] = -np.inf
    largest = leads.max(axis=2)
    pulls = profile.at(long_runs).scores * (profile.dfs / profile.lengths)[:, None]
    return replace(
        grouping,
        labels=chances.argmax(axis=1),
        probabilities=chances,
        log_densities=densities,
        t_ratios=np.sign(largest) * np.sqrt(np.abs(largest)),
        dfs=np.minimum(profile.dfs, MAX_DF),
        pulls=pulls.swapaxes(0, 1),
    )


def reassigned(profile: Profile, labels: Array, is_idle: Array) -> tuple[Array, LongRuns]:
    """EM from some groups, until it settles or would empty one. Idle entities are only placed."""
    count = labels.max() + 1
    if len(np.unique(labels[~is_idle])) < count:
        is_idle = np.zeros(len(labels), bool)
    long_runs, converged = at_labels(profile, np.where(is_idle, -1, labels))
    chances = np.eye(count)[labels]
    if count == 1:
        return chances, LongRuns(long_runs, converged)
    for _ in range(_ROUNDS):
        shares = chances[~is_idle].mean(axis=0)
        later = special.softmax(log_densities(profile, long_runs) + np.log(shares), axis=1)
        if len(np.unique(later.argmax(axis=1))) < count:
            return chances, LongRuns(long_runs, converged)
        change = np.abs(later - chances).max()
        chances = later
        long_runs, _, is_settled = profile.climbed(long_runs, chances.T * ~is_idle)
        if change < _SETTLED:
            return chances, LongRuns(long_runs, bool(is_settled.all()))
    return chances, LongRuns(long_runs, False)


def grouped_long_runs(profile: Profile, asked: Asked) -> tuple[Grouping, Array]:
    """The grouping, and the long runs from which it came."""
    if asked.known is not None:
        found = at_labels(profile, asked.known)
        grouping = own_data(profile, found.values[asked.known]).grouping(asked)
        chances = np.eye(len(found.values))[asked.known]
        return replace(
            _placed(grouping, profile, found.values, chances), converged=found.converged
        ), found.values
    chances = np.ones((len(profile.lengths), 1))
    found = at_labels(profile, chances.argmax(axis=1))
    for _ in range(_COUNTS):
        before = len(found.values)
        grouping = own_data(profile, found.values[chances.argmax(axis=1)]).grouping(asked)
        if grouping.labels.max() == 0 and before == 1:
            break
        chances, found = reassigned(profile, grouping.labels, grouping.is_outlier)
        if len(found.values) <= before:
            break
    order = size_ranking(chances.argmax(axis=1))
    grouping = _placed(grouping, profile, found.values[order], chances[:, order])
    return replace(grouping, converged=found.converged), found.values[order]
