import hashlib
import json
import shutil
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom.sr
import pytest
import tifffile
from PIL import Image

import ihqsp
from ihqsp.engine.errors import InputError
from ihqsp.runtime.messages import note
from ihqsp.runtime.options import Options
from ihqsp.runtime.registry import MODELS_FOLDER
from ihqsp.runtime.write.formats import tiff, write_images
from ihqsp.runtime.write.images import Images
from ihqsp.runtime.write.record import Provenance, read_record
from tests.commands import run
from tests.runtime.write.test_formats import NAMES, READERS, files_of, random_slices
from tests.small_scan import INPUTS, SCANNER, disc_sinogram, disc_stack, infer, names_in

pytestmark = pytest.mark.usefixtures("scan_folder")
AWKWARD = 'Größe 試料 \\ " \x1b[2J\x00\x7f\x9b\u202e\n=\udcff'


def reconstruct(data, **options):
    return ihqsp.reconstruct(data, **{"scanner": SCANNER, "method": "fbp", "threads": 1} | options)


def stored_in(path):
    """As the format's own library shows it."""
    path = files_of(Path(path))[-1]
    match path.suffixes[0]:
        case ".npy":
            with path.open("rb") as file:
                np.load(file)
                return json.load(file)
        case ".tif":
            with tifffile.TiffFile(path) as file:
                return json.loads(file.pages[0].tags["IJMetadata"].value["Info"])
        case ".nii":
            return json.loads(nibabel.load(path).header.extensions[0].get_content())
        case ".h5":
            with h5py.File(path) as file:
                return json.loads(file.attrs["record"])
        case ".png":
            with Image.open(path) as picture:
                return json.loads(picture.text["ihqsp-record"])
    return json.loads(pydicom.dcmread(path).private_block(0x0009, "IHQSP")[0x01].value)


def inspected(path, capsys):
    capsys.readouterr()
    assert run(f"ihqsp inspect {path}") == 0
    return capsys.readouterr().out


def test_the_record_says_how_the_image_was_made():
    result = reconstruct("slice.npy", method="net-lite", strength=2, every=2, center=31.5)
    record = json.loads(json.dumps(result.record, allow_nan=False))
    assert record == result.record
    digest = hashlib.sha256((MODELS_FOLDER / "net-lite.onnx").read_bytes()).hexdigest()
    assert record["model"] == {"name": "net-lite.onnx", "sha256": digest}
    expected = {"format": "ihqsp-record", "format_version": 1, "version": ihqsp.__version__}
    expected |= {"method": "net-lite", "strength": 2, "backend": "cpu", "device": "cpu"}
    expected |= {"residual": result.residual, "origins": result.origins, "content": "image"}
    assert {name: record[name] for name in expected} == expected
    assert (record["options"]["every"], record["options"]["center"]) == (2, 31.5)
    assert record["input"]["name"] == "slice.npy"
    assert ihqsp.Scanner(**record["scanner"]) == result.scanner
    assert [one["text"] for one in record["messages"]] == result.messages


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("slices", ["5", "0,1,3", ":"], ids=["one", "few", "built on disk"])
def test_each_format_holds_the_record_and_inspect_prints_it(name, slices, capsys):
    result = reconstruct(
        "stack.npy", output=name, slices=slices, water=(".dcm" in name and 0.02) or None
    )
    assert stored_in(name) == json.loads(inspected(name, capsys)) == result.record
    said = {one["code"]: one["is_warning"] for one in result.record["messages"]}
    if slices == "0,1,3" and name not in ("a.npy", "a.png"):
        assert (said["spacing-uneven"], said["spacing-assumed"]) == (True, False)
    if name == "a.npy":
        np.testing.assert_array_equal(np.load(name, mmap_mode="r"), result.image)


@pytest.mark.parametrize("name", NAMES)
def test_any_text_and_a_very_long_list_come_back_whole(name, capsys):
    record = reconstruct("slice.npy").record
    record["options"]["key"] = AWKWARD
    record["scanner"]["angles_deg"] = np.linspace(0, 360, 10_000).tolist()
    slices = random_slices(2, 5)
    write_images(Path(name), Images(slices, 1, 1, water_per_mm=0.02, record=record))
    printed = inspected(name, capsys)
    assert stored_in(name) == json.loads(printed) == record
    assert "Größe 試料" in printed and printed.replace("\n", "").isprintable()
    assert printed.count("\n") < 200
    if read := READERS.get(name.replace("tif", "TIF")):
        np.testing.assert_allclose(read(name), 1000 * (slices - 0.02) / 0.02, atol=1e-3)


def test_a_tiff_keeps_its_spacing_and_a_bigtiff_its_record(monkeypatch):
    result = reconstruct(disc_stack(2), slice_spacing=2)
    with tifffile.TiffFile(result.save("a.tif")) as file:
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2000, "um")
    monkeypatch.setattr(tiff, "CLASSIC_LIMIT_BYTES", 100)
    assert stored_in(result.save("b.tif")) == read_record(Path("b.tif")) == result.record


@pytest.mark.parametrize("method", ["net-lite", "fbp"])
def test_dicom_says_in_standard_elements_whether_the_method_is_learned(method):
    result = reconstruct("slice.npy", method=method, output="a.dcm", water=0.02)
    dataset = pydicom.dcmread("a.dcm")
    assert dataset.ImageType[0] == "DERIVED" and method in dataset.DerivationDescription
    assert ("learned" in dataset.DerivationDescription) == (method != "fbp")
    if model := result.record["model"]:
        (code,), known = dataset.DerivationCodeSequence, pydicom.sr.codes.DCM.ArtificialIntelligence
        assert (code.CodeValue, code.CodeMeaning) == (known.value, known.meaning)
        assert model["sha256"] in dataset.DerivationDescription
    if shutil.which("dciodvfy"):
        verdict = subprocess.run(["dciodvfy", "a.dcm"], capture_output=True, text=True, check=False)
        assert verdict.returncode == 0 and "Error" not in verdict.stderr, verdict.stderr


def test_the_uncertainty_says_that_it_is_no_image():
    reconstruct("slice.npy", output="a.npy", uncertainty="u.h5")
    assert stored_in("u.h5") == stored_in("a.npy") | {"content": "uncertainty"}


def test_each_saved_file_has_its_own_options_and_messages():
    result = reconstruct(disc_stack(2))
    first = stored_in(result.save("a.nii", water=0.02))
    second = stored_in(result.save("b.nii", slice_spacing=3))
    assert (first["options"]["water"], second["options"]["water"]) == (0.02, None)
    *of_run, assumed, mirror = first["messages"]
    assert (assumed["code"], mirror["code"]) == ("spacing-assumed", "slices-run-down")
    assert second["messages"] == [*of_run, mirror]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arrays_are_described_and_blank_slices_listed():
    counts = 1000 * np.exp(-disc_stack(3))
    counts[1] = np.nan
    record = reconstruct(counts, flat=np.full((2, 3, 64), 1000.0)).record
    assert record["options"]["flat"] == {"type": "ndarray", "shape": [2, 3, 64]}
    assert (record["input"]["name"], record["blank_slices"], record["model"]) == (None, [1], None)


def test_the_same_run_gives_the_same_bytes_in_any_folder(tmp_path):
    for folder, threads in (("alice smith", 1), ("bob", 2)):
        (tmp_path / folder).mkdir()
        scan, model = (
            shutil.copy(one, tmp_path / folder)
            for one in ("slice.npy", MODELS_FOLDER / "net-lite.onnx")
        )
        output = tmp_path / folder / "a.tif"
        reconstruct(scan, method="net-lite", model=model, threads=threads, output=output)
    assert Path("alice smith/a.tif").read_bytes() == Path("bob/a.tif").read_bytes()


def test_messages_lose_their_folders_and_addresses_and_nan_becomes_null(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", "/scratch/alice")
    options = Options(output="alice smith/a.npy", scheduler="node7:8786")
    texts = {
        f"{tmp_path}/alice smith/a.npy.partial is replaced": ".../a.npy.partial is replaced",
        "nothing of alice smith/a.npy was kept": "nothing of .../a.npy was kept",
        "unpacking into /scratch/alice, to read": "unpacking into ..., to read",
        "at node7:8786 or tls://10.0.0.7:8786.": "at ... or ....",
        "/entry/data/data is in 1/mm": "/entry/data/data is in 1/mm",
    }
    with ihqsp.open_scan(disc_sinogram(), scanner=SCANNER) as scan:
        provenance = Provenance(scan, options, None, residual=np.float32("nan"))
    record = provenance.record([note("any", text) for text in texts], options)
    assert [one["text"] for one in record["messages"]] == list(texts.values())
    assert record["residual"] is None and "node7" not in json.dumps(record)


def test_the_record_file_is_the_outputs_record(capsys):
    assert infer("stack.npy", "-o", "a.nii", "--record", "a.json") == 0
    assert names_in() == ["a.json", "a.nii", *INPUTS]
    record = json.loads(Path("a.json").read_text())
    assert (
        record == stored_in("a.nii") and inspected("a.json", capsys) == Path("a.json").read_text()
    )
    Path("a.json").write_text(json.dumps(record, sort_keys=True), "utf-8-sig")  # by another tool
    assert json.loads(inspected("a.json", capsys)) == record


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        ("--record scanner.json", "overwrite the input"),
        ("--record stack.npy", "End stack.npy in .json"),
        ("--record none/a.json", "no folder"),
        ("--record a.json --profile a.json", "both be written"),
        ("stack.npy --record a.json", "one input at a time"),
    ],
)
def test_a_bad_record_file_is_refused_before_any_work(words, problem, capsys):
    assert infer("slice.npy", *words.split()) == 2
    assert problem in (said := capsys.readouterr().err) and "geometry:" not in said
    assert names_in() == INPUTS


def test_a_result_never_saves_over_its_scanner_file():
    with pytest.raises(InputError, match="overwrite the input"):
        reconstruct("slice.npy", scanner="scanner.json").save_record("scanner.json")


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.json"])
@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (b'"format_version": 1', b'"format_version": 2', "newer ihqsp (format 2)"),
        (b'"format_version": 1', b'"format_version":[]', "damaged"),
        (b'"options": {', b'"options": \xff', "damaged"),
        (b'"messages"', b'"massages"', "damaged"),
        (b'"strength": 1.0', b'"strength": NaN', "damaged"),
    ],
)
def test_a_damaged_or_newer_record_is_refused(name, old, new, problem, capsys):
    reconstruct("slice.npy", **{"record" if name == "a.json" else "output": name})
    Path(name).write_bytes(Path(name).read_bytes().replace(old, new))
    assert run(f"ihqsp inspect {name}") == 2
    assert problem in capsys.readouterr().err


def test_scans_and_true_images_have_no_record(capsys):
    tifffile.imwrite("scan.tif", disc_sinogram())
    Path("frames").mkdir()
    reconstruct("slice.npy", record="frames/a.json")
    assert run("ihqsp simulate --scanner scanner.json -o b.npy --truth t.nii.gz") == 0
    Path("cut.npy").write_bytes(Path("slice.npy").read_bytes()[:200])
    Path("cut.nii.gz").write_bytes(Path("t.nii.gz").read_bytes()[:40])
    for name in ("scan.tif", "frames", "b.npy", "t.nii.gz", "cut.npy", "cut.nii.gz", "x" * 300):
        assert read_record(Path(name)) is None
    assert run("ihqsp inspect frames/a.json -o a.toml") == 2
    assert "is for a scan" in capsys.readouterr().err
