"""Tables as CSV, LaTeX and plain text. Whatever a user wrote stays text in each."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pylatexenc.latexencode import UnicodeToLatexEncoder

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
    lines = [table.headings]
    for row in table.rows:
        lines += [line for line in map(list, zip(*row, strict=True)) if any(line)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = (
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in lines
    )
    return "\n".join([table.title, *aligned])


def _float(group: str, table: Table) -> str:
    def line(cells: Iterable[Cell]) -> str:
        # The braces keep a label that begins with [ or * from the line break before it.
        return " & ".join(map(_cell, cells)) + r" \\"

    lines = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{_escaped(f'{table.title}: {group}. {table.explanation}')}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}",
        r"\hline",
        line(map(Cell, table.headings)),
        r"\hline",
        *map(line, table.rows),
        r"\hline",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _cell(cell: Cell) -> str:
    if not cell.remark:
        return f"{{{_escaped(cell.text)}}}"
    remarks = (rf"\tiny{{{_escaped(part)}}}" for part in cell.remark.split(", ", 1))
    stack = r"\\".join([f"{{{_escaped(cell.text)}}}", *remarks])
    return rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{stack}\end{{tabular}}"


def _escaped(text: str) -> str:
    return str(_ENCODER.unicode_to_latex(" ".join(text.split())))
