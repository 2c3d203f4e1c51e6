"""What MkDocs needs beyond the pages: the README, the tutorials, the API and mathematics."""

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
NOTEBOOK_LINK = re.compile(r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb")
FORMULA = re.compile(r'(<(?:span|div) class="arithmatex">)\\([(\[])(.*?)\\[)\]](</)', re.DOTALL)
MODULE_ROW = re.compile(r"^\| `(jlrp[\w.]*)` \|", re.MULTILINE)  # of the table in api.md
MODULE_PAGE = """---
search:
  boost: {boost}
---
::: {name}
    options:
      filters: {filters}
"""
# Names that a module exports, but that are described on another page.
ELSEWHERE = {
    "jlrp": "baselines|bounds|neighbors",
    "jlrp.bounds": "inequalities|subgaussian|best_scale|min_dim|min_eps",
}


def module_page(name: str) -> str:
    """Search shows only the best match of each page at first, so each module has its own."""
    boost = 3 if name == "jlrp" else 1  # or min_dim_from_square would come before min_dim
    filters = f"['!^(_.*|{ELSEWHERE[name]})$']" if name in ELSEWHERE else "public"
    return MODULE_PAGE.format(name=name, boost=boost, filters=filters)


def tutorial(name: str) -> Iterator[tuple[str, str | bytes]]:
    """The page of a notebook that `make notebooks` has executed, and its figures."""
    exporter = MarkdownExporter()
    notebook = nbformat.read(ROOT / "out/notebooks" / f"{name}.ipynb", as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress goes to stderr, and is of no use on a page
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    text, resources = exporter.from_notebook_node(notebook, {"unique_key": name})
    text = re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", text.replace("](../docs/", "](../"))
    yield f"{name}.md", text
    yield from resources["outputs"].items()


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        for name, content in tutorial(notebook.stem):
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    for name in MODULE_ROW.findall((ROOT / "docs/api.md").read_text(encoding="utf-8")):
        files.append(File.generated(config, f"api/{name}.md", content=module_page(name)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri == "api.md":
        markdown = MODULE_ROW.sub(r"| [`\1`](api/\1.md) |", markdown)
    return NOTEBOOK_LINK.sub(r"](tutorials/\1.md", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Formulas become MathML, which a browser shows with no script and no network."""

    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[2] == "[" else "inline"
        return found[1] + convert(html.unescape(found[3]), display=display) + found[4]

    return FORMULA.sub(as_mathml, page_html)
