"""The one summary, and the tables of members and of candidates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups.core.fit import Fit
from panelgroups.core.views import Candidates
from panelgroups.report.table import (
    Cell,
    Number,
    Report,
    Row,
    Table,
    as_written,
    label_text,
    name_list,
    star_notes,
)
from panelgroups.tools.needs import needs

_MAX_CRITERION_ROWS = 12
# In a sentence, and as a heading.
CRITERIA = {"paper": ("the paper's criterion", "Criterion")}
_HEADINGS = {
    "bic": "BIC",
    "icl": "ICL",
    "llf": "Log-likelihood",
    "n_best_starts": "Starts",
    "aic": "AIC",
    "smallest_share": "Least share",
    "n_starts": "Of",
}
_BESIDE_THE_SUMMARY = ("aic", "smallest_share", "n_starts")  # for which it has no room


@dataclass(frozen=True, kw_only=True)
class Account:
    """What a summary says of one fit."""

    fit: Fit
    facts: dict[str, Any]  # for its head; one that is None is left out
    estimates: Table
    tables: list[Table]  # further ones
    members: Table
    remarks: list[str]  # on the screen only


def summarise(
    parts: dict[str, Account], title: str, stars: bool, notes: list[str], same_groups: bool = True
) -> Report:
    """Of one fit, or of several to one sample. The first of the notes names the kind of errors."""
    first = next(iter(parts.values()))
    facts = [
        [key, as_written(str(value))] for key, value in first.facts.items() if value is not None
    ]
    sections = [Table([], facts, prose=True)]
    for_paper = []
    for heading, part in parts.items():
        table = replace(part.estimates, title=heading)
        for_paper.append(_with_criterion(table, part.fit))
        sections.append(table)
        if not same_groups:
            sections += [part.members, criteria_table(part.fit)]
        sections += part.tables
    if same_groups:
        sections += [first.members, criteria_table(first.fit)]
    sections.append(dropped_table(first.fit.entities.dropped))
    legend = [notes[0], *star_notes(stars)]
    in_head = [f"{key} {value}." for key, value in facts]
    on_screen = [*legend, *first.remarks, *(note for note in notes[1:] if note not in in_head)]
    return Report(title, sections, on_screen, (for_paper, [*legend, *notes[1:]]))


def _with_criterion(table: Table, fit: Fit) -> Table:
    if not fit.has(Candidates):
        return table
    name = fit.search.criterion
    heading = CRITERIA[name][1] if name in CRITERIA else name.upper()
    row: Row = [heading, Number(fit.chosen.figures[name]), *[""] * (len(table.header) - 2)]
    return replace(table, footer=[*table.footer, row])


def criterion_name(name: str) -> str:
    return CRITERIA[name][0] if name in CRITERIA else name.upper()


def how_chosen(fit: Fit) -> str:
    search = fit.search
    if not fit.classifies:
        return "labels given"
    if search.counts is not None and len(search.counts) == 1:
        return "number given"
    if search.best() != fit.position:
        return "picked with select()"
    counts = search.counts_tried
    return f"chosen by {criterion_name(search.criterion)} from K = {counts[0]} to {counts[-1]}"


def members_table(
    groups: pd.Series, listed: Callable[[pd.Index], str], titles: dict[int, str]
) -> Table:
    rows = [[f"{titles[k]}:", listed(members.index)] for k, members in groups.groupby(groups)]
    return Table([], rows if len(rows) > 1 else [], title="Members", prose=True)


def key_notes(fit: Fit) -> list[str]:
    """Which number stands for which of the user's labels."""
    if fit.given_names is None:
        return []
    keys = ", ".join(f"g{k} is {title}" for k, title in fit.titles.items())
    return [f"Keys and notes number the groups: {keys}."]


def membership_report(fits: dict[str, Fit], title: str, notes: list[str]) -> Report:
    """A row per entity; in LaTeX, where a table cannot leave its page, a paragraph per group."""
    frame = pd.DataFrame({name: fit.groups for name, fit in fits.items()}).astype(float)

    def cell(fit: Fit, group: float) -> Cell:
        if fit.given_names is None or np.isnan(group):
            return Number(group, 0)
        return label_text(fit.given_names[int(group) - 1])

    rows: list[Row] = [
        [label_text(label), *map(cell, fits.values(), groups)]
        for label, *groups in frame.itertuples()
    ]
    compact = []
    for name, fit in fits.items():
        by_group = fit.groups.groupby(fit.groups)
        members = [[fit.titles[k], name_list(part.index, len(part))] for k, part in by_group]
        compact.append(Table([], members, title=name if len(fits) > 1 else "", prose=True))
    return Report(title, [Table(["Entity", *fits], rows)], notes, (compact, notes))


def dropped_table(dropped: pd.Series, what: str = "entities") -> Table:
    rows = [
        [
            f"{(dropped == reason).sum()} dropped:",
            f"{reason} ({name_list(dropped.index[dropped == reason])})",
        ]
        for reason in dropped.unique()
    ]
    return Table([], rows, title=f"{len(dropped)} {what} left out", prose=True)


@needs(Candidates)
def criterion_table(fit: Fit) -> Table:
    return criteria_table(fit, is_whole=True)


def criteria_table(fit: Fit, is_whole: bool = False) -> Table:
    """The best candidate for each of the counts that are nearest to the chosen one."""
    search = fit.search
    chosen = fit.chosen
    # The paper's criterion is not on the scale of a likelihood.
    has_likelihood = "bic" in chosen.figures
    names = [name for name in chosen.figures if not (name == "paper" and has_likelihood)]
    if not is_whole:
        names = [name for name in names if name not in _BESIDE_THE_SUMMARY]
    nearest = sorted(search.counts_tried, key=lambda count: abs(count - chosen.n_groups))
    rows = []
    for count in sorted(nearest[:_MAX_CRITERION_ROWS]):
        among = [at for at, item in enumerate(search.candidates) if item.n_groups == count]
        item = chosen if count == chosen.n_groups else search.candidates[search.best(among=among)]
        remarks = ["chosen"] if item is chosen else []
        if item.n_empty:
            remarks.append(f"{item.n_empty} empty")
        if not item.converged:
            remarks.append("not converged")
        cells = [_cell(item.figures[name], 2 if has_likelihood else 4) for name in names]
        rows.append([str(count), *cells, ", ".join(remarks)])
    header = ["K", *(_HEADINGS.get(name, name.capitalize()) for name in names), ""]
    return Table(
        header, rows if is_whole or len(rows) > 1 else [], title="Best candidate for each K"
    )


def _cell(figure: Any, digits: int) -> Cell:
    if isinstance(figure, (bool, np.bool_)):
        return "yes" if figure else "no"
    if not isinstance(figure, float):
        return str(figure)
    if abs(figure) >= 1e6:  # in powers of ten, a register's candidates would all look alike
        digits = 0
    return "" if np.isnan(figure) else Number(figure, digits)
