"""The finite mixture, which gives each unit a probability of being in each group."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.options import FitOptions
from panelgroups.core.search import search_counts
from panelgroups.grouping.classifiers.base import Classifier
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.grouping.mixture.continuum import shaped_continua
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.own_estimates import OwnMixture, holding
from panelgroups.grouping.mixture.reparametrisation import MixtureFit, Reparametrisation, maximum_of
from panelgroups.grouping.mixture.starts import Starts, one_group, with_spread
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import NoiseModel
from panelgroups.losses.noise.standard_estimates import standard_estimates
from panelgroups.losses.noise.unit_estimates import unit_estimates
from panelgroups.numerics.parallel import parallel_map

_ROUGH = 0.02  # gain in log-likelihood per round at which a candidate is good enough to compare
_MANY_UNITS = 5000  # beyond these that gain grows with them, as all differences in likelihood do
_TIED = 10  # such gains; rough maxima that are as close count as the same
_EXACT = 1e-13  # the gain per round and unit, for a candidate that may be chosen
_CLIMBED = 2  # of the most promising starts, unless more starts than the default are asked for
_SMALL_GROUP = 5  # units; see ``_small_groups_charge``
_IN_THE_RUNNING = 4.0  # of BIC, behind the best


def _rough_tolerance(problem: OwnMixture) -> float:
    return _ROUGH * max(len(problem.components.ranks) / _MANY_UNITS, 1.0)


@dataclass(frozen=True)
class MixtureClassifier(Classifier):
    criteria = ("bic", "icl", "paper")
    leaves_labels_uncertain = True

    noise: NoiseModel
    spread: bool | str = "auto"
    n_init: int = 3
    max_iter: int = 1000

    def __post_init__(self) -> None:
        _checks.one_of("spread", self.spread, ("auto", True, False))
        _checks.repetitions("n_init", self.n_init, 1)
        _checks.integer("max_iter", self.max_iter, 1)

    @property
    def is_default(self) -> bool:
        return self.n_init == MixtureClassifier.n_init

    def coordinates(self, loss: Loss, known: Array | None = None) -> Reparametrisation:
        assert isinstance(loss, LeastSquares)
        estimates = (standard_estimates if self.noise.kind is None else unit_estimates)(loss)
        is_trajectory = self.noise.kind is None and not (
            loss.panel.entity_effects or loss.panel.differenced
        )
        return Reparametrisation(loss, estimates, known, is_trajectory)

    def spreads(self, loss: Loss) -> tuple[bool, ...]:
        if loss.panel.x.shape[1] and self.spread == "auto":
            return (False, True)
        if self.spread is True and not loss.panel.x.shape[1]:
            raise ValueError("spread=True needs a group-specific slope, and the model has none.")
        return (self.spread is True,)

    def finish(
        self, coordinates: Reparametrisation, params: Parameters, exact: bool = True
    ) -> tuple[MixtureFit, Posterior, bool]:
        """Climb to the maximum, leaving out any group that is no unit's likeliest."""
        problem = coordinates.problem
        tolerance = _EXACT * len(problem.components.ranks) if exact else _rough_tolerance(problem)
        posterior, converged = problem.run_em(problem.e_step(params), tolerance, self.max_iter)
        labels = coordinates.labels(posterior.responsibilities)
        filled = np.unique(labels)
        if len(filled) < len(params.centers):
            return self.finish(coordinates, posterior.params.of_groups(filled), exact)
        fit = coordinates.to_data(
            posterior.params, posterior.log_likelihood, self.noise.log_gain, self.noise.n_terms
        )
        shares = np.broadcast_to(posterior.shares, posterior.responsibilities.shape)
        smallest = shares[:, coordinates.loss.panel.active].mean(axis=1).min()
        fit = replace(fit, smallest_share=float(smallest))
        if coordinates.known is None:
            charge = _small_groups_charge(posterior, labels, coordinates.loss.panel.active)
            fit = replace(fit, bic=fit.bic + charge)
        return fit, posterior, converged

    def _candidate(
        self,
        coordinates: Reparametrisation,
        params: Parameters,
        count: int,
        criteria: Criteria,
        exact: bool,
    ) -> Classification:
        """``icl`` is Biernacki, Celeux and Govaert's (2000): BIC plus twice the entropy."""
        fit, posterior, converged = self.finish(coordinates, params, exact)
        labels = coordinates.labels(posterior.responsibilities)
        panel = coordinates.loss.panel
        deviance = coordinates.loss.deviance(coordinates.loss.fit_groups(labels))
        return Classification(
            n_groups=count,
            penalty=np.nan,
            assignment=Assignment(labels.astype(np.int32)),
            centers=fit.centers,
            converged=converged,
            icl=fit.bic
            + 2 * float(special.entr(posterior.responsibilities[:, panel.active]).sum()),
            paper=float(criteria.paper(deviance, count * panel.n_grouped)),
            maximum=fit,
        )

    def search(self, loss: Loss, options: FitOptions, criteria: Criteria) -> list[Classification]:
        coordinates = self.coordinates(loss)
        path = _WarmStartPath(
            coordinates.problem, self, options.rng, self.spreads(loss), options.n_jobs
        )

        def fit_count(count: int) -> list[Classification]:
            return [
                self._candidate(coordinates, params, count, criteria, False)
                for params in path.candidates(count)
            ]

        resolution = 0.0 if options.ic == "paper" else 2 * path.resolution
        found = search_counts(
            fit_count,
            options.n_groups,
            options.ic,
            loss.panel.n_active,
            options.progress,
            resolution,
        )
        least = min(item.bic for item in found)
        found = [
            self._candidate(
                coordinates, coordinates.from_data(maximum_of(item)), item.n_groups, criteria, True
            )
            if item.bic < least + _IN_THE_RUNNING
            else item
            for item in found
        ]
        found = [path.tallied(item) for item in found]
        if coordinates.estimates_variance:  # its continuum is the growth mixture's normal one
            return found
        if self.spread != "auto" or loss.panel.time_effects == "group":
            return found
        return found + _shaped_continuum(coordinates, found)

    def given(self, labels: Array, options: FitOptions, criteria: Criteria) -> list[Classification]:
        coordinates = self.coordinates(criteria.loss, labels)
        grouped = criteria.loss.fit_groups(labels)
        held = holding(coordinates.problem, shared := np.zeros(coordinates.shared_basis.shape[1]))
        plain = one_group(held).of_groups(np.zeros(grouped.n_groups, int))
        plain = replace(
            plain, centers=coordinates.estimates.from_data(grouped.centers), shared=shared
        )
        candidates = (
            with_spread(held, held.e_step(plain)) if spread else plain
            for spread in self.spreads(criteria.loss)
        )
        return [
            self._candidate(coordinates, params, grouped.n_groups, criteria, True)
            for params in candidates
        ]


def _small_groups_charge(posterior: Posterior, labels: Array, active: Array) -> float:
    """What BIC's ``p ln N`` leaves unpaid of the centres of groups with a few units.

    A centre with precision ``P``, among centres with covariance ``S``, costs ``ln det(I + S P)``,
    as each unit's slopes do in a continuum. In long series that is far more than ``p ln N``, and a
    group for every unit would otherwise always win.
    """
    sizes = np.bincount(labels[active], minlength=len(posterior.params.centers))
    small = np.flatnonzero(sizes < _SMALL_GROUP)
    if len(sizes) == 1 or not len(small):
        return 0.0
    scatter = np.atleast_2d(np.cov(posterior.params.centers.T, aweights=sizes, bias=True))
    paid = len(scatter) * np.log(active.sum())
    charge = 0.0
    for group in small:
        grams = posterior.densities.statistics[labels == group]
        precision = grams[:, :-1, :-1].sum(axis=0) / posterior.params.variance
        cost = np.linalg.slogdet(np.eye(len(scatter)) + scatter @ precision)[1]
        charge += max(cost - paid, 0.0)
    return charge


def _shaped_continuum(
    coordinates: Reparametrisation, found: list[Classification]
) -> list[Classification]:
    """Where groups would win, the best rival with one group and slopes that are not normal.

    A flat one pays as much as those groups, which it could otherwise imitate whenever they overlap.
    """
    best = min(found, key=lambda item: item.bic)
    normal = next((item for item in found if item.n_groups == 1 and item.has_spread), None)
    if len(best.centers) == 1 or normal is None:
        return []
    problem = coordinates.problem
    price = np.log(coordinates.loss.panel.n_active)
    groups = problem.e_step(coordinates.from_data(maximum_of(best)))
    root = coordinates.from_data(maximum_of(normal)).root
    # What all candidates pay for: the shared terms and the noise model.
    plain = maximum_of(next(item for item in found if item.n_groups == 1 and not item.has_spread))
    shared_cost = plain.bic + 2 * plain.llf - plain.centers.size * price
    rivals = []
    for continuum in shaped_continua(problem, groups, root):
        llf = maximum_of(best).llf + continuum.log_likelihood - groups.log_likelihood
        cost = shared_cost + continuum.n_parameters * price
        if np.isnan(cost):
            cost = best.bic + 2 * maximum_of(best).llf
        rivals.append(
            replace(maximum_of(normal), llf=llf, bic=cost - 2 * llf, shape=continuum.shape)
        )
    fit = min(rivals, key=lambda item: item.bic)
    return [replace(normal, maximum=fit, icl=fit.bic)]


class _Maximum(NamedTuple):
    """A posterior without its large arrays."""

    params: Parameters
    log_likelihood: float


class _WarmStartPath:
    """Rough maxima for one group, two and so on, each of which starts from the one before.

    The shared terms stay where the units' own regressions put them.
    """

    def __init__(
        self,
        problem: OwnMixture,
        settings: MixtureClassifier,
        seed: int,
        spreads: tuple[bool, ...],
        n_jobs: int = 1,
    ) -> None:
        self.n_jobs = n_jobs
        self.shared = np.zeros(
            0 if problem.components.shared is None else len(problem.components.shared.linear)
        )
        self.problem = holding(problem, self.shared)
        self.spreads = spreads
        self.resolution = _TIED * _rough_tolerance(problem)
        self.max_rounds = settings.max_iter
        # Both by the count of groups, and by whether there is a spread.
        self.tallies: dict[tuple[int, bool], tuple[int, int]] = {}
        self.heights: dict[tuple[int, bool], float] = {}
        self.is_thorough = settings.n_init > MixtureClassifier.n_init
        self.starts = Starts(self.problem, settings.n_init, seed, self.is_thorough)
        self.plain = [self._best([one_group(problem)])]
        self.with_spread_path = list[Parameters]()

    def _climb(self, start: Parameters) -> _Maximum:
        problem = self.problem
        found = problem.run_em(problem.e_step(start), _rough_tolerance(problem), self.max_rounds)[0]
        return _Maximum(found.params, found.log_likelihood)

    def _best(self, starts: list[Parameters]) -> Parameters:
        """Of starts in order of promise. ``tallies`` has how many there were, and how many were
        seen to reach the best.
        """
        climbed = starts if self.is_thorough else starts[:_CLIMBED]
        maxima = parallel_map(self._climb, climbed, self.n_jobs)
        best = max(maxima, key=lambda maximum: round(maximum.log_likelihood, 6))
        n_best = sum(item.log_likelihood > best.log_likelihood - self.resolution for item in maxima)
        key = len(best.params.centers), bool(best.params.root.size)
        n_starts = len(starts)
        if best.params.root.size and not self.is_thorough:  # one start is the best without a spread
            n_starts += self.tallies[key[0], False][0] - 1
        self.tallies[key] = n_starts, n_best
        self.heights[key] = best.log_likelihood
        return best.params

    def tallied(self, candidate: Classification) -> Classification:
        n_starts, n_best = self.tallies[candidate.n_groups, candidate.has_spread]
        return replace(
            candidate,
            maximum=replace(maximum_of(candidate), n_starts=n_starts, n_best_starts=n_best),
        )

    def _starts_with_spread(self, count: int) -> list[Parameters]:
        """Where a spread was of no use with a group fewer, its starts would repeat the plain
        ones.
        """
        plain = self.plain[count - 1]
        if count > 1 and (
            self.is_thorough
            or self.heights[count - 1, True] > self.heights[count - 1, False] + self.resolution
        ):
            return self.starts.one_more(self.with_spread_path[-1], plain)
        return self.starts.spread_around(plain)

    def candidates(self, count: int) -> list[Parameters]:
        while len(self.plain) < count:
            self.plain.append(self._best(self.starts.one_more(self.plain[-1], None)))
        while True in self.spreads and len(self.with_spread_path) < count:
            starts = self._starts_with_spread(len(self.with_spread_path) + 1)
            self.with_spread_path.append(self._best(starts))
        return [
            replace(
                (self.with_spread_path if spread else self.plain)[count - 1], shared=self.shared
            )
            for spread in self.spreads
        ]


def gain_of_last_group(
    problem: OwnMixture, settings: MixtureClassifier, seed: int, count: int, spread: bool
) -> tuple[float, Posterior]:
    """Twice the gain of ``count`` groups over one fewer, and the fit with one fewer."""
    path = _WarmStartPath(problem, settings, seed, (spread,))
    fewer, more = (path.problem.e_step(path.candidates(k)[0]) for k in (count - 1, count))
    return max(2 * (more.log_likelihood - fewer.log_likelihood), 0.0), fewer
