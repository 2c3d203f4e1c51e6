"""Compiling a function that calls a user's code, which may have changed since its last call."""

import collections
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax.stages import Compiled

from jlrp._backend.devices import default_device

_MOST_PROGRAMS = 64
_programs: collections.OrderedDict[object, Compiled] = collections.OrderedDict()
_lock = threading.Lock()


def compile_afresh(f: Callable[..., Any], *arrays: Any) -> Compiled:
    """f as it is now. JAX would know it by its identity, and miss a change in what it reads.

    So f is traced again, and an earlier program is used only if it has the very same text.
    """

    def retraced(*given: Any) -> Any:
        return f(*given)

    lowered = jax.jit(retraced, keep_unused=True).lower(*arrays)
    text = lowered.as_text()
    # The text has the constants, unless JAX is told to hoist them. It never has a callback's code.
    if "callback" in text or jax.config.values.get("jax_use_simplified_jaxpr_constants"):
        return lowered.compile()
    places = tuple(getattr(array, "sharding", None) for array in arrays)
    identity = hashlib.sha256(text.encode()).digest(), lowered.out_tree, places, default_device()
    program = _programs.get(identity) or lowered.compile()
    with _lock:
        _programs[identity] = program
        _programs.move_to_end(identity)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program
