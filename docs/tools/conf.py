"""The settings of Sphinx. The site loads nothing from the network, and neither does its build."""

import inspect

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import mphsparse

project = "mphsparse"
release = mphsparse.__version__
copyright = "the mphsparse developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quotes in docstrings are those of Python strings

default_role = "literal"  # docstrings mark code with single backticks
autosummary_generate = False  # sources.py writes the pages
autodoc_typehints = "none"  # docstrings give the types in words
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mphsparse {release}"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_sphinx = False


def _hide_private_constructors(
    app: Sphinx, what: str, name: str, thing: object, options: object, signature: str | None, returns: str | None
) -> tuple[str, None] | None:
    """Users do not construct results, whose arguments are private."""
    is_result = inspect.isclass(thing) and issubclass(thing, mphsparse.Result)
    if is_result or (what == "class" and signature and ("(_" in signature or ", _" in signature)):
        return "", None
    return None


def _link_classes_only(app: Sphinx, page: nodes.document) -> None:
    """In a type such as "ndarray of shape (n,)", a word in lower case does not mean the attribute of that name."""
    for link in list(page.findall(addnodes.pending_xref)):
        is_type = link.get("refdomain") == "py" and link["reftype"] == "class"
        if is_type and link["reftarget"].islower():
            link.replace_self(link.children)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _link_classes_only)
    app.connect("autodoc-process-signature", _hide_private_constructors)
