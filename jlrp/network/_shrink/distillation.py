"""Training a whole small network to give the original's outputs."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import to_rows
from jlrp._core.pytrees import Static
from jlrp.network._shrink.calls import Call
from jlrp.network._shrink.examples import Examples
from jlrp.network._shrink.sites import Site
from jlrp.network._surgery import placed_like
from jlrp.network._training import Training, fit, training_of

FITS = ("least_squares", "distil")


def distillation(site: Site, name: str, training: Mapping[str, Any]) -> Training | None:
    """How to train, if the fit of this name trains at all."""
    checks.choice("fit", name, FITS)
    if name == "least_squares":
        if training:
            raise ValueError(
                f"{next(iter(training))} is no argument of shrink with fit='least_squares'; "
                "give a family's options through jlrp.with_options"
            )
        return None
    # Adam's steps are about as long as its rate, so the rate follows the size of the weights.
    rate = 0.03 * float(np.sqrt(np.mean(np.square(np.asarray(site.weights, float))))) or 1e-3
    return training_of({"loss": "squared", "weight_decay": 0, "learning_rate": rate, **training})


class _Called(nnx.Module):
    def __init__(self, model: nnx.Module, call: Call) -> None:
        self.model = model
        self.call = Static(call)

    def __call__(self, X: Any) -> Array:
        return self.call.value(self.model, X).astype(jnp.float32)


class Distiller:
    def __init__(self, key: Array, site: Site, fitting: Examples, how: Training) -> None:
        self._key = key
        self._site = site
        self._batches = site.batches(fitting)
        self._targets = self._outputs(site.model)
        X = fitting.load()
        self._how = how.for_rows(X)
        self._X = (
            to_rows(X) if is_sparse(X) else checks.arrays("fit_to", jax.tree.map(np.asarray, X))
        )

    def _outputs(self, model: nnx.Module) -> np.ndarray:
        parts = list(map(self._site.predictor(model), self._batches))
        return np.concatenate(parts).astype(np.float32)

    def __call__(self, small: nnx.Module) -> nnx.Module:
        """The trained network, unless training only made it worse."""
        is_plain = self._site.caller.is_plain
        model: Any = small if is_plain else _Called(small, self._site.caller.call)
        trained = fit(self._key, model, self._X, jnp.asarray(self._targets), self._how)
        trained = trained if is_plain else trained.model
        weights = (nnx.state(net, nnx.Param) for net in (trained, small))
        nnx.update(trained, jax.tree.map(placed_like, *weights))
        before, after = (
            np.mean((self._outputs(net) - self._targets) ** 2) for net in (small, trained)
        )
        return trained if after < before else small
