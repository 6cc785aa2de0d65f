"""The classes in a results file, by the names that the file uses for them and their fields.

Renaming or removing a stored field needs a new format version, and a migration in
``storage.archive``. A new field needs a default.
"""

from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelgroups.distributed.moments import MomentPanel, MomentSample
from panelgroups.distributed.source import DaskSource
from panelgroups.inference.bootstrap import Draws
from panelgroups.losses.base import Pooled
from panelgroups.models.additive import AdditiveCLasso
from panelgroups.models.classo import CLasso, CLassoClassifier
from panelgroups.models.coint import CointegratedCLasso
from panelgroups.models.ecm import GroupedECM
from panelgroups.models.kmeans import GroupedKMeans, KMeansClassifier
from panelgroups.models.pagfl import PAGFL, FusionClassifier
from panelgroups.models.quantreg import CheckLossKMeans, GroupedQuantReg
from panelgroups.network.groups import GroupInteraction
from panelgroups.network.heterogeneous import NetworkInteraction
from panelgroups.network.links import Links
from panelgroups.network.nodes import Nodes, NodeSource
from panelgroups.network.results import GroupInteractionResults, NetworkResults, PeerEstimate
from panelgroups.options import FitOptions
from panelgroups.panel.arrays import Panel
from panelgroups.panel.basis import Basis
from panelgroups.panel.encoder import Lessons
from panelgroups.panel.frame import Columns
from panelgroups.panel.sample import Names, Sample
from panelgroups.panel.source import Source
from panelgroups.panel.splines import Curve
from panelgroups.panel.terms import Spec, Terms
from panelgroups.panel.time import TimeAxis
from panelgroups.results.additive import AdditiveResults
from panelgroups.results.cointegration import CointegrationResults
from panelgroups.results.distributed import DaskResults
from panelgroups.results.error_correction import ECMResults
from panelgroups.results.estimate import Estimate
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.likelihood import GroupedLikelihoodResults, PartialEffects
from panelgroups.results.quantile import QuantileProcess, QuantileResults
from panelgroups.selection import Candidate, Search
from panelgroups.storage.codec import RECORDS, Record

_DATACLASSES = [Terms, Spec, TimeAxis, Curve, Names, Sample, FitOptions, Candidate, Search]
_DATACLASSES += [Lessons, Basis, Pooled, Draws, Estimate, Nodes, PeerEstimate, MomentSample]
_DATACLASSES += [CLassoClassifier, KMeansClassifier, FusionClassifier, CheckLossKMeans]
_GROUPED = ("formula", "_source", "_spec", "_sample", "n_factors")
_INTERACTING = ("formula", "_source", "_sample", "_links")
_MODELS = {
    CLasso: _GROUPED,
    PAGFL: _GROUPED,
    GroupedKMeans: _GROUPED,
    GroupedQuantReg: _GROUPED,
    CointegratedCLasso: (*_GROUPED, "n_integrated_factors"),
    GroupedECM: (*_GROUPED, "lags", "rank", "variables"),
    AdditiveCLasso: (*_GROUPED, "terms"),
    NetworkInteraction: _INTERACTING,
    GroupInteraction: (*_INTERACTING, "_group", "_normalize"),
}
_MODEL_DEFAULTS = {"normalize": True}
_FIT = ("model", "_sample", "_classifier", "_options", "_search", "_position", "_estimate")
_GROUPED_RESULTS = [GroupedResults, GroupedGMMResults, GroupedLikelihoodResults]
_GROUPED_RESULTS += [CointegrationResults, ECMResults, QuantileResults, DaskResults]


def _attributes(names: tuple[str, ...], value: Any) -> dict[str, Any]:
    return {name.lstrip("_"): getattr(value, name) for name in names}


def _fields(value: Any) -> dict[str, Any]:
    return {item.name: getattr(value, item.name) for item in fields(value)}


def _source_fields(source: Source | NodeSource) -> dict[str, Any]:
    """Of the user's frame, only the columns that the model reads."""
    columns = Columns(source.frame)
    used = {name: columns[name] for name in source.used if name in source.frame.columns}
    frame = pd.DataFrame(used, pd.RangeIndex(len(source.frame))).set_axis(source.frame.index)
    return {**_fields(source), "frame": frame}


def _model(kind: Any, **stored: Any) -> Any:
    model, stored = kind.__new__(kind), _MODEL_DEFAULTS | stored
    vars(model).update({name: stored[name.lstrip("_")] for name in _MODELS[kind]})
    model._adopt(model._sample)
    return model


# The compiled kernels do not check their indices, so a file must not steer them astray.


def _require(*conditions: Any) -> None:
    if not all(np.all(condition) for condition in conditions):
        raise ValueError("its arrays do not fit together")


def _panel(kind: Any, **stored: Any) -> Panel:
    panel = kind(**stored)
    _require(panel.is_consistent())
    return panel


def _links(**stored: Any) -> Links:
    links = Links(**stored)
    _require(np.diff(links.source) >= 0, links.code >= 0, links.code < len(links.classes))
    links.matrix(links.weight).check_format(full_check=True)
    return links


def _grouped_results(kind: Any, **stored: Any) -> GroupedResults:
    panel, pooled = stored["sample"].panel, stored["estimate"].pooled
    for fit in (pooled, *stored["search"].candidates):
        _require(
            fit.labels.shape == (panel.n_units,), fit.labels >= 0, fit.labels < len(fit.centers)
        )
    _require(pooled.centers.shape[1] == panel.n_grouped)
    for codes in stored["options"].cov_kwds.get("clusters", ()):
        _require(codes.shape == (panel.n_rows,), codes >= 0)
    return kind(**stored)


def _register(kind: Any, stored: Any, build: Any = None) -> None:
    get = partial(_attributes, stored) if isinstance(stored, tuple) else stored
    RECORDS[kind.__name__] = Record(kind, get, build or kind)


def _register_all() -> None:
    for plain in _DATACLASSES:
        _register(plain, _fields)
    for model, names in _MODELS.items():
        _register(model, names, partial(_model, model))
    for results in _GROUPED_RESULTS:
        _register(results, _FIT, partial(_grouped_results, results))
    _register(Panel, _fields, partial(_panel, Panel))
    _register(MomentPanel, _fields, partial(_panel, MomentPanel))
    _register(DaskSource, _source_fields)
    _register(Links, _fields, _links)
    _register(Source, _source_fields)
    _register(NodeSource, _source_fields)
    _register(NetworkResults, ("model", "_estimate"))
    _register(GroupInteractionResults, ("model", "_estimate", "instruments"))
    _register(
        PartialEffects,
        lambda v: {"fit": v._fit, "params": v.params, "cov": v._inner[1], "terms": v._terms},
    )
    _register(QuantileProcess, lambda v: {"fits": list(v._fits.values())})
    _register(AdditiveResults, lambda v: {"parts": list(v._parts.values()), "settled": v._settled})


_register_all()
