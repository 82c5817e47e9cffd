"""The one reader for tables of numbers in text files."""

import csv
import re
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from pathlib import Path

import numpy as np

from deviopt.errors import InputError
from deviopt.io.arrays import Floats
from deviopt.io.text import plain_lines

_NUMBER = re.compile(
    r"([+-]?(?:\d{1,3}(?:[ '.,]\d{3})+(?:[.,]\d*)?|\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)"
    r"\s*(°|deg\w*|rad\w*)?",
    re.I,
)
_MISSING = re.compile(r"[+-]?(nan|inf\w*)|#?n/?a|null|none|#\w+[/!?].{0,2}", re.I)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a fraction, or thousands
_TOTAL = re.compile(r"\W*((grand |sub)?totals?|sum(me|a)?|gesamt\w*|mean|average)\W*", re.I)
_ENERGY = re.compile(r"\W*(photon )?(energ.*|e\W*(kev)?|kev)\W*", re.I)
_UNIT = re.compile(r"°|\W*(deg\w*|rad\w*|kev)\W*", re.I)
_MOST_LINES = 1 << 21
Rows = dict[int, list[str]]


@dataclass(frozen=True)
class Table:
    """The cells under a header. `rows` are known by their lines' numbers, and are equally wide."""

    path: Path
    header: str
    names: list[str]
    rows: Rows
    decimal_mark: str | None

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows.values()]

    def is_text(self, column: int) -> bool:
        """Whether a column holds labels or remarks."""
        cells = self.cells(column)
        return any(cells) and not any(map(_is_value, cells))

    def numbers(self, column: int, what: str) -> Floats:
        """`what` is the word for one of them in an error."""
        if not any(self.cells(column)):
            name = f" ({self.names[column]})" if self.names[column] else ""
            raise InputError(f"Column {column + 1}{name} of {self.path} is empty. Fill it in.")
        return np.array([self._number(line, row[column], what) for line, row in self.rows.items()])

    def _number(self, line: int, cell: str, what: str) -> float:
        if not (match := _NUMBER.fullmatch(cell)):
            found = repr(cell[:20]) if cell else "an empty cell"
            raise InputError(f"Line {line} of {self.path} has {found}, which is no {what}.")
        mark = _decimal_mark(digits := re.sub("[ ']", "", match[1])) or self.decimal_mark
        if mark is None and "," in digits:
            raise InputError(
                f"On line {line} of {self.path}, the comma in {cell!r} could mark thousands or a "
                "fraction. Use a decimal point, and no thousands separator."
            )
        return float(digits.replace("." if mark == "," else ",", "").replace(",", "."))


def read_cells(path: Path, what: str, may_be_a_list: bool = False) -> Table:
    """Read `what`, which is a plural. Titles, comments and a row of totals are passed over.

    With `may_be_a_list`, a single column will do, and a single row counts as one.
    """
    comments, lines, stated = _sorted_lines(path)
    numeric = [n for n, line in lines.items() if _NUMBER.fullmatch(_last_value(line))]
    if not numeric:
        raise InputError(f"{path} {'has no numbers' if lines else 'is empty'}: no {what} to read.")
    above = {n: line for n, line in (comments | lines).items() if n < numeric[-1]}
    titles = [line for _, line in sorted(above.items()) if not _NUMBER.fullmatch(_last_value(line))]
    sample = [lines[n] for n in numeric if _starts_with_a_value(lines[n])] or [lines[numeric[-1]]]
    separator = stated or _separator(sample, "".join(titles[-1:]), path, may_be_a_list)
    split = {n: _split(line, separator) for n, line in lines.items()}
    first = _first_row(split)
    rows = _without_totals({n: row for n, row in split.items() if n >= first})
    if may_be_a_list and len(rows) == 1:
        rows = {first + index: [cell] for index, cell in enumerate(rows[first])}
    header = [line for n, line in sorted((comments | lines).items()) if n < first]
    names = _names(header, separator, max(map(len, rows.values())))
    rows = {n: row + [""] * (len(names) - len(row)) for n, row in rows.items()}
    values = (match[1] for row in rows.values() for match in map(_NUMBER.fullmatch, row) if match)
    marks = {_decimal_mark(value) for value in values} - {None}
    mark = marks.pop() if len(marks) == 1 else None
    if may_be_a_list and mark is None:  # a list of angles does not run to thousands
        rows = {n: [_as_fraction(cell) for cell in row] for n, row in rows.items()}
    return Table(path, " ".join(header), names, rows, mark)


def read_table(path: Path) -> tuple[Floats, Floats]:
    """The first column, of energies in rising order, and the other columns as rows."""
    table = read_cells(path, "energies")
    columns = [column for column in range(len(table.names)) if not table.is_text(column)]
    named = [column for column in columns if _ENERGY.fullmatch(table.names[column])]
    if named and named[0] != columns[0]:
        raise InputError(f"{path} has its energies in column {named[0] + 1}. Put them first.")
    if len(columns) < 2:
        raise InputError(f"{path} must have an energy and at least one more value in each row.")
    values = np.array([table.numbers(column, "number") for column in columns])
    values = values if values[0, 0] <= values[0, -1] else values[:, ::-1].copy()
    if not (np.isfinite(values) & (values >= 0)).all() or not values[1:].any():
        raise InputError(f"{path} holds negative or non-finite values, or only zeros.")
    if values[0, 0] == 0 or (np.diff(values[0]) < 0).any():
        raise InputError(f"The first column of {path} must be energies above 0, in order.")
    return values[0], values[1:]


def unit_in(cell: str) -> str:
    """The sign or word for an angle's unit that follows a number, if any."""
    return (match[2] or "") if (match := _NUMBER.fullmatch(cell)) else ""


def _sorted_lines(path: Path) -> tuple[dict[int, str], dict[int, str], str | None]:
    """The comments, the other lines that are not blank, and a separator that the file states."""
    comments, lines, stated = {}, {}, None
    if len(text := plain_lines(path)) > _MOST_LINES:
        raise InputError(f"{path} is above the size limit of 2^21 lines. Is it the right file?")
    for number, raw in enumerate(text, 1):
        line = raw.strip(" ")
        line = line.strip("[]") if re.match(r"\[*[\s\d.+-]", line) else line
        first = re.split(r"[\s,;|]", line.strip())[0]
        if re.fullmatch(r"sep=.", line):
            stated = line[-1]
        elif first.startswith(("#", "%", "//")) and not _MISSING.fullmatch(first):
            comments[number] = line.lstrip("#%/ \t")
        elif line.strip(' \t,;|"-:'):
            lines[number] = re.sub(r"\s+#(\s.*)?$|\s+#[a-z].*", "", line).strip("|")
    return comments, lines, stated


def _pieces(line: str) -> list[str]:
    return re.split(r"[\s,;|\"']+", line.strip(" \t,;|\"'"))


def _last_value(line: str) -> str:
    return next((piece for piece in _pieces(line)[::-1] if _NUMBER.fullmatch(piece)), "")


def _starts_with_a_value(line: str) -> bool:
    return _is_value(_pieces(line)[0])


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _is_several_values(cell: str) -> bool:
    return " " in cell.strip() and not _is_value(cell.strip()) and all(map(_is_value, cell.split()))


def _separator(lines: list[str], names: str, path: Path, may_be_a_list: bool) -> str:
    """What divides a line's cells. A comma may instead be a decimal mark."""
    body = "\n".join(line.strip() for line in lines)
    if found := next((mark for mark in ";\t|" if mark in body or mark in lines[0][1:]), None):
        has_spaces_too = any(_is_several_values(cell) for cell in re.split("[\t\n]", body))
        return " " if found == "\t" and has_spaces_too else found
    if "," not in body:
        return " "
    if any(mark in body for mark in ('"', ".", ", ")) or all(line.endswith(",") for line in lines):
        return ","
    if any(cell.count(",") > 1 for cell in body.split()):
        return ","
    if not may_be_a_list:
        return " " if " " in body else ","
    pairs = [line.split(",") for line in lines if re.fullmatch(r"-?\d+,-?\d+", line)]
    if len(pairs) < max(len(lines), 2) or any(re.match(r"0\d", pair[1]) for pair in pairs):
        return " "
    whole, rest = np.array(pairs, dtype=float).T
    if re.fullmatch(r"[^,]+,[^, ][^,]*", names):
        return ","
    if (np.diff(whole) != 1).any() or (rest == rest[0]).all():
        return " "
    if names.count(",") != 1:
        raise InputError(
            f"In {path}, a line such as {lines[1]!r} could be one angle with a decimal comma "
            "or an index and an angle. Use a decimal point, or the header 'index,angle'."
        )
    return ","


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"\s+(?=°|deg|rad|[(\[])", "", " ".join(line.split()))
    [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip().strip("'") for cell in cells]
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _first_row(rows: Rows) -> int:
    """The line on which the data begin. A first row with a flaw is still data."""
    lines = [n for n, row in rows.items() if any(map(_is_value, row))] or [*rows][-1:]
    usual = rows[lines[(len(lines) - 1) * 2 // 3]]
    pattern = [*map(_is_value, usual)]
    first = next(n for n in lines if [*map(_is_value, rows[n])] == pattern)
    if any(pattern[:1]):  # no title starts with a number, unless it is followed by words alone
        first = min(first, next(n for n in lines if _is_mostly_values(rows[n]) or n == first))
    above = [n for n in rows if n < first][::-1]
    flawed = [*takewhile(lambda n: _could_be_data(rows[n], usual), above)]
    is_under_names = len(flawed) < len(above) and len(rows[above[len(flawed)]]) == len(usual)
    flawed = [*takewhile(lambda n: is_under_names or re.search(r"\d|^$", rows[n][0]), flawed)]
    return min([first, *flawed])


def _is_mostly_values(row: list[str]) -> bool:
    return _is_value(row[0]) and 2 * sum(map(_is_value, row)) > len(row)


def _could_be_data(row: list[str], usual: list[str]) -> bool:
    return len(row) <= len(usual) and any(map(_is_value, row))


def _without_totals(rows: Rows) -> Rows:
    last = max(rows)
    is_unlabelled = rows[last][0] == "" and _adds_up(rows)
    if len(rows) > 1 and (any(map(_TOTAL.fullmatch, rows[last])) or is_unlabelled):
        return _without_totals({n: row for n, row in rows.items() if n != last})
    return rows


def _adds_up(rows: Rows) -> bool:
    try:
        *parts, total = (float(row[-1].replace(",", ".")) for row in rows.values())
    except ValueError:
        return False
    return len(parts) > 2 and bool(np.isclose(sum(parts), total, rtol=1e-3))


def _names(header: list[str], separator: str, width: int) -> list[str]:
    """From the header's last row, joined with the one above if it gives units."""
    rows = [_split(line, separator) for line in header[-2:]]
    has_units = rows and any(map(_UNIT.fullmatch, rows[-1])) and len(rows[0]) >= width
    rows = rows if has_units else rows[-1:]
    names = [" ".join(parts).strip() for parts in zip_longest(*rows, fillvalue="")]
    has_empty_columns = separator != " " and len(names) > width
    return names if len(names) == width or has_empty_columns else [""] * width


def _decimal_mark(number: str) -> str | None:
    """The mark that this number's own form proves."""
    marks = re.findall("[.,]", number)
    if not marks or _EITHER.fullmatch(number):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def _as_fraction(cell: str) -> str:
    match = _NUMBER.fullmatch(cell)
    return cell.replace(",", ".") if match and _EITHER.fullmatch(match[1]) else cell
