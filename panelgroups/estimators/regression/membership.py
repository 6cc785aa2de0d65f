"""Which membership set a fit gets, and when that set cannot be trusted."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.exceptions import (
    IdentificationWarning,
    Notes,
    PersistenceWarning,
    Unsupported,
)
from panelgroups.inference.membership import MembershipRule, MembershipTests
from panelgroups.inference.wald_sets import OwnEvidence
from panelgroups.losses.base import HasEvidence, Loss

_PERSISTENT = 2.5  # times an own estimate's variance; errors and regressors at about 0.65
_CLOSE = 2.5  # standard errors between centres; sorting pure noise leaves about 2
_VAGUE = 0.25  # of an entity's variance, which a group of four has
_MANY_MORE = 0.1  # of the entities
_DEFAULTS = MembershipRule(0.05, "mvt", "qs", None, 0.01, None)


def _default_method(fit: RegressionFit, has_options: bool) -> str:
    try:
        fit.plan.setup.refuse("membership")
    except Unsupported:
        return "dzemski-okui" if has_options else "wald"
    return "dzemski-okui" if has_options or fit.plan.setup.method.noise is None else "wald"


def _warnings(
    fit: RegressionFit, own: OwnEvidence, method: str
) -> Iterator[tuple[str, type[Warning]]]:
    if own.serial > _PERSISTENT:
        yield (
            f"Persistent errors multiply the variance of an entity's estimate by {own.serial:.1f}, "
            'and the set may then cover far less than it claims. Fit with noise="auto", or add '
            "lags.",
            PersistenceWarning,
        )
    is_sorted = fit.plan.classifies and fit.chosen.maximum is None
    if is_sorted and own.separation < _CLOSE:
        yield (
            f"Two centres are only {own.separation:.1f} of an entity's standard errors apart, "
            "where classification biases them, so the set may not cover. The mixture has no such "
            "bias.",
            IdentificationWarning,
        )
    elif own.center_doubt > (_VAGUE if method == "dzemski-okui" else 1.0):
        yield (
            "A group's centre is too uncertain beside an entity's own estimate, so the set may not "
            "cover. Use fewer groups.",
            IdentificationWarning,
        )


def membership_tests(
    fit: RegressionFit,
    evidence_under: Callable[[Loss], OwnEvidence],
    rule: MembershipRule,
    method: str | None,
    units: Array,
    n_better_elsewhere: int,
) -> tuple[MembershipTests, str, list[str]]:
    """The tests of the listed units, the method that was used, and notes."""
    has_options = replace(rule, alpha=0.05, simultaneous=True) != _DEFAULTS
    _checks.one_of(
        "method", method := method or _default_method(fit, has_options), ("wald", "dzemski-okui")
    )
    if method == "wald" and has_options:
        raise ValueError(
            "critical, kernel, bandwidth, epsilon and two_step belong to method='dzemski-okui'."
        )
    labels = fit.estimate.grouped.labels
    loss = fit.plan.refit_loss
    fit.plan.setup.refuse("wald" if method == "wald" else "membership")
    if n_better_elsewhere:
        raise ValueError(
            "The two-step procedure needs every entity in its best group, but "
            f"{n_better_elsewhere} would fit another better. Fit with refine=True and "
            "no bias correction, or use k-means."
        )
    if not labels.any():
        blank = np.full((len(units), 1), np.nan)
        everyone = np.ones((len(units), 1))
        tests = MembershipTests(everyone > 0, everyone, blank, blank, 0.0, len(units))
        return tests, method, []
    own = evidence_under(fit.plan.setup.method.sorting(fit.plan.loss).loss)
    notes = Notes()
    tests = wald = own.tests(labels, units, rule.alpha, len(units) if rule.simultaneous else 1)
    if method != "wald":
        assert isinstance(loss, HasEvidence)
        tests = rule.apply(loss.evidence(fit.estimate.grouped), fit.sample.panel, labels, units)
        settled, more = ((each.table.sum(axis=1) == 1).sum() for each in (tests, wald))
        if more - settled > max(_MANY_MORE * len(units), 2) and fit.spec.family != "tobit":
            notes.append(
                f'This set settles {settled} entities. The Wald set, method="wald", would settle '
                f"{more}."
            )
    for message, category in _warnings(fit, own, method):
        notes.warn(message, category)
    return tests, method, notes
