"""A map that is saved from a table knows its columns."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import jlrp

TABLE = pd.DataFrame(np.random.default_rng(0).random((4, 3)).round(2), columns=list("abc"))


@pytest.mark.parametrize("saving", ["project abc.csv y.npy --k 2", "certify abc.csv --eps 0.9"])
def test_columns_are_matched_by_name_or_refused(jlrp_command, saving):
    for order in "abc", "cba":
        TABLE[list(order)].to_csv(f"{order}.csv", index=False)
    TABLE.rename(columns={"b": "other"}).to_csv("renamed.csv", index=False)
    np.save("unnamed.npy", TABLE)
    jlrp_command(f"{saving} --save map.jlrp")
    expected = TABLE.to_numpy() @ np.asarray(jlrp.to_matrix(jlrp.load("map.jlrp"))).T
    applying = "project {} out.npy --overwrite --load {}"
    for name, saved, more in (
        ("cba.csv", "map.jlrp", ["--save", "again.jlrp"]),
        ("cba.csv", "again.jlrp", []),
        ("unnamed.npy", "map.jlrp", []),
    ):
        jlrp_command(applying.format(name, saved), *more)
        np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-6)
    assert "column 'b'" in jlrp_command(applying.format("renamed.csv", "map.jlrp"), status=1).err


def test_genes_are_matched_by_name_too(jlrp_command):
    for order in "abc", "cab":
        with h5py.File(f"{order}.h5ad", "w") as file:
            file["X"] = TABLE[list(order)].to_numpy()
            file["obs/_index"], file["var/_index"] = list("pqrs"), list(order)
            file["obs"].attrs["_index"] = file["var"].attrs["_index"] = "_index"
    jlrp_command("project abc.h5ad first.npy --k 2 --save map.jlrp")
    jlrp_command("project cab.h5ad second.npy --load map.jlrp")
    np.testing.assert_array_equal(np.load("first.npy"), np.load("second.npy"))


def test_a_file_that_holds_no_map_is_named_for_what_it_holds(jlrp_command, key):
    jlrp.save("index.jlrp", jlrp.neighbors.build(key, TABLE, k=2))
    Path("x.csv").write_text("1.5,2.5,3.5\n")
    assert "holds an index" in jlrp_command("project x.csv y.npy --load index.jlrp", status=1).err
