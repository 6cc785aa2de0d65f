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
from panelgroups.exceptions import Unsupported
from panelgroups.pipeline.fit import Fit
from panelgroups.report.columns import Column, Entry, side_by_side
from panelgroups.report.table import (
    STARS_NOTE,
    Cell,
    Number,
    Report,
    Row,
    Table,
    as_written,
    label_text,
)
from panelgroups.results.curves import curve_entries
from panelgroups.results.noise import noise_notes

if TYPE_CHECKING:
    from panelgroups.results.grouped import GroupedResults

_TITLES = {
    "classo": "C-Lasso",
    "pagfl": "PAGFL",
    "kmeans": "Grouped k-means",
    "mixture": "Grouped mixture",
    "coint": "Cointegrated C-Lasso",
    "ecm": "Grouped error-correction",
    "grouped_quantreg": "Grouped quantile",
    "additive": "Additive C-Lasso",
}
_MOST_NAMES = 60
_LARGE_INFLATION = 2.0
_UNEQUAL_DF = 10.0  # of the variances' distribution; the middle 80% then span a factor of three
_MOST_CRITERION_ROWS = 12
_CRITERIA = {
    "bic": ("BIC", "BIC"),
    "icl": ("ICL", "ICL"),
    "paper": ("the paper's criterion", "Criterion"),
}


def name_list(labels: pd.Index, most: int = _MOST_NAMES) -> str:
    shown = "; ".join(map(label_text, labels[:most]))
    return shown if len(labels) <= most else f"{shown}; and {len(labels) - most} more"


@dataclass(frozen=True)
class Shown:
    """One fit as its tables see it, with what its kind of results adds to them."""

    results: "GroupedResults"
    fit: Fit
    facts: dict[str, Any]
    rows: list[Row]
    alerts: list[str]
    findings: list[str]
    tables: Callable[[bool, int], list[Table]]  # given stars and digits

    def entry(self, name: str) -> Entry:
        return self.results.params[name], self.results.bse[name], self.results.pvalues[name]


def summarise(
    parts: dict[str, Shown],
    title: str | None,
    stars: bool,
    digits: int,
    same_groups: bool,
    caveats: list[str],
) -> Report:
    """One report on fits to one sample: one per quantile, or per function of an additive model."""
    first, digits = next(iter(parts.values())), _checks.integer("digits", digits)
    method = _TITLES[first.fit.plan.setup.method.name]
    title = title or f"{method} results for {first.fit.sample.names.outcome}"
    legend = [caveats[0], *[STARS_NOTE] * stars]
    sections, for_paper = [_facts(first, same_groups)], []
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
    sections += [_members(first), criteria_table(first.fit)] * same_groups + [
        dropped_table(first.results.dropped)
    ]
    notes = list(_notes(first, same_groups))
    effects = f"Effects: {effects_text(first.fit.spec, first.fit.sample.names)}."
    on_screen = [note for note in caveats[1:] if note != effects]
    return Report(
        title, sections, [*legend, *notes, *on_screen], (for_paper, [*legend, *caveats[1:]])
    )


def caveats(shown: Shown) -> Iterable[str]:
    """What every table of the estimates says about them, starting with the kind of errors."""
    sample = shown.fit.sample
    yield f"Standard errors in brackets: {shown.fit.estimate.cov_description}."
    yield f"Effects: {effects_text(shown.fit.spec, sample.names)}."
    yield from (*shown.findings, *noise_notes(shown.fit.plan.setup.method, sample))
    if left_out := len(sample.index) - shown.results.nobs:
        yield (
            f"{left_out} of {len(sample.index)} rows were dropped: {sample.n_incomplete} for "
            f"missing values, lags or zero weights, {left_out - sample.n_incomplete} with their "
            "entity."
        )
    for reason, count in shown.results.dropped.value_counts(sort=False).items():
        yield f"{count} entities dropped and left out: {reason}."
    if len(shown.results.unclassified):
        yield (
            f"{len(shown.results.unclassified)} entities are not classified, because their "
            "group-specific regressors do not vary. They stay in the estimation and inform what "
            f"the groups share ({name_list(shown.results.unclassified, 12)})."
        )
    if shown.results.omitted_columns:
        yield f"Dropped as absorbed or collinear: {'; '.join(shown.results.omitted_columns)}."
    if shown.fit.spec.scale == "entity":
        yield "Coefficients are in units of each entity's own standard deviations."
    yield from (*shown.fit.estimate.notes, *shown.alerts)


def effects_text(spec: Spec, names: Names) -> str:
    effects = ["entity (differenced)" if spec.differenced else "entity"] * spec.entity_effects
    effects += {False: [], True: ["time"], "group": ["time by group"]}[spec.time_effects]
    own = [n for n in names.own if not (spec.cce and n.startswith("mean("))]
    own += ["period means (CCE)"] * spec.cce
    effects += [*map(str, spec.absorb), *(f"{name} by entity" for name in own)]
    return as_written(", ".join(effects) or "none")


def group_columns(shown: Shown, prefix: str = "") -> list[Column]:
    names, columns = shown.fit.sample.names, []
    panel = shown.fit.sample.panel
    members = panel.members(shown.fit.estimate.grouped.labels)
    rows = np.bincount(members + 1, np.diff(panel.unit_starts))[1:]
    common = {t: shown.entry(t) for t in names.plain(shown.fit.plan.setup.sample.names.common)}
    for k, size in shown.results.group_sizes.items():
        entries = {term: shown.entry(f"g{k}:{term}") for term in names.plain(names.grouped)}
        facts: dict[str, Cell] = {
            "Entities": Number(size, 0),
            "Observations": Number(rows[k - 1], 0),
        }
        facts |= {str(row[0]): row[k] for row in shown.rows}
        columns.append(
            Column(
                f"{prefix}Group {k}",
                entries | curve_entries(shown.results, shown.fit, k) | common,
                facts,
            )
        )
    return columns


def _coefficients(shown: Shown, stars: bool, digits: int) -> Table:
    table, common = (
        side_by_side(group_columns(shown), digits, stars),
        [as_written(name) for name in shown.fit.sample.names.common],
    )
    body = [[f"{row[0]} (common)", *row[1:]] if row[0] in common else row for row in table.body]
    return replace(table, body=body)


def membership_report(partitions: dict[str, pd.Series], title: str, notes: list[str]) -> Report:
    """A row per entity; in LaTeX, where a table cannot leave its page, a paragraph per group."""
    frame, compact = pd.DataFrame(partitions), []
    rows: list[Row] = [
        [label_text(label), *(Number(k, 0) for k in ks)]
        for label, *ks in frame.astype(float).itertuples()
    ]
    for name, groups in partitions.items():
        members = [[f"Group {k}", name_list(g.index, len(g))] for k, g in groups.groupby(groups)]
        compact.append(Table([], members, title=name * (len(partitions) > 1), prose=True))
    return Report(title, [Table(["Entity", *partitions], rows)], notes, (compact, notes))


def criterion_report(parts: dict[str, Fit], title: str) -> Report:
    return Report(
        title, [replace(criteria_table(part, 1), title=name) for name, part in parts.items()]
    )


def _facts(shown: Shown, of_groups: bool) -> Table:
    spec, panel, options = shown.fit.spec, shown.fit.sample.panel, shown.fit.plan.options
    shortest, longest = panel.lengths.min(), panel.lengths.max()
    periods = f"{shortest}" if shortest == longest else f"{shortest} to {longest}"
    size = f"{shown.results.nobs} observations, {panel.n_entities} entities, {periods} periods each"
    rows: list[Row] = [
        ["Sample:", size],
        ["Groups:", f"{shown.results.n_groups}, {_how_chosen(shown)}"],
        ["Effects:", effects_text(spec, shown.fit.sample.names)],
    ]
    if not of_groups:
        return Table([], rows[::2], prose=True)
    optional = {
        "Classified by:": spec.classify_by,
        "Weights:": spec.weights,
        "Factors:": f"{shown.results.model.n_factors}{', chosen' * spec.counts_factors}"
        if spec.n_factors
        else None,
        "Factors per group:": spec.n_group_factors or None,
        "Penalty:": None if np.isnan(shown.results.penalty) else f"{shown.results.penalty:.5g}",
        "Bias correction:": options.bias_correction,
        **shown.facts,
        "Converged:": "yes" if shown.results.converged else "NO",
    }
    rows += [[key, as_written(str(value))] for key, value in optional.items() if value is not None]
    return Table([], rows, prose=True)


def _how_chosen(shown: Shown) -> str:
    search = shown.fit.search
    counts = sorted({candidate.n_groups for candidate in search.candidates})
    if not shown.fit.plan.classifies:
        return "labels given"
    if search.counts is not None and len(search.counts) == 1:
        return "number given"
    if search.best() != shown.fit.position:
        return "picked with select()"
    return f"chosen by {_CRITERIA[search.criterion][0]} from K = {counts[0]} to {counts[-1]}"


def _members(shown: Shown) -> Table:
    units, labels = shown.results.nest_groups.index, shown.results.nest_groups.to_numpy() - 1
    rows = [
        [f"Group {k + 1}:", name_list(units[labels == k])] for k in range(shown.results.n_groups)
    ]
    return Table([], rows if shown.results.n_groups > 1 else [], title="Members", prose=True)


def dropped_table(dropped: pd.Series, what: str = "entities") -> Table:
    rows = [
        [
            f"{(dropped == reason).sum()} dropped:",
            f"{reason} ({name_list(dropped.index[dropped == reason], 12)})",
        ]
        for reason in dropped.unique()
    ]
    return Table([], rows, title=f"{len(dropped)} {what} left out", prose=True)


def _notes(shown: Shown, of_groups: bool) -> Iterable[str]:
    sample, search, spec = shown.fit.sample, shown.fit.search, shown.fit.spec
    draws = shown.fit.estimate.draws
    if is_mixture := shown.fit.chosen.mixture is not None:
        of_groups = False
    if shown.results.n_groups > 1 and not is_mixture:
        count = shown.results.n_better_elsewhere
        what = "entities" if spec.classify_by is None else "nests"
        if of_groups:
            yield f"{count} of {sample.panel.n_active} {what} would fit another group better."
        if shown.fit.plan.classifies and (draws is None or not draws.reclassified):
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
    if searched and of_groups and (advice := _hidden_groups(shown.fit)):
        yield advice
    if spec.time is None:
        yield "No time variable was given: row order within an entity is taken as time order."


def _hidden_groups(fit: Fit) -> str | None:
    """A note where noise that the classifier ignored may have kept it from finding groups."""
    search, causes = fit.search, []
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


def criteria_table(fit: Fit, least_rows: int = 2) -> Table:
    search, rows = fit.search, []
    counts = sorted({candidate.n_groups for candidate in search.candidates})
    chosen = search.candidates[fit.position]
    counts = sorted(sorted(counts, key=lambda k: abs(k - chosen.n_groups))[:_MOST_CRITERION_ROWS])
    for count in counts:
        among = [at for at, item in enumerate(search.candidates) if item.n_groups == count]
        item = chosen if count == chosen.n_groups else search.candidates[search.best(among=among)]
        remarks = ["chosen"] * (item is chosen) + [f"{item.n_empty} empty"] * bool(item.n_empty)
        remarks += ["not converged"] * (not item.converged)
        penalty = "" if np.isnan(item.penalty) else Number(item.penalty)
        if item.mixture is None:
            values = [penalty, Number(item.icl), Number(item.paper)]
        else:
            values = [
                "no" if item.mixture.spread is None else "yes",
                Number(item.bic, 2),
                Number(item.icl, 2),
            ]
        rows.append([str(count), *values, ", ".join(remarks)])
    header = [
        "K",
        *(["Spread", "BIC", "ICL"] if chosen.mixture else ["Penalty", "ICL", "Paper"]),
        "",
    ]
    return Table(header, rows if len(rows) >= least_rows else [], title="Best candidate for each K")
