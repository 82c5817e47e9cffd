"""The report as a browser, LaTeX and a PDF reader see it."""

import os
import re
import shutil
import subprocess

import pytest
import torch
from helpers import small_problem
from playwright.sync_api import sync_playwright

import deviopt as dv
from deviopt.evaluation.plots import convergence_plot
from deviopt.evaluation.race import Case, race
from deviopt.evaluation.report import write_report

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
IS_CI = bool(os.environ.get("CI"))  # there a missing program is a failure
HOSTILE = r"[a] 50% \input{x} & $_#^~ α <b>"
HORIZONS = {"runs/2026-01-01_12-00-00/a_rather_long_name_of_a_trained_solver.pt": 5, HOSTILE: 20}


@pytest.fixture(scope="module")
def results():
    solvers = {name: dv.DeviationGradient(0.5) for name in HORIZONS}
    for name, solver in solvers.items():
        solver.trained_for = {"horizon": HORIZONS[name]}
    solvers |= {"gd": dv.GradientDescent(), "nesterov": dv.Nesterov(), "lbfgs": dv.LBFGS()}
    cases = [Case(i, small_problem("huber_tv", i, dtype=torch.float32)) for i in (0, 1)]
    results = race(cases, solvers, 100, group=HOSTILE, reference=dv.ReferenceRun(100))
    results.twins[HOSTILE] = dict.fromkeys(HORIZONS, "gd")
    return results


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    return write_report(results, tmp_path_factory.mktemp("report")).parent


@pytest.mark.skipif(not (CHROMIUM or IS_CI), reason="Chromium is not installed")
def test_the_page_fits_a_laptop_and_a_phone(folder):
    def overflows(selector):
        return page.eval_on_selector_all(selector, "a => a.map(e => e.scrollWidth - e.clientWidth)")

    with sync_playwright() as playwright:
        page, asked = playwright.chromium.launch(executable_path=CHROMIUM).new_page(), []
        page.on("request", lambda request: asked.append(request.url.partition(":")[0]))
        page.goto((folder / "report.html").as_uri())
        assert set(asked) <= {"file", "data"}
        assert page.inner_text("h2") == HOSTILE
        assert "of the objective's least value" in page.inner_text("h2 + p")
        assert page.locator("h3").first.inner_text().startswith("Pictures")
        assert page.eval_on_selector_all("img", "a => a.every(image => image.naturalWidth)")
        assert page.locator(".gallery thead th").all_inner_texts()[-2:] == ["nesterov", "lbfgs"]
        rows = page.locator(".gallery tbody th").all_inner_texts()
        assert rows == ["n = 3", "n = 10", "n = 30", "n = 100"]
        assert page.locator(".gallery img").count() == 4 * 5 * 2

        page.set_viewport_size({"width": 1280, "height": 720})
        assert overflows("html, .scrolls") == [0] * 7
        page.set_viewport_size({"width": 390, "height": 844})
        assert overflows("html") == [0]  # only a wide table scrolls, in its own box
        assert page.locator(".panels img").first.bounding_box()["width"] > 340


def test_each_horizon_is_marked_on_its_own_curve(results):
    axis = convergence_plot(results.grouped()[HOSTILE]).whole().axes[0]
    rings = {
        int(line.get_xdata()[0]): line.get_color()
        for line in axis.lines
        if line.get_marker() == "o"
    }
    curves = [line.get_color() for line in axis.lines if line.get_marker() != "o"]
    assert rings == {5: curves[0], 20: curves[1]}
    assert len(set(curves)) == 5


def test_the_figures_are_vectors_with_embedded_fonts(folder):
    contents = (folder / "figures.pdf").read_bytes()
    assert len(re.findall(rb"/Type /Page\b", contents)) == 1
    assert b"/FontFile2" in contents
    assert b"/Subtype /Image" not in contents


def test_a_label_is_no_command_in_latex(folder):
    assert r"\input" not in (folder / "tables.tex").read_text(encoding="utf-8")


@pytest.mark.skipif(not (shutil.which("pdflatex") or IS_CI), reason="LaTeX is not installed")
def test_the_tables_compile_with_no_package(folder):
    document = r"\documentclass{article}\begin{document}\input{tables}\end{document}"
    (folder / "paper.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
