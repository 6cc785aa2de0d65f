"""Results of the interaction models."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import cached_statistic
from panelgroups.data.formula.terms import term_of
from panelgroups.data.frame.columns import on_rows
from panelgroups.estimators.network.design import PeerEstimate, PeerStatistics
from panelgroups.estimators.network.nodes import Nodes
from panelgroups.estimators.network.reduced_form import Multiplier, average_echoes, is_at_bound
from panelgroups.exceptions import DataRemoved
from panelgroups.io.archive import Contents
from panelgroups.report.columns import side_by_side
from panelgroups.report.table import Report, Row, Table, estimate_rows, star_notes
from panelgroups.results.base import Storable, inference_frame
from panelgroups.results.derived import Combinable
from panelgroups.results.panel import refusing
from panelgroups.tools.needs import refusal
from panelgroups.tools.summary import dropped_table


@refusing
class InteractionResults(Combinable):
    """What the results of both interaction models hold."""

    _kind: ClassVar[str]  # in a file
    _echoes: Any = None

    def __init__(
        self, model: Any, design: Any, estimate: PeerEstimate, digest: PeerStatistics | None = None
    ) -> None:
        self._design = design
        self._estimate = estimate
        self._cached = digest
        super().__init__(model, design.names, estimate.params, estimate.cov)
        self.dropped = design.nodes.dropped.copy()
        self.df_resid = self.nobs - len(self.params)
        self.converged = estimate.converged
        self.cov_type = estimate.cov_type

    @property
    def _nodes(self) -> Nodes:
        if self._cached is not None:
            raise DataRemoved()
        return self._design.nodes

    @cached_statistic
    def nobs(self) -> int:
        """The number of rows that were used."""
        return len(self._nodes.y)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """On the rows of the data; NaN in dropped rows."""
        return on_rows(self._estimate.fitted, self._nodes.rows, self._nodes.index)

    @cached_property
    def resid(self) -> pd.Series:
        """Outcome less fitted value."""
        return on_rows(self._nodes.y - self._estimate.fitted, self._nodes.rows, self._nodes.index)

    @cached_statistic
    def ssr(self) -> float:
        """Sum of squared residuals."""
        return float((self.resid**2).sum())

    @cached_statistic
    def _fact_rows(self) -> Sequence[Row]:
        return self._facts()

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        return cls(*(contents[name] for name in ("model", "design", "estimate", "digest")))

    def _refusal(self, tool: str) -> str | None:
        return refusal(self.model.spec, tool)

    def _contents(self, data: bool) -> Contents:
        digest = (
            self._cached
            if data
            else PeerStatistics(self.nobs, self.ssr, self._fact_rows, self._echoes)
        )
        parts = {"design": self._design, "estimate": self._estimate, "digest": digest}
        return {"kind": self._kind, "formula": self.model.formula, **parts}

    @property
    def scale(self) -> float:
        """The variance of ``resid``: ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    def _term_of(self, column: str) -> str:
        terms = self._design.nodes.terms
        return term_of(column, (*terms, *(("G", *term) for term in terms), ("strength",)))

    def _notes(self) -> list[str]:
        links = self._design.links
        notes = [f"Standard errors in brackets: {self.cov_type}."]
        if len(self.dropped):
            notes.append(f"{len(self.dropped)} rows were left out for missing values.")
        return [*notes, *self._estimate.notes, *(() if links is None else links.notes)]

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Expected outcomes once the peer effects have played out.

        Parameters
        ----------
        data : DataFrame, optional
            Other values of the regressors for all the fitted nodes, who keep their links.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
        """
        data = _checks.new_rows(data, exog)
        nodes = self._nodes
        x = nodes.x
        rows = nodes.rows
        index = nodes.index
        if data is not None:
            x, rows, index = self._design.source.read_new(data, nodes)
        return on_rows(self._equilibrium(x), rows, index)

    @abstractmethod
    def _equilibrium(self, x: Array) -> Array:
        """The expected outcomes at these regressors."""

    @abstractmethod
    def _facts(self) -> list[Row]:
        """The head of the summary."""

    def _more_tables(self, stars: bool, digits: int) -> list[Table]:
        return []

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """The estimates and the design; see :meth:`GroupedResults.summary`."""
        digits = _checks.integer("digits", digits)
        tables = [side_by_side(self._columns(), digits, stars)]
        tables += self._more_tables(stars, digits)
        legend = [*self._notes(), *star_notes(stars)]
        return Report(
            title or f"{self.model.spec.title} results for {self._design.nodes.outcome}",
            [Table([], self._fact_rows, prose=True), *tables, dropped_table(self.dropped, "rows")],
            legend,
            (tables, legend),
        )


class NetworkResults(InteractionResults, kind="network"):
    """Results of ``network``.

    Attributes
    ----------
    params : Series
        ``lambda``, the formula's terms, their peer averages as ``G:x``, and ``strength[k]`` for
        each class but the first. One whose search stopped at its bound is NaN.
    fittedvalues, resid : Series
        Of the reduced form.
    nobs, ssr, dropped, converged, cov_type
        As in :class:`GroupedResults`.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.zhou_network()
    >>> results = smf.network("y ~ x - 1", truth.data, adjacency=truth.adjacency).fit()
    >>> list(results.params.index)
    ['lambda', 'x', 'G:x']
    """

    _kind = "network"

    def _reported(self, params: Array) -> Array:
        searched = np.append(0, np.arange(len(params))[self._free])
        reported = params.copy()
        reported[searched[is_at_bound(self._point)]] = np.nan
        return reported

    @property
    def _free(self) -> slice:
        return slice(len(self._design.names) - len(self._design.links.classes) + 1, None)

    @property
    def _point(self) -> Array:
        return np.append(self._estimate.params[0], np.log(self._estimate.params[self._free]))

    @property
    def strengths(self) -> pd.Series:
        """The strength of each class of links; the first is 1."""
        classes = pd.Index(self._design.links.classes, name="class")
        return pd.Series(np.append(1.0, self.params.iloc[self._free]), classes, name="strength")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals. Strengths are ratios, so theirs are symmetric in logs."""
        limits = super().conf_int(alpha)
        strengths = self._estimate.params[self._free, None]
        relative = limits.to_numpy()[self._free] / strengths - 1
        limits.iloc[self._free] = strengths * np.exp(np.minimum(relative, 700))
        return limits

    def _cell(self, name: str) -> tuple[float, float, float]:
        """A strength gets no stars: it is positive by construction."""
        estimate, error, pvalue = super()._cell(name)
        return estimate, error, 1.0 if name in self.params.index[self._free] else pvalue

    def test_equal_strength(self) -> ContrastResults:
        """Wald test, on the logarithms, that all classes of links are equally strong.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        strengths = self._estimate.params[self._free]
        if len(strengths) == 0:
            raise ValueError("There is one class of links. Pass link_classes= to compare several.")
        # The tangent of the logarithm at the estimate turns the test into a linear one.
        rows = np.eye(len(self.params))[self._free] / strengths[:, None]
        return self.wald_test((rows, 1 - np.log(strengths)))

    @cached_statistic
    def _echoes(self) -> tuple[Array, Array]:
        return average_echoes(self._design.links, self._point, self._estimate.seed)

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""Average direct, indirect and total effects of each regressor.

        A regressor's effects on all outcomes are the matrix
        :math:`(I - \lambda G)^{-1} (\beta I + \delta G)`. The direct effect is its mean diagonal
        entry, the total effect its mean row sum, and the indirect effect their difference (LeSage
        and Pace, 2009). Errors come from the delta method.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Indexed by term and effect, with the statistics of :meth:`tidy`.
        """
        nodes = self._design.nodes
        params = self._estimate.params
        identity = np.eye(len(params))
        rows: dict[tuple[str, str], Array] = {}
        by_point = np.vstack([identity[:1], identity[self._free] / params[self._free, None]])
        for at, term in enumerate(nodes.slope_names):
            own = 1 + nodes.intercept + at
            peers = 1 + len(nodes.names) + at
            spill = params[0] * params[own] + params[peers]
            spill_gradient = params[own] * identity[0] + params[0] * identity[own] + identity[peers]
            direct, total = (
                np.append(
                    params[own] + spill * echo[0],
                    identity[own] + echo[0] * spill_gradient + spill * echo[1:] @ by_point,
                )
                for echo in self._echoes
            )
            rows |= {
                (term, "direct"): direct,
                (term, "indirect"): total - direct,
                (term, "total"): total,
            }
        table = np.array(list(rows.values()))
        index = pd.MultiIndex.from_tuples(rows, names=["term", "effect"])
        cov = self._estimate.cov.copy()
        held = self.params.isna().to_numpy(copy=True)
        held[0] = False  # without lambda the effects have no errors at all
        cov[held] = cov[:, held] = 0.0
        errors = np.sqrt(np.einsum("ij,jk,ik->i", table[:, 1:], cov, table[:, 1:]))
        return inference_frame(pd.Series(table[:, 0], index), errors, alpha)

    def _equilibrium(self, x: Array) -> Array:
        columns = Multiplier(self._design.links, self._point).regressors(
            x, self._design.nodes.intercept
        )
        return columns @ self._estimate.params[1 : self._free.start]

    def _facts(self) -> list[Row]:
        links = self._design.links
        rows: list[Row] = [
            [
                "Sample:",
                f"{self.nobs} nodes, {links.n_isolated} isolated; {len(links.code)} directed links",
            ],
            ["Estimator:", "nonlinear least squares"],
            ["Converged:", "yes" if self.converged else "NO"],
        ]
        if len(links.classes) > 1:
            counts = zip(links.classes, np.bincount(links.code))
            rows.append(["Links by class:", "; ".join(f"{name}: {n}" for name, n in counts)])
            if self.bse.notna().all():
                test = self.test_equal_strength()
                rows.append(
                    [
                        "Equal strength:",
                        f"chi2({test.df_denom:.0f}) = {test.statistic:.4g}, p = {test.pvalue:.4f}",
                    ]
                )
        return rows

    def _more_tables(self, stars: bool, digits: int) -> list[Table]:
        effects = self.effects()[["estimate", "std_err", "pvalue"]]
        body = []
        for term in self._design.nodes.slope_names:
            body += estimate_rows(term, list(effects.loc[term].to_numpy()), digits, stars)
        return [Table(["", "Direct", "Indirect", "Total"], body, title="Average effects")]


class GroupInteractionResults(InteractionResults, kind="group interaction"):
    """Results of ``group_interaction``.

    Attributes
    ----------
    params : Series
        ``lambda_in``, ``lambda_out`` and the formula's terms.
    fittedvalues, resid : Series
        Given the peers' observed outcomes, as in two-stage least squares.
    nobs, ssr, dropped, converged, cov_type
        As in :class:`GroupedResults`.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.zhou_groups()
    >>> links = {"group": "group", "adjacency": truth.adjacency}
    >>> smf.group_interaction("y ~ x1 + x2", truth.data, **links).fit().params.index[0]
    'lambda_in'
    """

    _kind = "group interaction"

    @property
    def instruments(self) -> tuple[str, ...]:
        """The excluded instruments; ``in:x`` and ``out:x`` are :math:`W_1 x` and :math:`W_2 x`."""
        return self._estimate.instruments

    def _equilibrium(self, x: Array) -> Array:
        return self._design.equilibrium(self._estimate.params, x)

    def _facts(self) -> list[Row]:
        design = self._design
        size = f"{self.nobs} rows in {design.group.max() + 1} groups"
        return [
            ["Sample:", f"{size}; {np.sum(design.row_sums == 0)} without peers"],
            ["In-group term:", f"the peers' {'mean' if design.normalize else 'sum'}"],
            ["Estimator:", "two-stage least squares"],
            ["Instruments:", ", ".join(self.instruments)],
        ]
