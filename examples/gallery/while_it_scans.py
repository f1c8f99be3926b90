"""
While it scans
==============

An `Acquisition` takes each frame as it arrives, and previews the views so far.
"""

import matplotlib.pyplot as plt
import numpy as np

import ihqsp

scanner = ihqsp.Scanner(beam="parallel", views=60, detector_cells=160, cell_mm=0.5)
y, x = np.indices(scanner.image_shape) - 79.5
gear = (
    0.02 * (np.hypot(x, y) < 58 + 8 * np.sign(np.sin(9 * np.arctan2(y, x)))) * (x**2 + y**2 > 300)
)
frames = np.random.default_rng(0).poisson(2e4 * np.exp(-ihqsp.Projector(scanner).forward(gear)))

images = {}
with ihqsp.Acquisition(scanner, flat=2e4) as live:
    for view, frame in enumerate(frames):
        live.add(frame, view=view)
        if view % 20 == 19:
            images[f"preview of {view + 1} views"] = live.preview()
    images["result"] = live.finish().image

figure, axes = plt.subplots(1, 4, figsize=(10, 3), layout="constrained")
for axis, (title, image) in zip(axes, images.items(), strict=True):
    axis.imshow(image, "gray", vmin=0, vmax=0.03)
    axis.set(title=title, xticks=[], yticks=[])
plt.show()
