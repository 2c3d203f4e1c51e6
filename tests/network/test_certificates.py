"""What must never be certified, and each assumption of the certificate's proof."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from flax import nnx
from helpers import matrix
from scipy import stats

import jlrp
from jlrp import network
from jlrp.network._shrink.refits import Refits
from jlrp.projections._keys import host_generator

D = 12
RNG = np.random.default_rng(2)
X = (RNG.standard_normal((900, D)) * np.geomspace(1, 0.003, D)).astype(np.float32)
FIT, CHECK = X[:500], X[500:]
NET = network.SigmoidNet(D, 6, outputs=3, rngs=nnx.Rngs(0))


class Model(nnx.Module):
    def __init__(self, forward=lambda m, x: m.fc2(jnp.tanh(m.fc1(x))), outputs=3):
        rngs = nnx.Rngs(0)
        self.fc1 = nnx.Linear(D, 8, rngs=rngs)
        self.norm = nnx.BatchNorm(8, rngs=rngs)
        self.drop = nnx.Dropout(0.2, rngs=rngs)
        self.fc2 = nnx.Linear(8, outputs, rngs=rngs)
        self.forward = forward

    def __call__(self, x, **flags):
        return self.forward(self, x, **flags)


def shrink(model, rows=CHECK, rate=0.1, **how):
    where = {"layer": "fc1"} if isinstance(model, Model) else {}
    how = {"fit_to": FIT, "ks": [11, 8], **where, **how}
    return network.shrink(jax.random.key(0), model, rows, rate, progress=False, **how)


def changes(model, small, rows=CHECK):
    before, after = (np.asarray(net(rows)).argmax(axis=1) for net in (model, small))
    return np.mean(before != after)


# A row's output must depend on that row alone.

UNSOUND = {
    "batch norm": lambda m, x, train=True: m.fc2(m.norm(m.fc1(x), use_running_average=not train)),
    "dropout": lambda m, x, train=True: m.fc2(m.drop(m.fc1(x), deterministic=not train)),
    "centring": lambda m, x, train=True: m.fc2((h := m.fc1(x)) - train * 0.01 * h.mean(0)),
    "place": lambda m, x, train=True: m.fc2(m.fc1(x)) + train * jnp.arange(len(x))[:, None],
    "batch size": lambda m, x, train=True: m.fc2(m.fc1(x)) * (-1 if train and len(x) > 9 else 1),
}


@pytest.mark.quick_cases()
@pytest.mark.parametrize("forward", UNSOUND.values(), ids=UNSOUND)
def test_a_model_that_looks_beyond_its_row_is_refused(forward):
    model = Model(forward)
    before = jax.tree.leaves(nnx.state(model, nnx.BatchStat))
    for unsound in model, network.DeepNet.from_model(model, "fc1"):
        with pytest.raises(ValueError, match="call=|branches on"):
            shrink(unsound)
    np.testing.assert_array_equal(before, jax.tree.leaves(nnx.state(model, nnx.BatchStat)))
    found = shrink(model, call=lambda model, X: model(X, train=False))
    at_rest = (functools.partial(net, train=False) for net in (model, found.net))
    assert found.measured == changes(*at_rest)


def test_a_model_whose_state_moves_its_outputs_is_refused():
    def forward(m, x):
        h = m.fc1(x) - m.norm.mean[...]
        m.norm.mean[...] = jnp.ones(8)
        return m.fc2(h)

    with pytest.raises(ValueError, match="from one call to the next"):
        shrink(Model(forward))


# What is returned must be what was tested, and what it is tested against must be the user's.


def test_an_unseeded_family_gives_the_network_that_was_tested(rng):
    family = jlrp.Family("unseeded", lambda key, d, k: rng.normal(size=(k, d)), nested=True)
    for model in NET, Model():
        found = shrink(model, rate=0.3, family=family)
        assert found.measured == changes(model, found.net) < 0.3


def test_a_map_that_changes_when_it_is_traced_is_returned_as_it_was_tested(rng):
    fixed = rng.normal(size=(D, 11))

    def apply(_, rows):
        return rows @ (fixed if len(rows) > 1 else rng.normal(size=fixed.shape))

    family = jlrp.Family("fickle", lambda key, d, k: jlrp.from_function(apply, None, d=d, k=k))
    small = shrink(Model(), family=family, ks=[11]).net
    np.testing.assert_allclose(small(CHECK[:1]), small(CHECK)[:1], atol=1e-4)


def test_a_padded_map_that_tips_a_row_sends_the_search_round_again(monkeypatch):
    honest = shrink(NET, ks=[11, 8, 3])
    each = Refits.each

    def flattering(self, ks):
        """Each padded network passes, by keeping the weights of the first."""
        first, *others = each(self, ks)
        return [first, *(first._replace(k=refit.k) for refit in others)]

    def unpadded(self, refit):
        return next(each(self, [refit.k]))

    monkeypatch.setattr(Refits, "each", flattering)
    monkeypatch.setattr(Refits, "unpadded", unpadded)
    assert shrink(NET, ks=[11, 8, 3]).k == honest.k == 8


def test_a_branch_on_the_dtype_is_followed_or_refused():
    model = Model(lambda m, x: m.fc2(jnp.tanh(m.fc1(x / 20 - 6 if x.dtype == np.uint8 else x))))
    pixels = (120 + 20 * X).clip(0, 255).astype(np.uint8)
    found = shrink(model, pixels[500:], fit_to=pixels[:500])
    assert found.measured == changes(model, found.net, pixels[500:])
    copy = network.DeepNet.from_model(model, "fc1")
    assert network.min_dim(copy, CHECK[:5], 0.5) > 1
    for use in (
        lambda: shrink(copy, pixels[500:], fit_to=pixels[:500]),
        lambda: network.min_dim(copy, pixels[:5], 0.5),
        lambda: network.point_failure_rate(copy, copy, pixels, 0.5),
    ):
        with pytest.raises(ValueError, match="branches on the dtype"):
            use()


def test_the_bounds_refuse_a_head_that_differs_only_away_from_the_rows():
    model = Model(lambda m, x: m.fc2((nnx.relu6 if len(x) < 5 else nnx.relu)(m.fc1(x))))
    with pytest.raises(ValueError, match="size of a batch"):
        network.min_dim(network.DeepNet.from_model(model, "fc1"), CHECK[:9], 0.5)


def test_the_original_is_called_in_its_own_dtype():
    w, v = (np.asarray(part[...]).astype(jnp.bfloat16) for part in (NET.w, NET.v))
    net = network.SigmoidNet.from_weights(w, v, 40.0)
    rows = CHECK.astype(jnp.bfloat16)
    with pytest.raises(network.NotCertified, match="moves by over 0.02"):
        shrink(net, rows, eps=0.02)
    found = shrink(net, rows, 0.5, eps=0.125)
    gaps = np.asarray(found.net(rows), float) - np.asarray(net(rows), float)
    assert found.measured == np.mean(np.abs(gaps).max(axis=1) > 0.125)


@pytest.mark.parametrize(
    "hidden",
    [
        lambda m: lambda z: m.fc2(z),
        lambda m: m.fc2.__call__,
        lambda m: functools.partial(lambda layer, z: layer(z), m.fc2),
        lambda m: (lambda z, kernel=m.fc2.kernel: z @ kernel[...],),
    ],
)
def test_a_model_whose_copy_would_share_weights_is_refused(hidden):
    model = Model()
    model.g = hidden(model)
    for use in shrink, functools.partial(network.DeepNet.from_model, first="fc1"):
        with pytest.raises(ValueError, match="cannot be copied, since g refers"):
            use(model)


def test_nothing_done_to_the_model_moves_the_result():
    model = Model(lambda m, x: m.fc2(m.fc1(x - m.mean)))
    model.mean = np.zeros(D, np.float32)
    found = shrink(model)
    before = np.asarray(found.net(CHECK))
    model.mean += 1
    model.fc2.kernel[...].delete()  # as donating it would
    model.fc2.bias[...] += 1
    np.testing.assert_array_equal(found.net(CHECK), before)


def test_a_model_that_flax_cannot_copy_truly_is_refused():
    def forward(m, x):
        h = m.fc1(x)
        for step in m.steps.values():
            h = step(h)
        return m.fc2(h)

    model = Model(forward)
    steps = {name: nnx.Linear(8, 8, rngs=nnx.Rngs(len(name))) for name in ("up", "down")}
    model.steps = nnx.data(steps)
    for use in shrink, functools.partial(network.DeepNet.from_model, first="fc1"):
        with pytest.raises(ValueError, match="sorts the keys"):
            use(model)


# The test must say something.


def test_a_probability_needs_a_threshold():
    model = Model(lambda m, x: nnx.sigmoid(400 * m.fc2(m.fc1(x))), outputs=1)
    assert 0.1 < np.mean(model(CHECK) == 0) < 0.5
    for labels in None, CHECK[:, 0] > 0:
        with pytest.raises(jlrp.CertificationError, match="threshold.*eps"):
            shrink(model, y=labels)
    found = shrink(model, threshold=0.5, ks=[11, 8, 1])
    assert found.measured == np.mean((found.net(CHECK) > 0.5) != (model(CHECK) > 0.5))
    assert "an output crosses 0.5" in str(found)
    with pytest.raises(network.NotCertified, match="same prediction at 100.0%"):
        shrink(model, threshold=2)


def test_outputs_with_a_constant_argmax_need_eps():
    model = Model(lambda m, x: m.fc2(m.fc1(x)) + jnp.array([0, 50]), outputs=2)
    with pytest.raises(network.NotCertified, match="threshold.*eps"):
        shrink(model)


@pytest.mark.slow
def test_sets_of_labels_and_integer_predictions():
    model = Model()
    y = np.asarray(model(CHECK) + 0.05 > 0)
    found = shrink(model, threshold=0, y=y)
    before, after = (np.all((net(CHECK) > 0) == y, axis=1).mean() for net in (model, found.net))
    assert found.measured == pytest.approx(before - after)
    picked = shrink(model, rate=0.9, ks=[2], call=lambda model, X: model(X).argmax(axis=1))
    assert picked.measured == changes(model, picked.net) > 0


def test_masked_logits_have_a_class():
    model = Model(lambda m, x: m.fc2(m.fc1(x)).at[:, 0].set(-jnp.inf))
    found = shrink(model)
    assert found.measured == changes(model, found.net)


def test_one_output_takes_two_labels_and_not_three():
    with pytest.raises(ValueError, match="either 0 and 1, or −1 and 1"):
        shrink(Model(outputs=1), y=np.arange(len(CHECK)) % 3 - 1)


# No checking row may be fitted to.

OVERLAPS = {
    "all": X,
    "shuffled": RNG.permutation(CHECK),
    "by columns, in float64": np.asfortranarray(X, float),
    "sparse": scipy.sparse.csr_array(X),
    "a tenth": X[:540],
    "repeated": np.tile(X, (2, 1)),
    "rescaled": X * 255,
}


@pytest.mark.parametrize("rows", OVERLAPS.values(), ids=OVERLAPS)
def test_rows_that_were_fitted_to_cannot_check(rows):
    for model in NET, Model():
        with pytest.raises(ValueError, match="fit_to must be other rows"):
            shrink(model, fit_to=rows)
    for family in jlrp.baselines.pca(rows), jlrp.baselines.largest(rows):
        with pytest.raises(ValueError, match="was fitted to X"):
            shrink(NET, family=family)


def test_a_baseline_of_a_later_layer_is_caught_through_that_layers_inputs():
    model = Model()
    seen = network.layer_inputs(model, X, layer="fc2")
    seen *= 1 + 2e-7 * RNG.standard_normal(seen.shape, np.float32)  # as another batch may round
    for family in jlrp.baselines.pca(seen), network.low_rank(model, X, layer="fc2"):
        with pytest.raises(ValueError, match="was fitted to X"):
            shrink(model, X, layer="fc2", family=family, fit_to=None, ks=None)


def test_a_key_that_the_model_never_reads_hides_no_overlap():
    with pytest.raises(ValueError, match="fit_to must be other rows"):
        shrink(
            Model(lambda m, batch: m.fc2(m.fc1(batch["x"]))),
            {"x": CHECK},
            fit_to={"x": X, "label": np.arange(900)},
        )


def test_a_few_repeated_sequences_are_no_fault():
    tokens = np.pad(RNG.normal(size=(400, 30, D)), ((0, 0), (0, 9), (0, 0)))
    model = Model(lambda m, x: m.fc2(jnp.tanh(m.fc1(x)).sum(axis=1)))
    assert shrink(model, tokens[:200], 0.9, fit_to=tokens[198:]).rows == 200


def test_natural_repeats_are_no_fault(rng):
    assert shrink(NET, fit_to=X[:504]).rows == 400
    for kinds in 5, 300, 900:
        fit_to, rows = (X[rng.integers(kinds, size=400)] for _ in range(2))
        assert shrink(NET, rows, fit_to=fit_to, eps=0.1).rows == 400


@pytest.mark.quick_cases()
@pytest.mark.parametrize("how", [{}, {"fit": "distil", "steps": 20}], ids=["refit", "distil"])
@pytest.mark.parametrize("model", [NET, Model()], ids=["first", "named"])
def test_the_calibration_rows_have_no_part_in_the_weights(model, how):
    """X is split in two. Changing every checking row must leave the network as it is."""

    def weights(rows):
        net = shrink(model, rows, 0.9, fit_to=None, ks=[4], **how).net
        return np.concatenate([np.ravel(p) for p in jax.tree.leaves(nnx.state(net, nnx.Param))])

    is_checking = host_generator(jax.random.key(0)).permutation(900).argsort()[:, None] >= 450
    usual = weights(X)
    np.testing.assert_array_equal(weights(np.where(is_checking, X[:, ::-1] / 9, X)), usual)
    assert np.any(weights(np.where(is_checking, X, X[:, ::-1] / 9)) != usual)


@pytest.mark.slow
def test_the_calibration_rows_have_no_part_in_the_list_of_ks():
    net = network.SigmoidNet(200, 6, outputs=3, rngs=nnx.Rngs(0))
    mixing = RNG.standard_normal((D, 200), np.float32)
    noise = 0.01 * RNG.standard_normal((400, 200), np.float32)
    easy, hard = (
        shrink(net, rows, fit_to=FIT @ mixing, ks=None).tested["k"].tolist()
        for rows in (CHECK @ mixing, CHECK @ mixing + 10 * noise)
    )
    assert hard == easy[: len(hard)]
    assert len(hard) < len(easy)
    assert easy[:3] == [199, 98, 50]  # far above the rank of 12, one k stands for an octave


def test_a_sorted_file_is_split_at_random():
    """With its first half for fitting, no fitting row would have the last column."""
    rows = X * (np.arange(900)[:, None] >= 450) ** (np.arange(D) == 0)
    assert shrink(NET, rows, fit_to=None, ks=[11]).measured < 0.02


# The search must stop at the first failure.


def test_a_network_that_passes_after_a_failure_is_not_returned():
    def draw(key, d, k):
        return np.eye(d)[-k:] if k == 10 else np.eye(d)[:k]

    family = jlrp.Family("uneven", draw)
    assert shrink(NET, family=family, ks=[9]).k == 9
    found = shrink(NET, family=family, ks=[11, 10, 9])
    assert found.k == 11
    assert found.tested["passed"].tolist() == [True, False]
    assert found.bound == 0.1
    np.testing.assert_array_equal(matrix(found.net.S), np.eye(D)[:11])


def test_a_limit_on_the_loss_of_accuracy_holds_and_is_close():
    """With no row better, that loss is a binomial rate, whose exact limit is known."""
    found = shrink(NET, ks=[6], y=np.argmax(NET(CHECK), axis=1))
    worse = round(400 * found.measured)
    exact = stats.beta.isf(0.05, worse + 1, 400 - worse)
    assert exact <= found.bound < exact + 0.008 < 0.1


# The command.


@pytest.mark.slow
def test_the_sentence_and_the_file_agree_when_a_run_gains_a_family(jlrp_command):
    line = "sweep network --out r --ks 10 --trials 2 --steps 200 --hidden 8 --rate 0.1 --fits"
    first = jlrp_command(line).out.splitlines()[-2]
    grown = jlrp_command(line, "--families", "countsketch")
    assert "divide --delta" in grown.err
    S = jlrp.load("r/shrunk-0.1.jlrp").S
    assert S.family == "gaussian"
    assert "behind a gaussian map" in grown.out
    assert grown.out.splitlines()[-2] == first
    assert f"With k = {S.k} inputs" in first


@pytest.mark.slow
def test_held_out_reviews_add_no_columns():
    task = jlrp.data.split(jlrp.data.reviews(held_out=5000), points=5000)
    assert np.bincount(task.train[0].indices, minlength=task.train[0].shape[1]).min() == 2
