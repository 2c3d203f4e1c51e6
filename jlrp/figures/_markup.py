"""A table of text in LaTeX and in Markdown. A user's text is never read as markup."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

_LATEX = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "[": "{[}",  # these two would be read as a part of the line break before them
    "*": "{*}",
    "-": "{-}",  # two would become a dash
    "±": r"$\pm$",
    "−": "$-$",
    "†": r"$^\dagger$",
}
_LATIN = 0x17F  # pdfLaTeX knows the letters up to here with no package, except for these:
_RARE = "«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"
_FORMULA = re.compile(r"((?<!\\)\$(?:\\.|[^$%\\])+\$)")  # a bare % would start a comment


class Cell(NamedTuple):
    text: str = ""
    has_formulas: bool = False  # what stands between dollar signs is kept as it is
    is_bold: bool = False
    span: int = 1  # columns


Row = Sequence[Cell]


def _escaped(cell: Cell, escape: Callable[[str], str]) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in cell.text)
    parts = _FORMULA.split(text) if cell.has_formulas else [text]
    return "".join(part if at % 2 else escape(part) for at, part in enumerate(parts))


def _latex_text(text: str) -> str:
    unescaped = (letter for letter in text if letter not in _LATEX)
    if foreign := [letter for letter in unescaped if ord(letter) > _LATIN or letter in _RARE]:
        warnings.warn(
            f"pdfLaTeX may not know {''.join(foreign)[:12]!r}; give a label, or use LuaLaTeX with "
            "a font that has them",
            stacklevel=2,
        )
    return "".join(_LATEX.get(letter, letter) for letter in text)


def _latex_row(row: Row) -> str:
    def written(cell: Cell) -> str:
        text = _escaped(cell, _latex_text)
        text = rf"\textbf{{\boldmath {text}}}" if cell.is_bold else text
        return text if cell.span == 1 else rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}"

    return " & ".join(map(written, row)) + r" \\"


def latex(header: Row, blocks: Sequence[Sequence[Row]], left: int, note: Cell) -> str:
    """For the booktabs package. The first `left` columns are names, and a rule parts the blocks."""
    lines = [
        r"% This needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(header) - left)}}}",
        r"\toprule",
        _latex_row(header),
    ]
    for rows in blocks:
        lines += [r"\midrule", *map(_latex_row, rows)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    lines.append(rf"\par\smallskip{{\footnotesize {_escaped(note, _latex_text)}\par}}")
    return "\n".join(lines) + "\n"


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>$~&#]", r"\\\g<0>", text)


def _markdown_row(row: Row) -> str:
    """Markdown has no spans, so a wide cell is repeated."""

    def written(cell: Cell) -> list[str]:
        text = _escaped(cell, _markdown_text).replace("|", r"\|")
        return [f"**{text}**" if cell.is_bold else text] * cell.span

    return f"| {' | '.join(text for cell in row for text in written(cell))} |"


def markdown(header: Row, blocks: Sequence[Sequence[Row]], left: int, note: Cell) -> str:
    lines = [_markdown_row(header), "|:---" * left + "|---:" * (len(header) - left) + "|"]
    lines += [_markdown_row(row) for rows in blocks for row in rows]
    return "\n".join([*lines, "", _escaped(note, _markdown_text)]) + "\n"
