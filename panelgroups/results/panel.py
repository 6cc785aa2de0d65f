"""What the results of every grouped model have. Each method is a documented call of a tool."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.fit import Fit, Value
from panelgroups.core.options import Seed, read_seed
from panelgroups.core.views import GroupModel
from panelgroups.data.formula.scope import callers_names
from panelgroups.exceptions import UnsupportedAttribute
from panelgroups.grouping.mixture.shares import relative_entropy
from panelgroups.inference.outcomes import ResidualTest
from panelgroups.inference.resampling import Schedule
from panelgroups.io.archive import Contents
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Cell, Number, Report, Table, name_list
from panelgroups.results.base import Storable
from panelgroups.results.derived import DerivedResults
from panelgroups.results.forecasts import Forecasts
from panelgroups.tools import (
    classes,
    equations,
    membership,
    placement,
    selection,
    simulated,
    specification,
)
from panelgroups.tools.challenge import Challenge, challenge
from panelgroups.tools.classes import mean_probabilities
from panelgroups.tools.diagnosis import Diagnosis, diagnose
from panelgroups.tools.distal import distal
from panelgroups.tools.membership import MembershipSet, read_rule
from panelgroups.tools.needs import TOOLS, refusal
from panelgroups.tools.simulated import LikelihoodRatioTest, Placebo
from panelgroups.tools.summary import (
    Account,
    criterion_table,
    how_chosen,
    key_notes,
    members_table,
    membership_report,
    summarise,
)
from panelgroups.tools.traits import explain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AnyResults = TypeVar("AnyResults", bound="PanelResults")
_WHOLE_LIST = 30  # members; a longer list is cut to its first few


class _Refused:  # not a property, so an instance may have the attribute after all
    def __init__(self, tool: str) -> None:
        self._tool = tool

    def __get__(self, results: Any, kind: type) -> "_Refused":
        if results is None:
            return self
        raise UnsupportedAttribute(results._refusal(self._tool))


def refusing(kind: type[Value]) -> type[Value]:
    """The class, with a refusal in place of each tool that it has no member for."""
    for tool in TOOLS:
        if not hasattr(kind, tool):
            setattr(kind, tool, _Refused(tool))
    return kind


def results_of(fit: Fit, warns: bool = True) -> "PanelResults":
    """In the class that the model's specification names for such a fit."""
    spec = fit.spec
    return (spec.results if spec.variant is None else spec.variant(fit))(fit, warns)


@refusing
class PanelResults(Forecasts, Storable, kind="fit"):
    """The groups of a fit, and the tools that need no coefficients."""

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        """``warns`` is False for results that have given their warnings before."""
        self._fit = fit
        self.model = fit.model
        self.n_groups = fit.assignment.n_groups
        self.nobs = fit.entities.nobs
        self.dropped = fit.entities.dropped.copy()
        self.converged = fit.converged

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        return results_of(contents["fit"], warns=False)

    def _contents(self, data: bool) -> Contents:
        return {"kind": "fit", "fit": self._fit}

    @property
    def _viewed(self) -> Fit:
        return self._fit

    @property
    def _views(self) -> Any:
        return self._fit.views

    @property
    def _group_index(self) -> pd.Index:
        return self._fit.group_index

    def _refusal(self, tool: str) -> str | None:
        return refusal(self._fit.spec, tool)

    def _attribute(self, tool: Callable[[Fit], Value]) -> Value:
        """A tool that is read and not called, so that ``hasattr`` says whether it is there."""
        if (reason := self._refusal(tool.__name__)) is not None:
            raise UnsupportedAttribute(reason)
        return tool(self._fit)

    # Groups

    @cached_property
    def groups(self) -> pd.Series:
        """The group of each entity."""
        return self._fit.groups

    @cached_property
    def group_sizes(self) -> pd.Series:
        """Entities per group."""
        sizes = np.bincount(self.groups, minlength=self.n_groups + 1)[1:]
        return pd.Series(sizes, self._group_index, name="size")

    @property
    def group_names(self) -> pd.Series:
        """By group: the label that ``groups=`` gave it, and otherwise its number."""
        return pd.Series(self._given_names or self._group_index, self._group_index, name="name")

    @property
    def _given_names(self) -> tuple[Hashable, ...] | None:
        return self._fit.given_names

    @property
    def _titles(self) -> dict[int, str]:
        return self._fit.titles

    @cached_property
    def group_probabilities(self) -> pd.DataFrame:
        """Entity by group: the probability of membership, given the data and any traits."""
        return self._attribute(placement.group_probabilities)

    @property
    def entropy(self) -> float:
        r"""How sharp the groups are, from 0 to 1: :math:`1 + \sum p \ln p / (N \ln K)`."""
        return relative_entropy(
            self.group_probabilities.to_numpy(), classes.member_weights(self._fit)
        )

    @property
    def mean_probabilities(self) -> pd.Series:
        """For each group, the mean probability of the entities whose likeliest it is."""
        return mean_probabilities(self.group_probabilities, classes.member_weights(self._fit))

    def adequacy(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""Nagin's (2005, section 5.5) checks of how well a mixture sorts the entities.

        With :math:`\pi` a group's share and :math:`p` its members' mean probability, the odds of
        correct classification are :math:`p (1 - \pi) / ((1 - p) \pi)`. The custom is to ask for
        :math:`p > 0.7` and odds above 5. Groups that only cut up a continuum can pass.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            By group: its ``share`` with the limits ``lower`` and ``upper``, the share of the
            entities ``assigned`` to it, their ``mean_probability``, and ``odds_correct``.
        """
        return classes.adequacy(self._fit, alpha)

    @cached_property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's (or nest's) own estimate; NaN where its data do not determine it."""
        return self._attribute(placement.entity_params)

    @property
    def entity_effects(self) -> pd.Series:
        """Each entity's intercept under its group's coefficients, such as a portfolio's alpha.

        With time effects it is that of the first period. With absorbed effects, only differences
        between entities that share their levels have a meaning.
        """
        return self._attribute(equations.entity_effects)

    def classify(self, data: Any) -> pd.Series:
        """Place new entities in the group whose coefficients fit them best.

        Parameters
        ----------
        data : DataFrame
            The new entities' rows, outcome included.

        Returns
        -------
        Series
            Group by entity; missing for one whose rows cannot tell the groups apart.
        """
        return placement.classify(self._fit, data)

    def conf_set_membership(self, alpha: float = 0.05, simultaneous: bool = True) -> MembershipSet:
        """Confidence set for the entities' groups, from Wald tests on their own estimates.

        Latent classes have no such estimates. Their sets leave out the least likely groups, until
        the probabilities of those add up to ``alpha``.

        Parameters
        ----------
        alpha : float, default 0.05
        simultaneous : bool, default True
            Whether ``alpha`` is the chance that any set misses, or that a given one does.

        Returns
        -------
        MembershipSet
        """
        rule = read_rule(alpha, "mvt", "qs", None, 0.01, False, None, simultaneous)
        return membership.conf_set_membership(self._fit, rule)

    def explain(self, traits: str, data: Any = None, *, ordered: bool = False) -> DerivedResults:
        r"""A multinomial logit of the groups on entities' traits, with group 1 as its base.

        Regressing estimated labels on a trait shrinks its coefficient towards zero. This maximises
        :math:`\sum_i \ln \sum_g \pi_g(z_i) f_{ig}` instead, with each entity's density
        :math:`f_{ig}` in each group held, so the groups stay as they are (Vermunt, 2010; Bakk and
        Kuha, 2018).

        Parameters
        ----------
        traits : str
            Terms that are constant within an entity, such as ``"z1 + z2"``.
        data : DataFrame, optional
            Where to find them, with the entity's column; by default the fitted frame.
        ordered : bool, default False
            For clubs, the ordered logit. A positive coefficient leads to a club further down.

        Returns
        -------
        DerivedResults
            With ``get_margeff()``, for the effects on the groups' probabilities.
        """
        return DerivedResults(explain(self._fit, traits, data, callers_names(0), ordered))

    def distal(self, formula: str, data: Any = None) -> DerivedResults:
        r"""Each group's mean of a later outcome, corrected for misclassification.

        Means by label are pulled together by the entities that are misplaced. With :math:`D_{gc}`
        the chance that a member of group :math:`g` gets the label :math:`c`, this counts entity
        :math:`i` in group :math:`g` with the weight :math:`(D^{-1})_{c_i g}` (Bolck, Croon and
        Hagenaars, 2004). It assumes no distribution, and the groups stay as they are. It does
        assume that within a group the outcome is unrelated to the path.

        Parameters
        ----------
        formula : str
            A number or one of two levels, which is constant within an entity or given once.
            ``"z ~ w"`` adds controls, with one coefficient each.
        data : DataFrame, optional
            Where to find them, with the entity's column; by default the fitted frame.

        Returns
        -------
        DerivedResults
            With ``"g1:mean"`` and so on, at the controls' averages. ``test_equal_groups()`` tests
            that the means are equal.
        """
        return DerivedResults(distal(self._fit, formula, data, callers_names(0)))

    # Selection

    @cached_property
    def ic_table(self) -> pd.DataFrame:
        """A row per candidate. ``n_groups`` is the number asked for, empty ones included."""
        return self._attribute(selection.ic_table)

    def select(
        self: AnyResults, n_groups: int | None = None, penalty: float | None = None
    ) -> AnyResults:
        """The results for another candidate of ``ic_table``.

        Parameters
        ----------
        n_groups : int, optional
        penalty : float, optional
            Where several candidates match, the criterion chooses among them.

        Returns
        -------
        results
            Of the same class. A regression does not search again.
        """
        return type(self)(selection.select(self._fit, n_groups, penalty))

    def refit(self: AnyResults, data: Any = None, **changes: Any) -> AnyResults:
        """The same request on other rows, or with other options.

        Nothing that this fit learnt carries over: not its groups, their number, the noise model,
        the count of factors or lags, nor a spline's knots. ``subset`` is not applied to new data.

        Parameters
        ----------
        data : DataFrame, optional
            By default the rows of this fit.
        **changes
            Any arguments of the model's ``from_formula`` or ``fit``. Changing one drops those that
            depended on it, as ``cov_kwds`` does on ``cov_type``.

        Returns
        -------
        GroupedResults
        """
        return cast(
            AnyResults, self._fit.request.changed(data, changes, callers_names(0)).results()
        )

    def plot_criterion(
        self, ax: Any = None, *, labels: BySeries = None, colors: BySeries = None
    ) -> "Figure":
        """Plot the criterion against the number of groups, and return the figure."""
        canvas = Canvas(ax, labels, colors)
        return selection.plot_criterion(self._fit, canvas)

    # Predictions

    def predict(
        self, data: Any = None, which: str = "mean", *, group: Hashable = None, exog: Any = None
    ) -> pd.Series:
        """Outcomes for entities of the fit.

        Parameters
        ----------
        data : DataFrame, optional
            Rows to predict, with the earlier rows that any lags need. By default, the fitted
            values.
        which : {"mean", "linear"}, default "mean"
            The outcome's mean, or the linear predictor. They differ for likelihood families.
        group : int or label, optional
            Predict as if every entity were in this group, with its effect fitted again.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
            Aligned with ``data``; NaN in incomplete rows and for dropped entities. It is NaN
            with a warning where the fitted rows do not determine it.
        """
        return equations.predict(self._fit, _checks.new_rows(data, exog), which, group)

    def group_model(self, k: int) -> GroupModel:
        """The unfitted linearmodels or statsmodels model of group ``k``, for diagnostics.

        Terms and effects that the group shares with others are held at their estimates.
        """
        return equations.group_model(self._fit, k)

    def trajectories(self, by: Hashable = None, alpha: float = 0.05) -> pd.DataFrame:
        """Of a mixture, observed and fitted means; see :meth:`LatentClassResults.trajectories`."""
        return classes.trajectories(self._fit, by, None, alpha)

    def plot_trajectories(
        self,
        by: Hashable = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        entities: Any = False,
        n_groups: Any = None,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot :meth:`trajectories`; see :meth:`LatentClassResults.plot_trajectories`."""
        canvas = Canvas(ax, labels, colors, self._titles)
        return classes.plot_trajectories(self._fit, by, None, alpha, canvas, entities, n_groups)

    # Tests

    def test_cross_dependence(self) -> ResidualTest:
        r"""Pesaran's (2021) test that the errors of different entities are uncorrelated.

        Over the :math:`m` pairs of entities, with :math:`T_{ij}` shared periods and a correlation
        of residuals :math:`\rho_{ij}`,
        :math:`CD = m^{-1/2} \sum_{i<j} \sqrt{T_{ij}} \rho_{ij}` is standard normal.

        Over 5,000 entities with over 100 patterns of gaps have too many pairs. There each entity's
        residuals :math:`z` are standardised once, and the statistic, named "pooled by period", is
        :math:`\sum_{i<j} \sum_t z_{it} z_{jt} / (\sum_{i<j} T_{ij})^{1/2}`. It is standard normal
        too, and the same in a balanced panel.

        Returns
        -------
        ResidualTest

        Warns
        -----
        BiasWarning
            After time effects, ``cce`` or factors, which bias it (Juodis and Reese, 2022).
        """
        return specification.test_cross_dependence(self._fit)

    def test_serial_correlation(self, order: int | None = None) -> ResidualTest:
        """Test that the errors are serially uncorrelated.

        In levels it is Wooldridge's (2010, section 10.5.4) F, from a regression of the residuals
        on their lag, whose slope is -1 / (T - 1) under the null. After differencing it is Arellano
        and Bond's (1991) standard normal statistic. With a lagged outcome in least squares it is
        the like statistic from forward deviations, which the bias of the estimates does not reach.

        Parameters
        ----------
        order : int, optional
            The lag. By default 1, or 2 after differencing, which itself correlates neighbours.

        Returns
        -------
        ResidualTest
        """
        return specification.test_serial_correlation(self._fit, order)

    def test_homogeneity(self) -> pd.DataFrame:
        """The robust :meth:`CLasso.test_homogeneity` within each group.

        Estimated groups were chosen to be alike, so it rejects less often than it claims.

        Returns
        -------
        DataFrame
            By group: ``statistic``, ``pvalue`` and ``n_entities``. NaN for a group of one.
        """
        return specification.test_homogeneity(self._fit)

    def test_n_groups(
        self,
        n_groups: int | None = None,
        reps: int = 99,
        *,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> LikelihoodRatioTest:
        """Test a number of groups against one fewer, by the parametric bootstrap.

        It needs a mixture. With a Gaussian lagged outcome, each draw builds the series
        period by period.

        Parameters
        ----------
        n_groups : int, optional
            By default the number fitted, or two if that is one.
        reps : int, default 99
            Draws from the fit with one group fewer.
        rng, n_jobs, progress
            As in ``fit``.

        Returns
        -------
        LikelihoodRatioTest
        """
        return simulated.test_n_groups(
            self._fit, n_groups, reps, Schedule(read_seed(rng), n_jobs, progress)
        )

    def placebo(
        self, reps: int = 99, *, rng: Seed = 0, n_jobs: int = 1, progress: bool | None = None
    ) -> Placebo:
        """How often data without groups give groups as strong as these.

        An event study takes the estimated responses out of the outcome, and deals the dates of
        adoption at random to all the entities. Strength is how much BIC prefers groups to none.
        Clubs are counted in independent random walks, with the entities' own starts, drifts and
        variances.

        Parameters
        ----------
        reps : int, default 99
        rng, n_jobs, progress
            As in :meth:`CLasso.fit`.

        Returns
        -------
        Placebo
        """
        return simulated.placebo(self._fit, reps, Schedule(read_seed(rng), n_jobs, progress))

    def challenge(
        self, rivals: str | Sequence[str] | None = None, *, thresholds: str | None = None
    ) -> Challenge:
        """Test whether the groups are only a model that is wrong in the same way for everyone.

        Each rival is tested on the entities' own regressions, or for a likelihood at the fitted
        groups. The one that explains most is allowed for, and the tests are repeated until none is
        significant at 1%. The same estimator then searches for groups again.

        Parameters
        ----------
        rivals : str or sequence of str, optional
            Some of "shocks", "trends", "curvature", "break" and "dynamics"; by default all.
        thresholds : str, optional
            For a linear model, a column or a term such as ``"L(debt)"``. It adds the rival
            "threshold": slopes that change for everyone where that variable passes one value.

        Returns
        -------
        Challenge
        """
        return challenge(self._fit, self, rivals, thresholds)

    def diagnose(self) -> Diagnosis:
        """One table of the questions that a referee will ask, with answers and what to try next.

        It tests whether slopes differ, fits the mixture to tell groups from a continuum, runs
        :meth:`challenge`, tests
        each group and then the groups on held-out periods, runs the other classifiers with their
        defaults, and looks for persistent, unequal and correlated errors. A question that does
        not apply to the model says so.

        Returns
        -------
        Diagnosis
        """
        return diagnose(self._fit, self)

    # Tables

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """The groups side by side, their members, and how their number was chosen.

        Parameters
        ----------
        title : str, optional
        stars : bool, default True
            Mark significance at 10%, 5% and 1%.
        digits : int, default 4
            Decimal places.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        account = self._account(stars, digits)
        return summarise({"": account}, title or self._title(), stars, self._notes())

    def membership_table(self, title: str = "Group membership") -> Report:
        """Every entity's group, ready to export as :meth:`summary` is."""
        return membership_report({"Group": self._fit}, title, self._notes()[1:])

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """The best candidate for each number of groups, ready to export."""
        return Report(title, [replace(criterion_table(self._fit), title="")])

    def _account(self, stars: bool, digits: int) -> Account:
        digits = _checks.integer("digits", digits)
        facts = {
            "Sample:": f"{self.nobs} observations, {len(self._fit.entities.labels)} entities",
            "Groups:": f"{self.n_groups}, {how_chosen(self._fit)}",
            **self._facts(),
            "Converged:": "yes" if self.converged else "NO",
        }
        return Account(
            fit=self._fit,
            facts=facts,
            estimates=self._estimates(stars, digits),
            tables=self._extra_tables(stars, digits),
            members=self._members(),
            remarks=list(self._remarks()),
        )

    def _title(self) -> str:
        return f"{self._fit.spec.title} results for {self._fit.outcome}"

    def _facts(self) -> dict[str, Any]:
        """For the head of the summary. They may replace those of the sample and the groups."""
        return {}

    def _group_facts(self, group: int) -> dict[str, Cell]:
        what = "Entities" if self._fit.assignment.rows is None else "Observations"
        return {what: Number(self.group_sizes[group], 0)}

    def _columns(self) -> list[Column]:
        return [Column(self._titles[k], {}, self._group_facts(k)) for k in self._group_index]

    def _estimates(self, stars: bool, digits: int) -> Table:
        return side_by_side(self._columns(), digits, stars)

    def _extra_tables(self, stars: bool, digits: int) -> list[Table]:
        return []

    def _members(self) -> Table:
        return members_table(self.groups, brief_list, self._titles)

    def _remarks(self) -> Iterable[str]:
        """For the screen only."""
        return []

    def _legend(self) -> str:
        return "The model has no coefficients."

    def _notes(self) -> list[str]:
        """What every table of the fit says, starting with its legend."""
        return [self._legend(), *self._fit.notes, *self._dropped_notes(), *key_notes(self._fit)]

    def _dropped_notes(self) -> list[str]:
        counts = self.dropped.value_counts(sort=False).items()
        return [f"{count} entities dropped and left out: {reason}." for reason, count in counts]


def brief_list(labels: pd.Index) -> str:
    return name_list(labels, _WHOLE_LIST) if len(labels) <= _WHOLE_LIST else name_list(labels)
