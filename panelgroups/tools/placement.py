"""Where entities belong: their probabilities, their own estimates, and the groups of new ones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import Fit
from panelgroups.core.views import NewDensities, OwnSlopes, Probabilities
from panelgroups.report import drawing
from panelgroups.report.canvas import Canvas
from panelgroups.tools.needs import needs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@needs(Probabilities)
def group_probabilities(fit: Fit) -> pd.DataFrame:
    assignment = fit.assignment
    probabilities = fit.view(Probabilities).probabilities()
    if assignment.rows is not None:
        return pd.DataFrame(_read_only(probabilities), assignment.rows, fit.group_index, copy=False)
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


@needs(OwnSlopes)
def plot_entities(
    fit: Fit, centers: pd.DataFrame, terms: str | Sequence[str] | None, canvas: Canvas
) -> "Figure":
    """``centers`` has the groups' estimates. The first two of its terms are the default."""
    own = entity_params(fit)
    known = [term for term in centers if term in own]
    if not known:
        raise ValueError("The model has no group-specific slopes. See plot_time_effects.")
    chosen = known[:2] if terms is None else _checks.as_list("terms", terms)
    if len(chosen) > 2:
        raise ValueError(f"This plot shows at most 2 term(s), not {len(chosen)}.")
    for term in chosen:
        _checks.one_of("term", term, known)
    return drawing.entities(own[chosen], fit.unit_groups, centers[chosen], canvas)


def _read_only(values: Array) -> Array:
    """A view, for what is too large to copy and must not be edited."""
    view = values.view()
    view.flags.writeable = False
    return view
