"""What a regression was asked for, apart from all that it learnt."""

from collections.abc import Container
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from panelgroups.core.registry import model_class
from panelgroups.core.request import Request, not_default
from panelgroups.data.formula.terms import Terms, default_transform, written
from panelgroups.data.frame.columns import Columns
from panelgroups.estimators.regression.plan import Plan, Setup
from panelgroups.inference.covariance.kinds import Clustered


def request_of(plan: Plan, **fit_arguments: Any) -> Request:
    """``fit_arguments`` replace those that one fit of several cannot tell."""
    setup = plan.setup
    model = model_class(setup.method.name)
    classifier = plan.classifier
    own = (
        {}
        if classifier is None
        else {f.name: getattr(classifier, f.name) for f in fields(classifier)}
    )
    asked = own | _fit_arguments(plan) | setup.method.fit_arguments(plan.options, classifier)
    if not plan.classifies:
        asked = {name: value for name, value in asked.items() if name not in own}
    clusters = _covariance_keywords(plan).get("clusters", [])
    has_labels = any(isinstance(item, pd.Series) for item in clusters)
    return replace(
        model_request(setup),
        fit_arguments=not_default(model.fit, asked | fit_arguments),
        classifier_arguments=tuple(own),
        by_row=("cov_kwds",) if has_labels else (),
    )


def model_request(setup: Setup) -> Request:
    """With the defaults of ``fit``."""
    source = setup.reader.source
    name = setup.method.name
    arguments = not_default(
        model_class(name).from_formula, _model_arguments(setup, Columns(source.frame))
    )
    return Request(name, arguments, {}, source.scope.namespace, source.data)


def _one_or_list(values: tuple[Any, ...] | None) -> object:
    if not values:
        return None
    return values[0] if len(values) == 1 else list(values)


def formula_of(terms: Terms, columns: Container[Any]) -> str:
    exogenous = tuple(term for term in terms.grouped if term not in terms.endogenous)
    right = [written(exogenous, columns)] if exogenous else []
    if terms.endogenous:
        sides = (written(side, columns) for side in (terms.endogenous, terms.instruments))
        right.append(f"[{' ~ '.join(sides)}]")
    if not terms.intercept:
        right.append("0")
    return f"{written(terms.outcome, columns)} ~ {' + '.join(right) or '1'}"


def _model_arguments(setup: Setup, columns: Container[Any]) -> dict[str, Any]:
    spec = setup.method.spec
    terms = setup.method.formula_terms
    asked = {item.name: getattr(spec, item.name) for item in fields(spec)}
    asked["formula"] = setup.formula or formula_of(terms, columns)
    asked["entity"] = _one_or_list(spec.entity)
    asked["absorb"] = list(spec.absorb) or None
    for role in ("common", "individual", "membership"):
        asked[role] = written(getattr(terms, role), columns) or None
    if spec.transform == default_transform(terms, spec.entity_effects):
        asked["transform"] = None
    return asked | setup.method.arguments()


def _fit_arguments(plan: Plan) -> dict[str, Any]:
    options = plan.options
    asked = {item.name: getattr(options, item.name) for item in fields(options)}
    asked["n_groups"] = _one_or_list(options.n_groups)
    asked["penalty"] = _one_or_list(options.penalty)
    asked["cov_type"] = options.covariance.name
    asked["cov_kwds"] = _covariance_keywords(plan) or None
    asked["groups"] = plan.given_labels
    return asked


def _covariance_keywords(plan: Plan) -> dict[str, Any]:
    covariance = plan.options.covariance
    if not isinstance(covariance, Clustered):
        values = ((item, getattr(covariance, item.name)) for item in fields(covariance))
        return {item.name: value for item, value in values if value != item.default}
    if covariance.by is None or covariance.by == str(plan.setup.method.spec.classify_by):
        return {}
    names = covariance.by.split(" and ")
    if all(name in Columns(plan.setup.reader.source.frame) for name in names):
        return {"clusters": names}
    return {"clusters": [plan.sample.aligned(codes) for codes in covariance.codes]}
