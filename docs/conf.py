"""Sphinx's settings. Its source is the whole repository, so that the same links work in both."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

ROOT = Path(__file__).parent.parent

project = html_title = "jlrp"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_external_toc"]
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb", "out/api/*.rst"]
exclude_patterns = [".*", "out/site"]
external_toc_path = "docs/toc.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they hold their outputs, and `make notebooks` checks that they run

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"  # each docstring gives the shapes in words
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False


def write_reference() -> None:
    """A page for each module in the tables of api.md, numbered to keep their order."""
    table = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    shutil.rmtree(ROOT / "out/api", ignore_errors=True)
    (ROOT / "out/api").mkdir(parents=True)
    for at, name in enumerate(re.findall(r"^\| `(jlrp[\w.]*)` \|", table, re.MULTILINE)):
        page = f"{name}\n{'=' * len(name)}\n\n.. automodule:: {name}\n"
        (ROOT / f"out/api/{at:02}-{name}.rst").write_text(page, encoding="utf-8")


def write_formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """As MathML, which a browser shows with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def keep_bars(app: Sphinx, *details: Any) -> None:
    """In a docstring, |x| is an absolute value and not one of Sphinx's substitutions."""
    lines = details[-1]
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def skip_fields(app: Sphinx, kind: str, name: str, member: object, *_: Any) -> bool | None:
    """A named tuple's own docstring describes its fields."""
    return True if str(member.__doc__).startswith("Alias for field") else None


def hide_private_arguments(app: Sphinx, *details: Any) -> tuple[str | None, str | None]:
    signature, result = details[-2:]
    return signature and re.sub(r", \*, _.*", ")", signature), result


def setup(app: Sphinx) -> None:
    write_reference()
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
