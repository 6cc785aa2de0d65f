"""Results of a probit, logit, Poisson or tobit fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.losses.families import Family, family_for
from panelgroups.losses.likelihood import Likelihood
from panelgroups.results.base import LabelledResults
from panelgroups.results.columns import Column, side_by_side
from panelgroups.results.group_models import glm_model
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.margins import average_effects, column_moves, variable_moves
from panelgroups.results.table import STARS_NOTE, Report


class GroupedLikelihoodResults(GroupedResults):
    """Results of a likelihood family: :class:`GroupedResults` with partial effects.

    ``fittedvalues`` and ``resid`` are on the scale of the outcome.
    """

    @property
    def _family(self) -> Family:
        return family_for(self.model._spec)

    @property
    def scale(self) -> float:
        """One; after a tobit, the variance of the latent error."""
        return self._estimate.pooled.scale**2

    @cached_property
    def _finite(self) -> Array | None:
        assert isinstance(self._loss, Likelihood)
        separated = self._loss.separated(self._estimate.pooled)
        return ~separated if separated.any() else None

    @property
    def llf(self) -> float:
        """The log-likelihood at the reported parameters."""
        return -self._estimate.pooled.objective / 2

    @property
    def sigma(self) -> float:
        """After a tobit: the standard deviation of the latent error, common to all groups."""
        if not self._family.has_scale:
            raise AttributeError("Only the tobit estimates an error scale.")
        return self._estimate.pooled.scale

    def _response(self, index: Array) -> Array:
        return self._family.mean(index, self._estimate.pooled.scale)

    def _group_model(self, group: int) -> Any:
        return glm_model(*self._in_user_columns, group, self.model._spec.family)

    def _extra_facts(self) -> dict[str, Any]:
        family, levels = self.model._spec.family, self._sample.names.outcome_levels
        if levels:
            family += f", for the chance of {levels[1]!r} against {levels[0]!r}"
        if self._family.has_scale:
            censored = np.count_nonzero(self._family.bound(self._sample.panel.y))
            family += f", {censored} censored, error scale {self.sigma:.5g}"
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
        sample = self._sample
        moves = column_moves(sample, dummy)
        if by == "variable":
            moves |= variable_moves(self.model._source, sample, dummy)
        effects, cov = average_effects(
            list(moves.values()),
            sample,
            self._loss,
            self._family,
            self._estimate,
            self.bse.notna().to_numpy(),
        )
        names = [f"g{k}:{label}" for k in self._group_index for label in moves]
        return PartialEffects(self, pd.Series(effects, names), cov, list(moves))


class PartialEffects(LabelledResults):
    """Average partial effects, labelled and testable like parameters.

    Attributes
    ----------
    margeff, margeff_se : DataFrame
        A row per group and a column per term.
    """

    def __init__(
        self, fit: GroupedResults, params: pd.Series, cov: Array, terms: list[str]
    ) -> None:
        super().__init__(fit.model, list(params.index), params.to_numpy(), cov)
        self._fit, self._terms, self._n_grouped = fit, terms, len(params)
        self.df_resid = fit.df_resid
        self.margeff, self.margeff_se = (
            pd.DataFrame(values.to_numpy().reshape(fit.n_groups, -1), fit._group_index, terms)
            for values in (params, self.bse)
        )

    def _term_of(self, column: str) -> str:
        return self._fit._term_of(column)

    def _caveats(self) -> list[str]:
        return self._fit._caveats()

    def _columns(self) -> list[Column]:
        return [
            Column(f"Group {k}", {term: self._cell(f"g{k}:{term}") for term in self.margeff})
            for k in self.margeff.index
        ]

    def summary(self, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side."""
        notes = [*self._caveats(), *[STARS_NOTE] * stars]
        return Report(
            "Average partial effects", [side_by_side(self._columns(), digits, stars)], notes
        )
