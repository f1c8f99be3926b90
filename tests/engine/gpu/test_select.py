import subprocess
import sys

import numpy as np
import pytest

from ihqsp.engine.backends import select
from ihqsp.engine.backends.gpu_requirements import driver_problem
from ihqsp.engine.errors import InputError
from ihqsp.export.engine_file import write_engine
from tests.engine.gpu.cases import small_scanner

without_gpu = pytest.mark.skipif(not driver_problem(), reason="this machine has a GPU")


@without_gpu
@pytest.mark.parametrize("name", ["tensorrt", "cuda"])
def test_a_named_backend_without_a_gpu_exits_with_2(name, tmp_path):
    np.save(tmp_path / "scan.npy", np.ones(small_scanner().sinogram_shape, np.float32))
    (tmp_path / "scanner.json").write_text(small_scanner().model_dump_json())
    command = [sys.executable, "-c", "from ihqsp.runtime.commands.infer import main; exit(main())"]
    command += [tmp_path / "scan.npy", "--scanner", tmp_path / "scanner.json", "--line-integrals"]
    command += ["-o", tmp_path / "image.npy", "--backend", name]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 2
    assert f"the {name} backend cannot run" in process.stderr and "NVIDIA" in process.stderr
    assert "Traceback" not in process.stderr and not (tmp_path / "image.npy").exists()


@without_gpu
def test_without_a_gpu_auto_is_the_cpu_and_no_engine_is_written(graph, capsys, tmp_path):
    assert select.open_backend("auto", graph, 1).name == "cpu"
    assert capsys.readouterr().err == ""
    assert [name for name, problem in select.backend_status().items() if not problem] == ["cpu"]
    with pytest.raises(InputError, match="cannot build a TensorRT engine"):
        write_engine(graph, tmp_path / "net.engine")


def test_auto_prefers_tensorrt(plugin_library, graph, capsys):
    assert select.open_backend("auto", graph, 1).name == "tensorrt"
    assert "auto chose the tensorrt backend" in capsys.readouterr().err


def test_auto_says_why_it_passes_over_each_gpu_backend(gpu, plugin_library, graph, capsys):
    gpu.wrong_builds = {1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "ihqsp.engine.backends.cuda", None)  # a broken install
        patch.setitem(sys.modules, "ihqsp.engine.backends.torch", None)
        assert select.open_backend("auto", graph, 1).name == "cpu"
    *_, first, second, third, choice = capsys.readouterr().err.splitlines()
    assert "tensorrt backend is refused" in first
    assert "cuda backend cannot start: ModuleNotFoundError" in second
    assert "torch backend cannot start" in third
    assert choice == "auto chose the cpu backend"
