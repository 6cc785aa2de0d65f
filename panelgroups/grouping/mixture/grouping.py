"""The mixture as a part of other models: from a panel or from own estimates, to groups."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.options import FitOptions, FitRequest
from panelgroups.core.search import Scored
from panelgroups.data.panel.arrays import Panel
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.grouping.mixture.reparametrisation import Reparametrisation, maximum_of
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import NoiseModel, estimate_noise
from panelgroups.losses.noise.standard_estimates import standard_estimates
from panelgroups.losses.noise.variances import VariancePrior
from panelgroups.numerics.linalg import invert, size_ranking

_MAX_DF = 25.0  # of a membership test; a variance from a pooled model is known no better
# A group that the search finds is taken for outliers if it has under three units and a fifth of
# all, or under twenty and a fiftieth. One wild row is enough to set a unit far from the others.
_TOO_FEW = ((3, 0.2), (20, 0.02))
_TRIMMINGS = 4
_BY_UNIT = ("labels", "probabilities", "log_densities", "t_ratios", "dfs", "is_outlier", "pulls")


@dataclass(frozen=True)
class Asked:
    """Of the groups."""

    counts: int | list[int] | None
    known: Array | None  # labels from zero; -1 for an entity that needs none, and has none
    seed: int

    def among(self, members: Array) -> "Asked":
        """For the marked entities alone."""
        return self if self.known is None else replace(self, known=self.known[members])


@dataclass(frozen=True)
class Grouping:
    """Groups in order of size. Arrays are (units, groups), unless said otherwise."""

    labels: Array  # (units,)
    probabilities: Array
    log_densities: Array
    t_ratios: Array  # the largest towards another group; it is high where the unit is not in this
    dfs: Array  # (units,), of those ratios
    candidates: list[Scored]  # the best for each count
    n_chosen: int  # the count of the chosen one
    strength: float  # by how much BIC prefers the best groups to none
    has_spread: bool
    converged: bool
    is_outlier: Array  # (units,): it took no part in the search, and went to its likeliest group

    pulls: Array  # (units, groups, p): the slope of each log density in that group's centre

    def passed_on(self, group: int, own: Array) -> Array:
        """(units, m): what each unit adds, through the mixture's estimate, to the error of means
        that are weighted by the probabilities of a group. ``own`` has what it adds directly.

        With ``s_ig`` the scores given each group and ``s_i`` their mean, the means move with the
        mixture's parameters by ``sum_i (s_ig - s_i) own_i'``. Its information is ``sum s_i s_i'``.
        """
        chances = self.probabilities
        given = np.concatenate([self.pulls, np.ones((*chances.shape, 1))], axis=2)
        scores = given * chances[:, :, None]
        towards = -scores
        towards[:, group] += given[:, group]
        scores[:, :, -1] -= chances[~self.is_outlier].mean(axis=0)
        scores[self.is_outlier] = 0.0
        # The first group's share is one less the others'.
        scores, towards = (
            np.delete(part.reshape(len(part), -1), given.shape[2] - 1, axis=1)
            for part in (scores, towards)
        )
        return scores @ (invert(scores.T @ scores).matrix @ (towards.T @ own))

    @classmethod
    def certain(cls, labels: Array) -> "Grouping":
        """Given labels, of units whose own estimates do not exist and so can reject no group."""
        count = int(labels.max()) + 1
        return cls(
            labels=labels,
            probabilities=np.eye(count)[labels],
            log_densities=np.zeros((len(labels), count)),
            t_ratios=np.full((len(labels), count), -np.inf),
            dfs=np.full(len(labels), _MAX_DF),
            candidates=[Scored(count, {"spread": False, "bic": np.nan})],
            n_chosen=count,
            strength=np.nan,
            has_spread=False,
            converged=True,
            is_outlier=np.zeros(len(labels), bool),
            pulls=np.zeros((len(labels), count, 0)),
        )

    def widened(self, is_present: Array) -> "Grouping":
        """One group, with further units that have no estimates; ``is_present`` marks the old."""
        wide = Grouping.certain(np.zeros(len(is_present), np.int64))
        wide.is_outlier[is_present] = self.is_outlier
        return replace(self, **{name: getattr(wide, name) for name in _BY_UNIT})

    def of_units(self, units: Array) -> "Grouping":
        return replace(self, **{name: getattr(self, name)[units] for name in _BY_UNIT})


@dataclass(frozen=True)
class _WithKnownVariances(MixtureClassifier):
    dfs: Array | None = None

    def coordinates(self, loss: Loss, known: Array | None = None) -> Reparametrisation:
        assert isinstance(loss, LeastSquares) and self.dfs is not None
        return Reparametrisation(
            loss, replace(standard_estimates(loss), variance_dfs=self.dfs), known
        )


def group_rows(panel: Panel, asked: Asked) -> tuple[Grouping, Panel]:
    """By the entities' own regressions; and the panel under the noise model of ``noise="auto"``."""
    noise, loss = estimate_noise(_of_full_rank(panel), "auto", True)
    return _grouping(MixtureClassifier(noise), loss, asked), loss.panel


def group_estimates(roots: Array, scores: Array, dfs: Array, asked: Asked) -> Grouping:
    """By ``scores = roots b + t noise``: (units, rows, p) and (units, rows)."""
    count, length = scores.shape
    panel = Panel(
        y=scores.ravel(),
        x=roots.reshape(scores.size, -1),
        common=np.zeros((scores.size, 0)),
        own=np.zeros((scores.size, 0)),
        time=np.tile(np.arange(length), count),
        starts=np.arange(count + 1) * length,
        unit=np.arange(count),
        periods=np.arange(length),
        entity_effects=False,
    )
    noise = NoiseModel(None, VariancePrior(np.inf, 1.0), None)
    return _grouping(_WithKnownVariances(noise, dfs=dfs), _of_full_rank(panel), asked)


def _of_full_rank(panel: Panel) -> LeastSquares:
    """Without the directions that no unit determines, such as a dummy's before it first is one."""
    loss = LeastSquares(panel)
    basis = standard_estimates(loss).basis
    if basis.shape[1] == panel.x.shape[1]:
        return loss
    return LeastSquares(panel.replace(x=panel.x @ basis))


def _candidates(
    classifier: MixtureClassifier, loss: LeastSquares, asked: Asked
) -> list[Classification]:
    request = FitRequest(n_groups=asked.counts, ic="bic", rng=asked.seed, progress=False)
    options = FitOptions.read(request, None, classifier.criteria)
    criteria = Criteria(loss, classifier.paper_criterion(loss, None))
    if asked.known is None:
        return classifier.search(loss, options, criteria)
    return classifier.given(asked.known, options, criteria)


def _best(found: list[Classification]) -> Classification:
    return min(found, key=lambda item: round(item.bic, 6))


def _in_tiny_groups(labels: Array) -> Array:
    sizes = np.bincount(labels)[labels]
    return np.logical_or.reduce(
        [sizes < min(most, share * len(labels)) for most, share in _TOO_FEW]
    )


def _grouping(classifier: MixtureClassifier, loss: LeastSquares, asked: Asked) -> Grouping:
    """An open search that finds tiny groups is repeated without their units."""
    panel = loss.panel
    found = _candidates(classifier, loss, asked)
    is_outlier = np.zeros(panel.n_units, bool)
    searching = classifier
    searched = loss
    for _ in range(_TRIMMINGS if asked.counts is None and asked.known is None else 0):
        is_tiny = _in_tiny_groups(_best(found).assignment.labels)
        if not is_tiny.any() or is_tiny.mean() > 0.5:
            break
        is_outlier[~is_outlier] = is_tiny
        searched = LeastSquares(panel.keep(panel.per_row(~is_outlier)))
        if isinstance(classifier, _WithKnownVariances):
            searching = replace(classifier, dfs=np.asarray(classifier.dfs)[~is_outlier])
        found = _candidates(searching, searched, asked)
    best = _best(found)
    coordinates = searching.coordinates(searched, asked.known)
    maximum, posterior, converged = searching.finish(
        coordinates, coordinates.from_data(maximum_of(best))
    )
    if is_outlier.any():
        coordinates = classifier.coordinates(loss)
        posterior = coordinates.problem.e_step(coordinates.from_data(maximum))
    labels = posterior.responsibilities.argmax(axis=0)
    order = size_ranking(labels)
    centers = posterior.params.centers[order]
    grams = posterior.densities.statistics
    pulls = grams[:, :-1, -1] - np.einsum("iab,gb->gia", grams[:, :-1, :-1], centers)
    if posterior.densities.precisions is not None:
        pulls *= posterior.densities.precisions[order, :, None]
    least = {
        count: min((c for c in found if c.n_groups == count), key=lambda c: c.bic)
        for count in sorted({c.n_groups for c in found})
    }
    return Grouping(
        labels=np.argsort(order)[labels],
        probabilities=posterior.responsibilities[order].T,
        log_densities=posterior.densities.log_prob[order].T,
        t_ratios=_t_ratios(grams, centers),
        dfs=np.minimum(coordinates.problem.components.variance_dfs, _MAX_DF),
        candidates=[
            Scored(count, {"spread": item.has_spread, "bic": item.bic})
            for count, item in least.items()
        ],
        n_chosen=best.n_groups,
        strength=_strength(found, loss.panel.n_active),
        has_spread=best.has_spread,
        converged=converged,
        is_outlier=is_outlier,
        pulls=np.swapaxes(pulls, 0, 1),
    )


def _strength(found: list[Classification], n_units: int) -> float:
    """The least BIC with one group, less the least with several; NaN unless both were fitted.

    A candidate pays for its groups that came out empty, so that it never ties with one group.
    """
    one = [item.bic for item in found if item.n_groups == 1]
    several = [
        item.bic + item.n_empty * (item.centers.shape[1] + 1) * np.log(n_units)
        for item in found
        if item.n_groups > 1
    ]
    return float(min(one, default=np.nan) - min(several, default=np.nan))


def _t_ratios(grams: Array, centers: Array) -> Array:
    """``d'P(b - c_g) / sqrt(d'P d)`` with ``d = c_h - c_g``, at its largest over ``h``."""
    ratios = np.full((len(grams), len(centers)), -np.inf)
    for group, other in permutations(range(len(centers)), 2):
        gap = centers[other] - centers[group]
        precisions = grams[:, :-1, :-1]
        lengths = np.sqrt(np.maximum(precisions @ gap @ gap, 1e-300))
        towards = (grams[:, :-1, -1] - precisions @ centers[group]) @ gap / lengths
        ratios[:, group] = np.maximum(ratios[:, group], towards)
    return ratios
