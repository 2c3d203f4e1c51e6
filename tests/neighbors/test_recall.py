"""Neighbours from codes: the proved recall, the cosine, saving, and the sweep."""

import functools
import os
import pickle
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from helpers import Z, assert_rate, rows_in_doubt, trial_matrix
from scipy.spatial.distance import cdist

import jlrp
from jlrp import neighbors
from jlrp._backend import kernels
from jlrp.neighbors import _coded
from jlrp.neighbors._coded import Searcher
from jlrp.neighbors._scan import can_scan

D = 24
RNG = np.random.default_rng(0)
ROWS = (RNG.standard_normal((1540, D)) * np.geomspace(2, 0.5, D) + 1).astype(np.float32)
X, Q = ROWS[:1501], ROWS[1501:]
close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-6)


@pytest.fixture(params=["kernel", "jax", "exact"])
def path(request, monkeypatch):
    """With no kernel, JAX scans the codes of a mapped file. Here it scans those of any points."""
    if request.param != "kernel":
        monkeypatch.setattr(kernels, "search", lambda: None)
    if request.param == "jax":
        monkeypatch.setattr(_coded, "is_on_disk", lambda _: True)
    return request.param


by_codes = pytest.mark.parametrize("path", ["kernel", "jax"], indirect=True)


def build(X=X, seed=0, **how):
    return neighbors.build(jax.random.key(seed), X, **{"k": D, "family": "orthogonal", **how})


def recall(found, distances):
    limits = np.sort(distances, axis=1)[:, found.shape[1] - 1, None]
    return np.mean(np.take_along_axis(distances, np.asarray(found), axis=1) <= limits * (1 + 1e-6))


def on_disk(rows, folder):
    np.save(folder / "points.npy", rows)
    return np.load(folder / "points.npy", mmap_mode="r")


@pytest.mark.parametrize("bits", [1, 2, 3, 4, 8, None])
def test_a_high_recall_finds_the_neighbours_and_reads_few_rows(path, bits):
    index = build(bits=bits)
    distances, rows = neighbors.search(index, Q, count=5, recall=1 - 1e-7)
    true = cdist(Q, X)
    np.testing.assert_array_equal(rows, np.argsort(true, axis=1)[:, :5])
    close(distances, np.sort(true, axis=1)[:, :5])
    read = Searcher.of(index).with_recall(Q, 5, 0.99).measured
    assert read.mean() < {1: 200, 2: 50}.get(bits, 25)


@pytest.mark.slow
@by_codes
@pytest.mark.parametrize("family", ["gaussian", "orthogonal"])
def test_the_recall_holds_and_is_close_when_decoys_crowd_in(path, family):
    """Many rows are barely farther than the nearest, so it is lost whenever its bound fails."""
    directions = RNG.standard_normal((200, D))
    directions[:, 0] = 0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[0, 0] = 1e-3
    rows = np.float32([*directions, *-directions[1:] * 1.0001])
    query = 3 * np.eye(D, dtype=np.float32)[:1]
    assert cdist(query, rows).argmin() == 0
    indexes = (build(rows, seed, k=16, family=family, bits=1) for seed in range(300))
    found = [neighbors.search(index, query, count=1, recall=0.7)[1][0, 0] == 0 for index in indexes]
    error = Z * np.sqrt(0.7 * 0.3 / len(found))
    assert 0.7 - error <= np.mean(found) <= 0.7 + error


@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (33, 5, 3), (70, 9, 1100), (4000, 2, 2)])
@pytest.mark.parametrize("bits", [1, 3])
def test_edges_of_the_scan(path, rng, n, d, k, bits):
    rows = rng.standard_normal((n + 6, d), np.float32) + 1000
    rows[n // 2] = rows[0]
    index = build(rows[:n], k=k, family="gaussian", bits=bits)
    for count in {1, min(n, 40)}:
        distances, _ = neighbors.search(
            index, rows[[0, *range(n, n + 6)]], count=count, recall=1 - 1e-9
        )
        close(distances, np.sort(cdist(rows[[0, *range(n, n + 6)]], rows[:n]), axis=1)[:, :count])


@pytest.mark.skipif(not kernels.search(), reason="there is no kernel")
def test_rounded_tables_cost_few_more_rows_than_exact_ones(rng):
    rows = rng.standard_normal((2020, 384), np.float32)
    read = {}
    for bits in 2, 4:
        searcher = Searcher.of(build(rows[20:], k=384, bits=bits))
        found = searcher.with_recall(rows[:20], 10, 0.999)
        read[bits] = found.measured.mean()
        assert read[bits] <= 1.1 * rows_in_doubt(searcher, rows[:20], found, 0.999).mean()
    assert read[4] < read[2] / 2


def test_the_kernel_scans_whatever_the_default_device_is(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not kernels.status.__wrapped__().usable
    assert kernels.search_status.__wrapped__() == kernels.search_status()
    assert can_scan(1, X) == kernels.search_status().usable


@pytest.mark.parametrize("offset", [0, 1e3, 1e5])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("path", ["exact"], indirect=True)
def test_the_exact_search_loses_nothing_to_cancellation(path, rng, form, offset):
    rows = np.float32(rng.standard_normal((5009, D)) + offset * rng.choice([0, 1], (5009, 1)))
    true = cdist(rows[:9], rows[9:])
    distances, _ = neighbors.search(build(form(rows[9:])), rows[:9], count=7, recall=0.5)
    np.testing.assert_allclose(distances, np.sort(true, axis=1)[:, :7], rtol=1e-6)


@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
def test_a_large_coordinate_hides_no_neighbour_of_a_float64_query(path, rng, metric):
    rows, queries = X.copy(), rng.standard_normal(Q.shape)
    rows[:, 0] = 1.7e9 if metric == "inner_product" else 1e5
    true = cdist(queries, rows) if metric == "euclidean" else -queries[:, 1:] @ rows[:, 1:].T
    found = neighbors.search(build(rows, bits=4, metric=metric), queries, count=5, recall=1 - 1e-7)
    np.testing.assert_array_equal(found[1], np.argsort(true, axis=1)[:, :5])


# Inner products


def test_the_products_of_rows_far_from_the_centre_keep_their_digits():
    rows, queries = X + np.float32(1e7) * (np.arange(len(X)) < 900)[:, None], -abs(Q)
    products, _ = neighbors.search(
        build(rows, metric="inner_product"), queries, count=3, candidates=999
    )
    close(products, -np.sort(-np.float64(queries) @ rows.T, axis=1)[:, :3], atol=1e-5)


@pytest.mark.parametrize("bits", [None, 1])
@pytest.mark.parametrize("offset", [0, 1000])
def test_the_largest_inner_products_come_first(path, bits, offset):
    rows = offset + X * np.geomspace(0.3, 3, len(X), dtype=np.float32)[:, None]
    queries = Q * np.geomspace(1e-25, 1e25, len(Q), dtype=np.float32)[:, None]
    true = queries.astype(float) @ rows.T.astype(float)
    index = build(rows, bits=bits, metric="inner_product")
    for how in {"recall": 1 - 1e-7}, {"candidates": 300}:
        products, found = neighbors.search(index, queries, count=5, **how)
        np.testing.assert_array_equal(found, np.argsort(-true, axis=1)[:, :5])
        np.testing.assert_allclose(products, -np.sort(-true, axis=1)[:, :5], rtol=1e-3)
    assert neighbors.search(index, 0 * Q[0], count=2, recall=0.9)[0].tolist() == [0, 0]


@pytest.mark.parametrize("how", [{"recall": 1 - 1e-7}, {"candidates": len(X)}])
def test_no_product_loses_its_digits_to_a_far_row_or_to_underflow(how):
    rows = X * np.float32([1e7] + [1] * (len(X) - 1))[:, None]
    index = build(rows, metric="inner_product")
    products, _ = neighbors.search(index, Q, count=5, **how)
    close(products, -np.sort(-np.float64(Q) @ rows.T, axis=1)[:, :5])
    with pytest.raises(ValueError, match="too large or small"):
        neighbors.search(
            build(X / 1e6, metric="inner_product"), np.float16(Q / 1e4), count=1, **how
        )


def test_float64_queries_and_maps_are_searched_as_float32_ones_are():
    with jax.enable_x64(True):
        index = build(bits=2)
        cast = replace(index, projection=jax.tree.map(np.float64, index.projection))
        assert recall(neighbors.search(cast, Q, count=5, recall=1 - 1e-7)[1], cdist(Q, X)) == 1
        sparse = build(scipy.sparse.csr_array(X), bits=2)
        _, rows = neighbors.search(sparse, np.float64(Q), count=5, candidates=len(X))
        assert recall(rows, cdist(Q, X)) == 1


def test_inner_products_of_floats_can_be_traced_but_have_no_factor():
    index = build(metric="inner_product")
    search = functools.partial(neighbors.search, count=1, candidates=1)
    np.testing.assert_array_equal(jax.jit(search)(index, Q)[1].ravel(), (Q @ X.T).argmax(axis=1))
    with pytest.raises(ValueError, match="for distances"):
        neighbors.approximation_factor(index)


# Adding rows

SCORES = {  # the least comes first
    "euclidean": cdist(Q, X),
    "cosine": cdist(Q, X, "cosine"),
    "inner_product": -np.float64(Q) @ X.T,
}


@pytest.mark.quick_cases("inner_product")
@pytest.mark.parametrize("metric", SCORES)
@pytest.mark.parametrize("form", ["floats", "codes", "sparse", "on disk", "in a longer file"])
def test_added_rows_are_found_and_saved(path, tmp_path, form, metric):
    whole = on_disk(X, tmp_path)
    first = {"sparse": scipy.sparse.csr_array(X[:1000])}.get(form, X[:1000])
    first = whole[:1000] if form in ("on disk", "in a longer file") else first
    index = build(first, bits=None if form in ("floats", "sparse") else 2, metric=metric)
    neighbors.search(index, Q, count=3, recall=0.9)  # nothing that this keeps may reach the next
    points = whole if form == "in a longer file" else None
    grown = neighbors.add(index, scipy.sparse.csr_array(np.float64(X[1000:])), points=points)
    assert (index.points.shape[0], grown.points is whole) == (1000, points is whole)
    np.testing.assert_array_equal(grown.centre, index.centre)
    jlrp.save(tmp_path / "index", grown)
    for one in grown, jlrp.load(tmp_path / "index", points=points):
        for how in {"recall": 1 - 1e-7}, {"candidates": 200}:
            values, found = neighbors.search(one, Q, count=3, **how)
            np.testing.assert_array_equal(found, np.argsort(SCORES[metric], axis=1)[:, :3])
            close(abs(values), abs(np.sort(SCORES[metric], axis=1)[:, :3]))


def test_added_rows_keep_their_digits_beside_narrower_points(tmp_path):
    for first in np.float16(X[:99]), on_disk(np.int8(X[:99]), tmp_path):
        grown = neighbors.add(build(first, bits=2), X[99:])
        np.testing.assert_array_equal(grown.points, np.vstack([first, X[99:]]))


def test_mistakes_in_adding_are_named(tmp_path):
    index, whole = build(bits=1, metric="cosine"), on_disk(X, tmp_path)
    assert neighbors.add(index, X[:0]) is index
    for call, message in [
        (lambda: neighbors.add(index, Q[:, 1:]), "must have shape"),
        (lambda: neighbors.add(index, 0 * Q), "row 0 of X .* is zero"),
        (lambda: neighbors.add(index, Q, points=whole), "built from one"),
        (lambda: neighbors.add(build(whole[:9], bits=1), X[:8:-1], points=whole), "exactly"),
        (lambda: neighbors.add(build(whole[1:10], bits=1), X[9:], points=whole), "exactly"),
        (lambda: neighbors.add(build(bits=1), 1e20 * Q), "scale them"),
        (lambda: neighbors.add(build(), clusters(1e8)), "cannot tell"),
        (lambda: jax.jit(lambda Q: neighbors.add(index, Q))(Q), "outside jit"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("form", ["dense", "sparse", "on disk", "float64 on disk"])
@pytest.mark.parametrize("bits", [None, 2])
def test_the_cosine_and_saving(tmp_path, form, bits):
    rows = X * np.geomspace(1e-20, 1e20, len(X), dtype=np.float32)[:, None]
    points = {
        "dense": lambda: rows,
        "sparse": lambda: scipy.sparse.csr_array(rows),
        "on disk": lambda: on_disk(rows, tmp_path),
        "float64 on disk": lambda: on_disk(rows.astype(float), tmp_path),
    }[form]()
    index = build(points, bits=bits, metric="cosine")
    assert (index.points is points) == ("disk" in form and bits is not None)
    jlrp.save(tmp_path / "index", index)
    true = np.sort(cdist(Q, X, "cosine"), axis=1)[:, :3]
    for one in index, jlrp.load(tmp_path / "index", points=points):
        for how in {"recall": 1 - 1e-7}, {"candidates": 200}:
            close(neighbors.search(one, 5 * Q, count=3, **how)[0], true)


def test_an_index_on_disk_needs_its_own_points(tmp_path):
    points = on_disk(X, tmp_path)
    jlrp.save(tmp_path / "index", build(points, bits=1))
    assert (tmp_path / "index").stat().st_size < X.nbytes / 4
    with pytest.raises(ValueError, match="pass that numpy.memmap"):
        jlrp.load(tmp_path / "index")
    with pytest.raises(ValueError, match="not the points"):
        jlrp.load(tmp_path / "index", points=on_disk(X[::-1], tmp_path))


def test_only_the_rows_that_are_measured_are_read(path, tmp_path):
    """The rows far from a query are moved onto it in the file, and must go unnoticed."""
    np.save(tmp_path / "points.npy", X)
    points = np.load(tmp_path / "points.npy", mmap_mode="r+")
    index = build(points, bits=4)
    order = np.argsort(cdist(Q[:1], X)[0])
    status = (tmp_path / "points.npy").stat()
    points[order[100:]] = Q[0]
    os.utime(tmp_path / "points.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert neighbors.search(index, Q[0], count=3, recall=0.999)[1].tolist() == order[:3].tolist()


def test_an_index_can_be_pickled_after_a_search():
    index = build(bits=1)
    found = neighbors.search(index, Q, count=2, recall=0.9)
    copy = pickle.loads(pickle.dumps(index))
    np.testing.assert_array_equal(neighbors.search(copy, Q, count=2, recall=0.9), found)


def test_mistakes_are_named():
    index = build(bits=1)
    search = functools.partial(neighbors.search, count=2)
    for call, message in [
        (lambda: search(index, Q), "either recall"),
        (lambda: search(index, Q, recall=0.9, candidates=9), "either recall"),
        (lambda: search(index, Q, recall=1), "recall must lie"),
        (lambda: search(build(bits=1, family="srht2"), Q, recall=0.9), "not for srht2"),
        (lambda: search(build(bits=1, family=jlrp.baselines.pca(X)), Q, recall=0.9), "'pca'"),
        (lambda: jax.jit(lambda Q: search(index, Q, recall=0.9))(Q), "cannot be traced"),
        (lambda: search(index, 1e20 * Q, recall=0.9), "scale them"),
        (lambda: build(1e-20 * X, bits=1), "scale them"),
        (lambda: build(np.vstack([X, 0 * Q]), metric="cosine"), "row 1501 of X .* is zero"),
        (lambda: neighbors.approximation_factor(index), "recall="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.quick_cases()
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_sweep_is_a_search_with_no_second_ranking(key, metric, form):
    how = {"ks": [16], "trials": range(1, 2), "family": "srht2", "count": 4, "metric": metric}
    true = cdist(Q, X, metric)
    index = neighbors.build(
        jax.random.fold_in(key, 1), form(X), k=16, family="srht2", bits=2, metric=metric
    )
    expected = recall(neighbors.search(index, Q, count=4, candidates=4)[1], true)
    assert jlrp.sweep.recalls(key, form(X), Q, bits=2, **how).item() == pytest.approx(expected)
    rows, queries = (A / np.linalg.norm(A, axis=1)[:, None] ** (metric == "cosine") for A in (X, Q))
    M = trial_matrix(key, 1, "srht2", D, 16)
    plain = recall(np.argsort(cdist(queries @ M.T, rows @ M.T), axis=1)[:, :4], true)
    assert jlrp.sweep.recalls(key, form(X), Q, **how).item() == pytest.approx(plain)


@pytest.mark.slow
def test_a_run_over_bits_and_the_command(jlrp_command):
    sweep = functools.partial(jlrp.sweep.recalls, X=X, Q=Q)
    table = jlrp.runs.run("own", sweep, ks=[D], trials=2, grid={"bits": [1, None]}, figure=False)
    assert table["value"][:2].max() < table["value"][2:].min()
    np.save("X.npy", ROWS)
    line = "sweep neighbors --data X.npy --out r --ks 24 --trials 2 --bits 1"
    jlrp_command(line)
    grown = jlrp_command(line, "32")
    assert "kept 2 from before" in grown.err
    assert [row.split()[1:4] for row in grown.out.splitlines() if row.startswith("srht2")] == [
        ["15", "24", "1"],
        ["96", "24", "32"],
    ]
    assert Path("r/neighbors.png").exists()
    assert jlrp_command("plot r").out == grown.out


def clusters(offset):
    rng = np.random.default_rng(0)
    return rng.standard_normal((620, D)) + offset * rng.choice([-1, 1], (620, 1))


@pytest.mark.parametrize("bits", [None, 2])
@pytest.mark.parametrize("form", [np.asarray, np.int32, scipy.sparse.csr_array])
def test_clusters_that_float32_would_blur_are_refused(bits, form):
    with pytest.raises(ValueError, match="cannot tell these points apart"):
        build(form(clusters(1e8)), bits=bits)


def test_rows_that_are_too_nearly_parallel_are_refused(tmp_path):
    rows = np.float32(abs(clusters(1e6)))
    for points in rows, on_disk(rows, tmp_path):
        with pytest.raises(ValueError, match="nearly parallel"):
            build(points, bits=2, metric="cosine")


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_rotation_keeps_the_neighbours_in_far_clusters(key, form):
    def swept(rows):
        how = {"ks": [D], "trials": 1, "family": "orthogonal"}
        return jlrp.sweep.recalls(key, form(rows[:600]), rows[600:], **how)

    assert swept(np.float32(clusters(1000))) >= 0.995
    with pytest.raises(ValueError, match="float32 cannot then rank"):
        swept(clusters(1e8))


# Guards on the proof


@by_codes
def test_a_low_recall_does_not_linger_in_the_next_search(path):
    index = build(bits=1)
    assert recall(neighbors.search(index, Q, count=5, recall=0.5)[1], cdist(Q, X)) < 0.95
    assert recall(neighbors.search(index, Q, count=5, recall=1 - 1e-7)[1], cdist(Q, X)) == 1


@by_codes
@pytest.mark.parametrize("metric", ["euclidean", "inner_product"])
def test_the_nearest_of_many_decoys_is_lost_as_often_as_the_recall_allows(path, rng, metric):
    """Each query has its own nearest row, in a direction at right angles to all the others'.

    Those rows are added after the index is built, since the proof covers such rows too.
    """
    d, each = 256, 40
    sideways = rng.standard_normal((2 * each, 32))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    decoys = np.pad(1.0001 * np.r_[sideways, -sideways], ((0, 0), (0, d - 32)))
    nearest, queries = np.eye(d)[32:144], 3 * np.eye(d)[144:]
    rows = np.float32([*(nearest + 1e-4 * queries), *decoys])
    assert np.array_equal(cdist(queries, rows).argmin(axis=1), np.arange(112))
    assert np.array_equal((queries @ rows.T).argmax(axis=1), np.arange(112))
    how = {"k": 64, "family": "gaussian", "bits": 1, "metric": metric}
    indexes = (neighbors.add(build(rows[112:], seed, **how), rows[:112]) for seed in range(6))
    found = [neighbors.search(index, queries, count=1, recall=0.95)[1][:, 0] for index in indexes]
    assert_rate((np.array(found) == len(decoys) + np.arange(112)).ravel(), 0.95)


def test_tiny_rows_beside_a_large_one_keep_their_neighbours(path):
    rows = np.float32([*(1e-24 * X[:300]), X[300]])
    distances, found = neighbors.search(build(rows, bits=2), 1e-24 * Q, count=3, recall=1 - 1e-7)
    true = cdist(1e-24 * Q, rows)
    np.testing.assert_array_equal(found, np.argsort(true, axis=1)[:, :3])
    np.testing.assert_allclose(distances, np.sort(true, axis=1)[:, :3], rtol=1e-4)


# An index knows its points


@pytest.mark.quick_cases()
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("bits", [2, None])
def test_an_index_that_needs_float64_is_right_or_is_refused_without_it(tmp_path, bits, form):
    rows, queries = 1e9 + X.astype(float), 1e9 + Q.astype(float)
    with jax.enable_x64(True):
        index = build(form(rows), bits=bits)
        jlrp.save(tmp_path / "index.jlrp", index)
        pickled = pickle.dumps(index)
    for copy in (
        lambda: jlrp.load(tmp_path / "index.jlrp"),
        lambda: pickle.loads(pickled),
        lambda: jax.device_put(jax.device_get(index)),
    ):
        try:
            found = neighbors.search(copy(), queries, count=5, recall=1 - 1e-7)[1]
        except ValueError as error:
            assert "float32" in str(error)
        else:
            assert recall(found, cdist(Q, X)) == 1


def test_other_points_are_refused():
    for bits in 2, None:
        with pytest.raises(ValueError, match="built from 1,501 rows"):
            neighbors.search(replace(build(bits=bits), points=ROWS), Q, count=1, recall=0.9)
        with pytest.raises(ValueError, match="not the points"):
            neighbors.search(replace(build(bits=bits), points=X[::-1]), Q, count=1, recall=0.9)
        copy = jax.device_get(build(bits=bits))
        for change in {"points": X[::-1]}, {"metric": "cosine"}, {"centre": X[0]}:
            with pytest.raises(ValueError, match="not the points"):
                neighbors.search(replace(copy, **change), Q, count=1, candidates=9)


def test_a_mapped_file_is_still_watched_under_another_name(tmp_path):
    index = build(on_disk(X, tmp_path), bits=2)
    moved = Path(index.points.filename).rename(tmp_path / "moved.npy")
    neighbors.search(index, Q, count=1, recall=0.9)
    writer = np.load(moved, mmap_mode="r+")
    writer[700] += 1
    writer.flush()
    with pytest.raises(ValueError, match="not the points"):
        neighbors.search(index, Q, count=1, recall=0.9)


def test_a_mapped_file_may_be_touched_but_not_changed(tmp_path):
    index = build(on_disk(X, tmp_path), bits=2)
    jlrp.save(tmp_path / "index.jlrp", index)
    on_disk(X, tmp_path)
    assert neighbors.search(index, X[7], count=1, recall=0.999)[1] == 7
    changed = on_disk(np.where(np.arange(len(X))[:, None] == 7, Q[0], X), tmp_path)
    for use in (
        lambda: neighbors.search(index, Q, count=1, recall=0.9),
        lambda: jlrp.save(tmp_path / "again.jlrp", index),
        lambda: jlrp.load(tmp_path / "index.jlrp", points=changed),
    ):
        with pytest.raises(ValueError, match="not the points"):
            use()
    on_disk(X[:10], tmp_path)
    for use in (
        lambda: neighbors.search(index, Q, count=1, recall=0.9),
        lambda: jlrp.project(index.projection, changed),
    ):
        with pytest.raises(ValueError, match="cut short"):
            use()


@pytest.mark.parametrize("value", [np.nan, 0])
def test_a_bad_row_of_a_mapped_file_is_named(tmp_path, value):
    rows = on_disk(np.where(np.arange(len(X))[:, None] == 702, np.float32(value), X), tmp_path)
    with pytest.raises(ValueError, match="row 702"):
        build(rows, bits=2, metric="cosine")


def test_the_metric_can_be_swept(tmp_path):
    sweep = functools.partial(jlrp.sweep.recalls, X=X[:99], Q=Q)
    grid = {"metric": ["euclidean", "cosine"]}
    table = jlrp.runs.run(tmp_path, sweep, ks=[8], trials=1, grid=grid, figure=False)
    assert table.equals(jlrp.runs.load(tmp_path))
    for metric, value in zip(table["grid metric"], table["value"], strict=True):
        assert value == sweep(jax.random.key(0), ks=[8], trials=1, metric=metric)[0, 0]
