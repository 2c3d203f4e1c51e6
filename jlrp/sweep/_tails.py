"""The error of one inner product, or of one norm, over many draws."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float

from jlrp._backend.devices import chunk_size
from jlrp._backend.meshes import off_mesh
from jlrp._core import checks
from jlrp._core.conversion import as_points
from jlrp._core.rows import dense, on_host
from jlrp._core.types import Points
from jlrp._engine.maps import LawGrid, Maps
from jlrp._engine.measurement import Measurement, evaluate
from jlrp._engine.plan import Plan
from jlrp.projections._apply import project, to_matrix
from jlrp.projections._base import Family
from jlrp.projections._families import draw, resolve_family
from jlrp.sweep._wishart import log_chi_square


def _errors(Y: Float[Array, "2 rows"], rs: Array, ks: tuple[int, ...], gains: list[float]) -> Array:
    """Errors for u = a and v = ra + √(1 − r²)b, from Sa and Sb for orthonormal a and b."""
    aa, ab = jnp.cumsum(Y[:1] * Y, axis=1)[:, np.array(ks) - 1] * np.array([gains], np.float32)
    return (aa - 1)[:, None] * rs[None, :] + ab[:, None] * jnp.sqrt(1 - rs**2)[None, :]


def _from_maps(plane: Array, rs: Array, keys: Array, maps: Maps) -> dict[str, Array]:
    spec = maps.spec

    def trial(key: Array) -> Array:
        if spec.traits.is_haar:  # it takes the plane to a Haar plane, so only that plane is drawn
            frame = to_matrix(draw(key, spec.family, d=spec.d, k=2))
            return _errors(frame, rs, maps.ks, [2 / k for k in maps.ks])
        return _errors(project(maps.draw(key), plane), rs, maps.ks, [maps.gain(k) for k in maps.ks])

    return {"error": lax.map(trial, keys, batch_size=chunk_size(spec.k * spec.d))}


def _from_law(rs: Array, keys: Array, grid: LawGrid) -> dict[str, Array]:
    def cell(key: Array, k: Array) -> Array:
        U = jnp.expm1(log_chi_square(key, jnp.full(2, k)))
        return ((1 + rs) * U[0] - (1 - rs) * U[1]) / 2

    def trial(key: Array) -> Array:
        return lax.map(lambda item: cell(*item), (grid.keys(key), grid.k))

    return {"error": jax.vmap(trial)(keys)}


def _plane(X: Points) -> np.ndarray:
    """The first non-zero row, normalised, and the unit normal to it in the next independent row."""
    basis: list[np.ndarray] = []
    rows = on_host(as_points(X, least=2))
    for at in range(rows.shape[0]):
        row = dense(rows[[at]])[0].astype(float)
        rest = row - sum((row @ b) * b for b in basis)
        if np.linalg.norm(rest) > 1e-5 * np.linalg.norm(row):
            basis.append(rest / np.linalg.norm(rest))
        if len(basis) == 2:
            return np.array(basis, np.float32)
    raise ValueError("X must have two linearly independent rows")


@off_mesh
def pair_errors(
    key: Array,
    X: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    rs: Iterable[float] = (1.0,),
    family: str | Family = "gaussian",
    memory: int | None = None,
    **options: Any,
) -> Float[Array, "trials ks rs"]:
    """Su·Sv − r for unit vectors with u·v = r. At r = 1 it is the error of a squared norm.

    u is along the first non-zero row of X, and v is in its plane with the next independent row.
    The laws of the gaussian and orthogonal families do not depend on that plane, so they are drawn
    directly, with no matrix: their trials have the right law but are not those of `draw`.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        X: The points, as the rows of an (n, d) matrix, dense or sparse.
        ks: The target dimensions.
        trials: The number of draws, or a range of trial numbers. Trial t uses the map
            `draw(jax.random.fold_in(key, t), family, d=d, k=k)`.
        rs: The cosines r, each in [−1, 1]. Defaults to (1.0,).
        family: The name of a built-in family, or a `Family`. Defaults to "gaussian".
        memory: The bytes that a batch of trials may take on one device. By default it is 512 MB on
            a CPU, and a quarter of the memory of an accelerator.
        **options: The family's options, as for `draw`.

    Returns:
        The signed errors, of shape (trials, len(ks), len(rs)).

    Raises:
        ValueError: If the data is not finite or has the wrong shape, or an argument is out of
            range.

    Examples:
        >>> pair_errors(jax.random.key(0), jnp.eye(2), ks=[4, 16], trials=5, rs=[0.0, 1.0]).shape
        (5, 2, 2)
    """
    is_gaussian = resolve_family(family, options)[0]._traits.is_gaussian
    plan = Plan.checked(ks, trials, family, options, memory, "law" if is_gaussian else "matrix")
    plane = _plane(X)
    cosines = np.array(list(rs), np.float32)
    checks.within("r", cosines, -1, 1, "[]")
    measurement = Measurement(
        plane.shape[1],
        rows=2,
        from_maps=lambda: Partial(_from_maps, plane, cosines),
        from_law=lambda: Partial(_from_law, cosines),
        zero_at_isometry=("error",),
    )
    return jax.device_put(evaluate(key, measurement, plan)["error"])
