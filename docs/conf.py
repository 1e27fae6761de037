"""Sphinx's settings. Build with: sphinx-build --fail-on-warning docs build/manual"""

import spatialpanel

project = "spatialpanel"
author = "The spatialpanel developers"
copyright = author
release = spatialpanel.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = project
