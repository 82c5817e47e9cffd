"""Write the manual's tables from stored measurements.

With no name, it writes every table and measures nothing. With names, it first measures what those
tables lack. Each measurement is kept when it ends, so the same command resumes after a kill. Give
a table that holds seconds the machine to itself.
"""

import argparse
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from store import ROOT, Rows, Store

import deviopt as dv
from deviopt.storage.files import write_text

MODULES = (
    "against_svmbir",
    "cone_beam",
    "cone_converged",
    "cone_memory",
    "file_to_file",
    "findings",
    "front_door",
    "gpu",
    "gradients",
    "long_volumes",
    "measured_scans",
    "own_families",
    "paper",
    "paper_race",
    "priors",
    "speed",
    "study",
    "subsets_ct",
    "subsets_imaging",
    "subsets_pet",
)
TABLES: dict[str, Callable[[Store], Rows]] = {
    rows.__name__.replace("_", "-"): rows
    for module in MODULES
    for rows in import_module(module).TABLES
}
BLOCK = re.compile(r"<!-- table: (\S+) -->\n.*?<!-- end -->", re.S)


def block(name: str, store: Store) -> str:
    """A table in Markdown, with its command and the conditions of its measurements."""
    store = replace(store, conditions=set())
    headings, *rows = TABLES[name](store)
    lines = [f"| {' | '.join(map(str, row))} |" for row in (headings, *rows)]
    lines.insert(1, "|---" * len(headings) + "|")
    command = "make gpu-check" if name.startswith("gpu-") else f"python benchmarks/tables.py {name}"
    source = f"`{command}`" + f" ({'; '.join(sorted(store.conditions))})" * bool(store.conditions)
    return "\n".join(
        [f"<!-- table: {name} -->", "", *lines, "", f"Source: {source}.", "<!-- end -->"]
    )


def pages() -> Iterator[Path]:
    yield from ROOT.glob("README.md")
    yield from sorted(ROOT.glob("docs/**/*.md"))


def rewritten(text: str, names: list[str]) -> str:
    """With those tables, or all, as the stored measurements give them."""
    store = Store(may_measure=False)
    return BLOCK.sub(lambda m: block(m[1], store) if m[1] in names or not names else m[0], text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Tables: {', '.join(TABLES)}.")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--again", action="store_true", help="discard their stored measurements")
    given = parser.parse_args()
    if unknown := set(given.names) - set(TABLES):
        parser.error(f"There is no table {unknown.pop()}. Choose from {', '.join(TABLES)}.")
    dv.reuse_memory()
    store = Store(data_folder=given.data, renews=given.again)
    for name in given.names:
        print(block(name, store), flush=True)
    for page in pages():
        text = page.read_text(encoding="utf-8")
        if (new := rewritten(text, given.names)) != text:
            write_text(page, new)
            print(f"Wrote {page.relative_to(ROOT)}")


if __name__ == "__main__":
    try:
        main()
    except dv.InputError as error:
        sys.exit(f"error: {error}")
