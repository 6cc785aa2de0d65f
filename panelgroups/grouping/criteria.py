"""Information criteria, and the candidates that they judge."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.search import Search
from panelgroups.grouping.studentised import Studentised
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import single_group
from panelgroups.losses.values import Deviance, GroupFit

# Sorting noise gains about 0.92 times the labels' entropy. The textbook 2 misses real groups.
LABEL_WEIGHT = 1.5


class Maximum(Protocol):
    """Of a likelihood over all partitions, for a classifier that leaves labels uncertain."""

    @property
    def llf(self) -> float: ...

    @property
    def bic(self) -> float: ...

    @property
    def spread(self) -> Array | None: ...


@dataclass(frozen=True)
class Classification:
    n_groups: int  # as asked for; some may have come out empty
    penalty: float
    assignment: Assignment
    centers: Array  # the classifier's, in the data's units, for the groups that have members
    converged: bool
    icl: float
    paper: float
    coefs: Array | None = None  # each unit's penalised coefficients, on a fusion path
    maximum: Maximum | None = None

    @property
    def bic(self) -> float:
        return np.nan if self.maximum is None else self.maximum.bic

    @property
    def has_spread(self) -> bool:
        return self.maximum is not None and self.maximum.spread is not None

    @property
    def n_empty(self) -> int:
        return self.n_groups - len(self.centers)

    @property
    def figures(self) -> dict[str, Any]:
        if self.maximum is None:
            return {"penalty": self.penalty, "icl": self.icl, "paper": self.paper}
        return {"spread": self.has_spread, "bic": self.bic, "icl": self.icl, "paper": self.paper}


@dataclass(frozen=True)
class ClassifierSearch(Search[Classification]):
    inflation: float = 1.0  # of ICL's charge
    variance_df: float = np.inf  # of the distribution of the units' error variances


@dataclass(frozen=True)
class Criteria:
    """Both criteria of a fit. ``paper`` takes its misfit and its count of group coefficients."""

    loss: Loss
    paper: Callable[[Deviance, int], float]

    @cached_property
    def _studentised(self) -> Studentised | None:
        return Studentised.of(self.loss)

    @property
    def inflation(self) -> float:
        """The factor on ICL's charge."""
        return (
            self.loss.inflation if self._studentised is None else self._studentised.estimates.serial
        )

    @property
    def variance_df(self) -> float:
        return np.inf if self._studentised is None else self._studentised.estimates.variance_df

    def _fit_term(self, grouped: GroupFit, deviance: Deviance) -> float:
        """Under uneven noise: the pooled misfit, less the studentised gain from the groups."""
        if (studentised := self._studentised) is None:
            return deviance.icl
        gain = (
            studentised.pooled - studentised.deviance(grouped.labels)
            if grouped.n_groups > 1
            else 0.0
        )
        return self.loss.deviance(single_group(self.loss)).icl - gain / self.loss.panel.n_rows

    def evaluate(
        self,
        grouped: GroupFit,
        n_groups: int,
        penalty: float = np.nan,
        centers: Array | None = None,
        converged: bool = True,
        probabilities: Array | None = None,
    ) -> Classification:
        """``ICL = deviance + inflation (m ln n - 1.5 N sum_k share_k ln share_k) / n``."""
        panel = self.loss.panel
        deviance = self.loss.deviance(grouped)
        assignment = Assignment(grouped.labels.astype(np.int32), probabilities)
        n_coefs = n_groups * panel.n_grouped
        shares = assignment.shares(panel.active)
        charge = (n_coefs + len(grouped.common)) * np.log(panel.n_rows)
        charge -= LABEL_WEIGHT * panel.n_active * (shares @ np.log(shares))
        if grouped.factors is not None and grouped.factors.ndim == 3:  # at Bai and Ng's price
            charge += grouped.factors.size * np.log(min(panel.n_entities, len(panel.periods)))
        return Classification(
            n_groups=n_groups,
            penalty=penalty,
            assignment=assignment,
            centers=grouped.centers if centers is None else centers,
            converged=bool(converged and grouped.converged),
            icl=float(self._fit_term(grouped, deviance) + self.inflation * charge / panel.n_rows),
            paper=float(self.paper(deviance, n_coefs)),
        )
