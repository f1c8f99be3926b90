"""How `make test-gpu` takes times on a GPU, and the projectors that it times beside ours."""

import statistics
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ihqsp.engine.scanner import Scanner

WARM_UPS = 3
FEWEST_RUNS, MOST_RUNS, ENOUGH_MS = 5, 100, 500
PROFILED_RUNS = 5
Work = Callable[[], object]


def call_ms(work: Work) -> float:
    """The median time between two CUDA events, from an idle GPU to the end of the work."""
    for _ in range(WARM_UPS):
        work()
    times_ms: list[float] = []
    while len(times_ms) < FEWEST_RUNS or (len(times_ms) < MOST_RUNS and sum(times_ms) < ENOUGH_MS):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda.synchronize()
        start.record()
        work()
        torch.cuda.synchronize()  # the work may be on streams of its own
        end.record()
        end.synchronize()
        times_ms.append(start.elapsed_time(end))
    return statistics.median(times_ms)


def kernels_ms(work: Work) -> Counter[str]:
    """The mean time of one call in each kernel, without copies, waits, allocations and Python.

    The profiler sees every library's kernels. It slows later calls, so take `call_ms` first.
    """
    work()
    torch.cuda.synchronize()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        for _ in range(PROFILED_RUNS):
            work()
        torch.cuda.synchronize()
    times_ms = Counter[str]()
    for event in profile.events():
        is_on_gpu = event.device_type == torch.autograd.DeviceType.CUDA
        if is_on_gpu and not event.name.startswith(("Memcpy", "Memset")):
            times_ms[event.name] += event.time_range.elapsed_us() / 1000 / PROFILED_RUNS
    return times_ms


def _centred(count: int, pitch_mm: float, offset: float, device: torch.device) -> Tensor:
    return (torch.arange(count, device=device) - (count - 1) / 2 - offset) * pitch_mm


class PlainProjector:
    """A flat fan or a cone as one would write it in PyTorch: `grid_sample` along each ray.

    Like the other projectors here, it takes and gives [slices or rows, 1, ., .].
    """

    def __init__(self, scanner: Scanner, device: torch.device) -> None:
        self._scanner, size = scanner, scanner.image_size
        source_mm, length_mm = scanner.source_to_center_mm or 0, scanner.source_to_detector_mm or 0
        half_mm = size * scanner.pixel_mm / 2
        depths_mm = _centred(round(size * 2**0.5), scanner.pixel_mm, 0, device)  # past the axis
        shares = (source_mm + depths_mm) / length_mm  # of the way to the detector
        cells = scanner.detector_cells, scanner.cell_mm, scanner.center_offset_cells
        cells_mm = _centred(*cells, device)
        angles = torch.tensor(np.deg2rad(scanner.view_angles_deg), device=device).float()
        cos, sin = angles.cos()[:, None, None], angles.sin()[:, None, None]
        across_mm = cells_mm[:, None] * shares
        x_mm, y_mm = across_mm * cos - depths_mm * sin, across_mm * sin + depths_mm * cos
        self._grid = torch.stack([x_mm, -y_mm], -1) / half_mm  # [views, cells, samples, 2]
        rows_mm = torch.zeros(1, device=device)
        if scanner.is_cone:
            rows = scanner.detector_rows, scanner.row_mm, scanner.center_offset_rows
            rows_mm = _centred(*rows, device)
            slices = rows_mm[:, None] * shares / scanner.slice_mm + scanner.center_offset_slices
            self._heights = slices / (scanner.image_slices / 2)  # [rows, samples]
        slants = (length_mm**2 + cells_mm**2 + rows_mm[:, None] ** 2).sqrt() / length_mm
        self._steps_mm = scanner.pixel_mm * slants[:, None, None]

    def _sums(self, images: Tensor, views: slice) -> Tensor:
        grid = self._grid[views]
        if not self._scanner.is_cone:  # the slices as channels, so that they share their weights
            flat = grid.flatten(0, 1)[None]
            samples = grid_sample(images.transpose(0, 1), flat, align_corners=False)
            return samples.sum(-1).reshape(len(images), 1, *grid.shape[:2]) * self._steps_mm
        heights = self._heights[:, None, :, None].expand(-1, grid.shape[1], -1, -1)
        points = torch.cat([grid.expand(len(heights), -1, -1, -1), heights], -1)
        samples = grid_sample(images.transpose(0, 1)[None], points[None], align_corners=False)
        return samples[0, 0].sum(-1)[:, None, None] * self._steps_mm

    def _groups(self) -> list[slice]:
        """A cone's samples fit in memory only for a view at a time."""
        views = range(self._scanner.views)
        return [slice(view, view + 1) for view in views] if self._scanner.is_cone else [slice(None)]

    def forward(self, images: Tensor) -> Tensor:
        return torch.cat([self._sums(images, views) for views in self._groups()], 2)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        """By autograd, so it includes a forward pass."""
        slices, size = self._scanner.image_slices or len(sinograms), self._scanner.image_size
        images = sinograms.new_zeros((slices, 1, size, size), requires_grad=True)
        for views in self._groups():
            self._sums(images, views).backward(sinograms[:, :, views])
        assert images.grad is not None
        return images.grad


def astra_geometries(scanner: Scanner) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the rays and of the image, for a flat fan or a cone with no offsets."""
    import astra

    source_mm, length_mm = scanner.source_to_center_mm or 0, scanner.source_to_detector_mm or 0
    orbit = np.deg2rad(scanner.view_angles_deg), source_mm, length_mm - source_mm
    size, half_mm = scanner.image_size, scanner.image_size * scanner.pixel_mm / 2
    window = (-half_mm, half_mm) * 2
    if not scanner.is_cone:
        rays = astra.create_proj_geom("fanflat", scanner.cell_mm, scanner.detector_cells, *orbit)
        return rays, astra.create_vol_geom(size, size, *window)
    panel = scanner.cell_mm, scanner.row_mm, scanner.detector_rows, scanner.detector_cells
    height_mm = scanner.image_slices * scanner.slice_mm / 2
    grid = astra.create_vol_geom(size, size, scanner.image_slices, *window, -height_mm, height_mm)
    return astra.create_proj_geom("cone", *panel, *orbit), grid


class AstraProjector:
    """ASTRA, straight on the tensors' memory. A cone's volumes have their y axis reversed.

    It has no call for a stack of fans, and takes one slice after another.
    """

    def __init__(self, scanner: Scanner, device: torch.device) -> None:
        import astra

        flat_kind = "cuda" if device.type == "cuda" else "strip_fanflat"
        kind = "cuda3d" if scanner.is_cone else flat_kind
        self._id = astra.create_projector(kind, *astra_geometries(scanner))
        self._scanner, self._calls = (
            scanner,
            astra.projector3d if scanner.is_cone else astra.projector,
        )

    def _apply(self, call: Callable[..., object], values: Tensor, shape: tuple[int, ...]) -> Tensor:
        # Its streams wait for PyTorch's default one, and it waits for them before it returns.
        scans = values.transpose(0, 1) if self._scanner.is_cone else values[:, 0]
        results = values.new_empty((len(scans), *shape))
        for scan, result in zip(scans, results, strict=True):
            call(self._id, scan, out=result)
        return results.reshape(-1, 1, *shape[-2:])

    def forward(self, images: Tensor) -> Tensor:
        return self._apply(self._calls.direct_FP, images, self._scanner.sinogram_shape)

    def adjoint(self, sinograms: Tensor) -> Tensor:
        return self._apply(self._calls.direct_BP, sinograms, self._scanner.image_shape)
