"""Several fits in one table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups.report.columns import Column, side_by_side
from panelgroups.report.table import Cell, Number, Report, as_written, star_notes
from panelgroups.results.base import LabelledResults, Storable
from panelgroups.results.panel import PanelResults
from panelgroups.results.several import SeveralFits


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    rename: Mapping[str, str] | None = None,
    order: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    digits: int = 3,
    stars: bool = True,
    title: str = "Estimates",
) -> Report:
    """Set fits side by side, with a column for each of their groups.

    Parameters
    ----------
    results : mapping or sequence
        Results of this package, statsmodels or linearmodels, by heading. Those of a sequence
        are numbered.
    rename : mapping, optional
        New names of terms. Terms of different fits that get one name share a row.
    order : sequence of str, optional
        Terms to put first, by their old or new names.
    drop : sequence of str, optional
        Terms to leave out.
    digits : int, default 3
        Decimal places.
    stars : bool, default True
        Mark significance at 10%, 5% and 1%.
    title : str, default "Estimates"

    Returns
    -------
    statsmodels.iolib.summary.Summary
        With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
    """
    if hasattr(results, "params") or isinstance(results, Storable):
        results = [results]
    if not isinstance(results, Mapping):
        results = {f"({number})": fit for number, fit in enumerate(results, 1)}
    if not results:
        raise ValueError("results is empty. Give at least one fit.")
    headings = [""]
    columns: list[Column] = []
    notes = []
    for heading, fit in results.items():
        if isinstance(fit, (LabelledResults, PanelResults, SeveralFits)):
            own = fit._columns()
            table_notes = fit._notes()
        else:
            own = [_foreign_column(heading, fit)]
            table_notes = _foreign_caveats(fit)
        if table_notes:
            notes.append(f"{heading}: {' '.join(table_notes)}")
        headings += [str(heading)] * len(own)
        columns += own if len(own) > 1 else [replace(own[0], label="")]
    rename = dict(rename or {})
    first, dropped = (
        [] if names is None else _checks.as_list("order and drop", names) for names in (order, drop)
    )
    known = dict.fromkeys(term for column in columns for term in column.entries)
    printed = {as_written(term): term for term in known} | {term: term for term in known}
    rename = {printed.get(old, old): new for old, new in rename.items()}
    first, dropped = ([printed.get(name, name) for name in names] for names in (first, dropped))
    for term in [*rename, *first, *dropped]:
        if term not in known and term not in rename.values():
            raise ValueError(f"No fit has the term {term!r}. {_checks.suggestion(term, known)}")
    columns = [_renamed(column, rename) for column in columns]
    terms = dict.fromkeys(rename.get(term, term) for term in [*first, *known])
    kept = [term for term in terms if term not in {rename.get(name, name) for name in dropped}]
    if not kept:
        raise ValueError("No term is left to show. Drop fewer.")
    table = side_by_side(columns, _checks.integer("digits", digits), stars, kept)
    table = replace(table, above=headings) if any(table.header) else replace(table, header=headings)
    return Report(title, [table], ["Standard errors in brackets.", *star_notes(stars), *notes])


def _renamed(column: Column, rename: dict[str, str]) -> Column:
    entries = {rename.get(term, term): entry for term, entry in column.entries.items()}
    if len(entries) < len(column.entries):
        raise ValueError("rename gives one name to two terms of the same fit. Keep them apart.")
    return replace(column, entries=entries)


def _foreign_caveats(fit: object) -> list[str]:
    notes = []
    if isinstance(kind := getattr(fit, "cov_type", None), str):
        notes.append(f"Standard errors in brackets: {kind}.")
    if getattr(fit, "k_constant", 1) == 0 and hasattr(fit, "uncentered_tss"):
        notes.append("It has no constant, so its R-squared is uncentred.")
    if effects := getattr(fit, "included_effects", None):
        notes.append(f"Effects: {', '.join(effects).lower()}.")
    converged = getattr(fit, "mle_retvals", {}).get("converged", getattr(fit, "converged", True))
    return notes if converged else [*notes, "The fit did not converge."]


def _foreign_column(heading: str, fit: Any) -> Column:
    errors = getattr(fit, "bse" if hasattr(fit, "bse") else "std_errors", None)
    if errors is None or np.ndim(errors) != 1:
        raise TypeError(
            f"{heading!r} is a {type(fit).__name__}, not results with one vector of parameters. "
            "Pass what fit() returns."
        )
    names = fit.params.index if hasattr(fit.params, "index") else fit.model.data.param_names
    if len(set(map(str, names))) != len(errors):
        raise ValueError(f"The parameters of {heading!r} need one name each. Rename its columns.")
    facts: dict[str, Cell] = {}
    if hasattr(fit, "entity_info"):
        facts["Entities"] = Number(fit.entity_info["total"], 0)
    if hasattr(fit, "nobs"):
        facts["Observations"] = Number(fit.nobs, 0)
    for name, label in (("prsquared", "Pseudo R-squared"), ("rsquared", "R-squared")):
        if isinstance(value := getattr(fit, name, None), float):
            facts[label] = Number(value, 3)
            break
    entries = dict(zip(map(str, names), zip(fit.params, errors, fit.pvalues)))
    if hasattr(fit, "cov_re") and hasattr(fit, "k_fe"):
        # MixedLM holds its variances as ratios to the scale. It prints them whole, and untested.
        for name in list(entries)[fit.k_fe :]:
            ratio, error, _ = entries[name]
            entries[name] = ratio * fit.scale, error * np.sqrt(fit.scale), np.nan
    return Column("", entries, facts)
