"""Tests of a fit's groups and of its residuals."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.coefficients import Coefficients
from panelgroups.core.fit import Fit
from panelgroups.core.views import CrossErrors, Estimates, HeldOut, Homogeneity, SerialErrors
from panelgroups.exceptions import IdentificationWarning, warn
from panelgroups.inference.outcomes import ResidualTest
from panelgroups.tools.needs import needs


@needs(Homogeneity)
def test_homogeneity(fit: Fit) -> pd.DataFrame:
    tests = fit.view(Homogeneity).homogeneity()
    table = pd.DataFrame(tests, fit.group_index, ["statistic", "n_entities"])
    table.insert(1, "pvalue", stats.norm.sf(table["statistic"]))
    if (is_untested := table["statistic"].isna()).any():
        warn(
            f"The test is NaN for group {_checks.listing(table.index[is_untested])}: it needs two "
            "or more members whose rows determine their slopes.",
            IdentificationWarning,
        )
    return table


@needs(Estimates)
def test_equal_groups(
    fit: Fit,
    terms: str | Sequence[str] | None,
    method: str,
    gap: int | None,
    wald_test: Callable[[Array], ContrastResults],
) -> ContrastResults:
    """Of the coefficients that every group has. ``wald_test`` takes the rows of restrictions."""
    layout = cast(Coefficients, fit.coefficients).layout
    n_groups = fit.assignment.n_groups
    position = {(item.group, item.label): at for at, item in enumerate(layout)}
    names = [
        item.label
        for item in layout
        if item.group == 0 and all((group, item.label) in position for group in range(n_groups))
    ]
    if n_groups == 1 or not names:
        raise ValueError("Comparing groups needs two or more, with group-specific slopes.")
    chosen = names if terms is None else _checks.as_list("terms", terms)
    for term in chosen:
        _checks.one_of("terms", term, names)
    _checks.one_of("method", method, ("wald", "split"))
    if method == "split":
        fit.require("The split test", [HeldOut])
        return fit.view(HeldOut).split_test(chosen, gap)
    if gap is not None:
        raise ValueError("gap belongs to the split test. Pass method='split'.")
    at = np.array([[position[group, term] for term in chosen] for group in range(n_groups)])
    return wald_test(np.diff(np.eye(len(layout))[at], axis=0).reshape(-1, len(layout)))


@needs(SerialErrors)
def test_serial_correlation(fit: Fit, order: int | None) -> ResidualTest:
    return fit.view(SerialErrors).serial_correlation(order)


@needs(CrossErrors)
def test_cross_dependence(fit: Fit) -> ResidualTest:
    return fit.view(CrossErrors).cross_dependence()
