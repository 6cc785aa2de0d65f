"""Which entities can be used, and whether what is left identifies the model."""

import numpy as np

from panelgroups._checks import listing, plain
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.data.panel.validate import refuse_collinear, refuse_constant_outcome
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.families import Family
from panelgroups.losses.fits import single_group
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.smooth import uninformative

MAX_FACTORS = 8
NEVER_VARIES = "its outcome never varies"
TOO_SHORT = "too few periods to estimate more than its own effects"


def check_identified(loss: LinearLoss, names: Names) -> None:
    panel = loss.panel
    n_slopes = loss.panel.x.shape[1]
    gram, reference = loss.pooled_gram()
    regressors = [*names.grouped, *names.common]
    x = np.arange(len(regressors))
    refuse_collinear(gram[np.ix_(x, x)], reference[x], regressors, "regressor")
    refuse_constant_outcome(names, loss.grams[:, loss.y, loss.y].sum())
    if panel.endogenous is None:
        return
    if len(names.instruments) < panel.endogenous.sum():
        raise PanelDataError(
            f"Too few instruments: {len(names.instruments)} excluded instrument(s) for "
            f"{panel.endogenous.sum()} endogenous regressor(s). Add instruments."
        )
    z = np.delete(np.arange(len(gram)), np.flatnonzero(panel.endogenous))
    labels = [[*regressors, *names.instruments][column] for column in z]
    refuse_collinear(gram[np.ix_(z, z)], reference[z], labels, "instrument")
    if not single_group(loss).identified[:n_slopes].all():
        raise PanelDataError(
            "The instruments explain nothing of an endogenous regressor that they do not also "
            "explain of the others, so the model is not identified. Find other instruments."
        )


def drop_uninformative(sample: Sample, family: Family) -> Sample:
    """Refuse outcomes that the family cannot take, and drop entities that say nothing."""
    panel = sample.panel
    wrong = ~family.admits(sample.panel.y)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise PanelDataError(
            f"The outcome {sample.names.outcome!r} must be {family.domain}, but is "
            f"{panel.y[row]:g} for entity {plain(sample.entities[panel.entity[row]])!r} "
            f"({wrong.sum()} such rows). Recode it, or choose another family."
        )
    return sample.drop(uninformative(panel, family), NEVER_VARIES)


def _spare_periods(panel: Panel) -> int:
    typical = int(np.median(panel.lengths))
    residual_df = typical - panel.entity_effects - panel.own.shape[1] - panel.x.shape[1] - 1
    return max(min(panel.n_entities - 1, residual_df), 0)


def max_factors(panel: Panel) -> int:
    """The limit of a count from the data."""
    return min(MAX_FACTORS, _spare_periods(panel) // 3)


def checked_factors(panel: Panel, name: str, count: int) -> int:
    if count > _spare_periods(panel):
        raise PanelDataError(
            f"{name}={count} is too many for {panel.n_entities} entities and "
            f"{np.median(panel.lengths):g} periods. Use at most {_spare_periods(panel)}."
        )
    return count


def require_balance(sample: Sample, what: str) -> None:
    n_periods = len(np.unique(sample.panel.time))
    if (short := sample.panel.lengths < n_periods).any():
        raise PanelDataError(
            f"{what} need a balanced panel, but {listing(sample.entities[short])} lack(s) some "
            f"of the {n_periods} periods. Leave out those entities or periods."
        )


def require_periods(sample: Sample, usable: Array, needed: int, what: str) -> None:
    counts = np.add.reduceat(usable, sample.panel.starts[:-1], dtype=int)
    if (short := counts < needed).any():
        raise PanelDataError(
            f"Too few consecutive periods for {what}: it needs {needed} usable row(s) per entity, "
            f"which {listing(sample.entities[short])} lack(s). Use fewer leads or lags, or leave "
            "those entities out."
        )


def too_short(loss: LinearLoss) -> Array:
    return loss.panel.lengths <= loss.ranks


def unclassifiable(loss: LinearLoss) -> Array:
    """Marks the units that pay the same in every group."""
    return np.einsum("ijj->i", loss.hessians) <= 0
