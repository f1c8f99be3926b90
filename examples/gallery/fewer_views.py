"""
Fewer views
===========

FBP draws more streaks as the views thin out. The network keeps the shapes, and loses fine detail.
"""

import matplotlib.pyplot as plt
import numpy as np

import ihqsp

rng = np.random.default_rng(0)
y, x = np.indices((256, 256)) - 127.5
part = 0.02 * (np.hypot(x, y) < 110)
for turn, radius in enumerate((24, 18, 13, 9, 6, 4, 3, 2)):
    part[np.hypot(x - 70 * np.cos(0.8 * turn), y - 70 * np.sin(0.8 * turn)) < radius] = 0.008

figure, axes = plt.subplots(2, 3, figsize=(9, 6), layout="constrained")
for column, views in zip(axes.T, (90, 45, 20), strict=True):
    scanner = ihqsp.Scanner(beam="parallel", views=views, detector_cells=256, cell_mm=0.5)
    sinogram = ihqsp.Projector(scanner).forward(part) + rng.normal(0, 0.01, (views, 256))
    for axis, method in zip(column, ("fbp", "net"), strict=True):
        axis.imshow(ihqsp.Reconstructor(scanner, method)(sinogram), "gray", vmin=0, vmax=0.03)
        axis.set(title=f"{method}, {views} views", xticks=[], yticks=[])
plt.show()
