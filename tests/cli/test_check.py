"""`jlrp check` passes here, and fails where it should."""

import json

import jax
import pytest

import jlrp
from jlrp.cli import _cases, _check

PRODUCTS = ["project, gaussian", "sweep", "training", "refit", "codes"]


@pytest.fixture
def only(monkeypatch):
    def choose(*names, **more):
        monkeypatch.setattr(_check, "CASES", more | {name: _cases.CASES[name] for name in names})

    monkeypatch.setattr(_check, "_REPEATS", 1)
    return choose


@pytest.fixture
def bfloat16(monkeypatch):
    """Every product rounds its factors, as a TPU's does by default."""
    exact = jax.lax.dot_general_p.bind

    def rounding(*factors, **how):
        return exact(*(jax.lax.reduce_precision(factor, 8, 7) for factor in factors), **how)

    jax.clear_caches()
    monkeypatch.setattr(jax.lax.dot_general_p, "bind", rounding)
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_every_case_passes_with_room_to_spare(jlrp_command):
    report = json.loads(jlrp_command("check --json").out)
    assert [case["case"] for case in report["cases"]] == list(_cases.CASES)
    assert max(case["error"] for case in report["cases"]) < report["tolerance"] / 4
    assert set(_cases._KNOWN) == set(jlrp.FAMILIES)


@pytest.mark.parametrize("names", [PRODUCTS[:1], pytest.param(PRODUCTS, marks=pytest.mark.slow)])
def test_products_in_bfloat16_fail(jlrp_command, only, bfloat16, names):
    only(*names)
    report = json.loads(jlrp_command("check --json", status=1).out)
    assert min(case["error"] for case in report["cases"]) > 2 * report["tolerance"]


def test_a_case_that_raises_or_differs_does_not_stop_the_others(jlrp_command, only, monkeypatch):
    monkeypatch.setattr(_cases, "_KNOWN", {"gaussian": _cases._KNOWN["gaussian"] + 0.001})
    only("known matrices", "project, gaussian", broken=lambda: 1 / 0)
    text = jlrp_command("check", status=1).out
    rows = {line.split("  ")[0]: line.split() for line in text.splitlines()}
    assert "FAILED" in rows["broken"] and "FAILED" in rows["known matrices"]
    assert "ok" in rows["project, gaussian"]
    assert "ZeroDivisionError" in text and "1 of 3 cases passed" in text
    assert f"jax {jax.__version__}" in text and "devices: 1 x cpu" in text
