"""One contract: any form of rows, and any copy of an object, gives the plain answer.

A pair may instead raise a ValueError that names its cause, but only where a table here allows it.
Every public name is in some table, so a new one cannot be left out. All cases share one shape.
"""

import copy
import importlib
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from flax import nnx
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse.linalg import aslinearoperator

import jlrp
from jlrp import baselines, bounds, codes, neighbors, network, sweep

N, D = 48, 8
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
# Small whole numbers are the same in every dtype.
PLAIN = np.float32(RNG.integers(1, 30, (N, D)) * (RNG.random((N, D)) < 0.8))
OTHER = np.float32(RNG.integers(1, 30, (N, D)))
LABELS = np.int32(PLAIN[:, 0] > 12)
S = jlrp.draw(KEY, "gaussian", d=D, k=D)
TALL = jlrp.draw(KEY, "gaussian", d=N, k=D)
FLAT = jlrp.draw(KEY, "gaussian", d=N * D, k=2)
WEIGHTS = RNG.standard_normal((4, D), np.float32) / 30
NET = network.SigmoidNet.from_weights(WEIGHTS - WEIGHTS.mean(axis=1, keepdims=True), np.ones(4))
SMALL = network.compress(NET, S)
MODEL = nnx.Sequential(nnx.Linear(D, 4, rngs=nnx.Rngs(0)))
C = codes.encode(S, OTHER)
FLOATS = neighbors.build(KEY, OTHER, k=D)
CODED = neighbors.build(KEY, OTHER, k=D, bits=2)
PRODUCTS = neighbors.build(KEY, OTHER, k=D, metric="inner_product")
SWEPT = {"ks": [4], "trials": 2}
TRAINED = {"steps": 2, "batch_size": N}


# Forms of rows


def repeated(X):
    """CSR in which each entry is stored as two, and out of order."""
    rows, columns = np.nonzero(X)
    order = np.argsort(np.tile(rows, 2), kind="stable")
    values = np.r_[X[rows, columns] - 1, np.ones(len(rows), X.dtype)]
    starts = 2 * np.searchsorted(rows, np.arange(len(X) + 1))
    return scipy.sparse.csr_array((values[order], np.tile(columns, 2)[order], starts), X.shape)


def repeated_bcoo(X):
    entries = repeated(X).tocoo()
    return BCOO((jnp.asarray(entries.data), jnp.stack(entries.coords, axis=1)), shape=X.shape)


def mapped(X, folder):
    path = folder / f"{X.dtype.str.replace('>', 'big').strip('<')}.npy"
    if not path.exists():
        np.save(path, X)
    return np.load(path, mmap_mode="r")


def with_a_gap(X):
    frame = pd.DataFrame(X).convert_dtypes()
    frame.iloc[3, 2] = pd.NA
    return frame


ORDINARY = {
    "a list": lambda X, _: X.tolist(),
    "float64": lambda X, _: X.astype(np.float64),
    "integers": lambda X, _: X.astype(np.int64),
    "by columns, and read-only": lambda X, _: np.broadcast_to(np.asfortranarray(X), X.shape),
    "big-endian": lambda X, _: X.astype(">f4"),
    "a mapped file": mapped,
    "a big-endian mapped file": lambda X, folder: mapped(X.astype(">f4"), folder),
    "a mask that hides nothing": lambda X, _: np.ma.array(X, mask=False),
    "a JAX array": lambda X, _: jnp.asarray(X),
    "a DataFrame": lambda X, _: pd.DataFrame(X),
    "nullable columns": lambda X, _: pd.DataFrame(X).convert_dtypes(),
    "categories": lambda X, _: pd.DataFrame(X).astype("category"),
    "CSR": lambda X, _: scipy.sparse.csr_array(X),
    "CSR with repeats": lambda X, _: repeated(X),
    "a CSC matrix with repeats": lambda X, _: scipy.sparse.csc_matrix(repeated(X.T).T),
    "COO with repeats": lambda X, _: repeated(X).tocoo(),
    "BCOO with repeats": lambda X, _: repeated_bcoo(X),
    "BCSR": lambda X, _: BCSR.fromdense(X),
}
FAULTY = {  # with the cause that the error must name
    "masked": lambda X, _: np.ma.masked_greater(X, 28),
    "missing value": lambda X, _: with_a_gap(X),
    "operator": lambda X, _: aslinearoperator(X),
    "real numbers": lambda X, _: X.astype(str),
}
FORMS = ORDINARY | FAULTY


# Functions that take rows


def drawn(family):
    return jlrp.to_matrix(jlrp.draw(KEY, family, d=D, k=4))


def searched(index, Q=OTHER):
    ways = {"recall": 0.9999}, {"candidates": N}
    return [neighbors.search(index, Q, count=2, **way)[0] for way in ways]


def shrunk(X, model=NET, **how):
    how = {"fit_to": OTHER, "ks": [7], "eps": 0.3, "progress": False} | how
    found = network.shrink(KEY, model, X, 0.6, **how)
    return found.bound, found.net(OTHER)


def energy(key, Y, data):
    return jnp.sum(Y * Y)


def with_rows_as_arrays(model, X):
    return model(np.float32(X.astype(float)))


TAKE_ROWS = {
    "project": lambda X: jlrp.project(S, X),
    "adjoint": lambda X: jlrp.adjoint(S, X),
    "reconstruct": lambda X: jlrp.reconstruct(S, X),
    "hadamard_transform": jlrp.hadamard_transform,
    "project_tree": lambda X: jlrp.project_tree(FLAT, {"w": X}),
    "adjoint_tree": lambda X: jlrp.adjoint_tree(FLAT, [1.0, 2.0], {"w": X}),
    "from_matrix": lambda X: jlrp.to_matrix(jlrp.from_matrix(X)),
    "Projection: S @ A": lambda X: TALL @ X,
    "Projection: X @ S.T": lambda X: X @ S.T,
    "Projection: matmat": lambda X: TALL.matmat(X),
    "distortion": lambda X: jlrp.distortion(S, X),
    "subspace_distortion": lambda X: jlrp.subspace_distortion(S, X),
    "pair_failure_rate": lambda X: jlrp.pair_failure_rate(KEY, S, X, 0.3, pairs=64),
    "certify": lambda X: jlrp.certify(KEY, X, 0.9, method="principal", draws=1)[0].k,
    "randomized_svd": lambda X: jlrp.randomized_svd(KEY, X, 2, center=True)[1],
    "baselines.pca": lambda X: abs(drawn(baselines.pca(X))),
    "baselines.largest": lambda X: drawn(baselines.largest(X)),
    "bounds.norm_moments": lambda X: bounds.norm_moments(X, 4),
    "bounds.distance_moments": lambda X: bounds.distance_moments(X, OTHER, 4),
    "bounds.inner_product_moments": lambda X: bounds.inner_product_moments(X, OTHER, 4),
    "codes.encode": lambda X: codes.interval(codes.encode(S, X), OTHER),
    "codes.inner_products": lambda X: codes.inner_products(C, X),
    "codes.squared_distances": lambda X: codes.squared_distances(C, X),
    "codes.interval": lambda X: codes.interval(C, X),
    "neighbors.build": lambda X: searched(neighbors.build(KEY, X, k=D)),
    "neighbors.build: codes": lambda X: searched(
        neighbors.build(KEY, X, k=D, bits=2, metric="cosine")
    ),
    "neighbors.add": lambda X: [searched(neighbors.add(index, X)) for index in (FLOATS, CODED)],
    "neighbors.search: inner products": lambda X: searched(PRODUCTS, X),
    "neighbors.search": lambda X: [searched(index, X) for index in (FLOATS, CODED)],
    "network.SigmoidNet": NET,
    "network.SigmoidNet: weights": lambda X: network.SigmoidNet.from_weights(X, LABELS)(
        OTHER / 999
    ),
    "network.RadialNet": network.RadialNet(OTHER[:4], np.ones(4), gamma=1e-3),
    "network.DeepNet": network.DeepNet(WEIGHTS, jnp.tanh),
    "network.ProjectedNet": SMALL,
    "network.RandomProjection": network.RandomProjection(S),
    "network.ProjectedLinear": network.ProjectedLinear(S, MODEL.layers[0]),
    "network.compare": lambda X: network.compare(NET, SMALL, X, eps=0.3).bound,
    "network.compress": lambda X: network.compress(NET, S, fit_to=X)(OTHER),
    "network.shrink": shrunk,
    "network.shrink: fit_to": lambda X: shrunk(OTHER, fit_to=X, family="low_rank"),
    "network.shrink: a layer": lambda X: shrunk(
        X, MODEL, layer="layers.0", eps=9, call=with_rows_as_arrays
    ),
    "network.layer_inputs": lambda X: network.layer_inputs(
        MODEL, X, layer="layers.0", call=with_rows_as_arrays
    ),
    "network.low_rank": lambda X: abs(drawn(network.low_rank(NET, X))),
    "network.point_failure_rate": lambda X: network.point_failure_rate(NET, SMALL, X, 0.3),
    "network.min_dim": lambda X: network.min_dim(NET, X, 0.5, method="lipschitz"),
    "network.error_bound": lambda X: network.error_bound(NET, X, 999, method="lipschitz"),
    "network.failure_probability": lambda X: network.failure_probability(NET, X, 999, 0.4),
    "network.predicted_dim": lambda X: network.predicted_dim(NET, X, 0.5),
    "network.predicted_error": lambda X: network.predicted_error(NET, X, 999),
    "network.predicted_refit": lambda X: network.predicted_refit(KEY, NET, X, ks=[4])["rms"],
    "network.score": lambda X: network.score(X, LABELS),
    "network.train": lambda X: network.train(KEY, NET, X, LABELS, **TRAINED)(OTHER),
    "network.train_behind": lambda X: network.train_behind(
        KEY, X, LABELS, k=4, hidden=4, **TRAINED
    )(OTHER),
    "sweep.distortions": lambda X: sweep.distortions(KEY, X, **SWEPT),
    "sweep.pair_errors": lambda X: sweep.pair_errors(KEY, X, **SWEPT),
    "sweep.over_images": lambda X: sweep.over_images(KEY, energy, X, **SWEPT),
    "sweep.recalls": lambda X: sweep.recalls(KEY, X, OTHER, count=2, **SWEPT),
    "sweep.recalls: queries": lambda X: sweep.recalls(KEY, OTHER, X, count=2, **SWEPT),
    "sweep.network_errors": lambda X: sweep.network_errors(KEY, NET, X, **SWEPT),
    "sweep.failure_rate": lambda X: sweep.failure_rate(KEY, NET, X, 0.5, k=4, trials=2),
    "sweep.measured_dim": lambda X: sweep.measured_dim(KEY, NET, X, 0.5, 0.5, trials=8),
    "sweep.report": lambda X: sweep.report(KEY, NET, X, 0.5, 0.5, trials=8).best,
    "sweep.scores": lambda X: sweep.scores(KEY, NET, (X, LABELS), (X, LABELS), **SWEPT),
    "sweep.pca_scores": lambda X: sweep.pca_scores(NET, (X, LABELS), (X, LABELS), ks=[4]),
    "sklearn.RandomProjection": lambda X: jlrp.sklearn.RandomProjection(
        D, random_state=0
    ).fit_transform(X),
    "data.Dataset": lambda X: jlrp.data.Dataset("rows", X).dense(),
}
# The pairs that stray from their form's rule, with the cause to name, or None for the answer.
EXCEPTIONS = {
    ("randomized_svd", "operator"): None,
    ("sklearn.RandomProjection", "missing value"): "NaN",
    # scikit-learn reads numbers from text, and a user's model may take text too.
    ("sklearn.RandomProjection", "real numbers"): None,
    ("network.layer_inputs", "real numbers"): None,
    ("network.shrink: a layer", "real numbers"): None,
    ("network.layer_inputs", "missing value"): "NaN",
    ("network.shrink: a layer", "missing value"): "NaN",
    ("Projection: X @ S.T", "operator"): "Projection|Dimension",  # SciPy takes S for an array
    **{
        ("Projection: X @ S.T", form): "jlrp.project"  # these never hand `@` over
        for form in (
            "a DataFrame",
            "categories",
            "nullable columns",
            "missing value",
            "BCOO with repeats",
            "BCSR",
        )
    },
}


def numbers(answer):
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(answer)])


def assert_same(answer, expected):
    size = np.abs(expected).max()
    np.testing.assert_allclose(numbers(answer), expected, rtol=2e-3, atol=2e-4 * size)


@pytest.mark.quick_cases("project", "Projection", "codes", "neighbors", "Net", "min_dim", "compare")
@pytest.mark.parametrize("name", TAKE_ROWS)
def test_every_form_of_rows_gives_the_plain_answer(name, tmp_path):
    function = TAKE_ROWS[name]
    expected = numbers(function(PLAIN))
    assert np.isfinite(expected).all() and expected.any()
    faults = []
    for form, make in FORMS.items():
        cause = EXCEPTIONS.get((name, form), form if form in FAULTY else None)
        rows = make(PLAIN, tmp_path)
        try:
            if cause is None:
                assert_same(function(rows), expected)
            else:
                with pytest.raises(ValueError, match=cause):
                    function(rows)
        except (Exception, pytest.fail.Exception) as error:
            faults.append(f"{form}: {error!r:.300}")
    assert not faults, "\n".join(faults)


# Copies of objects


def saved_and_loaded(thing, folder):
    jlrp.save(folder / "thing.jlrp", thing)
    return jlrp.load(folder / "thing.jlrp", points=getattr(thing, "points", None))


COPIES = {
    "pickle": lambda thing, _: pickle.loads(pickle.dumps(thing)),
    "deepcopy": lambda thing, _: copy.deepcopy(thing),
    "device_put": lambda thing, _: jax.device_put(thing),
    "device_get": lambda thing, _: jax.device_get(thing),
    "jit": lambda thing, _: jax.jit(lambda same: same)(thing),
    "save": saved_and_loaded,
    "deepcopy, and then save": lambda thing, folder: saved_and_loaded(copy.deepcopy(thing), folder),
}
OF_PYTHON = "pickle", "deepcopy"  # all that a plain record offers, since it is no pytree


def on_rows(model):
    return model(OTHER)


def index_of(form, **how):
    return lambda folder: neighbors.build(KEY, FORMS[form](PLAIN, folder), k=D, **how)


def map_of(family, **how):
    return lambda _: jlrp.draw(KEY, family, d=D, k=D, **how)


def applied(S):
    return jlrp.project(S, OTHER), jlrp.project(S, scipy.sparse.csr_array(OTHER))


TREE = [OTHER[:2, :3], OTHER[2, :2]]


def tree_map_of(family):
    return lambda _: jlrp.draw_tree(KEY, TREE, k=D, family=family)


def applied_to_a_tree(S):
    return applied(S), jlrp.project_tree(S, TREE)


# For each: how to make it in a folder, and what to ask of it.
OBJECTS = {
    **{f"Projection: {family}": (map_of(family), applied) for family in jlrp.FAMILIES},
    "Projection: not stored": (map_of("sparse_jl", stored=False), applied),
    **{
        f"Projection: {family}": (tree_map_of(family), applied_to_a_tree)
        for family in ("tensor_sketch", "khatri_rao")
    },
    "Projection: a product": (lambda _: S.T @ S, applied),
    "Projection: a sparse matrix": (lambda _: jlrp.from_matrix(repeated(PLAIN)), applied),
    "codes.Codes": (lambda _: C, lambda C: (codes.interval(C, PLAIN), codes.decode(C))),
    **{
        f"neighbors.Index: {form}, {metric}, {bits} bits": (
            index_of(form, metric=metric, bits=bits),
            searched,
        )
        for form in ("float64", "CSR", "a mapped file", "a big-endian mapped file")
        for metric in ("euclidean", "cosine", "inner_product")
        for bits in (None, 2)
    },
    "network.SigmoidNet": (lambda _: NET, on_rows),
    "network.RadialNet": (lambda _: TAKE_ROWS["network.RadialNet"], on_rows),
    "network.DeepNet": (lambda _: network.DeepNet(WEIGHTS, jax.nn.relu), on_rows),
    "network.ProjectedNet": (lambda _: SMALL, on_rows),
    "network.RandomProjection": (lambda _: network.RandomProjection(S), on_rows),
    "network.ProjectedLinear": (lambda _: TAKE_ROWS["network.ProjectedLinear"], on_rows),
    "network.Frozen": (lambda _: network.Frozen(OTHER), lambda frozen: frozen[...]),
    "Distortion": (lambda _: jlrp.distortion(S, PLAIN), tuple),
    "bounds.Moments": (lambda _: bounds.norm_moments(PLAIN, 4), tuple),
    "bounds.Rate": (lambda _: bounds.clopper_pearson(3, 50), tuple),
    "bounds.subgaussian.Constants": (
        lambda _: bounds.subgaussian.equivalent_constants("tail", 1.0),
        tuple,
    ),
    "bounds.subgaussian.SquareBound": (lambda _: bounds.subgaussian.square_bound(1.0), tuple),
}
RECORDS = {
    "Family": (lambda _: baselines.pca(PLAIN), drawn),
    "Family: with options": (lambda _: jlrp.with_options("sparse_jl", nonzeros=2), drawn),
    "bounds.Guarantee": (lambda _: bounds.guarantee(9, 0.5), lambda found: found.k),
    "network.Activation": (
        lambda _: network.Activation("soft", jax.nn.soft_sign, 1),
        lambda activation: activation.function(OTHER),
    ),
    "network.Comparison": (lambda _: network.compare(NET, SMALL, PLAIN, eps=0.3), str),
    "network.Shrunk": (
        lambda _: network.shrink(KEY, NET, PLAIN, 0.6, fit_to=OTHER, eps=0.3, progress=False),
        lambda found: found.net(OTHER),
    ),
    "sweep.Report": (lambda _: sweep.report(KEY, NET, PLAIN, 0.5, 0.5, trials=8), str),
    "sklearn.RandomProjection": (
        lambda _: jlrp.sklearn.RandomProjection(4).fit(PLAIN),
        lambda fitted: fitted.transform(OTHER),
    ),
    "data.Dataset": (lambda _: jlrp.data.Dataset("rows", PLAIN), lambda data: data.dense()),
    "data.Task": (
        lambda _: jlrp.data.split(jlrp.data.Dataset("rows", PLAIN, LABELS)),
        lambda task: task.train,
    ),
    "data.ReadOptions": (lambda _: jlrp.data.ReadOptions(labels="y"), repr),
    "CertificationError": (
        lambda _: jlrp.CertificationError("no", S, 0.5),
        lambda error: (applied(error.projection), error.best_eps),
    ),
    "network.NotCertified": (lambda _: network.NotCertified("no"), str),
    "network.NotAGuarantee": (lambda _: network.NotAGuarantee("no"), str),
}
SAVED = "Projection", "Codes", "Index", "SigmoidNet", "RadialNet", "DeepNet", "ProjectedNet"


@pytest.mark.parametrize("name", OBJECTS | RECORDS)
def test_every_copy_of_an_object_gives_its_answer(name, tmp_path):
    make, ask = (OBJECTS | RECORDS)[name]
    thing = make(tmp_path)
    expected = ask(thing)
    for kind, copied in COPIES.items():
        if "save" in kind and name.partition(":")[0].rpartition(".")[2] not in SAVED:
            with pytest.raises(ValueError, match="save takes one"):
                copied(thing, tmp_path)
        elif name in OBJECTS or kind in OF_PYTHON:
            answer = ask(copied(thing, tmp_path))
            if isinstance(expected, str):
                assert answer == expected, kind
            else:
                assert_same(answer, numbers(expected))


# Every public name

MODULES = ["", "bounds", "bounds.inequalities", "bounds.subgaussian", "network", "sweep", "codes"]
MODULES += ["neighbors", "baselines", "sklearn", "data", "figures", "runs"]
# The functions and constants that take no rows, by module.
NO_ROWS = {
    "": """FAMILIES best_scale draw draw_for draw_tree from_function load min_dim min_eps
        project_grad save subspace_dim to_matrix with_options""",
    "bounds": """appendix_exponent best_scale chi_square_tail clopper_pearson code_dim code_tail
        correlated_tail exact_inner_product_tail exact_norm_tail fourth_moment guarantee
        inner_product_mgf inner_product_tail min_dim min_eps norm_tail subspace_interval""",
    "bounds.inequalities": """bernstein_deviation bernstein_log_mgf bernstein_tail cantelli
        paley_zygmund""",
    "bounds.subgaussian": """bounded equivalent_constants even_moment_bound from_even_moments
        independent_sum min_dim min_dim_from_square moment_bound parameter scaled square_bound
        strict_square_bound sum_of tail""",
    "sweep": "over_maps",
    "codes": "decode join",
    "neighbors": "approximation_factor",
    "baselines": "coordinates identity",
    "data": "load mnist reviews split synthetic",
    "figures": "band error_panel figure line mark_d plot save score_panel spread table tail_panel",
    "runs": "connect crossing load run summary",
}


@pytest.mark.parametrize("path", MODULES)
def test_every_public_name_is_in_a_table(path):
    module = importlib.import_module(f"jlrp.{path}".rstrip("."))
    with_rows, copied = (
        {name.partition(":")[0] for name in table} for table in (TAKE_ROWS, OBJECTS | RECORDS)
    )
    without_rows = NO_ROWS.get(path, "").split()
    assert set(without_rows) <= set(module.__all__)
    for name in module.__all__:
        item, dotted = getattr(module, name), f"{path}.{name}".lstrip(".")
        if inspect.isclass(item):
            assert dotted in copied, dotted
        elif name in without_rows and callable(item):
            assert not {"X", "Q", "A", "fit_to"} & set(inspect.signature(item).parameters)
        elif not inspect.ismodule(item):
            assert dotted in with_rows or name in without_rows, dotted
