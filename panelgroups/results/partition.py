"""The estimated groups, their coefficients and the candidates that they were chosen from."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.formula.terms import term_of
from panelgroups.data.long_run import LongRun
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.exceptions import DataRemoved, IdentificationWarning, warn
from panelgroups.losses.base import Loss
from panelgroups.losses.fits import better_labels, own_estimates
from panelgroups.losses.values import GroupFit
from panelgroups.pipeline.choose import refit
from panelgroups.pipeline.fit import Fit, in_user_columns
from panelgroups.postestimation.time_effects import time_paths
from panelgroups.results.base import cached_statistic
from panelgroups.results.curves import curve_frame, find_curve
from panelgroups.results.derived import Combinable, DerivedResults

AnyResults = TypeVar("AnyResults", bound="PartitionResults")


class PartitionResults(Combinable):
    """The part of :class:`GroupedResults` that the others build on."""

    def __init__(self, model: Model, fit: Fit, warns: bool = True) -> None:
        """``warns`` is False for results that have given their warnings before."""
        self._fit = fit
        self._sample = fit.sample
        self._spec = fit.spec
        self._search = fit.search
        self._estimate = fit.estimate
        self._cached = fit.digest
        sample = fit.sample
        estimate = fit.estimate
        layout = fit.parameters
        self.n_groups = layout.n_groups
        self._n_grouped = layout.n_grouped
        to_user = (
            None
            if sample.basis is None
            else sample.basis.parameter_map(layout.n_groups, layout.n_common)
        )
        super().__init__(
            model, layout.names(sample.names), estimate.params, estimate.cov, to_user, estimate.df
        )
        self.k_constant = int(sample.panel.intercept)
        self.criterion = fit.search.criterion
        self.penalty = fit.chosen.penalty
        self.ic = getattr(fit.chosen, self.criterion)
        self.nobs = sample.panel.n_rows
        self.converged = estimate.converged
        self.dropped = sample.dropped.copy()
        self.cov_type = fit.plan.options.covariance.name
        self.unclassified = sample.entities[~sample.classified]
        self.omitted_columns = list(sample.names.omitted)
        for message in self._warnings() if warns else ():
            warn(message, IdentificationWarning)

    def _warnings(self) -> list[str]:
        """What the fit warns about once it is complete; the summary repeats it."""
        return []

    @property
    def _loss(self) -> Loss:
        return self._fit.plan.refit_loss

    @property
    def _source(self) -> Source:
        return self._fit.plan.setup.reader.source

    # Groups

    @cached_property
    def groups(self) -> pd.Series:
        """The group of each entity."""
        labels = self._estimate.grouped.labels[self._sample.panel.unit] + 1
        groups = pd.Series(labels, self._sample.entities, name="group", dtype=np.int64)
        groups = groups[self._sample.classified]
        return groups if self._spec.classify_by is None else groups.sort_index()

    @cached_property
    def nest_groups(self) -> pd.Series:
        """The group of each nest of ``classify_by``; without nests, the same as ``groups``."""
        return pd.Series(self._estimate.grouped.labels + 1, self._sample.units, name="group")[
            self._sample.panel.active
        ]

    @cached_property
    def group_sizes(self) -> pd.Series:
        """Entities per group."""
        return pd.Series(np.bincount(self.groups)[1:], self._group_index, name="size")

    @cached_statistic
    def n_better_elsewhere(self) -> int:
        """How many entities (or nests) another group's coefficients would fit better."""
        grouped = self._estimate.grouped
        return int((better_labels(self._loss, grouped) != grouped.labels).sum())

    @property
    def _group_index(self) -> pd.Index:
        return pd.RangeIndex(1, self.n_groups + 1, name="group")

    # Coefficients

    def _user_slopes(self, coefs: Array) -> Array:
        slopes = coefs[:, : len(self._sample.names.grouped)]
        basis = self._sample.basis
        return slopes if basis is None else basis.to_user(slopes, self._estimate.grouped.common)[0]

    def _by_unit(self, coefs: Array) -> pd.DataFrame:
        sample = self._sample
        frame = pd.DataFrame(self._user_slopes(coefs), sample.units, list(sample.names.grouped))
        return frame[sample.panel.active]

    @cached_property
    def _in_user_columns(self) -> tuple[Sample, GroupFit]:
        if self._cached is not None:
            raise DataRemoved()
        sample = self._sample
        grouped = self._estimate.grouped
        return replace(sample, panel=sample.user_panel, basis=None), in_user_columns(
            sample, grouped
        )

    @cached_property
    def _finite(self) -> Array | None:
        """Marks the rows whose predictor is finite; None if all are."""
        return None

    def _term_of(self, column: str) -> str:
        terms = self._spec.terms
        return term_of(column, (*terms.grouped, *terms.common))

    def _by_group(self, values: Any) -> pd.DataFrame:
        terms = list(self._sample.names.grouped)
        grid = np.asarray(values)[: self.n_groups * len(terms)].reshape(self.n_groups, len(terms))
        return pd.DataFrame(grid, self._group_index, terms)

    @cached_property
    def group_params(self) -> pd.DataFrame:
        """Group-specific coefficients: a row per group, a column per term."""
        return self._by_group(self.params)

    @cached_property
    def group_bse(self) -> pd.DataFrame:
        """Standard errors of ``group_params``."""
        return self._by_group(self.bse)

    @cached_property
    def penalized_params(self) -> pd.DataFrame:
        """The classifier's centres, before the refit."""
        return self._by_group(self._user_slopes(self._estimate.penalized).ravel())

    @cached_property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's (or nest's) own estimate; NaN where its data do not determine it."""
        return self._by_unit(self._own_slopes)

    @cached_statistic
    def _own_slopes(self) -> Array:
        return own_estimates(self._loss, self._estimate.grouped)

    @cached_statistic
    def _time_paths(self) -> Array | None:
        panel = self._sample.panel
        return (
            time_paths(panel, self._in_user_columns[1], self._finite)
            if panel.time_effects
            else None
        )

    @cached_property
    def time_effects(self) -> pd.DataFrame:
        """Period by group, in levels. With entity effects, relative to the first period listed.

        An effect that the data do not determine, or that runs to infinity, is NaN with a warning.
        """
        if not self._sample.panel.time_effects:
            raise AttributeError("The model has no time effects.")
        paths = np.asarray(self._time_paths)
        frame = pd.DataFrame(paths.T, self._sample.periods, self._group_index)
        if (unknown := frame.isna().any(axis=1).to_numpy()).any():
            warn(
                "The data do not determine the time effects of "
                f"{_checks.listing(frame.index[unknown])}, "
                "which are NaN. No row links them to the first period, other terms such as trends "
                "or factors can stand in for them, or they run to infinity.",
                IdentificationWarning,
            )
        return frame

    @property
    def n_factors(self) -> int:
        """The number of common factors."""
        return self.model.n_factors

    @cached_property
    def factors(self) -> pd.DataFrame:
        """With ``n_factors``: period by factor, each with a mean square of one.

        With ``n_group_factors`` the columns are pairs of a group and a factor.
        """
        factors = self._estimate.grouped.factors
        if factors is None:
            raise AttributeError("The model has no factors. Pass n_factors=.")
        names = pd.Index([f"factor{number + 1}" for number in range(factors.shape[-1])])
        if factors.ndim == 3:
            names = pd.MultiIndex.from_product([self._group_index, names])
            factors = np.hstack(list(factors))
        return pd.DataFrame(factors, self._sample.periods, names)[factors.any(axis=1)]

    def curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        r"""Each group's function for a ``vary`` term, with confidence bands.

        With basis :math:`B`, the error at :math:`u` is :math:`\sqrt{B(u)' V B(u)}`. The uniform
        band takes its critical value from the simulated largest t-ratio over the fitted range.

        Parameters
        ----------
        term : str, optional
            The regressor, the whole term, or for ``vary(1, by=u)`` the variable ``u``. It may
            be left out if there is one curve.
        at : array_like, optional
            Where to evaluate; by default the periods, or 101 points over the fitted range.
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``group``, ``at``, ``estimate``, ``std_err``, ``lower``, ``upper``,
            ``uniform_lower`` and ``uniform_upper``.
        """
        found = find_curve(self._sample.names.curves, term)
        return curve_frame(self, self._fit, found, at, _checks.probability("alpha", alpha))

    def long_run(self, lagged: str | Sequence[str] | None = None) -> DerivedResults:
        r"""Each group's effects of a lasting change, once all lags have played out.

        With coefficients :math:`\beta_l` on a regressor's lags and :math:`\rho_l` on the
        outcome's, the effect is :math:`\sum_l \beta_l / (1 - \sum_l \rho_l)`. An equation in
        error-correction form, ``D(y) ~ L(y) + L(x) + D(x)``, gives the same. Errors are those of
        :meth:`combine`.

        Parameters
        ----------
        lagged : str or sequence of str, optional
            Columns that hold the outcome's past but are not written with ``L``. Lags and changes
            that you built yourself are recognised by their values, so this is needed only for
            results that were saved without their data.

        Returns
        -------
        DerivedResults
        """
        self._fit.plan.setup.refuse("long_run")
        given = [] if lagged is None else _checks.as_list("lagged", lagged)
        equation = LongRun.of(self._sample.names, given, self._fit.plan.setup.some_rows())
        return self._long_run(equation, [f"g{k}:" for k in self._group_index])

    # Selection

    @cached_property
    def ic_table(self) -> pd.DataFrame:
        """A row per candidate. ``n_groups`` is the number asked for, empty ones included."""
        names = ["n_groups", "penalty", "icl", "paper", "converged", "n_empty"]
        rows = [[getattr(item, name) for name in names] for item in self._search.candidates]
        table = pd.DataFrame(rows, columns=names)
        table.insert(5, "selected", table.index == self._fit.position)
        return table

    @cached_property
    def path(self) -> pd.DataFrame:
        """After ``pagfl``: the penalised coefficients, indexed by penalty and entity."""
        frames = {
            point.penalty: self._by_unit(point.coefs)
            for point in self._search.candidates
            if point.coefs is not None
        }
        if not frames:
            raise AttributeError("Only pagfl has a path of coefficients, and not with groups=.")
        return pd.concat(frames, names=["penalty"])

    def select(
        self: AnyResults, n_groups: int | None = None, penalty: float | None = None
    ) -> AnyResults:
        """The results for another candidate of ``ic_table``, without searching again.

        Parameters
        ----------
        n_groups : int, optional
        penalty : float, optional
            Where several candidates match, the criterion chooses among them.

        Returns
        -------
        GroupedResults
        """
        table = self.ic_table
        match = np.ones(len(table), bool)
        if n_groups is not None:
            match &= table["n_groups"].to_numpy() == n_groups
        if penalty is not None:
            match &= np.isclose(table["penalty"], penalty, rtol=1e-6, atol=0)
        if not match.any():
            raise ValueError(
                f"No candidate has n_groups={n_groups} and penalty={penalty}. ic_table has "
                f"n_groups {sorted(set(table['n_groups']))}; fit again to try others."
            )
        position = self._search.best(among=np.flatnonzero(match).tolist())
        return type(self)(self.model, refit(self._fit.plan, self._search, position))
