"""The table of activations, against mpmath."""

import dataclasses
import inspect
import pickle

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from jlrp.network import Activation
from jlrp.network._activations import BUILT_IN, Shape, leaky


def logistic(z):
    return 1 / (1 + mp.exp(-z))


def gelu(z):
    return z / 2 * (1 + mp.tanh(mp.sqrt(2 / mp.pi) * (z + mp.mpf("0.044715") * z**3)))


EXACT = {
    "tanh": mp.tanh,
    "bipolar_logistic": lambda z: 2 * logistic(z) - 1,
    "logistic": logistic,
    "relu": lambda z: max(z, 0),
    "relu6": lambda z: min(max(z, 0), 6),
    "leaky_relu": lambda z: max(z, z / 100),
    "hard_tanh": lambda z: min(max(z, -1), 1),
    "elu": lambda z: z if z > 0 else mp.expm1(z),
    "softplus": lambda z: mp.log1p(mp.exp(z)),
    "soft_sign": lambda z: z / (1 + abs(z)),
    "silu": lambda z: z * logistic(z),
    "gelu": gelu,
    "sin": mp.sin,
}
GRID = np.arange(-8, 8, 1 / 8) + 1 / 48  # it misses every kink


def largest(f, order):
    """sup |f⁽ⁿ⁾|, by closing in on the best point of a grid that has both far ends."""
    best, step = 0.0, 1 / 8
    points = [*GRID, -1e12, 1e12] if f is not mp.sin else GRID
    for _ in range(12):
        value, best = max((abs(mp.diff(f, mp.mpf(z), order)), z) for z in points)
        step /= 4
        points = best + step * np.arange(-4, 5)
    return float(value)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_constant_holds_and_is_close(name):
    f, exact = BUILT_IN[name], EXACT[name]
    np.testing.assert_allclose(f._values(GRID), [float(exact(z)) for z in GRID], atol=1e-14)
    for order, claim in enumerate((f.lipschitz, f.curvature, f._shape.third), 1):
        if claim is not None:
            assert claim - 1e-4 < largest(exact, order) <= claim * (1 + 1e-15)
    values = [exact(mp.mpf(z)) for z in (*GRID, -1e12, 1e12, -mp.pi / 2, mp.pi / 2)]
    span = float(max(values) - min(values))
    assert span > 1e9 if f.span is None else f.span - 1e-9 < span <= f.span


@pytest.mark.parametrize("name", [name for name, f in BUILT_IN.items() if f.curvature is None])
def test_the_kinks_rebuild_the_function(name):
    _, slope, kinks = BUILT_IN[name]._shape
    rebuilt = slope * GRID + sum(jump * np.maximum(GRID - at, 0) for at, jump in kinks)
    assert np.ptp(rebuilt - [float(EXACT[name](z)) for z in GRID]) < 1e-14


def test_a_shape_goes_by_the_function():
    assert Activation("relu", jnp.abs, 1.0)._shape == Shape()
    assert Activation("relu", jnp.tanh, 1.0, 1.0)._shape == Shape(third=2.0)
    assert leaky(3.0)._shape == Shape(first_slope=3.0, kinks=((0, -2.0),))


def test_a_shape_is_no_part_of_the_signature_or_of_a_pickle():
    fields = ["name", "function", "lipschitz", "curvature", "span"]
    assert list(inspect.signature(Activation).parameters) == fields
    f = pickle.loads(pickle.dumps(dataclasses.replace(BUILT_IN["gelu"], name="mine")))
    assert f._shape == BUILT_IN["gelu"]._shape
    assert list(vars(f)) == fields
