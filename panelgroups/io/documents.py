"""What results are made of, as documents of the file format and back."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from panelgroups.core.fit import Fit
from panelgroups.core.registry import model_class
from panelgroups.data.formula.scope import Scope
from panelgroups.data.source import Source
from panelgroups.estimators.additive import Additive
from panelgroups.estimators.distributed.moments import MomentPanel
from panelgroups.estimators.distributed.source import DaskSource
from panelgroups.estimators.error_correction import ReducedRank
from panelgroups.estimators.network.design import GroupedNodes, Network
from panelgroups.estimators.network.nodes import NodeSource
from panelgroups.estimators.regression.families import FAMILIES
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.estimators.regression.method import Reader
from panelgroups.estimators.regression.plan import Plan, Setup
from panelgroups.estimators.regression.readers import InMemory, OnDask, Removed
from panelgroups.exceptions import StorageError
from panelgroups.inference.covariance.kinds import Clustered
from panelgroups.io import schema
from panelgroups.io.archive import Contents, Document
from panelgroups.io.bindings import dump, restore
from panelgroups.io.consistency import (
    check_derived,
    check_fit,
    check_frame,
    check_network,
    check_sample,
    require,
)
from panelgroups.io.fits import fit_parts, restored_fit
from panelgroups.io.trimming import (
    stored_sample,
    stored_variables,
    used_frame,
    used_labels,
    without_nodes,
    without_rows,
)


def to_document(contents: Contents, data: bool) -> Document:
    """Results that have lost their data are written without it."""
    parts: Contents = {}
    if "fits" in contents:
        parts = _regression_parts(contents, data)
    elif "fit" in contents:
        parts = fit_parts(contents["fit"], data)
    elif "design" in contents:
        parts = _peer_parts(contents, data)
    elif "entities" in contents:
        dropped = contents["dropped"].set_axis(used_labels(contents["dropped"].index))
        parts = {"entities": used_labels(contents["entities"]), "dropped": dropped}
    return cast(Document, dump(schema.RESULTS, contents | parts))


def _regression_parts(contents: Contents, data: bool) -> Contents:
    fits: list[RegressionFit] = contents["fits"]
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
            "group_names": _group_names(fit),
            "options": fit.plan.options,
            "search": fit.search,
            "chosen": fit.position,
            "estimate": fit.estimate,
            "digest": fit.digest,
        }
        for fit in (fits if data else map(without_rows, fits))
    ]
    return {"model": model, "fits": records}


def _group_names(fit: RegressionFit) -> list[Hashable] | None:
    """In the order of the estimates, which is not that of the codes that were given."""
    plan = fit.plan
    if plan.known is None or plan.group_names is None:
        return None
    active = fit.sample.panel.active
    first = np.unique(fit.estimate.grouped.labels[active], return_index=True)[1]
    return [plan.group_names[code] for code in plan.known[active][first]]


def _cluster_names(fit: RegressionFit) -> list[str]:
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


def from_document(document: Document, namespace: Mapping[str, Any] | None) -> Contents:
    """``namespace`` is None unless the caller trusts the file."""
    kind = document["kind"]
    parts = cast(Contents, restore(schema.RESULTS, document))
    if kind in ("derived", "mean group"):
        check_derived(parts["estimates"])
        if kind == "mean group":
            n_entities, n_slopes = parts["own_slopes"].shape
            require(n_entities == len(parts["entities"]), n_slopes <= len(parts["estimates"].names))
        return parts
    if kind == "fit":
        data = parts["data"]
        scope = Scope() if data is None else _scope(data["variables"], namespace)
        return {"fit": restored_fit(parts, scope)}
    if "fits" not in parts:
        return parts | _peer_model(kind, parts, namespace)
    setup = _setup(parts["model"], namespace)
    model = model_class(setup.method.name).from_setup(setup)
    has_data = parts["model"]["data"] is not None
    fits = [_regression(model, setup, stored, has_data) for stored in parts["fits"]]
    require((kind == "additive") == isinstance(setup.method, Additive))
    require(kind != "additive" or len(fits) == len(model.terms))
    return parts | {"fits": fits}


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


def _regression(model: Any, setup: Setup, stored: Contents, has_data: bool) -> Fit:
    if stored["sample"] is not None:
        check_sample(stored["sample"], has_data)
    plan = Plan(setup, stored["sample"] or setup.sample, stored["classifier"], stored["options"])
    if stored["given_groups"]:
        names = stored.get("group_names")
        require(names is None or len(names) == stored["estimate"].grouped.n_groups)
        plan = replace(plan, known=stored["estimate"].grouped.labels, group_names=names)
    fit = RegressionFit(
        plan, stored["search"], stored["chosen"], stored["estimate"], stored["digest"]
    )
    check_fit(fit, has_data)
    return setup.method.model.problem(plan).fit_from(model, fit)


def _peer_model(kind: str, parts: Contents, namespace: Mapping[str, Any] | None) -> Contents:
    data = parts["data"]
    source = None
    require((data is None) != (parts["digest"] is None))
    if data is not None:
        scope = _scope(data["variables"], namespace)
        source = NodeSource(data["terms"], data["frame"], scope, data["node"], data["as_version_1"])
    design: Network | GroupedNodes
    if kind == "network":
        design = Network(source, parts["nodes"], parts["links"])
    else:
        design = GroupedNodes(
            source, parts["nodes"], parts["links"], parts["groups"], parts["normalize"]
        )
    check_network(design, parts["estimate"])
    model = model_class(kind.replace(" ", "_")).from_setup(design)
    model.formula = parts["formula"]
    return {"model": model, "design": design}
