"""`jlrp dim`."""

import dataclasses
import json
from typing import Any

import tyro

from jlrp import bounds
from jlrp._backend.memory import format_bytes
from jlrp._core.flags import Count, Flag
from jlrp._core.terminal import show, show_paragraph, show_table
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
    map: tyro.conf.OmitArgPrefixes[MapOptions] = MapOptions()

    def _row(self, family: str, method: str = "best", rescale: bool = False) -> Row:
        choice: Row = {"family": family, "method": method, "rescale": rescale}
        options: Row = options_for(family, self.map.given)
        options = options or good_options(family, self.n, self.eps, self.delta)
        guarantee = bounds.guarantee(self.n, self.eps, self.delta, d=self.d, **choice, **options)
        options = traits_of(family).defaults(self.d or 1, guarantee.k) | options
        cost = MapSpec(TABLE[family], self.d or 1, guarantee.k, tuple(options.items())).cost
        sizes = {"dense_row": round(cost.dense), "bytes": round(4 * cost.memory)} if self.d else {}
        reduces = None if self.d is None else guarantee.k < self.d
        more = {"options": options, "cost": {"nonzero": round(cost.nonzero), **sizes}}
        return choice | guarantee._asdict() | {"reduces": reduces} | more

    def _rows(self) -> tuple[list[Row], list[str]]:
        """The rows, and why some are missing."""
        exact = ["orthogonal"] * (self.d is not None) + ["gaussian"]
        rows = [self._row(f, "best", rescale) for f in exact for rescale in (False, True)]
        remarks = []
        for family, proof in PROOFS.items():
            specify(family, 1, MAX_SIZE, options_for(family, self.map.given))
            if not proof.exact and (self.d or not proof.needs_d):
                try:
                    rows.append(self._row(family))
                except ValueError as error:
                    remarks.append(f"{family} is left out: {error}.")
        return [*rows, *(self._row("gaussian", method) for method in METHODS[1:])], remarks

    def _remarks(self, best: Row) -> list[str]:
        unproved = ", ".join(family for family in TABLE if family not in PROOFS)
        remarks = [
            "Each k needs points that are fixed before the map is drawn, and the options shown.",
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

    def _options(self, row: Row) -> list[str]:
        return [
            f"{name}={value!r}"
            for name, value in row["options"].items()
            if name != "density" or self.map.density
        ]

    def _proof_cells(self, row: Row) -> tuple[str, ...]:
        scale = [f"scale={row['scale']:.12g}"] if row["rescale"] else []
        return (
            row["family"],
            ", ".join([row["method"], *self._options(row), *scale]),
            row["basis"],
            "1/n" if row["method"] == "dasgupta_gupta" else success(self.delta),
            f"{row['k']:,}" if row["k"] < 1e12 else f"{round_up(row['k']):.3g}",
            "k >= d" if row["reduces"] is False else "",
        )

    def _show_costs(self, rows: list[Row]) -> None:
        cells = [
            (
                row["family"],
                f"{row['cost']['dense_row']:.2g}",
                f"{row['cost']['nonzero']:.6g}",
                format_bytes(row["cost"]["bytes"]),
            )
            for row in rows
            if row["method"] == "best" and not row["rescale"]
        ]
        show("\nThe operations that each map takes at its k, and the memory to store it:\n")
        show_table(("family", "for a dense row", "for a non-zero", "memory"), cells)

    def _show_answer(self, best: Row) -> None:
        verdict = " That is no reduction." if best["reduces"] is False else ""
        show(
            f"Recommended: the {best['family']} family with k = {best['k']:,}.{verdict}\n"
            f"It keeps all squared distances among {self.n:,} fixed points within a relative "
            f"error of\neps = {self.eps}, with probability at least {success(self.delta)}."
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
        self._show_answer(best)
        show("\nThe k that is proved for each family and method:\n")
        header = "family", "method", "proved by", "success", "k", ""
        show_table(header, map(self._proof_cells, rows), left=3, keys=2)
        if self.d:
            self._show_costs(rows)
        show("\nFor speed, jlrp project --family auto takes srht2 or sparse_jl where they pay.")
        for remark in remarks:
            show_paragraph(remark)
