"""The table of least k at delta = 0.05, as CSV and as LaTeX for the booktabs package."""

import itertools
from pathlib import Path

import pandas as pd

import jlrp
from experiments.harness import main

COLUMNS = {
    "Dasgupta-Gupta": {"method": "dasgupta_gupta"},
    "Chernoff": {"method": "chernoff"},
    "Rademacher": {"family": "rademacher"},
    "Gaussian": {},
    "orthogonal": {"family": "orthogonal"},
    "rescaled": {"family": "orthogonal", "rescale": True},
}


def compute() -> pd.DataFrame:
    cases = itertools.product([10**3, 10**6, 10**9], [0.1, 0.3], [1536, 100_000])
    return pd.DataFrame(
        {"n": n, "eps": eps, "d": d}
        | {name: jlrp.min_dim(n, eps, d=d, **how) for name, how in COLUMNS.items()}
        for n, eps, d in cases
    )


def draw(table: pd.DataFrame, stem: Path) -> None:
    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    body = [
        line(
            [f"$10^{len(str(n)) - 1}$", f"{eps}", f"{d:,}"]
            + [f"{k:,}" + "$^*$" * (k >= d) for k in ks]
        )
        for n, eps, d, *ks in table.itertuples(index=False)
    ]
    note = (
        r"$^*k \ge d$. Success is proved at 0.95, but for Dasgupta-Gupta (scikit-learn) at $1/n$."
    )
    lines = [
        rf"\begin{{tabular}}{{{'r' * table.shape[1]}}}",
        r"\toprule",
        line(["$n$", r"$\varepsilon$", "$d$", *COLUMNS]),
        r"\midrule",
        *body,
        r"\bottomrule",
        rf"\multicolumn{{{table.shape[1]}}}{{l}}{{\footnotesize {note}}}",
        r"\end{tabular}",
    ]
    stem.with_suffix(".tex").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(compute, draw)
