"""Text in a CSV file that no spreadsheet will run as a formula."""

import re

_RISKY = re.compile(r"'*[=+\-@\t\r]")
_HARMLESS = re.compile(r"'*[+-]((\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?)?")  # a number, or a lone sign


def escaped(text: str) -> str:
    """With an apostrophe in front, if it needs one."""
    return f"'{text}" if _RISKY.match(text) and not _HARMLESS.fullmatch(text) else text


def unescaped(text: str) -> str:
    return text[1:] if escaped(text[1:]) == text != "" else text
