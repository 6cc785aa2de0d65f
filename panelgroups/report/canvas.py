"""Where a figure goes, and what its series and entities are called and look like."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array

if TYPE_CHECKING:
    from matplotlib.typing import ColorType

# A value for each series in order, or for some by number or by name.
BySeries: TypeAlias = Sequence[Any] | Mapping[Hashable, Any] | pd.Series | None

# Okabe and Ito's colours, then Tol's: both stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288")
_MORE_COLOURS = ("#882255", "#999933", "#44AA99", "#661100", "#DDCC77")
GREY = "#555555"


@dataclass(frozen=True)
class Canvas:
    """The arguments that all plots share. Series, which are mostly groups, count from one."""

    ax: Any = None
    labels: BySeries = None
    colors: BySeries = None
    titles: Mapping[int, str] = field(default_factory=dict)  # of the series, without ``labels``
    annotate: Any = False  # True, or the entities to name

    def of_series(self, titles: Sequence[Any]) -> "Canvas":
        """For a figure whose series are not the groups."""
        return replace(self, titles={k: str(title) for k, title in enumerate(titles, 1)})

    def label(self, series: Any) -> object:
        return self._chosen("labels", self.labels).get(series, self.titles.get(series))

    def colour(self, series: Any, default: str | None = None) -> "ColorType":
        """Grey for a missing series."""
        if pd.isna(series):
            return self._chosen("colors", self.colors).get(1, GREY) if self._is_single else GREY
        palette = COLOURS + _MORE_COLOURS
        usual = default or palette[(int(series) - 1) % len(palette)]
        return self._chosen("colors", self.colors).get(series, usual)

    @property
    def _is_single(self) -> bool:
        return len(self.titles) == 1

    def _chosen(self, name: str, given: BySeries) -> dict[int, Any]:
        if given is None:
            return {}
        if not isinstance(given, (Mapping, pd.Series)):
            values = _checks.as_list(name, given)
            if len(values) < len(self.titles):
                raise ValueError(
                    f"{name} has {len(values)} value(s) for {len(self.titles)} series. Give one "
                    "for each, or a dict for some."
                )
            return dict(enumerate(values, 1))
        numbers: dict[Any, int] = {title: k for k, title in self.titles.items()}
        numbers |= {k: k for k in self.titles}
        for key, _ in given.items():
            _checks.one_of(name, key, list(numbers))
        return {numbers[key]: value for key, value in given.items()}

    def named(self, entities: pd.Index) -> Array:
        """The positions of those to name."""
        if self.annotate is None or isinstance(self.annotate, (bool, np.bool_)):
            return np.arange(len(entities) if self.annotate else 0)
        is_one = isinstance(self.annotate, tuple) and entities.nlevels > 1
        wanted = [self.annotate] if is_one else _checks.as_list("annotate", self.annotate)
        if absent := [label for label in wanted if label not in entities]:
            raise ValueError(f"annotate: the plot has no entity {_checks.listing(absent)}.")
        return np.flatnonzero(entities.isin(wanted))
