"""The numbers behind a results object."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.inference.bootstrap import Draws
from panelgroups.losses.base import Pooled
from panelgroups.panel.sample import Names, Sample


@dataclass(frozen=True)
class Estimate:
    pooled: Pooled  # after any bias correction, with the groups in their final order
    params: Array
    cov: Array
    cov_description: str
    penalized: Array
    converged: bool
    draws: Draws | None
    notes: tuple[str, ...]


def parameter_names(names: Names, n_groups: int) -> list[str]:
    grouped = [f"g{k}:{name}" for k in range(1, n_groups + 1) for name in names.grouped]
    return [*grouped, *names.common]


def curve_positions(names: Names, n_groups: int) -> list[list[int]]:
    """For each curve of each group, and each common one, where its parameters are."""
    place = {name: at for at, name in enumerate(parameter_names(names, n_groups))}
    prefixes = ["", *(f"g{k}:" for k in range(1, n_groups + 1))]
    return [
        [place[prefix + column] for column in curve.columns]
        for curve in names.curves
        for prefix in prefixes
        if prefix + curve.columns[0] in place
    ]


def in_user_columns(sample: Sample, pooled: Pooled) -> Pooled:
    """The same fit, with coefficients for ``sample.user_panel``."""
    if sample.basis is None:
        return pooled
    panel, n_slopes = sample.panel, sample.panel.x.shape[1]
    slopes, common, left = sample.basis.to_user(pooled.centers[:, :n_slopes], pooled.common)
    effects = pooled.effects.copy()
    if panel.time_effects is True:
        effects[: len(panel.periods)] += left[0]
    centers = np.hstack([slopes, pooled.centers[:, n_slopes:] + left[:, None]])
    return replace(pooled, centers=centers, common=common, effects=effects)
