"""The tables that close a run."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jlrp import runs
from jlrp.base.terminal import show, show_table
from jlrp.bounds import round_up
from jlrp.runs import Config, ErrorSettings, NetworkSettings, Results, TailSettings
from jlrp.sweep import Report, crossing

_CURVES = {"predicted": "\npredicted", "best": "\nproved", "paper": "paper (no\nguarantee)"}
_FITS = {"": "projected", "_least_squares": "least sq.", "_trained": "trained"}


def _cell(value: float | None, proved: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{round_up(value) if proved else value:.3g}"


def _k(k: int, d: int) -> str:
    return f"{k:,}" + ("*" if k >= d else " ")


def _name(config: Config) -> str:
    return config.data.name if config.data else ""


def _errors(config: Config, own: ErrorSettings, table: pd.DataFrame, curves: pd.DataFrame) -> None:
    """One row for each family and k: the measured error, the curves, and the scores."""
    error, score = (
        ("max_error", own.score) if isinstance(own, NetworkSettings) else ("worst_distortion", "")
    )
    medians = table.set_index(["family", "k", "metric"])["median"]
    theory = curves.set_index(["family", "k", "curve"])["value"].to_dict()
    shown = {name: title for name, title in _CURVES.items() if name in set(curves["curve"])}
    fits = {score + s: title for s, title in _FITS.items() if score + s in set(table["metric"])}
    rows = [
        (
            row.family,
            _k(row.k, config.d),
            _cell(row.median),
            _cell(row.q95),
            *(_cell(theory.get((row.family, row.k, name)), name == "best") for name in shown),
            *(_cell(medians.get((row.family, row.k, name))) for name in fits),
        )
        for row in table[table["metric"] == error].itertuples()
    ]
    measured = "measured\nmedian", "measured\n95th pct."
    scores = (f"{score}\n{title}" for title in fits.values())
    show(f"{error.replace('_', ' ')} on {_name(config)}:\n")
    show_table(("\nfamily", "\nk ", *measured, *shown.values(), *scores), rows)
    show(f"* k >= d: no reduction. Curves are at delta = {own.delta}.")


def _dimensions(d: int, own: NetworkSettings, done: Results, curves: pd.DataFrame) -> None:
    """The k that the network needs."""
    eps, delta = own.eps, own.delta
    first = curves.groupby("curve").first()
    if "full" not in first.index:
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
    show(str(Report(eps, delta, d, own.widths[0], **dims, measured=measured)))
    if measured:
        show("The measured k is interpolated on this grid, and is rough with few trials.")


def _rates(config: Config, table: pd.DataFrame) -> None:
    laws = ("exact", "correlated", "chernoff", "cubic", "chebyshev")
    rows = [
        (
            row.family,
            "norm" if math.isnan(row.r) else f"r = {row.r:g}",
            f"{row.eps}",
            _k(row.k, config.d),
            _cell(row.rate),
            f"{-round_up(-row.low) + 0:.3g} to {round_up(row.high):.3g}",
            *(_cell(getattr(row, law), law != "exact") for law in laws),
        )
        for row in table.itertuples()
    ]
    show(f"failure rates on {_name(config)}, beside the exact law and the bounds:\n")
    show_table(("family", "of", "eps", "k ", "measured", "95% interval", *laws), rows, left=2)
    show("* k >= d: no reduction. -: that bound is not proved for this family.")


def _quantiles(table: pd.DataFrame) -> None:
    rows = [
        (row.metric, row.family, f"{row.k:,}", *map(_cell, (row.q05, row.median, row.q95)))
        for row in table.sort_values("metric", kind="stable").itertuples()
    ]
    show_table(("metric", "family", "k", "5th pct.", "median", "95th pct."), rows, left=2)


def close(out: Path, done: Results) -> None:
    config, curves = runs.read_config(out), runs.read_curves(out)
    table, own = runs.summarise(config, done), config.settings
    if isinstance(own, TailSettings):
        _rates(config, table)
    elif isinstance(own, ErrorSettings):
        _errors(config, own, table, curves)
    else:
        _quantiles(table)
    if isinstance(own, NetworkSettings):
        _dimensions(config.d, own, done, curves)
    stem = out / config.sweep
    show(f"\n{runs.finished(done):,} of {config.trials:,} trials are finished.")
    show(f"The figure is {stem}.png and {stem}.pdf")
