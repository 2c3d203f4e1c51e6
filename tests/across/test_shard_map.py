"""Work that is traced inside a default `shard_map`, on each device's own key and rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jlrp
from jlrp import neighbors, network, sweep

D = 10
X = np.random.default_rng(0).standard_normal((12, D), np.float32)
NET = network.SigmoidNet(D, 3, rngs=nnx.Rngs(0))
RADIAL = network.RadialNet(X[:2], [1.0, 2], gamma=0.1)
HOW = {"ks": [3, 6, 99], "trials": 2}
WORK = {
    "distortion": lambda key, X: jlrp.distortion(jlrp.draw(key, "srht", d=D, k=4), X).worst,
    "regenerated": lambda key, X: jlrp.project(
        jlrp.draw(key, "sparse_jl", d=D, k=9, stored=False), X
    ),
    "reconstruct": lambda key, X: jlrp.reconstruct(jlrp.draw(key, "fjlt", d=D, k=D), X),
    "svd": lambda key, X: jlrp.randomized_svd(key, X, 2)[1],
    "neighbours": lambda key, X: neighbors.search(
        neighbors.build(key, X, k=4), X, count=2, candidates=5
    )[0],
    "compress": lambda key, X: network.compress(NET, jlrp.draw(key, "uniform", d=D, k=4), fit_to=X)(
        X
    ),
    "train": lambda key, X: network.train(key, NET, X, X[:, 0], steps=3)(X),
    "network_errors": lambda key, X: sweep.network_errors(key, NET, X, **HOW),
    "radial_errors": lambda key, X: sweep.network_errors(key, RADIAL, X, **HOW),
    "distortions": lambda key, X: sweep.distortions(key, X, **HOW),
    "over_images": lambda key, X: sweep.over_images(key, lambda key, Y, _: Y.std(), X, **HOW),
}


@pytest.mark.quick_cases()
@pytest.mark.parametrize("name", WORK)
@pytest.mark.parametrize("shared", ["key", "rows"])
def test_it_gives_what_it_gives_outside(key, name, shared):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("x",))
    own = jax.sharding.PartitionSpec("x")

    def local(keys, rows):
        return jnp.atleast_1d(WORK[name](key, rows) if shared == "key" else WORK[name](keys[0], X))

    found = jax.jit(jax.shard_map(local, mesh=mesh, in_specs=own, out_specs=own))(key[None], X)
    np.testing.assert_allclose(found, jax.jit(WORK[name])(key, X), rtol=2e-3, atol=1e-4)
