"""Summary tables in which users' labels stay text in every format."""

import copy
import html
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ._typing import FloatArray

_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a line break, these would be read as its arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\n": " ",
    }
)


def _csv_field(text: str, separator: str = ",") -> str:
    """Text that a spreadsheet reads as one cell, and never as a formula."""
    text = text.strip(" ")
    number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+|inf)(e[-+]?\d+)?", text)
    if text.lstrip().startswith(("=", "+", "-", "@")) and not number:
        text = f"'{text}"
    quoted = any(mark in text for mark in (separator, *'",;\t\r\n'))
    return '"' + text.replace('"', '""') + '"' if quoted else text


class TextTable(SimpleTable):
    """A statsmodels table whose cells stay text in HTML, LaTeX and CSV."""

    def _escaped(self, escape: Callable[[str], str]) -> Any:
        plain = copy.deepcopy(self)
        plain.__class__, plain.title = SimpleTable, escape(self.title or "")
        for row in plain:
            row.table._colwidths = {}
            for cell in row:
                cell.data = escape(str(cell.data))
        return plain

    def as_html(self, **fmt_dict: Any) -> str:
        return self._escaped(html.escape).as_html(**fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        plain = self._escaped(lambda text: text.translate(_LATEX))
        return plain.as_latex_tabular(center, **{"replacements": {}} | fmt_dict)

    def as_csv(self, **fmt_dict: Any) -> str:
        separator = fmt_dict.get("colsep", ",")
        plain = self._escaped(lambda text: _csv_field(text, separator))
        plain.title = ""
        return plain.as_csv(**{"colwidths": 0, "header": "%s", "stub": "%s"} | fmt_dict)


class TextSummary(Summary):
    """A statsmodels ``Summary`` whose tables and notes stay text in every format."""

    @classmethod
    def of(cls, summary: Any, notes: list[str]) -> "TextSummary":
        """A stock summary, with some notes."""
        safe = cls()
        for table in summary.tables:
            table.__class__ = TextTable
            safe.tables.append(table)
        lines = [line for note in notes for line in textwrap.wrap(note, _WIDTH)]
        safe.extra_txt = "\n".join(lines) or None
        return safe

    def _with_notes(self, escape: Callable[[str], str]) -> Any:
        plain = Summary()
        lines = map(escape, (self.extra_txt or "").splitlines())
        plain.tables, plain.extra_txt = self.tables, "\n".join(lines) or None
        return plain

    def as_html(self) -> str:
        return self._with_notes(html.escape).as_html()

    def as_latex(self) -> str:
        return self._with_notes(lambda text: text.translate(_LATEX)).as_latex()

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in table.data]
        rows += [[note] for note in (self.extra_txt or "").splitlines()]
        width = max(map(len, rows))
        fields = [[_csv_field(str(cell)) for cell in row] for row in rows]
        return "\n".join(",".join(row + [""] * (width - len(row))) for row in fields)


class Table(NamedTuple):
    """Rows of text, an alignment letter for each column, and an optional header."""

    rows: list[list[str]]
    align: str
    header: list[str] | None = None

    def _all_rows(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._all_rows(), strict=True)]

    def width(self) -> int:
        return sum(self._widths()) + 2 * (len(self.align) - 1)

    def text(self, width: int) -> list[str]:
        widths, right = self._widths(), self.align.count("r")
        spare = [len(part) for part in np.array_split(range(width - self.width()), right)]
        lines = []
        for row in self._all_rows():
            extra = iter(spare)
            cells = [
                cell.ljust(size) if align == "l" else cell.rjust(size + next(extra))
                for cell, size, align in zip(row, widths, self.align, strict=True)
            ]
            lines.append("  ".join(cells))
        return lines if self.header is None else [lines[0], "-" * width, *lines[1:]]

    def html(self, caption: str | None) -> str:
        lines = ['<table class="simpletable">']
        if caption:
            lines.append(f"<caption>{html.escape(caption)}</caption>")
        for row in self._all_rows():
            tags = ["th" if row is self.header or a == "l" else "td" for a in self.align]
            cells = (f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, row, strict=True))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def latex(self) -> str:
        rows = [
            " & ".join(c.translate(_LATEX) for c in r) + r" \\" for r in self._all_rows()
        ]
        if self.header is not None:
            rows.insert(1, r"\midrule")
        start = rf"\begin{{tabular}}{{{self.align}}}"
        return "\n".join([start, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])


def _number(value: float, decimals: int) -> str:
    if value and not 10.0 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.3g}"
    return f"{value:.{decimals}f}"


def coefficient_table(
    names: Sequence[str],
    values: FloatArray,
    alpha: float,
    df: int | None,
    title: str = "coef",
) -> Table:
    """Rows of estimate, standard error, statistic, p-value, lower and upper limit."""
    z = "z" if df is None else "t"
    header = ["", title, "std err", z, f"P>|{z}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [name, _number(b, 4), _number(se, 3), f"{t:.3f}", f"{p:.3f}"]
        + [_number(limit, 3) for limit in limits]
        for name, (b, se, t, p, *limits) in zip(names, values, strict=True)
    ]
    return Table(rows, "lrrrrrr", header)


def facts_table(left: dict[str, object], right: dict[str, object]) -> Table:
    """Two columns of named values, side by side."""
    rows = zip(left.items(), right.items(), strict=True)
    return Table([[f"{a}:", str(b), f" {c}:", str(d)] for (a, b), (c, d) in rows], "lrlr")


class Report(TextSummary):
    """A summary in this package's own layout."""

    def __init__(self, title: str, parts: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._title, self._parts = title, parts
        self.tables = [
            TextTable(
                [row[1:] for row in part.rows],
                part.header and part.header[1:],
                [row[0] for row in part.rows],
            )
            for part in parts
        ]
        self.extra_txt = "\n".join(notes)

    def as_text(self) -> str:
        width = max(_WIDTH, *(part.width() for part in self._parts))
        lines = [self._title.center(width).rstrip(), "=" * width]
        for part in self._parts:
            lines += [*part.text(width), "=" * width]
        for note in self.extra_txt.splitlines():
            prose = not note.startswith(" ")
            lines += textwrap.wrap(note, width, subsequent_indent="  ") if prose else [note]
        return "\n".join(lines)

    def as_html(self) -> str:
        captions = [self._title, *[None] * (len(self._parts) - 1)]
        parts = [part.html(c) for part, c in zip(self._parts, captions, strict=True)]
        if self.extra_txt:
            notes = html.escape(self.extra_txt)
            parts.append(f'<pre style="white-space: pre-wrap">{notes}</pre>')
        return "\n".join(parts)

    def as_latex(self) -> str:
        title = rf"\textbf{{{self._title.translate(_LATEX)}}}"
        body = "\n\n\\medskip\n".join([title, *(part.latex() for part in self._parts)])
        notes = [note.translate(_LATEX) for note in self.extra_txt.splitlines()]
        return "\n\n".join([f"\\begin{{center}}\n{body}\n\\end{{center}}", *notes])
