"""RTK and mbirtorch, set up for one of our cone beams with cubic voxels and square pixels."""

import numpy as np
import torch

import deviopt as dv


class RTK:
    """RTK's (x, y, z) is our (x, z, −y). Arrays are converted here, outside of what is timed."""

    def __init__(self, geometry: dv.ConeBeam, volume: np.ndarray, data: np.ndarray) -> None:
        import itk

        itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(torch.get_num_threads())
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.itk, self.rtk, self.kind = itk, itk.RTK, itk.Image[itk.F, 3]
        self.geometry = self.rtk.ThreeDCircularProjectionGeometry.New()
        source, (v, t) = geometry.source_distance, geometry.offsets
        for angle, height in zip(geometry.angles, geometry.heights, strict=True):
            place = source, source + geometry.detector_distance, np.rad2deg(angle), t, v + height
            self.geometry.AddProjection(*map(float, place), 0.0, 0.0, 0.0, float(height))
        voxel, pixel = geometry.image_shape.voxel_size, (geometry.bin_width, geometry.row_height, 1)
        self.volume = self._image(volume.swapaxes(0, 1), voxel)
        self.data = self._image(data, pixel)
        self.no_volume = self._image(0 * volume.swapaxes(0, 1), voxel)
        self.no_data = self._image(0 * data, pixel)

    def project(self) -> np.ndarray:
        make = self.rtk.JosephForwardProjectionImageFilter[self.kind, self.kind]
        return self._run(make, self.no_data, self.volume)

    def backproject(self, joseph: bool = False) -> np.ndarray:
        name = "JosephBackProjectionImageFilter" if joseph else "BackProjectionImageFilter"
        make = getattr(self.rtk, name)[self.kind, self.kind]
        return self._run(make, self.no_volume, self.data).swapaxes(0, 1)

    def fdk(self) -> np.ndarray:
        make = self.rtk.FDKConeBeamReconstructionFilter[self.kind]
        return self._run(make, self.no_volume, self.data, empties_its_input=True).swapaxes(0, 1)

    def _run(self, make, zeros, given, empties_its_input: bool = False) -> np.ndarray:
        step = make.New()
        if empties_its_input:
            zeros = self.itk.image_duplicator(zeros)
        else:
            step.InPlaceOff()
        step.SetInput(0, zeros)
        step.SetInput(1, given)
        step.SetGeometry(self.geometry)
        step.Update()
        return self.itk.array_view_from_image(step.GetOutput())

    def _image(self, values: np.ndarray, sides):
        image = self.itk.image_from_array(np.ascontiguousarray(values, np.float32))
        image.SetSpacing([float(side) for side in sides])
        image.SetOrigin(((1 - np.array(values.shape[::-1])) / 2 * sides).tolist())
        return image


def mbirtorch_model(geometry: dv.ConeBeam):
    """Its volumes are (H, W, Z). It compiles its separable-footprint pair on first use."""
    import mbirtorch

    source, (depth, *plane) = geometry.source_distance, geometry.image_shape
    model = mbirtorch.ConeBeamModel(
        geometry.sinogram_shape, geometry.angles, source + geometry.detector_distance, source
    )
    model.set_params(
        delta_det_channel=geometry.bin_width, delta_det_row=geometry.row_height, verbose=0
    )
    model.set_params(recon_shape=(*plane, depth), delta_voxel=geometry.image_shape.voxel_size[0])
    return model


def mbirtorch_pair(geometry: dv.ConeBeam, volume: np.ndarray):
    model, theirs = mbirtorch_model(geometry), np.ascontiguousarray(volume.transpose(1, 2, 0))
    return lambda: model.back_project(model.forward_project(theirs))
