"""The configuration of the site. The README gives the command that builds it."""

import cml

project = "cml-toolkit"
release = cml.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: curled quotes would spoil the prime of a transpose

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"index": []}
html_theme_options = {"show_toc_level": 2, "footer_start": [], "footer_end": []}


def link_short_name(app, env, node, text):
    """Link `Limits` or `fit` from any module, if only one documented object has that name."""
    if node.get("refdomain") != "py":
        return None
    python = env.get_domain("py")
    found = [
        name for name, entry in python.objects.items() if name.endswith(f".{node['reftarget']}") and not entry.aliased
    ]
    if len(found) != 1:
        return None
    return python.resolve_xref(env, node.get("refdoc", ""), app.builder, "obj", found[0], node, text)


def setup(app):
    app.connect("missing-reference", link_short_name)
