"""One list of operators, for the tests that must hold for them all."""

import numpy as np
import scipy.sparse
import torch

import deviopt as dv

RANDOM = np.random.default_rng(0)
SHAPE = (7, 6)
ANGLES = RANDOM.uniform(-7, 7, 5)
EVEN = np.arange(16) * np.pi / 8
D, W = dv.FiniteDifferences(SHAPE), dv.Wavelet(SHAPE, levels=2)
RAY = dv.RayTransform(dv.ParallelBeam(SHAPE, ANGLES, 9, 0.8, detector_offset=0.3))
MOTION = RANDOM.normal(size=(2, *SHAPE))
WARP = dv.warp(torch.tensor(MOTION))
KERNEL = RANDOM.normal(size=(3, 4))
COILS = torch.tensor(RANDOM.normal(size=(3, *SHAPE)) + 1j * RANDOM.normal(size=(3, *SHAPE)))
VOLUME = dv.VolumeShape((3, 4, 5), voxel_size=(1.7, 0.8, 1.0))
VOXELS = {"pixel_size": VOLUME.voxel_size}
SOURCE = {"source_distance": 9, "detector_distance": 4, **VOXELS}


class Cumulative(dv.LinearOperator):
    """In NumPy, and without a norm."""

    input_shape = output_shape = SHAPE

    def _apply(self, x):
        return x.new_tensor(x.numpy(force=True).cumsum(-1))

    def _adjoint(self, y):
        return y.new_tensor(y.numpy(force=True)[..., ::-1].cumsum(-1)[..., ::-1].copy())


COMPLEX = {
    "coils": dv.MultiCoilFourier(COILS, RANDOM.random(6) < 0.5),
    "complex kernel": dv.Convolution(SHAPE, KERNEL + 1j * KERNEL[::-1]),
    "complex matrix": dv.MatrixOperator(COILS.flatten(1), SHAPE),
    "complex sparse": dv.MatrixOperator(scipy.sparse.csr_array(COILS.flatten(1).numpy()), SHAPE),
    "complex factors": dv.Weighted(COILS[0], W),
    "complex mix": dv.Mix(COILS[:, 0, :2], SHAPE),
    "complex function": dv.as_operator(torch.fft.fft2, input_shape=SHAPE),
    "complex NumPy": dv.as_operator(np.fft.fft2, lambda y: 42 * np.fft.ifft2(y), SHAPE),
}
OPERATORS = {
    "convolution": dv.Convolution((2, *SHAPE), KERNEL),
    "circular convolution": dv.Convolution(SHAPE, KERNEL, "circular"),
    "filters": dv.FilterBank((2, *SHAPE), RANDOM.normal(size=(2, 3, 4))),
    "filters across a volume": dv.FilterBank(VOLUME, RANDOM.normal(size=(2, 5, 2)), (-3, -1)),
    "filters of a volume": dv.FilterBank(VOLUME, RANDOM.normal(size=(2, 2, 3, 3))),
    "one channel": dv.SelectChannels((3, *SHAPE), -1),
    "two channels": dv.SelectChannels((3, *SHAPE), [2, 0]),
    "neighbours": dv.NeighbourDifferences(SHAPE),
    "neighbours, wrapped": dv.NeighbourDifferences((2, *SHAPE), wrap=True),
    "differences of a vector": dv.FiniteDifferences((5,)),
    "wavelets of a vector": dv.Wavelet((9,), "db2", 2),
    "wavelets of channels": dv.Wavelet((2, *SHAPE), levels=2),
    "subclass in NumPy": Cumulative(),
    "function": dv.as_operator(lambda x: x.cumsum(0)[::2], input_shape=SHAPE),
    "functions in NumPy": dv.as_operator(np.flipud, np.flipud, SHAPE),
    "identity": dv.Identity(SHAPE),
    "differences": D,
    "wavelet": W,
    "dense": dv.MatrixOperator(RANDOM.normal(size=(5, 42)), input_shape=SHAPE),
    "sparse": dv.MatrixOperator(scipy.sparse.random(50, 42, 0.2, random_state=0), SHAPE, (5, 10)),
    "parallel": RAY,
    "parallel, symmetric": dv.RayTransform(dv.ParallelBeam(6, EVEN, 8)),
    "parallel, narrow detector": dv.RayTransform(dv.ParallelBeam(7, [0.0], 2)),
    "fan": dv.RayTransform(dv.FanBeam(6, EVEN, 9, source_distance=9, detector_distance=4)),
    "curved fan": dv.curved_detector(
        dv.FanBeam(6, EVEN, 9, source_distance=9, detector_distance=4)
    ),
    "curved cone": dv.curved_detector(dv.ConeBeam(VOLUME, ANGLES, 5, 6, **SOURCE)),
    "ring": dv.ring_detector(dv.ParallelBeam(6, EVEN, 8), radius=5),
    "subset": RAY.subset([3, 0]),
    "normalized": RAY.normalized(),
    "sum": W - 2.5 * dv.Identity(SHAPE),
    "composition": D @ W.T,
    "stack": dv.Stack(RAY, D, -W),
    "guided differences": dv.GuidedDifferences(SHAPE, torch.tensor(RANDOM.normal(size=SHAPE))),
    "blur": dv.GaussianBlur(SHAPE, 2.0),
    "decimation": dv.Decimation(SHAPE, 2),
    "warp": WARP,
    "weighted": dv.Weighted(torch.tensor(RANDOM.uniform(size=(5, 9))), RAY),
    "channels": dv.Channels(RAY, 2),
    "mix": dv.Mix(torch.tensor(RANDOM.normal(size=(3, 2))), SHAPE),
    "gates": dv.Gated([RAY, RAY @ WARP]),
    "gates by views": dv.Gated([RAY, RAY @ WARP], by="views"),
    "cone": dv.RayTransform(dv.ConeBeam(VOLUME, ANGLES, 5, 6, offsets=(0.4, -0.7), **SOURCE)),
    "helix": dv.RayTransform(dv.ConeBeam(VOLUME, ANGLES, 3, 6, heights=ANGLES / 4, **SOURCE)),
    "cone, tilted": dv.RayTransform(dv.ConeBeam(VOLUME, ANGLES, 5, 4, tilt=0.3, **SOURCE)),
    "any rays": dv.RayTransform(dv.Rays(VOLUME, *RANDOM.uniform(-3, 3, (2, 20, 3)), **VOXELS)),
    "rings": dv.RayTransform(
        dv.CylindricalPET(VOLUME, radius=5, crystals=12, rings=2, ring_spacing=2, **VOXELS)
    ),
    "differences of a volume": dv.FiniteDifferences(VOLUME),
    "neighbours in a volume": dv.NeighbourDifferences(VOLUME),
    "guided in a volume": dv.GuidedDifferences(VOLUME, torch.tensor(RANDOM.normal(size=VOLUME))),
    "wavelets of a volume": dv.Wavelet(VOLUME, "db2", 2),
    "blur of a volume": dv.GaussianBlur(VOLUME, 2.0),
}
