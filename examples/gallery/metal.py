"""
Metal
=====

Two steel pins starve their rays of photons. With `metal`, those rays are left out.
"""

import matplotlib.pyplot as plt
import numpy as np

import ihqsp

scanner = ihqsp.Scanner(beam="parallel", views=90, detector_cells=192, cell_mm=0.5)
y, x = np.indices(scanner.image_shape) - 95.5
part = 0.02 * (np.hypot(x, 1.2 * y) < 85) + 0.004 * (np.hypot(x, y - 25) < 12)
part[np.hypot(np.abs(x) - 35, y) < 7] = 1.2
transmission = np.exp(-ihqsp.Projector(scanner).forward(part))
counts = np.random.default_rng(0).poisson(1e5 * (transmission + 2e-3)).astype(np.float32)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, options in zip(axes, ({"method": "fbp"}, {}, {"metal": True}), strict=True):
    result = ihqsp.reconstruct(counts, scanner=scanner, flat=1.002e5, **options)
    axis.imshow(result.image, "gray", vmin=0.01, vmax=0.03)
    axis.set(title=str(options or "the defaults"), xticks=[], yticks=[])
plt.show()
