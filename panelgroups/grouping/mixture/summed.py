"""A likelihood whose units lie in pieces. Each pass returns the sums that a Newton step needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Densities, LatentModel, Parameters, Posterior
from panelgroups.grouping.mixture.newton import NewtonTerms, Outcomes, maximise
from panelgroups.losses.pieces import Pieces

Terms = Callable[[Any, Any], NewtonTerms]
NO_DENSITIES = Densities(np.zeros((0, 0)), 0.0, np.zeros(0))
_ROUNDING = 1e-12  # of a log-likelihood; a smaller gain cannot be told from none


@dataclass(frozen=True, kw_only=True)
class _Sums(Posterior):
    gradient: Array
    complete: Array
    missing: Array


@dataclass(frozen=True)
class Summed:
    sketch: LatentModel[Outcomes]  # the same likelihood on a few units
    pieces: Pieces  # each is that of its own units
    terms: Terms

    @property
    def components(self) -> Outcomes:
        return self.sketch.components

    def e_step(self, params: Parameters) -> Posterior:
        """With the derivatives, since most trial steps are taken and a pass is dear."""
        height, gradient, complete, missing = self.pieces.total(partial(_sums, self.terms, params))
        nothing = np.zeros((len(params.centers), 0))
        return _Sums(
            params,
            float(height),
            nothing,
            nothing,
            NO_DENSITIES,
            gradient=gradient,
            complete=complete,
            missing=missing,
        )

    def log_likelihood(self, params: Parameters) -> float:
        return float(self.pieces.total(partial(_height, params))[0])

    def slopes(
        self, params: Parameters, gradient: Array, complete: Array, missing: Array
    ) -> NewtonTerms:
        """The sketch's say how a step moves the parameters."""
        found = self.terms(self.sketch, self.sketch.e_step(params))
        found.gradient = gradient
        found.complete = complete
        found.missing = missing
        return found

    def climbed(
        self, start: Parameters, tolerance: float, steps: int, needed: float = -np.inf
    ) -> tuple[Posterior, bool]:
        """As ``maximise``. The posterior has no units."""

        def terms(_: Any, sums: _Sums) -> NewtonTerms:
            return self.slopes(sums.params, sums.gradient, sums.complete, sums.missing)

        model = cast(LatentModel[Outcomes], self)
        return maximise(model, start, tolerance, steps, terms, needed, _ROUNDING)

    def at_maximum(self, params: Parameters, each: Pieces, terms: Terms) -> NewtonTerms:
        """From pieces that have ``each`` unit apart. Its ``scores`` are a few rows with the
        same sum of squares as the units' own.
        """
        *sums, squares = each.total(partial(_sums_and_squares, terms, params))
        found = self.slopes(params, *sums)
        sizes, axes = np.linalg.eigh(squares)
        found.scores = (axes * np.sqrt(np.maximum(sizes, 0.0))).T
        return found


# What the workers run


def _height(params: Parameters, model: LatentModel[Outcomes]) -> tuple[Any, ...]:
    return (model.e_step(params).log_likelihood,)


def _sums(terms: Terms, params: Parameters, model: LatentModel[Outcomes]) -> tuple[Any, ...]:
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then turned down
        posterior = model.e_step(params)
        slopes = terms(model, posterior)
    return posterior.log_likelihood, slopes.gradient, slopes.complete, slopes.missing


def _sums_and_squares(
    terms: Terms, params: Parameters, model: LatentModel[Outcomes]
) -> tuple[Array, ...]:
    slopes = terms(model, model.e_step(params))
    return slopes.gradient, slopes.complete, slopes.missing, slopes.scores.T @ slopes.scores
