"""Tests whose null distribution is drawn."""

from dataclasses import dataclass

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.views import Placebos, Simulator
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.resampling import Schedule, seeded_draws, simulated_pvalue
from panelgroups.tools.needs import needs


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The parametric bootstrap test of a number of groups against one fewer (McLachlan, 1987).

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    pvalue : float
        One more than the draws that gain as much, over one more than all the draws.
    n_groups, reps : int
    """

    statistic: float
    pvalue: float
    n_groups: int
    reps: int

    def __str__(self) -> str:
        return (
            f"{self.n_groups} groups against {self.n_groups - 1}: likelihood ratio "
            f"{self.statistic:.2f}, p = {self.pvalue:.3f} from {self.reps} draws"
        )


@dataclass(frozen=True)
class Placebo:
    """A statistic, beside its values in data that have no groups.

    Attributes
    ----------
    what : str
    observed : float
    draws : ndarray
    n_groups : ndarray
        The number of groups, or of clubs, that each draw gave.
    """

    what: str
    observed: float
    draws: Array
    n_groups: Array

    @property
    def pvalue(self) -> float:
        """One more than the draws that reach the statistic, over one more than all the draws."""
        return simulated_pvalue(self.observed, self.draws)

    def __str__(self) -> str:
        low, median, high = np.nanquantile(self.draws, [0.05, 0.5, 0.95])
        return (
            f"{self.what}: {self.observed:.3g}. In {len(self.draws)} placebos: median "
            f"{median:.3g}, 90% from {low:.3g} to {high:.3g}; p = {self.pvalue:.3f}. "
            f"{np.mean(self.n_groups > 1):.0%} of "
            "them have several groups."
        )


@needs(Simulator)
def test_n_groups(
    fit: Fit, n_groups: int | None, reps: int, schedule: Schedule
) -> LikelihoodRatioTest:
    count = max(fit.assignment.n_groups, 2)
    if n_groups is not None:
        count = _checks.integer("n_groups", n_groups, 2)
    if count > (n_units := int(fit.assignment.sizes.sum())):
        raise PanelDataError(f"n_groups={count} exceeds the {n_units} usable entities. Test fewer.")
    statistic, draw = fit.view(Simulator).likelihood_ratio(count)
    draws = np.array(seeded_draws(draw, reps, schedule))
    return LikelihoodRatioTest(statistic, simulated_pvalue(statistic, draws), count, reps)


@needs(Placebos)
def placebo(fit: Fit, reps: int, schedule: Schedule) -> Placebo:
    what, observed, draw = fit.view(Placebos).placebo()
    draws, counts = np.transpose(seeded_draws(draw, reps, schedule))
    return Placebo(what, observed, draws, counts.astype(int))
