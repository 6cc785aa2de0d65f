"""Where entities belong: their probabilities, their own estimates, and the groups of new ones."""

from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import Fit
from panelgroups.core.views import NewDensities, OwnSlopes, Probabilities
from panelgroups.tools.needs import needs


@needs(Probabilities)
def group_probabilities(fit: Fit) -> pd.DataFrame:
    assignment = fit.assignment
    probabilities = fit.view(Probabilities).probabilities()
    if assignment.rows is not None:
        return pd.DataFrame(probabilities, assignment.rows, fit.group_index)
    frame = pd.DataFrame(probabilities[fit.entities.unit_of], fit.entities.labels, fit.group_index)
    return frame.loc[fit.groups.index]


@needs(OwnSlopes)
def entity_params(fit: Fit) -> pd.DataFrame:
    return fit.view(OwnSlopes).own_slopes()


@needs(NewDensities)
def classify(fit: Fit, data: Any) -> pd.Series:
    return best_groups(*fit.view(NewDensities).new_log_densities(data))


def best_groups(new: Entities, log_densities: Array) -> pd.Series:
    """From (units, groups); missing where all the groups fit alike."""
    groups = pd.Series(log_densities.argmax(axis=1)[new.unit_of] + 1, new.labels, name="group")
    is_silent = np.isclose(log_densities.min(axis=1), log_densities.max(axis=1), rtol=1e-12, atol=0)
    is_silent = is_silent[new.unit_of] & (log_densities.shape[1] > 1)
    if is_silent.any() or len(new.dropped):
        groups = (
            groups.astype("Int64").mask(is_silent).reindex(new.labels.append(new.dropped.index))
        )
    return groups.sort_index()
