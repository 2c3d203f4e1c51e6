"""The tables that close a run."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jlrp._runs import folder, summary
from jlrp._runs.results import Results
from jlrp.bounds._rounding import round_up
from jlrp.cli._terminal import show, show_table
from jlrp.sweep import Report
from jlrp.sweep._report import crossing

_CURVES = {"predicted": "\npredicted", "best": "\nproved", "paper": "paper (no\nguarantee)"}
_FITS = {"": "projected", "_least_squares": "least sq.", "_trained": "trained"}


def _cell(value: Any, proved: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{round_up(value) if proved else value:.3g}"


def _k(k: int, d: int) -> str:
    return f"{k:,}" + ("*" if k >= d else " ")


def _errors(config: dict[str, Any], table: pd.DataFrame, curves: pd.DataFrame) -> None:
    """One row for each family and k: the measured error, the curves, and the scores."""
    error = "max_error" if config["sweep"] == "network" else "worst_distortion"
    score = "r_squared" if config["settings"].get("task") == "regression" else "accuracy"
    medians = table.set_index(["family", "k", "metric"])["median"]
    theory = curves.set_index(["family", "k", "curve"])["value"].to_dict()
    shown = {name: title for name, title in _CURVES.items() if name in set(curves["curve"])}
    fits = {score + s: title for s, title in _FITS.items() if score + s in set(table["metric"])}
    rows = [
        (
            row.family,
            _k(row.k, config["data"]["d"]),
            _cell(row.median),
            _cell(row.q95),
            *(_cell(theory.get((row.family, row.k, name)), name == "best") for name in shown),
            *(_cell(medians.get((row.family, row.k, name))) for name in fits),
        )
        for row in table[table["metric"] == error].itertuples()
    ]
    measured = "measured\nmedian", "measured\n95th pct."
    scores = (f"{score}\n{title}" for title in fits.values())
    show(f"{error.replace('_', ' ')} on {config['data']['name']}:\n")
    show_table(("\nfamily", "\nk ", *measured, *shown.values(), *scores), rows)
    show(f"* k >= d: no reduction. Curves are at delta = {config['settings']['delta']}.")


def _dimensions(config: dict[str, Any], done: Results, curves: pd.DataFrame) -> None:
    """The k that the network needs."""
    eps, delta, hidden = (config["settings"][name] for name in ("eps", "delta", "hidden"))
    first = curves.groupby("curve").first()
    if "dim_best" not in first.index:
        return
    names = ("paper", "lipschitz", "second_order", "best", "predicted")
    dims: dict[str, Any] = {name: first["k"].get(f"dim_{name}") for name in names}
    dims = {name: k and int(k) for name, k in dims.items()}
    measured = None
    if grid := done.get(("gaussian", "max_error")):
        errors = np.quantile(grid.values, 1 - delta, axis=0)
        if errors[-1] <= eps < errors[0]:
            measured = round(crossing(grid.ks, errors, eps))
    show(f"\nThe full network scores {first['value']['full']:.3f} on the held-out points.\n")
    show(str(Report(eps, delta, config["data"]["d"], hidden, **dims, measured=measured)))
    if measured:
        show("The measured k is interpolated on this grid, and is rough with few trials.")


def _rates(config: dict[str, Any], table: pd.DataFrame) -> None:
    laws = ("exact", "correlated", "chernoff", "cubic", "chebyshev")
    rows = [
        (
            row.family,
            "norm" if math.isnan(row.r) else f"r = {row.r:g}",
            f"{row.eps}",
            _k(row.k, config["data"]["d"]),
            _cell(row.rate),
            f"{-round_up(-row.low) + 0:.3g} to {round_up(row.high):.3g}",
            *(_cell(getattr(row, law), law != "exact") for law in laws),
        )
        for row in table.itertuples()
    ]
    show(f"failure rates on {config['data']['name']}, beside the exact law and the bounds:\n")
    show_table(("family", "of", "eps", "k ", "measured", "95% interval", *laws), rows, left=2)
    show("* k >= d: no reduction. -: nothing is proved for this family.")


def close(out: Path, done: Results) -> None:
    config, curves = folder.read_config(out), folder.read_curves(out)
    table = summary.summarise(config, done)
    if config["sweep"] == "tails":
        _rates(config, table)
    else:
        _errors(config, table, curves)
    if config["sweep"] == "network":
        _dimensions(config, done, curves)
    stem = out / config["sweep"]
    show(f"\n{table['trials'].min():,} of {config['trials']:,} trials are finished.")
    show(f"The figure is {stem}.png and {stem}.pdf")
