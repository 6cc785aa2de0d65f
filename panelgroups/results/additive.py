"""Results of an additive model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import Fit
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import term_of
from panelgroups.estimators.regression import prediction
from panelgroups.estimators.regression.determinacy import (
    NullDirection,
    find_null_direction,
    unknown_slopes,
)
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.estimators.regression.request import request_of
from panelgroups.inference.outcomes import ResidualTest
from panelgroups.io.archive import Contents
from panelgroups.losses.values import GroupFit
from panelgroups.report.table import Report
from panelgroups.results.base import Storable
from panelgroups.results.derived import Combinable
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.panel import refusing
from panelgroups.results.several import SeveralFits
from panelgroups.tools.membership import MembershipSet
from panelgroups.tools.placement import best_groups
from panelgroups.tools.summary import criterion_table, membership_report, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

UNSETTLED = (
    "The fit did not converge: the functions' groups kept changing each other. Give n_groups."
)


@refusing
class AdditiveResults(SeveralFits, Combinable, kind="additive"):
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
    ssr, nobs, dropped, converged
        As in :class:`GroupedResults`.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.zhou_additive(n_entities=20, n_periods=40)
    >>> results = smf.additive(truth.formula, truth.data, "entity", "time").fit(2)
    >>> list(results.groups)
    ['x1', 'x2']
    """

    def __init__(self, fits: Sequence[Fit], settled: bool) -> None:
        model = fits[0].model
        parts = [GroupedResults(fit) for fit in fits]
        self._fits: list[RegressionFit] = [fit.details for fit in fits]
        self._first = parts[0]
        first = parts[0]
        self._setup = self._fits[0].plan.setup
        self._parts = dict(zip(model.terms, parts))
        self._settled = settled
        shared = list(self._setup.sample.names.common)
        errors = pd.concat(
            [*(part.bse[: part.group_bse.size] for part in parts), first.bse[shared]]
        )
        # Each function's bootstrap classifies that function again, so it gives its errors.
        stretch = (errors / first.bse[errors.index]).to_numpy()
        cov = np.asarray(first.cov_params(column=list(errors.index))) * np.outer(stretch, stretch)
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
        for name in ("ssr", "nobs", "dropped", "df_resid", "cov_type"):
            setattr(self, name, getattr(first, name))
        self.omitted_columns = first.omitted_columns
        self.unclassified = first.unclassified.difference(self.groups.index)

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted outcomes, effects included, on the rows of the data."""
        return self._first.fittedvalues

    @property
    def resid(self) -> pd.Series:
        """Outcome less fitted value, on the rows of the data."""
        return self._first.resid

    def refit(self, data: Any = None, **changes: Any) -> "AdditiveResults":
        """On other rows, or with other options; see :meth:`GroupedResults.refit`."""
        by_term = {
            term: request_of(fit.plan).fit_arguments for term, fit in zip(self._parts, self._fits)
        }
        asked: dict[str, Any] = {}
        for name in ("n_groups", "penalty", "groups"):
            asked[name] = {term: own[name] for term, own in by_term.items() if name in own} or None
        if all(fit.plan.options.refine == fit.plan.classifies for fit in self._fits):
            asked["refine"] = None
        request = request_of(self._fits[0].plan, **asked).changed(data, changes, callers_names(0))
        return cast(AdditiveResults, request.results())

    def _contents(self, data: bool) -> Contents:
        fits = self._stored_fits(data)
        return {"kind": "additive", "fits": fits, "settled": self._settled}

    @property
    def rsquared(self) -> float:
        """The within R-squared; see :attr:`GroupedResults.rsquared`."""
        return self._first.rsquared

    def test_cross_dependence(self) -> ResidualTest:
        """See :meth:`GroupedResults.test_cross_dependence`."""
        return self._first.test_cross_dependence()

    def test_serial_correlation(self, order: int | None = None) -> ResidualTest:
        """See :meth:`GroupedResults.test_serial_correlation`."""
        return self._first.test_serial_correlation(order)

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``."""
        return self._first.scale

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood."""
        return self._first.llf

    def _term_of(self, column: str) -> str:
        return term_of(
            column, (*((t,) for t in self._parts), *self._setup.method.spec.terms.common)
        )

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        return cls(contents["fits"], contents["settled"])

    def _refusal(self, tool: str) -> str | None:
        return self._first._refusal(tool)

    def _notes(self) -> list[str]:
        return super()._notes() if self._settled else [*super()._notes(), UNSETTLED]

    @cached_property
    def _null_direction(self) -> NullDirection:
        """The first function's, in which the others are common terms by group."""
        first, *others = self._fits
        gradient = find_null_direction(first.sample.panel, first.estimate.grouped).by_unit()
        sizes = [part.parameters.n_grouped for part in others]
        n_common = len(self._setup.sample.names.common)
        common, *by_group = np.split(gradient.shift.common, np.cumsum([n_common, *sizes])[:-1])
        centers = [gradient.shift.centers] + [
            values.reshape(part.parameters.n_groups, -1)[part.estimate.grouped.labels]
            for part, values in zip(others, by_group)
        ]
        gradient = replace(
            gradient, shift=replace(gradient.shift, centers=np.hstack(centers), common=common)
        )
        loose = [
            unknown_slopes(p.sample.panel, p.estimate.grouped.labels) for p in (first, *others)
        ]
        return gradient.freed(self._setup.sample.panel, np.hstack(loose))

    def _part(self, term: str) -> GroupedResults:
        _checks.one_of("term", term, self._parts)
        return self._parts[term]

    def _combined(self, combinations: Array) -> GroupFit:
        """The fit with a group for each listed combination of the functions' groups."""
        fits = [fit.estimate.grouped for fit in self._fits]
        centers = np.hstack([fit.centers[column] for fit, column in zip(fits, combinations.T)])
        common = fits[0].common[: len(self._setup.sample.names.common)]
        return replace(
            fits[0], labels=np.arange(len(fits[0].labels)), centers=centers, common=common
        )

    @cached_property
    def _by_unit(self) -> GroupFit:
        return self._combined(np.transpose([fit.estimate.grouped.labels for fit in self._fits]))

    def curve(self, term: str, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One regressor's function in each of its groups; see :meth:`GroupedResults.curve`."""
        return self._part(term).curve(term, at, alpha)

    def conf_set_membership(self, term: str, **options: Any) -> MembershipSet:
        """The set for one function's groups, which takes the others' as known."""
        return self._part(term).conf_set_membership(**options)

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Outcomes for entities of the fit; see :meth:`GroupedResults.predict`."""
        data = _checks.new_rows(data, exog)
        if data is None:
            return self.fittedvalues.copy()
        first = self._fits[0]
        index = first.plan.refit_loss.index(first.estimate.grouped)
        own = prediction.entity_terms(first.sample, first.estimate.grouped, index)
        new = self._setup.reader.source.read_new(data, predicting=True)
        rows = prediction.NewRows.of(self._setup.sample, self._by_unit, new)
        return rows.predictions(
            rows.index(self._by_unit, own), rows.undetermined(self._null_direction)
        )

    def classify(self, data: Any) -> pd.DataFrame:
        """For new entities, the combination of groups that fits best."""
        combinations = np.array(list(product(*map(range, self.n_groups))))
        new = self._setup.reader.source.read_new(data, predicting=False).in_basis(
            self._setup.sample.basis
        )
        losses = prediction.new_losses(self._setup.loss, self._combined(combinations), new.panel)
        best = best_groups(Entities.of(new), -losses)
        numbers = {
            term: dict(enumerate(column + 1, 1))
            for term, column in zip(self._parts, combinations.T)
        }
        return pd.DataFrame({term: best.map(group) for term, group in numbers.items()})

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """For each function: its values at three deciles, its groups and how they were chosen."""
        parts = {}
        for term, part in self._parts.items():
            account = part._account(stars, digits)
            facts = {name: account.facts[name] for name in ("Sample:", "Effects:")}
            remarks = list(part._remarks(of_groups=False))
            parts[f"Function of {term}"] = replace(account, facts=facts, remarks=remarks)
        return summarise(
            parts, title or self._first._title(), stars, self._notes(), same_groups=False
        )

    def membership_table(self, title: str = "Group membership") -> Report:
        """Every entity's group for each function, ready to export."""
        return membership_report(
            {term: part._fit for term, part in self._parts.items()}, title, self._notes()[1:]
        )

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """For each function, the best candidate for each number of groups."""
        return Report(
            title,
            [replace(criterion_table(part._fit), title=term) for term, part in self._parts.items()],
        )

    def plot_curve(self, term: str, **options: Any) -> "Figure":
        """Plot one function; see :meth:`GroupedResults.plot_curve`."""
        return self._part(term).plot_curve(term, **options)

    def plot_criterion(self, term: str, **options: Any) -> "Figure":
        """Plot one function's criterion; see :meth:`GroupedResults.plot_criterion`."""
        return self._part(term).plot_criterion(**options)
