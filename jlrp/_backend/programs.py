"""Compiling in the background, and compiling a user's code as it is now."""

import collections
import hashlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from jax.stages import Compiled

from jlrp._backend.devices import default_device

_MOST_PROGRAMS = 64
_programs: collections.OrderedDict[object, Compiled] = collections.OrderedDict()
_lock = threading.Lock()


def in_background(compile: Callable[[], Compiled]) -> Future[Compiled]:
    """XLA compiles outside Python's lock, so the next program can be traced meanwhile."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(compile)
    finally:
        pool.shutdown(wait=False)


def compile_afresh(f: Callable[..., Any], *arrays: Any) -> Future[Compiled]:
    """f as it is now. JAX would know it by its identity, and miss a change in what it reads.

    So f is traced again, and an earlier program is used only if it has the very same text.
    """

    def retraced(*given: Any) -> Any:
        return f(*given)

    lowered = jax.jit(retraced, keep_unused=True).lower(*arrays)
    text = lowered.as_text()
    # The text has the constants, unless JAX is told to hoist them. It never has a callback's code.
    if "callback" in text or jax.config.values.get("jax_use_simplified_jaxpr_constants"):
        return in_background(lowered.compile)
    places = tuple(getattr(array, "sharding", None) for array in arrays)
    identity = hashlib.sha256(text.encode()).digest(), lowered.out_tree, places, default_device()

    def compile() -> Compiled:
        program = _programs.get(identity) or lowered.compile()
        with _lock:
            _programs[identity] = program
            _programs.move_to_end(identity)
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        return program

    return in_background(compile)
