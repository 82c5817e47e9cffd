"""Tables of numbers in text files."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

from deviopt.errors import InputError
from deviopt.files import reading
from deviopt.operators.ray.geometry import Floats

_LARGEST_TEXT = 1 << 26


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Latin-1."""
    with reading(path, "text"):
        if path.stat().st_size > _LARGEST_TEXT:
            raise InputError(
                f"{path} is above the size limit for text, 64 MB. Is it the right file?"
            )
        raw = path.read_bytes()
        if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return raw.decode("utf-32")
        if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return raw.decode("utf-16")
        if b"\0" in raw[:2]:
            return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
        try:
            return raw.decode("utf-8-sig")
        except UnicodeDecodeError:  # only a header can be affected, since digits are the same
            return raw.decode("latin-1")


def read_table(path: Path) -> tuple[Floats, Floats]:
    """The first column in rising order, and the others as rows. A header is passed over."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        line = re.sub(r"[\"'],?", " ", unicodedata.normalize("NFKC", line.partition("#")[0]))
        has_decimal_commas = re.search(r"[;\t]|\d\s+\d", line)
        line = line.replace(",", "." if has_decimal_commas else " ")
        cells = line.replace(";", " ").split()
        try:
            rows += [[float(cell) for cell in cells]] if cells else []
        except ValueError as error:
            is_header = 2 * sum(bool(re.fullmatch(r"[\d.]+", cell)) for cell in cells) < len(cells)
            if rows or not is_header:
                raise InputError(f"Line {number} of {path} is not a row of numbers.") from error
    if len({len(row) for row in rows}) != 1 or len(rows[0]) < 2:
        raise InputError(f"{path} must have an energy and the same number of values in each row.")
    table = np.array(rows if rows[0][0] <= rows[-1][0] else rows[::-1]).T
    if not (np.isfinite(table) & (table >= 0)).all() or not table[1:].any():
        raise InputError(f"{path} holds negative or non-finite values, or only zeros.")
    if table[0, 0] == 0 or (np.diff(table[0]) < 0).any():
        raise InputError(f"The first column of {path} must be energies above 0, in order.")
    return table[0], table[1:]
