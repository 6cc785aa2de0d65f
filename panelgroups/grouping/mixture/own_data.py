"""The mixture as a part of other models: from a panel or from own estimates, to groups."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.options import FitOptions, FitRequest
from panelgroups.core.search import Scored
from panelgroups.data.panel.arrays import Panel
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.grouping.mixture.em import Posterior
from panelgroups.grouping.mixture.grouping import MAX_DF, Asked, Grouping
from panelgroups.grouping.mixture.reparametrisation import Reparametrisation, maximum_of
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.inference.homogeneity import fisher_tests, tests_of_estimates
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import NoiseModel, estimate_noise
from panelgroups.losses.noise.standard_estimates import standard_estimates
from panelgroups.losses.noise.variances import VariancePrior
from panelgroups.numerics.linalg import size_ranking

# A group that the search finds is taken for outliers if it has under three units and a fifth of
# all, or under twenty and a fiftieth. One wild row is enough to set a unit far from the others.
_TOO_FEW = ((3, 0.2), (20, 0.02))
_TRIMMINGS = 4
# Given degrees of freedom count the error in an estimate's scale, but not that in the shape of its
# covariance, which makes the tails heavier. With all of them, a 5% test rejects 13% to 19%.
_DF_SHARE = 0.5
_SETTLED = 1e-9  # gain in log-likelihood per round and unit


@dataclass(frozen=True)
class _WithKnownVariances(MixtureClassifier):
    dfs: Array | None = None

    def coordinates(self, loss: Loss, known: Array | None = None) -> Reparametrisation:
        assert isinstance(loss, LeastSquares) and self.dfs is not None
        return Reparametrisation(
            loss, replace(standard_estimates(loss), variance_dfs=self.dfs), known
        )


@dataclass(frozen=True)
class OwnData:
    """What the mixture reads: each unit's own regression, or estimates with known variances."""

    classifier: MixtureClassifier
    loss: LeastSquares

    @classmethod
    def of_rows(cls, panel: Panel) -> "OwnData":
        """Under the noise model of ``noise="auto"``."""
        noise, loss = estimate_noise(_of_full_rank(panel), "auto", True)
        return cls(MixtureClassifier(noise), loss)

    @classmethod
    def of_estimates(cls, roots: Array, scores: Array, dfs: Array) -> "OwnData":
        """``scores = roots b + t noise``: (units, rows, p) and (units, rows)."""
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
        return cls(_WithKnownVariances(noise, dfs=dfs), _of_full_rank(panel))

    @property
    def has_known_variances(self) -> bool:
        return isinstance(self.classifier, _WithKnownVariances)

    @property
    def df_share(self) -> float:
        """Of the likelihood's degrees of freedom, that draws under the null should have."""
        return _DF_SHARE if self.has_known_variances else 1.0

    def of_units(self, is_kept: Array) -> "OwnData":
        if is_kept.all():
            return self
        classifier = self.classifier
        if isinstance(classifier, _WithKnownVariances):
            classifier = replace(classifier, dfs=np.asarray(classifier.dfs)[is_kept])
        panel = self.loss.panel
        return OwnData(classifier, LeastSquares(panel.keep(panel.per_row(is_kept))))

    def _candidates(self, asked: Asked) -> list[Classification]:
        classifier = self.classifier
        request = FitRequest(n_groups=asked.counts, ic="bic", rng=asked.seed, progress=False)
        options = FitOptions.read(request, None, classifier.criteria)
        criteria = Criteria(self.loss, classifier.paper_criterion(self.loss, None))
        if asked.known is None:
            return classifier.search(self.loss, options, criteria)
        return classifier.given(asked.known, options, criteria)

    def searched(self, asked: Asked) -> tuple["OwnData", Array, list[Classification]]:
        """The units that took part, a mark on the outliers that did not, and the candidates.

        An open search that finds tiny groups is repeated without their units.
        """
        found = self._candidates(asked)
        is_outlier = np.zeros(self.loss.panel.n_units, bool)
        data = self
        for _ in range(_TRIMMINGS if asked.counts is None and asked.known is None else 0):
            is_tiny = _in_tiny_groups(_best(found).assignment.labels)
            if not is_tiny.any() or is_tiny.mean() > 0.5:
                break
            is_outlier[~is_outlier] = is_tiny
            data = self.of_units(~is_outlier)
            found = data._candidates(asked)
        return data, is_outlier, found

    def grouping(self, asked: Asked) -> Grouping:
        data, is_outlier, found = self.searched(asked)
        coordinates = data.classifier.coordinates(data.loss, asked.known)
        maximum, posterior, converged = data.classifier.finish(
            coordinates, coordinates.from_data(maximum_of(_best(found)))
        )
        if is_outlier.any():
            coordinates = self.classifier.coordinates(self.loss)
            posterior = coordinates.problem.e_step(coordinates.from_data(maximum))
        order = size_ranking(posterior.responsibilities.argmax(axis=0))
        return _grouping(coordinates, posterior, order, found, converged, is_outlier)

    def around(self, labels: Array, reclassifies: bool = True) -> Grouping:
        """The mixture that EM reaches from some groups, in their order.

        Units that are labelled -1 are placed, but bear on no estimate.
        """
        is_idle = labels < 0
        data = self.of_units(~is_idle)
        found = data._candidates(Asked(None, labels[~is_idle], 0))
        maximum = maximum_of(_best(found))
        converged = True
        if reclassifies:
            coordinates = data.classifier.coordinates(data.loss)
            start = coordinates.problem.e_step(coordinates.from_data(maximum))
            posterior, converged = coordinates.problem.run_em(
                start, _SETTLED * len(labels), data.classifier.max_iter
            )
            maximum = coordinates.to_data(posterior.params, posterior.log_likelihood, 0.0, 0)
        coordinates = self.classifier.coordinates(self.loss)
        posterior = coordinates.problem.e_step(coordinates.from_data(maximum))
        return _grouping(
            coordinates, posterior, np.arange(labels.max() + 1), found, converged, is_idle
        )

    def homogeneity(self, labels: Array) -> list[tuple[float, float, int]]:
        """See ``fisher_tests``."""
        if not self.has_known_variances:
            return fisher_tests(self.loss, labels)
        own = self.classifier.coordinates(self.loss).problem.components
        return tests_of_estimates(own.roots, own.scores, own.ranks, own.variance_dfs, labels)


def _of_full_rank(panel: Panel) -> LeastSquares:
    """Without the directions that no unit determines, such as a dummy's before it first is one."""
    loss = LeastSquares(panel)
    basis = standard_estimates(loss).basis
    if basis.shape[1] == panel.x.shape[1]:
        return loss
    return LeastSquares(panel.replace(x=panel.x @ basis))


def _best(found: list[Classification]) -> Classification:
    return min(found, key=lambda item: round(item.bic, 6))


def _in_tiny_groups(labels: Array) -> Array:
    sizes = np.bincount(labels)[labels]
    return np.logical_or.reduce(
        [sizes < min(most, share * len(labels)) for most, share in _TOO_FEW]
    )


def _grouping(
    coordinates: Reparametrisation,
    posterior: Posterior,
    order: Array,
    found: list[Classification],
    converged: bool,
    is_outlier: Array,
) -> Grouping:
    """With group ``order[k]`` called ``k``."""
    best = _best(found)
    labels = posterior.responsibilities.argmax(axis=0)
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
        dfs=np.minimum(coordinates.problem.components.variance_dfs, MAX_DF),
        candidates=[
            Scored(count, {"spread": item.has_spread, "bic": item.bic})
            for count, item in least.items()
        ],
        n_chosen=best.n_groups,
        strength=_strength(found, coordinates.loss.panel.n_active),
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
