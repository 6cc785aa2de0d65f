"""statsmodels' results interface for labelled parameters."""

import copy
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from panelgroups import _checks
from panelgroups._checks import as_list, listing, one_of, probability
from panelgroups._typing import Array
from panelgroups.core.assignment import group_titles
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.panel.basis import mapped
from panelgroups.exceptions import PanelGroupsWarning, Unavailable, warn
from panelgroups.inference.bootstrap import draws_level, draws_quantiles
from panelgroups.io import archive, documents
from panelgroups.io.archive import Contents, Document
from panelgroups.numerics.linalg import qr_triangle
from panelgroups.numerics.sandwich import masked
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.columns import Column
from panelgroups.report.table import Number, Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Storable:
    """What every results object does."""

    summary: Callable[..., Report]
    _contents: Callable[[bool], Contents]  # with or without the data

    def __init_subclass__(cls, kind: str | None = None) -> None:
        """``kind`` names the files that the class restores."""
        if kind is not None:
            _RESTORERS[kind] = cls

    @classmethod
    def _restored(cls, contents: Contents) -> "Storable":
        raise NotImplementedError

    def save(
        self,
        path: str | os.PathLike[str],
        *positional: bool,
        data: bool | None = None,
        remove_data: bool | None = None,
    ) -> None:
        """Write the results to one file, which :func:`panelgroups.load` reads.

        An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
        *positional : bool
            ``data``. It warns, because statsmodels has ``remove_data`` in this place.
        data : bool, default True
            Whether the file holds the columns of the data that the model reads. Without them it
            holds only what the tables and plots show, as after :meth:`remove_data`.
        remove_data : bool, optional
            statsmodels' name for the opposite of ``data``. These results keep theirs.
        """
        keeps_data = _keeps_data(positional, data, remove_data)
        archive.write(documents.to_document(self._contents(keeps_data), keeps_data), path)

    def remove_data(self) -> None:
        """Drop every row and every entity's moments from these results.

        Summaries, tables, plots, tests on coefficients and :func:`panelgroups.compare` work as
        before. Whatever needs the rows, such as predictions, then raises ``StorageError``.
        """
        document = documents.to_document(self._contents(False), False)
        self.__dict__ = vars(_results_of(document, None))

    @staticmethod
    def load(
        path: str | os.PathLike[str],
        trust: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
        max_bytes: int | None = None,
    ) -> "Storable":
        """Read results that ``save`` wrote.

        Loading runs nothing from the file. The stored formula is evaluated only when new rows are
        predicted or classified, and then only if it keeps to arithmetic and well-known functions.

        Parameters
        ----------
        path : str or path-like
        trust : bool, default False
            Evaluate the formula whatever it holds. It can then run any code.
        eval_env : int or dict, default 0
            With ``trust``, where to find the user's own functions that the formula calls: how
            many frames above the caller, or the names themselves.
        max_bytes : int, optional
            The most that the file may unpack to; by default 128 MB plus 200 times its size.

        Returns
        -------
        Results
            Of the class that was saved.

        Raises
        ------
        StorageError
            If the file is damaged, is not a results file, has a later format or unpacks to more.
        """
        _checks.flag("trust", trust)
        if eval_env != 0 and not trust:
            raise ValueError(
                "eval_env lets the file's formula call your code, so it needs trust=True."
            )
        limit = None if max_bytes is None else _checks.integer("max_bytes", max_bytes, 1)
        namespace = callers_names(eval_env) if trust else None
        convert = partial(_results_of, namespace=namespace)
        return cast(Storable, archive.read(path, convert, limit))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


load = Storable.load
_RESTORERS: dict[str, type[Storable]] = {}


def _results_of(document: Document, namespace: Mapping[str, Any] | None) -> Storable:
    results = _RESTORERS[document["kind"]]._restored(documents.from_document(document, namespace))
    if document["kind"] == "fit":
        results.summary()  # whatever does not fit together fails here, and not later
    return results


def _keeps_data(positional: tuple[bool, ...], data: bool | None, remove_data: bool | None) -> bool:
    """What the three ways to ask ``save`` for a file with or without the data come to."""
    given = [value for value in (*positional, data, remove_data) if value is not None]
    if len(given) > 1:
        raise TypeError("save() takes one of data= and remove_data=.")
    if not given:
        return True
    if remove_data is not None:
        _checks.flag("remove_data", remove_data)
        return not remove_data
    _checks.flag("data", given[0])
    if positional:
        holds = "holds" if given[0] else "does not hold"
        warn(
            f"The second argument of save() is data={given[0]}, so the file {holds} the rows. In "
            "statsmodels it means the opposite. Write data= or remove_data=.",
            PanelGroupsWarning,
        )
    return bool(given[0])


class LabelledResults(Storable, LikelihoodModelResults):
    """Parameters and their covariance, with tests from the normal or the t distribution."""

    _n_grouped = 0  # how many of the parameters, from the first, are named "g1:x"

    @property
    def _given_names(self) -> tuple[Hashable, ...] | None:
        """The user's labels of the groups."""
        return None

    @property
    def _titles(self) -> dict[int, str]:
        numbers = [int(name[1:].partition(":")[0]) for name in self.params.index[: self._n_grouped]]
        return group_titles(max(numbers, default=0), self._given_names)

    def __init__(
        self,
        model: Any,
        names: Sequence[str],
        params: Array,
        cov: Array,
        to_user: tuple[Array, Array] | None = None,
        df: Array | None = None,
    ) -> None:
        """``to_user`` maps ``params``, which are better conditioned, to those that are reported."""
        self._inner = (params, cov)
        self._to_user = to_user
        self.params = pd.Series(self._reported(params), names, dtype=float)
        if to_user is not None:
            unknown = (to_user[0] != 0) @ np.isnan(cov.diagonal())
            cov = to_user[0] @ np.nan_to_num(cov) @ to_user[0].T
            masked(cov, unknown)
        self._cov = pd.DataFrame(cov, self.params.index, self.params.index)
        df = np.full(len(params), np.inf) if df is None else df
        self._df = (
            df
            if to_user is None
            else np.where(to_user[0] != 0, df, np.inf).min(axis=1, initial=np.inf)
        )
        self.model = _with_names(model, self.params.index)
        self.k_constant = int("Intercept" in self.params.index)

    def _reported(self, params: Array) -> Array:
        """Of one vector, or of each row."""
        return (
            params
            if self._to_user is None
            else mapped(self._to_user[0], params.T).T + self._to_user[1]
        )

    def initialize(self, model: object, params: object, **kwargs: object) -> None:
        """Not supported: results cannot be given other parameters."""
        raise NotImplementedError("Results cannot be initialised again. Fit the model instead.")

    @property
    def use_t(self) -> bool:
        """False: tests are normal, but for the coefficients that ``df_inference`` marks."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise NotImplementedError(
                "use_t=True is not supported for all results at once. Pass it to t_test, or call "
                "f_test."
            )

    @property
    def scale(self) -> float:
        """One: these estimates have no error variance of their own."""
        return 1.0

    @property
    def llf(self) -> float:
        """Not available: these estimates maximise no likelihood."""
        raise Unavailable(f"{type(self).__name__} has no likelihood.")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """``cov_params()`` over ``scale``, where there is one."""
        return self._cov / getattr(self, "scale", 1.0)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> pd.DataFrame | Array | float:
        """The covariance of the parameters, or of some of them or their combinations.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; ``other`` is by default ``r_matrix``.
        column : str, int or sequence of them, optional
            The parameters to keep, by name or position.
        scale : float, optional
            Takes the place of ``scale`` as the factor of ``normalized_cov_params``.
        cov_p : array_like, optional
            Takes the place of the covariance.

        Returns
        -------
        DataFrame, ndarray or float
        """
        cov = self._cov.copy() if scale is None else self.normalized_cov_params * scale
        if cov_p is not None:
            cov = pd.DataFrame(np.asarray(cov_p), cov.index, cov.columns)
        if column is not None and r_matrix is not None or (other is not None and r_matrix is None):
            raise ValueError("Give either column, or r_matrix with or without other.")
        if r_matrix is not None:
            left, right = (
                np.asarray(m, float) for m in (r_matrix, r_matrix if other is None else other)
            )
            unknown = np.isnan(np.diagonal(cov))
            product = left @ np.nan_to_num(cov.to_numpy()) @ right.T
            return np.where(
                np.logical_or.outer((left != 0) @ unknown, (right != 0) @ unknown), np.nan, product
            )
        if column is None:
            return cov
        names = [c if isinstance(c, str) else cov.index[c] for c in as_list("column", column)]
        for name in names:
            one_of("column", name, list(cov.index))
        return cov.loc[names[0], names[0]] if np.ndim(column) == 0 else cov.loc[names, names]

    def predict(self, data: object = None, *, exog: object = None) -> pd.Series:
        """Not supported: the fit that these estimates come from predicts."""
        raise NotImplementedError(f"{type(self).__name__} cannot predict. Use the fit's results.")

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diagonal(self._cov)), index=self.params.index)

    @property
    def df_inference(self) -> pd.Series:
        """Each coefficient's degrees of freedom: infinite, unless it rests on few clusters."""
        return pd.Series(self._df, self.params.index, name="df", copy=True)

    @cached_property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided. After a bootstrap, the least ``alpha`` whose interval leaves out zero."""
        if self._sampled is None:
            return pd.Series(2 * stats.t.sf(self.tvalues.abs(), self._df), self.params.index)
        levels = np.array([draws_level(column, 0.0) for column in self._sampled.T])
        pvalues = pd.Series(2 * np.minimum(levels, 1 - levels), self.params.index)
        return pvalues.mask(self.params.isna())

    @property
    def _sampled(self) -> Array | None:
        """Bootstrap draw by reported parameter."""
        return None

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in columns 0 and 1; percentiles after a bootstrap."""
        half = probability("alpha", alpha) / 2
        if self._sampled is not None:
            limits = draws_quantiles(self._sampled, np.array([half, 1 - half]))
            return pd.DataFrame(limits.T, self.params.index).mask(self.params.isna(), axis=0)
        margin = stats.t.isf(half, self._df) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``group`` (missing for a term that has none), ``term``, ``estimate``,
            ``std_err``, ``statistic``, ``pvalue``, ``lower`` and ``upper``. Labels from ``groups=``
            are in ``group_name``.
        """
        names = list(self.params.index)
        count = self._n_grouped
        parts = [name[1:].split(":", 1) for name in names[:count]]
        groups = pd.array([int(k) for k, _ in parts] + [None] * len(names[count:]), "Int64")
        keys = pd.DataFrame({"group": groups, "term": [term for _, term in parts] + names[count:]})
        frame = inference_frame(self.params, self.bse, alpha).reset_index(drop=True)
        frame[["lower", "upper"]] = self.conf_int(alpha).to_numpy()
        frame["pvalue"] = self.pvalues.to_numpy()
        if self._given_names is not None:
            labels = dict(enumerate(self._given_names, 1))
            frame["group_name"] = keys["group"].astype(object).map(labels)
        return keys.join(frame)

    def plot_coefficients(
        self,
        terms: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot the coefficients with their confidence intervals.

        Parameters
        ----------
        terms : str or sequence of str, optional
            By default all that are not part of a curve.
        alpha : float, default 0.05
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each series in order, or for some by number or name.

        Returns
        -------
        matplotlib.figure.Figure
        """
        frame = self.tidy(alpha)
        known = [t for t in frame["term"].unique() if any(t in c.entries for c in self._columns())]
        if not known:
            raise ValueError("There is no plain coefficient. See plot_curve or plot_time_effects.")
        chosen = known if terms is None else as_list("terms", terms)
        for term in chosen:
            one_of("terms", term, known)
        canvas = Canvas(ax, labels, colors, self._titles)
        return drawing.coefficients(frame, chosen, alpha, canvas)

    def _columns(self) -> list[Column]:
        entries = {name: self._cell(name) for name in self.params.index}
        return [Column("Estimate", entries, {"Observations": Number(self.nobs, 0)})]

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear restrictions one by one, such as ``"g1:x = g2:x"``; see statsmodels."""
        plain = self._plain(self.params.to_numpy(), self._cov.to_numpy())
        restriction = self._restriction(r_matrix)
        df = np.array([self._min_df(row[None]) for row in restriction[0]])
        if np.isfinite(df).any():
            plain.df_resid = df.squeeze()
            use_t = use_t is not False
        return plain.t_test(restriction, cov_p=cov_p, use_t=use_t)

    def _min_df(self, rows: Array) -> float:
        return float(self._df[rows.any(axis=0)].min(initial=np.inf))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear restrictions jointly; see statsmodels."""
        rows, constants = self._restriction(r_matrix)
        params = self.params.to_numpy()
        cov = self._cov.to_numpy()
        df = self._min_df(rows)
        if cov_p is None and invcov is None:
            params, cov = self._inner
            if self._to_user is not None:
                rows, constants = (
                    rows @ self._to_user[0],
                    constants - rows @ self._to_user[1][:, None],
                )
            rows, constants = _free_of_units(rows, constants, np.nan_to_num(cov.diagonal()) ** 0.5)
        plain = self._plain(params, cov)
        if np.isfinite(df):
            plain.df_resid = df
            use_f = use_f is not False
        return plain.wald_test((rows, constants), cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """For each term, test that all its coefficients are zero in all the groups.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have one coefficient in all.
        extra_constraints : list of tuple, optional
            Further tests, each a name and what :meth:`wald_test` takes.
        combine_terms : list of str, optional
            For each text, a joint test of the terms whose names contain it.
        scalar : bool, default True

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Chi-square tests, or F tests where some coefficient rests on few clusters. A term with
            an undetermined coefficient has NaN in its ``table``.
        """
        terms = self.tidy()["term"].map(self._term_of)
        mask = {term: terms == term for term in terms.unique()}
        mask = {term: mark for term, mark in mask.items() if mark.sum() > 1 or not skip_single}
        combined = [(text, terms.str.contains(text, regex=False)) for text in combine_terms or ()]
        for text, mark in combined:
            if not mark.any():
                raise ValueError(f"combine_terms: no term has {text!r} in its name.")
        tests = [(n, np.eye(len(terms))[mark.to_numpy()]) for n, mark in (*mask.items(), *combined)]
        names = []
        rows = []
        for name, restriction in [*tests, *(extra_constraints or ())]:
            names.append(name)
            rows.append(self._term_test(restriction, scalar))
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"])
        if np.isfinite(table["df_denom"]).any():
            return WaldTestResults(None, "F", None, table=table)
        table["statistic"] *= table["df_constraint"]
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))

    def _term_test(self, restriction: Any, scalar: bool) -> tuple[Any, float, int, float]:
        """As an F test. A chi-square over its degrees of freedom is one with infinitely many."""
        if isinstance(restriction, np.ndarray) and (restriction @ self.bse.isna()).any():
            return np.nan, np.nan, len(restriction), np.nan
        test = self.wald_test(restriction, scalar=scalar)
        if test.distribution == "F":
            return test.statistic, float(test.pvalue), int(test.df_num), float(test.df_denom)
        return test.statistic / test.df_denom, float(test.pvalue), int(test.df_denom), np.inf

    def t_test_pairwise(self, term_name: str, *args: object, **kwargs: object) -> None:
        """Not supported; :meth:`t_test` compares any two coefficients."""
        raise NotImplementedError(
            "t_test_pairwise is not supported. Compare two coefficients with t_test, or test "
            f"{term_name!r} as a whole with wald_test_terms."
        )

    def _term_of(self, column: str) -> str:
        return column

    def _notes(self) -> list[str]:
        """What a table of the estimates must say about them."""
        return []

    def _restriction(self, r_matrix: Any) -> tuple[Array, Array]:
        """statsmodels takes names from the model, but ours change with each fit's groups."""
        restriction = patsy.DesignInfo(list(self.params.index)).linear_constraint(r_matrix)
        touched = restriction.coefs.any(axis=0) & self.bse.isna().to_numpy()
        if touched.any():
            raise ValueError(f"Cannot test {listing(self.params.index[touched])}: it is NaN.")
        return restriction.coefs, restriction.constants

    def _plain(self, params: Array, cov: Array) -> LikelihoodModelResults:
        model = SimpleNamespace(data=SimpleNamespace(cov_names=list(self.params.index)))
        plain = LikelihoodModelResults(model, np.nan_to_num(params), np.nan_to_num(cov))
        plain.df_resid = self.df_resid
        return plain

    def _cell(self, name: str) -> tuple[float, float, float]:
        return self.params[name], self.bse[name], self.pvalues[name]


def _free_of_units(rows: Array, constants: Array, errors: Array) -> tuple[Array, Array]:
    """The same restrictions with comparable variances, so that a pseudo-inverse drops none."""
    sizes = np.linalg.norm(rows * errors, axis=1, keepdims=True)
    rows, constants = (values / np.where(sizes > 0, sizes, 1.0) for values in (rows, constants))
    triangle = qr_triangle((rows * errors).T)
    if triangle.shape[0] < len(rows) or np.abs(triangle.diagonal()).min() < 1e-13:
        return rows, constants  # some repeat others, of which statsmodels warns
    return np.linalg.solve(triangle.T, rows), np.linalg.solve(triangle.T, constants)


def _with_names(model: Model, names: pd.Index) -> Model:
    """A view of the model with one fit's names: that is where ``summary_col`` looks for them."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), data=copy.copy(model.data))
    view.data.param_names = list(names)
    return view


def inference_frame(estimates: pd.Series, errors: Any, alpha: float) -> pd.DataFrame:
    """Estimates with their tests and intervals from the normal distribution."""
    frame = pd.DataFrame({"estimate": estimates, "std_err": errors})
    frame["statistic"] = frame["estimate"] / frame["std_err"]
    margin = stats.norm.isf(probability("alpha", alpha) / 2) * frame["std_err"]
    return frame.assign(
        pvalue=2 * stats.norm.sf(frame["statistic"].abs()),
        lower=frame["estimate"] - margin,
        upper=frame["estimate"] + margin,
    )
