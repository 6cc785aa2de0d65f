"""What follows from the groups' equations."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from panelgroups import _checks
from panelgroups.core.fit import Fit
from panelgroups.core.views import Dynamics, EntityEffects, GroupModel, GroupModels, Means
from panelgroups.data.long_run import LongRunEquation
from panelgroups.tools.needs import needs


@needs(Means)
def predict(fit: Fit, data: Any, which: str, group: Hashable, **options: Any) -> pd.Series:
    """``options`` are the model's own."""
    _checks.one_of("which", which, ("mean", "linear"))
    number = None if group is None else fit.group_number(group)
    return fit.view(Means).predict(data, which, number, **options)


@needs(EntityEffects)
def entity_effects(fit: Fit) -> pd.Series:
    return fit.view(EntityEffects).entity_effects().rename("effect")


@needs(Dynamics)
def long_run(fit: Fit, lagged: str | Sequence[str] | None) -> LongRunEquation:
    columns = [] if lagged is None else _checks.as_list("lagged", lagged)
    return fit.view(Dynamics).long_run_equation(columns)


@needs(GroupModels)
def group_model(fit: Fit, k: int) -> GroupModel:
    n_groups = fit.assignment.n_groups
    if _checks.integer("k", k, 1) > n_groups:
        raise ValueError(f"There is no group {k}; they are numbered 1 to {n_groups}.")
    return fit.view(GroupModels).group_model(k - 1)
