"""`compare`, the rule against empty tests, and what a shrunk model keeps of the user's."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import FOUR_DEVICES, finish, start
from scipy import stats

import jlrp
from jlrp import network

D = 12
KEY = jax.random.key(0)
RNG = np.random.default_rng(2)
X = (RNG.standard_normal((900, D)) * np.geomspace(1, 0.003, D)).astype(np.float32)
FIT, CHECK = X[:500], X[500:]


class Model(nnx.Module):
    def __init__(self, forward=lambda m, x: m.fc2(jnp.tanh(m.fc1(x))), outputs=3, **first):
        rngs = nnx.Rngs(0)
        self.fc1 = nnx.Linear(D, 8, rngs=rngs, **first)
        self.drop = nnx.Dropout(0.2, rngs=rngs)
        self.fc2 = nnx.Linear(8, outputs, rngs=rngs)
        self.forward = forward

    def __call__(self, x):
        return self.forward(self, x)


def shrink(model, rate=0.1, **how):
    how = {"fit_to": FIT, "ks": [11, 8], "layer": "fc1", **how}
    return network.shrink(KEY, model, CHECK, rate, progress=False, **how)


def logits(x):
    return x[:, :3] * [1, 1.7, 2.9]


def rounded(x):
    return logits(x).round(1)


def test_the_bound_is_clopper_and_pearsons_and_is_rounded_up():
    found = network.compare(logits, rounded, X, 0.01)
    changes = np.sum(logits(X).argmax(axis=1) != rounded(X).argmax(axis=1))
    assert (found.measured, found.rows) == (changes / 900, 900)
    assert found.bound == pytest.approx(stats.beta.isf(0.01, changes + 1, 900 - changes))
    printed = float(str(found).split("at most ")[1].split("%")[0])
    assert 100 * found.bound <= printed < 100 * found.bound + 0.001


def test_it_bounds_a_loss_of_accuracy():
    y = (logits(X) + 0.3 * RNG.standard_normal((900, 3))).argmax(axis=1)
    found = network.compare(logits, rounded, X, y=y)
    losses = (logits(X).argmax(axis=1) == y) * 1 - (rounded(X).argmax(axis=1) == y)
    assert found.measured == losses.mean()
    assert found.bound == pytest.approx(losses.mean() + 1.645 * stats.sem(losses), abs=2e-3)


def test_shrink_uses_the_same_test():
    model = Model()
    found = shrink(model)
    again = network.compare(model, found.net, CHECK)
    assert (found.bound, found.measured, found.what) == (again.bound, again.measured, again.what)


def test_it_takes_linen_through_call_and_refuses_unlike_outputs():
    dense = nn.Dense(3)
    variables = dense.init(KEY, X)
    narrow = jax.tree.map(lambda weights: weights.astype(jnp.bfloat16), variables)
    assert network.compare(variables, narrow, X, call=dense.apply).bound < 0.02
    with pytest.raises(ValueError, match="outputs of one kind"):
        network.compare(logits, lambda x: x[:, :4], X)
    with pytest.raises(ValueError, match="must be an nnx.Module"):
        network.train(KEY, dense, X, X[:, 0] > 0)


@pytest.mark.parametrize("mask", [-1e9, -1e4, -np.inf])
def test_masked_logits_hide_no_dropout(mask):
    def forward(m, x):
        return m.fc2(m.drop(m.fc1(x))).at[:, 0].add(jnp.where(x[:, 1] > 0, mask, 0))

    model = Model(forward)
    count = model.drop.rngs.count[...]
    for test in shrink, lambda model: network.compare(model, model, CHECK):
        with pytest.raises(ValueError, match="from one call to the next"):
            test(model)
    assert model.drop.rngs.count[...] == count
    model.eval()
    assert shrink(model).k == 8


def test_dropout_is_seen_in_small_batches_of_logits_that_are_nearly_all_masked(monkeypatch):
    def forward(m, x):
        is_legal = (jnp.arange(300) + (999 * x[:, :1]).astype(int)) % 100 == 0
        return jnp.where(is_legal, m.fc2(m.drop(m.fc1(x))), -1e9)

    monkeypatch.setattr(network._shrink.calls, "_MOST_EXAMPLES", 2)
    with pytest.raises(ValueError, match="from one call to the next"):
        shrink(Model(forward, 300))


def rare(m, x):
    return m.fc2(m.fc1(x)) * 0 + x[:, :1] - np.quantile(CHECK[:, 0], 0.98)


EMPTY = {
    "2% positives": (Model(rare, 1), {}),
    "2% positives, with y": (Model(rare, 1), {"y": CHECK[:, 0] > np.quantile(CHECK[:, 0], 0.98)}),
    "40 labels": (Model(outputs=40), {"threshold": 0, "y": RNG.random((400, 40)) < 0.5}),
    "classes from 1": (Model(), {"y": np.minimum(np.argmax(Model()(CHECK), axis=1) + 1, 2)}),
    "a large eps": (Model(), {"eps": 5}),
}


@pytest.mark.parametrize(("model", "how"), EMPTY.values(), ids=EMPTY)
def test_a_test_that_a_constant_would_pass_is_refused(model, how):
    with pytest.raises(network.NotCertified, match="a constant prediction would pass"):
        shrink(model, 0.05, **how)
    with pytest.raises(network.NotCertified, match="a constant prediction would pass"):
        network.compare(model, lambda x: 0 * np.asarray(model(x)) - 1, CHECK, **how)


def test_a_loose_rate_does_not_let_an_empty_bound_through():
    with pytest.raises(network.NotCertified, match="a constant prediction would pass"):
        shrink(Model(lambda m, x: m.fc2(m.fc1(x)) - 2, 1), 0.5, threshold=-0.5, ks=[1])


@pytest.mark.quick_cases()
@pytest.mark.parametrize("name", ["pca", "low_rank", "largest"])
def test_a_baseline_is_fitted_to_the_fitting_rows_by_its_name(name):
    model = Model()
    if name == "low_rank":
        family = network.low_rank(model, FIT, layer="fc1")
    else:
        family = getattr(jlrp.baselines, name)(FIT)
    named, given = (shrink(model, family=own, ks=[8]).net.fc1.S for own in (name, family))
    np.testing.assert_array_equal(jlrp.to_matrix(named), jlrp.to_matrix(given))


def test_the_sentence_says_what_was_tested_and_against_what():
    once = shrink(Model())
    assert "compare" not in str(once)
    assert "call compare on fresh rows" in str(shrink(once.net, layer="fc2", ks=[7]))
    columns = shrink(Model(lambda m, x: m.fc2(m.fc1(x))[..., None]))
    assert "any of the 3 outputs changes its sign" in str(columns)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{}, {"fit": "distil", "steps": 2}], ids=["refit", "distil"])
def test_a_narrow_layer_can_stay_narrow(how):
    model = Model(param_dtype=jnp.bfloat16)
    wide, narrow = (shrink(model, param_dtype=dtype, **how) for dtype in (None, jnp.bfloat16))
    assert narrow.net.fc1.linear.kernel.dtype == jnp.bfloat16
    assert (wide.bytes_before, wide.bytes_after) == (2 * 13 * 8, 4 * 9 * 8 + 4 * 12 * 8)
    assert narrow.bytes_after == 2 * 9 * 8 + 4 * 12 * 8
    assert "took 208 bytes, and takes 672 bytes with its map, so it has grown" in str(wide)
    assert narrow.measured == network.compare(model, narrow.net, CHECK).measured


def test_compress_takes_param_dtype_too():
    S = jlrp.draw(KEY, "gaussian", d=D, k=8)
    own = network.SigmoidNet(D, 4, rngs=nnx.Rngs(0))
    assert network.compress(own, S, param_dtype=jnp.bfloat16).net.w.dtype == jnp.bfloat16
    small = network.compress(Model(), S, layer="fc1", param_dtype=jnp.float16)
    assert small.fc1.linear.kernel.dtype == jnp.float16
    assert network.point_failure_rate(Model(), small, CHECK, 99).failures == 0


def test_what_a_layer_computes_is_kept_or_refused():
    def doubled(*given, **named):
        return 2 * jax.lax.dot_general(*given, **named)

    with pytest.raises(ValueError, match="dot_general of its own"):
        shrink(Model(dot_general=doubled))
    how = {"dtype": jnp.bfloat16, "preferred_element_type": jnp.float32}
    assert shrink(Model(**how)).net.fc1(CHECK).dtype == Model(**how).fc1(CHECK).dtype == jnp.float32


@pytest.mark.filterwarnings("ignore:Using .Module.sow")
def test_the_users_model_is_left_alone_and_its_variables_keep_their_kind():
    class Tagged(nnx.Param):
        pass

    def forward(m, x):
        hidden = m.fc1(inputs=x.astype(m.fc1.param_dtype))
        m.sow(nnx.Intermediate, "hidden", hidden)
        return m.fc2(hidden)

    model = Model(forward)
    model.fc1.kernel = Tagged(model.fc1.kernel[...], group="first")
    kernel = shrink(model).net.fc1.linear.kernel
    assert (type(kernel), kernel.group) == (Tagged, "first")
    assert not hasattr(model, "hidden")
    assert not nnx.state(model, nnx.Intermediate)


def test_a_layer_under_vmap_hands_over_its_rows_at_once():
    model = Model(lambda m, x: jax.vmap(jax.vmap(lambda row: m.fc1(row)))(x))
    tokens = X.reshape(300, 3, D)
    np.testing.assert_array_equal(network.layer_inputs(model, tokens, layer="fc1"), X)
    calls = []
    jax.jit(jax.vmap(network._shrink.sites._on_host(calls.append, True)))(X)
    jax.effects_barrier()
    assert [np.shape(rows) for rows in calls] == [X.shape]


def test_a_near_miss_is_not_called_hopeless():
    measured = shrink(Model(), 0.45, ks=[2]).measured
    with pytest.raises(network.NotCertified, match="too near .* to tell"):
        shrink(Model(), measured - 0.001, ks=[2])
    with pytest.raises(network.NotCertified, match="no number of rows would do"):
        shrink(Model(), measured / 3, ks=[2])


ON_A_MESH = """
import sys, jax, jax.numpy as jnp, numpy as np, jlrp
from flax import nnx
from jax.sharding import AxisType, PartitionSpec as P
from jlrp import network
kind = getattr(AxisType, sys.argv[1])
mesh = jax.make_mesh((2, 2), ("data", "model"), axis_types=(kind, kind))
constrain = jax.lax.with_sharding_constraint if kind == AxisType.Auto else jax.sharding.reshard
class Model(nnx.Module):
    def __init__(self, rngs):
        split = nnx.with_partitioning(nnx.initializers.lecun_normal(), (None, "model"))
        self.fc1 = nnx.Linear(12, 16, kernel_init=split, rngs=rngs)
        self.first = self.second = nnx.Linear(16, 16, rngs=rngs)
    def __call__(self, x):
        h = constrain(self.fc1(constrain(jnp.asarray(x), P("data"))), P("data", None))
        return self.second(jnp.tanh(self.first(h)))[:, :3]
X = np.float32(np.random.default_rng(0).standard_normal((701, 12)) * np.geomspace(1, 0.003, 12))
jitted = nnx.jit(lambda model, X: model(X))
with jax.set_mesh(mesh):
    model = Model(nnx.Rngs(0))
    np.testing.assert_array_equal(network.layer_inputs(model, X[1:], layer="fc1"), X[1:])
    rows = jax.device_put(X[301:], P("data"))
    for given, how in (X[301:], {}), (rows, {"call": jitted, "family": "pca"}):
        found = network.shrink(
            jax.random.key(0), model, given, 0.1, layer="fc1", fit_to=X[:301], ks=[11, 7], **how
        )
        assert found.net.first is found.net.second
        assert found.net.fc1.linear.kernel[...].sharding == model.fc1.kernel[...].sharding
        changed = np.asarray(jitted(found.net, rows)).argmax(1) != np.asarray(model(rows)).argmax(1)
        assert found.measured == changed.mean() == network.compare(model, found.net, rows).measured
    assert network.compress(model, found.net.fc1.S, layer="fc1", fit_to=X)(rows).shape == (400, 3)
print("done")
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_model_on_a_mesh_keeps_its_sharing_and_its_sharding(kind):
    assert "done" in finish(start("-c", ON_A_MESH, kind, **FOUR_DEVICES))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x: x[:, 0], "whose output changes its sign"),
        (logits, "whose class (the largest of 3 outputs) changes"),
        (lambda x: logits(x).argmax(axis=1), "whose class changes"),
        (lambda x: x[:, :2] > 0, "any of the 2 outputs changes is"),
        (
            lambda x: x[:, :6].reshape(-1, 2, 3),
            "2 predictions (each the largest of 3 outputs along",
        ),
    ],
)
def test_the_sentence_says_what_was_tested(model, words):
    assert words in str(network.compare(model, model, X))


def test_classes_that_are_kept_as_floats_are_not_taken_for_logits():
    def three(x):
        return np.digitize(x[:, 0], [-0.5, 0.5]) - 1.0

    def two(x):
        return np.where(three(x) > 0, 1.0, -1.0)

    with pytest.raises(ValueError, match="whole numbers"):
        network.compare(three, two, X)
    comparison = network.compare(three, two, X, call=lambda model, x: model(x).astype(int))
    assert comparison.measured == np.mean(three(X) != two(X))


def test_a_threshold_is_rounded_as_the_users_own_comparison_rounds_it():
    def fine(x):
        return jnp.asarray(0.3 + 0.02 * x[:, 0])

    def coarse(x):
        return fine(x).astype(jnp.bfloat16)

    differing = np.count_nonzero((fine(X) > 0.3) != (coarse(X) > 0.3))
    assert network.compare(fine, coarse, X, threshold=0.3).measured == differing / len(X) > 0.02


def test_a_bias_that_two_layers_share_stays_shared():
    model = Model(outputs=8)
    model.fc2.bias = model.fc1.bias
    small = network.compress(model, jlrp.draw(KEY, "gaussian", d=D, k=8), layer="fc1")
    assert small.fc1.linear.bias is small.fc2.bias is not model.fc2.bias
