"""Writes the API: a first page with the names that most work needs, and the rest by topic."""

from mkdocs.structure.files import File, Files

import deviopt

FIRST = {
    "Solve": "solve recommend Result load_solver",
    "Pose a problem": "Problem Term LeastSquares HuberTV TotalVariation pwls_problem pet_problem",
    "Learned priors": "load_prior RidgePrior",
    "Operators": "RayTransform ParallelBeam ConeBeam as_operator",
    "Train and compare": "train train_prior evaluate GuardedSubsets Guarded",
    "Measured scans": "reconstruct",
}
TOPICS = {  # a page's title, and the modules whose names it holds
    "solvers": ("Classical solvers", "solvers"),
    "learned": ("Learned solvers", "solvers.learned networks"),
    "problems": ("Problems and priors", "problems functions imaging"),
    "operators": ("Operators", "operators"),
    "projectors": ("The ray transform", "tomography.projectors torch_radon"),
    "tomography": ("CT, PET and spectral CT", "tomography"),
    "training": (
        "Training and evaluation",
        "workflow training evaluation problems.family problems.mixture",
    ),
    "files": ("Files, devices and errors", "tomography.measured io errors runtime"),
}


def on_files(files: Files, config) -> Files:
    topic_of = {f"deviopt.{m}.": page for page, (_, of) in TOPICS.items() for m in of.split()}
    texts = {page: f"# {title}\n" for page, (title, _) in TOPICS.items()}
    first = " ".join(FIRST.values()).split()
    for path in (path_of(name) for name in sorted({*deviopt.__all__} - {*first}, key=str.lower)):
        texts[topic_of[max(filter(f"{path}.".startswith, topic_of), key=len)]] += f"\n::: {path}\n"
    rows = (
        f"| {task} | {', '.join(map(link, names.split()))} |\n" for task, names in FIRST.items()
    )
    topics = ", ".join(f"[{title}]({page}.md)" for page, (title, _) in TOPICS.items())
    texts["index"] = (
        f"# The main names\n\nMost work needs only these.\n\n"
        f"| for | names |\n|---|---|\n{''.join(rows)}"
        f"\nThe other names are listed by topic: {topics}.\n"
        + "".join(f"\n::: {path_of(name)}\n" for name in first)
    )
    for page, text in texts.items():
        files.append(File.generated(config, f"api/{page}.md", content=text))
    return files


def path_of(name: str) -> str:
    item = getattr(deviopt, name)
    return f"{item.__module__}.{name}" if hasattr(item, "__module__") else item.__name__


def link(name: str) -> str:
    return f"[`{name}`](#{path_of(name)})"
