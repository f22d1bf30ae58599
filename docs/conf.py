"""Sphinx's settings: `make docs` writes the manual to build/manual.

The source folder is the whole clone, so that a link that works between the Markdown files and
notebooks works in the manual too. Nothing is fetched, at build time or by the reader's browser.
"""

import sys
from pathlib import Path

import pymc_iot

sys.path.insert(0, str(Path(__file__).parent / "_manual"))

project = "pymc_iot"
release = pymc_iot.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "out", "**/.ipynb_checkpoints"]
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "numpydoc",
    "myst_nb",
    "sphinx_copybutton",
    "manual",
]

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types in words.
autosummary_generate = False
numpydoc_show_class_members = False
maximum_signature_line_length = 88

nb_execution_mode = "off"  # The tests run the notebooks.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # "$5 and $6" is money.
myst_heading_anchors = 4
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = html_copy_source = False
templates_path = ["_manual/templates"]
html_sidebars = {"**": ["contents.html"]}
html_additional_pages = {"index": "redirect.html"}
html_theme_options = {"navbar_center": [], "footer_start": [], "footer_end": []}
