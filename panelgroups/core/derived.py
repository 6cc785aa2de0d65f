"""Estimates that stand without their model."""

from collections.abc import Hashable
from dataclasses import dataclass

from panelgroups._typing import Array


@dataclass(frozen=True)
class Description:
    title: str
    outcome: str
    nobs: int
    df_resid: int
    notes: tuple[str, ...]
    group_names: tuple[Hashable, ...] | None = None  # the labels that were given


@dataclass(frozen=True)
class Derived:
    description: Description
    names: tuple[str, ...]
    n_grouped: int  # of the names, from the first, are like "g1:x"
    params: Array
    cov: Array
    df: Array
    draws: Array | None
    margins: "Derived | None" = None  # of a logit, on its probabilities
