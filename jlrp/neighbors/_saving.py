"""Codes and indexes as a JSON header and named arrays, for `jlrp.save` and `jlrp.load`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jlrp import _compat
from jlrp._core import checks
from jlrp._core.checks import is_sparse
from jlrp._core.conversion import as_array, as_points, check_mapped
from jlrp.bounds._codes import MOST_BITS
from jlrp.codes._encoding import Codes, row_arrays, row_bytes
from jlrp.neighbors._index import METRICS, Index, check_index
from jlrp.neighbors._points import as_floats, is_on_disk, needs_float64, points_checksum
from jlrp.projections._base import Projection

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]
_NAMES = "packed", "norms", "stretches", "matches"


def _check_shapes(arrays: Arrays, shapes: dict[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"its {name} must have shape {shape}, got {arrays[name].shape}")


def pack_codes(C: Codes) -> tuple[Header, Arrays]:
    return {"bits": C.bits}, dict(zip(_NAMES, map(np.asarray, row_arrays(C)), strict=True))


def unpack_codes(S: Projection, header: Header, arrays: Arrays) -> Codes:
    bits = checks.size("bits", header["bits"], high=MOST_BITS)
    n = len(arrays["norms"])
    _check_shapes(
        arrays, {"packed": (n, row_bytes(S.k, bits) - 12)} | dict.fromkeys(_NAMES[1:], (n,))
    )
    numbers = (jnp.asarray(arrays[name], jnp.float32) for name in _NAMES[1:])
    return Codes(S, bits, jnp.asarray(arrays["packed"], jnp.uint8), *numbers)


def _storable(array: Any) -> np.ndarray:
    """.npy has no bfloat16, and float32 holds it exactly."""
    return np.asarray(array, np.float32 if array.dtype == jnp.bfloat16 else array.dtype)


def pack_index(index: Index) -> tuple[Header, Arrays]:
    check_index(index, again=True)
    points = index.points
    header = {
        "metric": index.metric,
        "built_in": index.is_built_in,
        "rows": points.shape[0],
        "dtype": points.dtype.name,
        "normalised": index.is_normalised,
        "checksum": index.checksum,
        "on_disk": index.is_in_file and is_on_disk(points),
    }
    arrays = {"centre": index.centre} | ({} if index.images is None else {"images": index.images})
    if is_sparse(points):
        arrays |= {name: getattr(points, name) for name in ("data", "indices", "indptr")}
    elif not header["on_disk"]:
        arrays["points"] = as_array(points)
    return header, {name: _storable(array) for name, array in arrays.items()}


def _points(header: Header, arrays: Arrays, shape: tuple[int, int], given: Any) -> Any:
    if header.get("on_disk"):
        if not is_on_disk(given):
            raise ValueError("its points stayed on disk; pass that numpy.memmap as points=")
        check_mapped(given, "points")
        if given.shape != shape or not _compat.has_sampled_rows(given, header["on_disk"]):
            raise ValueError("these are not the points that it was built from")
        return given
    if "points" not in arrays:
        parts = arrays["data"], arrays["indices"], arrays["indptr"]
        points = as_points(scipy.sparse.csr_array(parts, shape), name="its points")
    else:
        _check_shapes(arrays, {"points": shape})
        points = arrays["points"].astype(jnp.dtype(header["dtype"]), copy=False)
    return as_floats("X", points) if "images" in arrays else points


def unpack_index(
    S: Projection, C: Codes | None, header: Header, arrays: Arrays, given: Any
) -> Index:
    checks.choice("metric", header["metric"], METRICS)
    n = checks.size("rows", header["rows"]) if C is None else len(C)
    _check_shapes(arrays, {"centre": (S.d,)} | ({"images": (n, S.k)} if C is None else {}))
    images = jnp.asarray(arrays["images"]) if C is None else None
    points = _points(header, arrays, (n, S.d), given)
    centre = jnp.asarray(arrays["centre"]) if C is None else arrays["centre"]
    if "normalised" not in header:  # version 4 normalised all that it copied, and had no checksum
        header = header | {
            "normalised": header["metric"] == "cosine" and not is_on_disk(points),
            "checksum": points_checksum(points, centre) if is_on_disk(points) else None,
        }
    index = Index(
        S,
        points,
        centre,
        images,
        bool(header["built_in"]),
        C,
        header["metric"],
        is_normalised=bool(header["normalised"]),
        checksum=header["checksum"],
        is_in_file=bool(header.get("on_disk")),
        needs_float64=C is None and needs_float64(points),
    )
    check_index(index)
    return index
