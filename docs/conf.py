"""Sphinx configuration: python -m sphinx -W docs docs/_build."""

project = "skrand"
copyright = "the skrand contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = "skrand"
html_theme_options = {"header_links_before_dropdown": 5}
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
