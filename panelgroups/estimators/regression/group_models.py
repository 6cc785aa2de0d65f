"""One group's data as a model of another package."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.views import GroupModel
from panelgroups.data.panel.effects import Within
from panelgroups.data.panel.sample import Sample
from panelgroups.losses.values import GroupFit


def panel_model(sample: Sample, grouped: GroupFit, group: int) -> GroupModel:
    """PanelOLS on the group, with what it shares with other groups taken from the outcome."""
    from linearmodels import PanelOLS  # slow to import, and only needed here

    panel = sample.panel.with_factors(grouped.factors, grouped.labels)
    frame, weights = _group_frame(sample, grouped, group, transform=panel.own.shape[1] > 0)
    return PanelOLS(
        frame.iloc[:, 0],
        frame.iloc[:, 1:],
        weights=weights,
        entity_effects=panel.entity_effects,
        time_effects=panel.time_effects == "group" and not panel.own.shape[1],
    )


def instrumental_model(sample: Sample, grouped: GroupFit, group: int) -> GroupModel:
    """IV2SLS on the group's transformed data."""
    from linearmodels import IV2SLS

    frame, weights = _group_frame(sample, grouped, group, transform=True)
    names = sample.names
    endogenous = list(np.array(names.grouped)[sample.panel.endogenous])
    exogenous = [name for name in names.grouped if name not in endogenous]
    blocks = (
        frame[part] if part else None for part in (exogenous, endogenous, [*names.instruments])
    )
    return IV2SLS(frame.iloc[:, 0], *blocks, weights=weights)


def glm_model(sample: Sample, grouped: GroupFit, group: int, family: str) -> GroupModel:
    """GLM on the group, with a dummy for each entity's own terms."""
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    kinds = {
        "probit": families.Binomial(families.links.Probit()),
        "logit": families.Binomial(),
        "poisson": families.Poisson(),
    }
    panel = sample.panel
    rows = sample.panel.per_row(sample.panel.members(grouped.labels)) == group
    dummies = pd.get_dummies(sample.entities.to_flat_index()[panel.entity[rows]], dtype=float)
    own: dict[str, Any] = {"entity": 1.0} if panel.entity_effects else {}
    own |= {name: panel.own[rows, at, None] for at, name in enumerate(sample.names.own)}
    blocks = [(dummies * values).add_prefix(f"{name}:") for name, values in own.items()]
    return GLM(
        pd.Series(panel.y[rows], name=sample.names.outcome),
        pd.concat([pd.DataFrame(panel.x[rows], columns=sample.names.grouped), *blocks], axis=1),
        kinds[family],
        offset=held_terms(sample, grouped, paths=True)[rows],
        var_weights=None if panel.weights is None else panel.weights[rows],
    )


def held_terms(sample: Sample, grouped: GroupFit, paths: bool) -> Array:
    """The predictor without the slopes, and without the groups' time paths unless ``paths``."""
    if sample.panel.x.shape[1] == 0:
        raise ValueError("The model has no group-specific slopes, so there is no group model.")
    centers = grouped.centers.copy()
    centers[:, : sample.panel.x.shape[1] if paths else None] = 0.0
    return replace(grouped, centers=centers).predictor(sample.panel, grouped.labels)


def _group_frame(
    sample: Sample, grouped: GroupFit, group: int, transform: bool
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Outcome, regressors and instruments, and the weights."""
    panel = sample.panel
    names = sample.names
    excluded = panel.x[:, :0] if panel.instruments is None else panel.instruments
    columns = np.column_stack([panel.y - held_terms(sample, grouped, transform), panel.x, excluded])
    if transform:
        within = Within(panel.with_factors(grouped.factors, grouped.labels))
        columns = within.unweigh(within.remove(columns).T).T
    rows = panel.per_row(panel.members(grouped.labels)) == group
    entities = sample.entities.to_flat_index()[panel.entity[rows]]
    periods = sample.periods
    time = periods[panel.period[rows]] if periods.dtype.kind in "iufM" else panel.time[rows]
    index = pd.MultiIndex.from_arrays([entities, time])
    frame = pd.DataFrame(columns[rows], index, [names.outcome, *names.grouped, *names.instruments])
    return frame, None if panel.weights is None else pd.Series(panel.weights[rows], index)
