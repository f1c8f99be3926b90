import numpy as np
from ihqsp import Projector, Reconstructor, Scanner, SolverOptions

scanner = Scanner(beam="parallel", views=40, detector_cells=128, cell_mm=0.5)
image = np.zeros(scanner.image_shape)
image[40:80, 50:90] = 0.02  # attenuation per mm
sinogram = Projector(scanner).forward(image)  # [views, cells]

reconstruct = Reconstructor(scanner)  # loads the model once
assert abs(reconstruct(sinogram)[50:70, 60:80].mean() - 0.02) < 1e-3

for result in reconstruct.stream(sinogram * gain for gain in (1, 2, 3)):
    print(result.max())

classical = Reconstructor(scanner, "ihqsp-cg", solver=SolverOptions(p=0.5, max_iterations=20))
images = classical(np.stack([sinogram, sinogram]))  # [slices, size, size]
