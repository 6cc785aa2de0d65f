"""Equations for leaving the panel and for dying, which are independent of the path in a group."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, parse
from panelgroups.data.frame.by_entity import entity_values
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.estimators.latent_classes.equation import Equation
from panelgroups.exceptions import PanelDataError
from panelgroups.grouping.mixture.families import row_family
from panelgroups.grouping.mixture.outcomes import Outcome
from panelgroups.grouping.mixture.rows import Weibull
from panelgroups.losses.families import Poisson

_LEAVES = "_leaves"  # the outcome of the equation for dropout


def with_departures(frame: pd.DataFrame, samples: Sequence[Sample], last_step: int) -> pd.DataFrame:
    """With a column that marks each entity's last row; NaN in unused rows and the last wave."""
    rows = pd.concat(
        pd.DataFrame(
            {
                "entity": sample.entities.to_flat_index()[sample.panel.entity],
                "step": sample.panel.time,
                "row": sample.rows,
            }
        )
        for sample in samples
    )
    is_last = rows["step"] == rows.groupby("entity", sort=False, observed=True)["step"].transform(
        "max"
    )
    leaves = np.full(len(frame), np.nan)
    leaves[rows["row"]] = np.where(rows["step"] < last_step, is_last, np.nan)
    return frame.assign(**{_LEAVES: leaves})


def dropout_terms(text: str) -> Terms:
    return parse(f"{_LEAVES} ~ {text}")


def dropout_equation(sample: Sample, entities: pd.Index) -> Equation:
    if not sample.panel.y.any():
        raise PanelDataError("No entity leaves before the last period. Leave dropout= out.")
    position = entities.get_indexer(sample.entities)
    family = row_family("logit", None, None)
    return Equation(
        sample.panel, sample.names, "logit", family, position, len(entities), prefix="dropout:"
    )


@dataclass(frozen=True, kw_only=True)
class Survival(Equation):
    """It has a row for each entity, with the log of its time as the offset."""

    entry: Array  # when each came under observation
    exit: Array  # and left it

    @cached_property
    def at_entry(self) -> Outcome | None:
        """Surviving until then; None if all were observed from time zero."""
        late = np.flatnonzero(self.entry > 0)
        if not len(late):
            return None
        panel = _one_row_each(np.zeros(len(late)), self.entry[late])
        return self.outcome_on(panel, late, self.n_entities)


def survival_equation(
    frame: pd.DataFrame, keys: Sequence[Hashable], columns: Sequence[Hashable], entities: pd.Index
) -> Survival:
    """``columns`` are the time, the mark of an event, and any time of entry."""
    found = [entity_values(frame, keys, name, "survival").reindex(entities) for name in columns]
    times, events = found[:2]
    entry = found[2] if len(found) > 2 else 0 * times
    for values, is_valid, domain in (
        (times, times > 0, "positive"),
        (events, events.isin([0, 1]), "1 for an event and 0 for censoring"),
        (entry, (entry >= 0) & (entry < times), f"from zero to below {times.name!r}"),
    ):
        if not is_valid.all():
            raise PanelDataError(
                f"In survival=, {values.name!r} must be {domain}, but is "
                f"{values[~is_valid].iloc[0]:g} for {listing(entities[~is_valid])}. Correct it, "
                "or leave those out of the data."
            )
    return Survival(
        _one_row_each(events.to_numpy(), times.to_numpy()),
        Names(str(events.name), ("rate",), (), (), ()),
        "weibull",
        Weibull(Poisson()),
        np.arange(len(entities)),
        len(entities),
        prefix="survival:",
        has_own_second=True,
        entry=entry.to_numpy(),
        exit=times.to_numpy(),
    )


def _one_row_each(events: Array, times: Array) -> Panel:
    count = len(times)
    return Panel(
        y=events,
        x=np.ones((count, 1)),
        common=np.zeros((count, 0)),
        own=np.zeros((count, 0)),
        time=np.zeros(count, np.int64),
        starts=np.arange(count + 1),
        unit=np.arange(count),
        periods=np.zeros(1, np.int64),
        entity_effects=False,
        intercept=True,
        offset=np.log(times),
    )


def kaplan_meier(equation: Survival, weights: Array, at: Array) -> Array:
    """(groups, times), where each entity counts by its (groups, entities) ``weights``.

    It is NaN once less than half an entity's worth of a group is left.
    """
    times, exit_at = np.unique(equation.exit, return_inverse=True)
    entry_at = np.searchsorted(times, equation.entry, "right")
    found = []
    for own in weights:
        leaving = np.bincount(exit_at, own, len(times))
        at_risk = np.cumsum(np.bincount(entry_at, own, len(times)) - leaving) + leaving
        hazards = np.bincount(exit_at, own * equation.panel.y, len(times)) / np.maximum(
            at_risk, 1e-12
        )
        steps = np.append(1.0, np.cumprod(1 - hazards))
        is_followed = at <= times[at_risk > 0.5].max(initial=0.0)
        found.append(np.where(is_followed, steps[np.searchsorted(times, at, "right")], np.nan))
    return np.array(found)
