"""Results of an additive model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.losses.base import Pooled
from panelgroups.panel.terms import term_of
from panelgroups.results import prediction
from panelgroups.results.base import LabelledResults
from panelgroups.results.columns import Column
from panelgroups.results.determinacy import Slack, find_slack, unknown_slopes
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.membership import MembershipSet
from panelgroups.results.summary import (
    criterion_report,
    group_columns,
    membership_report,
    summarise_several,
)
from panelgroups.results.table import Report

UNSETTLED = (
    "The fit did not converge: the functions' groups kept changing each other. Give n_groups."
)


class AdditiveResults(LabelledResults):
    """Results of ``additive``. Each function's groups are numbered by decreasing size.

    Attributes
    ----------
    groups : DataFrame
        Entity by regressor; missing where that regressor does not vary in the entity.
    n_groups : Series
        By regressor.
    group_sizes : Series
        By regressor and group.
    ic_table : DataFrame
        Each function's candidates, given the others' final groups, with a column ``term``.
    params : Series
        The basis coefficients, then any common terms; :meth:`curve` gives the functions.
    fittedvalues, resid, ssr, nobs, dropped, converged
        As in :class:`GroupedResults`.
    """

    def __init__(self, parts: Sequence[GroupedResults], settled: bool) -> None:
        first, model = parts[0], parts[0].model
        self._parts, self._settled = dict(zip(model.terms, parts)), settled
        shared = list(model._sample.names.common)
        errors = pd.concat(
            [*(part.bse[: part.group_bse.size] for part in parts), first.bse[shared]]
        )
        # Each function's bootstrap classifies that function again, so it gives its errors.
        stretch = (errors / first.bse[errors.index]).to_numpy()
        cov = first.cov_params().loc[errors.index, errors.index].to_numpy() * np.outer(
            stretch, stretch
        )
        super().__init__(model, list(errors.index), first.params[errors.index].to_numpy(), cov)
        self._n_grouped = len(errors) - len(shared)
        self.groups = pd.DataFrame({term: part.groups for term, part in self._parts.items()})
        if self.groups.isna().any(axis=None):
            self.groups = self.groups.astype("Int64").sort_index()
        self.n_groups = self.groups.max().astype(np.int64).rename("n_groups")
        self.group_sizes = pd.concat(
            {t: part.group_sizes for t, part in self._parts.items()}, names=["term"]
        )
        self.ic_table = pd.concat(
            [part.ic_table.assign(term=t) for t, part in self._parts.items()], ignore_index=True
        )
        self.converged = settled and all(part.converged for part in parts)
        for name in ("fittedvalues", "resid", "ssr", "nobs", "dropped", "df_resid", "cov_type"):
            setattr(self, name, getattr(first, name))
        self.omitted_columns = first.omitted_columns
        self.unclassified = first.unclassified.difference(self.groups.index)

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``."""
        return next(iter(self._parts.values())).scale

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood."""
        return next(iter(self._parts.values())).llf

    def _term_of(self, column: str) -> str:
        return term_of(column, (*((t,) for t in self._parts), *self.model._spec.terms.common))

    def _caveats(self) -> list[str]:
        notes = [note for part in self._parts.values() for note in part._caveats()]
        return [*dict.fromkeys(notes), *[UNSETTLED] * (not self._settled)]

    @cached_property
    def _slack(self) -> Slack:
        """The first function's, in which the others are common terms by group."""
        first, *others = self._parts.values()
        slack = find_slack(first._sample.panel, first._estimate.pooled).by_unit()
        sizes = [part.group_bse.size for part in others]
        n_common = len(self.model._sample.names.common)
        common, *by_group = np.split(slack.shift.common, np.cumsum([n_common, *sizes])[:-1])
        centers = [slack.shift.centers] + [
            values.reshape(part.n_groups, -1)[part._estimate.pooled.labels]
            for part, values in zip(others, by_group)
        ]
        slack = replace(
            slack, shift=replace(slack.shift, centers=np.hstack(centers), common=common)
        )
        loose = [
            unknown_slopes(p._sample.panel, p._estimate.pooled.labels) for p in (first, *others)
        ]
        return slack.freed(self.model._sample.panel, np.hstack(loose))

    def _part(self, term: str) -> GroupedResults:
        _checks.one_of("term", term, self._parts)
        return self._parts[term]

    def _combined(self, combinations: Array) -> Pooled:
        """The fit with a group for each listed combination of the functions' groups."""
        fits = [part._estimate.pooled for part in self._parts.values()]
        centers = np.hstack([fit.centers[column] for fit, column in zip(fits, combinations.T)])
        common = fits[0].common[: len(self.model._sample.names.common)]
        return replace(
            fits[0], labels=np.arange(len(fits[0].labels)), centers=centers, common=common
        )

    @cached_property
    def _by_unit(self) -> Pooled:
        return self._combined(
            np.transpose([p._estimate.pooled.labels for p in self._parts.values()])
        )

    def curve(self, term: str, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One regressor's function in each of its groups; see :meth:`GroupedResults.curve`."""
        return self._part(term).curve(term, at, alpha)

    def conf_set_membership(self, term: str, **options: Any) -> MembershipSet:
        """The set for one function's groups, which takes the others' as known."""
        return self._part(term).conf_set_membership(**options)

    def predict(self, data: Any = None) -> pd.Series:
        """Outcomes for entities of the fit; see :meth:`GroupedResults.predict`."""
        if data is None:
            return self.fittedvalues.copy()
        own = next(iter(self._parts.values()))._entity_terms
        new = self.model._source.read_new(data, predicting=True)
        rows = prediction.NewRows.of(self.model._sample, self._by_unit, new)
        return rows.predictions(rows.index(self._by_unit, own), rows.undetermined(self._slack))

    def classify(self, data: Any) -> pd.DataFrame:
        """For new entities, the combination of groups that fits best."""
        combinations = np.array(list(product(*map(range, self.n_groups))))
        new = self.model._source.read_new(data, predicting=False).in_basis(self.model._sample.basis)
        best = prediction.best_groups(self.model._loss, self._combined(combinations), new)
        numbers = {
            term: dict(enumerate(column + 1, 1))
            for term, column in zip(self._parts, combinations.T)
        }
        return pd.DataFrame({term: best.map(group) for term, group in numbers.items()})

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """For each function: its values at three deciles, its groups and how they were chosen."""
        parts = {f"Function of {term}": part for term, part in self._parts.items()}
        return summarise_several(parts, title, stars, digits, False, self._caveats())

    def membership_table(self, title: str = "Group membership") -> Report:
        """Every entity's group for each function, ready to export."""
        return membership_report(
            {term: self.groups[term] for term in self._parts}, title, self._caveats()[1:]
        )

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """For each function, the best candidate for each number of groups."""
        return criterion_report(self._parts, title)

    def plot_curve(self, term: str, **options: Any) -> Any:
        """Plot one function; see :meth:`GroupedResults.plot_curve`."""
        return self._part(term).plot_curve(term, **options)

    def plot_criterion(self, term: str, **options: Any) -> Any:
        """Plot one function's criterion; see :meth:`GroupedResults.plot_criterion`."""
        return self._part(term).plot_criterion(**options)

    def _columns(self) -> list[Column]:
        return [c for term, part in self._parts.items() for c in group_columns(part, f"{term}, ")]
