"""The GPU back end: tables and launches for the Triton kernels. Never run on a real GPU."""

import math
from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from deviopt.operators.ray import triton_kernels
from deviopt.operators.ray.rays import Scan, start_positions

BLOCK = 256
_MOST_SAMPLES = 65535  # CUDA's limit on a grid's second axis


class TritonProjector:
    """Projects (samples, H, W) and backprojects (samples, views, bins) on one device."""

    def __init__(self, scan: Scan, device: torch.device) -> None:
        self.scan = scan
        offset, slope, transposed = scan.rays()
        rows = np.where(transposed, scan.width, scan.height)
        start = start_positions(offset, slope, rows, scan.height + scan.width - rows)
        tables = start, slope, transposed.astype(np.int8)
        self.rays = [torch.as_tensor(table, device=device) for table in tables]
        lengths = torch.as_tensor(scan.step_lengths(slope), device=device)
        self.lengths = {torch.float64: lengths, torch.float32: lengths.float()}
        directions = np.stack([np.cos(scan.angles), np.sin(scan.angles)], axis=1)
        self.directions = torch.as_tensor(directions, dtype=torch.float32, device=device)

    def project(self, images: Tensor) -> Tensor:
        scan, count = self.scan, len(self.rays[0])
        sinograms = images.new_empty(len(images), len(scan.angles), scan.bins)
        for x, y in launches(images, sinograms):
            triton_kernels.project[math.ceil(count / BLOCK), len(x)](
                *(x, y, *self.rays, self.lengths[x.dtype], count),
                *(scan.height, scan.width, max(scan.height, scan.width), BLOCK),
            )
        return sinograms

    def backproject(self, sinograms: Tensor) -> Tensor:
        scan, reach = self.scan, _reach(self.scan)
        images = sinograms.new_empty(len(sinograms), scan.height, scan.width)
        candidates = min(int(2 * reach) + 1, scan.bins)
        for x, y in launches(images, sinograms):
            triton_kernels.backproject[math.ceil(scan.height * scan.width / BLOCK), len(x)](
                *(x, y, *self.rays, self.lengths[x.dtype], self.directions),
                *(scan.first_bin, scan.bin_width, scan.inverse_source_distance, reach),
                *(scan.height, scan.width, len(scan.angles), scan.bins, candidates, BLOCK),
            )
        return images


def launches(images: Tensor, sinograms: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """As many samples at a time as one launch can take, with their device made current."""
    with torch.cuda.device(images.device) if images.is_cuda else nullcontext():
        for first in range(0, len(images), _MOST_SAMPLES):
            yield images[first : first + _MOST_SAMPLES], sinograms[first : first + _MOST_SAMPLES]


def _reach(scan: Scan) -> float:
    """How many bins from a pixel's shadow a ray can be and still pass within one pixel of it."""
    k = scan.inverse_source_distance
    outermost = max(abs(scan.first_bin), abs(scan.first_bin + scan.bin_width * scan.bins))
    nearest = 1 - k * math.hypot(scan.height, scan.width) / 2
    rounding = 0.01
    return math.hypot(1, k * outermost) / (nearest * scan.bin_width) + rounding
