"""The error of one inner product, or of one norm, over many draws."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jlrp import hardware
from jlrp.base import Option, Points, checks, is_sparse, on_host
from jlrp.engine import Maps, Plan, route, run_grid, run_trials, without_isometries
from jlrp.hardware import chunk_size
from jlrp.projections import draw, project, to_matrix
from jlrp.sweep._wishart import Cells, cell_keys, cells, log_chi_square


def _errors(Y: Float[Array, "2 rows"], rs: Array, ks: tuple[int, ...], total: int) -> Array:
    """Errors for u = a and v = ra + √(1 − r²)b, from the images of orthonormal a and b."""
    counts = np.array(ks, np.float32)
    aa, ab = jnp.cumsum(Y[:1] * Y, axis=1)[:, np.array(ks) - 1] * (total / counts)[None, :]
    return (aa - 1)[:, None] * rs[None, :] + ab[:, None] * jnp.sqrt(1 - rs**2)[None, :]


def _direct_kernel(keys: Array, maps: Maps, data: tuple[Array, Array]) -> Array:
    plane, rs = data
    spec, ks = maps.spec, maps.ks

    def trial(key: Array) -> Array:
        if spec.family != "orthogonal":
            return _errors(project(maps.draw(key), plane), rs, ks, spec.k)
        # A Haar rotation takes the plane to a Haar plane, so only that plane is drawn.
        frame = to_matrix(draw(key, "orthogonal", d=spec.d, k=2))
        return _errors(frame, rs, ks, 2)

    return lax.map(trial, keys, batch_size=chunk_size(spec.k * spec.d))


def _gaussian_kernel(keys: Array, data: tuple[Array, Cells]) -> Array:
    rs, grid = data

    def cell(key: Array, k: Array) -> Array:
        U = jnp.expm1(log_chi_square(key, jnp.full(2, k)))
        return ((1 + rs) * U[0] - (1 - rs) * U[1]) / 2

    def trial(key: Array) -> Array:
        return lax.map(lambda item: cell(*item), (cell_keys(key, grid), grid.k))

    return jax.vmap(trial)(keys)


def _plane(X: Points) -> np.ndarray:
    """The first non-zero row, normalised, and the unit normal to it in the next independent row."""
    basis: list[np.ndarray] = []
    rows = on_host(checks.points(X, least=2))
    for at in range(rows.shape[0]):
        row = (rows[[at]].toarray()[0] if is_sparse(rows) else rows[at]).astype(float)
        rest = row - sum((row @ b) * b for b in basis)
        if np.linalg.norm(rest) > 1e-5 * np.linalg.norm(row):
            basis.append(rest / np.linalg.norm(rest))
        if len(basis) == 2:
            return np.array(basis, np.float32)
    raise ValueError("X must have two linearly independent rows")


@hardware.off_mesh
def pair_errors(
    key: Array,
    X: Points,
    *,
    ks: Iterable[int],
    trials: int | range,
    rs: Iterable[float] = (1.0,),
    family: str = "gaussian",
    memory: int | None = None,
    **options: Option,
) -> Float[Array, "trials ks rs"]:
    """Su·Sv − r for unit vectors with u·v = r. At r = 1 it is the error of a squared norm.

    u is along the first non-zero row of X, and v is in its plane with the next independent row.
    The laws of the gaussian and orthogonal families do not depend on that plane, so they are drawn
    directly, with no matrix: their trials have the right law but are not those of `draw`.
    """
    plan = Plan.checked(
        ks, trials, family, options, memory, "law" if family == "gaussian" else "matrix"
    )
    plane, cosines = _plane(X), np.array(list(rs), np.float32)
    checks.within("r", cosines, -1, 1, "[]")
    d = plane.shape[1]

    def matrix(plan: Plan) -> np.ndarray:
        return run_grid(_direct_kernel, key, (plane, cosines), plan, d=d, rows=2)

    def law(plan: Plan) -> np.ndarray:
        needed = 64 * len(plan.ks) * (len(cosines) + 4)
        return run_trials(_gaussian_kernel, key, (cosines, cells(plan.ks)), plan, needed)

    return jnp.asarray(without_isometries(route(plan, d, matrix, law), plan, d))
