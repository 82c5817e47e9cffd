"""Turns LaTeX into MathML when the manual is built, so that its pages need no outside script."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError

_FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.S)


def on_page_content(content: str, page, **_) -> str:
    def typeset(match: re.Match) -> str:
        markup = convert(
            html.unescape(match[3]), display="block" if match[2] == "div" else "inline"
        )
        if unknown := re.search(r">(\\[A-Za-z]+)<", markup):
            raise PluginError(f"{page.file.src_uri} uses {unknown[1]}, which cannot be typeset.")
        return match[1] + markup + match[4]

    return _FORMULA.sub(typeset, content)
