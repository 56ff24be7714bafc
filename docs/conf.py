"""Sphinx's settings for the site that scripts/docs builds."""

project = "fbjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "fbjax"
default_role = "code"
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True
