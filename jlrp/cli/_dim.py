"""`jlrp dim`."""

import dataclasses
import json
from typing import Any

from jlrp import bounds
from jlrp.base.terminal import show, show_table
from jlrp.bounds import METHODS, round_up, success
from jlrp.cli._options import Count, Flag

_WORTH_IT = 0.95  # an orthogonal map costs a QR factorisation, so it must save 5% of k


def recommended_family(n: int, eps: float, delta: float, d: int | None) -> str:
    if d is None:
        return "gaussian"
    k = {f: bounds.min_dim(n, eps, delta, family=f, d=d) for f in ("gaussian", "orthogonal")}
    return "orthogonal" if k["orthogonal"] <= min(_WORTH_IT * k["gaussian"], d) else "gaussian"


@dataclasses.dataclass(frozen=True)
class Dim:
    """How small k can be, so that all squared distances among n points keep within 1 ± eps."""

    n: Count
    """The number of points, such as 1000000 or 1e6."""
    eps: float
    """The relative error allowed in squared distances, in (0, 1)."""
    delta: float = 0.05
    """The probability of failure allowed."""
    d: Count | None = None
    """The dimension of the data. With it, an orthogonal map can need a far smaller k."""
    json: Flag = False
    """Print JSON for scripts."""

    def _row(self, family: str, method: str, rescale: bool = False) -> dict[str, Any]:
        choice: dict[str, Any] = {"family": family, "method": method, "rescale": rescale}
        found = bounds.guarantee(self.n, self.eps, self.delta, d=self.d, **choice)
        return choice | found._asdict() | {"reduces": None if self.d is None else found.k < self.d}

    def _rows(self) -> list[dict[str, Any]]:
        exact = ["orthogonal"] * (self.d is not None) + ["gaussian"]
        return [
            *(self._row(family, "best", rescale) for family in exact for rescale in (False, True)),
            *(self._row(f, "best") for f in bounds.PROOFS if f not in bounds.EXACT),
            *(self._row("gaussian", method) for method in METHODS[1:]),
        ]

    def _remarks(self, best: dict[str, Any]) -> list[str]:
        remarks = [
            "Each k needs the points to be fixed first, and scale=1 unless another is shown.",
            "The closed forms hold for every family above but countsketch.",
            "dasgupta_gupta is scikit-learn's formula, rounded up; it proves success only with "
            "probability 1/n.",
            "very_sparse, sparse_jl, srht and fjlt have no proved constants; use jlrp.certify.",
        ]
        if self.d is None:
            return [*remarks, "Give --d: if k is not far below d, an orthogonal map needs less."]
        remarks.append(f"k >= d = {self.d:,} is no reduction.")
        if best["k"] > self.d // 2 > 0:
            half = bounds.min_eps(self.n, self.d // 2, self.delta, family="orthogonal", d=self.d)
            remarks.append(
                f"Halving d is proved for eps = {round_up(half):g}. On your own points, "
                "jlrp.certify usually finds a smaller k than any bound."
            )
        return remarks

    def run(self) -> None:
        rows = self._rows()
        best = self._row(recommended_family(self.n, self.eps, self.delta, self.d), "best")
        if self.json:
            inputs = {"n": self.n, "eps": self.eps, "delta": self.delta, "d": self.d}
            answer = {"recommendation": best, "rows": rows, "remarks": self._remarks(best)}
            print(json.dumps({"format_version": 1, **inputs, **answer}, indent=2))
            return
        show(f"All squared distances among {self.n:,} fixed points, within eps = {self.eps}:\n")
        cells = [
            (
                row["family"],
                row["method"] + f", scale={row['scale']:.12g}" * row["rescale"],
                row["basis"],
                "1/n" if row["method"] == "dasgupta_gupta" else success(self.delta),
                f"{row['k']:,}",
                "k >= d" * (row["reduces"] is False),
            )
            for row in rows
        ]
        show_table(("family", "method", "proved by", "success", "k", ""), cells, left=3)
        verdict = " That is no reduction." * (best["reduces"] is False)
        show(
            f"\nRecommended: the {best['family']} family with k = {best['k']:,}, which succeeds "
            f"with probability at least {success(self.delta)}.{verdict}\n"
        )
        show("\n".join(self._remarks(best)))
