"""Let paths through Hydra's override grammar just as a shell passes them."""

import re
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

_TEXT_KEYS = {"input", "output", "angles", "geometry", "flat", "dark", "data.root"}
_TEXT_KEYS |= {"name", "title", "initial_weights"}


def quote_paths(arguments: list[str]) -> list[str]:
    """Quote the values that are paths or labels. In a sweep, commas still separate choices."""
    is_sweep = "-m" in arguments or "--multirun" in arguments
    return [_quote_override(argument, is_sweep) for argument in arguments]


def _quote_override(argument: str, is_sweep: bool) -> str:
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if not equals or value in ("", "null") or re.fullmatch(r"(['\"]).*\1", value):
        return argument
    if name == "angles" and value.startswith("[") and not Path(value).exists():
        return argument
    if name in _TEXT_KEYS or (name == "solver" and value.endswith((".pt", ".npz"))):
        has_choices = is_sweep and name != "output" and not Path(value).exists()
        return f"{key}={','.join(map(_quote, value.split(',') if has_choices else [value]))}"
    if name == "solvers" and re.fullmatch(r"\[[^][{}'\"]+]", value):
        return f"{key}=[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    return argument


def _quote(text: str) -> str:
    if text.startswith("~/"):  # most shells leave a tilde alone after "="
        text = str(Path(text).expanduser())
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()
