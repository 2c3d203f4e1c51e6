"""A network as a JSON header and named arrays, for `jlrp.save` and `jlrp.load`."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jlrp.network._activations import BUILT_IN, Activation
from jlrp.network._models import ProjectedNet, RadialNet, SigmoidNet
from jlrp.projections import Projection

Arrays = dict[str, np.ndarray]
_KINDS: dict[Any, str] = {SigmoidNet: "sigmoid", RadialNet: "radial"}


def _probe(activation: Activation) -> np.ndarray:
    return activation._values(np.linspace(-4, 4, 33))


def pack(obj: Any) -> tuple[Projection | None, tuple[dict[str, Any], Arrays]]:
    S, net = (obj.S, obj.net) if type(obj) is ProjectedNet else (None, obj)
    if type(net) not in _KINDS or net.w.ndim != 2:
        raise ValueError(
            "save takes one projection, SigmoidNet, RadialNet or ProjectedNet, not a batch or a "
            f"subclass; got {type(net).__name__}"
        )
    found = {name: getattr(net, name, None) for name in ("w", "v", "v0", "b", "gamma")}
    weights = {name: value[...] for name, value in found.items() if value is not None}
    header: dict[str, Any] = {"kind": _KINDS[type(net)]}
    header["dtypes"] = {name: value.dtype.name for name, value in weights.items()}
    # .npy has no bfloat16, and float32 holds every half-precision number exactly.
    arrays = {n: np.asarray(a, f"f{max(a.dtype.itemsize, 4)}") for n, a in weights.items()}
    if isinstance(net, SigmoidNet):
        header["activation"] = net.activation.name
        header["built_in"] = net.activation in BUILT_IN.values()
        arrays["activation"] = _probe(net.activation)
    if S is not None and obj.origin is not None:
        arrays["origin"] = np.asarray(obj.origin)
    return S, (header, arrays)


def _activation(header: dict[str, Any], probe: np.ndarray, given: Any) -> Activation:
    chosen = BUILT_IN[header["activation"]] if header["built_in"] and given is None else given
    if not isinstance(chosen, Activation):
        raise ValueError(
            f"it uses the custom activation {header['activation']!r}; pass activation="
        )
    if not np.allclose(_probe(chosen), probe, rtol=1e-5, atol=1e-6):
        raise ValueError(f"{chosen.name!r} is not the activation that it was saved with")
    return chosen


def unpack(S: Projection | None, header: dict[str, Any], arrays: Arrays, activation: Any) -> Any:
    if "float64" in header["dtypes"].values() and not jax.config.read("jax_enable_x64"):
        warnings.warn("float64 weights are rounded, because JAX is in float32", stacklevel=4)
    weights = {
        name: jnp.asarray(arrays[name], jax.dtypes.canonicalize_dtype(jnp.dtype(dtype)))
        for name, dtype in header["dtypes"].items()
    }
    net: Any
    if header["kind"] == "radial":
        net = RadialNet(**weights)
    else:
        activation = _activation(header, arrays["activation"], activation)
        net = SigmoidNet.from_weights(**weights, activation=activation)
    return net if S is None else ProjectedNet(S, net, origin=arrays.get("origin"))
