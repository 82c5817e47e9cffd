"""Tables as CSV, LaTeX and plain text. Whatever a user wrote stays text in each."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pylatexenc.latexencode import UnicodeToLatexEncoder
from tabulate import tabulate

from deviopt.evaluation.tables import Cell, Table

_ENCODER = UnicodeToLatexEncoder(unknown_char_policy="keep", unknown_char_warning=False)


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """A cell that a spreadsheet would take for a formula gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(as_text, row) for row in rows)
    return buffer.getvalue()


def as_latex(groups: Mapping[str, Iterable[Table]]) -> str:
    """Floats for a document to `\\input`. They need no package."""
    return "\n".join(_float(group, table) for group in groups for table in groups[group])


def as_text(table: Table) -> str:
    """Aligned columns, with each remark on a line below its figure."""
    rows = [["\n".join(cell).rstrip() for cell in row] for row in table.rows]
    return f"{table.title}\n{_laid_out(rows, table.headings, 'plain')}"


def _float(group: str, table: Table) -> str:
    # The braces in each cell keep a label that begins with [ or * from the line break before it.
    headings, *rows = ([*map(_cell, row)] for row in (map(Cell, table.headings), *table.rows))
    lines = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{_escaped(f'{table.title}: {group}. {table.explanation}')}}}",
        _laid_out(rows, headings, "latex_raw"),
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _laid_out(rows: list[list[str]], headings: list[str], style: str) -> str:
    sides = ["left"] + ["right"] * (len(headings) - 1)
    return tabulate(rows, headings, style, colalign=sides, disable_numparse=True)


def _cell(cell: Cell) -> str:
    if not cell.remark:
        return f"{{{_escaped(cell.text)}}}"
    remarks = (rf"\tiny{{{_escaped(part)}}}" for part in cell.remark.split(", ", 1))
    stack = r"\\".join([f"{{{_escaped(cell.text)}}}", *remarks])
    return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{stack}\end{{tabular}}"


def _escaped(text: str) -> str:
    return str(_ENCODER.unicode_to_latex(" ".join(text.split())))
