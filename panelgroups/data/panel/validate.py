"""Checks that the data can identify the model, made once per model."""

import numpy as np

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.panel.sample import Names
from panelgroups.exceptions import PanelDataError
from panelgroups.numerics.linalg import RANK_TOLERANCE, invert


def refuse_collinear(gram: Array, reference: Array, names: list[str], role: str) -> None:
    """``gram`` has the effects partialled out; ``reference`` is its diagonal before that."""
    for name, left, before in zip(names, gram.diagonal(), reference):
        if not left > RANK_TOLERANCE * before:
            raise dependence([name], role)
    identified = invert(gram, reference).identified
    if not identified.all():
        raise dependence(list(np.array(names)[~identified]), role)


def dependence(names: list[str], role: str) -> PanelDataError:
    """The error for columns of which some combination is zero, or only rounding."""
    if len(names) == 1:
        return PanelDataError(
            f"The {role} {names[0]!r} is absorbed: it has no variation beyond rounding once the "
            "entity, time and other effects are removed. Remove it, or the effects that absorb it."
        )
    return PanelDataError(
        f"The {role}s {listing(names, 8)} are collinear, among themselves or with the effects. "
        "Remove one of them; if they are powers or products, centre their variables."
    )


def refuse_constant_outcome(names: Names, variation: float) -> None:
    if not variation > 0:
        raise PanelDataError(
            f"The outcome {names.outcome!r} has no variation once the effects are removed. "
            "Check the column, or remove the effects that absorb it."
        )
