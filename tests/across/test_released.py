"""What a release wrote still opens, and what it offered is still there."""

import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest
from flax import nnx, serialization
from released import write

import jlrp

COMMITS = ("d80e170", "8732384", "47dfd37", "ca853f9")
RELEASES = [Path(__file__).parents[1] / "released" / name for name in COMMITS]
X = np.load(RELEASES[0] / "X.npy")[:3]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def outputs(release):
    with np.load(release / "outputs.npz") as archive:
        return dict(archive)


def within_releases(pattern):
    paths = [path for release in RELEASES for path in sorted(release.glob(pattern))]
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parts[-3]}-{path.stem}")


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=2e-6)


@pytest.mark.quick_cases("ca853f9")
@within_releases("saved/*")
def test_saved_files_open_and_keys_keep_their_matrices(path, key):
    release = path.parent.parent
    activation = write.SOFTSIGN if path.stem == "net_custom" else None
    points = np.load(release / "X.npy", "r") if "on_disk" in path.stem else None
    saved = jlrp.load(path, activation=activation, points=points)
    expected = outputs(release)[path.stem]
    close(write.answers(saved, X), expected)
    if isinstance(saved, jlrp.Projection) and saved.family in jlrp.FAMILIES:
        close(jlrp.to_matrix(jlrp.draw(key, saved.family, d=6, k=4)), expected)


def test_pickled_indexes_find_the_same_neighbours():
    indexes = pickle.loads((RELEASES[3] / "indexes.pickle").read_bytes())
    assert "index_cosine_on_disk" in indexes
    for name, index in indexes.items():
        close(write.answers(index, X), outputs(RELEASES[3])[name])


@pytest.mark.slow
@within_releases("runs/*/")
def test_runs_plot_and_extend(jlrp_command, path):
    release, name = path.parent.parent, path.name
    shutil.copytree(release, ".", dirs_exist_ok=True)
    out, old = f"runs/{name}", Path(f"runs/{name}/results.csv").read_text().splitlines()
    assert "2 of 2 trials are finished" in jlrp_command(f"plot {out}").out
    assert list(Path(out).glob("*.png"))
    if name in write.OWN_RUNS:
        write.OWN_RUNS[name](out, 4)
    else:
        assert "from before" in jlrp_command(f"{write.RUNS[name]} --trials 4 --out {out}").err
    assert set(old) < set(Path(out, "results.csv").read_text().splitlines())
    tables = pd.read_csv(f"{out}/results.csv"), pd.read_csv(f"{out}-extended.csv")
    if "network" in name and release.name == "d80e170":
        # Its new cells with k > d have the same law, and are drawn another way.
        tables = [
            t.assign(value=t["value"].where((t["k"] <= 6) | (t["trial"] < 2))) for t in tables
        ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name"),
    [(RELEASES[0], "distances"), (RELEASES[1], "own"), (RELEASES[2], "distances")],
)
def test_runs_gain_ks_and_families(jlrp_command, release, name):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    old = set(Path(f"runs/{name}/results.csv").read_text().splitlines())
    for out in (f"runs/{name}", "whole"):
        if name == "own":
            write.own_run(out, 2, (2, 3, 4, 5), ("gaussian", "countsketch", "srht"))
        else:
            line = "sweep distances --data X.npy --ks 2 3 4 100 --families gaussian sparse_jl srht"
            jlrp_command(f"{line} --trials 2 --out {out}")
    assert old < set(Path(f"runs/{name}/results.csv").read_text().splitlines())
    pd.testing.assert_frame_equal(
        jlrp.runs.load(f"runs/{name}"), jlrp.runs.load("whole"), rtol=1e-4
    )


def test_a_map_from_over_2_to_the_30_opens():
    S = jlrp.load(RELEASES[2] / "huge.jlrp")  # which checks some of its columns
    assert (S.family, S.d, S.k) == ("countsketch", 2**31, 4)


def test_a_pickled_map_finds_its_class(key):
    S = jlrp.draw(key, "srht2", d=6, k=4)
    now = pickle.dumps(S, protocol=0)
    then = now.replace(type(S).__module__.encode(), b"jlrp.projections._hadamard_twice")
    close(jlrp.to_matrix(pickle.loads(then)), outputs(RELEASES[1])["srht2"])


@every_release
def test_dim_keeps_its_json(jlrp_command, release):
    old = json.loads((release / "dim.json").read_text())
    new = json.loads(jlrp_command("dim --n 1000 --eps 0.2 --d 784 --json").out)
    assert old.keys() <= new.keys()
    assert new["format_version"] == old["format_version"]
    rows = {(row["family"], row["method"], row["rescale"]): row for row in new["rows"]}
    for row in old["rows"]:
        now = rows[row["family"], row["method"], row["rescale"]]
        assert row.keys() <= now.keys()
        if row["family"] == "countsketch":  # it now allows for uneven rows
            assert now["k"] == pytest.approx(row["k"], rel=0.02)
        else:
            assert now["k"] <= row["k"] if row["method"] == "best" else now["k"] == row["k"]


@every_release
def test_signatures_and_flags_only_grow(release):
    now, interface = write.signatures(), json.loads((release / "interface.json").read_text())
    for name, old in interface.items():
        if name.startswith("jlrp."):
            with_no_default = ["{} {} ".format(*p.split()) for p in now[name]]  # it may gain one
            for at, parameter in enumerate(old):
                if parameter.startswith("_"):
                    continue
                place = slice(at, at + 1) if " POSITIONAL" in parameter else slice(None)
                assert parameter in now[name][place] + with_no_default[place], name
            required = {p for p in now[name] if p.endswith(" ") and " VAR_" not in p}
            assert required <= set(old), name
    for command, flags in write.flags().items():
        assert set(interface.get(f"jlrp {command}", [])) <= set(flags)


@pytest.fixture
def checkpointer():
    with ocp.StandardCheckpointer() as opened:
        yield opened


@every_release
@pytest.mark.filterwarnings("ignore:Sharding info", "ignore:Found unknown module paths")
def test_orbax_checkpoints_restore(checkpointer, tmp_path, key, release):
    shutil.unpack_archive(release / "orbax.zip", tmp_path)
    expected = outputs(release)
    families = [name for name in jlrp.FAMILIES if name in expected]
    graph, state = nnx.split(nnx.eval_shape(lambda: write.layers(1, families)))
    close(nnx.merge(graph, checkpointer.restore(tmp_path / "state", state))(X), expected["orbax"])
    model = write.layers(1, families)
    nnx.update(model, checkpointer.restore(tmp_path / "pure"))
    close(model(X), expected["orbax"])
    for target in (write.linen(1).init(key, X), None):
        variables = checkpointer.restore(tmp_path / "linen", target)
        close(write.linen(1).apply(variables, X), expected["orbax_linen"])


@pytest.mark.filterwarnings("ignore:Sharding info")
def test_a_shrunk_model_restores(checkpointer, tmp_path):
    shutil.unpack_archive(RELEASES[3] / "orbax.zip", tmp_path)
    S = jlrp.draw(jax.random.key(1), "srht2", d=6, k=4)
    for name, has_target in ("shrunk", True), ("shrunk_pure", False):
        model = jlrp.network.compress(write.Classifier(), S, layer="fc1")
        target = nnx.state(model) if has_target else None
        nnx.update(model, checkpointer.restore(tmp_path / name, target))
        close(model(X), outputs(RELEASES[3])["orbax_shrunk"])


@pytest.mark.filterwarnings("ignore:Sharding info")
def test_every_family_round_trips_through_orbax_and_flax(checkpointer, tmp_path):
    model = write.layers(0, jlrp.FAMILIES)
    state = nnx.state(model)
    pure = nnx.to_pure_dict(state)
    for name, tree in [("state", state), ("pure", pure)]:
        checkpointer.save(tmp_path / name, tree)
    checkpointer.wait_until_finished()
    graph, empty = nnx.split(nnx.eval_shape(lambda: write.layers(1, jlrp.FAMILIES)))
    other, content = nnx.state(write.layers(1, jlrp.FAMILIES)), serialization.to_bytes(pure)
    models = [nnx.merge(graph, checkpointer.restore(tmp_path / "state", empty))]
    for restored in (
        checkpointer.restore(tmp_path / "pure"),
        checkpointer.restore(tmp_path / "pure", nnx.to_pure_dict(empty)),
        serialization.from_bytes(nnx.to_pure_dict(other), content),
        serialization.msgpack_restore(content),
        pickle.loads(pickle.dumps(pure)),
    ):
        filled, updated = jax.tree.map(lambda x: x, empty), nnx.merge(graph, other, copy=True)
        nnx.replace_by_pure_dict(filled, restored)
        nnx.update(updated, restored)
        models += [nnx.merge(graph, filled), nnx.merge(graph, restored), updated]
    for restored in models:
        assert jax.tree.structure(nnx.state(restored)) == jax.tree.structure(state)
        np.testing.assert_array_equal(restored(X), model(X))


def test_linen_variables_round_trip_through_flax(key):
    saved, target = (write.linen(seed).init(key, X) for seed in (0, 1))
    content = serialization.to_bytes(saved)
    for found in (
        serialization.from_bytes(target, content),
        serialization.msgpack_restore(content),
    ):
        close(write.linen(1).apply(found, X), outputs(RELEASES[0])["orbax_linen"])


def test_a_checkpoint_of_another_family_is_refused():
    content = serialization.to_bytes(nnx.to_pure_dict(nnx.state(write.layers(0, ["srht"]))))
    pure = serialization.msgpack_restore(content)
    with pytest.raises(ValueError, match="gaussian.* has the arrays"):
        nnx.update(write.layers(0, ["gaussian"]), {"gaussian": pure["srht"]})
