"""A network as a JSON header and named arrays, for `jlrp.save` and `jlrp.load`."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from jlrp.network._activations import BUILT_IN, Activation, Leaky, leaky
from jlrp.network._compression import ProjectedNet
from jlrp.network._deep import DeepNet, Layer
from jlrp.network._models import RadialNet, SigmoidNet
from jlrp.network._recognition import as_affine, linear
from jlrp.projections._base import Projection

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]
Given = Activation | Sequence[Activation] | None
_KINDS: dict[type, str] = {SigmoidNet: "sigmoid", RadialNet: "radial", DeepNet: "deep"}


def _probe(activation: Activation) -> np.ndarray:
    return activation._values(np.linspace(-4, 4, 33))


def _about(f: Activation) -> Header:
    slope = {"negative_slope": f.function.slope} if isinstance(f.function, Leaky) else {}
    return {"activation": f.name, "built_in": f in BUILT_IN.values(), **slope}


def _variables(module: nnx.Module, prefix: str, *names: str) -> dict[str, Array]:
    variables = {name: getattr(module, name, None) for name in names}
    return {prefix + name: value[...] for name, value in variables.items() if value is not None}


def pack(obj: Any) -> tuple[Projection | None, tuple[Header, Arrays]]:
    S, net = (obj.S, obj.net) if type(obj) is ProjectedNet else (None, obj)
    if type(net) not in _KINDS or net._first.ndim != 2:
        raise ValueError(
            "save takes one projection, Codes, Index, SigmoidNet, RadialNet, DeepNet or "
            f"ProjectedNet, not a batch or a subclass; got {type(net).__name__}"
        )
    header: Header = {"kind": _KINDS[type(net)]}
    weights = _variables(net, "", "w", "v", "v0", "b", "gamma")
    arrays = {}
    if isinstance(net, SigmoidNet):
        header |= _about(net.activation)
        arrays["activation"] = _probe(net.activation)
    if isinstance(net, DeepNet):
        layers = [net.first, *net._known("save")]
        header["layers"] = [_about(f) if isinstance(f, Activation) else "linear" for f in layers]
        for at, layer in enumerate(layers):
            if isinstance(layer, Activation):
                arrays[f"{at}.activation"] = _probe(layer)
            elif isinstance(layer, nnx.BatchNorm):  # it is stored as the linear layer that it is
                kernel, bias = as_affine(layer)
                weights |= {f"{at}.kernel": jnp.float32(kernel), f"{at}.bias": jnp.float32(bias)}
            else:
                weights |= _variables(layer, f"{at}.", "kernel", "bias")
    header["dtypes"] = {name: value.dtype.name for name, value in weights.items()}
    # .npy has no bfloat16, and float32 holds every half-precision number exactly.
    arrays |= {n: np.asarray(a, f"f{max(a.dtype.itemsize, 4)}") for n, a in weights.items()}
    if S is not None and obj.origin is not None:
        arrays["origin"] = np.asarray(obj.origin)
    return S, (header, arrays)


def _activation(about: Header, probe: np.ndarray, given: Given) -> Activation:
    """One that was given and has these values, of the same name if possible; or the built-in."""
    name = about["activation"]
    offered = list(given) if isinstance(given, Sequence) else [given]
    choices = [f for f in offered if isinstance(f, Activation)]
    choices.sort(key=lambda f: f.name != name)
    choices += [BUILT_IN[name]] if about["built_in"] else []
    choices += [leaky(float(about["negative_slope"]))] if "negative_slope" in about else []
    if not choices:
        raise ValueError(f"it uses the custom activation {name!r}; pass activation=")
    for f in choices:
        if np.allclose(_probe(f), probe, rtol=1e-5, atol=1e-6):
            return f
    raise ValueError(f"{choices[0].name!r} is not the activation that it was saved with, {name!r}")


def _deep(header: Header, weights: dict[str, Array], arrays: Arrays, given: Given) -> DeepNet:
    layers: list[Layer] = [
        linear(weights[f"{at}.kernel"], weights.get(f"{at}.bias"))
        if about == "linear"
        else _activation(about, arrays[f"{at}.activation"], given)
        for at, about in enumerate(header["layers"])
    ]
    net = DeepNet(nnx.Sequential(*layers))
    jax.eval_shape(net, jax.ShapeDtypeStruct((1, net.d), jnp.float32))  # the layers must fit
    return net


def unpack(S: Projection | None, header: Header, arrays: Arrays, given: Given) -> nnx.Module:
    if "float64" in header["dtypes"].values() and not jax.config.read("jax_enable_x64"):
        warnings.warn("float64 weights are rounded, because JAX is in float32", stacklevel=4)
    weights = {
        name: jnp.asarray(arrays[name], jax.dtypes.canonicalize_dtype(jnp.dtype(dtype)))
        for name, dtype in header["dtypes"].items()
    }
    net: RadialNet | SigmoidNet | DeepNet
    if header["kind"] == "deep":
        net = _deep(header, weights, arrays, given)
    elif header["kind"] == "radial":
        net = RadialNet(**weights)
    else:
        activation = _activation(header, arrays["activation"], given)
        net = SigmoidNet.from_weights(**weights, activation=activation)
    return net if S is None else ProjectedNet(S, net, origin=arrays.get("origin"))
