import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import onnx
import pytest

from ihqsp import InputError, Projector, Reconstructor, Scanner, SolverOptions
from ihqsp.engine.graph import FORMAT_VERSION, VERSION_KEY, set_metadata
from ihqsp.runtime.methods import METHODS, model_path
from ihqsp.runtime.methods.ihqsp_cg import DEFAULTS, ClassicalSolver
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.simulate import scan_phantom
from tests.engine import reference
from tests.engine.reference import relative_error
from tests.small_scan import ROOT

FAN = {"source_to_center_mm": 600, "source_to_detector_mm": 900, "cell_mm": 6}
SCANNER = Scanner(**FAN, views=24, detector_cells=144, image_size=97)
ITERATIVE = [method for method in METHODS if method != "fbp"]
# For p < 1 the prox jumps, so a last bit can flip a coefficient, and inertia spreads the flip.
ROUNDING = {"ihqsp-cg": 2e-2}


@pytest.fixture(scope="module")
def scan():
    return scan_phantom("body", SCANNER, "low-dose", np.random.default_rng(0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("beam", ["fan-flat", "fan-curved", "parallel"])
def test_returns_the_value_inside_a_uniform_disc(method, beam):
    fields = {"cell_mm": 4} if beam == "parallel" else FAN
    scanner = Scanner(beam=beam, **fields, views=60, detector_cells=140, image_size=101)
    sinogram = 0.02 * reference.ellipse_sinogram(scanner, (30, -20), (120, 120))
    image = Reconstructor(scanner, method)(sinogram)
    x, y = reference.pixel_centres_mm(scanner)
    assert image.dtype == np.float32
    assert image[np.hypot(x - 30, y + 20) < 100].mean() == pytest.approx(0.02, rel=0.003)


@pytest.mark.parametrize("method", METHODS)
def test_zeros_give_zeros_and_slices_are_independent(method, scan):
    sinogram = scan[0]
    reconstruct = Reconstructor(SCANNER, method)
    images = reconstruct(np.stack([sinogram[::-1] * 1e4, sinogram * 0, sinogram]))
    assert not images[1].any()
    assert np.array_equal(images[2], reconstruct(sinogram))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [2.0**-60, 3.7, 2.0**60])
def test_the_image_scales_with_the_sinogram(method, factor, scan):
    reconstruct = Reconstructor(SCANNER, method)
    assert relative_error(reconstruct(scan[0] * factor) / factor, reconstruct(scan[0])) <= (
        ROUNDING.get(method, 2e-3) if factor == 3.7 else 0
    )


@pytest.mark.parametrize("method", ["net", "ihqsp-cg"])
def test_the_unit_of_length_does_not_matter(method, scan):
    in_metres = Scanner(
        **{name: mm / 1000 for name, mm in FAN.items()}, views=24, detector_cells=144, image_size=97
    )
    expected = Reconstructor(SCANNER, method)(scan[0])
    assert relative_error(
        Reconstructor(in_metres, method)(scan[0]) / 1000, expected
    ) < ROUNDING.get(method, 2e-3)


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_higher_strength_is_smoother(method, scan):
    images = [Reconstructor(SCANNER, method, strength=value)(scan[0]) for value in (0.4, 1, 3)]
    sharp, usual, smooth = (abs(np.diff(image)).mean() for image in images)
    assert sharp > usual > smooth


def test_threads_change_nothing(scan):
    stack = [scan[0] * gain for gain in (1, 2, 3, 5)]
    expected = [Reconstructor(SCANNER, threads=1)(one) for one in stack]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(Reconstructor(SCANNER, threads=2), stack)), expected)


def test_the_classical_solver_stops_by_its_rule(scan):
    def changes(**options):
        solver = ClassicalSolver(Projector(SCANNER), DEFAULTS, MethodOptions(threads=1, **options))
        iterates = list(solver.iterates(scan[0]))
        assert iterates[-1].change == pytest.approx(
            relative_error(iterates[-1].image, iterates[-2].image), rel=1e-3
        )
        return [iterate.change for iterate in iterates]

    *earlier, last = changes(tolerance=5e-3)
    assert min(earlier) > 5e-3 >= last
    assert len(changes(tolerance=0, max_iterations=4)) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "unet"}, "net, net-fast, net-lite"),
        ({"backend": "gpu"}, "cuda, tensorrt"),
        ({"threads": 0}, "threads"),
        ({"strength": float("nan")}, "strength"),
        ({"method": "fbp", "strength": 2}, "no strength"),
        ({"method": "fbp", "model": "a.onnx"}, "no model"),
        ({"method": "hqs-cg", "backend": "cuda"}, "CPU only"),
        ({"solver": SolverOptions(p=0.5)}, "no solver options"),
        ({"model": "missing.onnx"}, "cannot read"),
    ],
)
def test_refuses_options_that_it_would_ignore(options, message):
    with pytest.raises(InputError, match=message):
        Reconstructor(SCANNER, **options)


@pytest.mark.parametrize("options", [{"p": 0}, {"beta": 0.7}, {"gamma": 0}, {"max_iterations": 0}])
def test_refuses_solver_options_out_of_range(options):
    with pytest.raises(InputError, match=next(iter(options))):
        SolverOptions(**options)


def newer(data):
    model = onnx.load_from_string(data)
    set_metadata(model, {VERSION_KEY: str(FORMAT_VERSION + 1)})
    return model.SerializeToString()


def flipped_bit(data):
    weights = max(onnx.load_from_string(data).graph.initializer, key=lambda t: t.ByteSize())
    place = data.index(weights.raw_data) + 100
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


def changed_node(data):
    assert b"\x03Sub" in data
    return data.replace(b"\x03Sub", b"\x03Add", 1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not an ihqsp model"),
        (lambda data: data[: len(data) // 2], "corrupt"),
        (newer, "upgrade ihqsp"),
        (flipped_bit, "checksum"),
        (changed_node, "checksum"),
    ],
)
def test_refuses_a_damaged_or_newer_model(damage, message, tmp_path):
    path = tmp_path / "model.onnx"
    path.write_bytes(damage(model_path("net").read_bytes()))
    with pytest.raises(InputError, match=message):
        Reconstructor(SCANNER, model=path)


def test_warns_of_an_object_wider_than_the_image(scan, recwarn):
    Reconstructor(SCANNER)(scan[0])
    assert not recwarn
    with pytest.warns(UserWarning, match="raise image_size"):
        Reconstructor(SCANNER.replace(image_size=50))(scan[0])


def run_python(program):
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)


def test_one_thread_starts_no_other():
    result = run_python("""
import os, numpy as np
from ihqsp.engine.backends import ort
from ihqsp import Reconstructor, Scanner
scanner = Scanner(beam="parallel", views=24, detector_cells=100)
before = len(os.listdir("/proc/self/task"))
Reconstructor(scanner, threads=1, backend="cpu")(np.zeros((24, 100)))
print(len(os.listdir("/proc/self/task")) - before)
""")
    assert result.stdout == "0\n", result.stderr


def test_a_graph_that_runs_out_of_memory_says_so():
    result = run_python("""
import resource, numpy as np
from ihqsp import Reconstructor, Scanner
scanner = Scanner(beam="parallel", views=4, detector_cells=2048)
reconstruct = Reconstructor(scanner, threads=1, backend="cpu")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 60_000_000,) * 2)
reconstruct(np.zeros((4, 2048)))
""")
    assert "\nMemoryError: [ONNXRuntimeError]" in result.stderr


def test_a_cone_beam_has_the_same_bits_under_a_limit_on_addresses():
    """Such a limit changes where the runtime takes its memory from."""
    result = run_python(f"""
import resource, numpy as np
from ihqsp import Reconstructor, Scanner
scanner = Scanner.load("{ROOT}/examples/c/cone.toml")
scan = np.random.default_rng(0).random(scanner.sinogram_shape)
first = Reconstructor(scanner, backend="cpu", warn=False)
volume = first(scan)
kept, other = volume.copy(), first(2 * scan)
resource.setrlimit(resource.RLIMIT_AS, (2**40, -1))
limited = Reconstructor(scanner, backend="cpu", warn=False)(scan)
print(np.array_equal(volume, kept), np.array_equal(limited, kept), np.array_equal(other, kept))
""")
    assert result.stdout == "True True False\n", result.stderr


@pytest.mark.parametrize("method", ["fbp", "hqs-cg"])
def test_a_pickled_reconstructor_keeps_its_options(scan, method):
    options = {"strength": 2, "solver": SolverOptions(max_iterations=2)} if method != "fbp" else {}
    original = Reconstructor(SCANNER, method, threads=1, **options)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(original))(scan[0]), original(scan[0]))


def test_its_own_model_travels_into_a_spawned_pool(scan, tmp_path):
    model = tmp_path / "own.onnx"
    model.write_bytes(model_path("net-lite").read_bytes())
    original = Reconstructor(SCANNER, "net", model=model, threads=1)
    model.unlink()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(pool.submit(original, scan[0]).result(), original(scan[0]))
