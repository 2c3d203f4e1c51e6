import gc
import importlib.metadata
import os
import shutil
import tempfile

import pytest

if not os.environ.get("JLRP_TEST_DEVICE"):  # `make test-device` leaves the choice to JAX
    os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a worker, and threads would spin
# The tests spend most of their time compiling small programs. So these are not optimised, and all
# workers and subprocesses share a scratch cache, which also keeps commands out of the user's own.
# `make test-optimised` compiles them as users do.
if not os.environ.get("JLRP_TEST_OPTIMISED"):
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # XLA aborts at an unknown flag
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] += " --xla_cpu_parallel_codegen_split_count=1"
if is_scratch := "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jlrp-tests-")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="pay no heed to quick_cases")


@pytest.hookimpl(tryfirst=True)  # before -m picks among them
def pytest_collection_modifyitems(config, items):
    """Mark as slow the cases that `quick_cases` leaves out."""
    if config.getoption("all_cases"):
        return
    has_a_case = set()
    for item in items:
        marker = item.get_closest_marker("quick_cases")
        if marker is None or item.get_closest_marker("slow"):
            continue
        is_named = any(word in item.callspec.id for word in marker.args)
        is_first = not marker.args and item.function not in has_a_case
        if not (is_named or is_first):
            item.add_marker("slow")
        has_a_case.add(item.function)


def pytest_collection_finish():
    """Tracing makes many objects, and Python would walk all the modules again for each batch."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


def pytest_unconfigure():
    if is_scratch:
        shutil.rmtree(os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)


@pytest.fixture(autouse=True, scope="session")
def names_that_examples_assume(doctest_namespace):
    import jax
    import numpy as np

    doctest_namespace.update(jax=jax, jnp=jax.numpy, np=np)
