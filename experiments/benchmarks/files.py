"""Reading 100 MB of text, against pandas and scikit-learn."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from experiments.benchmarks import compare
from jlrp import data

SIZE = 10**8


def fill(path: Path, header: str, rows: str) -> None:
    path.write_text(header + rows * (SIZE // len(rows)))


def through_pandas(path: Path, named: bool) -> np.ndarray:
    return pd.read_csv(path, index_col=0 if named else None).to_numpy(float)


def tables(path: Path, rng: np.random.Generator) -> None:
    kinds = {
        "counts": pd.DataFrame(rng.poisson(0.5, (500, 2000))).rename(index="cell{}".format),
        "two columns": pd.DataFrame(rng.standard_normal((100_000, 2)).round(4)),
        "floats": pd.DataFrame(rng.standard_normal((500, 300))),
    }
    for title, table in kinds.items():
        named = title == "counts"
        header, _, rows = table.add_prefix("x", axis=1).to_csv(index=named).partition("\n")
        fill(path, header + "\n", rows)
        peer = partial(through_pandas, path, named)
        compare(f"a table of {title}", partial(data.load, path), 3, pandas=peer)


def svmlight(path: Path, rng: np.random.Generator) -> None:
    X = scipy.sparse.random_array((2000, 100_000), density=1e-3, format="csr", rng=rng)
    dump_svmlight_file(X, np.ones(2000), str(path))
    fill(path, "", path.read_text())
    compare("svmlight", partial(data.load, path), 3, sklearn=partial(load_svmlight_file, path))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        tables(Path(scratch, "X.csv"), np.random.default_rng(0))
        svmlight(Path(scratch, "X.svm"), np.random.default_rng(0))
