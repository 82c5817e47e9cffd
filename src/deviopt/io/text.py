"""Text as editors and spreadsheets save it."""

import json
import re
import unicodedata
from pathlib import Path

from deviopt.errors import InputError
from deviopt.storage.files import reading

_LARGEST_TEXT = 1 << 26
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for bytes that are not Unicode


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or Latin-1."""
    with reading(path, "text"):
        if path.stat().st_size > _LARGEST_TEXT:
            raise InputError(
                f"{path} is above the size limit for text, 64 MB. Is it the right file?"
            )
        raw = path.read_bytes()
        return raw.decode(json.detect_encoding(raw), "surrogateescape").translate(_LATIN_1)


def plain_lines(path: Path) -> list[str]:
    """With ordinary digits, signs and spaces. A Markdown fence counts as a blank line."""
    text = re.sub(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))", "", read_text(path))
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: None, 0x1A: None})
    return ["" if line.lstrip().startswith("```") else line for line in text.splitlines()]
