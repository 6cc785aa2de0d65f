"""From a frame to a sample, the same way when fitting and when predicting."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from panelgroups._checks import listing, plain
from panelgroups._typing import Array
from panelgroups.exceptions import NoRowsLeft, PanelDataError
from panelgroups.panel.arrays import Panel, indicators
from panelgroups.panel.design import Design
from panelgroups.panel.factors import Categories, Factors, Value, is_missing
from panelgroups.panel.frame import Columns, as_numbers
from panelgroups.panel.keys import Keys, read_keys, read_nests
from panelgroups.panel.labels import Coded, encode
from panelgroups.panel.sample import Names, Sample
from panelgroups.panel.scope import Scope
from panelgroups.panel.splines import Varying
from panelgroups.panel.terms import Spec
from panelgroups.panel.time import TimeAxis


class Encoder:
    """Learns levels, periods and stateful transforms from the first frame that it encodes."""

    def __init__(self, spec: Spec, scope: Scope, declared_levels: bool = False) -> None:
        self.spec, self._declared_levels = spec, declared_levels
        self.factors = Factors(scope)
        terms = spec.terms
        constant = terms.intercept or spec.entity_effects or bool(spec.time_effects)
        self.grouped = Design(terms.grouped, constant)
        self.common = Design(terms.common)
        self.own = Design(terms.individual)
        self.instruments = Design(terms.instruments)
        self.axis: TimeAxis | None = None
        self.periods: pd.Series | None = None  # labels by step
        self.levels: dict[Hashable, pd.Index] = {}  # of the absorbed columns
        self.outcome_levels: tuple[str, ...] = ()
        self.used: list[Hashable] = []

    def encode(self, frame: pd.DataFrame, predicting: bool = False) -> Sample:
        """With ``predicting``, the outcome, weights and instruments need not be there."""
        spec, columns = self.spec, Columns(frame)
        keys = read_keys(columns, spec, self.axis)
        self.axis = keys.axis
        outcome = ":".join(spec.terms.outcome[0])
        levels = self._evaluate([self.grouped, self.common, self.own], columns, keys)
        as_written = {} if predicting else self._evaluate([self.instruments], columns, keys)
        y = np.zeros(len(frame))
        if spec.differenced or not predicting:
            y = self._outcome(columns, keys)
        weights = None if predicting else self._weights(columns, keys)
        absorbed = {name: encode(name, columns.require(name, "absorb")) for name in spec.absorb}
        nests = None if spec.classify_by is None else read_nests(columns, spec.classify_by, keys)

        gaps = {code: is_missing(value) for code, value in levels.items()}
        gaps.update({str(name): coded.codes < 0 for name, coded in absorbed.items()})
        own_row = {code: is_missing(value) for code, value in as_written.items()}
        offset = self._offset(columns, keys)
        if offset is not None:
            own_row[str(spec.exposure or spec.offset)] = np.isnan(offset)
        if weights is not None:
            own_row[str(spec.weights)] = ~(weights > 0)
        if nests is not None:
            own_row[str(spec.classify_by)] = nests.codes[keys.entity.codes] < 0
        rows, before = self._complete_rows(keys, gaps, np.isnan(y), own_row, predicting)
        if nests is not None:
            by_nest = np.argsort(nests.codes[keys.entity.codes[rows]], kind="stable")
            rows, before = rows[by_nest], None if before is None else before[by_nest]

        entity, time = keys.entity.codes[rows], keys.time[rows]
        starts = np.flatnonzero(np.r_[True, entity[1:] != entity[:-1], True])
        entity = entity[starts[:-1]]
        unit, units = np.arange(len(entity)), keys.entity.labels[entity]
        if nests is not None:
            present, unit = np.unique(nests.codes[entity], return_inverse=True)
            units = nests.labels[present]
        periods = self._periods(keys, time)

        x = _matrix(self.grouped, levels, rows, before)
        own = _matrix(self.own, levels, rows, before)
        if spec.has_intercept:
            x = np.column_stack([np.ones(len(rows)), x])
        if spec.trend:
            own = np.column_stack([own, time if before is None else np.ones(len(rows))])
        instruments = endogenous = None
        if spec.terms.instruments and not predicting:
            instruments = self.instruments.build(as_written, rows)
            marked = [term in spec.terms.endogenous for term in self.grouped.sources]
            endogenous = np.array([False] * spec.has_intercept + marked)
        panel = Panel(
            y=y[rows] if before is None else y[rows] - y[before],
            x=x,
            common=_matrix(self.common, levels, rows, before),
            own=own,
            time=time,
            starts=starts,
            unit=unit,
            periods=periods.index.to_numpy(),
            entity_effects=bool(spec.entity_effects) and not spec.differenced,
            time_effects=spec.time_effects,
            intercept=spec.has_intercept,
            differenced=spec.differenced,
            weights=None if weights is None else weights[rows] / weights[rows].mean(),
            offset=None if offset is None else offset[rows],
            instruments=instruments,
            endogenous=endogenous,
            absorbed=self._absorbed(absorbed, rows, before),
        )
        self.used = self.used or list(columns.used)
        absent = keys.entity.labels.delete(entity)
        return Sample(
            panel=panel,
            names=Names(
                outcome,
                ("Intercept",) * spec.has_intercept + tuple(self.grouped.names),
                tuple(self.common.names),
                tuple(self.own.names) + ("trend",) * spec.trend,
                tuple(self.instruments.names),
                self.outcome_levels,
                (*self.grouped.curves.values(), *self.common.curves.values()),
            ),
            entities=keys.entity.labels[entity],
            units=units,
            periods=pd.Index(periods),
            index=frame.index,
            rows=rows,
            dropped=pd.Series("no complete row", index=absent, name="reason", dtype=object),
            n_incomplete=len(frame) - len(rows),
            level=None if before is None else y[before],
        )

    def _evaluate(
        self, designs: Iterable[Design], columns: Columns, keys: Keys
    ) -> dict[str, Value]:
        codes = dict.fromkeys(code for design in designs for code in design.codes)
        values = {code: self.factors.evaluate(code, columns, keys) for code in codes}
        for code, value in values.items():
            if isinstance(value, Varying):
                _refuse_infinite(value.call.x, value.x, keys)
                _refuse_infinite(value.call.by, value.by, keys)
            elif not isinstance(value, Categories):
                _refuse_infinite(code, value, keys)
            elif self._declared_levels and value.levels is None:
                value.levels = _declared_levels(code, value.values)
        return values

    def _outcome(self, columns: Columns, keys: Keys) -> Array:
        terms = self.spec.terms.outcome
        if len(terms) > 1 or len(terms[0]) > 1:
            raise PanelDataError("The formula needs one outcome. For a sum, write I(y1 + y2).")
        code = terms[0][0]
        y = self.factors.evaluate(code, columns, keys)
        if isinstance(y, Categories):
            binary = self.spec.family in ("probit", "logit")
            y = self._binary(code, y) if binary else as_numbers(code, y.values)
        if isinstance(y, Varying):
            raise PanelDataError("vary() belongs on the right of the formula.")
        if y.size != len(y):
            raise PanelDataError(f"The outcome {code!r} has {y.shape[1]} columns; it needs one.")
        _refuse_infinite(code, y, keys)
        return y.ravel()

    def _binary(self, code: str, y: Categories) -> Array:
        """Of two levels the later one, in sorted or declared order, counts as 1."""
        if pd.api.types.infer_dtype(y.values) == "boolean":
            return as_numbers(code, y.values)
        seen = y.values.astype("category").cat.remove_unused_categories().cat.categories
        levels = self.outcome_levels or tuple(map(str, seen if y.levels is None else y.levels))
        if len(levels) != 2 or not seen.astype(str).isin(levels).all():
            raise PanelDataError(
                f"A binary outcome needs two levels, but {code!r} has {listing(seen)}. Recode it."
            )
        self.outcome_levels = levels
        return np.where(y.values.isna(), np.nan, y.values.astype(str) == levels[1])

    def _offset(self, columns: Columns, keys: Keys) -> Array | None:
        parts = []
        for role in ("offset", "exposure"):
            if (name := getattr(self.spec, role)) is None:
                continue
            values = as_numbers(name, columns.require(name, role))
            _refuse_infinite(name, values, keys)
            if role == "exposure" and (values <= 0).any():
                raise PanelDataError(
                    f"Exposure must be positive, but {name!r} is "
                    f"{_first(values, values <= 0, keys)}. Leave such rows out."
                )
            parts.append(np.log(values) if role == "exposure" else values)
        return np.sum(parts, axis=0) if parts else None

    def _weights(self, columns: Columns, keys: Keys) -> Array | None:
        name = self.spec.weights
        if name is None:
            return None
        weights = as_numbers(name, columns.require(name, "weights"))
        _refuse_infinite(name, weights, keys)
        if (weights < 0).any():
            raise PanelDataError(
                f"Weights cannot be negative, but {name!r} is {_first(weights, weights < 0, keys)}."
            )
        return weights

    def _complete_rows(
        self,
        keys: Keys,
        gaps: dict[str, Array],
        no_outcome: Array,
        own_row: dict[str, Array],
        predicting: bool,
    ) -> tuple[Array, Array | None]:
        """Usable rows in order and, for differences, the row before each."""
        incomplete = np.logical_or.reduce([np.zeros_like(no_outcome), *gaps.values()])
        unusable = np.logical_or.reduce([incomplete, *own_row.values()])
        if not predicting:
            unusable |= no_outcome
        causes = {":".join(self.spec.terms.outcome[0]): no_outcome, **gaps, **own_row}
        before = keys.earlier(1) if self.spec.differenced else None
        if before is not None:
            causes["the previous period"] = (before < 0) | (incomplete | no_outcome)[before]
            unusable |= causes["the previous period"]
        rows = keys.order[~unusable[keys.order]] if unusable.any() else keys.order
        if len(rows) == 0:
            worst = max(causes, key=lambda name: causes[name].sum())
            raise NoRowsLeft(
                f"No complete row is left: {worst!r} is missing in {causes[worst].sum()} of "
                f"{len(unusable)} rows. Lags are missing wherever time skips a step."
            )
        return rows, None if before is None else before[rows]

    def _periods(self, keys: Keys, time: Array) -> pd.Series:
        present = keys.time_labels.loc[np.sort(pd.unique(time))]
        if self.periods is None:
            self.periods = present
        unseen = present[~present.index.isin(self.periods.index)]
        if self.spec.time_effects and len(unseen):
            raise PanelDataError(
                f"No time effect was estimated for {listing(unseen)}. Leave those rows out."
            )
        return self.periods

    def _absorbed(
        self, columns: dict[Hashable, Coded], rows: Array, before: Array | None
    ) -> sparse.csr_array | None:
        blocks = []
        for name, coded in columns.items():
            needed = rows if before is None else np.append(rows, before)
            present = coded.labels[np.unique(coded.codes[needed])]
            levels = self.levels.setdefault(name, present)
            if not present.isin(levels).all():
                raise PanelDataError(
                    f"No effect was estimated for {listing(present.difference(levels))} in "
                    f"{name!r}. Leave those rows out."
                )
            codes = levels.get_indexer(coded.labels)[coded.codes]
            if self.spec.has_intercept:  # the first level is the base of the intercepts
                codes[codes == 0] = -1
            block = indicators(codes[rows], len(levels))
            blocks.append(
                block if before is None else block - indicators(codes[before], len(levels))
            )
        return sparse.hstack(blocks, format="csr") if blocks else None


def _matrix(design: Design, values: dict[str, Value], rows: Array, before: Array | None) -> Array:
    if before is None:
        return design.build(values, rows)
    both = design.build(values, np.append(rows, before))
    return both[: len(rows)] - both[len(rows) :]


def _declared_levels(code: str, values: pd.Series) -> list:
    """Levels that do not depend on which rows are at hand."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.categories)
    if pd.api.types.infer_dtype(values) == "boolean":
        return [False, True]
    raise PanelDataError(
        f"The levels of {code!r} cannot be learnt from one partition of a Dask frame. List them, "
        "as in C(x, levels=[...]), or call .categorize() on the frame."
    )


def _refuse_infinite(name: Hashable, values: Array, keys: Keys) -> None:
    if np.isinf(values).any():
        infinite = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
        raise PanelDataError(
            f"{name!r} has {infinite.sum()} infinite value(s); it is "
            f"{_first(values, infinite, keys)}. Correct them or set them to NaN."
        )


def _first(values: Array, marked: Array, keys: Keys) -> str:
    row = int(np.argmax(marked))
    if keys.entity.codes[row] < 0:
        return f"{values[row]} in row {row}"
    entity = plain(keys.entity.labels[keys.entity.codes[row]])
    return f"{values[row]} for entity {entity!r} at {keys.time_labels[keys.time[row]]}"
