"""The site that ./run docs builds. It loads nothing from the network."""

project = "drccmdp-gym"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors = 3
autodoc_typehints, autodoc_preserve_defaults = "none", True
napoleon_use_ivar = True


def _is_internal(app, what, name, member, skip, options):
    """A method is public if it has an example."""
    return skip or "Example:" not in (getattr(member, "__doc__", None) or "")


def setup(app):
    app.connect("autodoc-skip-member", _is_internal)
