import numpy as np
import pytest

from ihqsp.engine.graph import bind, load_model
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.simulate import scan_image
from ihqsp.runtime.simulate.phantoms import body, shepp_logan
from tests.calibration.scanners import SCANNER


@pytest.fixture(scope="session")
def model():
    return bind(load_model(model_path("net")), SCANNER)


@pytest.fixture(scope="session")
def scans():
    """Six different objects: their sinograms, and their true images."""
    size, rng = SCANNER.image_size, np.random.default_rng(0)
    chest, head = body(2 * size), shepp_logan(2 * size)
    fine = np.stack([chest, head.T, head, chest.T, chest[::-1, ::-1], head[::-1]])
    sinograms = np.stack([scan_image(image, SCANNER, "mixed", rng) for image in fine])
    return sinograms, fine.reshape(-1, size, 2, size, 2).mean((2, 4))
