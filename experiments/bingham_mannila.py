"""Bingham and Mannila's comparison (2001): the error of distances between image patches.

Their patches were 50 × 50 and grey, as these are. Unlike them, we plot the size of each error,
since a mean of signed errors hides the spread. PCA is fitted to other patches than it is tested on.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dctn

import jlrp
from experiments.harness import patches, sized, stem

SIDE = sized(50, 12)
COUNT = sized(1000, 100)
KS = sized([10, 20, 50, 100, 200, 400, 800], [10, 40])


def cosines(rows: jax.Array) -> jax.Array:
    """The orthonormal two-dimensional DCT of each patch."""
    return dctn(rows.reshape(-1, SIDE, SIDE), axes=(1, 2), norm="ortho").reshape(rows.shape)


def low_frequencies(key: jax.Array, d: int, k: int) -> jlrp.Projection:
    frequency = np.hypot(*np.indices((SIDE, SIDE))).ravel()
    kept = np.argsort(frequency, kind="stable")[:k]
    return jlrp.from_function(lambda kept, rows: cosines(rows)[:, kept], kept, d=d, k=k)


def subsampled(key: jax.Array, d: int, k: int) -> jlrp.Projection:
    """Flip the signs of pixels at random, transform, and keep k frequencies at random."""

    def apply(params: tuple[jax.Array, jax.Array], rows: jax.Array) -> jax.Array:
        signs, kept = params
        return cosines(rows * signs)[:, kept] * (d / k) ** 0.5

    sign_key, order_key = jax.random.split(key)
    signs = jax.random.rademacher(sign_key, (d,), jnp.float32)
    return jlrp.from_function(apply, (signs, jax.random.permutation(order_key, d)[:k]), d=d, k=k)


def errors(key: jax.Array, sketches: jax.Array, lengths: jax.Array) -> dict[str, jax.Array]:
    relative = jnp.abs(jnp.linalg.norm(sketches, axis=1) / lengths - 1)
    return {"mean": relative.mean(), "worst": relative.max()}


if __name__ == "__main__":
    grey = patches(3 * COUNT, SIDE).reshape(-1, 3, SIDE * SIDE).mean(axis=1)
    fitting, first, second = np.split(grey, 3)
    gaps = first - second
    sweep = functools.partial(
        jlrp.sweep.over_images, metric=errors, X=gaps, data=np.linalg.norm(gaps, axis=1), pad=True
    )
    families = [
        "gaussian",
        "achlioptas",
        jlrp.Family("subsampled DCT", subsampled, nested=True),
        jlrp.Family("DCT", low_frequencies),
        jlrp.baselines.pca(fitting),
    ]
    table = jlrp.runs.run(stem(), sweep, ks=KS, trials=sized(40, 4), families=families)
    labels = {"mean": "mean relative error of a distance", "worst": f"worst of {COUNT:,} distances"}
    jlrp.figures.plot(table, stem(), labels=labels)
