import numpy as np
from ihqsp import Projector, Reconstructor, Scanner

scanner = Scanner.paper(views=90)  # or Scanner(**fields), Scanner.load(path)
disc = 0.02 * (np.hypot(*np.indices(scanner.image_shape) - 255.5) < 200)
sinogram = Projector(scanner).forward(disc)
image = Reconstructor(scanner, method="net")(sinogram)  # attenuation per mm
