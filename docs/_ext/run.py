"""The ``run`` directive: show Python code, execute it, and show what it produced.

The blocks of a page share a namespace. An error or a warning fails the build, unless
the block has ``:faulty:``, in which case it is shown.
"""

import ast
import contextlib
import html
import io
import textwrap
import warnings
from pathlib import Path
from typing import Any, ClassVar

import matplotlib
import pandas as pd
from docutils import nodes
from docutils.parsers.rst import directives
from matplotlib import pyplot
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from statsmodels.stats.contrast import WaldTestResults

matplotlib.use("agg")
NAMESPACES: dict[str, dict[str, Any]] = {}


def execute(code: str, namespace: dict[str, Any]) -> Any:
    """Run code, and return the value of a closing expression."""
    tree = ast.parse(code)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "<example>", "exec"), namespace)
    if isinstance(last, ast.Expr):
        return eval(compile(ast.Expression(last.value), "<example>", "eval"), namespace)
    return None


def as_table(value: Any) -> str | None:
    """A value as a notebook would show it, if that is as a table."""
    if isinstance(value, WaldTestResults):
        value = value.table
    if isinstance(value, pd.Series):
        value = value.to_frame(value.name or "")
    if isinstance(value, pd.DataFrame) and ";" in str(value.columns.name):
        # The description of a contrast reads better above its table.
        table = value.rename_axis(columns=None).to_html()
        return f"<p>{html.escape(value.columns.name)}</p>{table}"
    if hasattr(value, "savefig") or not hasattr(value, "_repr_html_"):
        return None
    return value._repr_html_()


class Run(SphinxDirective):
    has_content = True
    option_spec: ClassVar = {"faulty": directives.flag, "alt": directives.unchanged}

    def run(self) -> list[nodes.Node]:
        code, printed, value = "\n".join(self.content), io.StringIO(), None
        namespace = NAMESPACES.setdefault(self.env.docname, {"__name__": "example"})
        faulty = "faulty" in self.options
        with (
            contextlib.redirect_stdout(printed),
            warnings.catch_warnings(record=True) as seen,
        ):
            warnings.simplefilter("default" if faulty else "error")
            warnings.simplefilter("ignore", DeprecationWarning)
            try:
                value = execute(code, namespace)
            except Exception as error:
                if not faulty:
                    raise
                print(textwrap.fill(f"{type(error).__name__}: {error}", 80))
            for warning in seen:
                print(textwrap.fill(f"{warning.category.__name__}: {warning.message}", 80))
        shown: list[nodes.Node] = [nodes.literal_block(code, code, language="python")]
        table = as_table(value)
        if hasattr(value, "savefig"):
            name = f"_build/figures/{self.env.docname}-{self.lineno}.png"
            path = Path(self.env.srcdir, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            value.savefig(path, dpi=100)
            pyplot.close(value)
            shown.append(nodes.image(uri=f"/{name}", alt=self.options.get("alt", "A plot")))
        elif value is not None and table is None:
            print(value, file=printed)
        if output := printed.getvalue().rstrip():
            shown.append(nodes.literal_block(output, output, language="none"))
        if table is not None:
            page = f'<div class="example-output">{table}</div>'
            shown.append(nodes.raw("", page, format="html"))
        return shown


def setup(app: Sphinx) -> None:
    app.add_directive("run", Run)
