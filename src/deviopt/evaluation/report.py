"""Write an evaluation as one self-contained page, and as files for papers and other programs."""

import base64
import json
import logging
import math
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from torch.utils.tensorboard import SummaryWriter

from deviopt.evaluation import tables
from deviopt.evaluation.export import as_csv, as_latex
from deviopt.evaluation.gallery import DIFFERENCE_SHARE, gallery
from deviopt.evaluation.plots import Plot, convergence_plot, petric_plot, png_of
from deviopt.evaluation.results import Results, Run
from deviopt.evaluation.summary import MILESTONES, Summary, padded, relative_accuracy, summarise
from deviopt.evaluation.verdict import verdict
from deviopt.storage.files import (
    PathLike,
    as_file_name,
    atomic_write,
    refuse_existing,
    write_text,
    writing,
)

_FOR_PAPERS = "costs.csv", "tables.tex", "figures.pdf"
FILES = ("report.html", "results.json", "summary.csv", "curves.csv", *_FOR_PAPERS)
_SUMMARY_FIELDS = [name for name in Summary.__annotations__ if not name.endswith("_gap")]


def write_report(
    results: Results, folder: PathLike, *, target_gap: float = 1e-5, overwrite: bool = False
) -> Path:
    """Write all of `FILES` and a `tensorboard` folder. Returns the path of the page."""
    page, raw, summary, curves, costs, latex, pdf = paths = [Path(folder) / name for name in FILES]
    if not overwrite:
        refuse_existing(*paths)
    results.save(raw)
    summaries = {
        group: [summarise(runs, target_gap) for runs in solvers.values()]
        for group, solvers in results.grouped().items()
    }
    shown = results.relabelled()
    sections = [_section(shown, group, target_gap) for group in summaries]
    write_text(summary, as_csv(_summary_rows(summaries)))
    write_text(curves, as_csv(_curve_rows(results.runs)))
    write_text(costs, as_csv(tables.cost_rows(results, target_gap)))
    write_text(latex, as_latex({section["name"]: section["tables"] for section in sections}))
    _write_pdf([plot for section in sections for plot in section["plots"]], pdf)
    _write_tensorboard(shown.grouped(), Path(folder) / "tensorboard")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("deviopt.evaluation", "."), autoescape=True
    )
    environment.filters["png"] = lambda panel: base64.b64encode(png_of(panel, 150)).decode()
    template = environment.get_template("report.html.jinja")
    # The page comes last, since a run that has one counts as finished.
    write_text(page, template.render(sections=sections, target=target_gap, share=DIFFERENCE_SHARE))
    return page


def has_a_report(folder: Path) -> bool:
    """Or a part of one."""
    return any((folder / name).exists() for name in FILES)


def _section(results: Results, group: str, target: float) -> dict[str, Any]:
    solvers, twins = results.grouped()[group], results.twins.get(group)
    runs, set_up = list(chain(*solvers.values())), results.with_set_up.get(group, False)
    rows = [summarise(runs, target) for runs in solvers.values()]
    optima = {run.case: run.optimum for run in runs}
    made = [
        tables.gains_table(results, group, target),
        tables.tuning_table(results, group),
        *(tables.cost_table(solvers, target, what, set_up) for what in ("calls", "seconds")),
        tables.gaps_table(solvers, rows),
        tables.measures_table(rows, has_pass_mark=bool(runs[0].measures)),
    ]
    plots = [convergence_plot, *[petric_plot] * bool(runs[0].measures)]
    return {
        "name": group,
        "verdict": verdict(results, group, target),
        "cases": len(optima),
        "optimum": sum(optima.values()) / len(optima),
        "accuracy": relative_accuracy(runs),
        "least": tables.least_gap(solvers),
        "plots": [plot(solvers, twins) for plot in plots],
        "tables": [table for table in made if table.rows],
        "twins": twins or {},
        "is_tuned": "tuned" in results.settings.get(group, {}),
        "gallery": gallery(results, group),
        "settings": json.dumps(results.settings.get(group, {}), indent=2, ensure_ascii=False),
    }


def _summary_rows(summaries: dict[str, list[Summary]]) -> Iterable[Sequence[Any]]:
    gap_fields = [f"{kind}_gap_{n}" for n in MILESTONES for kind in ("mean", "worst")]
    yield ["group", *_SUMMARY_FIELDS, *gap_fields]
    for group, rows in summaries.items():
        for row in rows:
            gaps = [kind.get(n) for n in MILESTONES for kind in (row.mean_gap, row.worst_gap)]
            yield [group, *(getattr(row, name) for name in _SUMMARY_FIELDS), *gaps]


def _curve_rows(runs: list[Run]) -> Iterable[Sequence[Any]]:
    yield ["group", "solver", "case", "iteration", "objective", "gap", "operator_calls", "seconds"]
    for run in runs:
        columns = run.objective, run.gaps.tolist(), run.operator_calls, run.seconds
        for iteration, values in enumerate(zip(*columns, strict=True)):
            yield [run.group, run.solver, run.case, iteration, *values]


def _write_pdf(plots: list[Plot], path: Path) -> None:
    """A page for each, in the kind of font that publishers accept."""
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # it lists every glyph
    with atomic_write(path) as draft, rc_context({"pdf.fonttype": 42}):
        draft.touch()  # matplotlib writes no file that has no page
        with PdfPages(draft) as pages:
            for plot in plots:
                pages.savefig(plot.whole())


def _write_tensorboard(groups: dict[str, dict[str, list[Run]]], folder: Path) -> None:
    """A run for each solver. They share a tag for each group, so that their curves overlay."""
    for name in dict.fromkeys(chain(*groups.values())):
        place = folder / "evaluation" / as_file_name(name)
        with writing(folder), SummaryWriter(str(place), purge_step=0) as writer:
            for group in (group for group in groups if name in groups[group]):
                for n, gap in enumerate(padded([run.gaps for run in groups[group][name]]).mean(0)):
                    if 0 < gap < math.inf:
                        writer.add_scalar(f"log10 gap/{group}", math.log10(gap), n)
