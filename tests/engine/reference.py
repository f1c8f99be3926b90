"""Slow float64 versions of the kernels, written from their definitions."""

import numpy as np

FILTERS = np.array([[1, 2, 1], [np.sqrt(2), 0, -np.sqrt(2)], [-1, 2, -1]]) / 4
BANDS = [(i, j) for i in range(3) for j in range(3)][1:]


def ray_lines(scanner):
    """A point on every ray and its unit direction, each [views, cells, 2], in mm."""
    angles = np.deg2rad(scanner.view_angles_deg)[:, None, None]
    along = np.concatenate([np.cos(angles), np.sin(angles)], -1)
    ahead = np.concatenate([-np.sin(angles), np.cos(angles)], -1)
    axis = (scanner.detector_cells - 1) / 2 + scanner.center_offset_cells
    cells_mm = (np.arange(scanner.detector_cells) - axis)[None, :, None] * scanner.cell_mm
    if scanner.beam == "parallel":
        return np.broadcast_arrays(cells_mm * along, ahead)
    if scanner.beam == "fan-flat":
        direction = scanner.source_to_detector_mm * ahead + cells_mm * along
    else:
        fan = cells_mm / scanner.source_to_detector_mm
        direction = np.cos(fan) * ahead + np.sin(fan) * along
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    return np.broadcast_arrays(-scanner.source_to_center_mm * ahead, direction)


def pixel_centres_mm(scanner):
    steps = (np.arange(scanner.image_size) - (scanner.image_size - 1) / 2) * scanner.pixel_mm
    return np.meshgrid(steps, -steps)


def system_matrix(scanner):
    """Joseph's weights: a tent in the distance from the pixel's centre to the ray."""
    point, direction = (one.reshape(-1, 1, 2) for one in ray_lines(scanner))
    x, y = (one.ravel() for one in pixel_centres_mm(scanner))
    distance = abs(
        (x - point[..., 0]) * direction[..., 1] - (y - point[..., 1]) * direction[..., 0]
    )
    stretch = 1 / abs(direction).max(-1)
    return scanner.pixel_mm * stretch * np.maximum(0, 1 - stretch * distance / scanner.pixel_mm)


def ellipse_sinogram(scanner, centre_mm, radii_mm):
    """The exact chord lengths through an ellipse with axes along x and y."""
    point, direction = ray_lines(scanner)
    point, direction = (point - centre_mm) / radii_mm, direction / radii_mm
    a, b, c = (direction**2).sum(-1), (point * direction).sum(-1), (point**2).sum(-1) - 1
    return 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a


def ellipse_image(scanner, centre_mm, radii_mm):
    """The same ellipse, with each pixel sampled 4 x 4 times."""
    x, y = pixel_centres_mm(scanner)
    shifts = (np.arange(4) - 1.5) / 4 * scanner.pixel_mm
    return np.mean(
        [
            np.hypot((x + dx - centre_mm[0]) / radii_mm[0], (y + dy - centre_mm[1]) / radii_mm[1])
            < 1
            for dx in shifts
            for dy in shifts
        ],
        axis=0,
    )


def _filter(image, i, j, sign):
    return sum(
        FILTERS[i, a] * FILTERS[j, b] * np.roll(image, (sign * (1 - a), sign * (1 - b)), (0, 1))
        for a in range(3)
        for b in range(3)
    )


def framelet(image):
    return np.stack([_filter(image, i, j, 1) for i, j in BANDS])


def framelet_adjoint(bands):
    return sum(_filter(band, i, j, -1) for band, (i, j) in zip(bands, BANDS, strict=True))


def relative_error(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)
