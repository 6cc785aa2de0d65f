"""Data drawn from a Gaussian mixture, for the bootstrap test of its number of groups.

Units are first put in an order that depends on their data alone, so labels cannot change a draw.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.dynamics import OutcomeLags
from panelgroups.data.panel.effects import Within
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.own_estimates import OwnMixture, holding
from panelgroups.grouping.mixture.reparametrisation import Reparametrisation
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.grouping.mixture.shares import Mixture, drawn_labels
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import estimate_noise
from panelgroups.numerics.linalg import apply


def _data_order(problem: OwnMixture) -> Array:
    return np.argsort(problem.components.grams[:, -1, -1], kind="stable")


def _shares(null: Posterior, order: Array) -> Array:
    """(groups, units)."""
    return np.broadcast_to(null.shares, null.responsibilities.shape)[:, order]


def redrawn(
    problem: OwnMixture, null: Posterior, generator: np.random.Generator, df_share: float = 1.0
) -> OwnMixture:
    """With own estimates drawn from a fit; ``problem`` has nothing shared.

    Their tails have that share of the likelihood's degrees of freedom.
    """
    order = _data_order(problem)
    own = problem.components.take(order)
    params = null.params
    coefs = params.centers[drawn_labels(_shares(null, order), generator)]
    # Noise is drawn in the coefficients' frame, since the signs of a unit's own axes are arbitrary.
    lengths = np.linalg.norm(own.roots, axis=2, keepdims=True)
    axes = own.roots / np.where(lengths > 0, lengths, 1.0)
    errors = apply(axes, generator.normal(size=own.scores.shape))
    if params.root.size:
        errors += apply(
            own.roots,
            generator.normal(size=(len(coefs), len(params.root))) @ (own.axes @ params.root).T,
        )
    dfs = np.minimum(df_share * own.variance_dfs, 1e9)
    errors *= np.sqrt(params.variance * dfs / generator.chisquare(dfs))[:, None]
    residuals = own.residuals
    if residuals is not None:
        squares = (
            params.variance * 2 * generator.gamma(np.maximum(residuals[:, 1] - own.ranks, 0) / 2)
        )
        residuals = np.column_stack([squares, residuals[:, 1]])
    components = replace(own, scores=apply(own.roots, coefs) + errors, residuals=residuals)
    return Mixture(components, problem.latent.take(order))


def at_own_shared_terms(coordinates: Reparametrisation) -> OwnMixture:
    """With the shared terms held where the units' own regressions put them."""
    return holding(coordinates.problem, np.zeros(coordinates.shared_basis.shape[1]))


@dataclass(frozen=True)
class Recursion:
    """Draws whole series, each period's outcome entering the next one's regressors.

    Beside entity effects, own estimates of a lagged outcome's coefficient are biased and skewed.
    Symmetric draws of those estimates would take the skew for a further group.
    """

    classifier: MixtureClassifier
    coordinates: Reparametrisation
    lags: OutcomeLags
    null: Posterior  # of ``at_own_shared_terms``

    def draw(self, generator: np.random.Generator) -> OwnMixture:
        estimates = self.coordinates.estimates
        order = _data_order(self.coordinates.problem)
        panel = self.coordinates.loss.panel.resample(order)
        coefs = estimates.to_data(self._coefs(self.null.params, order, generator))
        fit = replace(estimates.own, centers=coefs)
        plain = Within(panel.without_noise())
        gaps = panel.y - fit.predictor(panel, fit.labels)
        residuals = plain.unweigh(plain.remove(gaps)[:, 0])
        errors = Within(panel).unweigh(generator.normal(size=panel.n_rows))
        errors *= np.sqrt(self.null.params.variance)
        panel = self.lags.moved(
            panel.without_noise(), coefs[:, : panel.x.shape[1]], fit.common, errors - residuals
        )
        noise, loss = estimate_noise(LeastSquares(panel), self.classifier.noise.kind, False)
        return at_own_shared_terms(replace(self.classifier, noise=noise).coordinates(loss))

    def _coefs(self, params: Parameters, order: Array, generator: np.random.Generator) -> Array:
        """(units, p), in the solver's coordinates."""
        coefs = params.centers[drawn_labels(_shares(self.null, order), generator)]
        if not params.root.size:
            return coefs
        root = self.coordinates.problem.components.axes @ params.root * np.sqrt(params.variance)
        return coefs + generator.normal(size=(len(coefs), len(params.root))) @ root.T
