"""Shrinking a named layer of a user's own model, and using the result."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pandas as pd
import pytest
import scipy.sparse
from flax import nnx
from helpers import matrix

import jlrp
from jlrp import network
from jlrp.network._shrink import calls, sites

RNG = np.random.default_rng(0)
PATTERNS = RNG.normal(size=(3, 6, 6, 1))
IMAGES = (128 + 25 * np.tensordot(RNG.normal(size=(700, 3)), PATTERNS, 1)).clip(0, 255).astype("u1")
TRAIN, CHECK = IMAGES[:400], IMAGES[400:]
ROWS = RNG.standard_normal((600, 4), np.float32)


class Head(nnx.Module):
    def __init__(self, rngs):
        self.fc1 = nnx.Linear(48, 16, bias_init=nnx.initializers.normal(0.1), rngs=rngs)
        self.fc2 = nnx.Linear(16, 3, rngs=rngs)

    def __call__(self, x):
        return self.fc2(jnp.tanh(self.fc1(x.reshape(-1, self.fc1.in_features))))


class ConvNet(nnx.Module):
    def __init__(self, seed=0):
        rngs = nnx.Rngs(seed)
        self.conv = nnx.Conv(1, 3, (3, 3), padding="VALID", rngs=rngs)
        self.norm = nnx.BatchNorm(3, rngs=rngs)
        self.head = Head(rngs)

    def __call__(self, x, train=True):
        x = self.norm(self.conv((x.astype(float) - 128) / 40), use_running_average=not train)
        return self.head(jnp.tanh(x)), x.mean()


def logits(model, X):
    return model(X, train=False)[0]


WHERE = {"layer": "head.fc1", "call": logits}


def shrink(*given, **how):
    return network.shrink(jax.random.key(0), *given, progress=False, **how)


@pytest.fixture(scope="module")
def found():
    return shrink(ConvNet(), CHECK, 0.2, family="srht2", fit_to=TRAIN, **WHERE)


def test_the_result_is_the_users_class_and_is_what_was_tested(found):
    assert type(found.net) is ConvNet
    assert isinstance(found.net.head.fc1, network.ProjectedLinear)
    assert found.net.head.fc1.linear.kernel.shape == (found.k, 16)
    changed = logits(found.net, CHECK).argmax(1) != logits(ConvNet(), CHECK).argmax(1)
    assert found.measured == pytest.approx(changed.mean())
    assert f"k = {found.k} inputs in place of 48" in str(found)
    table = found.tested
    assert list(table.columns) == ["k", "measured", "passed"]
    assert table["k"].iloc[0] == 47
    assert table["passed"].tolist() == [True] * (len(table) - 1) + [False]
    assert tuple(table.iloc[-2]) == (found.k, found.measured, True)


def test_the_layer_is_least_squares_on_what_it_sees(found):
    model = ConvNet()
    seen = network.layer_inputs(model, TRAIN, **WHERE)
    hidden = model.norm(model.conv((TRAIN - 128.0) / 40), use_running_average=True)
    np.testing.assert_allclose(seen, np.tanh(hidden).reshape(-1, 48), atol=1e-5)
    S = jlrp.draw(jax.random.key(0), "srht2", d=48, k=found.k)
    targets = seen.astype(float) @ np.asarray(model.head.fc1.kernel[...])
    expected = np.linalg.lstsq(seen @ matrix(S).T, targets)[0]
    for small in found.net, network.compress(model, S, fit_to=TRAIN, **WHERE):
        np.testing.assert_array_equal(matrix(small.head.fc1.S), matrix(S))
        np.testing.assert_allclose(small.head.fc1.linear.kernel[...], expected, atol=2e-3)
        np.testing.assert_array_equal(small.head.fc1.linear.bias[...], model.head.fc1.bias[...])


def test_it_runs_under_jit_and_exports(found):
    expected = logits(found.net, CHECK)
    np.testing.assert_allclose(nnx.jit(logits)(found.net, CHECK), expected, atol=1e-4)
    exported = jax.export.export(jax.jit(lambda X: logits(found.net, X)))(CHECK)
    np.testing.assert_allclose(exported.call(CHECK), expected, atol=1e-4)


@pytest.mark.slow
def test_fine_tuning_leaves_the_map_as_it_is(found):
    net = nnx.clone(found.net)
    optimizer = nnx.Optimizer(net, optax.adamw(0.1, weight_decay=1.0), wrt=nnx.Param)
    optimizer.update(net, nnx.grad(lambda net: jnp.sum(net(TRAIN)[0] ** 2))(net))
    before, after = found.net.head.fc1, net.head.fc1
    np.testing.assert_array_equal(matrix(after.S), matrix(before.S))
    assert np.abs(after.linear.kernel[...] - before.linear.kernel[...]).min() > 0


@pytest.mark.slow
def test_orbax_restores_it_into_the_structure_that_compress_gives(found, tmp_path):
    def blank():
        S = jlrp.draw(jax.random.key(9), "srht2", d=48, k=found.k)
        return network.compress(ConvNet(9), S, layer="head.fc1")

    graph, empty = nnx.split(nnx.eval_shape(blank))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "small", nnx.state(found.net))
        checkpointer.wait_until_finished()
        restored = nnx.merge(graph, checkpointer.restore(tmp_path / "small", nnx.state(blank())))
    assert jax.tree.structure(empty) == jax.tree.structure(nnx.state(found.net))
    np.testing.assert_array_equal(logits(restored, CHECK), logits(found.net, CHECK))


@pytest.mark.slow
def test_low_rank_starts_at_the_rank_and_beats_pca():
    model = ConvNet()
    families = [
        network.low_rank(model, TRAIN, **WHERE),
        jlrp.baselines.pca(network.layer_inputs(model, TRAIN, **WHERE)),
    ]
    low, pca = (shrink(model, CHECK, family=one, fit_to=TRAIN, **WHERE) for one in families)
    assert low.tested["k"].iloc[0] == 16
    assert low.k <= pca.k


class Block(nnx.Module):
    def __init__(self, rngs):
        self.up = nnx.Linear(8, 24, rngs=rngs)
        self.down = nnx.Linear(24, 8, rngs=rngs)

    def __call__(self, x):
        return x + self.down(jnp.tanh(self.up(x)))


class Tokens(nnx.Module):
    def __init__(self, wrap):
        rngs = nnx.Rngs(1)
        self.embed = nnx.Embed(50, 8, embedding_init=nnx.initializers.normal(1), rngs=rngs)
        self.blocks = nnx.List([Block(rngs), Block(rngs)])
        self.wrap = wrap

    def __call__(self, batch):
        x = self.embed(batch["ids"])
        for block in self.blocks:
            x = self.wrap(Block.__call__)(block, x)
        return jnp.sum(x * batch["mask"][..., None], axis=1)


def sentences(count):
    return {"ids": RNG.integers(50, size=(count, 5)), "mask": RNG.random((count, 5)) < 0.9}


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, nnx.remat, nnx.jit], ids=["plain", "remat", "jit"])
def test_tokens_in_a_dict_go_through_in_batches(monkeypatch, wrap):
    monkeypatch.setattr(calls, "_MOST_EXAMPLES", 64)
    model, X = Tokens(wrap), sentences(240)
    sizes = []

    def call(model, batch):
        sizes.append(len(batch["ids"]))
        return model(batch)

    seen = network.layer_inputs(model, X, layer="blocks.1.up", call=call)
    np.testing.assert_allclose(
        seen, model.blocks[0](model.embed(X["ids"])).reshape(-1, 8), atol=1e-5
    )
    found = shrink(model, X, 0.3, layer="blocks.1.down", call=call, fit_to=sentences(120), ks=[16])
    assert found.measured == pytest.approx(np.mean(found.net(X).argmax(1) != model(X).argmax(1)))
    assert max(sizes) == 60


@pytest.mark.slow
def test_distilling_takes_a_dict_and_a_call():
    model, X, fit_to = Tokens(lambda f: f), sentences(100), sentences(300)
    where = {"layer": "blocks.1.down", "call": lambda model, X: 2 * model(X), "fit_to": fit_to}
    plain, distilled = (
        shrink(model, X, 0.9, ks=[4], **where, **how).net
        for how in ({}, {"fit": "distil", "steps": 200})
    )
    assert type(distilled) is Tokens
    assert np.mean((distilled(X) - model(X)) ** 2) < 0.9 * np.mean((plain(X) - model(X)) ** 2)


def test_a_fit_takes_spaced_examples_when_all_would_be_too_many(monkeypatch, key):
    S = jlrp.draw(key, "gaussian", d=48, k=5)
    spaced = network.compress(ConvNet(), S, fit_to=TRAIN[::4], **WHERE)
    monkeypatch.setattr(sites, "_MOST_FITTED", 48 * 100)
    thinned = network.compress(ConvNet(), S, fit_to=TRAIN, **WHERE)
    np.testing.assert_array_equal(logits(thinned, CHECK), logits(spaced, CHECK))


class Odd(nnx.Module):
    def __init__(self, forward):
        rngs = nnx.Rngs(2)
        self.pair = nnx.data((nnx.Linear(4, 12, rngs=rngs), nnx.Linear(12, 3, rngs=rngs)))
        self.alias = self.pair[1]
        self.unused = nnx.Linear(12, 3, rngs=rngs)
        self.stack = nnx.vmap(lambda rngs: nnx.Linear(3, 3, rngs=rngs))(nnx.Rngs(0).split(2))
        self.lora = nnx.LoRALinear(3, 3, lora_rank=1, rngs=rngs)
        self.forward = forward

    def __call__(self, x):
        return self.forward(self, self.pair[0](x))


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["pair.1", "alias"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.ndarray.tolist])
def test_a_layer_in_a_tuple_with_two_names_is_replaced_under_both(layer, form):
    model = Odd(lambda m, h: m.alias(h) + m.pair[1](2 * h))
    small = shrink(model, form(ROWS), layer=layer, ks=[4]).net
    assert small.alias is small.pair[1]
    assert small.alias.S.k == 4
    np.testing.assert_allclose(small(ROWS), model(ROWS), atol=1e-3)


@pytest.mark.parametrize(
    ("X", "rows_of"),
    [
        ((ROWS, None, ROWS[:, 0]), lambda X: X[0]),
        ({"x": ROWS, "mask": None, "text": np.full(600, "a")}, lambda X: X["x"]),
        (pd.DataFrame(ROWS).assign(text="a"), lambda X: X[[0, 1, 2, 3]].to_numpy()),
    ],
)
def test_inputs_reach_the_model_in_their_own_form(X, rows_of):
    model = Odd(lambda m, h: m.alias(h))
    found = shrink(model, X, layer="alias", call=lambda m, X: m(rows_of(X)), ks=[4])
    np.testing.assert_allclose(found.net(ROWS), model(ROWS), atol=1e-3)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({}, "name one of its nnx.Linear layers with layer= .*'unused'"),
        ({"layer": "nothing"}, "must name an nnx.Linear.*got 'nothing'"),
        ({"layer": "pair"}, "which is a tuple"),
        ({"layer": "unused"}, "never called"),
        ({"layer": "stack"}, "a stack of layers"),
        ({"layer": "lora"}, "computes more than its kernel"),
        ({"layer": "alias", "call": lambda m, X: (m(X), 1)}, "gave a tuple.*call="),
        ({"layer": "alias", "call": lambda m, X: m(X).sum()}, "a row for each"),
        ({"layer": "alias", "call": lambda m, X: m(X) @ m.alias.kernel[...].T}, "tied weights"),
        ({"layer": "alias", "call": lambda X: X}, "call must be a function of"),
        ({"layer": "alias", "fit_to": {"a": ROWS, "b": ROWS[:5]}}, "the same examples"),
        ({"layer": "alias", "eps": 1, "threshold": 0}, "not both"),
    ],
)
def test_mistakes_are_named(how, message):
    with pytest.raises(ValueError, match=message):
        shrink(Odd(lambda m, h: m.alias(h)), ROWS, **how)


@pytest.mark.parametrize("how", [{"dtype": jnp.bfloat16}, {"param_dtype": jnp.bfloat16}, {}])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
def test_the_new_layer_gives_the_old_ones_dtype(key, how, dtype):
    model = nnx.Sequential(nnx.Linear(4, 3, rngs=nnx.Rngs(0), **how))
    small = network.compress(model, jlrp.draw(key, "orthogonal", d=4, k=4), layer="layers.0")
    X = ROWS.astype(dtype)
    assert small(X).dtype == model(X).dtype
    np.testing.assert_allclose(small(X).astype(float), model(X).astype(float), atol=0.05)


def test_with_few_rows_plain_least_squares_warns_and_the_penalty_does_better(key, rng):
    X = rng.standard_normal((1100, 300), np.float32) / np.arange(1, 301) ** np.float32(0.3)
    net = network.SigmoidNet(300, 8, outputs=3, rngs=nnx.Rngs(0))
    S = jlrp.draw(key, "gaussian", d=300, k=100)
    with pytest.warns(UserWarning, match="penalised=True"):
        plain = network.compress(net, S, fit_to=X[:100])
    penalised = network.compress(net, S, fit_to=X[:100], penalised=True)
    errors = [np.mean((small(X[100:]) - net(X[100:])) ** 2) for small in (plain, penalised)]
    assert errors[1] < errors[0] / 2


@pytest.mark.slow
def test_progress_may_be_a_function_or_a_boolean_everywhere(key, capsys):
    net = network.SigmoidNet(4, 3, outputs=3, rngs=nnx.Rngs(0))
    jobs = [
        lambda shown: network.shrink(key, net, ROWS, 0.9, ks=[3, 2], progress=shown),
        lambda shown: network.train(key, net, ROWS, ROWS[:, :3], steps=2, progress=shown),
        lambda shown: jlrp.certify(key, np.eye(30)[:3], 0.9, draws=2, progress=shown),
    ]
    for job in jobs:
        reports = []
        job(lambda *counts, reports=reports: reports.append(counts))
        assert reports[-1][0] == reports[-1][1]
        assert not capsys.readouterr().err
        job(True)
        assert capsys.readouterr().err
