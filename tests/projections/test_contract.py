"""What every family must do. A new row of the table gets all of these, on each path."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import assert_mean, lowered, matrix, ratios
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import aslinearoperator

import jlrp

D, K = 37, 12
WITH_KERNELS = "very_sparse", "sparse_jl", "countsketch", "srht", "srht2", "fjlt"
CASES = [("kernels" if family in WITH_KERNELS else "jax", family) for family in jlrp.FAMILIES]
OTHERS = [("jax", family) for family in WITH_KERNELS] + [("tpu", f) for f in jlrp.FAMILIES]
OF_TREES = "tensor_sketch", "khatri_rao"
MADE = "composed", *OF_TREES  # these are drawn by a `Family`
CASES += [("kernels", family) for family in MADE]
OTHERS += [("tpu", family) for family in MADE]
CASES = sorted(CASES) + [pytest.param(*case, marks=pytest.mark.slow) for case in OTHERS]
pytestmark = [
    pytest.mark.parametrize(("path", "family"), CASES, indirect=["path"]),
    pytest.mark.usefixtures("path"),
    pytest.mark.quick_cases("gaussian", "srht2", "sparse_jl", "khatri_rao"),
]
close = functools.partial(np.testing.assert_allclose, rtol=1e-5, atol=2e-5)


def two_maps(key, d, k):
    """An isometry after CountSketch, so that it has the variance of that."""
    first = jlrp.draw(key, "countsketch", d=d, k=k)
    return jlrp.draw(jax.random.fold_in(key, 1), "orthogonal", d=k, k=k) @ first


def as_tree(x):
    """Its first six numbers are a matrix, if it has more."""
    if len(x) <= 6:
        return {"a": x}
    return {"a": x[:6].reshape(2, 3), "b": [x[6], x[:0], x[7:]]}


def of_a_tree(family, key, d, k):
    return jlrp.draw_tree(key, as_tree(np.zeros(d)), k=k, family=family)


FAMILIES = {name: jlrp.Family(name, functools.partial(of_a_tree, name)) for name in OF_TREES}
FAMILIES["composed"] = jlrp.Family("composed", two_maps)


def draw(key, family, **sizes):
    return jlrp.draw(key, FAMILIES.get(family, family), **sizes)


@pytest.fixture
def S(key, family):
    return draw(key, family, d=D, k=K)


@pytest.fixture
def X(rng):
    return rng.standard_normal((6, D)).astype(np.float32)


def test_equals_its_matrix(S, X, family):
    assert (S.family, S.d, S.k, matrix(S).shape) == (family, D, K, (K, D))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        close(jlrp.project(S, X), X @ matrix(S).T)
    close(jlrp.project(S, X.reshape(2, 3, D))[1, 2], matrix(S) @ X[5])
    assert jlrp.project(S, X[:0]).shape == (0, K)


def test_is_an_operator(S, X):
    M = matrix(S)
    Y = (X @ M.T).astype(np.float32)
    assert S.shape == M.shape
    for form in np.asarray, jnp.asarray, scipy.sparse.csr_array:
        close(form(X) @ S.T, Y)
        close(S.T @ form(Y.T), M.T @ Y.T, atol=1e-4)

    def energy(S, x):
        return x @ (S.T @ S) @ x

    close(jax.jit(jax.vmap(jax.grad(energy, 1), (None, 0)))(S, X), 2 * Y @ M, atol=2e-4)
    close(aslinearoperator(S).T @ Y[0].astype(float), Y[0] @ M, atol=1e-4)


def test_large_batches_are_split_without_changing_the_map(key, family, rng):
    S = draw(key, family, d=9000, k=8)
    X = rng.standard_normal((531, 9000), np.float32)
    expected = X @ matrix(S).T
    for project in (jlrp.project, jax.jit(jlrp.project)):
        close(project(S, X), expected, atol=1e-3)
    gradient = jax.grad(lambda X: jlrp.project(S, X).sum())(X[:21])
    close(gradient, np.tile(matrix(S).sum(axis=0), (21, 1)))


def variance(family, x, k, options):
    """Var ‖Sx‖² for a unit x, from each family's definition."""
    d, fourth, padded = len(x), np.sum(x**4), 2 ** int(np.ceil(np.log2(len(x))))
    G = x[:6].reshape(2, 3) if d > 6 else np.zeros((1, 1))
    gram = np.sum((G.T @ G) ** 2)
    if family == "khatri_rao":
        return (2 + 6 * gram) / k
    if family == "tensor_sketch":  # the corners of a rectangle of entries collide together
        lines = sum(np.sum(np.sum(G * G, axis) ** 2) for axis in (0, 1))
        rectangles = gram - lines + np.sum(G**4)
        return 2 * (1 - fourth) / k + 2 * rectangles * (2 / k + np.gcd(2, k) / k**2)
    if family == "orthogonal":
        return 2 * max(d - k, 0) / (k * (d + 2))
    if family in ("srht", "srht2"):
        fourth = fourth if family == "srht" else (3 - 2 * fourth) / padded  # after a first round
        repeats = np.bincount(np.arange(k) % padded, minlength=padded)
        return 2 * (1 - fourth) * padded**2 * repeats.var() / (k * k * (padded - 1))
    if family == "fjlt":
        return (2 + 3 * (1 / options["density"] - 1) * (3 - 2 * fourth) / padded) / k
    if family in ("sparse_jl", "countsketch", "composed"):
        bands = np.diff(np.arange((s := options.get("nonzeros", 1)) + 1) * k // s)
        return 2 * (1 - fourth) * np.sum(1 / bands) / s**2
    kappa = {"rademacher": 1, "uniform": 1.8}.get(family, 1 / options.get("density", 1 / 3))
    return (2 + (kappa - 3) * fourth) / k


@pytest.mark.parametrize(("d", "k"), [(3, 5), (D, K)])
def test_is_unbiased_with_the_right_variance(key, family, rng, d, k):
    x = rng.standard_normal(d) + np.eye(d)[0] * 3
    x /= np.linalg.norm(x)
    maps = jax.vmap(lambda key: draw(key, family, d=d, k=k))(jax.random.split(key, 20_000))
    squares = np.sum(np.asarray(jax.vmap(jlrp.project, (0, None))(maps, x), float) ** 2, axis=1)
    assert_mean(squares, 1)
    assert_mean((squares - 1) ** 2, variance(family, x, k, dict(maps.options)))


def test_transformations(key, S, X, family):
    M = matrix(S)
    close(jax.vmap(jlrp.project, (None, 0))(S, X), X @ M.T)

    def squared_norm(key, x, scale):
        return jnp.sum(jlrp.project(draw(key, family, d=D, k=K, scale=scale), x) ** 2)

    derivatives = jax.jit(jax.vmap(jax.grad(squared_norm, (1, 2)), (0, None, None)))
    by_x, by_scale = derivatives(jnp.stack([jax.random.key(1), key]), X[0], 2.0)
    close(by_x[1], 8 * M.T @ M @ X[0], atol=1e-3)
    close(by_scale[1], 4 * np.sum((M @ X[0]) ** 2), rtol=1e-4)
    assert not np.allclose(by_x[0], by_x[1])


def test_dtypes(key, S, X, family):
    for dtype, tolerance in [(jnp.float16, 1e-3), (jnp.bfloat16, 8e-3), (jnp.int8, 1e-5)]:
        x = (3 * X).astype(dtype)
        y = jlrp.project(S, x)
        assert y.dtype == (jnp.float32 if dtype == jnp.int8 else dtype)
        close(np.asarray(y, float), np.asarray(x, float) @ matrix(S).T, rtol=tolerance)
    with jax.enable_x64(True):
        wide = draw(key, family, d=D, k=K)
        y, M = jlrp.project(wide, X.astype(float)), jlrp.to_matrix(wide, dtype=jnp.float64)
    assert y.dtype == np.float64
    np.testing.assert_allclose(y, X @ np.asarray(M).T, atol=1e-13)
    jax.tree.map(np.testing.assert_array_equal, wide, S)
    with pytest.raises(ValueError, match="real numbers"):
        jlrp.project(S, X * 1j)


def test_a_new_key_compiles_nothing(S, X, family, compilations):
    other, first = jax.random.key(1), jlrp.project(S, X)
    compilations.clear()
    second = jlrp.project(draw(other, family, d=D, k=K), X)
    assert not compilations
    assert not np.allclose(first, second)


def test_sparse_input(S, X):
    X = np.where(np.abs(X) > 1, X, 0) * np.float32([1, 0, 1, 1, 1, 1])[:, None]
    expected = X @ matrix(S).T
    close(jlrp.project(S, scipy.sparse.csr_array(X)), expected)
    close(jlrp.project(S, scipy.sparse.csc_matrix(X)), expected)
    close(jlrp.project(S, scipy.sparse.csr_array((2, D))), np.zeros((2, K)))
    padded = BCOO.fromdense(X.reshape(2, 3, D), nse=100, n_batch=1)
    close(jax.jit(jlrp.project)(S, padded), expected.reshape(2, 3, K))


def test_trees_adjoint_and_reconstruction(S, X):
    M, x = matrix(S), X[0]
    close(jlrp.project_tree(S, as_tree(x)), M @ x)
    close(ravel_pytree(jlrp.adjoint_tree(S, x[:K], as_tree(x)))[0], x[:K] @ M)
    Y = (X @ M.T).astype(np.float32)
    close(jlrp.adjoint(S, Y), Y @ M, atol=1e-4)
    close(jlrp.reconstruct(S, Y), Y @ np.linalg.pinv(M, rtol=1e-6).T, atol=1e-4)


def test_nesting_is_as_the_family_says(key, S, family):
    is_nested = family not in MADE and jlrp.with_options(family).nested
    is_nested |= family == "khatri_rao"
    small = matrix(draw(key, family, d=D, k=9)) * np.sqrt(9 / K)
    assert np.allclose(small, matrix(S)[:9], atol=1e-5) == is_nested


def test_regenerated_maps_are_the_same(key, family, rng):
    if family in ("orthogonal", "srht", "srht2", "fjlt", *MADE):
        with pytest.raises(ValueError, match="must be stored"):
            draw(key, family, d=D, k=K, stored=False)
        return
    d, k = 2100, 512  # more than one block of columns
    lazy, M = (
        draw(key, family, d=d, k=k, stored=False),
        matrix(draw(key, family, d=d, k=k)),
    )
    assert sum(leaf.size for leaf in jax.tree.leaves(lazy)) == 3
    X = rng.standard_normal((70, d), np.float32)
    close(matrix(lazy), M, atol=1e-7)
    close(jlrp.project(lazy, X), X @ M.T)
    close(jlrp.adjoint(lazy, X[:, :k]), X[:, :k] @ M)


def test_lowers_in_full_precision(key, X, family):
    def round_trip(key, X):
        S = draw(key, family, d=D, k=K)
        return jax.grad(lambda X: jnp.sum(jlrp.adjoint(S, jlrp.project(S, X)) ** 2))(X)

    assert "f32" in lowered(round_trip, key, X)


def test_inside_a_default_shard_map(key, S, X, family):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("x",))
    own = jax.sharding.PartitionSpec("x")

    def local(keys, rows):
        mine = draw(keys[0], family, d=D, k=K)
        sparse = BCOO((rows[0], jnp.arange(D)[:, None]), shape=(D,))
        images = [jlrp.project(S, rows)[0], jlrp.project(mine, X)[0], jlrp.project(S, sparse)]
        images += [jlrp.project_tree(mine, as_tree(X[0])), jlrp.project_tree(S, as_tree(rows[0]))]
        return jnp.stack(images), jlrp.adjoint(mine, X[:, :K]), jlrp.distortion(mine, X).worst[None]

    images, back, worst = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=own, out_specs=own))(
        key[None], X
    )
    close(images, np.tile(matrix(S) @ X[0], (5, 1)))
    close(back, X[:, :K] @ matrix(S))
    close(worst, np.abs(ratios(matrix(S), X) - 1).max(), atol=1e-4)


def test_export_with_a_symbolic_batch(S, X):
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {D}"), "f4")
    exported = jax.export.export(jax.jit(lambda X: jlrp.adjoint(S, jlrp.project(S, X))))(rows)
    close(exported.call(X), X @ matrix(S).T @ matrix(S), atol=1e-4)


def test_after_a_gradient_step_a_map_is_still_its_matrix(S, X):
    slopes = jax.grad(lambda S: jlrp.project(S, X).sum(), allow_int=True)(S)
    moved = jax.tree.map(lambda a, g: a - 0.1 * g if a.dtype == np.float32 else a, S, slopes)
    close(jlrp.project(moved, X), X @ matrix(moved).T, atol=1e-4)
    close(jax.jvp(lambda X: jlrp.project(moved, X), [X], [X])[1], X @ matrix(moved).T, atol=1e-4)


def test_indices_out_of_range(S):
    for index in (D, -1):
        with pytest.raises(ValueError, match=f"index {index}, which is out of range"):
            jlrp.project(S, scipy.sparse.csr_array(([1.0], [index], [0, 1]), (1, D)))
    rows = BCOO((jnp.arange(1.0, 5), jnp.array([[0, -1], [-1, 2], [0, D], [1, -99]])), shape=(2, D))
    close(jlrp.project(S, rows), rows.todense() @ matrix(S).T)


def test_saving(S, tmp_path):
    jlrp.save(tmp_path / "map", S)
    jax.tree.map(np.testing.assert_array_equal, jlrp.load(tmp_path / "map"), S)


# S·(1, 2, ..., 37) for key 0. If these move, saved seeds and published sweeps change with them.
GOLDEN = {
    "gaussian": [-15.631, -34.011, 27.626],
    "rademacher": [11.836, 21.073, -10.681],
    "achlioptas": [56.0, 32.5, 25.0],
    "uniform": [5.283, -31.489, -30.487],
    "orthogonal": [-17.415, -30.106, 30.217],
    "very_sparse": [33.462, 16.375, -29.191],
    "sparse_jl": [14.496, 10.96, 14.849],
    "countsketch": [-39.0, 30.0, 36.0],
    "srht": [-17.609, -7.794, -73.612],
    "srht2": [54.271, 25.115, 6.495],
    "fjlt": [-24.959, 5.947, 62.066],
    "tensor_sketch": [-34.0, 34.0, 38.0],
    "khatri_rao": [-17.99, -42.423, 16.962],
}


@pytest.mark.quick_cases(*GOLDEN)
def test_golden_values(S, family):
    if family == "composed":
        S, family = S.first, "countsketch"
    close((matrix(S) @ np.arange(1, D + 1))[:3], GOLDEN[family], atol=2e-3)
