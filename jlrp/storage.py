"""`save` and `load`: a .npz archive of named arrays and a JSON header. See docs/formats.md."""

import dataclasses
import functools
import json
from collections.abc import Sequence
from typing import IO, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jlrp import _compat
from jlrp._core import checks, files
from jlrp.codes._encoding import Codes
from jlrp.neighbors._index import Index
from jlrp.neighbors._saving import pack_codes, pack_index, unpack_codes, unpack_index
from jlrp.projections._base import Projection
from jlrp.projections._custom import DenseMatrix, LinearFunction, SparseMatrix
from jlrp.projections._dense import Dense, fitted
from jlrp.projections._factored import TreeMap, layout_of, tree_map, width_of
from jlrp.projections._families import FITTED, TREE_FAMILIES, abstract_projection, specify
from jlrp.projections._hadamard import padded
from jlrp.projections._operators import Composed, Transposed, compose, transpose
from jlrp.projections._sparse import Sparse

__all__ = ["load", "save"]

VERSION = 5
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


def _matrix_template(header: dict[str, Any], d: int, k: int) -> Projection:
    def array(*shape: int, dtype: str = "i4") -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    checks.name("family", header["family"])
    lead = header["family"], d, k, ()
    if header["matrix"] == "dense":
        return DenseMatrix(*lead, array(d, k, dtype="f4"))
    total = checks.size("entries", header["entries"])
    slots = checks.size("slots", header["slots"], high=k)
    return SparseMatrix(
        *lead, slots, array(total), array(total), array(total, dtype="f4"), array(d + 1)
    )


def _template(header: dict[str, Any]) -> Projection:
    """The map with shapes and dtypes in place of its arrays."""
    family = header["family"]
    d = checks.size("d", header["d"])
    k = checks.size("k", header["k"])
    if "matrix" in header:
        return _matrix_template(header, d, k)
    if family in FITTED:
        return jax.eval_shape(functools.partial(fitted, family), jax.ShapeDtypeStruct((d, k), "f4"))
    return abstract_projection(specify(family, d, k, header["options"]), header["stored"])


def _under(prefix: str, arrays: Arrays) -> Arrays:
    start = f"{prefix}."
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def _joined(parts: dict[str, tuple[dict[str, Any], Arrays]]) -> tuple[dict[str, Any], Arrays]:
    """One header and one set of arrays, with those of each part under its name."""
    headers = {part: header for part, (header, _) in parts.items()}
    return headers, {f"{part}.{name}": a for part in parts for name, a in parts[part][1].items()}


def _pack_projection(S: Projection) -> tuple[dict[str, Any], Arrays]:
    if isinstance(S, Composed | Transposed):
        packed = {name: _pack_projection(part) for name, part in _arrays_of(S).items()}
        parts, inner = _joined(packed)
        return {"family": S.family, "d": S.d, "k": S.k, "parts": parts}, inner
    if isinstance(S, TreeMap):
        parts, inner = _joined({"factors": _pack_projection(S.factors)})
        leaves = [[leaf.path, leaf.shape] for leaf in S.leaves]
        return {"family": S.family, "d": S.d, "k": S.k, "leaves": leaves, "parts": parts}, inner
    if isinstance(S, LinearFunction):
        raise ValueError(
            "this map is a function, and code is never stored; save its params yourself, or save "
            "jlrp.from_matrix(jlrp.to_matrix(S))"
        )
    arrays = {name: np.asarray(array) for name, array in _arrays_of(S).items()}
    header: dict[str, Any] = {
        "family": S.family,
        "d": S.d,
        "k": S.k,
        "options": dict(S.options),
        "stored": "seed" not in arrays,
    }
    if isinstance(S, DenseMatrix):
        header["matrix"] = "dense"
    if isinstance(S, SparseMatrix):
        header |= {"matrix": "sparse", "slots": S.slots, "entries": S.values.shape[-1]}
    _check_arrays(_template(header), arrays)
    return header, arrays | {"fingerprint": _fingerprint(S)}


def _tree_map(header: dict[str, Any], factors: Projection) -> TreeMap:
    leaves = layout_of(
        [
            (tuple(map(str, path)), tuple(checks.size("a length", n, 0) for n in shape))
            for path, shape in header["leaves"]
        ]
    )
    is_stored = type(factors) in (Dense, Sparse) and factors.family in TREE_FAMILIES.values()
    S = tree_map(header["family"], leaves, factors)
    if not is_stored or (factors.d, S.d) != (width_of(leaves), header["d"]):
        raise ValueError("its factors are not those of its tree")
    return S


def _unpack_projection(header: dict[str, Any], arrays: Arrays) -> Projection:
    if "parts" in header:
        checks.name("family", header["family"])
        parts = {
            name: _unpack_projection(part, _under(name, arrays))
            for name, part in header["parts"].items()
        }
        if "leaves" in header:
            return _tree_map(header, parts["factors"])
        whole = transpose(parts["inner"]) if "inner" in parts else compose(**parts)
        return dataclasses.replace(whole, family=header["family"])
    template = _template(header)
    _check_arrays(template, arrays)
    leaves: dict[str, Any] = {name: jnp.asarray(arrays[name]) for name in _arrays_of(template)}
    S = dataclasses.replace(template, **leaves)
    saved = arrays["fingerprint"]
    if not np.allclose(_fingerprint(S), saved, rtol=0, atol=1e-4 * np.abs(saved).max() + 1e-30):
        raise ValueError("it is not the same map here as where it was saved")
    return S


def write(file: IO[bytes], obj: Any, columns: Sequence[str] | None = None) -> None:
    """`columns` are the names of the inputs, if the object was made for a table."""
    parts: dict[str, tuple[dict[str, Any], Arrays]] = {}
    if isinstance(obj, Index):
        parts["index"] = pack_index(obj)
        obj = obj.projection if obj.codes is None else obj.codes
    if isinstance(obj, Codes):
        parts["codes"] = pack_codes(obj)
        obj = obj.projection
    if not isinstance(obj, Projection):
        from jlrp.network._saving import pack  # Flax is slow to import

        obj, parts["network"] = pack(obj)
    if obj is not None:
        parts["projection"] = _pack_projection(obj)
    described, arrays = _joined(parts)
    if columns is not None:
        described["columns"] = list(columns)
    header = {
        "format": "jlrp",
        "version": _compat.lowest_file_version(described, arrays),
        **described,
    }
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(file, header=text, **cast(dict[str, Any], arrays))


def _unpack_rows(header: dict[str, Any], arrays: Arrays, points: Any) -> Any:
    """A projection, with any codes and index that are built on it."""
    S = _unpack_projection(header["projection"], _under("projection", arrays))
    C = unpack_codes(S, header["codes"], _under("codes", arrays)) if "codes" in header else None
    if "index" in header:
        return unpack_index(S, C, header["index"], _under("index", arrays), points)
    return S if C is None else C


def read(
    source: files.PathLike | IO[bytes], name: str, activation: Any = None, points: Any = None
) -> Any:
    arrays = files.read_archive(source, name)
    try:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != "jlrp" or header["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"it has format {header['format']!r} version {header['version']}, and this jlrp "
                f"reads up to version {VERSION}; upgrade jlrp"
            )
        if "network" not in header:
            return _unpack_rows(header, arrays, points)
        from jlrp.network._saving import unpack

        behind = header.get("projection")
        S = _unpack_projection(behind, _under("projection", arrays)) if behind else None
        return unpack(S, header["network"], _under("network", arrays), activation)
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        raise ValueError(f"{name} is damaged, or was not written by jlrp.save ({error})") from None
    except ValueError as error:
        raise ValueError(f"cannot load {name}: {error}") from None


def saved_columns(path: files.PathLike) -> tuple[str, ...] | None:
    """The names that `write` was given, for a file that `load` has taken."""
    with np.load(path) as archive:
        columns = json.loads(archive["header"].tobytes()).get("columns")
    return None if columns is None else tuple(map(str, columns))


def save(path: files.PathLike, obj: object) -> None:
    """Write a map, codes, an index or a network to a file, which appears whole or not at all.

    Args:
        path: The name of the file, to which nothing is added.
        obj: A `Projection`, `Codes`, a `neighbors.Index`, or a `SigmoidNet`, `RadialNet`, `DeepNet`
            or `ProjectedNet`. An index is saved with its points, unless they are memory-mapped.

    Raises:
        ValueError: If it holds code that cannot be stored, as a map from `from_function` does.

    Examples:
        >>> import jax, jlrp, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jlrp.save(f"{folder}/map.jlrp", jlrp.draw(jax.random.key(0), "srht", d=8, k=2))
    """
    with files.atomic(path) as file:
        write(file, obj)


def load(path: files.PathLike, *, activation: Any = None, points: Any = None) -> Any:
    """Read what `save` wrote, in this release or an earlier one.

    Args:
        path: The file.
        activation: Code is never stored, so a network with your own `Activation` needs it passed
            again here. Give a list if it has several.
        points: For an index whose points stayed on disk, that `numpy.memmap`. All its rows are
            read, and are checked against those that the index was built from.

    Returns:
        The projection, the codes, the index or the network.

    Raises:
        ValueError: If the file is damaged, is from a later release, or needs an activation.

    Examples:
        >>> import jax, jlrp, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jlrp.save(f"{folder}/map.jlrp", jlrp.draw(jax.random.key(0), "srht", d=8, k=2))
        ...     jlrp.load(f"{folder}/map.jlrp")
        Projection('srht', d=8, k=2)
    """
    return read(path, str(path), activation, points)
