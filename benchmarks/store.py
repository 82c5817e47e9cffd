"""Keeps each measurement in results/, so that a table can be written again without it."""

import json
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

import psutil
import torch
from filelock import FileLock, Timeout

from deviopt.errors import InputError
from deviopt.storage.files import write_text

ROOT = Path(__file__).parents[1]
FORMAT, VERSION = "deviopt benchmark", 1
Rows = Iterator[Sequence[object]]  # the first holds the headings


@dataclass
class Store:
    """Measures only what it does not hold yet. Processes that ask for the same share the work."""

    folder: Path = ROOT / "benchmarks/results"
    locks: Path = ROOT / "build/locks"
    data_folder: Path | None = None
    may_measure: bool = True
    renews: bool = False
    card: str | None = None
    """The GPU that measures, if one does."""
    conditions: set[str] = field(default_factory=set)
    """Of all the measurements that it has handed out."""
    _emptied: set[str] = field(default_factory=set)

    @property
    def data(self) -> Path:
        if self.data_folder is None or not self.data_folder.is_dir():
            raise InputError("This measurement needs real data. Give its folder with --data.")
        return self.data_folder

    def __call__(self, name: str, keys: Iterable[Any], measure: Callable[[Any], Any]) -> dict:
        """`measure(key)` for each key, as JSON gives it back."""
        path, keys = self.folder / f"{name}.json", list(keys)
        if self.renews and name not in self._emptied:
            path.unlink(missing_ok=True)
            self._emptied.add(name)
        for patience in (0, -1):  # first what no other process is at, then the rest
            for key in [key for key in keys if str(key) not in _entries(path)]:
                if not self.may_measure:
                    raise InputError(f"{path.name} lacks {key}. Name its table to measure that.")
                with suppress(Timeout), self._lock(f"{name} {key}", patience):
                    if str(key) not in _entries(path):
                        self.add(name, str(key), measure(key))
        entries = _entries(path)
        self.conditions |= {entries[str(key)]["on"] for key in keys}
        return {key: entries[str(key)]["value"] for key in keys}

    def keys(self, name: str) -> list[str]:
        """Those that have been measured."""
        return list(_entries(self.folder / f"{name}.json"))

    def add(self, name: str, key: str, value: Any) -> None:
        """Keep a measurement, in place of any earlier one."""
        path = self.folder / f"{name}.json"
        with self._lock(path.name):
            entries = _entries(path) | {
                key: {"on": self.card or _conditions(), "value": _rounded(value)}
            }
            lines = (
                f"{json.dumps(k, ensure_ascii=False)}: {json.dumps(entry, ensure_ascii=False)}"
                for k, entry in sorted(entries.items())
            )
            head = f'{{"format": "{FORMAT}", "version": {VERSION}, "entries": {{\n'
            write_text(path, head + ",\n".join(lines) + "\n}}\n")

    def _lock(self, name: str, patience: float = -1) -> FileLock:
        return FileLock(self.locks / sha256(name.encode()).hexdigest()[:16], patience)


def _entries(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    contents = json.loads(path.read_text(encoding="utf-8"))
    if (contents.get("format"), contents.get("version")) != (FORMAT, VERSION):
        raise InputError(f"{path} is not a {FORMAT} file of version {VERSION}. Use --again.")
    return contents["entries"]


def _rounded(value: Any) -> Any:
    """Five digits keep the files small, and are more than any table shows."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(item) for item in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _conditions() -> str:
    listing, threads = Path("/proc/cpuinfo"), torch.get_num_threads()
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    clock = f" at {psutil.cpu_freq().current / 1e3:.1f} GHz" if psutil.cpu_freq() else ""
    processor = named[1] if named else platform.processor()
    return f"{threads} thread{'s' * (threads > 1)}, {processor}{clock}"
