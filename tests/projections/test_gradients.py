"""`project_grad` is the map's matrix times the formed gradient, whichever way it gets there."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import lowered, matrix
from jax import lax
from jax.flatten_util import ravel_pytree

import jlrp
from jlrp.projections import _gradients, _products

W, T, K = 8, 5, 12  # the width, the tokens and the target dimension
IN_KERNEL = 16  # the compiled kernel takes a k that is a power of two
FAMILIES = "tensor_sketch", "khatri_rao"
SHAPES = {
    "a": (W, W),
    "b": (W, W),
    "bias": (W,),
    "gain": (),
    "table": (11, W),
    "heads": (W, 2, W // 2),
    "merge": (2, W // 2, W),
    "stack": (3, W, W),
    "filter": (3, W, W),
    "unused": (W, 3),
    "empty": (0, W),
}
RNG = np.random.default_rng(0)
PARAMS = {name: jnp.asarray(RNG.normal(0, 0.4, shape), "f4") for name, shape in SHAPES.items()}
X = jnp.asarray(RNG.standard_normal((3, T, W)), "f4")
IDS = jnp.array([3, 3, -1, 0, 40])  # repeated, from the end, and out of range


@jax.custom_vjp
def doubling(x, w):
    return x @ w


doubling.defvjp(lambda x, w: (x @ w, (x, w)), lambda kept, g: (g @ kept[1].T, -2 * kept[0].T @ g))


@jax.custom_vjp
def clipping(w):
    return w


clipping.defvjp(lambda w: (w, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))


@jax.custom_jvp
def tripling(x, w):
    return x @ w


tripling.defjvp(lambda xs, ts: (xs[0] @ xs[1], ts[0] @ xs[1] + 3 * xs[0] @ ts[1]))


def attention(p, x):
    q = jnp.einsum("tw,whd->thd", x, p["heads"])
    mixed = jax.nn.dot_product_attention(q, q, q)
    return jnp.einsum("thd,hdw->tw", mixed, p["merge"])


def convolution(p, x, padding="SAME", **how):
    numbers = "NWC", "WIO", "NWC"
    how = {"window_strides": (1,), "padding": padding} | how
    y = lax.conv_general_dilated(x[None], p["filter"], dimension_numbers=numbers, **how)[0]
    return jnp.resize(y, x.shape)


def recurrence(p, x):
    def step(state, item):
        state = jnp.tanh(state @ p["a"] + item[0] @ p["b"].T + p["table"][item[1]][0])
        return state, state

    return lax.scan(step, x[0], (x, IDS[:, None]), reverse=True)[1]


def stacked(p, x):
    return lax.scan(jax.checkpoint(lambda x, w: (jnp.tanh(x @ w), None)), x, p["stack"])[0]


# Layers from (T, W) to (T, W), none of which should need a matrix to be formed.
KNOWN = {
    "dense": lambda p, x: x @ p["a"] + p["bias"],
    "transposed": lambda p, x: x @ p["a"].T,
    "on the left": lambda p, x: (p["b"] @ x.T).T,
    "one token": lambda p, x: x + x[0] @ p["b"],
    "scaled": lambda p, x: x @ (-p["a"] / 3) + x @ (0.5 * p["b"]),
    "reshaped": lambda p, x: x @ p["heads"].reshape(W, W) + x @ p["a"][None].squeeze(0),
    "axes moved": lambda p, x: jnp.einsum("tw,whd->tdh", x, p["heads"]).reshape(T, W),
    "experts": lambda p, x: jnp.einsum("etw,ewv->etv", jnp.stack([x, x * x, -x]), p["stack"]).sum(
        0
    ),
    "embedding": lambda p, x: x * p["table"][IDS],
    "taken": lambda p, x: x + jnp.take(p["table"], IDS, axis=0, fill_value=0),
    "tied": lambda p, x: jax.nn.softmax(x @ p["table"].T) @ p["table"],
    "attention": attention,
    "convolution": convolution,
    "strided": functools.partial(convolution, window_strides=(2,)),
    "dilated": functools.partial(
        convolution, padding=[(3, -1)], rhs_dilation=(2,), lhs_dilation=(2,)
    ),
    "jit": jax.jit(lambda p, x: jnp.sin(x @ p["b"])),
    "checkpoint": jax.checkpoint(lambda p, x: jnp.sin(x @ p["a"]) @ p["b"]),
    "stacked": stacked,
    "recurrence": recurrence,
    "custom vjp": lambda p, x: doubling(x, p["a"]),
    "custom jvp": lambda p, x: tripling(x, p["b"]),
}
UNKNOWN = {
    "cond": lambda p, x: lax.cond(x.sum() > 0, lambda: x @ p["a"], lambda: x @ p["b"].T),
    "clipped": lambda p, x: x @ clipping(p["a"]),
    "clipped rows": lambda p, x: x + jnp.take(p["table"], IDS, axis=0, mode="clip"),
    "columns": lambda p, x: x + p["a"][:, IDS % W].T,
    "part of a row": lambda p, x: x + jnp.tile(p["table"][IDS % 11, : W // 2], 2),
    "sliced": lambda p, x: x @ p["stack"][1] + x[:, :3] @ p["a"][:3],
    "divided otherwise": lambda p, x: x + jnp.tile(x[:, :4] @ p["a"].reshape(4, 16), 1)[:, :W],
    "masked": lambda p, x: x @ (jnp.tril(p["a"]) * p["gain"]),
    "squared": lambda p, x: x @ (p["a"] @ p["b"] + p["a"]) + jnp.sum(p["b"] ** 2),
    "grouped": lambda p, x: convolution({"filter": p["filter"][:, :4]}, x, feature_group_count=2),
    "interleaved": lambda p, x: x @ p["heads"].transpose(1, 0, 2).reshape(W, W),
    "carried": lambda p, x: x @ lax.scan(lambda w, y: (w.T + w @ y, None), p["a"], p["stack"])[0],
    "eight bits": lambda p, x: x @ p["a"].astype(jnp.float8_e4m3fn).astype("f4"),
}
LAYERS = KNOWN | UNKNOWN


@pytest.fixture
def always_factored(monkeypatch):
    """Matrices as small as these would be cheaper to form."""
    monkeypatch.setattr(_gradients, "_time_saved", lambda *_: 0)


@functools.cache
def drawn(family):
    S = jlrp.draw_tree(jax.random.key(0), PARAMS, k=K, family=family)
    return S, matrix(S)


def chained(*names):
    def loss(params, x):
        for name in names:
            x = jnp.tanh(LAYERS[name](params, x))
        return jnp.sum(x * X[0])

    return loss


def assert_exact(loss, families=FAMILIES, tolerance=2e-5):
    maps = [drawn(family)[0] for family in families]

    def both(params, x):
        sketches = [jlrp.project_grad(S, loss)(params, x) for S in maps]
        return sketches, ravel_pytree(jax.grad(loss)(params, x))[0]

    sketches, gradients = jax.jit(jax.vmap(both, (None, 0)))(PARAMS, X)
    for family, sketch in zip(families, sketches, strict=True):
        expected = np.asarray(gradients, float) @ drawn(family)[1].T
        np.testing.assert_allclose(sketch, expected, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_layer_forms_nothing(always_factored, name):
    assert jlrp.project_grad(drawn(FAMILIES[0])[0], chained(name)).formed(PARAMS, X[0]) == []


@pytest.mark.quick_cases()
@pytest.mark.parametrize("part", range(4))
@pytest.mark.parametrize(
    ("family", "k"), [(FAMILIES[0], IN_KERNEL), (FAMILIES[0], K), (FAMILIES[1], K)]
)
def test_every_layer_is_exact(always_factored, family, k, part):
    """Each layer has parameters of its own, or one that is formed would hide the others."""
    names = list(LAYERS)[part::4]
    params = dict.fromkeys(names, PARAMS)

    def loss(params, x):
        return sum(chained(name)(params[name], x) for name in names)

    S = jlrp.draw_tree(jax.random.key(0), params, k=k, family=family)
    sketches = jax.jit(jax.vmap(jlrp.project_grad(S, loss), (None, 0)))(params, X)
    gradients = jax.jit(jax.vmap(lambda x: ravel_pytree(jax.grad(loss)(params, x))[0]))(X)
    expected = np.asarray(gradients, float) @ definition(S).T
    np.testing.assert_allclose(sketches, expected, atol=2e-5 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_generated_programs_are_exact(always_factored, seed):
    rng = np.random.default_rng(seed)
    inner = chained(*rng.choice(list(LAYERS if seed % 2 else KNOWN), 4))
    wrappers = [
        lambda f: f,
        jax.checkpoint,
        lambda f: lambda p, x: lax.map(lambda x: f(p, x), jnp.stack([x, x * x])).sum(),
    ]
    assert_exact(wrappers[seed % 3](inner))


@pytest.mark.slow
def test_the_kernel_gives_way_to_jax_where_it_cannot_run(always_factored, key):
    loss, keys = chained("dense", "experts"), jax.random.split(key, 2)

    def factored(key, x):
        return jlrp.project_grad(jlrp.draw_tree(key, PARAMS, k=IN_KERNEL), loss)(PARAMS, x)

    def formed(key, x):
        S = jlrp.draw_tree(key, PARAMS, k=IN_KERNEL)
        return jlrp.project_tree(S, jax.grad(loss)(PARAMS, x))

    def uses(sketch):
        exported = jax.export.export(jax.jit(lambda x: sketch(key, x)))(X[0])
        slope = jax.jit(jax.grad(lambda x: sketch(key, x)[0]))(X[0])
        return exported.call(X[0]), slope, jax.jit(jax.vmap(sketch, (0, None)))(keys, X[0])

    for result, expected in zip(uses(factored), uses(formed), strict=True):
        np.testing.assert_allclose(result, expected, atol=2e-5 * abs(expected).max())


def test_a_cast_to_half_precision_changes_only_the_rounding(always_factored):
    def loss(p, x):
        return jnp.tanh(x.astype("bfloat16") @ p["a"].astype("bfloat16")).astype("f4").sum()

    assert jlrp.project_grad(drawn(FAMILIES[0])[0], loss).formed(PARAMS, X[0]) == []
    assert_exact(loss, FAMILIES[:1], tolerance=0.01)


@pytest.mark.parametrize("change", ["a new parameter", "another name", "other programs"])
def test_a_change_in_jax_only_costs_time(always_factored, monkeypatch, change):
    if change == "a new parameter":
        monkeypatch.setattr(_products, "_HARMLESS", "")
    elif change == "another name":
        monkeypatch.delitem(_products._RULES, "dot_general")
    else:
        monkeypatch.setattr(_products, "_bind", None)
    assert "a" in jlrp.project_grad(drawn(FAMILIES[0])[0], chained("dense")).formed(PARAMS, X[0])
    assert_exact(chained("dense"), FAMILIES[:1])


def definition(S):
    """The matrix, from those of the factors in plain NumPy."""
    F, parts = matrix(S.factors), []
    for leaf in S.leaves:
        A, B = np.split(F[:, leaf.start : leaf.start + sum(leaf.sides)], leaf.sides[:1], axis=1)
        if len(leaf.sides) == 1:
            parts.append(A)
        elif S.family == "khatri_rao":
            parts.append(S.k**0.5 * np.einsum("ki,kj->kij", A, B).reshape(S.k, -1))
        else:
            cyclic = sum(np.einsum("i,kj->kij", A[c], np.roll(B, c, axis=0)) for c in range(S.k))
            parts.append(cyclic.reshape(S.k, -1))
    return np.hstack(parts)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_matrix_is_that_of_the_definition(family):
    S, M = drawn(family)
    np.testing.assert_allclose(M, definition(S), atol=1e-5)
    sides = {leaf.name: leaf.sides for leaf in S.leaves}
    assert sides["heads"] == sides["merge"] == (W, W) and sides["filter"] == (3 * W, W)


def test_leaves_are_matched_by_path_or_refused(key):
    layers = {at: RNG.standard_normal((3, 2), np.float32) for at in range(12)}
    restored = {str(at): {"value": leaf} for at, leaf in layers.items()}
    S = jlrp.draw(key, "orthogonal", d=K, k=K) @ jlrp.draw_tree(key, layers, k=K)
    again = S.second @ jlrp.draw_tree(key, restored, k=K)
    for one in S, again:
        np.testing.assert_allclose(
            jlrp.project_tree(one, restored), jlrp.project_tree(S, layers), atol=1e-5
        )
    family = jlrp.Family("mine", lambda key, d, k: jlrp.draw_tree(key, layers, k=k))
    doubled = jlrp.draw(key, family, d=S.d, k=K, scale=2)
    np.testing.assert_allclose(
        jlrp.project_tree(doubled, restored), 2 * jlrp.project_tree(S.first, layers), atol=1e-5
    )
    back = [jlrp.adjoint_tree(S, np.ones(K), tree) for tree in (layers, restored)]
    np.testing.assert_allclose(back[0][2], back[1]["2"]["value"])
    for tree, message in [
        (layers | {12: 1.0}, "no leaf at 12"),
        (layers | {3: None}, "with a leaf at 3"),
        (layers | {3: layers[3].T}, r"shape \(3, 2\) at 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            jlrp.project_tree(S, tree)


def test_it_takes_what_grad_takes(key):
    def loss(params, x, *, power):
        return jnp.sum((x @ params["a"]) ** power), {"rows": x}

    S, M = drawn(FAMILIES[0])
    expected = M @ ravel_pytree(jax.grad(loss, has_aux=True)(PARAMS, X[0], power=2)[0])[0]
    turned = jlrp.from_matrix(2 * np.eye(K)) @ S
    for one, scale in (S, 1), (turned, 2), (jlrp.from_matrix(M), 1):
        sketch = functools.partial(jlrp.project_grad(one, loss, has_aux=True), power=2)
        found, aux = jax.jit(sketch)(PARAMS, X[0])
        np.testing.assert_allclose(found, scale * expected, rtol=1e-4, atol=1e-4)
        np.testing.assert_array_equal(aux["rows"], X[0])
    branching = jlrp.project_grad(S, lambda p: p["gain"] if p["gain"] > -9 else 0.0)
    assert np.count_nonzero(branching(PARAMS)) == 1


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x += nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x))
        return x + nn.Dense(256)(nn.gelu(nn.Dense(512)(x))), None


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        embedding = nn.Embed(1000, 256)
        how = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": 2}
        x, _ = nn.scan(nn.remat(Block), **how)()(embedding(tokens), None)
        return jax.nn.logsumexp(embedding.attend(x))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_flax_transformer_never_holds_a_batch_of_gradients(key, family):
    model, tokens = Transformer(), jnp.arange(64).reshape(16, 4)
    params = jax.jit(model.init)(key, tokens[0])
    S = jlrp.draw_tree(key, params, k=256, family=family)
    sketch = jlrp.project_grad(S, model.apply)
    assert [name for name in sketch.formed(params, tokens[0]) if "bias" not in name] == [
        "params.ScanCheckpointBlock_0.LayerNorm_0.scale"
    ]
    program = jax.jit(jax.vmap(sketch, (None, 0))).lower(params, tokens).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(tokens) * 4 * S.d / 4
    expected = jax.jit(lambda p: jlrp.project_tree(S, jax.grad(model.apply)(p, tokens[1])))(params)
    np.testing.assert_allclose(
        program(params, tokens)[1], expected, atol=1e-4 * abs(expected).max()
    )


def test_the_cheaper_route_is_taken_for_each_leaf(key):
    def model(rngs):
        return nnx.Sequential(
            nnx.Conv(3, 512, (3, 3), rngs=rngs), nnx.Conv(512, 512, (3, 3), rngs=rngs)
        )

    graph, params = nnx.split(nnx.eval_shape(lambda: model(nnx.Rngs(0))))
    S = jlrp.draw_tree(key, params, k=1000)
    sketch = jlrp.project_grad(S, lambda p, x: nnx.merge(graph, p)(x).sum())
    assert sketch.formed(params, jnp.ones((4, 4, 3))) == ["layers.0.kernel"]


@pytest.mark.parametrize("family", FAMILIES)
def test_it_lowers_for_accelerators_in_full_precision(always_factored, family):
    sketch = jlrp.project_grad(drawn(family)[0], chained("dense", "embedding"))
    with jax.default_matmul_precision("highest"):  # of the model's own products
        assert "f32" in lowered(jax.vmap(sketch, (None, 0)), PARAMS, X)


@pytest.mark.slow
def test_sketches_can_be_coded_and_swept(key):
    S, M = drawn(FAMILIES[0])
    G = RNG.standard_normal((4, S.d), np.float32)
    decoded = jlrp.codes.decode(jlrp.codes.encode(S, G, bits=8))
    np.testing.assert_allclose(decoded, G @ M.T, atol=0.03 * abs(G @ M.T).max())
    family = jlrp.Family("mine", lambda key, d, k: jlrp.draw_tree(key, PARAMS, k=k))

    def energy(key, S, x):
        return jnp.sum(jlrp.project_grad(S, chained("dense"))(PARAMS, x) ** 2)

    swept = jlrp.sweep.over_maps(key, energy, X[0], d=S.d, ks=[K], trials=2, family=family)
    second = jlrp.draw_tree(jax.random.fold_in(key, 1), PARAMS, k=K)
    np.testing.assert_allclose(swept[1, 0], jax.jit(energy)(key, second, X[0]), rtol=1e-4)
