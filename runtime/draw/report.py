"""One picture to judge a reconstruction by: its data, its result and its uncertainty."""

from pathlib import Path

import numpy as np
from PIL import Image

from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.draw.cuts import Cuts
from ihqsp.runtime.draw.sheet import panel, save_picture, sheet, window_of
from ihqsp.runtime.estimate.metal import metal_in


def write_report(
    path: str | Path,
    scanner: Scanner,
    sinogram: Floats,
    image: Floats,
    uncertainty: Floats,
    added_cells: int = 0,
    threads: int | None = None,
) -> None:
    """Save a PNG of one slice. FBP and the result share a grey scale, so they can be compared."""
    projector = Projector(scanner, threads)
    fbp = projector.fbp(sinogram)
    measured = slice(added_cells, scanner.detector_cells - added_cells)
    sinogram = sinogram[:, measured]
    residual = projector.forward(image)[:, measured] - sinogram
    misfit, signal = (np.linalg.norm(one.astype(np.float64)) for one in (residual, sinogram))
    image_window = window_of(image[image < metal_in([image], scanner.pixel_mm)])
    contrast = image_window[1] - image_window[0]
    grid = f"{scanner.image_size} x {scanner.image_size} pixels of {scanner.pixel_mm:.4g} mm"
    rays = f"{scanner.views} views (down) x {sinogram.shape[1]} cells"
    panels = [
        panel(f"Sinogram: {rays}", sinogram, window_of(sinogram)),
        _residual_panel(residual, float(misfit / (signal or 1))),
        panel("FBP minus result: what was removed", fbp - image, (-contrast / 2, contrast / 2)),
        panel("Filtered back-projection", fbp, image_window),
        panel(f"Result: {grid}", image, image_window),
        _uncertainty_panel(uncertainty),
    ]
    save_picture(path, sheet(panels))


def write_volume_report(
    path: str | Path,
    scanner: Scanner,
    result: Cuts,
    fdk: Cuts,
    frame: Floats,
    residual: Floats,
    relative: float,
    uncertainty: Floats,
) -> None:
    """Save a PNG of a cone beam: three cuts of the result, the same of FDK, and the first view."""
    values = np.concatenate([cut.ravel() for cut in result[:3]])
    window = window_of(values[values < metal_in([result.axial], scanner.pixel_mm)])
    places = zip(("axial, slice", "coronal, row", "sagittal, column"), result.at, strict=True)
    titles = [f"{name} {at}" for name, at in places]
    voxel = f"voxels of {scanner.pixel_mm:.4g} x {scanner.pixel_mm:.4g} x {scanner.slice_mm:.4g} mm"
    titles = [f"{method}: {title}" for method in ("Result", "FDK") for title in titles]
    titles[0] += f"; {voxel}"
    aspects = (1, *[scanner.slice_mm / scanner.pixel_mm] * 2) * 2
    panels = list(map(panel, titles, result[:3] + fdk[:3], [window] * 6, aspects))
    rays = f"{len(frame)} rows (up) x {frame.shape[1]} cells"
    aspect = scanner.row_mm / scanner.cell_mm
    panels += [
        _uncertainty_panel(uncertainty),
        panel(f"One of {scanner.views} views: {rays}", frame[::-1], window_of(frame), aspect),
        _residual_panel(residual[::-1], relative, aspect),
    ]
    save_picture(path, sheet(panels))


def _residual_panel(residual: Floats, relative: float, aspect: float | None = None) -> Image.Image:
    """Rays that were not checked are NaN, and are drawn as 0."""
    if np.isnan(residual).all():
        title = "Residual: more slices are needed for that of this view"
        return panel(title, np.zeros_like(residual), (-1, 1), aspect)
    reach = float(np.nanpercentile(np.abs(residual), 99.5))
    title = f"Residual: {relative:.2%}; it should look like noise"
    title += ". Flat rows are unknown" * bool(np.isnan(residual).any())
    return panel(title, np.nan_to_num(residual), (-reach, reach), aspect)


def _uncertainty_panel(uncertainty: Floats) -> Image.Image:
    meaning = "too few views" if np.isnan(uncertainty).any() else "bright where subsets disagree"
    uncertainty = np.nan_to_num(uncertainty)
    return panel(f"Uncertainty: {meaning}", uncertainty, (0, window_of(uncertainty)[1]))
