import numpy as np
from ihqsp import Projector, Reconstructor, Scanner

scanner = Scanner.paper(views=90)
disc = 0.02 * (np.hypot(*np.indices(scanner.image_shape) - 255.5) < 200)
sinogram = Projector(scanner).forward(disc)
image = Reconstructor(scanner)(sinogram)  # attenuation per mm
