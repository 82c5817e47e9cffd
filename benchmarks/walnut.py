"""The walnut from every fifth view: python benchmarks/walnut.py <its folder> [--picture <file>]

Distances are from the FDK of all views, within the cylinder that every view sees.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from PIL import Image
from timing import row, table

import deviopt as dv

RUNS = {
    "FDK, 241 views": {"solver": "fbp"},
    "FDK, 49 views": {"solver": "fbp", "view_step": 5},
    "FDK with Hann's filter, 49 views": {"solver": "fbp", "view_step": 5, "filter_name": "hann"},
    "the default, 49 views": {"view_step": 5},
}


def draw(volumes: dict[str, torch.Tensor], path: Path) -> None:
    figure = Figure(figsize=(8.1, 5.7), layout="constrained")
    for column, (name, x) in zip(figure.subplots(2, 3).T, volumes.items(), strict=True):
        column[0].set_title(name, fontsize=10)
        for axis, plane in zip(column, (x[len(x) // 2], x[:, :, x.shape[2] // 2]), strict=True):
            axis.imshow(plane, cmap="gray", vmin=0, vmax=0.065)
            axis.axis("off")
    figure.savefig(path, dpi=100)
    Image.open(path).convert("L").save(path, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picture", type=Path)
    given = parser.parse_args()
    dv.reuse_memory()
    scan = {"input": given.folder / "projections.npy", "geometry": given.folder / "geometry.yaml"}
    axis = torch.arange(256) - 127.5
    inside, volumes = torch.hypot(axis[:, None], axis) < 126, {}
    table("method", "relative distance")
    for name, options in RUNS.items():
        volumes[name] = dv.reconstruct(**scan, beam="cone", **options).images
        full, ours = (x[12:-12, inside] for x in (next(iter(volumes.values())), volumes[name]))
        row(name, f"{(ours - full).norm() / full.norm():.3f}")
    if given.picture:
        draw({name: x for name, x in volumes.items() if "Hann" not in name}, given.picture)
