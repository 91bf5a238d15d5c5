"""Sphinx configuration: python -m sphinx -W docs docs/_build."""

project = "skrand"
copyright = "the skrand contributors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = "skrand"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_sourcelink = False
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
