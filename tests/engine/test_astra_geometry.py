import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from ihqsp.engine.scanner import Scanner
from tests.engine.reference import relative_error
from tests.runtime.scans import image_of, sinogram_of

astra = pytest.importorskip("astra")
ANGLES = np.array([0.1, 0.9, 2.0, 3.7, 5.9])
VOLUME = astra.create_vol_geom(96, 96, -40, 40, -40, 40)


@pytest.mark.parametrize("shift", [None, 3.5])
@pytest.mark.parametrize(
    ("projector", "arguments"),
    [
        ("line", ("parallel", 1.2, 80, ANGLES)),
        ("line_fanflat", ("fanflat", 1.8, 80, ANGLES, 150, 70)),
    ],
)
def test_the_scanner_sees_what_astra_sees(projector, arguments, shift):
    geometry = astra.create_proj_geom(*arguments)
    if shift:
        geometry = astra.geom_postalignment(geometry, shift)
    scanner = Scanner.from_astra(geometry, VOLUME)
    _, expected = astra.create_sino(
        image_of(scanner), astra.create_projector(projector, geometry, VOLUME)
    )
    assert relative_error(sinogram_of(scanner), expected) < 0.03


def test_what_a_scanner_cannot_describe_is_refused():
    fan = astra.create_proj_geom("fanflat", 1, 80, ANGLES, 150, 70)
    wobbling = astra.geom_2vec(fan)
    wobbling["Vectors"][1, :2] *= 1.1
    for arguments, message in [
        ((astra.create_proj_geom("cone", 1, 1, 8, 8, ANGLES, 150, 70),), "not supported"),
        ((fan, astra.create_vol_geom(32, 48)), "as many rows"),
        ((fan, astra.create_vol_geom(32, 32, 0, 32, 0, 32)), "centred"),
        ((wobbling,), "distance changes"),
        ((wobbling | {"Vectors": np.zeros((0, 6))},), "six finite numbers"),
        ((wobbling | {"Vectors": np.zeros((5, 6))},), "are zero"),
        ((astra.create_proj_geom("parallel", 1, 80, np.arange(180.0)),), "look like degrees"),
    ]:
        with pytest.raises(InputError, match=message):
            Scanner.from_astra(*arguments)


def test_golden_angles_that_pass_for_degrees_are_told_the_fix():
    angles = np.arange(93) * np.pi * (np.sqrt(5) - 1) / 2  # the last is 178.6
    with pytest.raises(InputError, match="modulo 2 pi"):
        Scanner.from_astra(astra.create_proj_geom("parallel", 1, 80, angles))
    scanner = Scanner.from_astra(astra.create_proj_geom("parallel", 1, 80, angles % (2 * np.pi)))
    assert scanner.angles_deg[1] == pytest.approx(111.246, abs=1e-3)
