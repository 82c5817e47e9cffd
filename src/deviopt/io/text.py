"""Text as editors and spreadsheets save it."""

import math
import re
import unicodedata
from pathlib import Path

import charset_normalizer

from deviopt.errors import InputError
from deviopt.files import reading

_LARGEST_TEXT = 1 << 26
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]


def read_text(path: Path) -> str:
    """In any of the encodings that they use."""
    with reading(path, "text"):
        if path.stat().st_size > _LARGEST_TEXT:
            raise InputError(
                f"{path} is above the size limit for text, 64 MB. Is it the right file?"
            )
        found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf)
        return str(found[0])


def plain_lines(path: Path) -> list[str]:
    """With ordinary digits, signs and spaces. A Markdown fence counts as a blank line."""
    text = re.sub(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))", "", read_text(path))
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: None, 0x1A: None})
    return ["" if line.lstrip().startswith("```") else line for line in text.splitlines()]
