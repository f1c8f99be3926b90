import json
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from ihqsp import Projector, Reconstructor, Scanner, open_scan
from ihqsp.adaptation import job, learning, pieces
from ihqsp.adaptation.examples import draw_example
from ihqsp.adaptation.scores import solver
from ihqsp.training.descent import Descent
from ihqsp.training.weights import load_weights, read_weights, save_weights, shipped_weights
from tests.commands import run
from tests.engine.reference import ellipse_image, ellipse_sinogram
from tests.runtime.orbit_scans import CIRCLE, HELIX, scan_of
from tests.runtime.scans import fan, image_of, sinogram_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DENSE = fan(views=120, center_offset_cells=1.5)
FLAGS = "--scanner scanner.toml --method net-lite --threads 1 -o mine.onnx"


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(learning, "_MOST_STEPS", 6)
    DENSE.save("scanner.toml")
    for name, radius_mm in (("a", 36), ("b", 40)):
        np.save(f"{name}.npy", sinogram_of(DENSE, radius_mm, 0.004, radius_mm))


def pieces_of(values, scanner, every=6):
    with open_scan(values, scanner=scanner) as scan:
        return pieces.read_source(scan, Path("scan"), every, None, 1)


def test_a_poor_model_gets_better_and_says_what_it_learned_from(monkeypatch, capsys, tmp_path):
    poor = load_weights(shipped_weights("net-lite"))
    poor.schedule.data[:, 1, 0] += 2  # it smooths far too much
    save_weights(tmp_path / "poor.safetensors", poor)
    monkeypatch.setattr(learning, "_MOST_STEPS", 25)
    monkeypatch.setattr(learning, "_SCHEDULE_RATE", 0.05)
    assert run(f"ihqsp adapt a.npy b.npy --sparse-views 20 --model poor.safetensors {FLAGS}") == 0
    assert "held back: b.npy" in capsys.readouterr().err
    assert {path.name for path in tmp_path.glob("mine*")} == {"mine.onnx", "mine_scores.png"}
    assert run("ihqsp inspect mine.onnx") == 0
    record = json.loads(capsys.readouterr().out)["adapted"]
    assert [one["name"] for one in record["scans"]] == ["a.npy", "b.npy"] and record["steps"] == 25
    assert read_weights(tmp_path / "mine.onnx")[1]["adapted"] == record
    sparse = fan(views=20)
    image = Reconstructor(sparse, model="mine.onnx")(sinogram_of(sparse, 38, 0.004))
    assert np.linalg.norm(image - image_of(sparse, 38)) < 0.12 * np.linalg.norm(image)
    assert run("ihqsp bundle --scanner scanner.toml --model mine.onnx -o bundle") == 0


def test_a_model_that_is_no_better_is_not_written(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(learning, "_RATE", 0)
    monkeypatch.setattr(learning, "_SCHEDULE_RATE", 0)
    assert run(f"ihqsp adapt a.npy --every 6 {FLAGS}") == 1
    said = capsys.readouterr().err
    assert "no better" in said and "only one slice" in said
    assert [path.name for path in tmp_path.glob("mine*")] == ["mine_scores.png"]


def test_a_stopped_run_resumes(monkeypatch, capsys):
    steps, losses = [], learning._losses

    def counted(*arguments):
        steps.append(arguments[-2])
        if steps == [0, 1, 2, 3]:
            raise KeyboardInterrupt
        return losses(*arguments)

    monkeypatch.setattr(learning, "_losses", counted)
    monkeypatch.setattr(job, "_SAVE_EVERY_S", 0)
    monkeypatch.setattr("ihqsp.adaptation.scores._BETTER", 0)
    for _ in range(2):
        run(f"ihqsp adapt a.npy b.npy --every 6 {FLAGS}")
    assert steps == [0, 1, 2, 3, 3, 4, 5] and "resuming" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a.npy", "--sparse-views N or --every N"),
        ("a.npy --every 20", "at least 8"),
        ("a.npy --sparse-views 90", "twice as many"),
        ("a.npy a.npy --every 6", "the same"),
        ("empty.npy --every 6", "no slice with an object"),
        ("a.npy --every 6 --report a.npy", ".png"),
    ],
)
def test_bad_input_is_refused(words, cause, capsys, tmp_path):
    np.save("empty.npy", np.random.default_rng(0).normal(0, 0.01, DENSE.sinogram_shape))
    assert run(f"ihqsp adapt {words} {FLAGS}") == 2
    assert cause in capsys.readouterr().err and not [*tmp_path.glob("mine*")]


@pytest.mark.parametrize("slices", [1, 10])
def test_what_is_held_back_is_never_learned_from(slices):
    stack = np.array([sinogram_of(DENSE, 30 + k) for k in range(slices)])
    taught, held, _ = pieces.hold_back([pieces_of(stack, DENSE)], lambda _: None)
    used = {(one.name, view) for one in taught for view in (*one.inputs, *one.targets)}
    judged = {(one.name, view) for one in held for view in one.targets}
    assert judged and used and not used & judged


@pytest.mark.parametrize("seed", range(4))
def test_the_error_from_views_left_out_is_that_against_the_truth(seed):
    (piece,) = pieces_of(sinogram_of(DENSE), DENSE).pieces
    example = draw_example(piece, 20, None, np.random.default_rng(seed))
    blob = np.exp(-np.square(np.indices((96, 96)) - 40).sum(0) / 30).astype(np.float32) / 50
    found = example.error_of(example.dense + blob) * example.care
    assert example.scanner.views == 20 and np.vdot(found, blob) == pytest.approx(
        np.vdot(blob, blob), rel=0.05
    )
    image = Reconstructor(example.scanner, "net-lite")(example.sinogram)
    assert np.linalg.norm(image - example.dense) < 0.15 * np.linalg.norm(image)


def test_the_true_image_has_less_error_than_the_dense_fbp_shows():
    scanner, disc = DENSE.replace(views=360), ((0, 0), (30, 30))
    (piece,) = pieces_of(0.02 * ellipse_sinogram(scanner, *disc), scanner).pieces
    example = draw_example(piece, 20, None, np.random.default_rng(0))
    truth = np.float32(0.02 * ellipse_image(scanner, *disc))[None]
    ours, plain = (
        np.linalg.norm(gaussian_filter(one, (0, 1, 1)) * example.care)
        for one in (example.error_of(truth), truth - example.dense)
    )
    assert ours < 0.8 * plain


@pytest.mark.parametrize("kind", ["slab", "tiles of a slab", "helix", "tiles of a slice"])
def test_every_kind_of_piece_teaches(kind, monkeypatch, tmp_path):
    if "tiles" in kind:
        monkeypatch.setattr(pieces, "MOST_PIXELS", 0)
        monkeypatch.setattr(pieces, "MOST_VOXELS", 0)
        monkeypatch.setattr("ihqsp.adaptation.examples._TILE_PIXELS", {False: 64, True: 40})
    scanner: Scanner = (
        DENSE
        if "slice" in kind
        else HELIX.replace(views=288)
        if kind == "helix"
        else CIRCLE.replace(views=72)
    )
    found = pieces_of(
        scan_of(scanner) if scanner.is_cone else sinogram_of(DENSE), scanner, 3
    ).pieces
    example = draw_example(
        found[len(found) // 2], found[0].sparse_views, None, np.random.default_rng(1)
    )
    solve = Reconstructor(example.scanner, "net-lite", warn=False)
    error = example.error_of(solve(example.sinogram)) * example.care
    assert np.linalg.norm(error) < 0.15 * np.linalg.norm(example.dense * example.care)
    assert (kind == "slab") == (found[0].image is None)

    monkeypatch.setattr(learning, "_MOST_STEPS", 1)
    model = load_weights(shipped_weights("net-lite", scanner.is_cone)).train()
    before = model.schedule.detach().clone()
    learning.learn(model, None, found, Descent(model, tmp_path / "checkpoint", "", 60), "cpu")
    assert model.schedule.isfinite().all() and not model.schedule.equal(before)


def test_missing_angles_are_not_taught():
    scanner = fan(views=90, arc_deg=120)
    (piece,) = pieces_of(sinogram_of(scanner, noise=0.002), scanner, 3).pieces
    solve = solver(load_weights(shipped_weights("net")), "cpu")
    example = draw_example(piece, 30, solve, np.random.default_rng(0))
    images = solve(example), Projector(example.scanner).fbp(example.sinogram)
    ours, fbp = (np.linalg.norm(example.error_of(image)) for image in images)
    assert ours < fbp / 4
