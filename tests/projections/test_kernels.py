"""The compiled kernels: their edges, their refusals, and doing without them."""

import ctypes
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import finish, matrix, start
from jax.experimental.sparse import BCOO

import jlrp
from jlrp._backend import kernels
from jlrp._backend.kernels import build

pytestmark = pytest.mark.skipif(not build.compiler(), reason="there is no C++ compiler")
FAMILIES = "sparse_jl", "srht", "srht2", "fjlt"


@pytest.fixture(autouse=True)
def loaded():
    assert kernels.status().usable, kernels.status().detail


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (9, 7, 19), (67, 131, 5), (3, 40_001, 9)])
def test_edges_sizes(key, rng, family, n, d, k):
    S, X = jlrp.draw(key, family, d=d, k=k), rng.standard_normal((n, d), np.float32)
    X[n // 2] *= n < 2
    forms = [X, scipy.sparse.csr_array(X), BCOO.fromdense(X)][: 3 if family == "sparse_jl" else 1]
    for form in forms:
        np.testing.assert_allclose(jlrp.project(S, form), X @ matrix(S).T, atol=2e-5 * d**0.5)
    assert jlrp.project(S, X[:0]).shape == (0, k)


@pytest.mark.parametrize(
    ("n", "blocks", "tokens", "k"), [(1, 1, 1, 1), (3, 2, 1, 2), (9, 1, 0, 8), (17, 3, 4, 256)]
)
def test_edges_of_convolutions(rng, n, blocks, tokens, k):
    """The two factors of a term may differ in size by any amount, and so may the rows."""
    sizes = np.geomspace(1e-25, 1e25, n)[:, None, None, None]
    left = np.float32(rng.standard_normal((n, blocks, tokens, 5)) * sizes)
    right = np.float32(rng.standard_normal((n, blocks, tokens, 70)) * 1e-7)
    left[:, :, 1:2] = 0
    buckets = np.int32(rng.integers(k, size=(blocks, 5))), np.int32(rng.integers(k, size=70))
    signs = [np.float32(rng.choice([-1, 1], own.shape)) for own in buckets]
    entries = np.einsum("nbti,nbtj,bi,j->bijn", np.float64(left), right, *signs)
    expected = np.zeros((k, n))
    np.add.at(expected, (buckets[0][..., None] + buckets[1]) % k, entries)
    rows = jnp.concatenate([left, right], axis=3).reshape(n, blocks * tokens * 75)
    sketches = kernels.convolve(rows, k, *zip(buckets, signs, strict=True))
    assert np.all(abs(sketches - expected.T) <= 1e-5 * abs(expected).max(axis=0)[:, None])


@pytest.mark.parametrize(("a", "b"), [(1e38, 1e-30), (1e18, 1e18)])
def test_edges_of_float32_in_a_convolution(a, b):
    first, one = jnp.int32([[5]]), jnp.ones((1, 1))
    sketch = kernels.convolve(jnp.float32([[a, b]]), 1024, (first, one), (first[0], one[0]))
    np.testing.assert_allclose(sketch[0] / (a * b), np.eye(1024)[10], atol=1e-5)


def test_edges_indices_out_of_range():
    one, at = jnp.ones(2), jnp.arange(3, dtype=jnp.int32)
    x, columns = jnp.ones((1, 2)), (at, at[:2], at[:2], one)
    for bad in (jnp.int32([0, 2]), jnp.int32([-1, 0])):
        for call in [
            lambda bad: kernels.hadamard(x, one, bad),
            lambda bad: kernels.convolve(jnp.ones((1, 4)), 2, (bad[None], x), (at[:2], one)),
            lambda bad: kernels.convolve(jnp.ones((1, 4)), 2, (at[None, :2], x), (bad, one)),
            lambda bad: kernels.sparse(x, (1, 2), (at, bad, at[:2], one)),
            lambda bad: kernels.sparse(x, (1, 2), (at, at[:2], bad, one)),
            lambda bad: kernels.sparse(x, (1, 2), (jnp.insert(2 * bad, 1, 1), *columns[1:])),
            lambda bad: kernels.sparse(one, (2, 2), columns, (at, bad)),
            lambda bad: kernels.sparse(one, (1, 2), columns, (2 * bad, at[:2])),
        ]:
            with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="out of range"):
                call(bad).block_until_ready()


@pytest.mark.quick_cases()
@pytest.mark.parametrize("family", FAMILIES)
def test_only_a_program_for_this_cpu_calls_them(key, family):
    S, X = jlrp.draw(key, family, d=20, k=8), np.ones((3, 20), np.float32)
    project = jax.jit(lambda X: jlrp.project(S, X))
    for f in (project, jax.jit(jax.vmap(project))):
        assert "@jlrp_" in f.lower(X).as_text()
    assert "@jlrp_" not in project.trace(X).lower(lowering_platforms=("tpu",)).as_text()
    exported = jax.export.export(project)(X)
    assert "@jlrp_" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(X), project(X), atol=1e-5)
    (back,) = jax.linear_transpose(project, X)(jnp.ones((3, 8)))
    np.testing.assert_allclose(back[0], matrix(S).sum(axis=0), atol=1e-5)


def refuse(*_):
    raise RuntimeError("refused")


@pytest.mark.parametrize(("module", "name"), [(ctypes, "CDLL"), (jax.ffi, "register_ffi_target")])
def test_jax_takes_over_if_they_cannot_load(monkeypatch, key, module, name):
    monkeypatch.setattr(module, name, refuse)
    monkeypatch.setattr(kernels, "status", kernels.status.__wrapped__)
    assert kernels.status() == (False, "they cannot run here (refused)")
    S = jlrp.draw(key, "srht", d=23, k=5)
    np.testing.assert_allclose(jlrp.project(S, np.eye(23)), matrix(S).T, atol=1e-6)


@pytest.mark.slow
def test_the_version_names_the_path():
    on, off = (start("-m", "jlrp", "--version", JLRP_KERNELS=value) for value in "10")
    assert "compiled CPU kernels" in finish(on)
    assert "JLRP_KERNELS turns them off" in finish(off)


ANOTHER_BUILD = """
import pathlib, sys, pytest
from jlrp._backend import kernels
kernels.FOLDER = pathlib.Path(sys.argv[1])
sys.exit(pytest.main([*sys.argv[2:], "-qk", "test_edges", "--assert=plain", "-pno:cacheprovider"]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it preloads the sanitizer's library")
@pytest.mark.parametrize("flags", ["-fsanitize=address,undefined", "-DJLRP_BASELINE"])
def test_other_builds_are_clean(tmp_path, flags):
    compiler = build.compiler()
    line = [*compiler, flags, "-Werror", "-fno-sanitize-recover=all"]
    outcome = build.build(tmp_path / build.library_name(), line)
    assert (outcome.returncode, outcome.stderr) == (0, "")
    env = {"ASAN_OPTIONS": "detect_leaks=0"}
    if "sanitize" in flags:
        asked = ([*compiler, f"-print-file-name={name}"] for name in ("libasan.so", "libstdc++.so"))
        found = [os.fsdecode(subprocess.check_output(line)).strip() for line in asked]
        if not all(Path(path).is_absolute() for path in found):
            pytest.skip("this compiler has no libasan.so")
        env["LD_PRELOAD"] = " ".join(found)
    files = [__file__]
    if "sanitize" in flags and kernels.search():  # the baseline build has no scan
        files.append(Path(__file__).parents[1] / "neighbors/test_recall.py")
    output = finish(start("-c", ANOTHER_BUILD, tmp_path, *files, **env))
    assert " passed" in output
    assert "skipped" not in output
