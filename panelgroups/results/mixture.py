"""Results of the mixture."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.estimators.mixture.estimation import MixtureEstimate
from panelgroups.exceptions import Unavailable
from panelgroups.grouping.mixture.reparametrisation import MixtureFit
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Number, Report, Row, Table, star_notes
from panelgroups.results.base import inference_frame
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.spread import FINDINGS, SpreadResults
from panelgroups.tools.classes import with_odds

if TYPE_CHECKING:
    pass

_LOGIT = "Log odds of each group against group 1"


class MixtureResults(GroupedResults, SpreadResults):
    """Results of :class:`GroupedMixture`. ``groups`` holds each entity's likeliest group.

    Attributes
    ----------
    structure : str
        Whether there is one slope, a continuum or groups.
    group_probabilities : DataFrame
        Entity by group.
    group_shares : Series
        The share of the entities in each group.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> smf.mixture("y ~ x1 + x2", data, "entity", "time").fit().structure
    'groups'
    """

    @property
    def _mixture(self) -> MixtureEstimate:
        assert isinstance(self._estimate.details, MixtureEstimate)
        return self._estimate.details

    @property
    def llf(self) -> float:
        """The log-likelihood of the outcome net of the entities' own terms."""
        if self._spec.scale == "entity":
            raise Unavailable("There is no likelihood of the outcome with scale='entity'.")
        return self._mixture.fit.llf

    @property
    def bic(self) -> float:
        r""":math:`-2 \ell + m \ln N`, for :math:`m` parameters and :math:`N` entities.

        The manual's page on the mixture says how a spread is counted.
        """
        return self._mixture.fit.bic

    @property
    def df_model(self) -> float:
        """The parameters that ``bic`` charges for. A spread or a tiny group may add a fraction."""
        return round((self.bic + 2 * self._mixture.fit.llf) / np.log(len(self.nest_groups)), 6)

    @property
    def aic(self) -> float:
        """Twice ``df_model`` less twice ``llf``."""
        return super().aic

    @property
    def structure(self) -> str:
        """What was found: "one slope", "continuum", "groups" or "groups with a spread"."""
        return list(FINDINGS)[2 * (self.n_groups > 1) + (self._mixture.fit.spread is not None)]

    @cached_property
    def group_shares(self) -> pd.Series:
        """The estimated share of the entities, or of the nests, in each group."""
        return pd.Series(self._mixture.shares, self._group_index, name="share")

    @property
    def n_starts(self) -> int:
        """How many starts were tried. The two that lead after some rounds are run to a maximum,
        or all of them if ``n_init`` is raised.
        """
        return self._mixture.fit.n_starts

    @property
    def n_best_starts(self) -> int:
        """How many of those were seen to reach this maximum."""
        return self._mixture.fit.n_best_starts

    @property
    def scale(self) -> float:
        """The error variance: in a trajectory model its maximum-likelihood estimate."""
        noise = self._record.plan.setup.method.noise
        ratio = self._mixture.fit.variance
        return super().scale if noise is None or ratio == 1 else noise.prior.scale * ratio

    def _shrunken_errors(self) -> Array:
        errors = self._views.shrunken_errors()[self._sample.panel.active]
        own = self.group_bse.to_numpy()[self.nest_groups - 1]  # its group's centre is uncertain too
        return np.hypot(errors, own)

    def _summary_columns(self) -> list[Column]:
        """The log odds have a table of their own there."""
        return super()._columns()

    def _columns(self) -> list[Column]:
        columns = super()._columns()
        return with_odds(columns, self.membership_params) if self._sample.names.traits else columns

    @cached_property
    def expected_misclassified(self) -> float:
        r"""How many are expected to be misplaced: :math:`\sum_i 1 - \max_g p_{ig}`."""
        return float((1 - self.group_probabilities.max(axis=1)).sum())

    @cached_property
    def shrunken_params(self) -> pd.DataFrame:
        r"""Each entity's (or nest's) expected slopes, given its data.

        They are :math:`\sum_g p_{ig} (\beta_g + \Sigma (V_i + \Sigma)^{-1} (b_i - \beta_g))`.
        """
        return self._views.by_unit(self._mixture.shrunken) + 0 * self.group_params.sum(skipna=False)

    @cached_property
    def spread(self) -> pd.DataFrame:
        """The scale matrix of the slopes around their group's centre; zero without a spread."""
        names = list(self._sample.names.grouped)
        spread = self._mixture.fit.spread
        spread = np.zeros((len(names),) * 2) if spread is None else spread
        return pd.DataFrame(
            self._views.slopes_to_user @ spread @ self._views.slopes_to_user.T, names, names
        )

    @cached_property
    def membership_params(self) -> pd.DataFrame:
        """The multinomial logit for the shares, with group 1 as its base.

        A row per group and trait, with the columns of :meth:`tidy`.
        """
        logits = self._mixture.fit.logits
        terms = ["Intercept", *self._sample.names.traits]
        index = pd.MultiIndex.from_product([self._group_index[1:], terms], names=["group", "term"])
        errors = np.sqrt(self._mixture.logit_cov.diagonal())
        return inference_frame(
            pd.Series((logits[1:] - logits[0]).ravel() + 0 * errors, index), errors, 0.05
        )

    @property
    def _logit_errors(self) -> str:
        if self._estimate.draws is None:
            return self._notes()[0]
        return "Standard errors of the log odds: clustered by entity, not from the bootstrap."

    def _logit_table(self, stars: bool, digits: int) -> Table:
        frame = self.membership_params[["estimate", "std_err", "pvalue"]]
        columns = [
            Column(
                self._titles[k], {term: tuple(row) for term, *row in frame.loc[k].itertuples()}, {}
            )
            for k in self._group_index[1:]
        ]
        return side_by_side(columns, digits, stars)

    def membership_summary(
        self, title: str = _LOGIT, stars: bool = True, digits: int = 4
    ) -> Report:
        """``membership_params`` as a table, ready to export as :meth:`summary` is."""
        if self.n_groups == 1:
            raise ValueError("There is one group, so no trait moves its share. Give n_groups.")
        table = self._logit_table(stars, _checks.integer("digits", digits))
        return Report(title, [table], [self._logit_errors, *star_notes(stars)])

    def _extra_tables(self, stars: bool, digits: int) -> list[Table]:
        if self.n_groups == 1 or not self._sample.names.traits:
            return []
        return [replace(self._logit_table(stars, digits), title=_LOGIT)]

    def _extra_facts(self) -> dict[str, Any]:
        name = self._spec.weights
        return {
            "Weights:": None if name is None else f"{name}, as the rows' precisions",
            "BIC:": f"{self.bic:.2f}, with log-likelihood {self._mixture.fit.llf:.2f}",
        }

    def _extra_rows(self) -> list[Row]:
        rows: list[Row] = [["Share", *(Number(share, 3) for share in self.group_shares)]]
        if self._mixture.fit.spread is not None:
            for term in self._sample.names.plain(self._sample.names.grouped):
                rows.append(
                    [
                        f"Spread of {term}",
                        *[Number(np.sqrt(self.spread.at[term, term]))] * self.n_groups,
                    ]
                )
        return rows

    def _extra_notes(self) -> list[str]:
        notes = [FINDINGS[self.structure].format(self.n_groups)]
        if (shape := self._mixture.fit.shape) is not None:
            notes.append(
                f"The continuum is {shape}. Its centre and spread are those of a bell-shaped fit."
            )
        if self.n_groups > 1 and self._record.plan.classifies:
            notes.append(
                f"{self.expected_misclassified:.1f} of {len(self.groups)} entities are expected to "
                "be in another group than their likeliest."
            )
        if self.n_groups > 1 and self._sample.names.traits and self._estimate.draws is not None:
            notes.append(self._logit_errors)
        return notes

    @cached_property
    def ic_table(self) -> pd.DataFrame:
        """A row per candidate. ``n_groups`` is the number asked for, empty ones included."""
        table = super().ic_table
        fits = [item.maximum for item in self._record.search.candidates if item.maximum]
        table.insert(1, "spread", [fit.spread is not None for fit in fits])
        table.insert(3, "llf", [fit.llf for fit in fits])
        table.insert(4, "bic", [fit.bic for fit in fits])
        table["shape"] = [cast(MixtureFit, fit).shape or "" for fit in fits]
        n_units = len(self.nest_groups)
        deviance = -2 * table["llf"]
        table["aic"] = deviance + 2 * (table["bic"] - deviance) / np.log(n_units)
        filled = table["n_groups"] - table["n_empty"]
        most = 2 * n_units * np.log(filled.where(filled > 1))
        table["entropy"] = 1 - (table["icl"] - table["bic"]) / most
        for name in ("smallest_share", "n_best_starts", "n_starts"):
            table[name] = [getattr(fit, name) for fit in fits]
        return table
