"""The filtered model, and a network of the user's own, from training to a reconstruction."""

import numpy as np
import pytest
import torch
from scipy.fft import dct, idct

from ihqsp import InputError, Projector, Reconstructor, Scanner
from ihqsp.engine.geometry.extent import with_views
from ihqsp.export import build
from ihqsp.runtime.commands.main import main
from ihqsp.runtime.simulate import scan_phantom
from ihqsp.training import train
from ihqsp.training.architecture import Architecture
from ihqsp.training.models import new_model
from ihqsp.training.ops import Operators
from ihqsp.training.weights import load_weights, save_weights
from tests.engine.capi.library import Library, Scan
from tests.engine.reference import relative_error
from tests.runtime.cone_scans import cone, projections_of
from tests.small_scan import ROOT

SCANNER = Scanner(beam="parallel", views=20, detector_cells=96, cell_mm=4)
PDNET = ROOT / "examples/own_network/pdnet.py"
SINOGRAM = scan_phantom("body", SCANNER, "mixed", np.random.default_rng(0))[0]
CONFIG = """validation_scans = 1
[architecture]
stages = 2
widths = [4, 8]
{}
[[phases]]
kind = "end-to-end"
steps = 3
learning_rate = 0.05
"""


def test_the_filter_is_the_cosine_transforms():
    ops = Operators(SCANNER)
    gains = np.ones(96)
    gains[: len(ops.constants["frequencies"])] = low = ops.constants["frequencies"] / 4
    assert 10 < len(low) < 96
    found = ops.filter_cells(torch.from_numpy(SINOGRAM), low)
    assert relative_error(found.numpy(), idct(dct(SINOGRAM.astype(float)) * gains)) < 1e-5


@pytest.mark.parametrize("scanner", [SCANNER, cone(views=20, detector_rows=48)])
def test_untrained_filtered_steps_fit_the_data(scanner):
    values = projections_of(scanner) if scanner.is_cone else SINOGRAM[None]
    model = new_model(Architecture(model="filtered", widths=(4,), cone=scanner.is_cone)).eval()
    ops, projector = Operators(scanner), Projector(scanner)
    with torch.no_grad():
        problem, image = model.pose(torch.from_numpy(values)[:, None], ops)
        images = [
            one[:, 0] * problem.unit[:, 0] for one in (image, model.solve(problem, image, ops, 4))
        ]
    before, after = (relative_error(projector.forward(one.numpy()), values) for one in images)
    assert after < before / 5


@pytest.mark.parametrize(("field", "network"), [('model = "filtered"', None), ("", PDNET)])
def test_another_model_trains_exports_and_runs(tmp_path, monkeypatch, field, network):
    monkeypatch.chdir(tmp_path)
    SCANNER.save("s.toml")
    (tmp_path / "c.toml").write_text(CONFIG.format(field))
    flags = ["--scanner", "s.toml", *["--network", str(network)] * bool(network)]
    assert train.main(["--phantoms", "--config", "c.toml", "-o", "w.safetensors", *flags]) == 0
    assert build.main(["--weights", "w.safetensors", "-o", "m.onnx", *flags]) == 0
    with torch.no_grad():
        model = load_weights(tmp_path / "m.onnx", network)
        expected = model(torch.from_numpy(SINOGRAM)[None], Operators(SCANNER))[0].numpy()
    for backend in ("cpu", "torch"):
        found = Reconstructor(SCANNER, model="m.onnx", backend=backend)(SINOGRAM)
        assert relative_error(found, expected) < 1e-3

    # The C API binds the graph anew, with its filter, to the views that came.
    assert main(["bundle", "--scanner", "s.toml", "--model", "m.onnx", "-o", "bundle"]) == 0
    library, views = Library(tmp_path / "bundle/lib"), np.arange(0, SCANNER.views, 2)
    _, handle = library.open(tmp_path / "bundle/model.onnx")
    with Scan(library, handle) as scan:
        found = scan.add_all(SINOGRAM, views).finish()[0]
    library.c.ihqsp_close(handle)
    expected = Reconstructor(with_views(SCANNER, views), model="m.onnx")(SINOGRAM[views])
    assert relative_error(found, expected) < 1e-3


def test_weights_never_choose_the_code_that_runs(tmp_path):
    save_weights(tmp_path / "w.safetensors", new_model(Architecture(model="own"), PDNET))
    with pytest.raises(InputError, match="give it as --network"):
        load_weights(tmp_path / "w.safetensors")
    (tmp_path / "empty.py").write_text("from ihqsp.training.unrolled import Unrolled")
    with pytest.raises(InputError, match="defines 0 subclasses"):
        load_weights(tmp_path / "w.safetensors", tmp_path / "empty.py")
