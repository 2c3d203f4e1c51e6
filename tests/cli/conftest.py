import signal
import sys

import numpy as np
import pytest

from jlrp.cli import main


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


@pytest.fixture
def points(tmp_path, rng):
    X = rng.standard_normal((60, 16), np.float32)
    np.save(tmp_path / "X.npy", X)
    return X
