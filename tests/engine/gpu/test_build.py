"""What nvcc makes of the kernels, and what the build does with and without it."""

import re

import pytest

from tests.engine.gpu import tools

KERNEL_COUNT = sum(
    len(re.findall("^IHQSP_KERNEL ", path.read_text(), re.MULTILINE))
    for path in (tools.ROOT / "engine" / "cuda").glob("*.cuh")
)


@pytest.fixture(scope="module")
def ptx(tmp_path_factory):
    """The one PTX from which the build makes the code of every GPU."""
    path = tmp_path_factory.mktemp("nvcc") / "kernels.ptx"
    options = ["-std=c++17", "-O3", "-Iengine", "-Werror=all-warnings", "-arch=compute_75", "-ptx"]
    tools.run(tools.program("nvcc"), *options, "engine/cuda/kernels.cu", "-o", path)
    return path


def test_no_kernel_uses_doubles_or_atomics(ptx):
    text = ptx.read_text()
    assert text.count(".entry ") == KERNEL_COUNT > 0
    assert not re.search(r"\.f64\b|\batom\.|\bred\.", text)


@pytest.mark.parametrize("code", ["sm_75", "sm_80", "sm_87", "sm_90", "sm_100", "sm_110", "sm_120"])
def test_no_kernel_spills(ptx, code):
    if code not in tools.run("nvcc", "--list-gpu-code").split():
        tools.missing(f"needs an nvcc that knows {code}")
    target = ptx.with_suffix(".cubin")
    log = tools.run("nvcc", "-cubin", f"-arch={code}", "-Xptxas=-v", ptx, "-o", target)
    clean = " 0 bytes stack frame, 0 bytes spill stores, 0 bytes spill loads"
    assert log.count(clean) == KERNEL_COUNT, log
    # With 64, a multiprocessor still holds 32 warps.
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) <= 64


@pytest.fixture
def configure(shim_build, tmp_path):
    """Configures the package with no way to download. Returns the process and the GPU targets."""

    def configure(*options, **environment):
        runtime = f"-DONNXRUNTIME_ROOT={(shim_build / 'onnxruntime_include.txt').read_text()}"
        environment = {"PIP_NO_INDEX": "1", "IHQSP_CUDA": ""} | environment
        process = tools.configure(tools.ROOT, tmp_path, runtime, *options, **environment)
        folders = (tmp_path / "CMakeFiles").glob("ihqsp_*.dir")
        return process, {folder.stem for folder in folders}

    return configure


def test_without_nvcc_auto_builds_for_the_cpu_and_on_fails(configure):
    no_nvcc = "-DCMAKE_CUDA_COMPILER=NOTFOUND"
    process, targets = configure(no_nvcc)
    assert process.returncode == 0 and "Building without GPU support" in process.stdout
    assert "ihqsp_ops" in targets and "ihqsp_cuda" not in targets
    process, _ = configure(no_nvcc, IHQSP_CUDA="on")
    assert process.returncode != 0 and "IHQSP_CUDA is ON, but" in process.stdout
    process, _ = configure(IHQSP_CUDA="maybe")
    assert process.returncode != 0 and "must be AUTO, ON or OFF" in process.stdout
    process, targets = configure(IHQSP_CUDA="OFF")
    assert process.returncode == 0 and "ihqsp_cuda" not in targets


def test_without_tensorrts_headers_auto_builds_the_rest_and_on_fails(configure, tmp_path):
    nvcc = f"-DCMAKE_CUDA_COMPILER={tools.program('nvcc')}"  # saves a search
    (tmp_path / "NvInferRuntime.h").write_text("// TensorRT 8")
    old_headers = f"-DTENSORRT_ROOT={tmp_path}"
    process, targets = configure(old_headers, nvcc)
    assert process.returncode == 0 and "Building without the TensorRT plugins" in process.stdout
    assert "ihqsp_cuda" in targets and "ihqsp_tensorrt" not in targets
    process, _ = configure(old_headers, "-DIHQSP_CUDA=ON")
    assert process.returncode != 0 and "TENSORRT_ROOT" in process.stdout


def test_the_example_links_and_registers_the_plugins(shim_build, tmp_path):
    tools.program("nvcc")
    library = tools.package_folder("lean10") / "tensorrt_lean_libs" / "libnvinfer_lean.so.10"
    headers = (shim_build / "tensorrt_include.txt").read_text()
    options = [f"-DTENSORRT_ROOT={headers}", f"-DTENSORRT_LIBRARY={library}"]
    options += ["-DCMAKE_COMPILE_WARNING_AS_ERROR=ON"]
    configured = tools.configure(tools.ROOT / "examples" / "tensorrt", tmp_path, *options)
    assert configured.returncode == 0, configured.stdout
    tools.run("cmake", "--build", tmp_path)
    files = [tmp_path / name for name in ("net.engine", "sinogram.raw", "image.raw")]
    files[0].write_bytes(b"not an engine")
    files[1].write_bytes(bytes(4))

    process = tools.attempt(tmp_path / "run_engine", tmp_path / "missing.so", *files)
    assert process.returncode == 1 and "cannot load the plugins" in process.stdout
    process = tools.attempt(tmp_path / "run_engine", tools.gpu_library("tensorrt"), *files)
    assert process.returncode == 1 and not files[2].exists()
    assert re.search("it needs a GPU|cannot load the engine", process.stdout), process.stdout
