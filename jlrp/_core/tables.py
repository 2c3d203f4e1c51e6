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
    counts = table.groupby("family", dropna=False, observed=True)["k"].transform("nunique")
    return table["family"].isin(table.attrs.get("levels", ["identity"])) & (counts == 1)


class Columns(NamedTuple):
    settings: list[str]  # with the trial, they tell every row from the others
    derived: list[str]  # the settings determine them, as k determines a size in bytes


def columns_of(table: pd.DataFrame) -> Columns:
    """Any other column differs from trial to trial, as a time would, and so is no setting."""
    known = {"family", "metric", *swept(table)}
    added = [name for name in table.columns if name not in (*known, "trial", "value")]
    if "trial" not in table:
        return Columns([name for name in table.columns if name != "value"], [])
    settings = [name for name in table.columns if name in known]
    for name in sorted(added, key=lambda name: table[name].nunique(dropna=False)):
        if not determine(table, [*settings, "trial"], name):
            settings.append(name)
    if table.duplicated([*settings, "trial"]).any():
        raise ValueError(
            "the table has the same trial of a setting twice; if it joins several runs, add a "
            "column that names each"
        )
    others = (name for name in added if name not in settings)
    return Columns(settings, [name for name in others if determine(table, settings, name)])
