"""`save` and `load`: a .npz archive of named arrays and a JSON header. See docs/formats.md."""

import dataclasses
import functools
import json
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from jlrp.base import Option, checks, files
from jlrp.projections import FITTED, TABLE, Projection, fitted, outline, padded, specify

__all__ = ["load", "save"]

VERSION = 2
Arrays = dict[str, np.ndarray]


def _arrays_of(S: Projection) -> dict[str, Any]:
    return {f.name: getattr(S, f.name) for f in dataclasses.fields(S) if not f.metadata}


def _fingerprint(S: Projection) -> np.ndarray:
    """A few columns, each reduced to a number: enough to notice a changed generator."""
    j = np.linspace(0, S.d - 1, min(S.d, 64)).astype(np.int32)
    columns = jax.jit(lambda S: S._columns(jnp.asarray(j), jnp.float32))(S)
    return np.asarray(columns, np.float64) @ np.cos(np.arange(S.k))


def _check_arrays(template: Projection, arrays: dict[str, Any]) -> None:
    for name, expected in _arrays_of(template).items():
        if (arrays[name].shape, arrays[name].dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"a single {template} has {name} of shape {expected.shape} and dtype "
                f"{expected.dtype}, got {arrays[name].shape} and {arrays[name].dtype}"
            )
    # These index other arrays without a bounds check.
    limits = {"rows": template.k, "columns": template.d, "picks": padded(template.d)}
    for name, limit in (limits | {"starts": len(arrays.get("rows", ())) + 1}).items():
        if name in arrays and not 0 <= arrays[name].min() <= arrays[name].max() < limit:
            raise ValueError(f"its {name} must lie in [0, {limit})")


def _template(family: str, d: int, k: int, options: dict[str, Option], stored: bool) -> Projection:
    """The map with shapes and dtypes in place of its arrays."""
    if family in FITTED:
        shape = checks.size("d", d), checks.size("k", k)
        return jax.eval_shape(functools.partial(fitted, family), jax.ShapeDtypeStruct(shape, "f4"))
    return outline(specify(family, d, k, options), stored)


def _pack_projection(S: Projection) -> tuple[dict[str, Any], Arrays]:
    arrays = {name: np.asarray(array) for name, array in _arrays_of(S).items()}
    stored = "seed" not in arrays
    _check_arrays(_template(S.family, S.d, S.k, dict(S.options), stored), arrays)
    header = {"family": S.family, "d": S.d, "k": S.k, "options": dict(S.options), "stored": stored}
    return header, arrays | {"fingerprint": _fingerprint(S)}


def _unpack_projection(header: dict[str, Any], arrays: Arrays) -> Projection:
    template = _template(*(header[name] for name in ("family", "d", "k", "options", "stored")))
    _check_arrays(template, arrays)
    leaves: dict[str, Any] = {name: jnp.asarray(arrays[name]) for name in _arrays_of(template)}
    S = dataclasses.replace(template, **leaves)
    saved = arrays["fingerprint"]
    if not np.allclose(_fingerprint(S), saved, rtol=0, atol=1e-4 * np.abs(saved).max() + 1e-30):
        raise ValueError("it is not the same map here as where it was saved")
    return S


def write(file: IO[bytes], obj: Any) -> None:
    header: dict[str, Any] = {"format": "jlrp", "version": 1}
    parts: dict[str, tuple[dict[str, Any], Arrays]] = {}
    if not isinstance(obj, Projection):
        from jlrp import network

        obj, parts["network"] = network.pack(obj)
        if not network.is_first_format(*parts["network"]):  # else the first release can read it
            header["version"] = 2
    if obj is not None:
        parts["projection"] = _pack_projection(obj)
        since = 2 if obj.family in FITTED else TABLE[obj.family].version
        header["version"] = max(header["version"], since)
    header |= {part: description for part, (description, _) in parts.items()}
    arrays: dict[str, Any] = {
        f"{part}.{name}": array for part in parts for name, array in parts[part][1].items()
    }
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read(source: files.PathLike | IO[bytes], name: str, activation: Any = None) -> Any:
    arrays = files.read_archive(source, name)

    def part(prefix: str) -> Arrays:
        return {n.removeprefix(f"{prefix}."): a for n, a in arrays.items() if n.startswith(prefix)}

    try:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != "jlrp" or header["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"it has format {header['format']!r} version {header['version']}, and this jlrp "
                f"reads up to version {VERSION}; upgrade jlrp"
            )
        if "network" not in header:
            return _unpack_projection(header["projection"], part("projection"))
        from jlrp import network

        behind = header.get("projection")
        S = _unpack_projection(behind, part("projection")) if behind else None
        return network.unpack(S, header["network"], part("network"), activation)
    except (KeyError, TypeError, IndexError) as error:
        raise ValueError(f"{name} is damaged, or was not written by jlrp.save ({error})") from None
    except ValueError as error:
        raise ValueError(f"cannot load {name}: {error}") from None


def save(path: files.PathLike, obj: object) -> None:
    """Write a projection or a network to exactly `path`, atomically and without pickle."""
    with files.atomic(path) as file:
        write(file, obj)


def load(path: files.PathLike, *, activation: Any = None) -> Any:
    """Read what `save` wrote, or raise ValueError if it is damaged or no longer the same map.

    Code is never stored, so a network with your own `Activation` needs it passed again, or
    a list of them if it has several.
    """
    return read(path, str(path), activation)
