"""Results as documents of the file format, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from panelgroups.core.registry import model_class
from panelgroups.data.formula.scope import Scope
from panelgroups.data.source import Source
from panelgroups.estimators.distributed.moments import MomentPanel
from panelgroups.estimators.distributed.source import DaskSource
from panelgroups.estimators.network.design import GroupedNodes, Network
from panelgroups.estimators.network.nodes import NodeSource
from panelgroups.estimators.regression.families import FAMILIES
from panelgroups.estimators.regression.fit import Fit
from panelgroups.estimators.regression.method import Reader
from panelgroups.estimators.regression.plan import Plan, Setup
from panelgroups.estimators.regression.readers import InMemory, OnDask, Removed
from panelgroups.exceptions import StorageError
from panelgroups.inference.covariance.kinds import Clustered
from panelgroups.io import schema
from panelgroups.io.archive import Document
from panelgroups.io.bindings import dump, restore
from panelgroups.io.consistency import (
    check_derived,
    check_fit,
    check_frame,
    check_network,
    check_sample,
    require,
)
from panelgroups.io.standalone import standalone_parts, standalone_results
from panelgroups.io.trimming import (
    stored_sample,
    stored_variables,
    used_frame,
    used_labels,
    without_nodes,
    without_rows,
)
from panelgroups.models.additive import Additive
from panelgroups.models.base import model_of
from panelgroups.models.ecm import ReducedRank
from panelgroups.models.group_interaction import GroupInteraction
from panelgroups.models.interaction import interaction_model
from panelgroups.models.network import NetworkInteraction
from panelgroups.results.additive import AdditiveResults
from panelgroups.results.base import Contents, Storable
from panelgroups.results.choice import results_of
from panelgroups.results.derived import DerivedResults
from panelgroups.results.likelihood import PartialEffects
from panelgroups.results.mean_group import MeanGroupResults
from panelgroups.results.network import GroupInteractionResults, NetworkResults
from panelgroups.results.quantile import QuantileProcess, QuantileResults


def to_document(contents: Contents, data: bool) -> Document:
    """Results that have lost their data are written without it."""
    parts: Contents = {}
    if "fits" in contents:
        parts = _fit_parts(contents, data)
    elif "record" in contents:
        parts = standalone_parts(contents, data)
    elif "design" in contents:
        parts = _peer_parts(contents, data)
    elif "entities" in contents:
        dropped = contents["dropped"].set_axis(used_labels(contents["dropped"].index))
        parts = {"entities": used_labels(contents["entities"]), "dropped": dropped}
    return cast(Document, dump(schema.RESULTS, contents | parts))


def _fit_parts(contents: Contents, data: bool) -> Contents:
    fits: list[Fit] = contents["fits"]
    setup = fits[0].plan.setup
    stored = None
    if data := data and fits[0].digest is None:
        source = setup.reader.source
        spec = setup.method.spec
        ordered = {spec.time, *spec.terms.names} - set(spec.entity)
        stored = {
            "frame": used_frame(source.frame, [*source.used, *_cluster_names(fits[0])], ordered),
            "variables": stored_variables(source.scope, spec.terms),
            "reading": source.encoder_state,
        }
    model = {
        "formula": setup.formula,
        "method": setup.method,
        "on_dask": setup.reader.is_distributed,
        "data": stored,
        "sample": stored_sample(setup.sample, data),
    }
    records = [
        {
            "sample": None if fit.sample is setup.sample else stored_sample(fit.sample, data),
            "classifier": fit.plan.classifier
            if fit.plan.classifies or fit.chosen.maximum
            else None,
            "given_groups": not fit.plan.classifies,
            "options": fit.plan.options,
            "search": fit.search,
            "chosen": fit.position,
            "estimate": fit.estimate,
            "digest": fit.digest,
        }
        for fit in (fits if data else map(without_rows, fits))
    ]
    return {"model": model, "fits": records}


def _cluster_names(fit: Fit) -> list[str]:
    """A refit on other rows needs the columns themselves, and not only their codes."""
    covariance = fit.plan.options.covariance
    if isinstance(covariance, Clustered) and covariance.by is not None:
        return covariance.by.split(" and ")
    return []


def _peer_parts(contents: Contents, data: bool) -> Contents:
    design = contents["design"]
    estimate = contents["estimate"]
    nodes = design.nodes
    links = design.links
    source = design.source
    nodes = replace(
        nodes,
        index=used_labels(nodes.index),
        dropped=nodes.dropped.set_axis(used_labels(nodes.dropped.index)),
    )
    groups = getattr(design, "group", nodes.rows)
    stored = None
    if data and source is not None:
        stored = {
            "terms": source.terms,
            "frame": used_frame(source.frame, source.used, source.terms.names),
            "variables": stored_variables(source.scope, source.terms),
            "node": source.node,
            "as_version_1": source.first_release,
        }
    else:
        nodes, links = without_nodes(nodes, links)
        groups = groups[:0]
        estimate = replace(estimate, fitted=nodes.y)
    normalize = getattr(design, "normalize", True)
    return {
        "data": stored,
        "nodes": nodes,
        "links": links,
        "estimate": estimate,
        "groups": groups,
        "normalize": normalize,
    }


def from_document(document: Document, namespace: Mapping[str, Any] | None) -> Storable:
    """``namespace`` is None unless the caller trusts the file."""
    kind = document["kind"]
    parts = cast(Contents, restore(schema.RESULTS, document))
    if kind in ("derived", "mean group"):
        check_derived(found := parts["estimates"])
        if kind == "derived":
            return DerivedResults(found)
        slopes = parts["own_slopes"]
        entities = parts["entities"]
        require(len(slopes) == len(entities), slopes.shape[1] <= len(found.names))
        return MeanGroupResults(found, entities, slopes, parts["dropped"])
    if kind == "standalone":
        data = parts["data"]
        return standalone_results(
            parts, Scope() if data is None else _scope(data["variables"], namespace)
        )
    if "fits" not in parts:
        return _peer_results(kind, parts, namespace)
    setup = _setup(parts["model"], namespace)
    model = model_of(model_class(setup.method.name), setup)
    has_data = parts["model"]["data"] is not None
    fits = [_fit(setup, stored, has_data) for stored in parts["fits"]]
    require((kind == "additive") == isinstance(setup.method, Additive))
    if kind == "additive":
        require(len(fits) == len(model.terms))
        return AdditiveResults(model, fits, parts["settled"])
    results = [results_of(model, fit, warns=False) for fit in fits]
    if kind == "quantiles":
        return QuantileProcess(cast(list[QuantileResults], results))
    (single,) = results
    if kind == "grouped":
        return single
    require(len(parts["estimates"]) == single.n_groups * len(parts["terms"]))
    return PartialEffects(single, parts["estimates"], parts["cov"], list(parts["terms"]))


def _scope(stored: Contents, namespace: Mapping[str, Any] | None) -> Scope:
    values = stored["values"] | dict.fromkeys(stored["numpy_aliases"], np)
    known = namespace or {}
    values |= {name: known[name] for name in stored["not_stored"] if name in known}
    absent = tuple(name for name in stored["not_stored"] if name not in values)
    return Scope(values, namespace is not None, absent)


def _setup(stored: Contents, namespace: Mapping[str, Any] | None) -> Setup:
    method = stored["method"]
    sample = stored["sample"]
    data = stored["data"]
    if method.spec.family not in ("gaussian", *FAMILIES):
        raise StorageError(
            f"The file has the family {method.spec.family!r:.40}, which this release does "
            "not know. Upgrade panelgroups."
        )
    check_sample(sample, data is not None)
    require((sample.panel.system is not None) == isinstance(method, ReducedRank))
    reader: Reader = Removed(stored["on_dask"])
    if data is not None:
        parts = (method.spec, data["frame"], _scope(data["variables"], namespace), data["reading"])
        check_frame(data["frame"])
        require(stored["on_dask"] == isinstance(sample.panel, MomentPanel))
        require(stored["on_dask"] or len(data["frame"]) == len(sample.index))
        reader = OnDask(DaskSource(*parts)) if stored["on_dask"] else InMemory(Source(*parts))
    return Setup(stored["formula"], reader, method, sample)


def _fit(setup: Setup, stored: Contents, has_data: bool) -> Fit:
    if stored["sample"] is not None:
        check_sample(stored["sample"], has_data)
    plan = Plan(setup, stored["sample"] or setup.sample, stored["classifier"], stored["options"])
    if stored["given_groups"]:
        plan = replace(plan, known=stored["estimate"].grouped.labels)
    fit = Fit(plan, stored["search"], stored["chosen"], stored["estimate"], stored["digest"])
    check_fit(fit, has_data)
    return fit


def _peer_results(kind: str, parts: Contents, namespace: Mapping[str, Any] | None) -> Storable:
    data = parts["data"]
    source = None
    estimate = parts["estimate"]
    require((data is None) != (parts["digest"] is None))
    if data is not None:
        scope = _scope(data["variables"], namespace)
        source = NodeSource(data["terms"], data["frame"], scope, data["node"], data["as_version_1"])
    design: Network | GroupedNodes
    classes: tuple[Any, Any]
    if kind == "network":
        design = Network(source, parts["nodes"], parts["links"])
        classes = (NetworkInteraction, NetworkResults)
    else:
        design = GroupedNodes(
            source, parts["nodes"], parts["links"], parts["groups"], parts["normalize"]
        )
        classes = (GroupInteraction, GroupInteractionResults)
    check_network(design, estimate)
    return classes[1](
        interaction_model(classes[0], parts["formula"], design), design, estimate, parts["digest"]
    )
