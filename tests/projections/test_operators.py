"""A map as an operator: its shape, its transpose, products, and SciPy's solvers."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.sparse
from flax import nnx, serialization
from helpers import matrix
from scipy.sparse import linalg

import jlrp
from jlrp import network

D, K = 30, 8
RNG = np.random.default_rng(0)
X = RNG.standard_normal((5, D), np.float32)
close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)


def draw(family, d=D, k=K, **options):
    return jlrp.draw(jax.random.key(d), family, d=d, k=k, **options)


MAPS = {
    "unstored": lambda: draw("gaussian", stored=False),
    "sparse matrix": lambda: jlrp.from_matrix(scipy.sparse.eye_array(K, D, k=3)),
    "function": lambda: jlrp.from_function(lambda _, x: x.cumsum(1)[:, -K:], None, d=D, k=K),
    "transposed": lambda: draw("srht", K, D).T,
    "widening": lambda: draw("sparse_jl", 50) @ draw("uniform", D, 50),
    "three": lambda: draw("srht2", 12) @ (draw("gaussian", 12, 20).T @ draw("countsketch", D, 20)),
}


@pytest.fixture(params=MAPS)
def S(request):
    return MAPS[request.param]()


@pytest.mark.quick_cases()
def test_every_kind_of_map_is_an_operator(S):
    M = matrix(S)
    Y = (X @ M.T).astype(np.float32)
    assert (S.shape, S.T.shape, S.T.T.shape) == ((K, D), (D, K), (K, D))
    close(matrix(S.T), M.T)
    for form in np.asarray, jnp.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix:
        close(form(X) @ S.T, Y)
        close(S.T @ form(Y.T), M.T @ Y.T)
    close(jlrp.project_tree(S, [X[0, :7], X[0, 7:]]), Y[0])
    close(linalg.aslinearoperator(S).T @ Y.T, M.T @ Y.T)


def test_a_product_is_the_product_of_the_matrices():
    R, S = draw("srht2", K, 3), draw("countsketch")
    close(matrix(R @ S), matrix(R) @ matrix(S))
    close(matrix((R @ S).T), matrix(S.T @ R.T))
    close((S.T @ S) @ X.T, matrix(S).T @ matrix(S) @ X.T)
    stack = RNG.standard_normal((2, D, 4))
    close(S @ stack, matrix(S) @ stack)
    close(X.tolist() @ S.T, X @ matrix(S).T)
    for product, message in [
        (lambda: S @ R, r"shapes \(8, 30\) and \(3, 8\)"),
        (lambda: X @ S, "X @ S.T projects rows"),
        (lambda: S.T @ X, r"A of shape \(8,\)"),
        (lambda: jlrp.from_matrix(S), "not an operator"),
    ]:
        with pytest.raises(ValueError, match=message):
            product()


def test_no_matrix_is_formed():
    d = 2**20
    S = draw("srht2", 4096, 2048) @ draw("countsketch", d, 4096)
    x = jnp.ones(d)
    program = jax.jit(lambda S, x: S.T @ (x @ S.T)).lower(S, x).compile()
    assert program.memory_analysis().temp_size_in_bytes < 64 * d  # the matrix has 8,192·d


def test_a_tree_of_over_2_to_the_31_numbers_can_have_two_maps():
    S = draw("srht2", 64, 16) @ draw("countsketch", 2**32, 64, stored=False)
    leaves = [jax.ShapeDtypeStruct((2**15, 2**15), jnp.float32)] * 4
    assert jax.eval_shape(jlrp.project_tree, S, leaves).shape == (16,)


def test_it_saves_if_its_parts_do(tmp_path):
    S = MAPS["three"]()
    jlrp.save(tmp_path / "map", S)
    np.testing.assert_array_equal(matrix(jlrp.load(tmp_path / "map")), matrix(S))
    with np.load(tmp_path / "map") as arrays:
        assert json.loads(arrays["header"].tobytes())["version"] == 4
    with pytest.raises(ValueError, match="code is never stored"):
        jlrp.save(tmp_path / "map", draw("gaussian", K, 3) @ MAPS["function"]())


@pytest.mark.filterwarnings("ignore:Sharding info")
def test_a_layer_of_it_goes_through_checkpoints(tmp_path):
    def layer(scale):
        return network.RandomProjection(draw("srht", 12, scale=scale) @ draw("gaussian", 12, D).T)

    state = nnx.state(layer(1))
    pure = nnx.to_pure_dict(state)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.save(tmp_path / "pure", pure)
        checkpointer.wait_until_finished()
        stored = [
            checkpointer.restore(tmp_path / "state", nnx.state(layer(2))),
            checkpointer.restore(tmp_path / "pure"),
            serialization.msgpack_restore(serialization.to_bytes(pure)),
        ]
    for restored in stored:
        nnx.update(other := layer(2), restored)
        np.testing.assert_array_equal(other(X), layer(1)(X))


def test_a_family_may_draw_a_product_of_which_nothing_is_proved(key):
    def twice(key, d, k):
        first, second = jax.random.split(key)
        return jlrp.draw(second, "srht2", d=16, k=k) @ jlrp.draw(first, "countsketch", d=d, k=16)

    family = jlrp.Family("gaussian", twice)
    expected = np.sum((X @ matrix(twice(jax.random.fold_in(key, 1), D, K)).T) ** 2)
    for jit in True, False:
        how = {"ks": [K], "trials": 2, "family": family, "jit": jit}
        close(jlrp.sweep.over_images(key, lambda _, Y, __: (Y * Y).sum(), X, **how)[1], [expected])
    with pytest.raises(ValueError, match="nothing is proved"):
        jlrp.neighbors.approximation_factor(jlrp.neighbors.build(key, X, k=K, family=family))


@pytest.mark.parametrize("family", ["gaussian", "srht2", "sparse_jl"])
def test_scipys_solvers_get_the_digits_of_float64(family):
    S = draw(family, K, D)
    x = RNG.standard_normal(K)
    operator = linalg.aslinearoperator(S)
    found = linalg.lsqr(operator, operator @ x, atol=1e-14, btol=1e-14)[0]
    np.testing.assert_allclose(found, x, atol=1e-11)
    close(operator @ (1j * x), 1j * matrix(S) @ x)
    largest = linalg.svds(operator, 1, rng=0)[1]
    close(largest, np.linalg.norm(matrix(S), 2))


@pytest.mark.parametrize("center", [False, True])
def test_the_svd_takes_an_operator(key, center):
    S = MAPS["three"]()
    M = matrix(S) - center * matrix(S).mean(axis=0)
    for A in S, linalg.aslinearoperator(matrix(S)):
        close(jlrp.randomized_svd(key, A, 3, center=center)[1], np.linalg.svd(M)[1][:3])
    with pytest.raises(ValueError, match="both matvec and rmatvec"):
        jlrp.randomized_svd(key, linalg.LinearOperator((K, D), S.matvec), 3)


def test_a_batch_of_vectors_follows_scipys_own_rule(key, rng):
    S = jlrp.draw(key, "gaussian", d=6, k=6)
    ours, theirs = linalg.aslinearoperator(S), linalg.aslinearoperator(matrix(S))
    batch = rng.standard_normal((6, 6))
    np.testing.assert_allclose(ours.H @ batch, theirs.H @ batch)
    for name in "matvec", "rmatvec":
        try:
            expected = getattr(theirs, name)(batch)
        except ValueError:  # before version 1.18
            with pytest.raises(ValueError):
                getattr(ours, name)(batch)
        else:
            np.testing.assert_allclose(getattr(ours, name)(batch), expected)
