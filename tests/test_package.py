"""The package as a whole: what it loads, how it is layered, and what its pages promise."""

import ast
import importlib
import re
from pathlib import Path

import pytest
from helpers import finish, start

import jlrp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A module may import those before it.
LAYERS = [
    *("_machine", "_extras", "_checks", "_files", "bounds", "projections", "_trials", "measure"),
    *("neighbors", "svd", "sklearn", "network", "_storage", "sweep", "data", "figures", "_runs"),
    *("cli", "__main__"),
]
PUBLIC = ["bounds", "bounds.inequalities", "bounds.subgaussian", "network", "sweep", "neighbors"]
PUBLIC += ["sklearn", "data", "figures"]

LIGHT = """
import sys, jax
flags = dict(jax.config.values)
import jlrp
heavy = {"flax", "optax", "pandas", "matplotlib", "sklearn"} & set(sys.modules)
jlrp.network, jlrp.sweep
print("loaded:", sorted(heavy), "flags kept:", flags.items() <= jax.config.values.items())
"""


def test_importing_is_light_and_sets_no_flag():
    assert "loaded: [] flags kept: True" in finish(start("-c", LIGHT))


def test_imports_run_one_way():
    package = Path(jlrp.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jlrp"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert set(used) - {"__version__"} <= set(LAYERS[: LAYERS.index(own) + 1]), path


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    for module in ["jlrp", *(f"jlrp.{name}" for name in PUBLIC)]:
        for name in importlib.import_module(module).__all__:
            assert re.search(rf"[`.]{name}\b", manual), f"{module}.{name}"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text(encoding="utf-8")], ids=str
)
def test_snippets_run(page, tmp_path, monkeypatch, capsys):
    """A comment after a `print` is what it must print."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
    exec(compile(code, page.name, "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    for promised in re.findall(r"^print\(.*\)  # (.*)$", code, re.M):
        assert promised in printed


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
