"""`project_grad`, beside `vmap(grad)` with `project_tree` and countsketch, at k = 1,024.

Each side has the batch that suits it best. ONLY=pattern picks models by name.
"""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jlrp
from experiments.gradients import cosines
from experiments.harness import KEY, race
from experiments.transformer import Block, Transformer

K = 1024
COMPARED = 32  # gradients whose cosines are compared
DRAWS = 16


class Perceptron(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.relu(nn.Dense(512)(x))
        return nn.Dense(10)(x)


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in 32, 64, 256, 256:
            x = nn.relu(nn.Conv(width, (3, 3), strides=2)(x))
        return nn.Dense(10)(x.ravel())


class Case(NamedTuple):
    model: nn.Module
    shape: tuple[int, ...]  # of an example. One of a single short axis is tokens.
    batches: tuple[int, ...]


CASES = {
    "perceptron, 784-512-512-10": Case(Perceptron(), (784,), (16, 64, 256)),
    "transformer of width 256, 32 tokens": Case(Transformer(256), (32,), (8, 16, 32)),
    "the same, inside checkpoint": Case(Transformer(256, nn.remat(Block)), (32,), (16,)),
    "transformer of width 64, 512 tokens": Case(Transformer(64), (512,), (8,)),
    "four convolutions, on 32 × 32 pixels": Case(Convolutional(), (32, 32, 3), (16, 64)),
}


def examples(case: Case, count: int) -> tuple[jax.Array, jax.Array]:
    rng = np.random.default_rng(0)
    shape = count, *case.shape
    is_text = isinstance(case.model, Transformer)
    X = rng.integers(8000, size=shape) if is_text else rng.standard_normal(shape, np.float32)
    return jnp.asarray(X), jnp.asarray(rng.integers(10, size=count))


def cosine_errors(params: Any, gradients: Any) -> dict[str, float]:
    flat = jnp.hstack([leaf.reshape(COMPARED, -1) for leaf in jax.tree.leaves(gradients)])
    draws: dict[str, Callable[..., jlrp.Projection]] = {
        "countsketch": functools.partial(jlrp.draw, family="countsketch", d=flat.shape[1], k=K),
        "tensor_sketch": functools.partial(jlrp.draw_tree, params=params, k=K),
        "khatri_rao": functools.partial(jlrp.draw_tree, params=params, k=K, family="khatri_rao"),
    }
    true, pairs = cosines(flat), np.triu_indices(COMPARED, 1)
    errors = {}
    for name, draw in draws.items():
        keys = jax.random.split(KEY, 2 if name == "khatri_rao" else DRAWS)  # it is slow when formed
        gaps = [(cosines(jlrp.project(draw(key), flat)) - true)[pairs] for key in keys]
        errors[name] = float(np.sqrt(np.mean(np.square(gaps))))
    return errors


def measure(name: str, case: Case) -> None:
    params = jax.jit(case.model.init)(KEY, examples(case, 1)[0][0])
    d = sum(leaf.size for leaf in jax.tree.leaves(params))

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(case.model.apply(params, x), y)

    def formed(S: jlrp.Projection, params: Any, *example: jax.Array) -> jax.Array:
        return jlrp.project_tree(S, jax.grad(loss)(params, *example))

    def joined(S: jlrp.Projection, params: Any, *example: jax.Array) -> jax.Array:
        leaves = jax.tree.leaves(jax.grad(loss)(params, *example))
        return jlrp.project(S, jnp.concatenate([leaf.ravel() for leaf in leaves]))

    def factored(S: jlrp.Projection, params: Any, *example: jax.Array) -> jax.Array:
        return jlrp.project_grad(S, loss)(params, *example)

    flat = jlrp.draw(KEY, "countsketch", d=d, k=K)
    ways = {
        "project_tree": (formed, flat),
        "joined leaves": (joined, flat),
        "tensor_sketch": (factored, jlrp.draw_tree(KEY, params, k=K)),
        "khatri_rao": (factored, jlrp.draw_tree(KEY, params, k=K, family="khatri_rao")),
    }
    rows: dict[str, list[tuple[float, int, float]]] = {way: [] for way in ways}
    for batch in case.batches:
        calls, memory = {}, {}
        for way, (f, S) in ways.items():
            inputs = S, params, *examples(case, batch)
            program = jax.jit(jax.vmap(f, (None, None, 0, 0))).lower(*inputs).compile()
            calls[way] = functools.partial(program, *inputs)
            memory[way] = program.memory_analysis().temp_size_in_bytes / 1e6
        for way, seconds in race(5, **calls)[0].items():
            rows[way].append((seconds / batch, batch, memory[way]))

    sketch = jlrp.project_grad(ways["tensor_sketch"][1], loss)
    count = len(sketch.formed(params, *(part[0] for part in examples(case, 1))))
    print(f"\n{name}: {d:,} parameters; tensor_sketch forms {count} matrices")
    for way, own in rows.items():
        seconds, batch, megabytes = min(own)
        ratio = min(rows["project_tree"])[0] / seconds
        print(
            f"  {ratio:6.2f}x  {way}: {1000 * seconds:.3f} ms each, {megabytes:,.0f} MB for {batch}"
        )
    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(params, *examples(case, COMPARED))
    errors = ", ".join(f"{way} {e:.4f}" for way, e in cosine_errors(params, gradients).items())
    print(f"  r.m.s. error of a cosine: {errors}", flush=True)


if __name__ == "__main__":
    for title, chosen in CASES.items():
        if re.search(os.environ.get("ONLY", ""), title):
            measure(title, chosen)
