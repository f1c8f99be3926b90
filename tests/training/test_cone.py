import numpy as np
import pytest
import torch

from ihqsp import Projector, Reconstructor
from ihqsp.engine.graph import load_model
from ihqsp.export import build
from ihqsp.runtime.methods import LEARNED_METHODS
from ihqsp.training import train
from ihqsp.training.architecture import Architecture
from ihqsp.training.config import Config, Phase
from ihqsp.training.model import IHQSpNet
from ihqsp.training.ops import Operators
from ihqsp.training.simulation.samples import Setting, line_integrals
from ihqsp.training.simulation.slabs import draw_slab_setting, scan_slab
from ihqsp.training.weights import load_weights, read_weights, shipped_weights
from tests.engine.reference import relative_error
from tests.runtime.test_cone_methods import CONE, PROJECTIONS, sample

HU = np.rint(sample(30) / 0.02 * 1000 - 1000).astype(np.int16)


@torch.no_grad()
def in_pytorch(model, fused=True):
    return model(torch.from_numpy(PROJECTIONS), Operators(CONE, fused=fused)).numpy()


@pytest.mark.parametrize("method", LEARNED_METHODS)
def test_the_shipped_graph_is_the_shipped_weights(method):
    expected = in_pytorch(load_weights(shipped_weights(method, True)))
    assert relative_error(Reconstructor(CONE, method, warn=False)(PROJECTIONS), expected) < 1e-3


def test_the_solve_that_is_trained_is_the_one_that_runs():
    model = IHQSpNet(Architecture(cone=True, widths=(8,), stages=1, cg_iterations=4)).eval()
    assert relative_error(in_pytorch(model, fused=False), in_pytorch(model)) < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_the_truth_explains_the_slab(seed):
    phase = Phase(kind="patches", steps=1, small_share=1, slab_slices=8)
    config = Config(phases=[phase], vary_scanner=True, shapes_share=0.6, flawed_share=0.5)
    rng = np.random.default_rng(seed)
    setting = draw_slab_setting(CONE, config, phase, rng)
    scanner, _, clean, truth, *_ = scan_slab([HU], config, phase, rng, setting)
    assert relative_error(Projector(scanner, 1).forward(truth), clean) < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_a_solid_has_edges_within_its_voxels(seed):
    def error_of_whole_voxels(**options):
        phase = Phase(kind="patches", steps=1, **options)
        setting, rng = (
            Setting(CONE, is_clinical=True, is_patient=False),
            np.random.default_rng(seed),
        )
        _, _, clean, truth, *_ = scan_slab([HU], Config(phases=[phase]), phase, rng, setting)
        return relative_error(line_integrals(truth, CONE), clean)

    assert error_of_whole_voxels(solid_fineness=1) < 1e-6
    assert 0.003 < error_of_whole_voxels() < 0.15


def test_train_export_and_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    for patient in range(2):
        np.savez(f"data/{patient}.npz", hu=np.roll(HU, patient, 1))
    CONE.save("cone.toml")
    (tmp_path / "c.toml").write_text(
        "validation_scans = 1\n[architecture]\nwidths = [8]\nstages = 2\ncg_iterations = 2\n"
        '[[phases]]\nkind = "patches"\nsteps = 20\npatch_size = 32\nbuffered_scans = 3\n'
        '[[phases]]\nkind = "end-to-end"\nsteps = 2\nslab_slices = 4\n'
    )
    flags = "--scanner cone.toml --config c.toml -o w.safetensors --threads 1"
    assert train.main(f"data {flags}".split()) == 0
    assert build.main(["--weights", "w.safetensors", "-o", "plane.onnx"]) == 2
    assert "made for a cone" in capsys.readouterr().err
    assert build.main(["--weights", "w.safetensors", "--scanner", "cone.toml", "-o", "m.onnx"]) == 0
    assert [node.op_type for node in load_model("m.onnx").graph.node].count("Scan") == 2
    actual = Reconstructor(CONE, model="m.onnx", warn=False)(PROJECTIONS)
    assert relative_error(actual, in_pytorch(load_weights("w.safetensors"))) < 1e-4
    (trained, notes, _), (recovered, kept, _) = map(read_weights, ("w.safetensors", "m.onnx"))
    torch.testing.assert_close(recovered.state_dict(), trained.state_dict(), rtol=0, atol=0)
    assert kept == notes and kept["config"]["phases"][1]["slab_slices"] == 4

    np.savez("data/2.npz", hu=HU[:3])
    assert train.main(f"data {flags}".split()) == 2
    assert "contiguous" in capsys.readouterr().err
