"""`deviopt reconstruct` on the measured walnut, from all views and from a few."""

import tempfile
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image
from store import ROOT, Rows, Store
from timing import in_new_process, peak_megabytes

import deviopt as dv

WALNUT_PICTURE = ROOT / "docs/images/walnut.png"
WALNUT_RUNS = {
    "FDK, 241 views": {"solver": "fbp"},
    "FDK, 49 views": {"solver": "fbp", "view_step": 5},
    "FDK with Hann's filter, 49 views": {"solver": "fbp", "view_step": 5, "filter_name": "hann"},
    "the default, 49 views": {"view_step": 5},
    "the default, to `tolerance=1e-3`": {"view_step": 5, "tolerance": 1e-3},
    "`guarded-ct-3d`, to `tolerance=1e-3`": {
        "view_step": 5,
        "tolerance": 1e-3,
        "solver": "guarded-ct-3d",
    },
}


def distance(x: torch.Tensor, full: torch.Tensor) -> float:
    return float((x - full).norm() / full.norm())


def draw(volumes: dict[str, torch.Tensor], path: Path) -> None:
    figure = Figure(figsize=(8.1, 5.7), layout="constrained")
    for column, (name, x) in zip(figure.subplots(2, 3).T, volumes.items(), strict=True):
        column[0].set_title(name, fontsize=10)
        for axis, plane in zip(column, (x[len(x) // 2], x[:, :, x.shape[2] // 2]), strict=True):
            axis.imshow(plane, cmap="gray", vmin=0, vmax=0.065)
            axis.axis("off")
    figure.savefig(path, dpi=100)
    Image.open(path).convert("L").save(path, optimize=True)


def reconstructed(folder: str, name: str, output: str) -> list[float]:
    """The iterations, the seconds, and the GB at the peak."""
    dv.reuse_memory()
    scan = {"input": f"{folder}/projections.npy", "geometry": f"{folder}/geometry.yaml"}
    began, result = time.perf_counter(), dv.reconstruct(**scan, beam="cone", **WALNUT_RUNS[name])
    spent = time.perf_counter() - began, peak_megabytes() / 1e3
    torch.save(result.images, output)
    return [result.settings["check"].get("iterations") or 0, *spent]


def walnut(store: Store) -> Rows:
    """Within the cylinder that every view sees. Measuring it also redraws the manual's picture."""

    def measure(_: str) -> dict[str, list[float]]:
        folder, axis = (store.data / "sinograms/walnut").resolve(), torch.arange(256) - 127.5
        spent, volumes = {}, {}
        with tempfile.NamedTemporaryFile() as file:
            for name in WALNUT_RUNS:
                call = f"reconstructed({str(folder)!r}, {name!r}, {file.name!r})"
                spent[name] = in_new_process("measured_scans", call)
                volumes[name] = torch.load(file.name)
        shown = "FDK, 241 views", "FDK, 49 views", "the default, 49 views"
        draw({name: volumes[name] for name in shown}, WALNUT_PICTURE)
        seen = {n: x[12:-12, torch.hypot(axis[:, None], axis) < 126] for n, x in volumes.items()}
        full = next(iter(seen.values()))
        return {name: [distance(x, full), *spent[name]] for name, x in [*seen.items()][1:]}

    yield "method", "distance", "iterations", "seconds", "GB at the peak"
    for name, found in store("walnut", ["walnut"], measure)["walnut"].items():
        yield name, *map(format, found, (".3f", ".0f", ".0f", ".2f"))


TABLES = (walnut,)
