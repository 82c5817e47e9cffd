"""Brings the examples, configs, notebooks and weights' cards that the manual links to into it."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
SHOWN = "CHANGELOG.md", "examples/*.py", "configs/**/*.yaml", "src/deviopt/weights/*.md"
_OUTWARD = re.compile(r"]\(\.\./([^)#]+)")


def on_files(files: Files, config) -> Files:
    for path in (path for pattern in SHOWN for path in sorted(ROOT.glob(pattern))):
        name, text = path.relative_to(ROOT).as_posix(), path.read_text(encoding="utf-8")
        if path.suffix != ".md":
            text = f"# {name}\n\n```{path.suffix[1:]}\n{text}```\n"
        files.append(File.generated(config, _place(name), content=text))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, _place(f"notebooks/{path.name}"), abs_src_path=path))
    return files


def on_page_markdown(markdown: str, page, **_) -> str:
    if posixpath.dirname(page.file.src_uri):
        return markdown
    return _OUTWARD.sub(lambda link: f"]({_place(link[1])}", markdown)


def _place(name: str) -> str:
    return f"repository/{name}{'.md' * (not name.endswith(('.md', '.ipynb')))}"
