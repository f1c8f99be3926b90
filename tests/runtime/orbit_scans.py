"""Small scans of one lopsided part, on any orbit."""

import numpy as np

import ihqsp
from ihqsp import Scanner
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, draw, project

CIRCLE = Scanner(
    beam="cone-flat", source_to_center_mm=150, source_to_detector_mm=225, views=36,
    detector_cells=56, detector_rows=56, cell_mm=1.5, image_size=48, image_slices=40,
)  # fmt: skip
HELIX = CIRCLE.replace(views=144, arc_deg=1440, detector_rows=14, feed_mm_per_turn=12)
STACKED = CIRCLE.replace(
    views=72, arc_deg=720, detector_rows=32, heights_mm=np.repeat([-10, 10], 36)
)
TILTED = CIRCLE.replace(tilt_deg=20, detector_rows=64)
PART = [
    Ellipsoid(0.03, (0, 0, 0), (0.8, 0.65, 0.8), 20),
    Ellipsoid(-0.02, (0.3, 0.1, 0.3), (0.2, 0.25, 0.3)),
    Ellipsoid(0.03, (-0.35, -0.2, -0.35), (0.2, 0.12, 0.2), 40, 30),
    Ellipsoid(0.03, (-0.2, 0.35, 0.05), (0.1, 0.1, 0.15)),
]
TRUTH = draw(PART, 40, 48)


def scan_of(scanner, shapes=PART):
    clean = project(shapes, scanner)
    return clean + np.random.default_rng(0).normal(0, 0.003, clean.shape).astype(np.float32)


def run(data, scanner=None, method="net-lite", **options):
    return ihqsp.reconstruct(
        data, scanner=scanner, method=method, progress=lambda *_: None, **options
    )


def psnr_db(volume, truth=TRUTH):
    return 10 * np.log10(truth.max() ** 2 / np.mean((volume - truth) ** 2))


def warnings_of(result):
    return {message.code for message in result.messages if message.is_warning}
