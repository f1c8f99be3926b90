from types import SimpleNamespace

import nibabel
import numpy as np
import pydicom
import pytest
import torch

from ihqsp import InputError, Scanner
from ihqsp.runtime.simulate.phantoms import body
from ihqsp.training import clock, trainer
from ihqsp.training.architecture import Architecture
from ihqsp.training.conditions import Conditions
from ihqsp.training.descent import Descent
from ihqsp.training.slices import load_patients, split_patients
from ihqsp.training.train import chosen_resources, main, parse
from ihqsp.training.weights import (
    load_weights,
    read_weights,
    shipped_weights,
    with_changes,
)

HU = np.rint(body(48) / 0.02 * 1000 - 1000).astype(np.int16)
SMALL = "[architecture]\nwidths = [8, 8]\nstages = 2\ncg_iterations = 2\n"
PATCHES = '[[phases]]\nkind = "patches"\nsteps = 120\npatch_size = 32\nlearning_rate = 3e-3\n'
WHOLE = '[[phases]]\nkind = "end-to-end"\nsteps = 6\nloss = "paper"\n'


@pytest.fixture
def train(tmp_path):
    (tmp_path / "data").mkdir()
    for patient in range(3):
        np.savez(tmp_path / "data" / f"{patient}.npz", hu=[np.roll(HU, patient, 0), HU.T])
    Scanner(beam="parallel", views=10, detector_cells=64, image_size=48).save(tmp_path / "s.json")

    def run(config, output="weights.safetensors", *flags, every_s=0):
        common = f"checkpoint_every_s = {every_s}\nvalidation_scans = 2\n"
        (tmp_path / "c.toml").write_text(common + config)
        files = ["--scanner", tmp_path / "s.json", "--config", tmp_path / "c.toml"]
        files += [tmp_path / "data", "-o", tmp_path / output, "--threads", 1]
        return main([*map(str, files), *flags])

    return run


def validation_db(capsys):
    lines = [line for line in capsys.readouterr().err.splitlines() if "validation after" in line]
    return [float(line.split()[-2]) for line in lines]


def test_training_improves_the_image(train, capsys):
    assert train(SMALL + PATCHES.replace("120", "1").replace("3e-3", "1e-9") + PATCHES) == 0
    untrained, trained = validation_db(capsys)
    assert trained > untrained + 0.2


def test_a_config_without_phases_only_converts(train, tmp_path, capsys):
    assert train(SMALL + "revision = 2\n" + WHOLE, "old.safetensors") == 0
    conversion, init = "phases = []\n[architecture]\nrevision = 3\n", tmp_path / "old.safetensors"
    assert train(conversion) == 2
    assert "no phases" in capsys.readouterr().err
    assert train(conversion, "new.safetensors", "--init", str(init)) == 0
    old, new = (load_weights(path).state_dict() for path in (init, tmp_path / "new.safetensors"))
    expected = old | Conditions(3).state_dict(prefix="conditions.")
    assert expected["conditions.noise_layer0"].shape != old["conditions.noise_layer0"].shape
    torch.testing.assert_close(new, expected, rtol=0, atol=0)


@pytest.mark.parametrize("stop", [3, 4])  # before and after the optimizer's first eigenbasis
def test_a_killed_run_resumes_to_the_same_weights(stop, train, tmp_path, monkeypatch, capsys):
    assert train(SMALL + WHOLE, "whole.safetensors") == 0
    descend, steps = Descent._descend, []

    def dies_once(self, *arguments):
        steps.append(self.step)
        if len(steps) == stop + 1:
            raise KeyboardInterrupt
        descend(self, *arguments)

    monkeypatch.setattr(Descent, "_descend", dies_once)
    assert train(SMALL + WHOLE) == 1
    assert not (tmp_path / "weights.safetensors").exists()
    assert train(SMALL + WHOLE, "weights.safetensors", "--seed", "5") == 2
    assert "other data or settings" in capsys.readouterr().err
    checkpoint = tmp_path / "weights.checkpoint.safetensors"
    assert train("phases = []", "taken.safetensors", "--init", str(checkpoint)) == 0
    taken, stored = load_weights(tmp_path / "taken.safetensors"), load_weights(checkpoint)
    torch.testing.assert_close(taken.state_dict(), stored.state_dict(), rtol=0, atol=0)
    assert train(SMALL + WHOLE) == 0
    assert steps == [*range(stop + 1), *range(stop, 6)]
    whole, resumed = (load_weights(tmp_path / f"{n}.safetensors") for n in ("whole", "weights"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_weights_do_not_depend_on_the_number_of_workers(train, tmp_path):
    config = (
        SMALL + PATCHES.replace("120", "7") + "steps_per_scan = 3\nbuffered_scans = 4\n" + WHOLE
    )
    for name in ("2 0", "2 3", "1 0"):
        batch, workers = name.split()
        assert train(config, name, "--batch", batch, "--workers", workers) == 0
    alone, helped, single = (load_weights(tmp_path / n).schedule for n in ("2 0", "2 3", "1 0"))
    assert torch.equal(alone, helped) and not torch.equal(alone, single)


def test_the_weights_do_not_depend_on_how_many_scans_run_at_once(train, tmp_path):
    config = SMALL + PATCHES.replace("120", "7") + WHOLE
    for at_once in "23":
        assert train(config, at_once, "--batch", "3", "--at-once", at_once, "--threads", "1") == 0
    two, three = (load_weights(tmp_path / name).state_dict() for name in "23")
    torch.testing.assert_close(two, three, rtol=0, atol=0)


@pytest.mark.parametrize("stop", [None, 30, 45])
def test_the_clock_ends_each_phase_with_a_decayed_rate(stop, train, tmp_path, monkeypatch, capsys):
    """A step takes a second. The phases share a minute by their steps."""
    shares, stops = [], [stop]

    def descend(self, optimizer, losses, rate_share):
        if len(shares) in stops:
            stops.clear()
            raise KeyboardInterrupt
        shares.append(rate_share)

    monkeypatch.setattr(Descent, "_descend", descend)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: len(shares)))
    config = SMALL + PATCHES.replace("120", "2000") + PATCHES.replace("120", "1000")
    if stop:
        assert train(config, "w", "--minutes", "1") == 1
        assert train(config, "w", "--minutes", "1", "--batch", "2") == 2
    assert train(config, "w", "--minutes", "1") == 0
    expected = [min(1, (n + 1) / 20, (1 - n / all) / 0.6) for all in (40, 20) for n in range(all)]
    assert shares == pytest.approx(expected)
    assert read_weights(tmp_path / "w")[1]["steps_taken"] == [40, 20]
    assert len(validation_db(capsys)) == 2


def test_time_that_a_phase_leaves_goes_to_the_later_ones(monkeypatch):
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: 0))
    assert clock.Clock(100, spent_s=1).progress(5, [10, 10]) == 0.5
    assert clock.Clock(100, spent_s=55, phase_start_s=10).progress(1, [10]) == 0.5
    late = clock.Clock(100, spent_s=120, phase_start_s=120)
    assert (late.progress(0, [10]), late.progress(1, [10])) == (0, 1)


def test_weights_that_diverge_are_never_saved(train, tmp_path, monkeypatch, capsys):
    factors = iter([1, 1, *[torch.nan] * 4])
    loss = trainer.paper_loss
    monkeypatch.setattr(trainer, "paper_loss", lambda *inputs: loss(*inputs) * next(factors))
    assert train(SMALL + WHOLE, every_s=1000) == 2
    assert "diverged at step 2" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.safetensors"))


@pytest.mark.parametrize(
    ("device", "is_cone", "expected"),
    [("cpu", False, (1, 0)), ("cuda", False, (8, 15)), ("cuda", True, (1, 15))],
)
def test_the_defaults_suit_the_device(device, is_cone, expected):
    resources = chosen_resources(parse(["data", "--device", device]), is_cone, cores=16)
    assert (resources.batch, resources.workers) == expected


@pytest.mark.parametrize(
    ("table", "cg_iterations"), [("", 7), ("[architecture]\ncg_iterations = 3\n", 3)]
)
def test_fine_tuning_keeps_what_the_config_leaves_out(train, tmp_path, table, cg_iterations):
    config = table + WHOLE.replace("6", "1").replace("paper", "psnr")
    assert train(config, "tuned.safetensors", "--init", "net-lite") == 0
    tuned, shipped = (
        load_weights(tmp_path / "tuned.safetensors"),
        load_weights(shipped_weights("net-lite")),
    )
    for after, before in zip(tuned.parameters(), shipped.parameters(), strict=True):
        assert 0 < (after - before).abs().max() < 0.01
    assert (tuned.architecture.cg_iterations, tuned.architecture.last_lead) == (cg_iterations, 0.6)


def test_fewer_stages_start_from_those_at_their_places():
    net = load_weights(shipped_weights("net"))
    short = with_changes(net, Architecture(stages=3))
    for network, source in zip(short.networks, (0, 2, 5), strict=True):
        torch.testing.assert_close(network.state_dict(), net.networks[source].state_dict())
    expected = torch.stack([net.schedule[0], net.schedule[2:4].mean(0), net.schedule[5]])
    torch.testing.assert_close(short.schedule, expected)


@pytest.mark.parametrize(
    ("output", "flags", "message"),
    [
        ("c.toml", [], "would overwrite the input"),
        ("s.json", [], "would overwrite the input"),
        ("w.safetensors", ["--init", "w.safetensors"], "would overwrite the input"),
        ("w.safetensors", ["--init", "net"], "widths = (8, 8)"),
        ("w.safetensors", ["--seed", str(2**64)], "--seed must be"),
        ("w.safetensors", ["--batch", "0"], "--batch must be"),
        ("w.safetensors", ["--at-once", "3", "--batch", "2"], "needs a --batch of at least"),
        ("w.safetensors", ["--at-once", "2", "--device", "cuda"], "on a GPU, use --batch"),
        ("w.safetensors", ["--workers", "-1"], "--workers must be"),
        ("w.safetensors", ["--minutes", "nan"], "--minutes must be"),
        ("w.safetensors", ["--validation", "data"], "in both the data and --validation"),
    ],
)
def test_bad_options_are_refused(train, tmp_path, monkeypatch, capsys, output, flags, message):
    monkeypatch.chdir(tmp_path)
    assert train(SMALL + WHOLE, output, *flags) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("config", "message"),
    [("sede = 1\n" + WHOLE, "sede"), (WHOLE.replace("6", "0"), "steps"), ("[[", "not valid TOML")],
)
def test_a_bad_config_is_named(train, capsys, config, message):
    assert train(config) == 2
    assert message in capsys.readouterr().err


def test_a_pickle_is_not_taken_for_weights(tmp_path):
    torch.save({"schedule": torch.ones(1)}, tmp_path / "weights.pt")
    with pytest.raises(InputError, match="does not hold ihqsp weights"):
        load_weights(tmp_path / "weights.pt")


def write_dicom(path, patient):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    dataset.Modality, dataset.PatientID = "CT", patient
    dataset.set_pixel_data((HU + 1024).astype(np.uint16), "MONOCHROME2", 16)
    dataset.RescaleSlope, dataset.RescaleIntercept = 1, -1024
    dataset.save_as(path, enforce_file_format=True)


def test_every_format_gives_the_same_slice_and_patients_stay_apart(tmp_path):
    for name, patient in (("IM1", "a"), ("IM2", "a"), ("3.DCM", "b")):
        write_dicom(tmp_path / name, patient)
    nibabel.save(
        nibabel.Nifti1Image(HU.T[..., None], np.diag([-1, -1, 1, 1])), tmp_path / "c.nii.gz"
    )
    np.savez(tmp_path / "d.npz", hu=HU)
    (tmp_path / "README.txt").write_text("not a slice")
    patients = load_patients(tmp_path)
    assert sorted(map(len, patients.values())) == [1, 1, 1, 2]
    assert all(np.array_equal(one, HU) for slices in patients.values() for one in slices)
    training, validation = split_patients(patients, 0.5, seed=0)
    assert len(training) == len(validation) == 2
    assert not training.keys() & validation.keys()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [({"image": HU}, "named hu"), ({"hu": HU + 1024}, "air"), ({"hu": np.array([{}])}, "pickle")],
)
def test_unusable_slices_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "patient.npz", **arrays)
    with pytest.raises(InputError, match=message):
        load_patients(tmp_path)
