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
    *("hardware", "base", "projections", "bounds", "engine", "measure", "neighbors", "svd"),
    *("sklearn", "network", "storage", "sweep", "data", "figures", "runs", "cli", "__main__"),
]
PUBLIC = ["bounds", "bounds.inequalities", "bounds.subgaussian", "network", "sweep", "neighbors"]
PUBLIC += ["sklearn", "data", "figures", "runs"]
PACKAGE = Path(jlrp.__file__).parent
SOURCES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}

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


def imports():
    """For each name that a part imports from jlrp: the part, and the name's path below jlrp."""
    for path, tree in SOURCES.items():
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [(prefix + alias.name).split(".") for alias in node.names]
                yield from ((own, name[1:]) for name in names if name[0] == "jlrp" and name[1:])


def test_imports_run_one_way():
    for own, name in imports():
        if own != "__init__" and name != ["__version__"]:
            assert name[0] in LAYERS[: LAYERS.index(own) + 1], (own, name)


def test_no_package_imports_anothers_private_module():
    for own, name in imports():
        private = [part for part in name if part.startswith("_") and not part.endswith("__")]
        assert name[0] == own or not private, (own, name)


def test_only_one_package_knows_the_hardware():
    for path in SOURCES:
        asks = re.search(
            r"default_backend|memory_stats|\.platform\b", path.read_text(encoding="utf-8")
        )
        assert not asks or path.is_relative_to(PACKAGE / "hardware"), path


def test_few_arguments_are_any():
    nodes = [
        node for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.arg)
    ]
    types = [ast.unparse(node.annotation) for node in nodes if node.annotation]
    assert 12 * sum(bool(re.search(r"\bAny\b", text)) for text in types) < len(types)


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
