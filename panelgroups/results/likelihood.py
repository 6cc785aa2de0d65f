"""Results of a probit, logit, Poisson or tobit fit."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import cached_statistic
from panelgroups.data.formula.terms import term_of
from panelgroups.estimators.regression import explained
from panelgroups.estimators.regression.families import objective_for
from panelgroups.estimators.regression.margins import average_effects, column_moves, variable_moves
from panelgroups.estimators.regression.screening import NEVER_VARIES
from panelgroups.io.archive import Contents
from panelgroups.io.consistency import require
from panelgroups.losses.families import Family
from panelgroups.losses.likelihood import Likelihood
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Report, star_notes
from panelgroups.results.base import Storable
from panelgroups.results.derived import Combinable
from panelgroups.results.grouped import GroupedResults


class GroupedLikelihoodResults(GroupedResults):
    """Results of a likelihood family: :class:`GroupedResults` with partial effects.

    ``fittedvalues`` and ``resid`` are on the scale of the outcome. ``rsquared`` is the share of
    the deviance of the effects alone that the regressors remove, which is McFadden's for a binary
    outcome. The tobit's is Cox and Snell's, :math:`1 - e^{-2 (\\ell - \\ell_0) / n}`.

    Attributes
    ----------
    llf : float
        The log-likelihood, with the entities' effects at their estimates.
    prsquared : float
        The pseudo R-squared.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> model = smf.classo("I(1 * (y > 0)) ~ x1", data, "entity", "time", family="logit")
    >>> model.fit(1).llf < 0
    True
    """

    _rsquared_name = "Pseudo R-squared"

    @property
    def prsquared(self) -> float:
        """``rsquared``, by statsmodels' name."""
        return self.rsquared

    def _unexplained_share(self) -> Array:
        loss = self._loss
        grouped = self._estimate.grouped
        y = self._sample.panel.y
        assert isinstance(loss, Likelihood)
        null = loss.on(explained.effects_only(self._record)).fit_groups(grouped.labels)
        fitted, alone = (
            explained.totals(self._record, loss.weights * loss.point_of(fit).at.value)
            for fit in (grouped, null)
        )
        if self._family.has_scale:
            return np.exp(-2 * (fitted - alone) / explained.totals(self._record, loss.weights))
        perfect = special.xlogy(y, y) - y - special.gammaln(y + 1)
        best = (
            explained.totals(self._record, loss.weights * perfect) * self._family.outcome_has_units
        )
        return (best - fitted) / np.where(best > alone, best - alone, np.nan)

    @property
    def _family(self) -> Family:
        return cast(Family, objective_for(self._spec))

    @cached_statistic
    def _n_censored(self) -> int:
        return int(np.count_nonzero(self._family.bound(self._sample.panel.y)))

    @property
    def scale(self) -> float:
        """One; after a tobit, the variance of the latent error."""
        return self._estimate.grouped.scale**2

    @property
    def llf(self) -> float:
        """The log-likelihood at the reported parameters."""
        return -self._estimate.grouped.objective / 2

    @property
    def sigma(self) -> float:
        """After a tobit: the standard deviation of the latent error, common to all groups."""
        if not self._family.has_scale:
            raise AttributeError("Only the tobit estimates an error scale.")
        return self._estimate.grouped.scale

    def _extra_facts(self) -> dict[str, Any]:
        family = self._spec.family
        levels = self._sample.names.outcome_levels
        if levels:
            family += f", for the chance of {levels[1]!r} against {levels[0]!r}"
        if self._family.has_scale:
            family += f", {self._n_censored} censored, error scale {self.sigma:.5g}"
        return {"Family:": family, "Log-likelihood:": f"{self.llf:.3f}"}

    def get_margeff(self, dummy: bool = False, by: str = "variable") -> "PartialEffects":
        r"""Average partial effects on the outcome's mean, by group.

        With mean :math:`F(\eta)`, the effect of a variable :math:`v` in a group is the average of
        :math:`F'(\eta_{it}) \, \partial \eta_{it} / \partial v` over the group's rows; dropped
        entities do not count. Its variance is that of the delta method, with the effects refitted
        as the coefficients move, plus the variance from sampling entities.

        Parameters
        ----------
        dummy : bool, default False
            For numbers that are 0 or 1, take the change in the mean instead of its derivative.
        by : {"variable", "term"}, default "variable"
            "variable" moves a variable through every term that uses it, and a category from its
            base level. One that has no column of its own, as ``x`` in ``np.log(x)``, gets a
            further label. A lag counts as a variable of its own. The labels of other columns,
            such as ``I(x ** 2)``, hold the remaining columns fixed, as "term" does for all.

        Returns
        -------
        PartialEffects
        """
        _checks.flag("dummy", dummy)
        _checks.one_of("by", by, ("variable", "term"))
        sample = replace(self._sample, panel=self._loss.panel)
        moves = column_moves(sample, dummy)
        if by == "variable":
            moves |= variable_moves(self._views.source, sample, dummy)
        effects, cov = average_effects(
            list(moves.values()),
            sample,
            self._loss,
            self._family,
            self._estimate,
            self.bse.notna().to_numpy(),
        )
        return PartialEffects(self, effects, cov, list(moves))


class PartialEffects(Combinable, kind="partial effects"):
    """Average partial effects, labelled and testable like parameters.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        A row per group and a column per term.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> model = smf.classo("I(1 * (y > 0)) ~ x1", data, "entity", "time", family="logit")
    >>> list(model.fit(1).get_margeff().params.index)
    ['g1:x1']
    """

    def __init__(self, fit: GroupedResults, params: Array, cov: Array, terms: list[str]) -> None:
        names = [f"g{k}:{term}" for k in fit.group_params.index for term in terms]
        super().__init__(fit.model, names, params, cov)
        self._parent = fit
        self._terms = terms
        self._n_grouped = len(params)
        self.df_resid = fit.df_resid
        self.margeff, self.margeff_se = (
            pd.DataFrame(values.to_numpy().reshape(fit.n_groups, -1), fit.group_params.index, terms)
            for values in (self.params, self.bse)
        )

    @property
    def _given_names(self) -> tuple[Hashable, ...] | None:
        return self._parent._given_names

    def _term_of(self, column: str) -> str:
        terms = self._parent._spec.terms
        return term_of(column, (*terms.grouped, *terms.common))

    def _notes(self) -> list[str]:
        notes = self._parent._notes()
        if n_constant := int((self._parent.dropped == NEVER_VARIES).sum()):
            notes.append(
                f"The averages leave out {n_constant} entities whose outcome never varies. Their "
                "effects are near zero, so the average over all entities is smaller."
            )
        return notes

    def _contents(self, data: bool) -> Contents:
        effects = {"estimates": self.params.to_numpy(), "cov": self._inner[1], "terms": self._terms}
        return {"kind": "partial effects", "fits": self._parent._contents(data)["fits"], **effects}

    def _columns(self) -> list[Column]:
        return [
            Column(self._titles[k], {term: self._cell(f"g{k}:{term}") for term in self.margeff})
            for k in self.margeff.index
        ]

    def summary(self, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side."""
        notes = [*self._notes(), *star_notes(stars)]
        return Report(
            "Average partial effects", [side_by_side(self._columns(), digits, stars)], notes
        )

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        parent = cast(GroupedResults, GroupedResults._restored(contents))
        require(len(contents["estimates"]) == parent.n_groups * len(contents["terms"]))
        return cls(parent, contents["estimates"], contents["cov"], list(contents["terms"]))
