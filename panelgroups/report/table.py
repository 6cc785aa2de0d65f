"""Tables that render as text, LaTeX, HTML and CSV."""

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, groupby
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from panelgroups.report import escape

WIDTH = 78
STARS_NOTE = "* p < 0.1, ** p < 0.05, *** p < 0.01."
_LONGEST_STUB = 34
_MAX_COLUMNS_ON_A_PAGE = 6
# Of LaTeX's article class at 10 points, beside the caption.
_LINES_ON_A_PAGE = 42
_LINES_OF_RULES = 2
_CHARACTERS_IN_A_CELL_LINE = 48
_CHARACTERS_IN_A_NOTE_LINE = 85
_QUOTED_NAME = re.compile(r"""\bQ\((?:'([^']+)'|"([^"]+)")\)""")
_WHOLE_LEVEL = re.compile(r"(\[(?:[TSDH]\.)?-?\d+)\.0\]")
_GAP = "\n\\par\\medskip\n"


@dataclass(frozen=True)
class Number:
    value: float
    digits: int = 4
    stars: str = ""
    bracketed: bool = False

    def __str__(self) -> str:
        size = abs(self.value)
        if math.isnan(size):
            text = "n/a"
        elif self.digits == 0:
            text = f"{self.value:.0f}"
        else:
            too_small = 0 < size < 10.0**-self.digits
            text = (
                f"{self.value:.2e}" if too_small or size >= 1e6 else f"{self.value:.{self.digits}f}"
            )
        return f"({text})" if self.bracketed else text


Cell = str | Number
Row = Sequence[Cell]


def label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return "/".join(map(label_text, label))
    is_whole = isinstance(label, float) and label.is_integer()  # a gap made its column floats
    return str(int(label) if is_whole else label)


def as_written(text: str) -> str:
    """Names of terms without the quoting and the decimal zeros that the formula gave them."""
    unquoted = _QUOTED_NAME.sub(lambda match: match[1] or match[2], text)
    return _WHOLE_LEVEL.sub(r"\1]", unquoted)


def stars_for(pvalue: float) -> str:
    return "*" * sum(pvalue < level for level in (0.1, 0.05, 0.01))


def estimate_rows(name: str, cells: Sequence[Any], digits: int, stars: bool) -> list[Row]:
    """An estimate above its error in brackets. A cell is (estimate, error, p-value) or None."""
    above = ["" if c is None else Number(c[0], digits, stars_for(c[2]) * stars) for c in cells]
    below = ["" if c is None else Number(c[1], digits, bracketed=True) for c in cells]
    return [[as_written(name), *above], ["", *below]]


@dataclass(frozen=True)
class Table:
    """A header, a body and rows below a rule. ``prose`` columns are left-aligned and wrap."""

    header: Sequence[str]
    body: Sequence[Row]
    footer: Sequence[Row] = field(default_factory=list)
    title: str = ""
    prose: bool = False
    above: Sequence[str] = ()  # a second header, whose equal neighbours span their columns

    @property
    def _headers(self) -> list[Sequence[str]]:
        return [row for row in (self.above, self.header) if row]

    @property
    def _spans(self) -> list[tuple[str, int]]:
        return [(label, len(list(run))) for label, run in groupby(self.above)]

    @property
    def rows(self) -> list[Row]:
        return [*self.body, *self.footer]

    def as_text(self) -> str:
        return "\n".join(([self.title] if self.title else []) + self._text_lines())

    def _text_lines(self) -> list[str]:
        grid: list[Row] = [*self._headers, *self.rows]
        if not grid:
            return []
        stub = min(max(len(str(row[0])) for row in grid), _LONGEST_STUB)
        if self.prose:
            lines = [self._wrapped(row, stub) for row in grid]
            return lines[:1] + ["-" * WIDTH] + lines[1:] if self.header else lines
        columns = [_padded(column) for column in list(zip(*grid))[1:]]
        parts: list[list[list[str]]] = [[]]
        for column in columns:  # columns that do not fit continue in a table below
            used = stub + sum(len(other[0]) + 2 for other in parts[-1])
            if parts[-1] and used + len(column[0]) + 2 > WIDTH:
                parts.append([])
            parts[-1].append(column)
        lines = []
        for part in parts:
            spare = WIDTH - stub - sum(len(column[0]) for column in part)
            gap = " " * max(2, min(6, spare // max(len(part), 1)))
            if lines:
                lines.append("")
            for at, row in enumerate(grid):
                name = str(row[0])
                if at in (len(self._headers) or -1, len(grid) - len(self.footer)):
                    lines.append("-" * WIDTH)
                if len(name) > stub:
                    lines += textwrap.wrap(name, WIDTH)
                    name = ""
                lines.append((name.ljust(stub) + "".join(gap + c[at] for c in part)).rstrip())
        return lines

    @staticmethod
    def _wrapped(row: Row, stub: int) -> str:
        text = str(row[0]).ljust(stub) + "  " + "  ".join(map(str, row[1:]))
        return textwrap.fill(
            text, WIDTH, subsequent_indent=" " * (stub + 2), break_on_hyphens=False
        )

    def _part(self, first: int, stop: int) -> "Table":
        def cut(row: Any) -> Any:
            return [*row[:1], *row[first:stop]]

        body, footer = ([cut(row) for row in rows] for rows in (self.body, self.footer))
        return replace(
            self, header=cut(self.header), above=cut(self.above), body=body, footer=footer
        )

    @property
    def n_latex_lines(self) -> int:
        """About how many lines of a page the table takes."""
        return sum(
            len(part._headers) + _LINES_OF_RULES + len(part.short_rows(part.rows))
            for part in self._page_wide_parts()
        )

    def _page_wide_parts(self) -> list["Table"]:
        """The table cut into sets of columns that fit across a page."""
        count = len(self.header or self.rows[0])
        if count - 1 <= _MAX_COLUMNS_ON_A_PAGE:
            return [self]
        width = math.ceil((count - 1) / math.ceil((count - 1) / _MAX_COLUMNS_ON_A_PAGE))
        return [self._part(first, first + width) for first in range(1, count, width)]

    def short_rows(self, rows: Sequence[Row]) -> list[Row]:
        """A paragraph as a row per line, since a page can break only between rows."""
        if not self.prose or any(len(row) != 2 for row in rows):
            return list(rows)
        short: list[Row] = []
        for stub, text in rows:
            first, *others = _lines_of_list(str(text))
            short += [[stub, first], *(["", line] for line in others)]
        return short

    def latex_layout(self) -> str:
        count = len(self.header or self.rows[0])
        if not self.prose:
            return "l" + "c" * (count - 1)
        if count <= 2:
            return r"lp{0.7\linewidth}"
        # The root gives long texts more room, and leaves short ones enough for a word.
        needs = [max(len(str(cell)) for cell in column) ** 0.5 for column in zip(*self.rows)]
        return "".join(
            rf"p{{\dimexpr {need / sum(needs):.3f}\linewidth - 2\tabcolsep}}" for need in needs
        )

    def latex_head(self) -> list[str]:
        lines = [r"\toprule"]
        if self.title:
            count = len(self.header or self.rows[0])
            lines.append(rf"\multicolumn{{{count}}}{{l}}{{\emph{{{escape.latex(self.title)}}}}} \\")
        if self.above:
            cells = (
                rf"\multicolumn{{{n}}}{{c}}{{{escape.latex(text)}}}" for text, n in self._spans
            )
            ends = accumulate(n for _, n in self._spans)
            rules = (
                rf"\cmidrule(lr){{{end - n + 1}-{end}}}"
                for (text, n), end in zip(self._spans, ends)
                if text
            )
            lines += [" & ".join(cells) + r" \\", " ".join(rules)]
        if self.header:
            lines += [_latex_row(self.header), r"\midrule"]
        return lines

    def latex_body(self, body: Sequence[Row]) -> list[str]:
        lines = [_latex_row(row) for row in body]
        if body and self.footer:
            lines.append(r"\midrule")
        return [*lines, *map(_latex_row, self.footer), r"\bottomrule"]

    def as_latex(self) -> str:
        blocks = []
        for part in self._page_wide_parts():
            lines = [f"\\begin{{tabular}}{{{part.latex_layout()}}}", *part.latex_head()]
            blocks.append("\n".join([*lines, *part.latex_body(part.body), r"\end{tabular}"]))
        return _GAP.join(blocks)

    def as_longtable(self, caption: str | None) -> str:
        """LaTeX that breaks across pages, and repeats its head on each."""
        lines = []
        for part in self._page_wide_parts():
            if caption is None:  # every longtable would take a number of its own
                lines.append(r"\addtocounter{table}{-1}")
            lines.append(f"\\begin{{longtable}}{{{part.latex_layout()}}}")
            if caption is not None:
                lines += [rf"\caption{{{caption}}} \\", *part.latex_head(), r"\endfirsthead"]
            lines += [*part.latex_head(), r"\endhead"]
            lines += [*part.latex_body(part.short_rows(part.body)), r"\end{longtable}"]
            caption = None
        return "\n".join(lines)

    def as_html(self) -> str:
        def tagged(row: Row, tag: str) -> str:
            sides = ["left"] + ["left" if self.prose else "center"] * (len(row) - 1)
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(_shown(cell))}</{tag}>'
                for cell, side in zip(row, sides)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        if self.above:
            spans = (
                f'<th colspan="{n}" style="text-align: center">{html.escape(text)}</th>'
                for text, n in self._spans
            )
            lines.append(f"<tr>{''.join(spans)}</tr>")
        if self.header:
            lines.append(tagged(self.header, "th"))
        return "\n".join([*lines, *(tagged(row, "td") for row in self.rows), "</table>"])

    def csv_rows(self) -> list[list[str]]:
        """Numbers are plain and unrounded: a spreadsheet reads brackets as a minus sign."""
        rows = [[escape.spreadsheet(cell) for cell in row] for row in self._headers]
        for row in self.rows:
            cells = [escape.spreadsheet(c) if isinstance(c, str) else _csv_number(c) for c in row]
            if any(isinstance(cell, Number) and cell.bracketed for cell in row):
                cells[0] = f"{rows[-1][0]} (std. err.)"
            rows.append(cells)
        return ([[escape.spreadsheet(self.title)]] if self.title else []) + rows

    def as_simple_table(self) -> SimpleTable:
        data = [[_shown(cell) for cell in row] for row in self.rows]
        return SimpleTable(data, list(self.header) or None, title=self.title)


class Report(Summary):
    """A statsmodels ``Summary`` whose renderings keep the user's text as text."""

    def __init__(
        self,
        title: str,
        sections: Sequence[Table],
        notes: Sequence[str] = (),
        for_paper: tuple[Sequence[Table], Sequence[str]] | None = None,
    ) -> None:
        super().__init__()
        self._title = as_written(title)
        self._notes = list(notes)
        self._sections = [section for section in sections if section.rows]
        self._for_paper = for_paper or (self._sections, self._notes)
        self.tables = [section.as_simple_table() for section in self._sections]

    def _all_notes(self, notes: Sequence[str]) -> list[str]:
        return [*map(as_written, notes), *(self.extra_txt or "").splitlines()]

    def as_text(self) -> str:
        """The tables at 80 columns."""
        blocks = [textwrap.fill(self._title, WIDTH).center(WIDTH).rstrip()]
        blocks += [section.as_text() for section in self._sections]
        notes = [
            textwrap.fill(note, WIDTH, subsequent_indent="  ")
            for note in self._all_notes(self._notes)
        ]
        return f"\n{'=' * WIDTH}\n".join([*blocks, "\n".join(notes)]).rstrip()

    def as_latex(self) -> str:
        """A table for a paper. It needs booktabs and, if it is longer than a page, longtable."""
        sections, notes = self._for_paper
        caption = escape.latex(self._title)
        note = " ".join(self._all_notes(notes))
        n_lines = sum(section.n_latex_lines for section in sections)
        if n_lines + len(note) / _CHARACTERS_IN_A_NOTE_LINE > _LINES_ON_A_PAGE:
            lines = ["% This table runs over pages, so it needs \\usepackage{longtable}."]
            lines.append(sections[0].as_longtable(caption))
            lines += [section.as_longtable(None) for section in sections[1:]]
            if note:
                lines.append(rf"{{\footnotesize\noindent {escape.latex(note)}\par}}")
            return "\n".join(lines)
        lines = [r"\begin{table}[htbp]", r"\centering", f"\\caption{{{caption}}}"]
        lines.append("\\smallskip\n" + _GAP.join(section.as_latex() for section in sections))
        if note:
            text = escape.latex(note)
            lines += [r"\par\smallskip", rf"\parbox{{0.85\linewidth}}{{\footnotesize {text}}}"]
        return "\n".join([*lines, r"\end{table}"])

    def as_html(self) -> str:
        """The tables for a notebook or a web page."""
        parts = [f"<p><strong>{html.escape(self._title)}</strong></p>"]
        parts += [section.as_html() for section in self._sections]
        return "\n".join(parts + [f"<p>{html.escape(n)}</p>" for n in self._all_notes(self._notes)])

    def as_csv(self) -> str:
        """The tables for a spreadsheet, with unrounded numbers."""
        stream = io.StringIO()
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([escape.spreadsheet(self._title)])
        for section in self._sections:
            writer.writerows([[], *section.csv_rows()])
        writer.writerows([escape.spreadsheet(note)] for note in self._all_notes(self._notes))
        return stream.getvalue()

    def _repr_html_(self) -> str:
        return self.as_html()

    def __repr__(self) -> str:
        return self.as_text()


def _shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell}{cell.stars}"


def _padded(column: Sequence[Cell]) -> list[str]:
    """Cells of one width whose last digits line up, whatever follows them."""

    def tail(cell: Cell) -> int:
        return 0 if isinstance(cell, str) else len(cell.stars) + cell.bracketed

    most = max(map(tail, column))
    texts = [_shown(cell) + " " * (most - tail(cell)) for cell in column]
    return [text.rjust(max(map(len, texts))) for text in texts]


def _lines_of_list(text: str) -> list[str]:
    """Lines of a cell, broken only after the semicolons of a list so that names stay whole."""
    lines = [""]
    for item in re.split(r"(?<=;) ", text):
        if lines[-1] and len(lines[-1]) + len(item) >= _CHARACTERS_IN_A_CELL_LINE:
            lines.append("")
        lines[-1] = f"{lines[-1]} {item}".lstrip()
    return lines


def _latex_row(row: Row) -> str:
    return " & ".join(map(_latex_cell, row)) + r" \\"


def _latex_cell(cell: Cell) -> str:
    if isinstance(cell, str) or math.isnan(cell.value):
        return escape.latex(str(cell))
    text = str(Number(cell.value, cell.digits))
    if "e" in text:
        mantissa, exponent = text.split("e")
        text = rf"{mantissa} \times 10^{{{int(exponent)}}}"
    text = f"$({text})$" if cell.bracketed else f"${text}$"
    # Stars take no width, so digits line up; the padding on both sides leaves them room.
    return rf"\enspace{text}\rlap{{$^{{{cell.stars}}}$}}\enspace" if cell.stars else text


def _csv_number(cell: Number) -> str:
    if math.isnan(cell.value):
        return ""
    return (
        str(int(cell.value))
        if cell.digits == 0 and float(cell.value).is_integer()
        else repr(float(cell.value))
    )


def star_notes(stars: bool) -> list[str]:
    """The legend of the stars, where a table has them."""
    return [STARS_NOTE] if stars else []


def name_list(labels: Sequence[Any], most: int = 12) -> str:
    """The first labels, and how many follow."""
    part = "; ".join(map(label_text, labels[:most]))
    return part if len(labels) <= most else f"{part}; and {len(labels) - most} more"
