import numpy as np
from ihqsp import Reconstructor, Scanner

scanner = Scanner.paper(views=90)
image, profile = Reconstructor(scanner).profile(np.ones(scanner.sinogram_shape))
print(profile)  # the table
print(profile.steps["stage1/cg"], profile.total_s)  # seconds
profile.save("trace.json")
