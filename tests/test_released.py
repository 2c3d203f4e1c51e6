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

RELEASE = Path(__file__).parent / "released/d80e170"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
X = np.load(RELEASE / "X.npy")[:3]
with np.load(RELEASE / "outputs.npz") as archive:
    OUTPUTS = dict(archive)
FAMILIES = [name for name in jlrp.FAMILIES if name in OUTPUTS]


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize("path", sorted(RELEASE.glob("saved/*")), ids=lambda path: path.stem)
def test_saved_files_open_and_keys_keep_their_matrices(path, key):
    saved = jlrp.load(path, activation=write.SOFTSIGN if path.stem == "net_custom" else None)
    close(saved(X) if callable(saved) else jlrp.to_matrix(saved), OUTPUTS[path.stem])
    if not callable(saved):
        close(jlrp.to_matrix(jlrp.draw(key, saved.family, d=6, k=4)), OUTPUTS[path.stem])


@pytest.mark.parametrize("name", write.RUNS)
def test_runs_plot_and_extend(jlrp_command, name):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)
    out, old = f"runs/{name}", Path(f"runs/{name}/results.csv").read_text().splitlines()
    assert "2 of 2 trials are finished" in jlrp_command(f"plot {out}").out
    assert list(Path(out).glob("*.png"))
    assert "from before" in jlrp_command(f"{write.RUNS[name]} --trials 4 --out {out}").err
    assert set(old) < set(Path(out, "results.csv").read_text().splitlines())
    tables = pd.read_csv(f"{out}/results.csv"), pd.read_csv(f"{out}-extended.csv")
    if "network" in name:  # its new cells with k > d have the same law, and are drawn another way
        tables = [
            t.assign(value=t["value"].where((t["k"] <= 6) | (t["trial"] < 2))) for t in tables
        ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-4, atol=1e-6)


def test_dim_keeps_its_json(jlrp_command):
    old = json.loads((RELEASE / "dim.json").read_text())
    new = json.loads(jlrp_command("dim --n 1000 --eps 0.2 --d 784 --json").out)
    assert old.keys() <= new.keys()
    assert new["format_version"] == old["format_version"]
    rows = {(row["family"], row["method"], row["rescale"]): row for row in new["rows"]}
    for row in old["rows"]:
        now = rows[row["family"], row["method"], row["rescale"]]
        assert row.keys() <= now.keys()
        assert now["k"] <= row["k"] if row["method"] == "best" else now["k"] == row["k"]


def test_signatures_and_flags_only_grow():
    now = write.signatures()
    for name, old in INTERFACE.items():
        if name.startswith("jlrp."):
            positional = [p for p in old if " POSITIONAL" in p]
            assert now[name][: len(positional)] == positional, name
            assert set(old) <= set(now[name]), name
            required = {p for p in now[name] if p.endswith(" ") and " VAR_" not in p}
            assert required <= set(old), name
    for command, flags in write.flags().items():
        assert set(INTERFACE[f"jlrp {command}"]) <= set(flags)


@pytest.fixture
def checkpointer():
    with ocp.StandardCheckpointer() as opened:
        yield opened


def blank():
    return nnx.split(nnx.eval_shape(lambda: write.layers(1, FAMILIES)))


@pytest.mark.filterwarnings("ignore:Sharding info", "ignore:Found unknown module paths")
def test_orbax_checkpoints_restore(checkpointer, tmp_path, key):
    shutil.unpack_archive(RELEASE / "orbax.zip", tmp_path)
    graph, state = blank()
    close(nnx.merge(graph, checkpointer.restore(tmp_path / "state", state))(X), OUTPUTS["orbax"])
    model = write.layers(1, FAMILIES)
    nnx.update(model, checkpointer.restore(tmp_path / "pure"))
    close(model(X), OUTPUTS["orbax"])
    for target in (write.linen(1).init(key, X), None):
        variables = checkpointer.restore(tmp_path / "linen", target)
        close(write.linen(1).apply(variables, X), OUTPUTS["orbax_linen"])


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
        close(write.linen(1).apply(found, X), OUTPUTS["orbax_linen"])


def test_a_checkpoint_of_another_family_is_refused():
    content = serialization.to_bytes(nnx.to_pure_dict(nnx.state(write.layers(0, ["srht"]))))
    pure = serialization.msgpack_restore(content)
    with pytest.raises(ValueError, match="gaussian.* has the arrays"):
        nnx.update(write.layers(0, ["gaussian"]), {"gaussian": pure["srht"]})
