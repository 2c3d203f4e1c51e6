"""Runs that are killed, damaged, extended, or spread over devices and processes."""

import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FOUR_DEVICES, finish, free_address, start

import jlrp

SWEEP = "sweep distances --data X.npy --ks 4 9 1000 --families gaussian srht"
LONG = "sweep distances --data X.npy --ks 4 9 --trials 600 --block 1"


def launch(line, **env):
    return start("-m", "jlrp", *line.split(), **env)


def blocks(folder):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder, "blocks").glob("*.npz")}


def wait_for_blocks(folder, count, process):
    deadline = time.monotonic() + 200
    while len(blocks(folder)) < count:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def results(folder):
    return Path(folder, "results.csv").read_text()


def assert_close(folder, other):
    pd.testing.assert_frame_equal(
        *(pd.read_csv(f"{f}/results.csv") for f in (folder, other)), rtol=1e-4
    )


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(jlrp_command, points):
    jlrp_command(f"{LONG} --out whole")
    for count, stop in [(1, signal.SIGKILL), (100, signal.SIGINT), (250, signal.SIGKILL)]:
        process = launch(f"{LONG} --out r")
        wait_for_blocks("r", count, process)
        process.send_signal(signal.SIGSTOP)
        assert "another run is writing" in jlrp_command(f"{LONG} --out r", status=1).err
        process.send_signal(stop)
        process.send_signal(signal.SIGCONT)
        output = finish(process, 130 if stop == signal.SIGINT else -stop)
        assert stop == signal.SIGKILL or "the same command resumes" in output
        assert f"{len(blocks('r'))} of 600 trials" in jlrp_command("plot r").out
    before = blocks("r")
    assert f"computed {600 - len(before)} trials" in jlrp_command(f"{LONG} --out r").err
    assert before.items() < blocks("r").items()
    assert results("r") == results("whole")


@pytest.mark.slow
def test_extending_and_mending(jlrp_command, points):
    jlrp_command(f"{SWEEP} --out whole --trials 19")
    jlrp_command(f"{SWEEP} --out r --trials 11")
    assert "computed 16 trials" in jlrp_command(f"{SWEEP} --out r --trials 19").err
    assert results("r") == results("whole")
    victim = Path("r/blocks", min(blocks("r")))
    victim.write_bytes(victim.read_bytes()[:300])
    message = jlrp_command(f"{SWEEP} --out r --trials 19").err
    assert victim.name in message
    assert "computed 0 trials" in message  # results.csv still holds them
    assert results("r") == results("whole")
    for lost in Path("r/results.csv"), *Path("r/blocks").glob("gaussian*"):
        lost.unlink()
    assert "computed 19 trials" in jlrp_command(f"{SWEEP} --out r --trials 19").err
    shutil.rmtree("r/blocks")
    assert "computed 0 trials" in jlrp_command(f"{SWEEP} --out r --trials 3").err
    assert results("r") == results("whole")


@pytest.mark.slow
def test_a_commands_run_grows(jlrp_command, points):
    line = "sweep distances --data X.npy --trials 3 --out"
    wider = "--ks 4 9 --families gaussian sparse_jl --nonzeros 2"
    jlrp_command(f"{line} r --ks 9")
    before = blocks("r")
    jlrp_command(f"{line} r {wider}")
    assert "computed 0 trials" in jlrp_command(f"{line} r --ks 4").err
    assert before.items() < blocks("r").items()
    assert "--nonzeros is 2 there" in jlrp_command(f"{line} r {wider[:-1]}3", status=1).err
    jlrp_command(f"{line} whole {wider}")
    assert_close("r", "whole")
    assert sorted(Path("r/curves.csv").read_text().split()) == sorted(
        Path("whole/curves.csv").read_text().split()
    )


@pytest.mark.slow
def test_a_full_disk_loses_nothing(jlrp_command, points, monkeypatch):
    def fsync(_):
        if len(blocks("r")) == 3:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in jlrp_command(f"{SWEEP} --out r --trials 16", status=1).err
    assert "computed 8 trials" in jlrp_command(f"{SWEEP} --out r --trials 16").err
    jlrp_command(f"{SWEEP} --out whole --trials 16")
    assert results("r") == results("whole")


@pytest.mark.slow
def test_another_run_is_refused_by_name(jlrp_command, points):
    line = f"{SWEEP} --out r --trials 8"
    jlrp_command(line)
    before = results("r")
    assert "--seed is 0 there and 1 here" in jlrp_command(f"{line} --seed 1", status=1).err
    assert "sweep is distances there" in jlrp_command("sweep tails --out r", status=1).err
    jlrp_command(f"{SWEEP} --out seeded --trials 8 --seed 1")
    assert results("seeded") != before
    points[59, 15] += 1
    np.save("X.npy", points)
    assert "data sha256" in jlrp_command(line, status=1).err
    Path("r/config.json").unlink()
    assert "no config.json" in jlrp_command(line, status=1).err
    assert results("r") == before


@pytest.mark.slow
def test_a_damaged_folder_gets_a_message(jlrp_command, points):
    jlrp_command(f"{SWEEP} --out r --trials 8")
    shutil.rmtree("r/blocks")
    Path("r/results.csv").write_text(results("r")[:-3])
    assert "cut short" in jlrp_command("plot r", status=1).err
    config = Path("r/config.json").read_text()
    for old, new, message in [
        ('"families"', '"kinds"', "damaged"),
        ("}", "", "damaged"),
        (
            '"d": 16',
            '"d": "16"',
            'config.json is damaged, or is not jlrp\'s: data.d cannot be "16"',
        ),
        ('"delta": 0.05', '"delta": null', "settings.delta cannot be null"),
        ('"families": [', '"families": null, "old": [', "settings.families cannot be null"),
        ('"delta": 0.05', '"delta": 7', "delta must lie in"),
        ('"format_version": 4', '"format_version": 99', "upgrade jlrp"),
    ]:
        Path("r/config.json").write_text(config.replace(old, new))
        assert message in jlrp_command("plot r", status=1).err


def pair(line):
    address = free_address()
    cluster = f"--coordinator {address} --bind {address} --processes 2"
    return [launch(f"{line} {cluster} --process-id {at}") for at in (0, 1)]


@pytest.mark.slow
def test_devices_and_processes_agree(jlrp_command, points):
    np.save("y.npy", points[:, 0] > 0)
    line = "sweep network --data X.npy --label-file y.npy --ks 4 1000 --trials 7 --steps 30 --fits"
    jlrp_command(f"{line} --out one")
    assert "on 4 cpu device" in finish(launch(f"{line} --out four", **FOUR_DEVICES))
    first, second = map(finish, pair(f"{line} --out two"))
    assert "process 0 of 2 computed 4 trials" in first
    assert "process 1 of 2 computed 3 trials" in second
    assert_close("one", "four")
    assert_close("one", "two")


DIVIDED = """
import jax, numpy as np, jlrp
def device(key, S, data):
    return jax.lax.axis_index("trial")
key = jax.random.key(0)
print(jlrp.sweep.over_maps(key, device, d=1, ks=[1], trials=7).ravel().tolist())
np.save("four.npy", jlrp.sweep.distortions(key, np.load("X.npy"), ks=[4, 99], trials=7))
"""


@pytest.mark.slow
def test_each_device_gets_its_own_trials(jlrp_command, points, key):
    assert "[0, 0, 1, 1, 2, 2, 3]" in finish(start("-c", DIVIDED, **FOUR_DEVICES))
    expected = jlrp.sweep.distortions(key, points, ks=[4, 99], trials=7)
    np.testing.assert_allclose(np.load("four.npy"), expected, rtol=1e-5)


@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.slow
def test_when_a_process_dies_the_other_says_so(jlrp_command, points, victim):
    processes = pair(f"{LONG} --out r")
    try:
        wait_for_blocks("r", 4, processes[0])
    finally:
        processes[victim].kill()
    finish(processes[victim], -signal.SIGKILL)
    assert "another process of this run was lost" in finish(processes[1 - victim], 1)
    jlrp_command(f"{LONG} --out r")
    jlrp_command(f"{LONG} --out whole")
    assert results("r") == results("whole")


@pytest.mark.slow
def test_the_second_start_finds_its_programs_compiled(jlrp_command, points, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    env = {"XDG_CACHE_HOME": str(Path("cache").resolve())}
    env |= {"HOME": env["XDG_CACHE_HOME"], "JAX_LOG_COMPILES": "1"}
    line = "sweep distances --data X.npy --ks 4 --trials 2 --out"
    first = finish(launch(f"{line} a", **env))
    kept = sorted(Path("cache").rglob("*-cache"))
    second = finish(launch(f"{line} b", **env))
    assert "cache hit" in second
    assert sorted(Path("cache").rglob("*-cache")) == kept
    assert "cache hit" not in first
