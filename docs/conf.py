"""Sphinx settings."""

import sys
from pathlib import Path

import pandas as pd

import statsmodels_lor

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
pd.set_option("display.precision", 4, "display.width", 100, "display.max_columns", 20)

project = "statsmodels-lor"
copyright = "the statsmodels-lor developers"
release = statsmodels_lor.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx-mathjax-offline",
    "numpydoc",
    "run",
    "support",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["output.css"]
html_show_sourcelink = False
# The other pages need the room for code and tables.
html_theme_options = {
    "secondary_sidebar_items": {"api": ["page-toc"], "method": ["page-toc"]}
}
