"""Means over trials, their intervals, paired differences, and where a curve crosses a level."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtrit

from jlrp._core import checks
from jlrp._core.tables import checked_table, columns_of, determine, family_order, is_level

STATISTICS = ("n", "mean", "std", "low", "high", "not_finite")
_THEIRS = " of the reference"
_ROUNDING = 1e-14  # of a mean
_OF_A_CROSSING = ("low", "high", "note")


def half_width(std: Any, n: Any, level: float = 0.95) -> Any:
    """Of Student's interval of a mean. It is NaN for fewer than two values."""
    return stdtrit(n - 1, (1 + level) / 2) * std / np.sqrt(n)


def quantile_interval(draws: np.ndarray, q: float, level: float) -> tuple[float, float]:
    """Two of the draws that hold the true q-quantile with at least this chance, under any law.

    The number of draws below that quantile is binomial. With too few draws, an end is infinite.
    """
    n = len(draws)
    ordered = np.concatenate([[-np.inf], np.sort(draws), [np.inf]])
    cumulative = bdtr(np.arange(n + 1), n, q)
    fewest, most = np.searchsorted(cumulative, [(1 - level) / 2, (1 + level) / 2])
    return ordered[fewest], ordered[most + 1]


def means(table: pd.DataFrame, by: list[str], level: float = 0.95) -> pd.DataFrame:
    """The statistics of the column value, indexed by the other columns."""
    values = table["value"].where(np.isfinite(table["value"]))
    keys = [table[name] for name in by]
    how: dict[str, Any] = {"dropna": False, "sort": False, "observed": True}
    # Each group is scaled by a power of two, so that its squares are in range.
    peaks = values.abs().groupby(keys, **how).transform("max").fillna(1)
    units = np.ldexp(0.5, np.frexp(peaks.to_numpy())[1])
    scaled = pd.DataFrame({"value": values / units, "unit": units}).groupby(keys, **how)
    result = scaled["value"].agg(n="count", mean="mean", std="std", rows="size")
    result[["mean", "std"]] = result[["mean", "std"]].mul(scaled["unit"].first(), axis=0)
    half = half_width(result["std"], result["n"], level)
    return result.assign(
        low=result["mean"] - half,
        high=result["mean"] + half,
        not_finite=result["rows"] - result["n"],
    )[list(STATISTICS)]


def _in_order(table: pd.DataFrame, taken: tuple[str, ...]) -> pd.DataFrame:
    """With its families in their order, and no column that has the name of a result."""
    ranks = pd.Index(family_order(table)).get_indexer(table["family"])
    ordered = table.iloc[np.lexsort((table["k"], ranks))].reset_index(drop=True)
    names = {name: f"grid {name}" for name in taken if name in table}
    renamed = ordered.rename(columns=names)
    renamed.attrs["swept"] = [names.get(name, name) for name in table.attrs.get("swept", ["k"])]
    return renamed


def _warn_of_single_trials(families: set[Any]) -> None:
    """A random family whose run was stopped early looks the same as a baseline."""
    if families:
        warnings.warn(
            f"only trial 0 of {', '.join(sorted(map(str, families)))} is paired, since this table "
            "does not say which families use no key; jlrp.runs.load gives one that does",
            stacklevel=4,
        )


def differences(table: pd.DataFrame, settings: list[str], against: Any) -> pd.DataFrame:
    """Each other family's values less those of this one, in the trials that both have."""
    levels = set(table["family"][is_level(table)])
    repeated = set(table["family"][table["trial"] != 0])
    once = set(table.attrs.get("measured_once", ())) - repeated
    if "measured_once" not in table.attrs and repeated:
        _warn_of_single_trials(set(table["family"]) - repeated)
    reference = table[table["family"] == against]
    parts = [table[:0]]
    for family in (name for name in table["family"].unique() if name != against):
        # A level has no k to match, and a family that was measured once has no trial.
        pair = {family, against}
        free = ["family"] + ["k"] * bool(pair & levels) + ["trial"] * bool(pair & once)
        on = [name for name in dict.fromkeys([*settings, "metric", "trial"]) if name not in free]
        paired = table[table["family"] == family].merge(reference, on=on, suffixes=("", _THEIRS))
        if family in levels:
            paired["k"] = paired["k" + _THEIRS]
        parts.append(paired.assign(value=paired["value"] - paired["value" + _THEIRS]))
    return pd.concat(parts[1:] or parts, ignore_index=True)


def _check_partners(
    table: pd.DataFrame, paired: pd.DataFrame, settings: list[str], against: str
) -> None:
    if paired.empty:
        raise ValueError(f"no other family shares a setting and a trial with {against!r}")
    # A level's differences stand at the ks of its partner, and not at its own.
    others = table[(table["family"] != against) & ~is_level(table)].drop_duplicates(settings)
    kept = others.merge(paired[settings].drop_duplicates(), how="left", indicator=True)
    is_lost = (kept["_merge"] == "left_only").to_numpy()
    if is_lost.any():
        first = others.loc[is_lost, settings].iloc[0]
        warnings.warn(
            f"{is_lost.sum():,} of {len(others):,} settings are left out, since {against!r} was "
            f"not measured there; the first is {first.to_dict()}",
            stacklevel=3,
        )


def summary(
    table: pd.DataFrame, level: float = 0.95, *, against: str | None = None
) -> pd.DataFrame:
    """The mean over the trials of each setting, with Student's interval.

    The interval is a measurement, and is exact only for normal values. One trial has none.

    Args:
        table: What `run` or `load` returns, or some of its rows. A column that you added is kept,
            unless it differs from trial to trial, or with `against` from one k to the next.
        level: The probability that an interval covers its mean. Defaults to 0.95.
        against: The name of a family. The values are then each other family's less this one's,
            trial by trial, wherever both were measured. `baselines.identity` is paired with every
            k, and a baseline that was measured once with every trial. It warns if a setting has no
            partner.

    Returns:
        A DataFrame with a row for each family, k, metric, entry of an array and value of the grid.
        It has the number `n` of finite values, their `mean` and `std`, the interval's `low` and
        `high`, and a count of the values that are `not_finite`. A column of the table that has one
        of those names becomes "grid NAME".

    Raises:
        ValueError: If a column or the family is missing, or a trial is in the table twice.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame(dict(family="srht", k=8, trial=[0, 1, 2], metric="error"))
        >>> summary(table.assign(value=[1.0, 2.0, 3.0])).round(2)
          family  k metric  n  mean  std   low  high  not_finite
        0   srht  8  error  3   2.0  1.0 -0.48  4.48           0
    """
    level = checks.number("level", level, 0, 1)
    rows = _in_order(checked_table(table), STATISTICS)
    settings, derived, _ = columns_of(rows)
    if against is not None:
        curve = [name for name in settings if name != "k"]
        derived = [name for name in derived if determine(rows, curve, name)]
        checks.choice("family in against:", against, list(map(str, family_order(rows))))
        paired = differences(checked_table(rows, "trial"), settings, against)
        _check_partners(rows, paired, settings, against)
        rows = paired
    by = [name for name in rows.columns if name in (*settings, *derived)]
    return means(rows, by, level).reset_index()


def _passages(ks: np.ndarray, gaps: np.ndarray) -> list[float]:
    """The ks at which the gap from the target changes between below 0 and not, in log k."""
    at = np.flatnonzero(np.diff(gaps >= 0))
    shares = gaps[at] / (gaps[at] - gaps[at + 1])
    return list(ks[at] * (ks[at + 1] / ks[at]) ** shares)


def _crossing(curve: pd.DataFrame, target: float) -> dict[str, Any]:
    lost = int(curve["not_finite"].sum())
    notes = [f"{lost:,} of its values are not finite, and are left out"] if lost else []
    curve = curve.dropna(subset="mean").sort_values("k")
    ks = curve["k"].to_numpy(float)
    # The signs are chosen so that the curve starts below 0, whether it rises or falls.
    gaps = curve[["mean", "low", "high"]].to_numpy().T - target
    gaps[abs(gaps) <= _ROUNDING * abs(target)] = 0
    apart = gaps[0][gaps[0] != 0]
    sign = -1 if len(apart) and apart[0] > 0 else 1
    mean, *edges = sign * gaps
    hopeful, cautious = np.maximum(*edges), np.minimum(*edges)
    places = _passages(ks, mean)
    if len(ks) and mean[0] == 0:  # it starts on the target, and leaving that is no second crossing
        places = [ks[0], *places[1:]]
    result = dict.fromkeys(("k", "low", "high"), np.nan)
    if not places:
        side = "above" if sign < 0 else "below"
        notes += [f"it is {side} the target at every k"] * bool(len(ks))
        return result | {"note": "; ".join(notes)}
    result["k"] = places[0]
    if np.isnan(hopeful).any():
        notes.append("some k has a single trial, so there is no interval")
    else:
        result["low"] = _passages(ks, hopeful)[0] if hopeful[0] < 0 else np.nan
        is_settled = cautious[-1] >= 0
        result["high"] = ([ks[0]] + _passages(ks, cautious))[-1] if is_settled else np.nan
        notes += ["its interval reaches beyond the ks"] * bool(np.isnan([*result.values()]).any())
    if len(places) > 1:
        notes.insert(0, f"it crosses {len(places)} times, and k is the first")
    return result | {"note": "; ".join(notes)}


def crossing(table: pd.DataFrame, target: float, level: float = 0.95) -> pd.DataFrame:
    """For each curve, the k at which its mean reaches a target, whether it rises or falls.

    The means are interpolated in log k, and never extrapolated. This is a measurement. It warns if
    a curve crosses more than once, or if a column that you added divides one.

    Args:
        table: What `run` or `load` returns, or some of its rows.
        target: The value to reach, such as an accuracy of 0.9.
        level: The level of the means' intervals, as for `summary`. Defaults to 0.95.

    Returns:
        A DataFrame with a row for each family, metric, entry of an array and value of the grid. It
        has the `k`, and in `low` and `high` the ks at which the two edges of the interval cross.
        Any of those that lies outside the measured ks is NaN, and so are all three if the mean
        never crosses. The `note` says why.

    Raises:
        ValueError: If a column is missing, or a trial is in the table twice.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame(dict(family="srht", k=[10, 1000], trial=0, metric="accuracy"))
        >>> crossing(table.assign(value=[0.8, 1.0]), 0.9)["k"].round().tolist()
        [100.0]
    """
    target = checks.number("target", target, -np.inf)
    level = checks.number("level", level, 0, 1)
    rows = _in_order(checked_table(table), (*STATISTICS, *_OF_A_CROSSING))
    checks.within("k", rows["k"].to_numpy(float), 0)
    settings, derived, dividing = columns_of(rows)
    if dividing:
        warnings.warn(
            f"the column {dividing[0]!r} sorts the ks into groups, so each group is taken for a "
            "curve of another run; drop that column if they are one curve",
            stacklevel=2,
        )
    others = [name for name in settings if name != "k"]
    tags = [name for name in derived if determine(rows, others, name)]
    by = [name for name in rows.columns if name in (*others, *tags)]
    points = means(rows, [*by, "k"], level).reset_index()
    curves = points.groupby(by, dropna=False, sort=False, observed=True)
    names = points.drop_duplicates(by)[by].reset_index(drop=True)
    result = names.join(pd.DataFrame([_crossing(curve, target) for _, curve in curves]))
    if count := result["note"].str.startswith("it crosses").sum():
        warnings.warn(f"{count} of these curves cross more than once; see the notes", stacklevel=2)
    return result
