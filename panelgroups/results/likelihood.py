"""Results of a probit, logit, Poisson or tobit fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._linalg import sum_by
from panelgroups._typing import Array
from panelgroups.losses.base import Pooled
from panelgroups.losses.families import Family, family_for
from panelgroups.results.base import LabelledResults
from panelgroups.results.columns import Column, side_by_side
from panelgroups.results.group_models import glm_model
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.table import STARS_NOTE, Report


class GroupedLikelihoodResults(GroupedResults):
    """Results of a likelihood family: :class:`GroupedResults` with partial effects.

    ``fittedvalues`` and ``resid`` are on the scale of the outcome.
    """

    @property
    def _family(self) -> Family:
        return family_for(self.model._spec)

    @cached_property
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
        return glm_model(self._sample, self._estimate.pooled, group, self.model._spec.family)

    def _extra_facts(self) -> dict[str, Any]:
        family, levels = self.model._spec.family, self._sample.names.outcome_levels
        if levels:
            family += f", for the chance of {levels[1]!r} against {levels[0]!r}"
        if self._family.has_scale:
            censored = np.count_nonzero(self._family.bound(self._sample.panel.y))
            family += f", {censored} censored, error scale {self.sigma:.5g}"
        return {"Family:": family, "Log-likelihood:": f"{self.llf:.3f}"}

    def get_margeff(self, dummy: bool = False) -> "PartialEffects":
        r"""Average partial effects on the outcome's mean, by group.

        With mean :math:`F(\eta)`, the effect of term :math:`j` in group :math:`k` is the average
        of :math:`F'(\eta_{it}) \beta_{kj}` over the group's rows; dropped entities do not count.
        Its variance is that of the delta method, with the effects refitted as the coefficients
        move, plus the variance from sampling entities.

        Parameters
        ----------
        dummy : bool, default False
            For terms that are 0 or 1, take the change in the mean instead of its derivative.

        Returns
        -------
        PartialEffects
        """
        _checks.flag("dummy", dummy)
        panel, pooled, params = self._sample.panel, self._estimate.pooled, self._estimate.params
        weights = np.ones(panel.n_rows) if panel.weights is None else panel.weights
        group = panel.per_row(pooled.labels)
        shares = (weights / np.bincount(group, weights)[group])[:, None]

        def averages(fit: Pooled) -> Array:
            return sum_by(shares * self._row_effects(fit, dummy), group, self.n_groups)

        effects, gradient = averages(pooled), []
        for at, error in enumerate(np.nan_to_num(self.bse.to_numpy())):
            nudge = 1e-3 * error * (np.arange(len(params)) == at)
            up, down = (averages(self._loss.holding(pooled, params + s * nudge)) for s in (1, -1))
            gradient.append((up - down).ravel() / (2e-3 * error or np.inf))
        cov = np.transpose(gradient) @ np.nan_to_num(self._estimate.cov) @ np.array(gradient)
        spread = np.add.reduceat(
            shares * (self._row_effects(pooled, dummy) - effects[group]), panel.starts[:-1]
        )
        width = effects.shape[1]
        for k in range(self.n_groups):
            members, block = (
                spread[pooled.labels[panel.unit] == k],
                slice(k * width, (k + 1) * width),
            )
            cov[block, block] += members.T @ members

        terms = [*self._sample.names.grouped, *self._sample.names.common]
        known = np.hstack(
            [
                self.group_bse.notna(),
                np.tile(self.bse.notna()[self.group_bse.size :], (self.n_groups, 1)),
            ]
        ).ravel()
        cov[~known] = cov[:, ~known] = np.nan
        kept = np.tile(np.arange(width) >= panel.intercept, self.n_groups)
        names = [f"g{k}:{term}" for k in self._group_index for term in terms]
        estimates = pd.Series(np.where(known, effects.ravel(), np.nan), names)[kept]
        return PartialEffects(
            self, estimates, cov[np.ix_(kept, kept)], terms[int(panel.intercept) :]
        )

    def _row_effects(self, fit: Pooled, dummy: bool) -> Array:
        panel, family, index = self._sample.panel, self._family, self._loss.index(fit)
        slopes = panel.per_row(fit.centers[fit.labels, : panel.x.shape[1]])
        coefs = np.hstack([slopes, np.tile(fit.common, (panel.n_rows, 1))])
        effects = coefs * family.slope(index, fit.scale)[:, None]
        for at, column in enumerate(np.hstack([panel.x, panel.common]).T):
            if dummy and np.isin(column, (0, 1)).all():
                off = index - column * coefs[:, at]
                effects[:, at] = family.mean(off + coefs[:, at], fit.scale) - family.mean(
                    off, fit.scale
                )
        return effects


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
        super().__init__(fit.model, params, cov)
        self._fit, self._terms, self._n_grouped = fit, terms, len(params)
        self._cov, self.df_resid = cov, fit.df_resid
        self.margeff, self.margeff_se = (
            pd.DataFrame(values.to_numpy().reshape(fit.n_groups, -1), fit._group_index, terms)
            for values in (params, self.bse)
        )

    def _columns(self) -> list[Column]:
        return [
            Column(f"Group {k}", {term: self._cell(f"g{k}:{term}") for term in self.margeff})
            for k in self.margeff.index
        ]

    def summary(self, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side."""
        notes = ["Standard errors in brackets.", *[STARS_NOTE] * stars]
        return Report(
            "Average partial effects", [side_by_side(self._columns(), digits, stars)], notes
        )
