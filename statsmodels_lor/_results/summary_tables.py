"""The layout of this package's summaries."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._compat.text_tables import LATEX, WIDTH, TextSummary, TextTable, wrapped
from .._data import storage
from .._messages import label
from .._typing import DegreesOfFreedom, FloatArray, State


class Table(NamedTuple):
    """Rows of text, an alignment letter for each column, and an optional header."""

    rows: list[list[str]]
    align: str
    header: list[str] | None = None

    def with_column(self, title: str, cells: Sequence[str]) -> "Table":
        """Return the table with one more right-aligned column."""
        rows = [[*row, cell] for row, cell in zip(self.rows, cells, strict=True)]
        return Table(rows, self.align + "r", [*(self.header or []), title])

    def _all_rows(self) -> list[list[str]]:
        return self.rows if self.header is None else [self.header, *self.rows]

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._all_rows(), strict=True)]

    def width(self) -> int:
        """Return the fewest characters that a line of the table needs."""
        return sum(self._widths()) + 2 * (len(self.align) - 1)

    def text(self, width: int) -> list[str]:
        """Return the table's lines, with the right-aligned columns padded to a width."""
        widths = self._widths()
        n_right = self.align.count("r")
        padding = [len(p) for p in np.array_split(range(width - self.width()), n_right)]
        lines = []
        for row in self._all_rows():
            extra = iter(padding)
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
            " & ".join(c.translate(LATEX) for c in r) + r" \\" for r in self._all_rows()
        ]
        if self.header is not None:
            rows.insert(1, r"\midrule")
        start = rf"\begin{{tabular}}{{{self.align}}}"
        return "\n".join([start, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])


def _number(value: float, decimals: int) -> str:
    """Format a number with fixed decimals, or three digits if it is tiny or huge."""
    if value and not 10.0 ** (1 - decimals) <= abs(value) < 1e5:
        return f"{value:.3g}"
    return f"{value:.{decimals}f}"


def coefficient_table(
    names: Sequence[str],
    values: FloatArray,
    alpha: float,
    df: DegreesOfFreedom,
    title: str = "coef",
) -> Table:
    """Tabulate rows of estimate, standard error, statistic, p-value and two limits.

    Degrees of freedom that differ by row get a column. None means z tests.
    """
    z = "z" if df is None else "t"
    header = ["", title, "std err", z, f"P>|{z}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [name, _number(b, 4), _number(se, 3), f"{t:.3f}", f"{p:.3f}"]
        + [_number(limit, 3) for limit in limits]
        for name, (b, se, t, p, *limits) in zip(names, values, strict=True)
    ]
    if isinstance(df, np.ndarray):
        header.insert(4, "df")
        for row, value in zip(rows, df, strict=True):
            row.insert(4, f"{value:.1f}")
    return Table(rows, "l" + "r" * (len(header) - 1), header)


def estimates_table(frame: pd.DataFrame, alpha: float, alternative: str) -> Table:
    """Tabulate a ``summary_frame`` of estimates, with a column for each index level."""
    titles = {"predicted": "estimate", "se": "std err", "df": "df", "pvalue": "p-value"}
    tail = alpha / 2 if alternative == "two-sided" else alpha
    titles["ci_lower"] = f"[{0 if alternative == 'smaller' else tail:g}"
    titles["ci_upper"] = f"{1 if alternative == 'larger' else 1 - tail:g}]"
    formats = {"df": "{:.1f}".format, "pvalue": "{:.3g}".format}
    index = frame.index
    columns = [name for name in titles if name in frame]
    cells = [list(map(label, index.get_level_values(i))) for i in range(index.nlevels)]
    cells += [list(map(formats.get(c, lambda v: _number(v, 4)), frame[c])) for c in columns]
    names = ["" if name is None else label(name) for name in index.names]
    align = "l" * len(names) + "r" * len(columns)
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Table(rows, align, names + [titles[name] for name in columns])


def facts_table(left: dict[str, object], right: dict[str, object]) -> Table:
    """Tabulate two columns of named values, side by side."""
    rows = zip(left.items(), right.items(), strict=True)
    return Table([[f"{a}:", str(b), f" {c}:", str(d)] for (a, b), (c, d) in rows], "lrlr")


class Report(TextSummary):
    """A summary in this package's own layout."""

    def __init__(self, title: str, parts: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._title = title
        self._parts = parts
        self.tables = [
            TextTable(
                [row[1:] for row in part.rows],
                part.header and part.header[1:],
                [row[0] for row in part.rows],
            )
            for part in parts
        ]
        for table, part in zip(self.tables, parts, strict=True):
            if part.header and part.header[0]:
                table[0][0].data = part.header[0]
        self.extra_txt = "\n".join(notes)

    def __getstate__(self) -> State:
        return storage.stamp(**vars(self) | {"_parts": list(map(tuple, self._parts))})

    def __setstate__(self, state: State) -> None:
        self.__dict__.update(storage.unstamped(state))
        self._parts = [Table(*part) for part in state["_parts"]]

    def as_text(self) -> str:
        width = max(WIDTH, *(part.width() for part in self._parts))
        lines = [self._title.center(width).rstrip(), "=" * width]
        for part in self._parts:
            lines += [*part.text(width), "=" * width]
        for note in self.extra_txt.splitlines():
            lines += wrapped(note, width)
        return "\n".join(lines)

    def as_html(self) -> str:
        captions = [self._title, *[None] * (len(self._parts) - 1)]
        parts = [part.html(c) for part, c in zip(self._parts, captions, strict=True)]
        if self.extra_txt:
            notes = html.escape(self.extra_txt)
            parts.append(f'<pre style="white-space: pre-wrap">{notes}</pre>')
        return "\n".join(parts)

    def as_latex(self) -> str:
        title = rf"\textbf{{{self._title.translate(LATEX)}}}"
        body = "\n\n\\medskip\n".join([title, *(part.latex() for part in self._parts)])
        notes = [note.translate(LATEX) for note in self.extra_txt.splitlines()]
        return "\n\n".join([f"\\begin{{center}}\n{body}\n\\end{{center}}", *notes])
