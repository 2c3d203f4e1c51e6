"""A small transformer in Flax Linen, whose gradients the benchmarks sketch."""

from typing import Any

import flax.linen as nn
import jax


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width = x.shape[-1]
        x += nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x))
        return x + nn.Dense(width)(nn.gelu(nn.Dense(4 * width)(nn.LayerNorm()(x))))


class Transformer(nn.Module):
    width: int
    block: Any = Block

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x = nn.Embed(8000, self.width)(tokens)
        for _ in range(2):
            x = self.block()(x)
        return nn.Dense(10)(x.mean(axis=0))
