"""`deviopt reconstruct` with no option on measured scans, from all views and from a few."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy.io import loadmat
from skimage.filters import threshold_otsu
from store import ROOT, Rows, Store

import deviopt as dv

WALNUT_PICTURE = ROOT / "docs/images/walnut.png"
WALNUT_RUNS = {
    "FDK, 241 views": {"solver": "fbp"},
    "FDK, 49 views": {"solver": "fbp", "view_step": 5},
    "FDK with Hann's filter, 49 views": {"solver": "fbp", "view_step": 5, "filter_name": "hann"},
    "the default, 49 views": {"view_step": 5},
}


def distance(x: torch.Tensor, full: torch.Tensor) -> float:
    return float((x - full).norm() / full.norm())


def helsinki(store: Store) -> Rows:
    def measure(name: str) -> list[float]:
        path = store.data / f"sinograms/htc2022_{name}_full.mat"
        full = dv.reconstruct(path).images
        theirs = loadmat(path.with_stem(f"{path.stem}_recon_fbp_seg"))["reconFullFbpSeg"]
        middle = full[24:-24, 24:-24].numpy()  # their pixels are ours, but fewer
        ours = middle > threshold_otsu(middle)
        # For two masks, Matthews' correlation is Pearson's.
        agreement = float(np.corrcoef(ours.ravel(), theirs.ravel() > 0)[0, 1])
        few = (dv.reconstruct(path, view_step=12, solver=s) for s in (None, "fbp"))
        return [agreement, *(distance(one.images, full) for one in few)]

    yield "scan", "Matthews correlation", "error from every twelfth view", "that of FBP"
    for name, (agreement, ours, fbp) in store("helsinki", ("ta", "tb"), measure).items():
        yield f"Helsinki `{name}`", f"{agreement:.3f}", f"{ours:.1%}", f"{fbp:.0%}"


def draw(volumes: dict[str, torch.Tensor], path: Path) -> None:
    figure = Figure(figsize=(8.1, 5.7), layout="constrained")
    for column, (name, x) in zip(figure.subplots(2, 3).T, volumes.items(), strict=True):
        column[0].set_title(name, fontsize=10)
        for axis, plane in zip(column, (x[len(x) // 2], x[:, :, x.shape[2] // 2]), strict=True):
            axis.imshow(plane, cmap="gray", vmin=0, vmax=0.065)
            axis.axis("off")
    figure.savefig(path, dpi=100)
    Image.open(path).convert("L").save(path, optimize=True)


def walnut(store: Store) -> Rows:
    """Within the cylinder that every view sees. Measuring it also redraws the manual's picture."""

    def measure(_: str) -> dict[str, float]:
        folder, axis = store.data / "sinograms/walnut", torch.arange(256) - 127.5
        scan = {"input": folder / "projections.npy", "geometry": folder / "geometry.yaml"}
        volumes = {
            name: dv.reconstruct(**scan, beam="cone", **options).images
            for name, options in WALNUT_RUNS.items()
        }
        draw({name: x for name, x in volumes.items() if "Hann" not in name}, WALNUT_PICTURE)
        full, *others = (
            x[12:-12, torch.hypot(axis[:, None], axis) < 126] for x in volumes.values()
        )
        return {name: distance(x, full) for name, x in zip([*volumes][1:], others, strict=True)}

    yield "method", "distance"
    for name, found in store("walnut", ["walnut"], measure)["walnut"].items():
        yield name, f"{found:.3f}"


TABLES = helsinki, walnut
