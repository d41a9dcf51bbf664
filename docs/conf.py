"""Sphinx's settings. The source is the whole repository, so links work there and in the site."""

import re
import shutil
from pathlib import Path

import click
from sphinx.errors import SphinxError

import gdcdist
from gdcdist._cli import main

project, release = "gdcdist", gdcdist.__version__
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", "gdcdist"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
smartquotes = False  # They would make a dash of a flag's two hyphens.
nb_execution_mode = "off"  # The tests run the notebooks.
autodoc_typehints, autodoc_member_order = "none", "bysource"
default_role = "py:obj"
# Arguments that share a description stay together.
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False
toc_object_entries_show_parents = "hide"


def _complete(app, page, source):
    """The tables of pages are the navigation, and the commands describe themselves."""
    if page in ("README", "docs/notebooks"):
        pages = re.findall(r"^\| \[.*?\]\((.*?)\)", source[0], re.MULTILINE)
        source[0] += "\n".join(["\n```{toctree}\n:hidden:\n", *pages, "```\n"])
    if page == "docs/commands":
        parent = click.Context(
            main, info_name="gdcdist", terminal_width=84, **main.context_settings
        )
        for name, command in main.commands.items():
            text = command.get_help(click.Context(command, parent, name))
            source[0] += f"\n## {name}\n\n```text\n{text}\n```\n"


def _require_public_names(app, env):
    modules = gdcdist, gdcdist.plots, gdcdist.pvalues, gdcdist.theory
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    if lacking := names - env.get_domain("py").objects.keys():
        raise SphinxError(f"docs/api.md lacks {sorted(lacking)}.")


def _add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _complete)
    app.connect("env-check-consistency", _require_public_names)
    app.connect("build-finished", _add_index)
