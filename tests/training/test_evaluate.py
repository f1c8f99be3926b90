import sys

import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from ihqsp.runtime.simulate.phantoms import body
from ihqsp.training.evaluate import chosen_methods, main, parse
from ihqsp.training.experiments.cases import Cases, score
from ihqsp.training.experiments.convergence import plot_convergence
from ihqsp.training.experiments.tables import Trial


@pytest.fixture(scope="module")
def cases_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "cases.npz"
    radius = np.hypot(*np.indices((512, 512)) - 255.5)
    np.savez(path, hu=[np.where(radius < 150, 40, -1000), body(512) * 5e4 - 1000])
    return path


def cells(output):
    return [line.strip("| ").split(" | ") for line in output.splitlines()[2:] if "|" in line]


def test_scores_of_a_known_error():
    truth = np.linspace(0, 1, 32 * 32).reshape(32, 32)
    psnr_db, _, mae, rmse = score(truth + 0.01, truth)
    assert (psnr_db, mae, rmse) == pytest.approx((40, 2.55, 2.55))


def test_the_table_ranks_the_network_above_fbp(cases_path, capsys):
    flags = ["--methods", "fbp", "net", "--views", "30", "--noise", "low-dose"]
    assert main([str(cases_path), *flags]) == 0
    fbp, net = cells(capsys.readouterr().out)
    assert net[:3] == ["low-dose", "30", "net"]
    assert float(net[3]) > float(fbp[3]) + 10


def test_a_linear_method_recovers_the_contrast_of_large_discs(cases_path, capsys):
    flags = ["--experiment", "faithfulness", "--methods", "fbp", "--views", "360", "--every", "2"]
    assert main([str(cases_path), *flags]) == 0
    ((*_, faint, bright, line, speck, bias_hu),) = cells(capsys.readouterr().out)
    assert [int(faint[:-1]), int(bright[:-1])] == pytest.approx([98, 98], abs=2)
    assert abs(float(bias_hu)) < 2
    assert 50 < int(speck[:-1]) < int(line[:-1]) < 100  # the cells blur them


def test_inertia_converges_faster(cases_path, tmp_path):
    trial = Trial(Cases(cases_path), [1], [], [30], ["mixed"], None, None)
    inertial, plain = cells("\n".join(plot_convergence(trial, tmp_path / "plot.png", 8)))
    assert float(inertial[-1]) > float(plain[-1]) + 0.5
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_of_ones_own_gets_one_row():
    methods = chosen_methods(parse(["cases.npz", "--model", "mine.onnx"]))
    assert methods == ["fbp", "hqs-cg", "hqsp-cg", "ihqsp-cg", "net"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--views 60 100", "must divide 360"),
        ("--experiment convergence --plot plot.txt", "End its name"),
        ("--experiment p --model mine.onnx", "leave --model out"),
        ("--methods net net-lite --model mine.onnx", "exactly one"),
        ("--methods fbp --model mine.onnx", "exactly one"),
    ],
)
def test_bad_options_are_refused_before_any_work(cases_path, capsys, flags, message):
    assert main([str(cases_path), *flags.split()]) == 2
    output = capsys.readouterr()
    assert message in output.err and not output.out


def test_a_missing_package_is_named(cases_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "skimage", None)
    assert main([str(cases_path)]) == 2
    assert "needs skimage" in capsys.readouterr().err


@pytest.mark.parametrize("value", [-1000, np.nan])
def test_a_slice_that_cannot_be_scaled_is_refused(tmp_path, value):
    np.savez(tmp_path / "cases.npz", hu=[np.eye(512), np.full((512, 512), value)])
    with pytest.raises(InputError, match="slice 1 of"):
        Cases(tmp_path / "cases.npz")


def test_the_shipped_net_reaches_its_quality_on_real_slices(shared_data, capsys):
    flags = ["--methods", "net", "--views", "90", "--noise", "mixed"]
    assert main([str(shared_data / "ct" / "test_cases.npz"), *flags]) == 0
    assert float(cells(capsys.readouterr().out)[0][3]) >= 40.2
