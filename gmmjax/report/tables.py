"""One table, as text, HTML and LaTeX."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gmmjax.base.arrays import Number
from gmmjax.report.optional import require

if TYPE_CHECKING:
    import pandas

_WIDTH = 78
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read these as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


class Sheet(NamedTuple):
    """What a summary shows: a grid of cells, then facts by label, then paragraphs."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()


Table = Sheet  # the name that pickled summaries hold


class Summary(str):
    """A table. It is its own text, shows as HTML in a notebook, and has ``to_latex()``.

    Examples
    --------
    >>> fit = gj.GMM(lambda mean, x: x - mean).fit(np.array([1.0, 2.0, 6.0]), start=0.0)
    >>> fit.summary().to_latex().splitlines()[0]
    '\\\\begin{tabular}{lrrrrrr}'
    """

    _table: Sheet

    def __new__(cls, table: Sheet) -> "Summary":
        summary = super().__new__(cls, _text(table))
        summary._table = table
        return summary

    def __reduce__(self) -> tuple[type, tuple[Sheet]]:
        return Summary, (self._table,)

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """A ``<table>`` element."""
        return _html(self._table)

    def to_latex(self) -> str:
        """A ``tabular`` environment that needs no package."""
        return _latex(self._table)

    def _repr_html_(self) -> str:
        return self.to_html()


class Tabulated:
    """A result that shows as its summary in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def number(value: Number, digits: int = 5) -> str:
    return "n/a" if math.isnan(value) else f"{float(value):.{digits}g}"


def fixed(value: Number, decimals: int) -> str:
    if not math.isfinite(value) or abs(float(value)) >= 1e7:
        return number(value, 3)
    return f"{float(value):.{decimals}f}"


def beside_error(values: Sequence[Number], error: Number, digits: int = 5) -> list[str]:
    """The values to as many decimals as show `digits` digits of their standard error."""
    if not 1e-7 <= error < 1e7:
        return [number(value, digits + 2) for value in values]
    decimals = max(digits - 1 - math.floor(math.log10(error)), 0)
    return [f"{float(value):.{decimals}f}" for value in values]


def probability(value: Number) -> str:
    return "<0.0001" if value < 1e-4 else fixed(value, 4)


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def data_frame(
    columns: Mapping[str, ArrayLike], index: Sequence[str] | np.ndarray | None = None
) -> "pandas.DataFrame":
    return require("pandas", "to_frame()").DataFrame(columns, index=index)


def _text(table: Sheet) -> str:
    grid = [table.header, *table.rows] if table.rows else []
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    body = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in grid
    ]
    width = max([_WIDTH, *map(len, body)])
    lines = [table.title, "=" * width]
    if body:
        lines += [body[0], "-" * width, *body[1:], "-" * width]
    indent = max((len(label) for label, _ in table.facts), default=0) + 2
    for label, value in table.facts:
        lines += textwrap.wrap(label.ljust(indent) + value, width, subsequent_indent=" " * indent)
    for note in table.notes:
        lines += ["", *textwrap.wrap(note, width)]
    return "\n".join(lines)


def _html(table: Sheet) -> str:
    def cell(tag: str, text: str, side: str, span: int = 1) -> str:
        return f'<{tag} colspan="{span}" style="text-align: {side}">{html.escape(text)}</{tag}>'

    def row(tag: str, cells: Sequence[str]) -> str:
        return "".join([cell("th", cells[0], "left"), *(cell(tag, c, "right") for c in cells[1:])])

    span = max(len(table.header), 2)
    rows = (
        [row("th", table.header), *(row("td", cells) for cells in table.rows)] if table.rows else []
    )
    rows += [cell("th", a, "left") + cell("td", b, "left", span - 1) for a, b in table.facts]
    rows += [cell("td", note, "left", span) for note in table.notes]
    body = "".join(f"<tr>{cells}</tr>\n" for cells in rows)
    return f"<table>\n<caption>{html.escape(table.title)}</caption>\n{body}</table>"


def _escape_latex(text: str) -> str:
    def escape(char: str) -> str:
        if char not in _GREEK:
            return _LATEX.get(char, char)
        name = unicodedata.name(char).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.lower() if char.islower() else name.title()}$"

    return "".join(map(escape, " ".join(text.split())))


def _latex(table: Sheet) -> str:
    span = max(len(table.header), 2)

    def row(cells: Sequence[str]) -> str:
        label, *values = map(_escape_latex, cells)
        signed = [f"$-${value[1:]}" if value.startswith("-") else value for value in values]
        return " & ".join([label, *signed]) + r" \\"

    def wide(text: str) -> list[str]:
        return [
            rf"\multicolumn{{{span}}}{{l}}{{\footnotesize {_escape_latex(line)}}} \\"
            for line in textwrap.wrap(text, max(48, 11 * span))
        ]

    lines = [rf"\begin{{tabular}}{{l{'r' * (span - 1)}}}", r"\hline"]
    if table.rows:
        lines += [row(table.header), r"\hline", *map(row, table.rows), r"\hline"]
    for text in [table.title, *(f"{label}: {value}" for label, value in table.facts), *table.notes]:
        lines += wide(text)
    return "\n".join([*lines, r"\end{tabular}"])
