import numpy as np
from ihqsp import Projector, Reconstructor, Scanner

scanner = Scanner.paper(views=90)
sinogram = Projector(scanner).forward(np.pad(np.full((256, 256), 0.02), 128))
image, profile = Reconstructor(scanner).profile(sinogram)
print(profile, profile.steps["stage1/cg"], profile.total_s)  # seconds
profile.save("trace.json")
