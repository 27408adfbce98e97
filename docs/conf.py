"""Sphinx settings.

The pages are plain Markdown, so that a code host can show them, and already hold the output
of their examples (see ``refresh.py``). `adapt_page` adds what only Sphinx needs.
"""

import re

from sphinx.application import Sphinx

import statsmodels_lor

project = "statsmodels-lor"
copyright = "the statsmodels-lor developers"
release = statsmodels_lor.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx-mathjax-offline",
    "myst_parser",
    "numpydoc",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
myst_heading_anchors = 4
myst_fence_as_directive = ["math"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["layout.css"]
html_show_sourcelink = False
# The other pages need the room for code and tables.
html_theme_options = {
    "secondary_sidebar_items": {"api": ["page-toc"], "method": ["page-toc"]}
}

#: In these pages, each list item that starts with a link is an entry of the site's menu.
CONTENTS_PAGES = ("index", "start", "guide", "reference", "evidence")


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Translate a page's inline formulas, and turn a list of contents into a menu."""
    source[0] = re.sub(r"\$(`[^`]+`)\$", r"{math}\1", source[0])
    if name in CONTENTS_PAGES:
        pages = re.findall(r"^- \[[^]]+\]\(([\w/]+)\.(?:md|rst)\)", source[0], re.MULTILINE)
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", "", *pages, "```"])


def setup(app: Sphinx) -> None:
    app.connect("source-read", adapt_page)
