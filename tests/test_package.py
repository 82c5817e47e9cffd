import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

import nbclient
import nbformat
import numpy as np
import pytest
import tifffile
from helpers import ROOT, TINY, TINY_RACE, phantom_scan, python, write_data_exchange

GENERAL = [
    "runtime",
    "storage",
    "operators",
    "functions",
    "problems",
    "networks",
    "solvers",
    "io",
    "training",
]
LAYERS = {
    "deviopt": [*GENERAL, "evaluation", "tomography", "imaging", "cli"],
    "deviopt.tomography": ["projectors", "simulation", "ct", "pet", "spectral", "measured"],
}


@pytest.mark.parametrize(
    ("parent", "order", "folder"),
    [(parent, order, folder) for parent, order in LAYERS.items() for folder in order],
)
def test_a_folder_imports_only_from_those_above_it(parent, order, folder):
    forbidden = [f"{parent}.{name}" for name in order[order.index(folder) + 1 :]]
    forbidden += ["hydra", "omegaconf"] * (folder != "cli")
    forbidden += ["deviopt.workflow", "deviopt.torch_radon"] * (folder != "cli")
    paths = list(ROOT.joinpath("src", *parent.split("."), folder).rglob("*.py"))
    assert paths
    for path in paths:
        assert not any(
            f"{name}.".startswith(f"{bad}.") for name in imports(path) for bad in forbidden
        ), path


def test_no_files_import_each_other_in_a_circle():
    """Imports within functions count, and so do those for types alone."""
    source = ROOT / "src"
    paths = {".".join(p.relative_to(source).with_suffix("").parts): p for p in source.rglob("*.py")}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}
    needs = {
        name: {one if one in paths else one.rpartition(".")[0] for one in imports(path)}
        & paths.keys()
        for name, path in paths.items()
    }
    assert "deviopt.solvers.run" in needs["deviopt.solvers.loop"]
    TopologicalSorter(needs).prepare()


def test_only_the_names_in_a_solvers_file_come_from_where_a_class_is_defined():
    readers = [p.name for p in ROOT.glob("src/**/*.py") if "__module__" in p.read_text("utf-8")]
    assert readers == ["imports.py"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_general_problem_loads_nothing_of_tomography():
    script = """
import sys, torch, deviopt as dv
A = dv.MatrixOperator(torch.eye(3))
family = lambda seed: dv.Problem(dv.Term(dv.LeastSquares(torch.randn(3)), A), dv.L1(0.1))
dv.evaluate({"chosen": dv.recommend(family(0))[0].solver}, family, 5, problems=1)
print([name for name in sys.modules if "tomography" in name])
"""
    assert python(script) == "[]\n"


def test_the_public_names_load_no_heavy_framework():
    script = "import sys; from deviopt import *\n"
    script += "print({'lightning', 'hydra', 'matplotlib'} & set(sys.modules))"
    assert python(script) == "set()\n"


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["train", "--help"]])
def test_help_does_not_wait_for_torch(arguments):
    script = "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules))\n"
    output = python(script + f"from deviopt.cli.main import main; main({arguments})")
    assert "deviopt" in output
    assert output.endswith("False\n")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_notebooks_run(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    [settings] = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    settings.source += "\nsize, steps, iterations = 32, 2, 12"
    nbclient.execute(notebook, cwd=str(tmp_path), kernel_name="python3", timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("src/*/weights/*.md")]


def blocks(language, text):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", text, re.S))


@pytest.mark.slow
def test_the_tutorial_works_with_a_shorter_training(run, tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    code = (
        blocks("python", text).replace("steps=300", "steps=3").replace("problems=4", "problems=1")
    )
    exec(code, names := {"__name__": "__main__"})
    run(*blocks("bash", text).splitlines()[-1].split()[1:])
    image = tifffile.imread(tmp_path / "image.tif").squeeze()
    margin = (len(image) - 96) // 2  # the command's image is as wide as the detector
    middle = image[margin:, margin:][:96, :96]
    assert np.corrcoef(middle.ravel(), names["result"].x.ravel())[0, 1] > 0.98
    assert (tmp_path / "runs/race/report.html").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_each_pages_python_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    if page.stem != "tutorial":
        exec(blocks("python", text), {"__name__": "__main__"})
    for name, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_wheel_runs_all_four_commands_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "-t",
        tmp_path / "site",
    ]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True, capture_output=True)
    write_data_exchange(tmp_path / "scan.h5", *phantom_scan(size=16, views=30)[1:])
    commands = [[name, f"output={name}", *TINY] for name in ("demo", "train")]
    commands.append(["evaluate", "output=evaluate", *TINY_RACE])
    commands.append(["reconstruct", "input=scan.h5", "output=image.npy"])
    script = f"""
import sys; sys.path.insert(0, "site")
from deviopt.cli.main import config_folder, main
for command in {commands}:
    main(command)
print(config_folder())
"""
    output = python(script, cwd=tmp_path)
    assert output.endswith(f"{tmp_path / 'site/deviopt/configs'}\n")
    assert len(list(tmp_path.glob("*/report.html"))) == 3
    assert (tmp_path / "image.npy").exists()
