"""The package as a whole: what it loads, how it is layered, and what its pages promise."""

import ast
import importlib
import importlib.metadata
import inspect
import json
import re
from pathlib import Path

import pytest
from helpers import finish, start

import jlrp
from jlrp._backend.kernels import build

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A module may import those before it.
LAYERS = [
    *("_backend", "_core", "_compat", "projections", "bounds", "_engine", "svd", "baselines"),
    *("measure", "codes", "neighbors", "sklearn", "network", "storage", "sweep", "data"),
    *("_statistics", "figures", "runs", "cli", "__main__"),
]
PUBLIC = ["bounds", "bounds.inequalities", "bounds.subgaussian", "network", "sweep", "neighbors"]
PUBLIC += ["baselines", "codes", "sklearn", "data", "figures", "runs"]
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


@pytest.mark.slow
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


def test_the_reference_explains_every_public_argument():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in map(importlib.import_module, ["jlrp", *(f"jlrp.{name}" for name in PUBLIC)]):
        assert f"| `{module.__name__}` |" in reference
        for found in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(inspect.unwrap(found)):
                named = re.findall(r"^    \**(\w+): ", inspect.getdoc(found), re.M)
                assert set(inspect.signature(found).parameters) <= set(named), found


@pytest.mark.quick_cases("README")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text(encoding="utf-8")], ids=str
)
def test_snippets_run(page, tmp_path, monkeypatch):
    """A comment after a `print` is what that very line must print."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
    printed = {}

    def record(*values):
        printed[inspect.currentframe().f_back.f_lineno] = " ".join(map(str, values))

    exec(compile(code, page.name, "exec"), {"print": record})
    for number, line in enumerate(code.splitlines(), 1):
        if promised := re.fullmatch(r"print\(.*\)  # (.*)", line):
            assert printed[number] == promised[1]


def test_the_version_and_the_lazy_modules_are_visible():
    assert importlib.metadata.version("jlrp") == jlrp.__version__
    assert {"network", "runs", "sweep"} <= set(dir(jlrp))


@pytest.mark.parametrize(
    ("platform", "tag"),
    [
        ("macosx-15.2-arm64", "macosx_15_0_arm64"),
        ("macosx-10.13-x86_64", "macosx_10_13_x86_64"),
        ("linux-aarch64", "linux_aarch64"),
    ],
)
def test_a_wheel_has_a_tag_that_installers_take(platform, tag):
    assert build.platform_tag(platform) == tag


WITHOUT_INTERNALS = """
import sys, flax.nnx, jax, numpy as np
del jax.interpreters.batching.fancy_primitive_batchers
sys.modules["jax._src.distributed"] = None
import jlrp
S = jlrp.draw(jax.random.key(0), "srht", d=4, k=4)
print("norm", round(float(np.linalg.norm(jlrp.project(S, np.ones(4)))), 3))
sweep = lambda key, ks, trials, family: np.ones((len(trials), len(ks)))
print("rows", len(jlrp.runs.run(sys.argv[1], sweep, ks=[2], trials=3)))
jax.distributed.is_initialized = lambda: True
try:
    jlrp.runs.run(sys.argv[1], sweep, ks=[2], trials=3)
except ConnectionError as error:
    print(error)
"""


@pytest.mark.slow
def test_a_lost_internal_costs_only_its_feature(tmp_path):
    output = finish(start("-c", WITHOUT_INTERNALS, tmp_path))
    assert "norm 2.0\nrows 3\n" in output
    assert "run it on one host" in output
    assert "without its compiled kernels" in output or not build.compiler()


FORKED = """
import multiprocessing, warnings, numpy as np, jlrp
warnings.simplefilter("ignore")
fitted = jlrp.sklearn.RandomProjection(2).fit(np.eye(4))
def work(_):
    return fitted.transform(np.eye(4))
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.map(work, [0])
    except RuntimeError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_forked_worker_is_told_to_spawn():
    assert '"spawn"' in finish(start("-c", FORKED))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_tutorial_holds_the_small_outputs_of_one_whole_run(path):
    text = path.read_text(encoding="utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert outputs
    assert all(output.get("name") != "stderr" for output in outputs)
    assert len(text) < 150_000
