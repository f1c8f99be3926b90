import json
import shutil
import subprocess
from pathlib import Path

import pytest

from ihqsp.engine.graph import STRENGTH_KEY, load_model, metadata
from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.commands.main import main
from ihqsp.runtime.methods import model_path
from tests.small_scan import ROOT, SCANNER, disk_full_after, names_in, run_python

WORDS = ["bundle", "--scanner", "scanner.json", "-o", "out"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCANNER.save("scanner.json")
    yield
    shutil.rmtree("out", ignore_errors=True)


def test_a_bundle_is_complete_checked_and_made_without_torch():
    code = "from ihqsp.runtime.commands.main import main\nprint(main(), 'torch' in sys.modules)"
    result = run_python(code, *WORDS, "--strength", "2")
    assert result.stdout.split()[-2:] == ["0", "False"], result.stderr
    checked = subprocess.check_output(["sha256sum", "--check", "--strict", "SHA256SUMS"], cwd="out")
    files = {str(path.relative_to("out")) for path in Path("out").rglob("*") if path.is_file()}
    assert set(checked.decode().split(": OK\n")) - {""} == files - {"SHA256SUMS"}
    assert {"include/ihqsp.h", "licenses/onnxruntime/ThirdPartyNotices.txt"} < files
    assert "The Cancer Imaging Archive" in Path("out/licenses/ihqsp/CREDITS").read_text()
    assert "MIT License" in Path("out/licenses/onnxruntime/LICENSE").read_text()
    assert not any(path.is_symlink() for path in Path("out").rglob("*"))
    manifest = json.loads(Path("out/manifest.json").read_text())
    assert (manifest["version"], manifest["model"]["precision"]) == (1, "fp32")
    dynamic = subprocess.check_output(["readelf", "-d", *Path("out/lib").glob("lib*")], text=True)
    assert "libc.so.6" in manifest["libraries"]["cpu"]
    assert all(f"Shared library: [{name}]" in dynamic for name in manifest["libraries"]["cpu"])
    assert list(manifest["libraries"]) == manifest["backends"]
    assert Scanner.load("out/scanner.json") == SCANNER
    assert metadata(load_model("out/model.onnx"))[STRENGTH_KEY] == "2.0"


def test_only_an_unchanged_bundle_is_replaced(capsys):
    assert main(WORDS) == 0
    assert main([*WORDS, "--strength", "3"]) == 0
    manifest = Path("out/manifest.json")
    assert json.loads(manifest.read_text())["strength"] == 3
    assert main([*WORDS, "--model", "out/model.onnx"]) == 2

    Path("out/lib/notes.txt").write_text("mine")
    assert main(WORDS) == 2
    assert Path("out/lib/notes.txt").read_text() == "mine"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    assert main(WORDS) == 2
    assert "newer ihqsp" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        ("-o", "."),
        ("-o", "scanner.json"),
        ("-o", "absent/out"),
        ("--model", "scanner.json"),
        ("--scanner", "absent.json"),
        ("--strength", "1000"),
    ],
    ids=" ".join,
)
def test_bad_input_leaves_nothing(words):
    assert main([*WORDS, *words]) == 2
    assert names_in() == ["scanner.json"]


def test_a_model_for_another_kind_of_beam_is_refused(capsys):
    cone = "--scanner", str(ROOT / "examples/c/cone.toml")
    assert main([*WORDS, *cone, "--model", str(model_path("net-lite"))]) == 2
    assert main([*WORDS, "--model", str(model_path("net-lite", True))]) == 2
    assert capsys.readouterr().err.count("cannot serve") == 2
    assert names_in() == ["scanner.json"]


def test_a_full_disk_leaves_nothing():
    with disk_full_after(10**6):
        assert main(WORDS) == 2
    assert names_in() == ["scanner.json"]
