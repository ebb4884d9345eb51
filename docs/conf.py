"""The site's configuration; ``make docs`` builds it."""

import inspect

from docutils import nodes
from sphinx import addnodes

import torchpic

project = "torchpic"
release = torchpic.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"torchpic {release}"
html_show_copyright = False
html_copy_source = False
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "exclude-members": "set_fit_request, set_score_request"}
autodoc_member_order = "bysource"
# Lightning's hooks and torch's methods would bring their own manuals along.
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

MODULES = [torchpic, *filter(inspect.ismodule, (getattr(torchpic, name) for name in dir(torchpic)))]
HOMES = {name: module.__name__ for module in MODULES for name in getattr(module, "__all__", ())}


def link_public_names(app, doctree):
    """Make each name in api.md a link to its docstring, which plain Markdown cannot say."""
    if app.env.docname != "api":
        return
    for row in doctree.findall(nodes.row):
        for literal in list(row[0].findall(nodes.literal)):
            name = literal.astext()
            if name in HOMES:
                target = f"{HOMES[name]}.{name}"
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
                link += literal.deepcopy()
                literal.replace_self(link)


def setup(app):
    app.connect("doctree-read", link_public_names)
