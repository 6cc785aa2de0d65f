"""Files of the standalone models, whose records go by the names of their fields."""

import typing
from dataclasses import fields, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.scope import Scope
from panelgroups.exceptions import StorageError
from panelgroups.registry import STANDALONE
from panelgroups.results.base import Contents
from panelgroups.results.standalone import Recorded
from panelgroups.saving.consistency import check_frame, require
from panelgroups.saving.trimming import stored_variables, used_frame, used_labels


def standalone_parts(contents: Contents, data: bool) -> Contents:
    model, record, stored = contents["model"], contents["record"], None
    if data and model.stored_frame is not None:
        terms = model.arguments.terms()
        every = replace(terms[0], common=tuple((code,) for item in terms for code in item.codes))
        ordered = {model.arguments.time, *every.names} - set(model.entity)
        stored = {
            "frame": used_frame(model.frame, model.used_columns(), ordered),
            "variables": stored_variables(model.scope, every),
        }
    record = replace(
        record,
        entities=used_labels(record.entities),
        dropped=record.dropped.set_axis(used_labels(record.dropped.index)),
    )
    return {
        "model": model.stored_name,
        "arguments": model.arguments.as_dict(),
        "data": stored,
        "record": {item.name: getattr(record, item.name) for item in fields(record)},
    }


def standalone_results(parts: Contents, scope: Scope) -> Recorded:
    if parts["model"] not in STANDALONE:
        raise StorageError(
            f"The file has the model {parts['model']!r:.40}, which this release does not know. "
            "Upgrade panelgroups."
        )
    kind = STANDALONE[parts["model"]]
    frame = None if parts["data"] is None else parts["data"]["frame"]
    if frame is not None:
        check_frame(frame)
    record = kind.results_type.record_type(**parts["record"])
    for name, hint in typing.get_type_hints(type(record)).items():
        expected = np.ndarray if hint is Array else typing.get_origin(hint) or hint
        require(isinstance(getattr(record, name), (int, float) if expected is float else expected))
    require(len(record.labels) == len(record.entities), record.labels < len(record.labels))
    results = kind.results_type(
        kind(kind.arguments_type(**parts["arguments"]), frame, scope), record, parts["asked"]
    )
    results.summary()  # whatever does not fit together fails here, and not later
    return results
