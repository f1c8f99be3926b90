"""
A helix
=======

One field turns a cone beam's circle into a helix, which covers an object longer than the detector.
"""

import matplotlib.pyplot as plt
import numpy as np

import ihqsp

scanner = ihqsp.Scanner(
    beam="cone-flat",
    source_to_center_mm=300,
    source_to_detector_mm=450,
    cell_mm=1.5,
    detector_cells=64,
    detector_rows=24,
    views=150,
    arc_deg=5 * 360,
    feed_mm_per_turn=20,
)
z, y, x = np.indices(scanner.image_shape) - np.reshape([49.5, 31.5, 31.5], (3, 1, 1, 1))
screw = 0.02 * (np.hypot(x, y) < 20 + 4 * np.sin(np.arctan2(y, x) + z / 3)) * (np.abs(z) < 40)
projections = ihqsp.Projector(scanner).forward(screw)
projections += np.random.default_rng(0).normal(0, 0.01, projections.shape)

figure, axes = plt.subplots(1, 2, figsize=(6, 4.6), layout="constrained")
for axis, method in zip(axes, ("fbp", "net"), strict=True):
    volume = ihqsp.reconstruct(projections, scanner=scanner, method=method).image
    axis.imshow(volume[:, 32], "gray", vmin=0, vmax=0.03, origin="lower")
    axis.set(title=method, xticks=[], yticks=[])
plt.show()
