import pytest

from ihqsp.runtime.commands.main import main
from tests.engine.capi.library import OK, Library
from tests.small_scan import ROOT, SCANNER


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("capi")
    SCANNER.save(folder / "scanner.toml")
    assert main(["bundle", "--scanner", str(folder / "scanner.toml"), "-o", str(folder / "a")]) == 0
    return (folder / "a").rename(folder / "moved ü")


@pytest.fixture(scope="session")
def cone_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cone")
    words = ["--scanner", str(ROOT / "examples/c/cone.toml"), "--method", "net-lite"]
    assert main(["bundle", *words, "-o", str(folder)]) == 0
    return folder / "model.onnx"


@pytest.fixture(scope="session")
def library(bundle):
    return Library(bundle / "lib")


@pytest.fixture(scope="module")
def handle(library, bundle):
    status, handle = library.open(bundle / "model.onnx")
    assert status == OK, library.error
    yield handle
    library.c.ihqsp_close(handle)
