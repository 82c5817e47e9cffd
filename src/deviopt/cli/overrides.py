"""Let paths through Hydra's override grammar just as a shell passes them."""

import os
import re
from operator import itemgetter
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

_TEXT_KEYS = {"input", "output", "geometry", "flat", "dark", "data.root"}
_TEXT_KEYS |= {"name", "title", "initial_weights", "data.activity", "data.ct", "data.guide"}
_TEXT_KEYS |= {"attenuation", "guide", "grid", "spectra", "scan.spectra", "prior_file"}
_PATH_OR_VALUE_KEYS = {"angles", "shifts", "background", "materials", "scan.materials"}
_FLAGS_WITH_VALUES = {"-c", "--cfg", "-p", "--package", "-cp", "--config-path", "-i", "--info"}
_FLAGS_WITH_VALUES |= {"-cn", "--config-name", "-cd", "--config-dir"}
CHOSEN = "chosen"


def without_groups(arguments: list[str]) -> list[str]:
    """Move solver= and problem= under `CHOSEN`, where Hydra does not take them for groups."""
    moved = [re.sub(r"^\+*solver\.", f"+{CHOSEN}.settings.", argument) for argument in arguments]
    return [re.sub(r"^(solver|problem)=", rf"+{CHOSEN}.\1=", argument) for argument in moved]


def flags_last(arguments: list[str]) -> list[str]:
    """Hydra's parser wants its overrides in one run, with no flag between them."""
    pairs = zip(["", *arguments], arguments, strict=False)
    is_flag = [this.startswith("-") or before in _FLAGS_WITH_VALUES for before, this in pairs]
    return [item for _, item in sorted(zip(is_flag, arguments, strict=True), key=itemgetter(0))]


def quote_paths(arguments: list[str]) -> list[str]:
    """Quote the values that are paths or labels. In a sweep, commas still separate choices."""
    is_sweep = "-m" in arguments or "--multirun" in arguments
    return [_quote_override(argument, is_sweep) for argument in arguments]


def _quote_override(argument: str, is_sweep: bool) -> str:
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if not equals or value in ("", "null") or re.fullmatch(r"(['\"]).*\1", value):
        return argument
    is_path = name in _PATH_OR_VALUE_KEYS and (
        os.path.lexists(value) or not re.fullmatch(r"\[.*]|[-+\d.e,]+|true|false", value)
    )
    if is_path or name in _TEXT_KEYS or (name == "solver" and value.endswith((".pt", ".npz"))):
        has_choices = is_sweep and name != "output" and not Path(value).exists()
        return f"{key}={','.join(map(_quote, value.split(',') if has_choices else [value]))}"
    if name == "solvers" and re.fullmatch(r"\[[^][{}'\"]+]", value):
        return f"{key}=[{','.join(_quote(item.strip()) for item in value[1:-1].split(','))}]"
    return argument


def _quote(text: str) -> str:
    if text.startswith("~/"):  # most shells leave a tilde alone after "="
        text = str(Path(text).expanduser())
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()
