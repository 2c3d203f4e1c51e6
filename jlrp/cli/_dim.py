"""`jlrp dim`."""

import dataclasses
import json
from typing import Any

import tyro

from jlrp import bounds
from jlrp._backend.memory import format_bytes
from jlrp._core.flags import Count, Flag
from jlrp._core.terminal import show, show_table
from jlrp.bounds._choice import dense_family, good_options
from jlrp.bounds._dimensions import METHODS, min_eps
from jlrp.bounds._numerics import round_up, success
from jlrp.bounds._proofs import PROOFS, STRICT
from jlrp.cli._options import MapOptions
from jlrp.projections._base import MAX_SIZE, MapSpec
from jlrp.projections._families import TABLE, options_for, specify, traits_of

Row = dict[str, Any]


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
    """The dimension of the data. It gives the orthogonal and Hadamard families, and the costs."""
    json: Flag = False
    """Print JSON for scripts."""
    options: tyro.conf.OmitArgPrefixes[MapOptions] = MapOptions()

    def _row(self, family: str, method: str = "best", rescale: bool = False) -> Row:
        choice: Row = {"family": family, "method": method, "rescale": rescale}
        options: Row = options_for(family, self.options.given)
        options = options or good_options(family, self.n, self.eps, self.delta)
        found = bounds.guarantee(self.n, self.eps, self.delta, d=self.d, **choice, **options)
        options = traits_of(family).defaults(self.d or 1, found.k) | options
        cost = MapSpec(TABLE[family], self.d or 1, found.k, tuple(options.items())).cost
        sizes = {"dense_row": round(cost.dense), "bytes": round(4 * cost.memory)} if self.d else {}
        reduces = None if self.d is None else found.k < self.d
        more = {"options": options, "cost": {"nonzero": round(cost.nonzero), **sizes}}
        return choice | found._asdict() | {"reduces": reduces} | more

    def _rows(self) -> tuple[list[Row], list[str]]:
        """The rows, and why some are missing."""
        exact = ["orthogonal"] * (self.d is not None) + ["gaussian"]
        rows = [self._row(f, "best", rescale) for f in exact for rescale in (False, True)]
        remarks = []
        for family, proof in PROOFS.items():
            specify(family, 1, MAX_SIZE, options_for(family, self.options.given))
            if not proof.exact and (self.d or not proof.needs_d):
                try:
                    rows.append(self._row(family))
                except ValueError as error:
                    remarks.append(f"{family} is left out: {error}.")
        return [*rows, *(self._row("gaussian", method) for method in METHODS[1:])], remarks

    def _remarks(self, best: Row) -> list[str]:
        unproved = ", ".join(family for family in TABLE if family not in PROOFS)
        remarks = [
            "Each k needs the points to be fixed first, the options shown, and else scale=1.",
            f"The closed forms hold for {', '.join(STRICT)}.",
            "dasgupta_gupta is scikit-learn's formula, rounded up; it proves success only with "
            "probability 1/n.",
            f"{unproved} has no proved constants; use jlrp certify.",
        ]
        if self.d is None:
            return [*remarks, "Give --d for the orthogonal and Hadamard families, and for costs."]
        remarks.append(f"k >= d = {self.d:,} is no reduction.")
        if best["k"] > self.d // 2 > 0:
            half = min_eps(self.n, self.d // 2, self.delta, family="orthogonal", d=self.d)
            remarks.append(
                f"Halving d is proved for eps = {round_up(half):g}. On your own points, "
                "jlrp certify usually finds a smaller k than any bound."
            )
        return remarks

    def _cells(self, row: Row) -> tuple[str, ...]:
        options = row["options"].items()
        shown = [
            f"{name}={value!r}"
            for name, value in options
            if name != "density" or self.options.density
        ]
        cost = row["cost"]
        return (
            row["family"],
            ", ".join(
                [row["method"], *shown, *([f"scale={row['scale']:.12g}"] if row["rescale"] else [])]
            ),
            row["basis"],
            "1/n" if row["method"] == "dasgupta_gupta" else success(self.delta),
            f"{cost['dense_row']:.2g}" if self.d else "-",
            f"{cost['nonzero']:.6g}",
            format_bytes(cost["bytes"]) if self.d else "-",
            f"{row['k']:,}",
            "k >= d" if row["reduces"] is False else "",
        )

    def run(self) -> None:
        rows, missing = self._rows()
        best = self._row(dense_family(self.n, self.eps, self.delta, self.d))
        remarks = [*self._remarks(best), *missing]
        if self.json:
            inputs = {"n": self.n, "eps": self.eps, "delta": self.delta, "d": self.d}
            answer = {"recommendation": best, "rows": rows, "remarks": remarks}
            print(json.dumps({"format_version": 1, **inputs, **answer}, indent=2))
            return
        show(f"All squared distances among {self.n:,} fixed points, within eps = {self.eps}:\n")
        header = (
            "family",
            "method",
            "proved by",
            "success",
            "ops for a\ndense row",
            "ops for a\nnon-zero",
        )
        show_table((*header, "memory", "k", ""), map(self._cells, rows), left=3)
        verdict = " That is no reduction." if best["reduces"] is False else ""
        show(
            f"\nRecommended: the {best['family']} family with k = {best['k']:,}, which succeeds "
            f"with probability at least {success(self.delta)}.{verdict}\n"
            "For speed, jlrp project --family auto takes srht2 or sparse_jl where they pay.\n"
        )
        show("\n".join(remarks))
