"""Text as editors and spreadsheets save it."""

import codecs
import re
import unicodedata
from pathlib import Path

from deviopt.errors import InputError
from deviopt.files import reading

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
        except UnicodeDecodeError:  # only words can be affected, since digits are the same
            return raw.decode("latin-1")


def plain_lines(path: Path) -> list[str]:
    """With ordinary digits, signs and spaces. A Markdown fence counts as a blank line."""
    text = re.sub(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))", "", read_text(path))
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: None, 0x1A: None})
    return ["" if line.lstrip().startswith("```") else line for line in text.splitlines()]
