"""The mixture as a part of other models: from a panel or from own estimates, to groups."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from panelgroups._linalg import size_ranking
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.mixture.reparametrisation import Reparametrisation, maximum_of
from panelgroups.mixture.search import MixtureClassifier
from panelgroups.noise.model import NoiseModel, estimate_noise
from panelgroups.noise.unit_estimates import standard_estimates
from panelgroups.noise.variances import VariancePrior
from panelgroups.options import FitOptions, FitRequest
from panelgroups.selection.criteria import Criteria

_MAX_DF = 25.0  # of a membership test; a variance from a pooled model is known no better


@dataclass(frozen=True)
class Asked:
    """Of the groups."""

    counts: int | list[int] | None
    known: Array | None  # labels from zero
    seed: int


@dataclass(frozen=True)
class Grouping:
    """Groups in order of size. Arrays are (units, groups), unless said otherwise."""

    labels: Array  # (units,)
    probabilities: Array
    log_densities: Array
    t_ratios: Array  # the largest towards another group; it is high where the unit is not in this
    dfs: Array  # (units,), of those ratios
    candidates: list[dict[str, object]]
    strength: float  # by how much BIC prefers the best groups to none
    has_spread: bool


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
    noise, loss = estimate_noise(LeastSquares(panel), "auto", True)
    return _grouping(MixtureClassifier(noise), loss, asked), loss.panel


def group_estimates(roots: Array, scores: Array, dfs: Array, asked: Asked) -> Grouping:
    """By ``scores = roots b + t noise``: (units, rows, p) and (units, rows)."""
    count, length = scores.shape
    nothing, periods = np.zeros((scores.size, 0)), np.arange(length)
    starts, x = np.arange(count + 1) * length, roots.reshape(scores.size, -1)
    panel = Panel(
        scores.ravel(),
        x,
        nothing,
        nothing,
        np.tile(periods, count),
        starts,
        np.arange(count),
        periods,
        False,
    )
    noise = NoiseModel(None, VariancePrior(np.inf, 1.0), None)
    return _grouping(_WithKnownVariances(noise, dfs=dfs), LeastSquares(panel), asked)


def _grouping(classifier: MixtureClassifier, loss: LeastSquares, asked: Asked) -> Grouping:
    request = FitRequest(n_groups=asked.counts, ic="bic", rng=asked.seed, progress=False)
    options = FitOptions.read(request, None, classifier.criteria)
    criteria = Criteria(loss, classifier.paper_criterion(loss, None))
    if asked.known is None:
        found = classifier.search(loss, options, criteria)
    else:
        found = classifier.given(asked.known, options, criteria)
    best = min(found, key=lambda item: round(item.bic, 6))
    coordinates = classifier.coordinates(loss, asked.known)
    posterior = classifier.finish(coordinates, coordinates.from_data(maximum_of(best)))[1]
    labels = posterior.responsibilities.argmax(axis=0)
    order = size_ranking(labels)
    centers, grams = posterior.params.centers[order], posterior.densities.statistics
    one, several = (
        min((c.bic for c in found if (len(c.centers) > 1) == has_groups), default=np.nan)
        for has_groups in (False, True)
    )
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
            {"n_groups": k, "spread": c.has_spread, "bic": c.bic, "selected": k == best.n_groups}
            for k, c in least.items()
        ],
        strength=float(one - several),
        has_spread=best.has_spread,
    )


def _t_ratios(grams: Array, centers: Array) -> Array:
    """``d'P(b - c_g) / sqrt(d'P d)`` with ``d = c_h - c_g``, at its largest over ``h``."""
    ratios = np.full((len(grams), len(centers)), -np.inf)
    for group, other in permutations(range(len(centers)), 2):
        gap, precisions = centers[other] - centers[group], grams[:, :-1, :-1]
        lengths = np.sqrt(np.maximum(precisions @ gap @ gap, 1e-300))
        towards = (grams[:, :-1, -1] - precisions @ centers[group]) @ gap / lengths
        ratios[:, group] = np.maximum(ratios[:, group], towards)
    return ratios
