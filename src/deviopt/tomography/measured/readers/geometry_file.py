"""The YAML or JSON file that describes a scanner."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from deviopt.errors import InputError
from deviopt.io.text import plain_lines
from deviopt.storage.files import PathLike

_KEYWORDS = ("angle_units", "beam")


def read_geometry(file: PathLike, keys: Sequence[str], numbers: Sequence[str]) -> dict[str, Any]:
    """The settings that have a value. They must be among `keys`, some of which are `numbers`."""
    path = Path(file).expanduser()
    contents = {str(key).strip().lower(): value for key, value in _mapping(path).items()}
    if unknown := sorted(contents.keys() - set(keys)):
        raise InputError(f"{path} has unknown keys {unknown}. Use {', '.join(keys)}.")
    for key, value in contents.items():
        is_list = key == "angles" and isinstance(value, list)
        if any(isinstance(part, list | dict) for part in (value if is_list else [value])):
            raise InputError(f"{key} in {path} holds a nested list or mapping. Give it plainly.")
        if isinstance(value, str) and key in numbers:
            contents[key] = number_in(path, key, value)
        elif isinstance(value, str) and key in _KEYWORDS:
            contents[key] = value.lower().strip(" .")
        elif isinstance(value, str) and key == "angles":
            contents[key] = path.parent / value
    return {key: value for key, value in contents.items() if value is not None}


def _mapping(path: Path) -> dict[Any, Any]:
    text = "\n".join(plain_lines(path)).expandtabs(2)
    try:
        root, contents = yaml.compose(text, yaml.SafeLoader), yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        where = f"Line {mark.line + 1} of {path}" if mark else path
        raise InputError(f"{where} is not YAML or JSON: {problem}.") from error
    if not isinstance(contents, dict) or not contents:
        what = "holds no settings" if contents else "is empty"
        raise InputError(f"{path} {what}. Write a setting on each line, as in 'bin_width: 0.2'.")
    names = [key.value for key, _ in getattr(root, "value", ())]
    if repeated := [name for name in contents if names.count(name) > 1]:
        raise InputError(f"{path} gives {repeated[0]} twice. Keep one.")
    return contents


def number_in(path: Path, key: str, text: str) -> float:
    """YAML takes 1e-3, 0,2 and 0.2 mm for text."""
    try:
        if not re.fullmatch(r"[1-9]\d{0,2},\d{3}", plain := text.removesuffix("mm").strip()):
            return float(plain.replace(",", "."))
    except ValueError:
        pass
    raise InputError(
        f"{key} in {path} is {text!r}. Write a number with a decimal point and no thousands "
        "separator. Lengths are in mm."
    )
