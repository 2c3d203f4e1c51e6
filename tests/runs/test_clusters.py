"""Slurm, pods and GPUs, as fakes. JAX's own detection of clusters is never run."""

import collections
import runpy
import signal
import threading
import time
from types import SimpleNamespace

import jax
import pytest
from helpers import finish, free_address, start
from jax._src import distributed

from jlrp import runs
from jlrp._backend import memory
from jlrp.runs import _cluster
from jlrp.runs._hosts import Hosts


@pytest.mark.parametrize(
    ("tasks", "expected"),
    [
        ([("a", "0,1,2,3"), ("b", "0,1,2,3")], [[0, 1, 2, 3]] * 2),  # one task a node
        ([("a", "0,1"), ("a", "0,1"), ("b", "0,1"), ("b", "0,1")], [[0], [1], [0], [1]]),
        ([("a", "0,1,2,3")] * 2, [[0, 2], [1, 3]]),
        ([("a", "0"), ("a", "1")], [[0], [0]]),  # already shared out
        ([("a", "5")] * 2, [[0], [0]]),
        ([("a", "")] * 2, [[], []]),
    ],
)
def test_every_gpu_is_used(monkeypatch, tasks, expected):
    seen = []
    for node, listed in tasks:
        monkeypatch.setattr("socket.gethostname", lambda node=node: node)
        seen.append(_cluster.visible_gpus({"CUDA_VISIBLE_DEVICES": listed}))
    names = [name for name, _ in seen]
    assert [_cluster.own_gpus(names, at, count) for at, (_, count) in enumerate(seen)] == expected


@pytest.mark.parametrize(
    ("slurm", "expected"),
    [
        ({"SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        ({"SLURM_GPUS_PER_TASK": "1", "SLURM_GPU_BIND": "verbose,none"}, [1]),
        ({"SLURM_TRES_PER_TASK": "gres/gpu=1", "SLURM_TRES_BIND": "gres/gpu:none"}, [1]),
        ({"SLURM_GPU_BIND": "per_task:2"}, [0, 1]),
        ({"SLURM_TRES_BIND": "gres/nic:none+gres/gpu:per_task:2"}, [0, 1]),
    ],
)
def test_gpus_that_slurm_bound_to_a_task_are_its_own(slurm, expected):
    name, count = _cluster.visible_gpus({"CUDA_VISIBLE_DEVICES": "0,1"} | slurm)
    assert _cluster.own_gpus([name, name], 1, count) == expected


def test_connect_does_not_let_jax_pick_one_gpu(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **given: calls.append(given))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    runs.connect()
    runs.connect(local_device_ids=[2])
    assert [call["local_device_ids"] for call in calls] == [[], [2]]


def test_the_jobs_memory_limit(tmp_path):
    for name, text in {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n4:cpu,memory:/old\n3:pids:/other\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
        "sys/fs/cgroup/slurm/job_7/memory.max": "4000\n",
        "sys/fs/cgroup/cpu,memory/old/memory.limit_in_bytes": "9000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory._group_limits(tmp_path)) == [4000, 9000]
    assert min(memory._job_limits({"SLURM_MEM_PER_NODE": "3"})) == 3 * 2**20
    assert min(memory._job_limits({"SLURM_MEM_PER_CPU": "3", "SLURM_CPUS_ON_NODE": "2"})) == 6 << 20


class Store:
    """That of jax.distributed, for threads. It counts the requests."""

    def __init__(self):
        self.values, self.changed, self.requests = {}, threading.Condition(), 0
        self.counters = collections.Counter()

    def key_value_set_bytes(self, key, value):
        with self.changed:
            self.values[key] = value
            self.changed.notify_all()

    def blocking_key_value_get_bytes(self, key, milliseconds):
        with self.changed:
            self.requests += 1
            self.changed.wait_for(lambda: key in self.values, milliseconds / 1000)
            return self.values[key]

    def key_value_delete(self, key):
        del self.values[key]

    def key_value_increment(self, key, step):
        self.counters[key] += step
        return self.counters[key]


pytestmark = pytest.mark.filterwarnings("ignore:.*found in sys.modules")


@pytest.fixture
def pod(monkeypatch):
    """Two workers, which the slice numbers the other way round."""
    store, hosts = Store(), []
    for at in (0, 1):
        state = SimpleNamespace(client=store, process_id=at, num_processes=2)
        monkeypatch.setattr(distributed, "global_state", state)
        monkeypatch.setattr(jax, "process_index", lambda at=at: 1 - at)
        hosts.append(runpy.run_module(Hosts.__module__)["Hosts"]())  # as in a process of its own
    return store, *hosts


def test_the_users_first_process_leads_and_waiting_is_one_request(pod):
    store, first, second = pod
    heard = []

    def follow():
        with second:
            heard.append(second.from_first(lambda: b"second"))

    (thread := threading.Thread(target=follow)).start()
    with first:
        time.sleep(1.2)
        assert store.requests <= 2
        first.from_first(lambda: b"first")
    thread.join()
    assert (heard, store.values) == ([b"first"], {})


def test_a_fast_host_takes_the_work_of_a_slow_one(pod):
    slow, fast = (hosts.turns(6) for hosts in pod[1:])
    assert (next(slow), list(fast), list(slow)) == (0, [1, 2, 3, 4, 5], [])


ABORT = """
import os, sys, time
from jlrp import runs
address, count, at = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
runs.connect(
    coordinator_address=address, coordinator_bind_address=address, num_processes=count,
    process_id=at, cluster_detection_method="deactivate",
)
time.sleep(200) if at < count - 1 else os.abort()
"""


@pytest.mark.slow
def test_an_abort_is_not_blamed_on_a_peer():
    assert "lost" not in finish(start("-c", ABORT, free_address(), 1, 0), -signal.SIGABRT)
    address = free_address()
    first, second = (start("-c", ABORT, address, 2, at) for at in (0, 1))
    try:
        assert "this process aborted" in finish(second, 1)
    finally:
        first.kill()
        first.communicate()
