"""Allowing for rivals one at a time, and what that does to the gaps between the groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.request import Request
from panelgroups.core.rivals import Trial
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.threshold_variable import ThresholdVariable
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.estimators.regression.plan import Setup, setup_of
from panelgroups.estimators.rivals.bench import Bench, Finding, RegressionBench, numeric_codes
from panelgroups.exceptions import PanelDataError, muted
from panelgroups.losses.fits import compact
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.unit_estimates import unit_estimates

_MAX_ROUNDS = 7
# A factor always explains at least as much as the trends that it can imitate.
_SIMPLER = 0.7  # of the shocks' share, at which trends are preferred to them

VISIBLE = 3.0  # of a unit's standard errors; every classifier finds groups that are so far apart
KEPT_PRECISION = 0.75  # of the distance at which the original groups were found


@dataclass(frozen=True, kw_only=True)
class BenchTrial(Trial):
    last: Any  # the bench with the rivals allowed for


def try_rivals(
    fit: RegressionFit,
    request: Request,
    names: Sequence[str],
    threshold: tuple[ThresholdVariable, Array] | None = None,
) -> Trial:
    setup = fit.plan.setup
    labels = pd.Series(fit.estimate.grouped.labels, fit.sample.units)
    codes = numeric_codes(setup.method.spec.terms, setup.sample.names, setup.reader.source.frame)

    def bench_of(setup: Setup) -> RegressionBench:
        known = labels.reindex(setup.sample.units, fill_value=0).to_numpy()
        grouped = setup.method.with_factors(setup.loss.fit_groups(compact(known)))
        return replace(
            RegressionBench.of(setup, grouped, codes, fit.plan.options.rng), threshold=threshold
        )

    def bench_for(request: Request) -> Bench:
        with muted():
            return bench_of(setup_of(request.model()))

    first = bench_of(setup)
    trial = allowed_in_turn(first, request, names, bench_for, "common")
    if (gap := Gap.widest(first)) is None:
        return trial
    findings = cast(dict[str, Finding], trial.findings)
    return replace(trial, gap=_GapOnTrial(gap, first, trial.last, findings))


def allowed_in_turn(
    first: Bench,
    request: Request,
    names: Sequence[str],
    bench_for: Callable[[Request], Bench],
    takes_terms_as: str,
) -> BenchTrial:
    """Allow for the rival that explains most, test again, and so on until none is left."""
    bench = first
    found: dict[str, Finding] = {}
    remedies: dict[str, list[str]] = {}
    failed: dict[str, str] = {}
    for turn in range(_MAX_ROUNDS + 1):
        findings = {name: bench.test(name) for name in names}
        usable = {
            n: f for n, f in findings.items() if f.is_significant and f.remedy and n not in failed
        }
        if not usable or turn == _MAX_ROUNDS:
            break
        name = _strongest(usable)
        try:
            finding, request, bench = _first_that_fits(
                request, usable[name], bench_for, takes_terms_as
            )
        except PanelDataError as error:
            failed[name] = f"It cannot be allowed for: {error}"
            continue
        found.setdefault(name, finding)
        remedies.setdefault(name, []).append(finding.remedy)
    unresolved = [name for name, finding in findings.items() if finding.is_significant]
    for name in unresolved:
        remedies.setdefault(name, [])
        note = failed.get(name) or findings[name].note or "Some of it is left."
        found[name] = replace(found.get(name, findings[name]), note=note)
    findings |= found
    return BenchTrial(
        request=request,
        is_changed=bench is not first,
        findings=findings,
        remedies=remedies,
        unresolved=unresolved,
        last=bench,
    )


def _first_that_fits(
    request: Request, finding: Finding, bench_for: Callable[[Request], Bench], takes_terms_as: str
) -> tuple[Finding, Request, Bench]:
    """The finding with the first of its remedies that the data allow, and the model with that."""
    errors = []
    for options in (finding.options, *finding.fallbacks):
        tried = replace(finding, options=options)
        wider = allowing(request, tried, takes_terms_as)
        try:
            return tried, wider, bench_for(wider)
        except PanelDataError as error:
            errors.append(error)
    raise errors[0]


def _strongest(findings: dict[str, Finding]) -> str:
    shares = {name: item.evidence.share for name, item in findings.items() if item.evidence}
    if "trends" in shares and shares["trends"] > _SIMPLER * shares.get("shocks", np.inf):
        del shares["shocks"]
    return max(shares, key=lambda name: shares[name])


def allowing(request: Request, finding: Finding, takes_terms_as: str) -> Request:
    """``takes_terms_as`` names the argument to which the rival's terms are added."""
    changes = dict(finding.options)
    if finding.terms:
        held = request.model_arguments.get(takes_terms_as)
        changes[takes_terms_as] = " + ".join([held, *finding.terms] if held else finding.terms)
    return replace(request, model_arguments={**request.model_arguments, **changes})


@dataclass(frozen=True)
class Gap:
    """The difference between two groups in one grouped column."""

    groups: tuple[int, int]
    weights: Array  # on the panel's grouped columns
    term: str

    @classmethod
    def widest(cls, bench: RegressionBench) -> "Gap | None":
        """In standard errors; None without two groups' slopes."""
        names = bench.setup.sample.names.grouped
        count = bench.grouped.n_groups
        gaps = [
            cls((first, second), _user_column(bench, at), name)
            for at, name in enumerate(names)
            for first in range(count)
            for second in range(first)
        ]
        if not gaps:
            return None
        params, scores = _at_groups(bench.panel, bench.grouped.labels)
        ratios = [np.divide(*gap._of(params, scores)) for gap in gaps]
        return gaps[int(np.argmax(np.nan_to_num(np.abs(ratios), nan=-1.0)))]

    def _of(self, params: Array, scores: Array) -> tuple[float, float]:
        size = len(self.weights)
        contrast = np.zeros(len(params))
        for sign, group in zip((1, -1), self.groups):
            contrast[group * size : (group + 1) * size] = sign * self.weights
        used = contrast != 0
        return float(params[used] @ contrast[used]), max(
            float(np.linalg.norm(scores @ contrast)), 1e-300
        )

    def at(self, bench: RegressionBench, finding: Finding | None = None) -> tuple[float, float]:
        """The gap and its standard error at the bench's groups, with a rival's columns added."""
        panel = bench.panel
        labels = bench.grouped.labels
        if finding is not None and finding.widened is not None:
            panel = finding.widened(panel)
        names = bench.setup.sample.names.grouped
        if (
            panel.n_units != len(labels)
            or max(self.groups) > labels.max()
            or self.term not in names
        ):
            return np.nan, np.nan
        gap = replace(self, weights=_user_column(bench, names.index(self.term)))
        return gap._of(*_at_groups(panel, labels))


class _GapOnTrial:
    def __init__(
        self, gap: Gap, first: RegressionBench, last: RegressionBench, findings: dict[str, Finding]
    ) -> None:
        self._gap = gap
        self._first = first
        self._last = last
        self._findings = findings
        self.groups = gap.groups
        self.term = gap.term
        self.before = gap.at(first)
        self.after = self.before if last is first else gap.at(last)

    def beside(self, rival: str) -> float:
        alone = self._findings[rival] if self._last is self._first else self._first.test(rival)
        return self._gap.at(self._first, alone)[0] if alone.widened else np.nan

    def would_be_seen(self) -> bool:
        needed = min(VISIBLE, KEPT_PRECISION * visibility(self._first, self._first, self._gap))
        return visibility(self._first, self._last, self._gap) > needed


def _user_column(bench: RegressionBench, at: int) -> Array:
    sample = bench.setup.sample
    size = len(sample.names.grouped)
    return np.eye(size)[at] if sample.basis is None else sample.basis.parameter_map(1, 0)[0][at]


def _at_groups(panel: Panel, labels: Array) -> tuple[Array, Array]:
    loss = LeastSquares(panel)
    grouped = loss.fit_groups(labels)
    return grouped.params(panel.x.shape[1]), loss.unit_scores(grouped)


def visibility(first: RegressionBench, last: RegressionBench, gap: Gap) -> float:
    """How many of a typical unit's errors under ``last`` the groups of ``first`` are apart."""
    before, after = (bench.setup.sample for bench in (first, last))
    if before.names.grouped != after.names.grouped:
        return np.nan
    size = len(before.names.grouped)
    difference = np.subtract(*first.grouped.centers[list(gap.groups), :size])
    to_user = [np.array([_user_column(bench, at) for at in range(size)]) for bench in (first, last)]
    difference = np.linalg.solve(to_user[1], to_user[0] @ difference)
    estimates = unit_estimates(LeastSquares(last.panel))
    direction = estimates.dual[:, :size] @ difference
    distances = np.linalg.norm(estimates.roots @ direction, axis=1)[estimates.ranks > 0]
    return float(np.median(distances) / np.sqrt(estimates.serial))
