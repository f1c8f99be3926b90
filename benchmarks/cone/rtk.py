"""RTK's CPU projectors and FDK, for a cone-beam `Scanner`.

RTK turns about its y axis. So its volumes are [size, slices, size], and its projections are
[views, rows, cells]. The angles are the same.
"""

from typing import Any

import itk
import numpy as np
from itk import RTK

from ihqsp.engine.geometry.extent import orbit_row, orbit_slice
from ihqsp.engine.kernels import Floats
from ihqsp.engine.scanner import Scanner

IMAGE = itk.Image[itk.F, 3]


def use_threads(threads: int) -> None:
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)


def to_array(image: Any) -> Floats:
    """A volume or projections, in our order of axes."""
    return np.array(itk.array_view_from_image(image).transpose(1, 0, 2), order="C")


def output_of(process: Any) -> Any:
    process.Update()
    image = process.GetOutput()
    image.DisconnectPipeline()
    return image


class Rtk:
    """Its operators take and give ITK's images, so that a time includes no conversion."""

    def __init__(self, scanner: Scanner) -> None:
        self.scanner, self.geometry = scanner, RTK.ThreeDCircularProjectionGeometry.New()
        distances_mm = scanner.source_to_center_mm, scanner.source_to_detector_mm
        for angle_deg in scanner.view_angles_deg.tolist():
            self.geometry.AddProjection(*distances_mm, angle_deg)

    def volume(self, values: Floats | None = None) -> Any:
        scanner, middle = self.scanner, (self.scanner.image_size - 1) / 2
        spacing_mm = scanner.pixel_mm, scanner.slice_mm, scanner.pixel_mm
        return _image(
            values, scanner.image_shape, spacing_mm, (middle, orbit_slice(scanner), middle)
        )

    def projections(self, values: Floats | None = None) -> Any:
        scanner = self.scanner
        axis_cell = (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells
        spacing_mm = scanner.cell_mm, scanner.row_mm, 1
        return _image(
            values, scanner.sinogram_shape, spacing_mm, (axis_cell, orbit_row(scanner), 0)
        )

    def forward(self, volume: Any) -> Any:
        projector = RTK.JosephForwardProjectionImageFilter[IMAGE, IMAGE].New()
        return output_of(self.connect(projector, self.projections(), volume))

    def adjoint(self, projections: Any) -> Any:
        projector = RTK.JosephBackProjectionImageFilter[IMAGE, IMAGE].New()
        return output_of(self.connect(projector, self.volume(), projections))

    def fdk(self, projections: Any, window: str = "ramp") -> Any:
        """For a full turn with a centred detector."""
        fdk = RTK.FDKConeBeamReconstructionFilter[IMAGE].New()
        fdk.GetRampFilter().SetHannCutFrequency(1.0 if window == "hann" else 0.0)
        return output_of(self.connect(fdk, self.volume(), projections))

    def connect(self, process: Any, start: Any, source: Any) -> Any:
        process.SetInput(0, start)
        process.SetInput(1, source)
        process.SetGeometry(self.geometry)
        return process


def project(volume: Floats, scanner: Scanner) -> Floats:
    """RTK's rays stop at the centres of the outer voxels, so a border of air is added."""
    rtk = Rtk(scanner.replace(image_size=scanner.image_size + 2, image_slices=len(volume) + 2))
    return to_array(rtk.forward(rtk.volume(np.pad(volume, 1))))


def _image(
    values: Floats | None,
    shape: tuple[int, ...],
    spacing_mm: tuple[float, ...],
    zero_at: tuple[float, ...],
) -> Any:
    """Zeros, unless there are values. The last two arguments are in ITK's order of axes."""
    image = IMAGE.New()
    image.SetRegions([shape[2], shape[0], shape[1]])
    image.SetSpacing(spacing_mm)
    image.SetOrigin((-np.multiply(zero_at, spacing_mm)).tolist())
    image.Allocate(True)
    if values is not None:
        itk.array_view_from_image(image)[:] = values.transpose(1, 0, 2)
    return image
