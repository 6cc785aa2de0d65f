"""Error-correction models with grouped cointegrating vectors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed, Settings, read_seed
from panelgroups.core.registry import ModelSpec
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.method import Method, Reader
from panelgroups.estimators.regression.plan import Setup
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.inference.unit_roots import rank_tests
from panelgroups.losses.base import Loss
from panelgroups.losses.cointegration.error_correction import ErrorCorrection, common_shocks
from panelgroups.losses.factors.components import Grid
from panelgroups.losses.factors.count import best_count, robust_count
from panelgroups.losses.linear import LinearLoss
from panelgroups.models.base import AnyModel, GroupedModel, register
from panelgroups.models.options import ModelOptions
from panelgroups.numerics.linalg import block_grams, invert
from panelgroups.results.error_correction import ECMResults

_MAX_LAGS = 4  # a year of quarters; each costs every entity a whole matrix of coefficients


@dataclass(frozen=True)
class ReducedRank(Method):
    lags: int = 0
    rank: int = 1
    chooses_lags: bool = False

    has_stationary_data = False

    @property
    def formula_terms(self) -> Terms:
        terms = self.spec.terms
        variables = terms.outcome + terms.grouped
        left = variables[: self.rank]
        return replace(terms, outcome=left, grouped=variables[self.rank :], intercept=True)

    def arguments(self) -> dict[str, object]:
        return {"lags": "auto" if self.chooses_lags else self.lags}

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(map(":".join, (*self.spec.terms.outcome, *self.spec.terms.grouped)))

    def transform(self, sample: Sample) -> Sample:
        panel = sample.panel
        names = sample.names
        if names.grouped != tuple(":".join(term) for term in self.spec.terms.grouped):
            raise PanelDataError(
                "Each variable of an error-correction model must be one numeric column."
            )
        used = panel.surrounded(self.lags + 1)
        levels = np.column_stack([panel.y, panel.x])
        screening.require_periods(sample, used, 1, f"lags={self.lags}")
        rows = np.flatnonzero(used)
        right = names.grouped[self.rank - 1 :]
        changes = [levels[rows - lag] - levels[rows - lag - 1] for lag in range(self.lags + 1)]
        kept = panel.keep(used)
        kept = kept.with_own(np.hstack([kept.x[:, :0], *changes[1:]])).replace(
            x=np.tile(levels[rows - 1, self.rank :], self.rank),
            system=np.hstack([changes[0], levels[rows - 1]]),
        )
        left = self.variables[: self.rank]
        terms = right if self.rank == 1 else tuple(f"{y}~{x}" for y in left for x in right)
        own = names.own + tuple(
            f"L(D({v}), {lag + 1})" for lag in range(self.lags) for v in self.variables
        )
        return replace(
            sample,
            panel=kept,
            names=replace(names, outcome=" + ".join(left), grouped=terms, own=own),
            rows=sample.rows[rows],
            n_incomplete=sample.n_incomplete + panel.n_rows - len(rows),
        )

    def with_lags(self, reader: Reader) -> Method:
        """BIC summed over the entities' unrestricted autoregressions, on the same rows."""
        if not self.chooses_lags:
            return self
        whole = reader.source.read()
        size = len(self.variables)
        panel = whole.panel
        most = 0
        for lags in range(1, _MAX_LAGS + 1):
            rows = np.add.reduceat(panel.surrounded(lags + 1), panel.starts[:-1], dtype=int)
            terms = panel.entity_effects + panel.own.shape[1] + size * (lags + 1)
            most += bool(rows.min() > terms + size and np.median(rows) >= 2 * terms)
        panel = replace(self, lags=most).transform(whole).panel
        values = []
        changes, levels = np.hsplit(np.asarray(panel.system), 2)
        for lags in range(most + 1):
            own = np.hstack([panel.own[:, : whole.panel.own.shape[1] + size * lags], levels])
            grams = block_grams(Within(panel.replace(own=own)).remove(changes), panel.starts)
            volumes = np.linalg.slogdet(grams)[1]
            charge = size**2 * lags * np.log(panel.lengths)
            values.append(np.sum(panel.lengths * volumes + charge))
        return replace(self, lags=int(np.argmin(values)))

    def screen(self, reader: Reader) -> tuple[Sample, None]:
        return self.transform(reader.source.read()), None

    def count_factors(self, panel: Panel, most: int) -> int:
        if self.spec.n_factors == "paper":
            return best_count(common_shocks(panel, most), most)
        shocks = common_shocks(panel, 0)
        return robust_count(lambda _: shocks, Grid(panel), most)

    def loss(self, panel: Panel, settings: Settings, linear: LinearLoss | None = None) -> Loss:
        return ErrorCorrection(panel, self.rank, self.n_factors)

    def inspect(self, sample: Sample) -> Method:
        if self.spec.n_factors:
            screening.require_balance(sample, "The factors of an error-correction model")
        method = super().inspect(sample)
        panel = sample.panel
        assert panel.system is not None
        needed = (
            panel.entity_effects + panel.own.shape[1] + method.n_factors + panel.system.shape[1] + 1
        )
        screening.require_periods(sample, np.ones(panel.n_rows, bool), needed, f"lags={self.lags}")
        identified = invert(
            block_grams(Within(panel).remove(panel.system), panel.starts)
        ).identified
        if not identified.all():
            variable = self.variables[int(np.argmin(identified.all(axis=0))) % len(self.variables)]
            raise PanelDataError(
                f"{variable!r} is constant, or collinear with the other variables, in "
                f"{_checks.listing(sample.entities[~identified.all(axis=1)])}. Leave those out."
            )
        return method


@dataclass(frozen=True, kw_only=True)
class ECMOptions(ModelOptions):
    lags: int | str = 0


_SPEC = ModelSpec(
    name="ecm",
    title="Grouped error-correction",
    method=ReducedRank,
    results=ECMResults,
    supports=frozenset(
        (
            *("no entity effects", "individual", "trend", "curves", "n_factors"),
            *("refine", "clusters", "by rows", "bootstrap", "diagnose", "forecast"),
        )
    ),
)


@register(_SPEC)
class GroupedECM(GroupedModel):
    r"""Panel error-correction model whose cointegrating vectors fall into groups.

    Parameters
    ----------
    %(arrays)s
    lags : int or "auto", default 0
        Lagged changes in the short-run dynamics, statsmodels' ``k_ar_diff``. "auto" takes the
        number, up to four, with the least sum of the entities' BIC.

    Notes
    -----
    In ``"y1 + y2 ~ y3"`` the variables on the left normalise one relation each. With
    :math:`y_{it}` all the variables and :math:`\beta_k = (I, -B_k)'`,

    .. math::
        \Delta y_{it} = \mu_i + \alpha_i \beta_{g_i}' y_{i,t-1}
        + \sum_l \Gamma_{il} \Delta y_{i,t-l} + \Lambda_i F_t + \varepsilon_{it}.

    The parameters are the entries of :math:`B_k`, so that in equilibrium the left variables
    equal :math:`B_k` times the right ones. ``n_factors`` counts the columns of :math:`F_t`; a
    dynamic factor in the levels takes up to ``lags + 2`` of them.

    References
    ----------
    Huang, W. (2018). *Nonstationary panels with unobserved heterogeneity*. PhD dissertation,
    Singapore Management University, chapter 3.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.huang_ecm(design=1)
    >>> results = smf.ecm("y1 + y2 ~ y3", truth.data, "entity", "time", lags="auto").fit()
    >>> results.n_groups, list(results.group_params)
    (2, ['y1~y3', 'y2~y3'])
    """

    _options = ECMOptions

    @classmethod
    @suggesting
    def from_formula(
        cls: type[AnyModel],
        formula: str,
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        common: str | None = None,
        individual: str | None = None,
        entity_effects: bool = True,
        time_effects: bool | str = False,
        absorb: str | Sequence[Hashable] | None = None,
        n_factors: int | str = 0,
        cce: bool = False,
        trend: bool = False,
        weights: Hashable = None,
        classify_by: Hashable = None,
        family: str = "gaussian",
        offset: Hashable = None,
        exposure: Hashable = None,
        lower: float | None = None,
        upper: float | None = None,
        transform: str | None = None,
        noise: str | None = None,
        scale: str | None = "pooled",
        missing: str = "drop",
        subset: Any = None,
        lags: int | str = 0,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> AnyModel:
        """Create the model from a formula and a frame."""
        options = ECMOptions(
            entity=entity,
            time=time,
            entity_effects=entity_effects,
            time_effects=time_effects,
            absorb=absorb,
            n_factors=n_factors,
            cce=cce,
            trend=trend,
            weights=weights,
            classify_by=classify_by,
            family=family,
            offset=offset,
            exposure=exposure,
            lower=lower,
            upper=upper,
            transform=transform,
            noise=noise,
            scale=scale,
            missing=missing,
            lags=lags,
        )
        terms = parse(formula, common, individual)
        return cls._from_frame(
            formula,
            terms,
            rows_in_subset(data, subset),
            options,
            callers_names(eval_env, wrappers=1),
        )

    @classmethod
    def _method(cls, terms: Terms, options: ModelOptions) -> Method:
        given = cast(ECMOptions, options).lags
        left = terms.outcome
        lags = 0 if given == "auto" else _checks.integer("lags, unless 'auto',", given)
        if not terms.grouped:
            raise PanelDataError("The formula needs variables on both sides, as in 'y1 + y2 ~ y3'.")
        # The other left variables travel as regressors until the system is put together.
        terms = replace(terms, outcome=left[:1], grouped=left[1:] + terms.grouped, intercept=False)
        return ReducedRank(
            _SPEC.name,
            options.spec(terms),
            lags=lags,
            rank=len(left),
            chooses_lags=given == "auto",
        )

    def _adopt(self, setup: Setup) -> None:
        super()._adopt(setup)
        system = cast(ReducedRank, setup.method)
        self.lags = system.lags
        self.rank = system.rank
        self.variables = system.variables

    def test_rank(self, rng: Seed = 0) -> pd.DataFrame:
        r"""Test each rank of cointegration against a higher one, before any grouping.

        Larsson, Lyhagen and Löthgren (2001) standardise the sum of the entities' trace statistics,
        :math:`Z = \sum_i (LR_i - E_i) / \sqrt{\sum_i V_i}`. The moments are simulated for random
        walks of each entity's length, without drift, which errs on the safe side if there is one.
        The first rank that is not rejected is the number of variables to put on the left. The test
        assumes independent entities, and leaves any factors out.

        Parameters
        ----------
        rng : int or numpy.random.Generator, default 0

        Returns
        -------
        DataFrame
            By rank: the mean ``trace``, its ``expected`` value, the ``share_rejecting`` alone at
            5%, the ``statistic`` and its ``pvalue``.
        """
        rows = rank_tests(
            self._loss.panel, self.lags, self._setup.method.spec.trend, read_seed(rng)
        )
        index = pd.RangeIndex(len(rows), name="rank")
        table = pd.DataFrame(rows, index, ["trace", "expected", "share_rejecting", "statistic"])
        return table.assign(pvalue=special.ndtr(-rows[:, -1]))

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        *,
        max_iter: int = 2000,
        tol: float | None = None,
        groups: Groups = None,
        ic: str = "icl",
        ic_penalty: float | None = None,
        refine: bool | None = None,
        cov_type: str = "unadjusted",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> ECMResults:
        r"""Classify by penalised GLS from Johansen's estimates, then maximise the likelihood.

        Where a quick k-means on the same start reaches a higher likelihood, its partition is
        taken instead.

        Parameters
        ----------
        penalty : float or sequence of float, optional
            The constant :math:`c` in :math:`\lambda = c T^{-3/4}`.
        refine : bool, optional
            Move entities to the group of highest likelihood. By default True, unless
            ``groups`` is given.
        cov_type : str, default "unadjusted"
            The inverse information, or any covariance of :meth:`CLasso.fit`.

        Returns
        -------
        ECMResults
        """
        refine = groups is None if refine is None else refine
        classifier = CLassoClassifier("loss", max_iter, tol, default_assign="loss")
        request = FitRequest(
            n_groups=n_groups,
            penalty=penalty,
            groups=groups,
            ic=ic,
            ic_penalty=ic_penalty,
            refine=refine,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            bias_correction=bias_correction,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        return ECMResults(self, self._fit(classifier, request))
