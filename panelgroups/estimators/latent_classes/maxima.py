"""A maximum together with its likelihood, and the moves from one likelihood to a neighbour."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelgroups._typing import Array
from panelgroups.estimators.latent_classes.design import Design
from panelgroups.estimators.latent_classes.estimates import bic_of, n_parameters
from panelgroups.estimators.latent_classes.search import Maximum, with_responsibilities
from panelgroups.grouping.mixture import quadrature
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.newton import Outcomes, maximise
from panelgroups.grouping.mixture.outcomes import ConditionalLogit
from panelgroups.grouping.mixture.shares import Mixture

# Errors of the integral, in log-likelihood, that are allowed for every ten thousand entities.
_COMPARABLE = 0.5
_FINAL = 0.002
_NODES_TO_COMPARE = 700
_MOST_NODES = 4000
_STEPS = 40  # after a move to a neighbour


@dataclass(frozen=True)
class Fitted:
    design: Design
    maximum: Maximum
    known: Array | None = None  # any given labels
    is_polished: bool = False

    @property
    def posterior(self) -> Posterior:
        return self.maximum.posterior

    @property
    def bic(self) -> float:
        return bic_of(self.design, self.posterior)

    @property
    def n_parameters(self) -> int:
        return n_parameters(self.design, self.posterior)

    @property
    def mixture(self) -> Mixture[Outcomes]:
        return self._mixture(self.design)

    def _mixture(self, design: Design) -> Mixture[Outcomes]:
        """With any given groups held."""
        if self.known is None:
            return design.mixture
        return design.mixture.given(self.known, self.known.max() + 1)

    def climbed(
        self, design: Design, start: Parameters, tolerance: float, steps: int = _STEPS
    ) -> "Fitted":
        posterior, converged = maximise(self._mixture(design), start, tolerance, steps)
        return replace(
            self,
            design=design,
            maximum=replace(self.maximum, posterior=posterior, converged=converged),
        )

    def as_variant(self, **changes: Any) -> "Fitted":
        """The nearest maximum of a likelihood with a few parameters more or fewer, at the end."""
        design = self.design.as_variant(**changes)
        params = self.posterior.params
        n_shared = len(design.names) - design.n_own
        start = replace(
            params,
            shared=np.append(params.shared, 0.0)[:n_shared],
            logits=np.pad(
                params.logits,
                ((0, 0), (0, design.logits_to_user.shape[1] - params.logits.shape[1])),
            ),
        )
        return self.climbed(design, start, _COMPARABLE / 50)

    def comparable(self) -> "Fitted":
        """With a rule that is fine enough to compare models by."""
        return self._refined(_COMPARABLE, _NODES_TO_COMPARE)

    def _refined(self, error: float, most_nodes: int) -> "Fitted":
        """With finer rules, until none would move the log-likelihood by as much as ``error``."""
        if self.design.variant.random is None:
            return self
        allowed = error * np.ceil(self.design.equations[0].n_entities / 10_000)
        design = self.design
        posterior = self.posterior
        roughest = (0,) * design.axes.shape[1]
        for axis in range(len(quadrature.finer_rules(roughest, most_nodes))):
            while fineness := quadrature.finer_rules(
                design.variant.fineness or roughest, most_nodes
            )[axis]:
                finer = design.as_variant(fineness=fineness)
                again = self._mixture(finer).e_step(posterior.params)
                if abs(again.log_likelihood - posterior.log_likelihood) < allowed:
                    break
                design = finer
                posterior = again
        if design is self.design:
            return self
        return self.climbed(design, posterior.params, error / 10)._refined(error, most_nodes)

    def polished(self, max_iter: int) -> "Fitted":
        if self.is_polished:
            return self
        found = self._refined(_FINAL, _MOST_NODES)
        tolerance = 1e-8 if self.design.variant.random is None else _FINAL / 100
        found = found.climbed(found.design, found.posterior.params, tolerance, max_iter)
        return replace(found, is_polished=True)

    def with_rivals_in_shares(self) -> list["Fitted"]:
        """This, and for a conditional logit one whose shares follow the totals."""
        is_logit = any(item.kind is ConditionalLogit for item in self.design.equations)
        if not is_logit or self.known is not None or len(self.posterior.params.centers) == 1:
            return [self]
        return [self, self.as_variant(shares_follow_totals=True)]

    def with_level_shares(self) -> "Fitted":
        """The better of those by BIC."""
        return min(self.with_rivals_in_shares(), key=lambda each: each.bic)


def from_probabilities(design: Design, chances: Array, known: Array | None = None) -> Fitted:
    """The maximum that is reached from (groups, entities) probabilities."""
    pooled, converged = maximise(design.mixture, design.start(), _COMPARABLE / 10, _STEPS)
    found = Fitted(design, Maximum(pooled, converged, 1, 1), known)
    if len(chances) == 1:
        return found
    start = pooled.params.of_groups(np.zeros(len(chances), int))
    start = with_responsibilities(design.mixture, start, chances, 3)
    return found.climbed(design, start, _COMPARABLE / 10)
