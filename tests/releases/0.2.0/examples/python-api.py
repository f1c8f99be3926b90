import numpy as np
import ihqsp

made = ihqsp.Scanner(beam="parallel", views=120, detector_cells=128, center_offset_cells=3)
block = np.zeros((3, 128, 128))
block[:, 40:80, 50:90] = 0.02
np.save("scan.npy", 10_000 * np.exp(-ihqsp.Projector(made).forward(block)))  # raw counts

options = dict(scanner={"beam": "parallel", "cell_mm": 1}, intensity=True, center="auto", every=3)
result = ihqsp.reconstruct("scan.npy", **options)
print(*result.messages, sep="\n")  # the axis that it found, and each repair
assert abs(result.image[1, 50:70, 60:80].mean() - 0.02) < 1e-3
result.save("volume.nii", slice_spacing=1)

with ihqsp.open_scan("scan.npy", **options) as scan:  # reads only what is indexed
    image = scan.crop(ihqsp.Reconstructor(scan.scanner)(scan[len(scan) // 2]))

import numpy as np
from ihqsp import Projector, Reconstructor, Scanner, SolverOptions

scanner = Scanner(beam="parallel", views=40, detector_cells=128, cell_mm=0.5)
sinogram = Projector(scanner).forward(np.pad(np.full((40, 40), 0.02), 44))

for image in Reconstructor(scanner).stream(sinogram for _ in range(3)):
    assert abs(image[54:74, 54:74].mean() - 0.02) < 1e-3

classical = Reconstructor(scanner, "ihqsp-cg", solver=SolverOptions(p=0.5, max_iterations=20))
images = classical(np.stack([sinogram, sinogram]))

import numpy as np
from ihqsp import Projector, Reconstructor, Scanner

distances = dict(source_to_center_mm=200, source_to_detector_mm=400)
cone = Scanner(
    beam="cone-flat", **distances, views=30, detector_rows=24, detector_cells=48, cell_mm=2
)
block = np.zeros(cone.image_shape)  # 24 x 48 x 48 voxels of 1 mm
block[6:18, 14:34, 14:34] = 0.02
volume = Reconstructor(cone)(Projector(cone).forward(block))
assert abs(volume[9:15, 18:30, 18:30].mean() - 0.02) < 1e-3
