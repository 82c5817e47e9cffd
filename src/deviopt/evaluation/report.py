"""Write an evaluation as JSON, CSV, TensorBoard curves and one self-contained HTML page."""

import base64
import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from deviopt.evaluation.plots import convergence_figure, petric_figure, png_of
from deviopt.evaluation.results import Results, Run
from deviopt.evaluation.summary import (
    MILESTONES,
    Summary,
    figure,
    optimum_accuracy,
    padded,
    summarise,
)
from deviopt.files import PathLike, refuse_existing, write_text, writing

FILES = ("report.html", "results.json", "summary.csv", "curves.csv")
_OPTIONAL = {"rejections": "rejected", "psnr": "PSNR, dB", "ssim": "SSIM"}  # shown where they apply
_SUMMARY_FIELDS = [name for name in Summary.__annotations__ if not name.endswith("_gap")]


def write_report(
    results: Results, folder: PathLike, *, target_gap: float = 1e-5, overwrite: bool = False
) -> Path:
    """Write all of `FILES` and a `tensorboard` folder. Returns the path of the page."""
    page, raw, summary, curves = (Path(folder) / name for name in FILES)
    if not overwrite:
        refuse_existing(page, raw, summary, curves)
    results.save(raw)
    groups = results.grouped()
    tables = {
        group: [summarise(runs, target_gap) for runs in solvers.values()]
        for group, solvers in groups.items()
    }
    write_text(summary, _csv(_summary_rows(tables)))
    write_text(curves, _csv(_curve_rows(results.runs)))
    _write_tensorboard(groups, Path(folder) / "tensorboard")
    sections = [_section(results, group, groups[group], tables[group]) for group in groups]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("deviopt.evaluation", "."), autoescape=True
    )
    environment.filters["figure"] = figure
    template = environment.get_template("report.html.jinja")
    write_text(page, template.render(sections=sections, target_gap=target_gap))
    return page


def _section(
    results: Results, group: str, solvers: dict[str, list[Run]], rows: list[Summary]
) -> dict[str, Any]:
    runs = [run for runs in solvers.values() for run in runs]
    optima = {run.case: run.optimum for run in runs}
    return {
        "name": group,
        "cases": len(optima),
        "optimum": sum(optima.values()) / len(optima),
        "accuracy": optimum_accuracy(runs),
        "plot": _embedded(convergence_figure(solvers)),
        "petric": _embedded(petric_figure(solvers)) if runs[0].measures else None,
        "rows": rows,
        "columns": {
            name: heading
            for name, heading in _OPTIONAL.items()
            if any(_is_known(getattr(r, name)) for r in rows)
        },
        "milestones": sorted({n for row in rows for n in row.mean_gap}),
        "pictures": results.pictures.get(group, {}),
        "settings": json.dumps(results.settings.get(group, {}), indent=2, ensure_ascii=False),
    }


def _is_known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _embedded(plot: Figure) -> str:
    return base64.b64encode(png_of(plot)).decode()


def _summary_rows(tables: dict[str, list[Summary]]) -> Iterable[Sequence[Any]]:
    gap_fields = [f"{kind}_gap_{n}" for n in MILESTONES for kind in ("mean", "worst")]
    yield ["group", *_SUMMARY_FIELDS, *gap_fields]
    for group, rows in tables.items():
        for row in rows:
            gaps = [kind.get(n) for n in MILESTONES for kind in (row.mean_gap, row.worst_gap)]
            yield [group, *(getattr(row, name) for name in _SUMMARY_FIELDS), *gaps]


def _curve_rows(runs: list[Run]) -> Iterable[Sequence[Any]]:
    yield ["group", "solver", "case", "iteration", "objective", "gap", "operator_calls", "seconds"]
    for run in runs:
        columns = run.objective, run.gaps.tolist(), run.operator_calls, run.seconds
        for iteration, values in enumerate(zip(*columns, strict=True)):
            yield [run.group, run.solver, run.case, iteration, *values]


def _csv(rows: Iterable[Sequence[Any]]) -> str:
    def as_text(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(as_text, row) for row in rows)
    return buffer.getvalue()


def _write_tensorboard(groups: dict[str, dict[str, list[Run]]], folder: Path) -> None:
    with writing(folder), SummaryWriter(str(folder / "evaluation"), purge_step=0) as writer:
        for group, solvers in groups.items():
            for name, runs in solvers.items():
                for iteration, gap in enumerate(padded([run.gaps for run in runs]).mean(0)):
                    if 0 < gap < math.inf:
                        writer.add_scalar(f"log10 gap, {group}/{name}", math.log10(gap), iteration)
