import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from experiments import parts, picture
from experiments.__main__ import main
from experiments.classical.tuning import climb
from experiments.learned import trainer
from experiments.learned.primal_dual import Transform
from experiments.learned.recipes import RECIPES
from experiments.learned.scans import draw_scan, operators
from experiments.learned.stages import Stages
from experiments.record import Record, write_figures
from experiments.report import ABLATIONS, tables
from ihqsp import Projector, Scanner
from ihqsp.engine.errors import InputError
from ihqsp.runtime.simulate import psnr_db
from ihqsp.runtime.simulate.phantoms import WATER_PER_MM, body

SLICES = [(body(512) / WATER_PER_MM * 1000 - 1000).astype(np.int16)]


@pytest.mark.parametrize("name", ["fbpnet", "pdnet", "as-written", "no-ray-weights"])
def test_a_network_starts_no_worse_than_fbp_and_has_a_gradient(name):
    torch.manual_seed(0)
    network, rng = RECIPES[name](), np.random.default_rng(0)
    sinogram, truth, ops = draw_scan(SLICES, 128, rng)
    error, fbp_error = ((one - truth).norm() for one in (network(sinogram, ops), ops.fbp(sinogram)))
    assert error <= fbp_error
    error.backward()
    assert sum(one.grad.norm() for one in network.parameters() if one.grad is not None) > 0


@pytest.mark.parametrize("name", [name for name in ABLATIONS if name.startswith(("no-", "meta"))])
def test_an_ablation_changes_the_image_of_the_same_weights(name):
    torch.manual_seed(0)
    ours, changed = RECIPES["ihqsp-net"](), RECIPES[name]()
    for network in ours.model.networks:
        torch.nn.init.normal_(network.tail.weight, std=0.01)
    changed.load_state_dict(ours.state_dict())
    sinogram, truth, ops = draw_scan(SLICES, 64, np.random.default_rng(0))
    sinogram = sinogram + torch.randn_like(sinogram) * (2 * sinogram / sinogram.max()).exp()
    with torch.no_grad():
        assert (ours(sinogram, ops) - changed(sinogram, ops)).norm() > 1e-5 * truth.norm()


def test_the_primal_dual_transform_has_its_adjoint():
    ops = operators(90, 64)
    transform, generator = Transform(ops), torch.Generator().manual_seed(0)
    image = torch.rand(1, 1, 64, 64, generator=generator)
    rays = torch.rand(1, 1, *ops.scanner.sinogram_shape, generator=generator)
    forward, backward = (transform(image) * rays).sum(), (image * transform.adjoint(rays)).sum()
    assert forward.item() == pytest.approx(backward.item(), rel=1e-4)


def test_sparse_coding_beats_fbp():
    cscgr = pytest.importorskip("experiments.classical.cscgr")
    sinogram, truth, ops = draw_scan(SLICES, 64, np.random.default_rng(0))
    filters = np.random.default_rng(0).standard_normal((3, 3, 8), np.float32) / 3
    image = cscgr.for_scanner(filters, ops.scanner, **cscgr.START)(sinogram[0, 0].numpy())
    fbp, truth = ops.fbp(sinogram)[0, 0].numpy(), truth[0, 0].numpy()
    assert psnr_db(image, truth) > psnr_db(fbp, truth) + 3


def test_the_search_climbs_to_the_best_settings():
    def merit(settings):
        return -abs(np.log(settings["a"] / 8)) - abs(np.log(settings["b"] / 0.75))

    assert climb(merit, {"a": 1, "b": 3}, 2) == {"a": 8, "b": 0.75}


@pytest.fixture
def small_steps_of_one_second(monkeypatch):
    steps = []
    monkeypatch.setattr(trainer, "time", SimpleNamespace(process_time=lambda: len(steps)))
    monkeypatch.setattr(trainer, "image_size", lambda *_: steps.append(1) or 64)


def test_training_stops_at_its_budget_and_keeps_its_weights(tmp_path, small_steps_of_one_second):
    first, second = (Stages(widths=(4,), stages=2) for _ in range(2))
    path = tmp_path / "net.safetensors"
    assert trainer.train(first, SLICES, 2, path)["steps"] == 2
    assert trainer.train(second, [], 2, path)["steps"] == 2
    assert all(map(torch.equal, first.parameters(), second.parameters()))


def test_the_seed_chooses_the_training_scans(tmp_path, small_steps_of_one_second):
    def trained(name, seed):
        torch.manual_seed(0)
        trainer.train(network := Stages(widths=(4,), stages=2), SLICES, 2, tmp_path / name, seed)
        return torch.nn.utils.parameters_to_vector(network.parameters())

    first = trained("first", 0)
    assert torch.equal(trained("same", 0), first)
    assert not torch.equal(trained("other", 1), first)


def test_a_record_measures_once_and_refuses_other_settings(tmp_path):
    Record(tmp_path, "part", {"minutes": 1}).get("x", lambda: np.arange(2))
    assert Record(tmp_path, "part", {"minutes": 1}).get("x", pytest.fail) == [0, 1]
    with pytest.raises(InputError, match="other data or minutes"):
        Record(tmp_path, "part", {"minutes": 2})


def test_a_working_file_belongs_to_its_settings(tmp_path):
    def filters(minutes, make):
        return Record(tmp_path, "part", {"minutes": minutes}).array("filters", make)

    assert filters(1, lambda: np.ones(2)).sum() == 2
    assert filters(1, pytest.fail).sum() == 2
    assert filters(2, lambda: np.ones(3)).sum() == 3
    assert not list(tmp_path.glob("*.json")), "nothing was measured"
    for content in b"", b"text":
        for path in tmp_path.glob("*.npy"):
            path.write_bytes(content)
        with pytest.raises(InputError, match="damaged; delete it"):
            filters(1, pytest.fail)


def test_a_folder_with_other_settings_is_refused_before_any_part_runs(
    tmp_path, monkeypatch, capsys
):
    write_figures(tmp_path / "strengths.json", {"minutes": 1}, {})
    monkeypatch.setattr("experiments.study.Study", lambda _: SimpleNamespace(checksum="0"))
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    monkeypatch.setattr(torch, "set_flush_denormal", lambda _: None)
    monkeypatch.setitem(parts.PARTS, "fbp", lambda *_: pytest.fail("a part ran"))
    assert main(["data", "--folder", str(tmp_path), "--only", "fbp"]) != 0
    assert "other data or minutes" in capsys.readouterr().err


def test_a_finished_row_is_not_trained_again_without_its_weights(tmp_path, monkeypatch):
    truth = body(512)[None] / body(512).max()

    def sinograms(views, noise):
        return Projector(Scanner.paper(views)).forward(truth)

    study = SimpleNamespace(test=SimpleNamespace(sinograms=sinograms, truth=truth))
    monkeypatch.setattr(parts, "_method", lambda *_: parts._shipped("fbp"))
    parts.PARTS["pdnet"](study, first := Record(tmp_path, "pdnet", {}))
    monkeypatch.setattr(parts, "_method", lambda *_: pytest.fail("trained again"))
    parts.PARTS["pdnet"](study, second := Record(tmp_path, "pdnet", {}))
    assert second.figures.keys() == first.figures.keys()
    assert "| PDNet |" in tables(second.figures)["quality"]

    (tmp_path / "pdnet.png").unlink()
    monkeypatch.setattr(parts, "_method", lambda *_: parts._shipped("fbp"))
    parts.PARTS["pdnet"](study, Record(tmp_path, "pdnet", {}))
    assert (tmp_path / "pdnet.png").exists(), "a lost panel is made again"

    (tmp_path / "panels").mkdir()
    for name in picture.METHODS:
        shutil.copy(tmp_path / "pdnet.png", tmp_path / "panels" / f"{name}.png")
    picture.draw(second.figures, tmp_path / "panels", tmp_path / "all.jpg")
    assert not (tmp_path / "all.jpg").exists(), "ten methods are missing"
    scores = {f"{name}/{picture.KEY}": 20 for name in picture.METHODS}
    picture.draw(scores, tmp_path, tmp_path / "all.jpg")
    assert not (tmp_path / "all.jpg").exists(), "ten panels are missing"
    picture.draw(scores, tmp_path / "panels", tmp_path / "all.jpg")
    assert (tmp_path / "all.jpg").exists()
