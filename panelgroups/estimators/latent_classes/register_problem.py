"""What latent classes and hidden states have in common on a Dask frame."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.capabilities import refuse_unsupported
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import NEEDS_ROWS, FormulaProblem
from panelgroups.core.search import Scored
from panelgroups.core.views import Views
from panelgroups.estimators.latent_classes.estimates import covariance_from
from panelgroups.exceptions import Notes, Unsupported, UnsupportedAttribute
from panelgroups.grouping.mixture.newton import NewtonTerms

# Gains in log-likelihood that end a climb on all the entities.
_ROUGH = 1e-7  # for each row
_EXACT = 1e-8
_ROUGH_STEPS = 40


class OnRegister(FormulaProblem):
    """Its setup's frame is the sketch, and its entities are all of them."""

    max_iter: int

    @cached_property
    def entities(self) -> Entities:
        return self.setup.census.entities

    @cached_property
    def clusters(self) -> Array | None:
        if self.setup.clusters(self.cov_type, self.cov_kwds or {}) is None:
            return None
        return self.entities.unit_of

    def check(self) -> None:
        if not self.classifies:
            raise Unsupported("With a family, groups= is not supported on a Dask frame.")
        features = {
            "dask": True,
            "dask passes": "this model on a Dask frame",
            "bootstrap": self.cov_type == "bootstrap",
            "clusters": bool(self.cluster_names),
        }
        refuse_unsupported(features)
        super().check()

    def limits_of_climb(self, is_final: bool) -> tuple[float, int]:
        """Its tolerance and its most steps."""
        if is_final:
            return _EXACT, self.max_iter
        return max(_ROUGH * self.entities.nobs, 1e-3), min(_ROUGH_STEPS, self.max_iter)

    @cached_property
    def _criteria(self) -> list[float]:
        return [np.inf]

    def noted(self, candidate: Scored) -> Scored:
        self._criteria.append(candidate.figures["bic"])
        return candidate

    @property
    def to_beat(self) -> float:
        """The least BIC so far, where a candidate that cannot reach it is of no use."""
        return min(self._criteria) if self.n_groups is None and self.ic == "bic" else np.inf

    def note_preliminaries(self, notes: Notes) -> None:
        n_sketched = len(self.setup.entities)
        if n_sketched < len(self.entities.labels):
            notes.append(
                f"The estimates rest on all the entities. The starts, and any observed means, "
                f"come from {n_sketched} of them."
            )


def summed_covariance(
    slopes: NewtonTerms, clusters: Array | None, n_groups: int
) -> tuple[Array, Array]:
    """As ``covariance_from``, where a few rows of scores stand for the entities'."""
    rows = None if clusters is None else 1 + np.arange(len(slopes.scores))
    return covariance_from(slopes, rows, n_groups)


class ViewsWithoutRows(Views):
    """It has the listed answers. Any other would silently be one about the sketch."""

    def __init__(self, fit: Fit, answers: Mapping[str, Callable[..., Any]]) -> None:
        super().__init__(fit)
        self.setup = _Words(self.problem.setup)
        vars(self).update(answers)

    def __getattr__(self, name: str) -> object:
        raise UnsupportedAttribute(NEEDS_ROWS)


class _Words:
    """What a summary or a plot says of the setup."""

    def __init__(self, setup: Any) -> None:
        for name in ("effects", "weights_in_words", "survival", "time"):
            setattr(self, name, getattr(setup, name, None))

    def __getattr__(self, name: str) -> object:
        raise UnsupportedAttribute(NEEDS_ROWS)
