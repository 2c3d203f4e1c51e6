import json
import os
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import matrix

import jlrp
from jlrp import network
from jlrp.projections import _bits, _dense


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.jlrp"


def write_version_1(path, header, **arrays):
    """A file made from the documented format alone, which every later release must open."""
    text = json.dumps({"format": "jlrp", "version": 1} | header).encode()
    with open(path, "wb") as file:
        np.savez(file, header=np.frombuffer(text, np.uint8), **arrays)


def test_a_version_1_file_opens(path):
    M = np.float32([[1, 0, 2], [0, 3, 0]])
    about = {"family": "gaussian", "d": 3, "k": 2, "options": {}, "stored": True}
    dtypes = dict.fromkeys(("w", "v", "v0"), "float32")
    net = {"kind": "sigmoid", "activation": "tanh", "built_in": True, "dtypes": dtypes}
    arrays = {
        "projection.transpose": M.T,
        "projection.fingerprint": M.T @ np.cos([0, 1]),
        "network.w": np.float32([[0.1, 0.2]]),
        "network.v": np.float32([2]),
        "network.v0": np.float32(1),
        "network.activation": np.tanh(np.linspace(-4, 4, 33)),
    }
    write_version_1(path, {"projection": about, "network": net}, **arrays)
    assert jlrp.load(path)(np.ones(3)) == pytest.approx(1 + 2 * np.tanh(0.9))
    write_version_1(path, {"projection": about, "version": 99}, **arrays)
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        jlrp.load(path)


@pytest.mark.parametrize(
    ("family", "options", "stored", "arrays", "expected"),
    [
        (
            "countsketch",
            {},
            True,
            {"rows": [1, 0], "columns": [0, 1], "values": [1.0, -1], "starts": [0, 1, 2]},
            [[0, -1], [1, 0]],
        ),
        (
            "very_sparse",
            {"density": 0.5},
            True,
            {
                "rows": [1, 0, 0, 0],
                "columns": [1, 0, 0, 0],
                "values": [1.0, 0, 0, 0],
                "starts": [0, 0, 1],
            },
            [[0, 0], [0, 1]],
        ),
        ("srht", {}, True, {"signs": [0.5, -0.5], "picks": [1, 0]}, [[0.5, 0.5], [0.5, -0.5]]),
        (
            "fjlt",
            {"density": 0.5},
            True,
            {
                "signs": [1.0, 1],
                "picks": [1, 0, 0, 0],
                "rows": [0, 1, 1, 0],
                "weights": [2.0, 1, 2, 0],
            },
            [[2, -2], [3, 3]],
        ),
        ("rademacher", {}, False, {"seed": np.uint32([1, 2]), "gain": 1.0}, [[-1, 1], [1, 1]]),
    ],
)
def test_version_1_structured_maps_open(path, family, options, stored, arrays, expected):
    about = {"family": family, "d": 2, "k": 2, "options": options, "stored": stored}
    arrays = {f"projection.{name}": jnp.asarray(array) for name, array in arrays.items()}
    arrays["projection.fingerprint"] = np.cos([0, 1]) @ expected
    write_version_1(path, {"projection": about}, **arrays)
    np.testing.assert_array_equal(matrix(jlrp.load(path)), expected)


@pytest.mark.slow
def test_networks_come_back_bit_for_bit(key, path, rng):
    X = rng.standard_normal((4, 6), np.float32)
    net = network.SigmoidNet(6, 3, outputs=2, bias=True, rngs=nnx.Rngs(0))
    for saved in (
        net,
        network.compress(net, jlrp.draw(key, "uniform", d=6, k=3, stored=False, scale=1.1)),
        network.RadialNet(X, np.ones(4), gamma=0.3),
        network.SigmoidNet.from_weights(
            X.astype(jnp.bfloat16), np.ones(4), activation="bipolar_logistic"
        ),
    ):
        jlrp.save(path, saved)
        loaded = jlrp.load(path)
        for a, b in zip(jax.tree.leaves(loaded), jax.tree.leaves(saved), strict=True):
            np.testing.assert_array_equal(a, b, strict=True)
        np.testing.assert_array_equal(loaded(X), saved(X))


def test_a_custom_activation_must_be_given_again(path):
    mine = network.Activation("tanh", jnp.sin, lipschitz=1)  # a built-in name proves nothing
    jlrp.save(path, network.SigmoidNet.from_weights([[1.0]], [1.0], activation=mine))
    assert jlrp.load(path, activation=mine)([2.0]) == pytest.approx(np.sin(2))
    with pytest.raises(ValueError, match="pass activation="):
        jlrp.load(path)
    with pytest.raises(ValueError, match="not the activation"):
        jlrp.load(path, activation=network.Activation("cos", jnp.cos, lipschitz=1))


def test_a_changed_generator_is_noticed(key, path, monkeypatch):
    jlrp.save(path, jlrp.draw(key, "gaussian", d=50, k=4, stored=False))
    monkeypatch.setitem(_dense._LAWS, "gaussian", _bits.uniform)
    with pytest.raises(ValueError, match="not the same map"):
        jlrp.load(path)


def test_damage_is_reported_or_harmless(key, path):
    S = jlrp.draw(key, "countsketch", d=9, k=4)
    jlrp.save(path, S)
    good, refused = path.read_bytes(), 0
    cut = [good[:at] for at in range(0, len(good), 97)]
    flipped = [
        good[:at] + bytes([good[at] ^ 0x55]) + good[at + 1 :] for at in range(0, len(good), 13)
    ]
    for content in cut + flipped:
        path.write_bytes(content)
        try:
            np.testing.assert_array_equal(matrix(jlrp.load(path)), matrix(S))
        except ValueError as error:
            assert "saved.jlrp" in str(error)
            refused += 1
    assert refused > len(cut) + len(flipped) / 2


def test_pickles_are_refused(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("header.npy", "w") as file:
        np.save(file, np.array([{}], object))
    with pytest.raises(ValueError, match="pickled"):
        jlrp.load(path)


def test_a_failed_save_leaves_the_old_file(key, path, monkeypatch):
    path.write_bytes(b"old")
    batch = jax.vmap(lambda key: jlrp.draw(key, "gaussian", d=3, k=2))(jax.random.split(key))
    for bad in ({"a": 1}, batch):
        with pytest.raises(ValueError, match="one projection|a single"):
            jlrp.save(path, bad)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="cannot write .*saved.jlrp: No space"):
        jlrp.save(path, jlrp.draw(key, "gaussian", d=3, k=2))
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == b"old"
