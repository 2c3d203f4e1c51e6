"""Types of command-line flag that several commands and studies share."""

from typing import Annotated

import tyro

from jlrp._core import checks


def _parse_count(words: list[str]) -> int:
    return checks.size("it", int(words[0]) if words[0].isdecimal() else float(words[0]), low=0)


# A whole number that may be written as 1e6.
Count = Annotated[
    int,
    tyro.constructors.PrimitiveConstructorSpec(
        1, "INT", _parse_count, lambda value: isinstance(value, int), lambda value: [str(value)]
    ),
]
Flag = Annotated[bool, tyro.conf.FlagCreatePairsOff]  # with no --no-... twin
