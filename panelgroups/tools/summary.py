"""What the summary of a grouped fit says."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import Spec
from panelgroups.data.panel.sample import Names
from panelgroups.estimators.regression.fit import Fit
from panelgroups.exceptions import Unsupported
from panelgroups.report.columns import Column, Entry, side_by_side
from panelgroups.report.table import (
    Cell,
    Number,
    Report,
    Row,
    Table,
    as_written,
    label_text,
    star_notes,
)
from panelgroups.results.curves import curve_entries
from panelgroups.results.noise import noise_notes

if TYPE_CHECKING:
    from panelgroups.results.grouped import GroupedResults

_MAX_NAMES = 60
_LARGE_INFLATION = 2.0
_UNEQUAL_DF = 10.0  # of the variances' distribution; the middle 80% then span a factor of three
_MAX_CRITERION_ROWS = 12
_CRITERIA = {
    "bic": ("BIC", "BIC"),
    "icl": ("ICL", "ICL"),
    "paper": ("the paper's criterion", "Criterion"),
}


def name_list(labels: pd.Index, most: int = _MAX_NAMES) -> str:
    part = "; ".join(map(label_text, labels[:most]))
    return part if len(labels) <= most else f"{part}; and {len(labels) - most} more"


@dataclass(frozen=True)
class SummaryData:
    """One fit as its tables see it, with what its kind of results adds to them."""

    results: "GroupedResults"
    fit: Fit
    facts: dict[str, Any]
    rows: list[Row]
    warnings: list[str]
    extra_notes: list[str]
    tables: Callable[[bool, int], list[Table]]  # given stars and digits

    def entry(self, name: str) -> Entry:
        return self.results.params[name], self.results.bse[name], self.results.pvalues[name]


def summarise(
    parts: dict[str, SummaryData],
    title: str | None,
    stars: bool,
    digits: int,
    same_groups: bool,
    table_notes: list[str],
) -> Report:
    """One report on fits to one sample: one per quantile, or per function of an additive model."""
    first = next(iter(parts.values()))
    digits = _checks.integer("digits", digits)
    method = first.fit.plan.setup.method.model.title
    title = title or f"{method} results for {first.fit.sample.names.outcome}"
    legend = [table_notes[0], *star_notes(stars)]
    sections = [_facts(first, same_groups)]
    for_paper = []
    for heading, part in parts.items():
        table = replace(_coefficients(part, stars, digits), title=heading)
        criterion: Row = [
            _CRITERIA[part.results.criterion][1],
            Number(part.results.ic),
            *[""] * (part.results.n_groups - 1),
        ]
        for_paper.append(replace(table, footer=[*table.footer, criterion]))
        sections += [table] if same_groups else [table, _members(part), criteria_table(part.fit)]
        sections += part.tables(stars, digits)
    sections += ([_members(first), criteria_table(first.fit)] if same_groups else []) + [
        dropped_table(first.results.dropped)
    ]
    notes = list(_notes(first, same_groups))
    effects = f"Effects: {effects_text(first.fit.spec, first.fit.sample.names)}."
    on_screen = [note for note in table_notes[1:] if note != effects]
    return Report(
        title, sections, [*legend, *notes, *on_screen], (for_paper, [*legend, *table_notes[1:]])
    )


def table_notes(part: SummaryData) -> Iterable[str]:
    """What every table of the estimates says about them, starting with the kind of errors."""
    sample = part.fit.sample
    yield f"Standard errors in brackets: {part.fit.estimate.cov_description}."
    yield f"Effects: {effects_text(part.fit.spec, sample.names)}."
    yield from (*part.extra_notes, *noise_notes(part.fit.plan.setup.method, sample))
    if left_out := len(sample.index) - part.results.nobs:
        yield (
            f"{left_out} of {len(sample.index)} rows were dropped: {sample.n_incomplete} for "
            f"missing values, lags or zero weights, {left_out - sample.n_incomplete} with their "
            "entity."
        )
    for reason, count in part.results.dropped.value_counts(sort=False).items():
        yield f"{count} entities dropped and left out: {reason}."
    if len(part.results.unclassified):
        yield (
            f"{len(part.results.unclassified)} entities are not classified, because their "
            "group-specific regressors do not vary. They stay in the estimation and inform what "
            f"the groups share ({name_list(part.results.unclassified, 12)})."
        )
    if part.results.omitted_columns:
        yield f"Dropped as absorbed or collinear: {'; '.join(part.results.omitted_columns)}."
    if part.fit.spec.scale == "entity":
        yield "Coefficients are in units of each entity's own standard deviations."
    yield from (*part.fit.estimate.notes, *part.warnings)


def effects_text(spec: Spec, names: Names) -> str:
    effects = (
        ["entity (differenced)" if spec.differenced else "entity"] if spec.entity_effects else []
    )
    effects += {False: [], True: ["time"], "group": ["time by group"]}[spec.time_effects]
    own = [n for n in names.own if not (spec.cce and n.startswith("mean("))]
    if spec.cce:
        own.append("period means (CCE)")
    effects += [*map(str, spec.absorb), *(f"{name} by entity" for name in own)]
    return as_written(", ".join(effects) or "none")


def group_columns(part: SummaryData, prefix: str = "") -> list[Column]:
    names = part.fit.sample.names
    columns = []
    panel = part.fit.sample.panel
    members = panel.members(part.fit.estimate.grouped.labels)
    rows = np.bincount(members + 1, np.diff(panel.unit_starts))[1:]
    common = {t: part.entry(t) for t in names.plain(part.fit.plan.setup.sample.names.common)}
    for k, size in part.results.group_sizes.items():
        entries = {term: part.entry(f"g{k}:{term}") for term in names.plain(names.grouped)}
        facts: dict[str, Cell] = {
            "Entities": Number(size, 0),
            "Observations": Number(rows[k - 1], 0),
        }
        facts |= {str(row[0]): row[k] for row in part.rows}
        columns.append(
            Column(
                f"{prefix}Group {k}",
                entries | curve_entries(part.results, part.fit, k) | common,
                facts,
            )
        )
    return columns


def _coefficients(part: SummaryData, stars: bool, digits: int) -> Table:
    table = side_by_side(group_columns(part), digits, stars)
    common = [as_written(name) for name in part.fit.sample.names.common]
    body = [[f"{row[0]} (common)", *row[1:]] if row[0] in common else row for row in table.body]
    return replace(table, body=body)


def membership_report(partitions: dict[str, pd.Series], title: str, notes: list[str]) -> Report:
    """A row per entity; in LaTeX, where a table cannot leave its page, a paragraph per group."""
    frame = pd.DataFrame(partitions)
    compact = []
    rows: list[Row] = [
        [label_text(label), *(Number(k, 0) for k in ks)]
        for label, *ks in frame.astype(float).itertuples()
    ]
    for name, groups in partitions.items():
        members = [[f"Group {k}", name_list(g.index, len(g))] for k, g in groups.groupby(groups)]
        compact.append(Table([], members, title=name if len(partitions) > 1 else "", prose=True))
    return Report(title, [Table(["Entity", *partitions], rows)], notes, (compact, notes))


def criterion_report(parts: dict[str, Fit], title: str) -> Report:
    return Report(
        title, [replace(criteria_table(part, 1), title=name) for name, part in parts.items()]
    )


def _facts(part: SummaryData, of_groups: bool) -> Table:
    spec = part.fit.spec
    panel = part.fit.sample.panel
    options = part.fit.plan.options
    shortest = panel.lengths.min()
    longest = panel.lengths.max()
    periods = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
    size = f"{part.results.nobs} observations, {panel.n_entities} entities, {periods} periods each"
    rows: list[Row] = [
        ["Sample:", size],
        ["Groups:", f"{part.results.n_groups}, {_how_chosen(part)}"],
        ["Effects:", effects_text(spec, part.fit.sample.names)],
    ]
    if not of_groups:
        return Table([], rows[::2], prose=True)
    factors = f"{part.results.model.n_factors}"
    if spec.counts_factors:
        factors += ", chosen"
    optional = {
        "Classified by:": spec.classify_by,
        "Weights:": spec.weights,
        "Factors:": factors if spec.n_factors else None,
        "Factors per group:": spec.n_group_factors or None,
        "Penalty:": None if np.isnan(part.results.penalty) else f"{part.results.penalty:.5g}",
        "Bias correction:": options.bias_correction,
        **part.facts,
        "Converged:": "yes" if part.results.converged else "NO",
    }
    rows += [[key, as_written(str(value))] for key, value in optional.items() if value is not None]
    return Table([], rows, prose=True)


def _how_chosen(part: SummaryData) -> str:
    search = part.fit.search
    counts = sorted({candidate.n_groups for candidate in search.candidates})
    if not part.fit.plan.classifies:
        return "labels given"
    if search.counts is not None and len(search.counts) == 1:
        return "number given"
    if search.best() != part.fit.position:
        return "picked with select()"
    return f"chosen by {_CRITERIA[search.criterion][0]} from K = {counts[0]} to {counts[-1]}"


def _members(part: SummaryData) -> Table:
    units = part.results.nest_groups.index
    labels = part.results.nest_groups.to_numpy() - 1
    rows = [
        [f"Group {k + 1}:", name_list(units[labels == k])] for k in range(part.results.n_groups)
    ]
    return Table([], rows if part.results.n_groups > 1 else [], title="Members", prose=True)


def dropped_table(dropped: pd.Series, what: str = "entities") -> Table:
    rows = [
        [
            f"{(dropped == reason).sum()} dropped:",
            f"{reason} ({name_list(dropped.index[dropped == reason], 12)})",
        ]
        for reason in dropped.unique()
    ]
    return Table([], rows, title=f"{len(dropped)} {what} left out", prose=True)


def _notes(part: SummaryData, of_groups: bool) -> Iterable[str]:
    sample = part.fit.sample
    search = part.fit.search
    spec = part.fit.spec
    draws = part.fit.estimate.draws
    if has_probabilities := part.fit.chosen.maximum is not None:
        of_groups = False
    if part.results.n_groups > 1 and not has_probabilities:
        count = part.results.n_better_elsewhere
        what = "entities" if spec.classify_by is None else "nests"
        if of_groups:
            yield f"{count} of {sample.panel.n_active} {what} would fit another group better."
        if part.fit.plan.classifies and (draws is None or not draws.reclassified):
            yield "The errors take the groups as known; cov_type='bootstrap' does not."
    picks = {name: search.candidates[search.best(name)].n_groups for name in ("icl", "paper")}
    if of_groups and picks["icl"] != picks["paper"]:
        # The search followed one criterion, so the other's best K may lie beyond it.
        other = "paper" if search.criterion == "icl" else "icl"
        direction = "more" if picks[other] > picks[search.criterion] else "fewer"
        yield (
            f"The criteria disagree: over all of ic_table, {_CRITERIA[other][0]} prefers "
            f"{direction} groups. Fit with ic={other!r} to search by it."
        )
    searched = len({candidate.n_groups for candidate in search.candidates}) > 1
    if searched and of_groups and (advice := _hidden_groups(part.fit)):
        yield advice
    if spec.time is None:
        yield "No time variable was given: row order within an entity is taken as time order."


def _hidden_groups(fit: Fit) -> str | None:
    """A note where noise that the classifier ignored may have kept it from finding groups."""
    search = fit.search
    causes = []
    if fit.spec.noise is not None:
        return None
    if search.inflation > _LARGE_INFLATION:
        is_dynamic = has_lagged_outcome(fit.spec.terms, fit.sample.user_panel)
        cause = "The outcome's persistence raises" if is_dynamic else "Persistent errors raise"
        charge = f"{cause} ICL's charge for groups {search.inflation:.1f}-fold"
        if is_dynamic:  # a noise model does not whiten such a model
            return f"{charge}. This may be hiding groups, which only more periods would show."
        causes.append(charge)
    if search.variance_df < _UNEQUAL_DF:
        causes.append("The entities' error variances differ widely")
    try:
        fit.plan.setup.refuse("noise")
        remedy = 'noise="auto" allows for that.'
    except Unsupported:
        remedy = 'noise="auto" allows for that in least squares; lags may too.'
    return f"{'. '.join(causes)}. This may be hiding groups: {remedy}" if causes else None


def criteria_table(fit: Fit, min_rows: int = 2) -> Table:
    search = fit.search
    rows = []
    counts = sorted({candidate.n_groups for candidate in search.candidates})
    chosen = search.candidates[fit.position]
    counts = sorted(sorted(counts, key=lambda k: abs(k - chosen.n_groups))[:_MAX_CRITERION_ROWS])
    for count in counts:
        among = [at for at, item in enumerate(search.candidates) if item.n_groups == count]
        item = chosen if count == chosen.n_groups else search.candidates[search.best(among=among)]
        remarks = (["chosen"] if item is chosen else []) + (
            [f"{item.n_empty} empty"] if item.n_empty else []
        )
        if not item.converged:
            remarks.append("not converged")
        penalty = "" if np.isnan(item.penalty) else Number(item.penalty)
        if item.maximum is None:
            values = [penalty, Number(item.icl), Number(item.paper)]
        else:
            values = [
                "no" if item.maximum.spread is None else "yes",
                Number(item.bic, 2),
                Number(item.icl, 2),
            ]
        rows.append([str(count), *values, ", ".join(remarks)])
    header = [
        "K",
        *(["Spread", "BIC", "ICL"] if chosen.maximum else ["Penalty", "ICL", "Paper"]),
        "",
    ]
    return Table(header, rows if len(rows) >= min_rows else [], title="Best candidate for each K")
