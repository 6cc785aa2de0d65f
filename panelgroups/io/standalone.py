"""Files of the standalone models, whose records' fields the schema lists."""

import math
from dataclasses import replace

import numpy as np

from panelgroups.core.registry import STANDALONE
from panelgroups.data.formula.scope import Scope
from panelgroups.exceptions import StorageError
from panelgroups.io import schema
from panelgroups.io.consistency import check_frame, require
from panelgroups.io.shapes import Budget, check
from panelgroups.io.trimming import stored_variables, used_frame, used_labels
from panelgroups.results.base import Contents
from panelgroups.results.clubs import ClubRecord
from panelgroups.results.latent_class import ClassRecord
from panelgroups.results.responses import BreakRecord, GroupedRecord, ResponseRecord
from panelgroups.results.standalone import CoefficientRecord, Record, Recorded


def standalone_parts(contents: Contents, data: bool) -> Contents:
    model, record, stored = contents["model"], contents["record"], None
    if data and model.stored_frame is not None:
        terms = model.arguments.terms()
        every = replace(terms[0], common=tuple((code,) for item in terms for code in item.codes))
        ordered = {model.arguments.time, *every.names} - set(model.entity)
        stored = {
            "frame": used_frame(model.frame, model.used_columns(contents["asked"]), ordered),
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
        "record": {
            name: getattr(record, name)
            for name in schema.STANDALONE_RECORDS[model.stored_name].fields
        },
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
    shape = schema.STANDALONE_RECORDS[parts["model"]]
    check(shape, parts["record"], "results.record", Budget(math.inf))  # reading has paid for it
    record = kind.results_type.record_type(**parts["record"])
    _check_record(record)
    results = kind.results_type(
        kind(kind.arguments_type(**parts["arguments"]), frame, scope), record, parts["asked"]
    )
    results.summary()  # whatever does not fit together fails here, and not later
    return results


def _check_record(record: Record) -> None:
    labels = record.labels
    require(len(labels) == len(record.entities), labels >= -1, labels < len(labels))
    n_groups = int(labels.max(initial=-1)) + 1
    if isinstance(record, ClubRecord):
        require(record.tests.shape == (n_groups + 1, 3))
        require(record.paths.shape == (n_groups, len(record.periods)))
    if isinstance(record, CoefficientRecord):
        require(record.cov.shape == (len(record.params),) * 2)
    if isinstance(record, GroupedRecord):
        _check_grouped(record, n_groups)
    if isinstance(record, ClassRecord):
        _check_classes(record)


def _check_grouped(record: GroupedRecord, n_groups: int) -> None:
    n_members = int(np.sum(record.labels >= 0))
    require(len(record.df) == len(record.params), len(record.ratio_dfs) == n_members)
    require(record.log_densities.shape == record.t_ratios.shape == (n_members, n_groups))
    if isinstance(record, ResponseRecord):
        named = [term for term in record.terms if term != "average"]
        require(named == [f"h[{horizon}]" for horizon in record.horizons])
    if isinstance(record, BreakRecord):
        require(len(record.dates) == len(record.sets) == n_groups)
        for dates, sets in zip(record.dates, record.sets):
            require(len(dates) == len(sets))
            for positions in (np.array(dates), *sets):
                require(positions > 0, positions < len(record.periods))


def _check_classes(record: ClassRecord) -> None:
    n_groups, width = record.coefs.shape
    n_coefs = (n_groups - 1) * len(record.terms) + width
    require(record.labels >= 0, record.labels < n_groups)
    require(record.coefs_cov.shape == (n_coefs, n_coefs))
    require(record.logits.shape == (n_groups - 1, 1 + len(record.traits)))
    require(record.logit_cov.shape == (record.logits.size,) * 2)
    require(record.probabilities.shape == record.shares.shape == (len(record.labels), n_groups))
