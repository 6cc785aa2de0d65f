"""Leaving out of a file what the model does not read, or all that no table shows."""

from collections.abc import Collection, Hashable
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from panelgroups.core.assignment import Assignment
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.terms import Terms
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.arrays import PER_ROW, Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.distributed.moments import MomentPanel
from panelgroups.estimators.mixture.estimation import MixtureEstimate
from panelgroups.estimators.network.links import Links
from panelgroups.estimators.network.nodes import Nodes
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.grouping.mixture.reparametrisation import MixtureFit, maximum_of
from panelgroups.inference.covariance.kinds import Clustered
from panelgroups.io.values import is_storable

_NONE = np.zeros(0, np.int64)


def used_frame(
    frame: pd.DataFrame, names: list[Hashable], ordered: Collection[Hashable]
) -> pd.DataFrame:
    """The named columns, without the categories that no row has.

    Those of ``ordered`` columns stay if they have an order, which comparisons and gaps in time
    need, or if the frame is a Dask frame's empty outline.
    """
    columns = Columns(frame)
    used = {}
    for name in (name for name in names if name in frame.columns):
        values = frame[name].reset_index(drop=True)
        used[name] = values if values.dtype == np.float32 else columns[name]
        if isinstance(values.dtype, pd.CategoricalDtype) and not (
            name in ordered and (values.dtype.ordered or len(frame) == 0)
        ):
            used[name] = values.cat.remove_unused_categories()
    return pd.DataFrame(used, pd.RangeIndex(len(frame))).set_axis(used_labels(frame.index))


def used_labels(index: pd.Index) -> pd.Index:
    """The index without the labels of absent rows, which categories and levels remember."""
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return index.set_levels([used_labels(level) for level in index.levels])
    return index.remove_unused_categories() if isinstance(index, pd.CategoricalIndex) else index


def stored_variables(scope: Scope, terms: Terms) -> dict[str, object]:
    """Data is stored. Of functions and modules, only the names are."""
    scope = scope.for_storage(terms)
    aliases = [name for name, value in scope.values.items() if value is np]
    values = {name: value for name, value in scope.values.items() if is_storable(value)}
    absent = sorted({*scope.absent, *scope.values} - {*aliases, *values})
    return {"values": values, "numpy_aliases": aliases, "not_stored": absent}


def stored_sample(sample: Sample, data: bool) -> Sample:
    panel = sample.panel
    if data:
        is_lazy = isinstance(panel, MomentPanel)
        return replace(sample, index=len(sample.index) if is_lazy else used_labels(sample.index))
    layout = {item.name: getattr(panel, item.name) for item in fields(Panel)}
    for name in PER_ROW:
        layout[name] = layout[name][:0].copy() if isinstance(layout[name], np.ndarray) else None
    layout |= {"weights": None, "offset": None}
    return replace(
        sample, panel=Panel(**layout), index=len(sample.index), rows=_NONE, level=None, spreads=None
    )


def _without_effects(fit: MixtureFit) -> MixtureFit:
    return replace(fit, effects=np.zeros(0))


def without_rows(fit: RegressionFit) -> RegressionFit:
    """The fit with no value by row, no absorbed effect, and no labels but the chosen ones."""
    options = fit.plan.options
    estimate = fit.estimate
    nobody = Assignment(_NONE)
    if isinstance(options.covariance, Clustered):
        options = replace(options, covariance=replace(options.covariance, codes=()))
    candidates = [replace(item, assignment=nobody) for item in fit.search.candidates]
    if isinstance(mixture := estimate.details, MixtureEstimate):
        candidates = [replace(c, maximum=_without_effects(maximum_of(c))) for c in candidates]
        estimate = replace(estimate, details=replace(mixture, fit=_without_effects(mixture.fit)))
    return replace(
        fit,
        plan=replace(fit.plan, options=options),
        search=replace(fit.search, candidates=tuple(candidates)),
        estimate=replace(
            estimate, grouped=replace(estimate.grouped, effects=np.zeros(0), index=None)
        ),
    )


def without_nodes(nodes: Nodes, links: Links | None) -> tuple[Nodes, Links | None]:
    nodes = replace(nodes, y=nodes.y[:0], x=nodes.x[:0], rows=_NONE, index=pd.RangeIndex(0))
    return nodes, links and Links(0, _NONE, _NONE, np.zeros(0), _NONE, links.classes, links.notes)
