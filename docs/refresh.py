"""Run the manual's examples, and write their output, tables and figures into its pages.

    python docs/refresh.py                  # every page, and the README
    python docs/refresh.py docs/data.md     # only the named pages
    python docs/refresh.py --check          # change nothing; fail if a page is out of date

Every ``python`` block runs, and the blocks of a page share a namespace. What a block
prints, and the value of its last line, go between the comments ``output`` and ``end`` below
it. A warning or an error is a failure, unless that comment is ``output: faulty``. The
comment ``table: results/name.csv`` is followed by that file as a table.
"""

import argparse
import ast
import contextlib
import csv
import difflib
import io
import os
import re
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from PIL import Image
from statsmodels.stats.contrast import WaldTestResults

import statsmodels_lor as lor
from statsmodels_lor._support.features import REFUSALS

DOCS = Path(__file__).resolve().parent
FIGURES = DOCS / "figures"
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n<!-- output(?P<faulty>: faulty)? -->\n(?P<old>.*?)^<!-- end -->\n)?"
    r"|^<!-- table: (?P<table>\S+) -->\n.*?^<!-- end -->\n",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]?\d+)?|-?\d+e[-+]?\d+")


def markdown_table(rows: Iterable[Iterable[Any]]) -> str:
    """Return rows as a table, with the first as its header and numbers to the right."""
    cells = [[re.sub(r"(\||<(?=[a-z]))", r"\\\1", str(c)) for c in row] for row in rows]
    numeric = [
        all(re.match(r"[-\d.]+(e[-+]\d+)?\b(?! [a-z])|inf$|$", c) for c in column[1:])
        for column in zip(*cells, strict=True)
    ]
    cells.insert(1, ["---:" if right else "---" for right in numeric])
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def frame_table(frame: pd.DataFrame) -> str:
    """Return a data frame as a table, with any description of a contrast above it."""

    def cell(value: Any) -> str:
        if isinstance(value, tuple):
            return ", ".join(map(cell, value))
        if not isinstance(value, float | np.floating):
            return str(value).replace("*", r"\*")
        return (
            ""
            if np.isnan(value)
            else f"{value:.4g}"
            if abs(value) < 1e4
            else f"{value:.0f}"
        )

    header = [*(name or "" for name in frame.index.names), *frame.columns]
    rows = [
        [*(key if frame.index.nlevels > 1 else [key]), *values]
        for key, *values in frame.itertuples()
    ]
    table = markdown_table(map(cell, row) for row in [header, *rows])
    return f"{frame.columns.name}\n\n{table}" if ";" in str(frame.columns.name) else table


def stored_table(name: str) -> str:
    """Return a file of results, or the options that the code refuses, as a table."""
    if name != "refusals":
        with (DOCS / name).open(encoding="utf-8", newline="") as file:
            return markdown_table(csv.reader(file))
    rows = [["A fit with", "Refuses", "Because", "What to do", "Error"]]
    for refusal in REFUSALS:
        refused = "; ".join(feature.value for feature in refusal.refused)
        words = refusal.reason, refusal.way_out, refusal.error.__name__
        rows.append([refusal.given.value, refused, *words])
    return markdown_table(rows)


def execute(code: str, namespace: dict[str, Any], faulty: bool) -> tuple[str, Any]:
    """Run a block. Return what it printed, and the value of a closing expression."""
    tree, printed, value = ast.parse(code), io.StringIO(), None
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("default" if faulty else "error")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            exec(compile(tree, "<example>", "exec"), namespace)
            if isinstance(last, ast.Expr):
                value = eval(
                    compile(ast.Expression(last.value), "<example>", "eval"), namespace
                )
            if isinstance(value, lor.Estimates) and not isinstance(
                value, lor.PooledResults
            ):
                value = value.summary_frame()
        except Exception as error:
            if not faulty:
                error.add_note(code)
                raise
            print(textwrap.fill(f"{type(error).__name__}: {error}", 88))
        for warning in seen:
            print(textwrap.fill(f"{warning.category.__name__}: {warning.message}", 88))
    return printed.getvalue(), value


def figure_contents(figure: Any) -> str:
    """Describe what a figure shows, in a way that does not depend on how it is drawn."""
    parts = []
    for ax in figure.axes:
        parts += [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        parts += [text.get_text() for text in ax.texts]
        drawn = [line.get_xydata() for line in ax.lines]
        drawn += [path.vertices for group in ax.collections for path in group.get_paths()]
        drawn += [bar.get_bbox().get_points() for bar in ax.patches]
        drawn += [np.ma.filled(image.get_array(), 0) for image in ax.images]
        parts.append(f"{sum(np.nansum(np.abs(values)) for values in drawn):.4e}")
    return "\n".join(parts)


def agree(old: str, new: str) -> bool:
    """Tell whether two texts differ at most in the last digits of their decimals.

    A number printed in full counts to six digits, which is the tolerance of a fit.
    """

    def close(first: str, second: str) -> bool:
        digits, _, power = first.partition("e")
        last_digit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        allowed = max(1.01 * last_digit, 1e-6 * abs(float(first)), 1e-12)
        return abs(float(first) - float(second)) <= allowed

    words = [NUMBER.sub("#", text).split() for text in (old, new)]
    return words[0] == words[1] and all(map(close, *map(NUMBER.findall, (old, new))))


class Page:
    """A page of the manual, and the state of its examples as they run."""

    def __init__(self, path: Path, check: bool) -> None:
        self.path = path
        self.check = check
        self.namespace: dict[str, Any] = {"__name__": "example"}
        self.figures: list[Path] = []
        self.problems: list[str] = []

    def figure(self, figure: Any, old_output: str) -> str:
        """Save a figure if it has changed, and return its link."""
        path = FIGURES / f"{self.path.stem.lower()}-{len(self.figures) + 1}.png"
        self.figures.append(path)
        contents = figure_contents(figure)
        if not (path.exists() and agree(Image.open(path).info["Comment"], contents)):
            self.problems.append(f"{path.name} is out of date.")
            if not self.check:
                figure.savefig(path, dpi=90, metadata={"Comment": contents})
        pyplot.close(figure)
        described = re.search(r"!\[(.*?)\]\(", old_output)
        link = Path(os.path.relpath(path, self.path.parent)).as_posix()
        return f"![{described[1] if described else 'The plot'}]({link})"

    def renewed(self, block: re.Match[str]) -> str:
        """Return an example with its output, or a table, as it should stand."""
        if name := block["table"]:
            return f"<!-- table: {name} -->\n\n{stored_table(name)}\n\n<!-- end -->\n"
        printed, value = execute(block["code"], self.namespace, bool(block["faulty"]))
        if isinstance(value, WaldTestResults):
            value = value.table
        if isinstance(value, pd.Series):
            value = value.to_frame(value.name or "")
        parts = []
        if isinstance(value, pd.DataFrame):
            parts.append(frame_table(value))
        elif hasattr(value, "savefig"):
            parts.append(self.figure(value, block["old"] or ""))
        elif value is not None:
            printed += str(value)
        # statsmodels' own summaries give the date and the time.
        stamp = r"(Date: +\w+, \d+ \w+ \d+|Time: +[\d:]+)"
        printed = re.sub(stamp, lambda found: " " * len(found[0]), printed)
        if printed := "\n".join(line.rstrip() for line in printed.splitlines()).strip("\n"):
            parts.insert(0, f"```text\n{printed}\n```")
        code = f"```python\n{block['code']}```\n"
        comment = f"<!-- output{block['faulty'] or ''} -->"
        return (
            code + "\n" + "\n\n".join([comment, *parts, "<!-- end -->\n"])
            if parts
            else code
        )

    def refresh(self) -> None:
        """Run the page, note what is out of date, and unless checking, rewrite that."""

        def replace(block: re.Match[str]) -> str:
            old, new = block[0], self.renewed(block)
            if agree(old, new):
                return old
            changes = difflib.unified_diff(
                old.splitlines(), new.splitlines(), lineterm="", n=1
            )
            self.problems.append("\n".join(changes))
            return new

        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = BLOCK.sub(replace, self.path.read_text(encoding="utf-8"))
        if self.problems and not self.check:
            self.path.write_text(text, encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    matplotlib.use("agg")
    lor.show_progress(False)
    pd.set_option("display.precision", 4, "display.width", 100, "display.max_columns", 20)
    everything = [DOCS.parent / "README.md", *DOCS.glob("*.md"), *DOCS.glob("studies/*.md")]
    pages = [Page(path.resolve(), options.check) for path in options.pages or everything]
    for page in pages:
        page.refresh()
        if page.problems:
            print(
                f"{page.path.name} was out of date.",
                *page.problems * options.check,
                sep="\n",
            )
    shown = {path for page in pages for path in page.figures}
    unused = set() if options.pages else set(FIGURES.glob("*.png")) - shown
    for path in unused:
        print(f"No page shows {path.name}.")
        if not options.check:
            path.unlink()
    return int(options.check and (bool(unused) or any(page.problems for page in pages)))


if __name__ == "__main__":
    sys.exit(main())
