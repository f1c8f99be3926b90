"""BM3D (Dabov, Foi, Katkovnik and Egiazarian 2007) on the FBP image."""

import numpy as np

from experiments.study import Reconstruct
from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner

START = {"sigma_at_90_views": 0.1}


def for_views(views: int, sigma_at_90_views: float) -> Reconstruct:
    import bm3d  # free only for non-commercial use, so no extra installs it

    projector, profile = Projector(Scanner.paper(views), 1), bm3d.BM3DProfile()
    profile.num_threads = 1
    # Noise falls with the root of the views, and streaks with their number.
    sigma = sigma_at_90_views * (90 / views) ** 0.75

    def reconstruct(sinogram: Floats) -> Floats:
        return np.asarray(bm3d.bm3d(projector.fbp(sinogram), sigma, profile), np.float32)

    return reconstruct
