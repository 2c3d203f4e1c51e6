"""Four forced devices, on Auto and Explicit meshes."""

import pytest
from helpers import FOUR_DEVICES, finish, start

SETUP = """
import contextlib, sys
import jax, jax.numpy as jnp, numpy as np, jlrp
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
kind = getattr(AxisType, sys.argv[1])
mesh = jax.make_mesh((2, 2), ("x", "y"), axis_types=(kind, kind))
key, rng = jax.random.key(0), np.random.default_rng(0)
def put(x, *spec):
    return jax.device_put(np.float32(x), NamedSharding(mesh, P(*spec)))
def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-4)
def gathers(f, *args):
    return "all-gather" in jax.jit(f).lower(*args).compile().as_text()
"""
PROJECTIONS = """
X = rng.standard_normal((16, 40))
shapes = [((4, 6), ("x",)), ((3, 4), (None, ("x", "y"))), ((2, 4, 2), ("y", "x"))]
shapes += [((3,), ()), ((), ())]
leaves = [rng.standard_normal(shape) for shape, _ in shapes]
flat = np.concatenate([leaf.ravel() for leaf in leaves])
for at, family in enumerate(jlrp.FAMILIES):
    M, T = (np.asarray(jlrp.to_matrix(jlrp.draw(key, family, d=d, k=8))) for d in (40, 56))
    for context in [contextlib.nullcontext(), None][: 1 + (at % 2 == 0 or family == "sparse_jl")]:
        with context or jax.set_mesh(mesh):
            S, rows = jlrp.draw(key, family, d=40, k=8), put(X, ("x", "y"))
            for f in (jlrp.project, jax.jit(jax.vmap(jlrp.project, (None, 0)))):
                close(y := f(S, rows), X @ M.T)
                assert y.addressable_shards[0].data.shape == (4, 8), family
            S = jlrp.draw(key, family, d=56, k=8)
            tree = [put(leaf, *spec) for leaf, (_, spec) in zip(leaves, shapes)]
            close(jlrp.project_tree(S, tree), T @ flat)
    close(jlrp.project(jlrp.draw(key, family, d=40, k=8), put(X, "x", "y")), X @ M.T)
    even = [put(flat[:48].reshape(4, 12), ("x", "y")), put(flat[48:], ("x", "y"))]
    S = jlrp.draw(key, family, d=56, k=8)
    close(jax.jit(jlrp.project_tree)(S, even), T @ flat)
    assert family == "srht2" or not gathers(jlrp.project_tree, S, even), family
S = jlrp.draw(key, "countsketch", d=56, k=8)
T = np.asarray(jlrp.to_matrix(S))
parts = np.split(flat, [16, 19, 24, 40, 41])  # sharded twins, with small replicated leaves between
layers = [put(part, *[("x", "y")] * (len(part) == 16)) for part in parts]
close(jlrp.project_tree(S, layers), T @ flat)
with jax.set_mesh(mesh):
    close(np.concatenate(jax.grad(lambda tree: jlrp.project_tree(S, tree)[0])(layers)), T[0])
close(np.concatenate(jlrp.adjoint_tree(S, np.eye(8)[0], layers)), T[0])
S = jlrp.draw(key, "sparse_jl", d=4096, k=64)
def scratch(x):
    return jax.jit(jlrp.project).lower(S, x).compile().memory_analysis().temp_size_in_bytes
many = put(np.zeros((4096, 4096)), ("x", "y"))
assert not gathers(jlrp.project, S, many) and scratch(many) < 4096 * 4096 * 2
assert "jlrp_" not in jax.jit(jlrp.project).lower(S, many).as_text()
close(jlrp.adjoint(S, put(np.eye(64), "x")), jlrp.to_matrix(S))
print("done")
"""
APPLICATIONS = """
from flax import nnx
X = rng.standard_normal((16, 40)).astype("f4")
def norm(key, Y, data):
    return (Y * Y).sum()
def work(X):
    key, how = jax.random.key(0), {"ks": [8, 99], "trials": 4}
    net = jlrp.network.SigmoidNet(40, 3, rngs=nnx.Rngs(0))
    labelled = X, np.asarray(X)[:, 0]
    return [
        *jlrp.randomized_svd(key, X, 3),
        jax.jit(lambda X: jlrp.randomized_svd(key, X, 3)[1])(X),
        jlrp.sweep.distortions(key, X, **how),
        jlrp.sweep.network_errors(key, net, X, **how),
        jlrp.sweep.pair_errors(key, X, **how),
        jlrp.sweep.over_images(key, norm, X, **how),
        jlrp.sweep.scores(key, net, labelled, labelled, ks=[8], trials=4, method="least_squares"),
        jlrp.certify(key, X, 0.9, method="principal", draws=1)[1].worst,
        jlrp.codes.inner_products(jlrp.codes.encode(jlrp.draw(key, "srht", d=40, k=8), X), X),
        jlrp.neighbors.search(jlrp.neighbors.build(key, X, k=8), X, count=2, candidates=16)[0],
    ]
expected, placed = work(X), work(put(X, "x"))
with jax.set_mesh(mesh):
    inside = work(put(X, "x"))
    assert (2 * inside[5]).sum() > 0
for wanted, *found in zip(expected, placed, inside, strict=True):
    close(found, [wanted] * 2)
print("done")
"""
GRADIENTS = """
from jlrp.projections import _gradients
_gradients._time_saved = lambda *_: 0  # or matrices as small as these would be formed
shapes = {"table": (12, 8), "w": (8, 2, 4), "b": (8,), "masked": (8, 8)}
params = {name: np.float32(rng.standard_normal(shape)) / 3 for name, shape in shapes.items()}
X = np.float32(rng.standard_normal((8, 4, 12)))
def loss(p, x):
    y = jnp.einsum("tw,whd->thd", jnp.tanh(x @ p["table"] + p["b"]) @ jnp.tril(p["masked"]), p["w"])
    return jnp.sin(y).sum()
for family in "tensor_sketch", "khatri_rao":
    S = jlrp.draw_tree(key, params, k=8, family=family)
    sketch = jlrp.project_grad(S, loss)
    G = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(params, X)
    expected = np.hstack([g.reshape(8, -1) for g in jax.tree.leaves(G)]) @ jlrp.to_matrix(S).T
    with jax.set_mesh(mesh):
        whole = jax.tree.map(put, params)
        close(jax.jit(jax.vmap(sketch, (None, 0)))(whole, put(X, ("x", "y"))), expected)
        close(jax.jit(jax.vmap(sketch, (None, 0)))(whole, put(X, "x")), expected)
        assert sketch.formed(whole, put(X[0])) == ["masked"]
        specs = {"in_specs": (P(), P("x")), "out_specs": P("x"), "check_vma": False}
        own = jax.shard_map(jax.vmap(sketch, (None, 0)), **specs)
        close(jax.jit(own)(whole, put(X, "x")), expected)
        close(jlrp.project_tree(S, {name: put(g[0], "x") for name, g in G.items()}), expected[0])
        if kind == AxisType.Auto:
            divided = {name: put(leaf, "y") for name, leaf in params.items()}
            close(jax.jit(jax.vmap(sketch, (None, 0)))(divided, put(X, "x")), expected)
print("done")
"""
SCRIPTS = {"projections": PROJECTIONS, "applications": APPLICATIONS, "gradients": GRADIENTS}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("script", SCRIPTS)
def test_on_a_mesh(script, kind):
    assert "done" in finish(start("-c", SETUP + SCRIPTS[script], kind, **FOUR_DEVICES))
