"""Compiling a function that calls a user's code, which may have changed since its last call."""

import collections
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
from jax.stages import Compiled
from jaxtyping import PyTree

from jlrp.hardware._kinds import local_devices

_MOST_PROGRAMS = 64
_programs: collections.OrderedDict[object, Compiled] = collections.OrderedDict()


def compile_afresh(f: Callable[..., Any], *arguments: PyTree) -> Compiled:
    """f as it is now. JAX would know it by its identity, and miss a change in what it reads.

    So f is traced again, and an earlier program is used only if it has the very same text.
    """
    traced = functools.wraps(getattr(f, "func", f))(lambda *given: f(*given))
    del traced.__wrapped__
    lowered = jax.jit(traced, keep_unused=True).lower(*arguments)
    text = lowered.as_text()
    # The text has the constants, unless JAX is told to hoist them. It never has a callback's code.
    if "callback" in text or jax.config.values.get("jax_use_simplified_jaxpr_constants"):
        return lowered.compile()
    leaves = jax.tree.leaves(arguments)
    places = tuple(getattr(leaf, "sharding", None) for leaf in leaves), local_devices()[0]
    identity = hashlib.sha256(text.encode()).digest(), lowered.in_tree, lowered.out_tree, places
    _programs[identity] = _programs.pop(identity, None) or lowered.compile()
    if len(_programs) > _MOST_PROGRAMS:
        _programs.popitem(last=False)
    return _programs[identity]
