"""statsmodels' tables and summaries, with users' labels kept as text in every format."""

import copy
import html
import re
import textwrap
from collections.abc import Callable
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

#: The width, in characters, to which a summary's notes are wrapped.
WIDTH = 78
#: For ``str.translate``: escapes the characters that are special in LaTeX.
LATEX = str.maketrans(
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
    """Quote text so that a spreadsheet reads it as one cell, and never as a formula."""
    text = text.strip(" ")
    number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+|inf)(e[-+]?\d+)?", text)
    if text.lstrip().startswith(("=", "+", "-", "@")) and not number:
        text = f"'{text}"
    quoted = any(mark in text for mark in (separator, *'",;\t\r\n'))
    return '"' + text.replace('"', '""') + '"' if quoted else text


class TextTable(SimpleTable):
    """A statsmodels table whose cells stay text in HTML, LaTeX and CSV."""

    def _escaped(self, escape: Callable[[str], str]) -> Any:
        """Return a ``SimpleTable`` copy, with ``escape`` applied to its title and cells."""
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
        plain = self._escaped(lambda text: text.translate(LATEX))
        return plain.as_latex_tabular(center, **{"replacements": {}} | fmt_dict)

    def as_csv(self, **fmt_dict: Any) -> str:
        separator = fmt_dict.get("colsep", ",")
        plain = self._escaped(lambda text: _csv_field(text, separator))
        plain.title = ""
        return plain.as_csv(**{"colwidths": 0, "header": "%s", "stub": "%s"} | fmt_dict)


def restyled(template: SimpleTable, table: SimpleTable) -> SimpleTable:
    """Rebuild ``table``, with its header and stubs, in the text format of ``template``."""
    header, *rows = table.data
    cells, stubs = [row[1:] for row in rows], [row[0] for row in rows]
    return SimpleTable(cells, header[1:], stubs, txt_fmt=template.output_formats["txt"])


def wrapped(note: str, width: int) -> list[str]:
    """Wrap a note into lines. One that starts with a space is a table row, kept whole."""
    prose = not note.startswith(" ")
    return textwrap.wrap(note, width, subsequent_indent="  ") if prose else [note]


class TextSummary(Summary):
    """A statsmodels ``Summary`` whose tables and notes stay text in every format."""

    @classmethod
    def of(cls, summary: Any, notes: list[str]) -> "TextSummary":
        """Build one from a statsmodels summary, taking over its tables, with notes."""
        safe = cls()
        for table in summary.tables:
            table.__class__ = TextTable
            safe.tables.append(table)
        lines = [line for note in notes for line in wrapped(note, WIDTH)]
        safe.extra_txt = "\n".join(lines) or None
        return safe

    def _with_notes(self, escape: Callable[[str], str]) -> Any:
        """Return a ``Summary`` of the same tables, with ``escape`` applied to the notes."""
        plain = Summary()
        lines = map(escape, (self.extra_txt or "").splitlines())
        plain.tables, plain.extra_txt = self.tables, "\n".join(lines) or None
        return plain

    def as_html(self) -> str:
        return self._with_notes(html.escape).as_html()

    def as_latex(self) -> str:
        return self._with_notes(lambda text: text.translate(LATEX)).as_latex()

    def as_csv(self) -> str:
        rows = [row for table in self.tables for row in table.data]
        rows += [[note] for note in (self.extra_txt or "").splitlines()]
        width = max(map(len, rows))
        fields = [[_csv_field(str(cell)) for cell in row] for row in rows]
        return "\n".join(",".join(row + [""] * (width - len(row))) for row in fields)
