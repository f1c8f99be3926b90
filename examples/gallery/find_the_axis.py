"""
Find the axis
=============

A sweep shows what a wrong axis does. The residual is least at the true one, cell 66.5.
"""

import matplotlib.pyplot as plt
import numpy as np

import ihqsp

true = ihqsp.Scanner(beam="parallel", views=60, detector_cells=128, center_offset_cells=3)
part = np.pad(np.full((60, 70), 0.01), [(30, 38), (29, 29)])
part[50:58, 45:53] = part[70:74, 70:90] = 0.025
sinogram = ihqsp.Projector(true).forward(part)

sweep = ihqsp.reconstruct(sinogram, scanner="parallel", sweep="center=62.5:68.5:2")
figure, axes = plt.subplots(1, 4, figsize=(10, 3), layout="constrained")
for axis, (caption, result) in zip(axes, sweep.results.items(), strict=True):
    axis.imshow(result.image, "gray", vmin=0, vmax=0.025)
    axis.set(title=f"{caption}: {result.residual:.1%}", xticks=[], yticks=[])
plt.show()
print(*ihqsp.reconstruct(sinogram, scanner="parallel", center="auto").messages, sep="\n")
