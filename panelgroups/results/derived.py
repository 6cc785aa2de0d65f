"""Functions of coefficients, as results of their own."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.derived import Derived, Description
from panelgroups.data.long_run import LongRunEquation
from panelgroups.exceptions import IdentificationWarning, Unsupported, warn
from panelgroups.inference.combinations import Combination
from panelgroups.io.archive import Contents
from panelgroups.numerics.sandwich import masked
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Report, as_written, star_notes
from panelgroups.results.base import LabelledResults, Storable


class Combinable(LabelledResults):
    """Results whose coefficients can be combined."""

    def combine(self, expressions: str | Sequence[str] | Mapping[str, str]) -> "DerivedResults":
        r"""Smooth functions of the coefficients, such as ``"g1:x / (1 - g1:L(y))"``.

        With gradient :math:`G` the covariance is :math:`G V G'`, the delta method. After a
        bootstrap, errors and intervals come from the function of each draw instead.

        Parameters
        ----------
        expressions : str, sequence of str or mapping
            Coefficients by name, numbers, brackets, ``+ - * / **``, and ``exp``, ``expm1``,
            ``log``, ``log1p``, ``sqrt`` and ``tanh``. The text is never run as Python. A
            mapping's keys name the results.

        Returns
        -------
        DerivedResults
        """
        if not isinstance(expressions, Mapping):
            expressions = {text: text for text in _checks.as_list("expressions", expressions)}
        if not expressions:
            raise ValueError("expressions is empty. Give at least one.")
        named = {str(name): text for name, text in expressions.items()}
        return DerivedResults(self._functions(named, "Combinations of coefficients"))

    def _functions(self, expressions: Mapping[str, str], title: str) -> Derived:
        positions = {name: at for at, name in enumerate(self.params.index)}
        positions = {as_written(name): at for name, at in positions.items()} | positions
        functions = [Combination(text, positions) for text in expressions.values()]
        params = self.params.to_numpy()
        notes = self._notes()
        draws = None
        values = np.array([function(params) for function in functions])
        if self._sampled is None:
            cov = np.array(self.cov_params([function.gradient(params) for function in functions]))
            notes.append("Functions of coefficients have the delta method's errors.")
        else:
            draws = np.transpose([function(self._sampled) for function in functions])
            cov = np.atleast_2d(np.cov(draws.T))
        unknown = np.isnan(values) | np.isnan(cov.diagonal())
        masked(cov, unknown)
        if unknown.any():
            notes.append(
                f"No estimate or no error for "
                f"{_checks.listing(np.array([*expressions])[unknown])}: "
                "a coefficient is NaN, or the function is not defined at it or at some draws."
            )
            warn(notes[-1], IdentificationWarning)
        df = np.array([self._df[function.used].min() for function in functions])
        outcome = str(self.model.data.ynames)
        description = Description(
            title, outcome, int(self.nobs), int(self.df_resid), tuple(notes), self._given_names
        )
        return Derived(description, tuple(expressions), 0, values, cov, df, draws)

    def _long_run(self, equation: LongRunEquation, prefixes: Sequence[str]) -> "DerivedResults":
        """``prefixes`` turn a column into each group's coefficient."""

        def total(prefix: str, factors: Mapping[str, float]) -> str:
            terms = []
            for column, factor in factors.items():
                name = prefix + column if prefix + column in self.params.index else column
                terms.append(name if factor == 1 else f"({factor!r}) * {name}")
            return f"({' + '.join(terms) or 0})"

        expressions = {}
        explosive = []
        positions = {name: at for at, name in enumerate(self.params.index)}
        for prefix in prefixes:
            left = f"({equation.weight} - {total(prefix, equation.own_lags)})"
            diverges = bool(equation.own_lags) and (
                Combination(left, positions)(self.params.to_numpy()) * (equation.weight or 1) <= 0
            )
            explosive += [diverges] * len(equation.effects)
            for name, columns in equation.effects.items():
                expressions[prefix + name] = f"{total(prefix, columns)} / {left}"
        found = self._functions(expressions, f"Long-run effects on {equation.outcome}")
        notes = found.description.notes
        cov = found.cov.copy()
        lost = np.array(explosive)
        if lost.any():
            message = (
                f"There is no long run for {_checks.listing(np.array(found.names)[lost])}: the "
                "outcome's lags add up to one or more, so it never settles."
            )
            warn(message, IdentificationWarning)
            notes = (*notes, message)
            masked(cov, lost)
        found = replace(
            found,
            description=replace(found.description, notes=notes),
            n_grouped=len(lost) if any(prefixes) else 0,
            params=np.where(lost, np.nan, found.params),
            cov=cov,
        )
        return DerivedResults(found)


class _Outline:
    """What statsmodels' tables read from a model."""

    def __init__(self, outcome: str) -> None:
        self.endog_names = outcome
        self.data = SimpleNamespace(ynames=outcome)


class DerivedResults(Combinable, kind="derived"):
    """Long-run effects or other functions of coefficients, labelled and testable like them.

    They have ``params``, ``bse``, ``conf_int``, ``tidy``, the tests and ``save`` of
    :class:`GroupedResults`, and :func:`compare` accepts them.

    Attributes
    ----------
    params, bse : Series
        The functions' values and their standard errors.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> results = smf.classo("y ~ x1 + x2", data, "entity", "time").fit(3)
    >>> list(results.combine({"gap": "g1:x1 - g2:x1"}).params.index)
    ['gap']
    """

    def __init__(self, found: Derived) -> None:
        self._found = found
        self._n_grouped = found.n_grouped
        about = found.description
        super().__init__(_Outline(about.outcome), found.names, found.params, found.cov, df=found.df)
        self.nobs = about.nobs
        self.df_resid = about.df_resid

    @property
    def _sampled(self) -> Array | None:
        return self._found.draws

    @property
    def _given_names(self) -> tuple[Hashable, ...] | None:
        return self._found.description.group_names

    def _notes(self) -> list[str]:
        return list(self._found.description.notes)

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        return cls(contents["estimates"])

    def _contents(self, data: bool) -> Contents:
        return {"kind": "derived", "estimates": self._found}

    def _columns(self) -> list[Column]:
        if not self._n_grouped:
            return super()._columns()
        common = {name: self._cell(name) for name in self.params.index[self._n_grouped :]}
        return [
            Column(self._titles[k], {term: self._cell(f"g{k}:{term}") for term in terms} | common)
            for k, terms in self.tidy().groupby("group")["term"]
        ]

    def test_equal_groups(self) -> ContrastResults:
        """The Wald test that these estimates, such as distal means, are the same in all groups."""
        table = self.tidy()[: self._n_grouped].reset_index()
        at = table.pivot(index="group", columns="term", values="index").dropna(axis=1)
        if len(at) < 2 or at.empty or at.index[0] != 1:
            raise ValueError(
                "This test needs an estimate in each of several groups. See wald_test."
            )
        rows = np.diff(np.eye(len(self.params))[at.to_numpy(np.int64)], axis=0)
        return self.wald_test(rows.reshape(-1, len(self.params)))

    def get_margeff(self) -> "DerivedResults":
        """After ``explain``: each trait's average effect on the probability of each group.

        A dummy counts as continuous, as it does by default in statsmodels.
        """
        if self._found.margins is None:
            raise Unsupported("Only the results of explain have marginal effects.")
        return DerivedResults(self._found.margins)

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """The estimates; see :meth:`GroupedResults.summary`."""
        table = side_by_side(self._columns(), _checks.integer("digits", digits), stars)
        notes = [*self._notes(), *star_notes(stars)]
        return Report(title or self._found.description.title, [table], notes)
