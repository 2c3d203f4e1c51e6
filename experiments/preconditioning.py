"""Tall least squares by a sketch and LSQR, timed beside `scipy.linalg.lstsq`, as a table."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn.datasets import load_sample_image
from sklearn.preprocessing import PolynomialFeatures

import jlrp
from experiments.harness import KEY, main, race, sized

SIDES = sized([3, 5, 7], [3])  # of a patch
ROWS = sized(200_000, 5000)
TALLER = 16  # a sketch has this many rows for each column


def problem(side: int) -> tuple[np.ndarray, np.ndarray]:
    """A pixel of a photograph, as a quadratic in the others of its patch."""
    grey = load_sample_image("china.jpg").mean(axis=2) / 255
    patches = np.lib.stride_tricks.sliding_window_view(grey, (side, side)).reshape(-1, side**2)
    patches = patches[np.random.default_rng(0).permutation(len(patches))[:ROWS]]
    around = np.delete(patches, side**2 // 2, axis=1)
    return PolynomialFeatures(2, order="F").fit_transform(around), patches[:, side**2 // 2].copy()


def by_sketch(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    S = jlrp.draw(KEY, "sparse_jl", d=len(A), k=TALLER * A.shape[1])
    R = scipy.linalg.qr(np.asarray(S @ A, float), mode="r")[0][: A.shape[1]]
    inverse = scipy.linalg.solve_triangular(R, np.eye(len(R)))
    operator = LinearOperator(A.shape, lambda z: A @ (inverse @ z), lambda u: u @ A @ inverse)
    return inverse @ lsqr(operator, b, atol=1e-10, btol=1e-10)[0]


def by_normal_equations(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(A.T @ A), b @ A)


def by_lstsq(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return scipy.linalg.lstsq(A, b, check_finite=False)[0]


def measured(side: int) -> dict[str, float]:
    A, b = problem(side)
    found = {}
    solvers = {"lstsq": by_lstsq, "sketch": by_sketch, "normal": by_normal_equations}
    calls = {
        name: lambda name=name, solve=solve: found.update({name: solve(A, b)})
        for name, solve in solvers.items()
    }
    warm, first = race(sized(3, 1), **calls)
    size = np.linalg.norm(found["lstsq"])
    errors = {
        f"{name}_error": np.linalg.norm(x - found["lstsq"]) / size for name, x in found.items()
    }
    shape = {"columns": A.shape[1], "condition": np.sqrt(np.linalg.cond(A.T @ A))}
    return shape | warm | errors | {"first": first["sketch"]}


def compute() -> pd.DataFrame:
    return pd.DataFrame(map(measured, SIDES))


def draw(table: pd.DataFrame, stem: Path) -> None:
    header = "Columns | Condition | lstsq | Sketch and LSQR | First call | Normal equations"
    lines = [f"| {header} |", "|---" * 6 + "|"]
    lines += [
        f"| {row.columns:,} | {row.condition:.0e} | {row.lstsq:.2f} s | {row.sketch:.2f} s, "
        f"{row.sketch_error:.0e} | {row.first:.2f} s | {row.normal:.2f} s, {row.normal_error:.0e} |"
        for row in table.itertuples()
    ]
    stem.with_suffix(".md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(compute, draw)
