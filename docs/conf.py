"""The site's configuration; ``make docs`` builds it."""

import dataclasses
import enum
import inspect
import re

from docutils import nodes
from sphinx import addnodes

import torchpic

project = "torchpic"
release = torchpic.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"torchpic {release}"
# Small enough for lines of 100 characters.
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
myst_heading_anchors = 3
# Flags and quoted values in docstrings must stay as they are typed.
smartquotes = False

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

MODULES = [torchpic, *filter(inspect.ismodule, (getattr(torchpic, name) for name in dir(torchpic)))]
HOMES = {name: module.__name__ for module in MODULES for name in getattr(module, "__all__", ())}
HOOK = re.compile(r"(on|configure)_\w+|\w+_(step|dataloader|extra_state)|setup|teardown")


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


def skip_foreign_members(app, what, name, member, skip, options):
    """Leave out what a class has from torch, Lightning or scikit-learn, and the hooks for them."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    ours = (getattr(function, "__module__", None) or "").startswith("torchpic")
    return skip or not ours or bool(HOOK.fullmatch(name))


def hide_constructors_of_results(app, what, name, member, options, signature, returns):
    """Nobody builds a result by hand, and its fields are listed as attributes."""
    if dataclasses.is_dataclass(member) and "Attributes:" in member.__doc__:
        return "", None
    return None


def complete_classes(app, what, name, member, options, lines):
    """Add what a class's docstring leaves unsaid: an enum's values, and a public base."""
    if isinstance(member, enum.EnumType):
        lines += ["", "A string: " + ", ".join(f'``"{item.value}"``' for item in member) + "."]
    for base in getattr(member, "__bases__", ()):
        if base.__name__ in HOMES:
            lines += ["", f"It also has all of :class:`{base.__name__}`."]


def setup(app):
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-skip-member", skip_foreign_members)
    app.connect("autodoc-process-signature", hide_constructors_of_results)
    app.connect("autodoc-process-docstring", complete_classes)
