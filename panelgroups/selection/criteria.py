"""Information criteria, and the candidates that they judge."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.base import Loss
from panelgroups.losses.values import GroupFit, Misfit
from panelgroups.selection.assignment import Assignment

# Sorting noise gains about 0.92 times the labels' entropy. The textbook 2 misses real groups.
LABEL_WEIGHT = 1.5


@dataclass(frozen=True)
class Candidate:
    n_groups: int  # as asked for; some may have come out empty
    penalty: float
    assignment: Assignment
    centers: Array  # the classifier's, in the data's units, for the groups that have members
    converged: bool
    icl: float
    paper: float
    coefs: Array | None = None  # each unit's penalised coefficients, on a fusion path

    @property
    def n_empty(self) -> int:
        return self.n_groups - len(self.centers)


@dataclass(frozen=True)
class Criteria:
    """Both criteria of a fit. ``paper`` takes its misfit and its count of group coefficients."""

    loss: Loss
    paper: Callable[[Misfit, int], float]

    def judge(
        self,
        grouped: GroupFit,
        n_groups: int,
        penalty: float = np.nan,
        centers: Array | None = None,
        converged: bool = True,
        probabilities: Array | None = None,
    ) -> Candidate:
        """``ICL = misfit + inflation (m ln n - 1.5 N sum_k share_k ln share_k) / n``."""
        panel, misfit = self.loss.panel, self.loss.misfit(grouped)
        assignment = Assignment(grouped.labels.astype(np.int32), probabilities)
        n_coefs, shares = n_groups * panel.n_grouped, assignment.shares(panel.active)
        charge = (n_coefs + len(grouped.common)) * np.log(panel.n_rows)
        charge -= LABEL_WEIGHT * panel.n_active * (shares @ np.log(shares))
        return Candidate(
            n_groups=n_groups,
            penalty=penalty,
            assignment=assignment,
            centers=grouped.centers if centers is None else centers,
            converged=bool(converged and grouped.converged),
            icl=float(misfit.icl + self.loss.inflation * charge / panel.n_rows),
            paper=float(self.paper(misfit, n_coefs)),
        )
