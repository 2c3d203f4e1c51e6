import signal
import sys

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jlrp.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def compilations():
    """A list that grows by one name for each program that XLA compiles."""
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    yield
    jax.clear_caches()  # each compiled program holds memory mappings, and a process has few


@pytest.fixture
def jlrp_command(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, inside a scratch folder, and return its output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def run(line, *more, status=0):
        assert main([*line.split(), *more]) == status, capsys.readouterr().err
        return capsys.readouterr()

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)
