"""Slow float64 versions of the kernels, written from their definitions."""

import itertools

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
    return _chords(*ray_lines(scanner), centre_mm, radii_mm)


def _chords(point, direction, centre_mm, radii_mm):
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


def slice_centres_mm(scanner):
    orbit = (scanner.image_slices - 1) / 2 + scanner.center_offset_slices
    return (np.arange(scanner.image_slices) - orbit) * scanner.slice_mm


def cone_lines(scanner):
    """The source of every ray and its unit direction, broadcasting to [rows, views, cells, 3]."""
    source, flat = ray_lines(scanner.in_plane)
    ahead = -source / scanner.source_to_center_mm
    flat = flat * scanner.source_to_detector_mm / (flat * ahead).sum(-1, keepdims=True)
    orbit = (scanner.detector_rows - 1) / 2 + scanner.center_offset_rows
    rows_mm = (np.arange(scanner.detector_rows) - orbit)[:, None, None] * scanner.row_mm
    direction = np.stack(np.broadcast_arrays(flat[..., 0], flat[..., 1], rows_mm), -1)
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    return np.pad(source, [(0, 0), (0, 0), (0, 1)]), direction


def ellipsoid_projections(scanner, centre_mm, radii_mm):
    """The exact chord lengths of a cone beam through an ellipsoid with axes along x, y and z."""
    return _chords(*cone_lines(scanner), centre_mm, radii_mm)


def dome_projections(scanner, centre_mm, radii_mm):
    """The exact integrals of 1 - r² inside the ellipsoid, where r is 1 on its surface."""
    chords = ellipsoid_projections(scanner, centre_mm, radii_mm)
    return chords**3 / 6 * ((cone_lines(scanner)[1] / radii_mm) ** 2).sum(-1)


def dome_volume(scanner, centre_mm, radii_mm):
    axes = (*pixel_centres_mm(scanner), slice_centres_mm(scanner)[:, None, None])
    places = zip(axes, centre_mm, radii_mm, strict=True)
    return np.maximum(1 - sum(((at - centre) / radius) ** 2 for at, centre, radius in places), 0)


def ellipsoid_volume(scanner, centre_mm, radii_mm):
    """The same ellipsoid, with each voxel sampled 3 x 3 times in the plane and exactly along z."""
    x, y = pixel_centres_mm(scanner)
    z = slice_centres_mm(scanner)[:, None, None] - centre_mm[2]
    shifts = (np.arange(3) - 1) / 3 * scanner.pixel_mm
    volume = np.zeros(scanner.image_shape)
    for dx, dy in itertools.product(shifts, shifts):
        radius = np.hypot(
            (x + dx - centre_mm[0]) / radii_mm[0], (y + dy - centre_mm[1]) / radii_mm[1]
        )
        top = radii_mm[2] * np.sqrt(np.maximum(1 - radius**2, 0))
        volume += np.clip(z + scanner.slice_mm / 2, -top, top)
        volume -= np.clip(z - scanner.slice_mm / 2, -top, top)
    return volume / (9 * scanner.slice_mm)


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
