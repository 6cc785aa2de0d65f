"""The fit of a model that is no regression, as the parts of a file and back."""

import math
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np

from panelgroups import _checks
from panelgroups.core.coefficients import COMMON, Layout
from panelgroups.core.fit import Fit
from panelgroups.core.formula_problem import FormulaProblem
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.core.registry import ModelSpec, model_class
from panelgroups.data.formula.scope import Scope
from panelgroups.exceptions import StorageError
from panelgroups.io import schema
from panelgroups.io.archive import Contents
from panelgroups.io.bindings import dump, known_model, restore
from panelgroups.io.consistency import check_frame, require
from panelgroups.io.shapes import Budget, Fields, Shape, check
from panelgroups.io.trimming import stored_variables, used_frame, used_labels

_OF_THE_DATA = ("stored_frame", "scope", "setup", "register")
_OF_THE_MACHINE = ("n_jobs", "progress")  # they never change a result


def _own_fields(spec: ModelSpec) -> schema.OwnFields:
    return schema.OWN_FIELDS.get(spec.name) or spec.stored or schema.PLAIN_FIELDS


def fit_parts(fit: Fit, data: bool) -> Contents:
    problem = cast(FormulaProblem, fit.problem)
    own = _own_fields(fit.spec)
    entities = fit.entities
    if fit.details is not None and own.details is None:
        raise StorageError(f"The file format has no fields for the details of {fit.name}.")
    return {
        "model": fit.name,
        "arguments": _arguments(own.arguments, problem.setup),
        "asked": _arguments(own.asked, problem),
        "data": _stored_data(problem) if data else None,
        "outcome": fit.outcome,
        "entities": replace(
            entities,
            labels=used_labels(entities.labels),
            units=used_labels(entities.units),
            dropped=entities.dropped.set_axis(used_labels(entities.dropped.index)),
        ),
        "assignment": fit.assignment,
        "coefficients": fit.coefficients,
        "search": fit.search,
        "chosen": fit.position,
        "converged": fit.converged,
        "notes": fit.notes,
        "details": own.details and dump(own.details, fit.details),
    }


def _arguments(shape: Fields, holder: Any) -> Contents:
    """Those that the schema names. Any other must have its default, or it would be lost."""
    for item in fields(holder):
        is_known = item.name in (*shape.fields, *_OF_THE_DATA, *_OF_THE_MACHINE)
        if not is_known and not np.array_equal(getattr(holder, item.name), cast(Any, item.default)):
            raise StorageError(f"The file format has no field for the argument {item.name}.")
    return {name: _checks.plain(getattr(holder, name)) for name in shape.fields}


def _stored_data(problem: FormulaProblem) -> Contents | None:
    setup: FormulaSetup = problem.setup
    if setup.stored_frame is None or setup.is_distributed:
        return None
    terms = setup.terms()
    every = replace(terms[0], common=tuple((code,) for item in terms for code in item.codes))
    ordered = {setup.time, *every.names} - set(setup.keys)
    used = [*setup.used_columns(), *problem.cluster_names]
    return {
        "frame": used_frame(setup.frame, used, ordered),
        "variables": stored_variables(setup.scope, every),
    }


def restored_fit(parts: Contents, scope: Scope) -> Fit:
    """Nothing here reads the data, so loading runs no formula."""
    spec = known_model(parts["model"])
    own = _own_fields(spec)
    frame = None if parts["data"] is None else parts["data"]["frame"]
    if frame is not None:
        check_frame(frame)

    def restored(name: str, shape: Shape) -> Any:
        check(shape, parts[name], f"results.{name}", Budget(math.inf))  # reading has paid for it
        return restore(shape, parts[name])

    setup = spec.problem.setup_type(
        **restored("arguments", own.arguments), stored_frame=frame, scope=scope
    )
    problem = spec.problem(setup=setup, **restored("asked", own.asked))
    coefficients = parts["coefficients"]
    fit = Fit(
        name=spec.name,
        model=model_class(spec.name).from_setup(setup),
        problem=problem,
        outcome=parts["outcome"],
        entities=parts["entities"],
        assignment=parts["assignment"],
        coefficients=coefficients and replace(coefficients, layout=Layout(coefficients.layout)),
        search=replace(parts["search"], tie=problem.tie),
        position=parts["chosen"],
        converged=parts["converged"],
        notes=parts["notes"],
        details=restored("details", own.details or (None,)),
    )
    _check(fit)
    require(*problem.check_stored(fit))
    return fit


def _check(fit: Fit) -> None:
    entities = fit.entities
    assignment = fit.assignment
    labels = assignment.labels
    require(len(entities.unit_of) == len(entities.labels))
    require(entities.weights is None or len(entities.weights) == len(entities.units))
    require(entities.unit_of >= 0, entities.unit_of < len(entities.units))
    require(len(labels) == len(entities.units if assignment.rows is None else assignment.rows))
    require(labels >= -1, labels < len(labels))
    n_groups = assignment.n_groups
    require(labels < n_groups, 0 <= fit.position < len(fit.search.candidates))
    require(assignment.probabilities is None or len(assignment.probabilities) == len(labels))
    if (found := fit.coefficients) is None:
        return
    size = len(found.layout)
    require(
        len(set(found.layout.names)) == size == len(found.params), found.cov.shape == (size, size)
    )
    require(found.layout.groups >= COMMON, found.layout.groups < n_groups)
    require(found.df is None or len(found.df) == size)
    if (draws := found.draws) is not None:
        require(draws.params.shape[1] == size, draws.counts.shape == (len(labels), n_groups))
