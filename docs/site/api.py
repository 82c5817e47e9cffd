"""Writes a page of the API for each part of the package, with all of its public names."""

from mkdocs.structure.files import File, Files

import deviopt

PAGES = {  # a page's title, and the modules whose names it holds
    "solvers": ("Solvers", ["solvers", "networks"]),
    "problems": ("Problems", ["problems"]),
    "functions": ("Functions", ["functions"]),
    "operators": ("Operators", ["operators", "torch_radon", "devices"]),
    "families": ("Families and simulation", ["families"]),
    "training": ("Training and evaluation", ["workflow", "training", "evaluation", "memory"]),
    "files": ("Files and errors", ["reconstruction", "preprocessing", "io", "errors"]),
}


def on_files(files: Files, config) -> Files:
    page_of = {module: page for page, (_, modules) in PAGES.items() for module in modules}
    texts = {page: f"# {title}\n" for page, (title, _) in PAGES.items()}
    for name in sorted(deviopt.__all__, key=str.lower):
        item = getattr(deviopt, name)
        path = f"{item.__module__}.{name}" if hasattr(item, "__module__") else item.__name__
        texts[page_of[path.split(".")[1]]] += f"\n::: {path}\n"
    for page, text in texts.items():
        files.append(File.generated(config, f"api/{page}.md", content=text))
    return files
