"""What the columns of a run's table are. Its `attrs` keep what the values cannot tell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd


def checked_table(table: pd.DataFrame, *more: object) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise ValueError(f"table must be a DataFrame, got {type(table).__name__}")
    for name in ("family", "k", "metric", "value", *more):
        if not isinstance(name, str) or name not in table:
            columns = ", ".join(map(str, table.columns))
            raise ValueError(f"the table has no column {name!r}; it has {columns}")
    if table.empty:
        raise ValueError("the table has no rows")
    # A column that was worked out from a grid with None in it holds numbers as objects.
    return table.astype({"value": float}).infer_objects()


def determine(rows: pd.DataFrame, known: Sequence[str], name: str) -> bool:
    """Whether rows that agree in the known columns also agree in this one."""
    return len(rows.drop_duplicates([*known, name])) == len(rows.drop_duplicates(list(known)))


def swept(table: pd.DataFrame) -> list[str]:
    """The columns that the run itself varied, as far as the table remembers."""
    return [*table.attrs.get("swept", ["k"]), "index"]


def family_order(table: pd.DataFrame) -> list[Any]:
    """That in which the run was given them, unless the user has put the rows in another."""
    present = list(table["family"].unique())
    given = [name for name in table.attrs.get("families", ()) if name in present]
    is_as_returned = len(given) == len(present) and present == sorted(given)
    return given if is_as_returned else present


def is_level(table: pd.DataFrame) -> pd.Series:
    """For each row, whether its family has one k of its own, and stands beside all the others."""
    if "levels" in table.attrs:
        return table["family"].isin(table.attrs["levels"])
    # Joining runs can lose the attrs. A user's own "identity" has the ks of the run's others.
    ks = table.groupby("family", observed=True)["k"].unique().map(frozenset).to_dict()
    its_ks = ks.pop("identity", frozenset())
    stands_apart = len(its_ks) == 1 or (bool(ks) and its_ks not in ks.values())
    return (table["family"] == "identity") & stands_apart


class Columns(NamedTuple):
    settings: list[str]  # with the trial, they tell every row from the others
    derived: list[str]  # the settings determine them, as k determines a size in bytes
    tags: list[str]  # those of the settings that are only such because they group the ks


def _needed(table: pd.DataFrame, known: list[str], added: list[str]) -> list[str]:
    """The fewest added columns that tell the rows apart. Those with few values are tried first."""
    chosen: list[str] = []
    for name in sorted(added, key=lambda name: table[name].nunique(dropna=False)):
        if not determine(table, [*known, *chosen], name):
            chosen.append(name)
    for name in list(chosen):
        if determine(table, [*known, *(other for other in chosen if other != name)], name):
            chosen.remove(name)
    return chosen


def _divides_ks(table: pd.DataFrame, settings: list[str], name: str) -> bool:
    """Whether a column sorts a curve's ks into groups, as the names of runs at other ks would."""
    curve = [other for other in settings if other != "k"]
    is_size = table[name].dtype.kind in "iuf" and determine(table, [*curve, name], "k")
    return not is_size and not determine(table, curve, name)


def columns_of(table: pd.DataFrame) -> Columns:
    """Any other column differs from trial to trial, as a time would, and so is no setting."""
    if "trial" not in table:
        return Columns([name for name in table.columns if name != "value"], [], [])
    # `reset_index` also makes a column "index", so that has to earn its place.
    known = {"family", "metric", *swept(table)} - {"index"}
    added = [name for name in table.columns if name not in (*known, "trial", "value")]
    table = table.assign(k=table["k"].mask(is_level(table)))  # a level's k is no setting
    settings = [name for name in table.columns if name in known]
    settings += _needed(table, [*settings, "trial"], added)
    if table.duplicated([*settings, "trial"]).any():
        raise ValueError(
            "the table has the same trial of a setting twice; if it joins several runs, add a "
            "column that names each"
        )
    fixed = [name for name in added if name not in settings and determine(table, settings, name)]
    tags = [name for name in fixed if _divides_ks(table, settings, name)]
    return Columns(settings + tags, [name for name in fixed if name not in tags], tags)
