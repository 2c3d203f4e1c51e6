"""`project_tree` on a batch of gradients, beside joining the leaves and calling `project`.

It also prints how the first call grows with the number of leaves.
"""

import time

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jlrp
from experiments.harness import KEY, race

BATCH = 128
SIZES = {"6 leaves": [50_176, 64, 4096, 64, 640, 10], "40 leaves": list(range(400, 2400, 50))}


def first_call(count: int) -> float:
    """Seconds for so many leaves of distinct sizes, which are too large to be joined whole."""
    tree = [jax.device_put(np.ones(250_000 + 37 * at, np.float32)) for at in range(count)]
    S = jlrp.draw(KEY, "countsketch", d=sum(leaf.size for leaf in tree), k=1024, stored=False)
    jax.block_until_ready((S, tree))
    jax.clear_caches()
    start = time.perf_counter()
    jlrp.project_tree(S, tree).block_until_ready()
    return time.perf_counter() - start


if __name__ == "__main__":
    few, many = first_call(20), first_call(200)
    print(
        f"First call with an unstored countsketch: {few:.2f} s for 20 leaves, {many:.2f} s for "
        f"200, which is {many / few:.1f}x for 10x the leaves",
        flush=True,
    )
    rng = np.random.default_rng(0)
    for name, sizes in SIZES.items():
        trees = [jax.device_put(rng.standard_normal((BATCH, size), np.float32)) for size in sizes]
        print(
            f"\n{BATCH} trees of {name} and {sum(sizes):,} numbers, to k = 1,024; ours over joined"
        )
        for family in jlrp.FAMILIES:
            S = jax.block_until_ready(jlrp.draw(KEY, family, d=sum(sizes), k=1024))
            jax.clear_caches()  # or the second entrant's first call would find the first's traces
            ours = jax.jit(jax.vmap(jlrp.project_tree, (None, 0)))
            joined = jax.jit(jax.vmap(lambda S, t: jlrp.project(S, ravel_pytree(t)[0]), (None, 0)))
            warm, cold = race(
                9,
                ours=lambda f=ours, S=S, t=trees: f(S, t),
                joined=lambda f=joined, S=S, t=trees: f(S, t),
            )
            print(
                f"  {warm['ours'] / warm['joined']:5.2f}x warm ({1000 * warm['ours']:5.0f} ms), "
                f"{cold['ours'] / cold['joined']:5.2f}x on the first call "
                f"({cold['ours']:.2f} s)  {family}",
                flush=True,
            )
