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
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "numpydoc", "run"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}
numpydoc_show_class_members = False
html_theme = "alabaster"
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}
