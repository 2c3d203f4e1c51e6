"""What MkDocs needs beyond the pages: the README, the executed notebooks, and mathematics."""

import html
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
NOTEBOOK_LINK = re.compile(r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb")
FORMULA = re.compile(r'(<(?:span|div) class="arithmatex">)\\([(\[])(.*?)\\[)\]](</)', re.DOTALL)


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
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return NOTEBOOK_LINK.sub(r"](tutorials/\1.md", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Formulas become MathML, which a browser shows with no script and no network."""

    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[2] == "[" else "inline"
        return found[1] + convert(html.unescape(found[3]), display=display) + found[4]

    return FORMULA.sub(as_mathml, page_html)
