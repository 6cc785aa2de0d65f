"""The rivals of a grouping: how each is tested, and the arguments that allow for it."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import plain
from panelgroups._typing import Array
from panelgroups.core.rivals import LEVEL, Evidence, RivalTest
from panelgroups.data.dynamics import holds_past_outcome
from panelgroups.data.formula.terms import Spec, Terms, variables_in, written
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.data.threshold_variable import ThresholdVariable
from panelgroups.estimators.breaks.threshold_search import ThresholdSearch
from panelgroups.estimators.regression.plan import Setup
from panelgroups.estimators.rivals.evidence import (
    Regression,
    likely_dates,
    new_columns,
    own_term_evidence,
    shock_evidence,
    with_free_slopes,
)
from panelgroups.exceptions import Unsupported
from panelgroups.losses.smooth import SmoothLoss
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import sum_by

_EFFECTIVE_DATES = 20  # the independent tests that a search over all dates amounts to, at 1%
_THRESHOLD_TRIM = 0.05  # a smaller regime holds too few entities for a test by their scores
_COMMON_SHARE = 0.05  # of a regressor's variation, below which its period means are mostly noise
# Own regressions see a rival only in what varies within entities, and the pooled one sees the part
# that makes false groups too. Groups can fool the pooled test, so it only confirms: it counts at a
# level this many times stricter, and then lets the own regressions' be as many times looser.
_CONFIRMED = 10.0
_JOINS = 0.01  # the p-value at which a further regressor's terms join a rival that was found
# A lagged outcome biases own regressions by order 1/T, which any term can pick up. There a rival
# must explain this many times 1/T^2 of the residuals.
_MIN_DYNAMIC_SHARE = 10.0
_WITHIN_BIAS = (
    "It explains no more than the bias from a lagged outcome would, so it does not count."
)


@dataclass(frozen=True)
class Finding(RivalTest):
    """With the arguments that allow for the rival."""

    terms: tuple[str, ...] = ()  # to add to ``common``
    options: Mapping[str, Any] = field(default_factory=dict)  # to change
    widened: Callable[[Panel], Panel] | None = None  # a panel with the rival's columns, if tested
    fallbacks: tuple[Mapping[str, Any], ...] = ()  # other ``options``, should the data refuse those

    @property
    def remedy(self) -> str:
        return " + ".join(self.terms) or ", ".join(f"{k}={v!r}" for k, v in self.options.items())


@dataclass(frozen=True)
class Regressor:
    code: str  # as it can stand inside a formula
    at: int  # among the grouped and common columns
    is_past_outcome: bool


@dataclass(frozen=True, kw_only=True)
class Bench:
    """One specification, with its fit at the groups that are being challenged."""

    sample: Sample
    spec: Spec
    frame: pd.DataFrame
    panel: Panel  # the least-squares problem at that fit, on the sample's rows
    labels: Array
    codes: Mapping[str, str]  # of the user's own numeric terms, by column
    seed: int
    is_dynamic: bool
    is_linear: bool = True
    n_factors: int = 0
    threshold: tuple[ThresholdVariable, Array] | None = None  # with its values on the frame's rows
    options: Collection[str] = ()  # of the model, that can serve as remedies

    @cached_property
    def values(self) -> Array:
        """(rows, columns): the grouped and common columns, as the user wrote them."""
        panel = self.sample.user_panel
        return np.hstack([panel.x, panel.common])

    @cached_property
    def regressors(self) -> list[Regressor]:
        sample = self.sample
        outcome = variables_in(self.spec.terms.outcome[0][0])
        is_past = holds_past_outcome(sample.user_panel) if self.is_dynamic else None
        found = []
        for at, name in enumerate((*sample.names.grouped, *sample.names.common)):
            if name in self.codes:
                is_lag = is_past is not None and (is_past[at] or outcome <= variables_in(name))
                found.append(Regressor(self.codes[name], at, bool(is_lag)))
        return found

    @property
    def exogenous(self) -> list[Regressor]:
        return [item for item in self.regressors if not item.is_past_outcome]

    @cached_property
    def regression(self) -> Regression:
        regression = Regression(with_free_slopes(self.panel, self.labels, self.is_linear))
        return regression.evenly_weighted() if self.is_linear else regression

    @cached_property
    def pooled(self) -> Regression:
        """With one set of slopes for all, and the weights of ``regression``."""
        labels = np.zeros_like(self.labels)
        panel = with_free_slopes(self.panel, labels, by_entity=False)
        return Regression(panel.replace(variances=self.regression.panel.variances))

    def test(self, rival: str) -> Finding:
        spec = self.spec
        if spec.terms.instruments:
            return Finding(note="With instruments, the entities' own regressions are too vague.")
        if spec.time is None and rival not in ("curvature", "threshold"):
            return Finding(note="It needs to know the periods. Pass time=.")
        if spec.differenced and rival != "shocks":
            return Finding(note="It is tested in levels. Use transform='within'.")
        finding = RIVALS[rival](self)
        evidence = finding.evidence
        floor = _MIN_DYNAMIC_SHARE / self.panel.lengths.mean() ** 2
        if evidence is None or not self.is_dynamic or evidence.share >= floor:
            return finding
        return replace(finding, overruled=_WITHIN_BIAS if evidence.pvalue < LEVEL else "")

    def allows(self, **options: Any) -> bool:
        return set(options) <= set(self.options)


@dataclass(frozen=True, kw_only=True)
class RegressionBench(Bench):
    setup: Setup
    grouped: GroupFit

    @classmethod
    def of(
        cls, setup: Setup, grouped: GroupFit, codes: Mapping[str, str], seed: int
    ) -> "RegressionBench":
        """For a likelihood, the least-squares problem is its last Newton step."""
        loss = setup.loss
        panel = setup.sample.panel.without_noise()
        if isinstance(loss, SmoothLoss):
            panel = loss.linear_at(grouped).panel
        return cls(
            sample=setup.sample,
            spec=setup.method.spec,
            frame=setup.reader.source.frame,
            panel=panel.with_factors(grouped.factors, grouped.labels),
            labels=grouped.labels,
            codes=codes,
            seed=seed,
            is_dynamic=setup.is_dynamic,
            is_linear=not isinstance(loss, SmoothLoss),
            n_factors=setup.method.n_factors,
            setup=setup,
            grouped=grouped,
        )

    def allows(self, **options: Any) -> bool:
        method = self.setup.method
        try:
            method.model.refuse(replace(method, spec=replace(method.spec, **options)).features)
        except Unsupported:
            return False
        return True


def numeric_codes(terms: Terms, names: Names, frame: pd.DataFrame) -> dict[str, str]:
    """The terms that are one numeric column each, as code, by the name of that column."""
    columns = Columns(frame)
    return {
        ":".join(term): " * ".join(written(((code,),), columns) for code in term)
        for term in (*terms.grouped, *terms.common)
        if ":".join(term) in (*names.grouped, *names.common) and "since(" not in ":".join(term)
    }


def _strongest(tests: list[Evidence | None], n_searched: float = 1) -> Evidence | None:
    """The least p-value, after Bonferroni's correction, with the shares of all that pass."""
    found = [test for test in tests if test is not None]
    if not found:
        return None
    best = min(found, key=lambda test: test.pvalue)
    share = sum(test.share for test in found if test is best or test.pvalue < _JOINS)
    return Evidence(best.statistic, min(best.pvalue * len(found) * n_searched, 1.0), share)


def _common_terms(
    regression: Regression,
    blocks: list[dict[str, Array]],
    rows: Array | None = None,
    n_searched: float = 1,
    pooled: Callable[[], Regression] | None = None,
) -> Finding:
    """Test each block of named columns; ``rows`` marks the regression's among the panel's.

    The ``pooled`` regression is asked to confirm evidence that falls just short.
    """
    if not blocks:
        return Finding(note="No regressor can have such a term.")
    tests = regression.tests([np.column_stack(list(block.values())) for block in blocks])
    evidence = _strongest(tests, n_searched)
    if evidence is None:
        return Finding(note="The model already holds these terms, or its effects absorb them.")
    least = min(test.pvalue for test in tests if test is not None)
    chosen: dict[str, Array] = {}
    for block, test in zip(blocks, tests):
        if test is not None and (test.pvalue == least or test.pvalue < _JOINS / len(blocks) ** 0.5):
            chosen |= block
    columns = np.column_stack(list(chosen.values()))
    is_new = new_columns(regression, columns)
    overruled = ""
    if pooled is not None and LEVEL <= evidence.pvalue < _CONFIRMED * LEVEL:
        second = _strongest(pooled().tests([columns]), n_searched * len(blocks))
        if second is not None and second.pvalue < LEVEL / _CONFIRMED:
            overruled = f"The pooled regression confirms it, with p = {second.pvalue:.1g}."

    def widened(panel: Panel) -> Panel:
        panel = panel if rows is None else panel.keep(rows)
        return panel.replace(common=np.hstack([panel.common, columns[:, is_new]]))

    terms = tuple(np.array(list(chosen))[is_new].tolist())
    return Finding(evidence, terms=terms, widened=widened, overruled=overruled)


def _grouped(code: str) -> str:
    return f"({code})" if " * " in code else code


def _curvature(bench: Bench) -> Finding:
    blocks = []
    curved = [item for item in bench.exogenous if len(np.unique(bench.values[:2000, item.at])) > 3]
    centred = bench.values - bench.values.mean(axis=0)
    for item in curved:
        code = _grouped(item.code)
        powers = {f"I({code} ** {power})": centred[:, item.at] ** power for power in (2, 3)}
        blocks += [dict([next(iter(powers.items()))]), powers]
    if len(curved) <= 3:  # with more, the products would outnumber everything else
        for first, second in combinations(curved, 2):
            blocks.append(
                {f"I({first.code} * {second.code})": centred[:, first.at] * centred[:, second.at]}
            )
    # A square and the square with its cube are nearly one test.
    return _common_terms(bench.regression, blocks, None, 0.6, lambda: bench.pooled)


def _break(bench: Bench) -> Finding:
    panel = bench.panel
    sample = bench.sample
    columns = bench.values[:, [item.at for item in bench.exogenous]]
    dates, n_open = likely_dates(bench.regression, columns)
    findings = []
    for step in dates:
        label = plain(sample.periods[np.searchsorted(panel.periods, step)])
        since = f"since({label if isinstance(label, (int, float)) else str(label)!r})"
        later = 1.0 * (panel.time >= step)
        blocks = [
            {since: later, f"I({item.code} * {since})": later * (column - column.mean())}
            for item, column in zip(bench.exogenous, columns.T)
        ]
        findings.append(
            _common_terms(bench.regression, blocks, None, min(n_open, _EFFECTIVE_DATES))
        )
    tested = [finding for finding in findings if finding.evidence is not None]
    if not tested:
        return findings[0] if findings else Finding(note="There are too few periods for a break.")
    return max(tested, key=lambda finding: finding.evidence.share if finding.evidence else 0.0)


def _threshold(bench: Bench) -> Finding:
    """Own regressions miss a threshold that few entities cross, so the pooled one is asked too.

    Groups that go with the variable can fool that one. It is asked once, and they then survive.
    """
    assert bench.threshold is not None
    variable, values = bench.threshold
    values = values[bench.sample.rows]
    rows = ~np.isnan(values)
    if not rows.any():
        return Finding(note=f"{variable.code} is missing in every row.")
    candidates = variable.candidates(values[rows], bench.panel)
    columns = bench.values[rows][:, [item.at for item in bench.regressors]]
    if not columns.size:
        return Finding(note="No regressor can have such a term.")

    def tested(regression: Regression) -> Finding:
        panel = regression.panel.keep(rows)
        ranked = panel.replace(x=columns, rank=np.searchsorted(candidates, values[rows]))
        search = ThresholdSearch(ranked, np.ones(panel.n_units, bool), _THRESHOLD_TRIM)
        if not search.has_room(1):
            return Finding(note=f"{variable.code} has too few distinct values for a threshold.")
        value = candidates[search.best(1)[0] - 1]
        step = variable.above(value, bench.frame)
        blocks = [
            {f"I({item.code} * {step[1:]})": column * (values[rows] > value)}
            for item, column in zip(bench.regressors, columns.T)
        ]
        return _common_terms(
            Regression(panel), blocks, rows, 2 * min(len(candidates) - 1, _EFFECTIVE_DATES)
        )

    own = tested(bench.regression)
    is_held = any(f"{variable.code} > " in name for name in bench.sample.names.common)
    if own.is_significant or is_held:
        return own
    pooled = tested(bench.pooled)
    return pooled if pooled.is_significant or own.evidence is None else own


def _lags(bench: Bench, depth: int) -> Finding:
    rows = bench.panel.surrounded(depth)
    if rows.sum() < 3 * bench.panel.n_entities:
        return Finding(note="There are too few consecutive periods for lags.")
    earlier = bench.values[np.flatnonzero(rows) - depth]
    shift = "" if depth == 1 else f", {depth}"
    blocks = [{f"L({item.code}{shift})": earlier[:, item.at]} for item in bench.exogenous]
    return _common_terms(Regression(bench.regression.panel.keep(rows)), blocks, rows)


def _dynamics(bench: Bench) -> Finding:
    """Lags of the regressors. If the first leave the second significant, the outcome's own lag.

    That lag is never tested itself, because persistent errors would make it significant too. If it
    is truly missing, so are all the regressors' lags.
    """
    first = _lags(bench, 1)
    if first.is_significant or (first.evidence is not None and not _has_lags(bench)):
        return first
    second = _lags(bench, 2)
    if second.is_significant and bench.is_linear and not bench.is_dynamic and _fades(bench):
        outcome = bench.spec.terms.outcome
        code = written(outcome, Columns(bench.frame))
        return replace(second, terms=(f"L({code})",))
    return second if second.evidence is not None or first.evidence is None else first


def _has_lags(bench: Bench) -> bool:
    names = bench.sample.names
    return any(f"L({item.code})" in (*names.grouped, *names.common) for item in bench.exogenous)


def _fades(bench: Bench) -> bool:
    """Whether a third lag still matters beside the second, as under a lagged outcome."""
    rows = bench.panel.surrounded(3)
    if rows.sum() < 3 * bench.panel.n_entities:
        return False
    second, third = (
        bench.values[np.flatnonzero(rows) - depth][:, [item.at for item in bench.exogenous]]
        for depth in (2, 3)
    )
    panel = bench.regression.panel.keep(rows)
    regression = Regression(panel.replace(common=np.hstack([panel.common, second])))
    evidence = _strongest(regression.tests(np.hsplit(third, third.shape[1])))
    return evidence is not None and evidence.pvalue < 5 * LEVEL


def _trends(bench: Bench) -> Finding:
    if bench.spec.trend:
        return Finding(note="The model already has them.")
    evidence = own_term_evidence(
        bench.regression, bench.panel.time - bench.panel.time.mean(), not bench.is_dynamic
    )
    if evidence is None:
        return Finding(note="The entities' own terms leave no room for a trend.")

    def widened(panel: Panel) -> Panel:
        return panel.with_own(1.0 * panel.time[:, None])

    return Finding(evidence, options={"trend": True}, widened=widened)


def _period_mean_evidence(bench: Bench) -> Evidence | None:
    """For own coefficients on the period means of the regressor that moves most in common.

    Own slopes absorb much of a shock that moves the regressor, and only such a shock biases them.
    """
    panel = bench.panel
    if not bench.exogenous:
        return None
    demeaned = Within(panel.replace(own=panel.own[:, :0], weights=None, entity_effects=True))
    columns = demeaned.remove(bench.values[:, [item.at for item in bench.exogenous]])
    means = _period_means(panel, columns)
    shares = np.sum(means**2, axis=0) / np.maximum(np.sum(columns**2, axis=0), 1e-300)
    if shares.max() < _COMMON_SHARE + 2 / panel.n_entities:
        return None
    return own_term_evidence(bench.regression, means[:, shares.argmax()], not bench.is_dynamic)


def _period_means(panel: Panel, columns: Array) -> Array:
    """(rows, columns)."""
    counts = np.maximum(np.bincount(panel.period), 1)[:, None]
    return (sum_by(columns, panel.period, len(counts)) / counts)[panel.period]


def _shocks(bench: Bench) -> Finding:
    """The remedy is the first of period means, factors and time effects that is open to the
    model.
    """
    spec = bench.spec
    evidence = shock_evidence(bench.regression.steady_in_time(), bench.seed)
    if evidence is None:
        return Finding(note="There are too few entities or periods to show common shocks.")
    if evidence.pvalue >= LEVEL and not (spec.cce or spec.n_factors):
        through_regressors = _period_mean_evidence(bench)
        if through_regressors is not None and through_regressors.pvalue < evidence.pvalue:
            evidence = through_regressors
    remedies: list[dict[str, Any]] = []
    if spec.n_factors:
        remedies.append({"n_factors": bench.n_factors + 1})
    elif spec.cce:
        remedies.append({"cce": False, "n_factors": "auto"})
    else:
        remedies += [{"cce": True}, {"n_factors": 1}]
    if not (spec.time_effects or spec.cce or spec.n_factors):
        remedies.append({"time_effects": True})
    options, *fallbacks = [remedy for remedy in remedies if bench.allows(**remedy)] or [{}]

    def widened(panel: Panel) -> Panel:
        columns = np.column_stack([panel.y, panel.x[:, int(panel.intercept) :], panel.common])
        return panel.with_own(_period_means(panel, columns))

    note = "" if options else "No option of this model removes what is left of them."
    return Finding(evidence, note, options=options, widened=widened, fallbacks=tuple(fallbacks))


RIVALS: dict[str, Callable[[Bench], Finding]] = {
    "shocks": _shocks,
    "trends": _trends,
    "curvature": _curvature,
    "break": _break,
    "dynamics": _dynamics,
    "threshold": _threshold,
}


IN_WORDS = {
    "shocks": "common shocks",
    "trends": "the entities' own trends",
    "curvature": "a curved response",
    "break": "a common break",
    "dynamics": "omitted lags",
}
