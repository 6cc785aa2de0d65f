"""The numbers behind a results object."""

from dataclasses import dataclass

from panelgroups._typing import Array
from panelgroups.inference.bootstrap import Draws
from panelgroups.losses.base import Pooled
from panelgroups.panel.sample import Names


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
