"""The manual as a site: `sphinx-build -W docs build/site`.

The pages are plain Markdown, so that they read well in the repository. What only the site needs is
added as they are read: the navigation from the lists in index.md, and the docstrings under the
names in api.md.
"""

import re

import carmajax

project, release, copyright = "carmajax", carmajax.__version__, "2026, the carmajax developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme, html_title = "furo", "carmajax"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["mermaid"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"  # the docstrings give the shapes
autodoc_preserve_defaults = True
# Several names may share a description, so both kinds of section stay plain lists.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"


def sections(text):
    """Each section's title, and its text."""
    return re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", text, re.S | re.M)


def navigation(index):
    for title, body in sections(index):
        pages = re.findall(r"^- \[[^]]*\]\(([\w-]+)\.md\)", body, re.M)
        if pages:
            yield "\n".join(["```{toctree}", ":hidden:", f":caption: {title}", *pages, "```"])


def entry(name):
    """The directive for a public name, or for the dotted path of a type that is only returned."""
    kind = "autoclass" if name.rpartition(".")[2][0].isupper() else "autofunction"
    members = "\n   :members:\n   :inherited-members: tuple, dict, Module" * (kind == "autoclass")
    return f"```{{eval-rst}}\n.. {kind}:: carmajax.{name}{members}\n```"


def with_docstrings(reference):
    parts = [reference.partition("\n## ")[0]]
    for title, body in sections(reference):
        names = re.findall(r"`(?:cj|carmajax)\.([\w.]+)`", body)
        parts += [f"## {title}\n{body}", *map(entry, names)]
    return "\n\n".join(parts)


def complete(app, page, source):
    if page == "index":
        source[0] = "\n\n".join([source[0], *navigation(source[0])])
    elif page == "api":
        source[0] = with_docstrings(source[0])


def plain_bars(app, kind, name, item, options, lines):
    """In the docstrings |x| is an absolute value, which reStructuredText reads as a macro."""
    lines[:] = [x if ">>>" in x else x.replace("|", r"\|") for x in lines]


def setup(app):
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", plain_bars)
