"""Estimates as the columns of a table, whichever package they come from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from panelgroups.report.table import Cell, Row, Table, estimate_rows

# An estimate, its standard error and its p-value.
Entry = tuple[float, float, float]


@dataclass(frozen=True)
class Column:
    label: str
    entries: dict[str, Entry]
    facts: dict[str, Cell] = field(default_factory=dict)


def side_by_side(
    columns: Sequence[Column], digits: int, stars: bool, terms: Sequence[str] | None = None
) -> Table:
    body: list[Row] = []
    for term in terms or dict.fromkeys(term for column in columns for term in column.entries):
        body += estimate_rows(term, [c.entries.get(term) for c in columns], digits, stars)
    facts = dict.fromkeys(name for column in columns for name in column.facts)
    footer = [[name, *(column.facts.get(name, "") for column in columns)] for name in facts]
    return Table(["", *(column.label for column in columns)], body, footer)
