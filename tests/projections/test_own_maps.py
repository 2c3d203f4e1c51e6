"""A user's own maps and families, and the baselines."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from flax import nnx
from helpers import FOUR_DEVICES, assert_mean, finish, lowered, matrix, ratios, start, trial_matrix
from jax.experimental.sparse import BCOO
from sklearn.decomposition import PCA

import jlrp
from jlrp import baselines, network, sweep

D, K = 12, 5
close = functools.partial(np.testing.assert_allclose, rtol=2e-4, atol=5e-5)
RNG = np.random.default_rng(3)
X = (RNG.standard_normal((30, D)) * np.geomspace(3, 0.3, D) + 1).astype(np.float32)
FIRST_ROW = RNG.standard_normal(D, np.float32) * (np.arange(D) % 3 > 0)
A = scipy.linalg.circulant(FIRST_ROW)[:K]


def convolve(column, rows, k=K):
    return jnp.fft.irfft(jnp.fft.rfft(rows) * jnp.fft.rfft(column)[None, :], D)[:, :k]


MAPS = {
    "dense": lambda: jlrp.from_matrix(A),
    "sparse": lambda: jlrp.from_matrix(scipy.sparse.coo_matrix(A)),
    "function": lambda: jlrp.from_function(convolve, FIRST_ROW, d=D, k=K),
}


@pytest.fixture(params=MAPS)
def S(request):
    return MAPS[request.param]()


@pytest.mark.quick_cases()
def test_a_map_keeps_the_contract(S):
    Y = X @ A.T
    close(matrix(S), A)
    close(jlrp.project(S, X.reshape(5, 6, D)), Y.reshape(5, 6, K))
    assert jlrp.project(S, X[:0]).shape == (0, K)
    for rows in (scipy.sparse.csr_array(X), BCOO.fromdense(X)):
        close(jlrp.project(S, rows), Y)
    close(S @ X.T, Y.T)
    close(S @ scipy.sparse.csc_array(X.T), Y.T)
    close(S @ X[0], Y[0])
    close(jlrp.project_tree(S, [X[0, :5], X[0, 5:]]), Y[0])
    close(jlrp.adjoint(S, Y), Y @ A, atol=1e-3)
    close(jlrp.reconstruct(S, Y), Y @ np.linalg.pinv(A).T)
    close(jax.jit(jax.vmap(jlrp.project, (None, 0)))(S, X), Y)
    close(jax.grad(lambda x: jlrp.project(S, x).sum())(X[0]), A.sum(axis=0))
    close(jlrp.distortion(S, X).high, ratios(A, X).max())
    assert jlrp.project(S, X.astype(jnp.bfloat16)).dtype == jnp.bfloat16
    assert lowered(jlrp.project, S, X) if S.family == "matrix" else S.family == "function"
    layer = network.RandomProjection(S)
    close(nnx.merge(*nnx.split(layer))(X), Y)


def test_parameters_can_be_batched_and_differentiated():
    def total(column):
        return jlrp.project(jlrp.from_function(convolve, column, d=D, k=K), X[0]).sum()

    expected = [scipy.linalg.circulant(e)[:K].sum(axis=0) @ X[0] for e in np.eye(D)]
    close(jax.jit(jax.vmap(jax.grad(total)))(np.stack([FIRST_ROW] * 2))[1], expected)
    close(jax.grad(lambda A: (jlrp.from_matrix(A) @ X[0]).sum())(A), np.tile(X[0], (K, 1)))
    close(jax.jit(lambda A: jlrp.from_matrix(A) @ X[0])(BCOO.fromdense(A)), A @ X[0])


def test_a_function_is_taken_as_it_is_when_the_map_is_made():
    now = {}

    def scaled(_, rows):
        return now["gain"] * rows

    for now["gain"] in (2.0, 3.0):
        close(jlrp.from_function(scaled, None, d=D, k=D) @ X[0], now["gain"] * X[0])


def test_saving(S, tmp_path):
    if S.family == "function":
        with pytest.raises(ValueError, match="code is never stored"):
            jlrp.save(tmp_path / "map", S)
        return
    jlrp.save(tmp_path / "map", S)
    jax.tree.map(np.testing.assert_array_equal, jlrp.load(tmp_path / "map"), S)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda _, rows: rows, r"to shape \(5, 5\), got \(5, 12\)"),
        (lambda _, rows: jnp.tanh(rows[:, :K]), "must be linear"),
        (lambda _, rows: jnp.abs(rows[:, :K]), "must be linear"),
        (lambda _, rows: rows[:, :K] + 1, "0 to 0"),
        (lambda _, rows: (rows - rows[:1])[:, :K], "must be linear"),
        (lambda _, rows: jnp.fft.fft(rows)[:, :K], "real numbers"),
        (lambda _, rows: np.asarray(rows)[:, :K], "must use jax.numpy"),
        (lambda rows: rows, r"function of \(params, rows\)"),
    ],
)
def test_a_wrong_function_is_refused(f, message):
    with pytest.raises(ValueError, match=message):
        jlrp.from_function(f, None, d=D, k=K)


def test_wrong_shapes_are_refused(key):
    for call, message in [
        (lambda: jlrp.from_matrix(X[0]), r"shape \(k, d\)"),
        (lambda: jlrp.from_matrix(A) @ X, r"needs A of shape \(12,\)"),
        (
            lambda: jlrp.draw(key, jlrp.Family("f", lambda key, d, k: A.T), d=D, k=K),
            r"\(5, 12\), got",
        ),
        (lambda: jlrp.with_options("srht", nonzeros=2), "unknown option"),
        (lambda: jlrp.with_options(CIRCULANT, width=2), "cannot be drawn as"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def circulant(key, d, k, gain=1.0):
    column = gain * jax.random.normal(key, (d,)) / k**0.5
    return jlrp.from_function(lambda _, rows: convolve(column, rows, k), None, d=d, k=k)


def by_scipy(key, d, k):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return scipy.sparse.random_array((k, d), density=0.4, rng=rng)


CIRCULANT = jlrp.Family("circulant", circulant, nested=True)
FAMILIES = {
    "nested": lambda: jlrp.with_options(CIRCULANT, gain=0.5),
    "matrix": lambda: jlrp.Family("gaussian", lambda key, d, k: jax.random.normal(key, (k, d))),
    "scipy": lambda: jlrp.Family("by_scipy", by_scipy),
    "pca": lambda: baselines.pca(X),
    "coordinates": baselines.coordinates,
    "largest": lambda: baselines.largest(scipy.sparse.csr_array(X)),
}


@pytest.fixture(params=FAMILIES)
def family(request):
    return FAMILIES[request.param]()


@pytest.mark.quick_cases()
def test_a_family_is_swept_like_any_other(key, family):
    how = {"ks": [7, 3], "trials": 2, "family": family}
    maps = [[trial_matrix(key, t, family, D, k) for k in (7, 3)] for t in range(2)]

    def by_hand(f):
        return [[f(M) for M in row] for row in maps]

    close_pair = np.vstack([X, X[0] + np.float32(1e-3)])
    worst = by_hand(lambda M: np.abs(ratios(M, close_pair) - 1).max())
    close(sweep.distortions(key, close_pair, **how), worst, rtol=1e-3)
    net = network.SigmoidNet.from_weights(A / 9, np.ones(K))
    errors = by_hand(
        lambda M: np.abs((np.tanh(X @ M.T @ M @ A.T / 9) - np.tanh(X @ A.T / 9)).sum(1)).max()
    )
    close(sweep.network_errors(key, net, X, **how), errors, atol=1e-3)
    for jit in (True, False):
        found = sweep.over_images(key, lambda key, Y, _: (Y * Y).sum(), X, jit=jit, **how)
        close(found, by_hand(lambda M: np.sum((X @ M.T) ** 2)))


def test_no_bound_covers_a_family_whatever_its_name(key, family):
    net = network.SigmoidNet.from_weights(A, np.ones(K))
    index = jlrp.neighbors.build(key, X, k=K, family=family)
    for call in (
        lambda: jlrp.min_dim(10, 0.5, family=family, d=D),
        lambda: jlrp.min_eps(10, 5, family=family, d=D),
        lambda: jlrp.subspace_dim(2, 0.5, family=family, d=D),
        lambda: jlrp.draw_for(key, n=10, d=D, eps=0.5, family=family),
        lambda: jlrp.best_scale(5, 0.5, family=family),
        lambda: network.min_dim(net, X, 0.5, family=family),
        lambda: jlrp.neighbors.approximation_factor(index),
        lambda: jlrp.sklearn.RandomProjection(family=family).fit(X),
    ):
        with pytest.raises(ValueError, match=family.name.partition("(")[0]):
            call()


def test_a_family_is_accepted_wherever_a_name_is(key):
    M = matrix(jlrp.draw(key, CIRCULANT, d=D, k=K))
    close(matrix(jlrp.draw(key, CIRCULANT, d=D, k=K, scale=2)), 2 * M)
    close(
        jlrp.sklearn.RandomProjection(K, family=CIRCULANT, random_state=0).fit_transform(X), X @ M.T
    )
    close(
        matrix(network.train_behind(key, X, X[:, 0], k=K, hidden=2, family=CIRCULANT, steps=2).S), M
    )
    S, found = jlrp.certify(key, X, 0.9, family=baselines.pca(X), draws=1)
    assert found.worst <= 0.9 < jlrp.distortion(jlrp.from_matrix(matrix(S)[:-1]), X).worst


def test_options_make_a_built_in_family(key):
    four = jlrp.with_options("sparse_jl", nonzeros=4)
    assert four.name == "sparse_jl(nonzeros=4)"
    assert type(jlrp.with_options("srht")) is type(four) is jlrp.Family
    close(
        matrix(jlrp.draw(key, four, d=D, k=K)),
        matrix(jlrp.draw(key, "sparse_jl", d=D, k=K, nonzeros=4)),
    )
    assert jlrp.min_dim(9, 0.5, family=four) == jlrp.min_dim(9, 0.5, family="sparse_jl", nonzeros=4)


def test_a_family_that_would_mislead_a_sweep_is_refused(key):
    def unscaled(key, d, k):
        return jax.random.normal(key, (d, d))[:k]

    for family, message in [
        (jlrp.Family("f", unscaled, nested=True), "is not nested"),
        (jlrp.Family("f", lambda key, d, k: RNG.random((k, d))), "two maps from one key"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep.distortions(key, X, ks=[2, 8], trials=2, family=family)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_pca_is_scikit_learns(key, form):
    peer = PCA(K, svd_solver="full").fit(X.astype(float))
    close(
        np.abs(matrix(jlrp.draw(key, baselines.pca(form(X)), d=D, k=K))), np.abs(peer.components_)
    )
    close(jlrp.randomized_svd(key, form(X), K, center=True)[1], peer.singular_values_)
    few = matrix(jlrp.draw(key, baselines.pca(form(X[:4])), d=D, k=K))
    close(np.linalg.norm(few, axis=1), [1, 1, 1, 0, 0])


def test_coordinates_and_the_largest(key):
    largest = matrix(jlrp.draw(key, baselines.largest(X), d=D, k=K))
    np.testing.assert_array_equal(largest, np.eye(D)[np.argsort(-np.mean(X**2, axis=0))[:K]])
    draw = functools.partial(jlrp.draw, family=baselines.coordinates(), d=D, k=K)
    matrices = np.asarray(
        jax.vmap(lambda key: jlrp.to_matrix(draw(key)))(jax.random.split(key, 4000))
    )
    close(matrices[0] @ matrices[0].T, np.eye(K) * D / K)
    assert_mean(np.sum(matrices**2, axis=1), 1)
    with pytest.raises(ValueError, match="k cannot be 13"):
        draw(key, k=13)


@pytest.mark.parametrize("family", ["gaussian", "countsketch"])
def test_any_python_function_is_a_metric(key, family):
    def metric(key, Y, data):
        assert type(Y) is np.ndarray
        return {
            "values": PCA(2).fit(Y).singular_values_,
            "name": len(data["text"]),
            "k": Y.shape[1],
        }

    how = {"ks": [9, 3], "trials": range(1, 3), "family": family, "jit": False}
    found = sweep.over_images(key, metric, X, {"text": "abc"}, **how)
    maps = sweep.over_maps(
        key, lambda key, S, data: metric(key, X @ matrix(S).T, data), {"text": ""}, d=D, **how
    )
    close(found["values"], maps["values"])
    close(
        found["values"][1, 0], PCA(2).fit(X @ trial_matrix(key, 2, family, D, 9).T).singular_values_
    )
    assert found["k"].tolist() == [[9, 3]] * 2


ON_FOUR = """
import jax, numpy as np, jlrp
key, X = jax.random.key(0), np.random.default_rng(0).standard_normal((8, 6), "f4")
def draw(key, d, k):
    return jlrp.from_function(lambda A, rows: rows @ A, jax.random.normal(key, (d, k)), d=d, k=k)
mesh = jax.make_mesh((4,), ("x",))
for family in (jlrp.Family("own", draw), jlrp.baselines.pca(X), jlrp.baselines.coordinates()):
    found = jlrp.sweep.distortions(key, X, ks=[3], trials=5, family=family)
    S = jlrp.draw(jax.random.fold_in(key, 4), family, d=6, k=3)
    assert np.isclose(found[4, 0], jlrp.distortion(S, X).worst, 1e-4)
    Y = jlrp.project(S, jax.device_put(X, jax.NamedSharding(mesh, jax.P("x"))))
    assert np.allclose(Y, jlrp.project(S, X), atol=1e-5) and len(Y.sharding.device_set) == 4
print("done")
"""


@pytest.mark.slow
def test_on_four_devices():
    assert "done" in finish(start("-c", ON_FOUR, **FOUR_DEVICES))
