"""Calling a user's model on a batch of examples."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jlrp._core import checks
from jlrp._core.conversion import as_array
from jlrp.network._shrink.examples import Examples

Call = Callable[[Any, Any], Any]
BATCH = 2**24  # numbers in the largest array of a batch that we know of
_MOST_EXAMPLES = 1024  # in a batch
_SPREAD = 16  # an image or a sequence grows by about this much in a model's first layers


def _as_it_is(model: Any, X: Any) -> Any:
    return model(X)


def batch_size(examples: Examples, *numbers: int) -> int:
    """`numbers` are the sizes of other arrays that the model makes for one example."""
    return min(max(2, BATCH // max(_SPREAD * examples.numbers, *numbers)), _MOST_EXAMPLES)


class Caller:
    def __init__(self, call: Call | None) -> None:
        self.call = call or _as_it_is
        checks.call(self.call, "call", "model", "X")
        self.multiple = 1  # of which a batch's length must be

    @property
    def is_plain(self) -> bool:
        return self.call is _as_it_is

    def run(self, model: Any, batch: Examples, before: Callable[[], None] | None = None) -> Any:
        """What `call` gives, and for how many examples. `before` is called before each attempt.

        A model that shards its batch needs it to divide evenly. It is then padded with copies.
        """
        devices = max(batch.devices, jax.sharding.get_abstract_mesh().size)
        size = self.multiple * math.ceil(len(batch) / self.multiple)
        if before:
            before()
        try:
            return self.call(model, batch[np.arange(size) % len(batch)].load()), size
        except (ValueError, TypeError):
            if size % devices == 0:
                raise
        self.multiple = devices
        return self.run(model, batch, before)

    def outputs(self, model: Any, batch: Examples) -> np.ndarray:
        result, size = self.run(model, batch)
        shape = tuple(getattr(result, "shape", ()))
        if shape[:1] != (size,) and (size > 1 or not hasattr(result, "shape")):
            got = f"shape {shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
            raise ValueError(
                f"the model must give one array with a row for each of the {size} examples, "
                f"but gave {got}; pick the outputs with call=lambda model, X: ..."
            )
        outputs = np.asarray(as_array(result, "the model's output"))
        # A model that squeezes its outputs loses the first axis of a single example.
        return outputs[: len(batch)] if shape[:1] == (size,) else outputs[None]
