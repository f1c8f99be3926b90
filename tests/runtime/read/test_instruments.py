import shutil
import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import ihqsp
from ihqsp.engine.errors import InputError
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.read.formats import open_file
from ihqsp.runtime.read.scan_file import Request
from ihqsp.runtime.scan.opening import open_metadata, open_raw_scan
from tests.commands import run
from tests.runtime.read import instruments as lab
from tests.runtime.read.instruments import CELLS, IRREGULAR, ROWS, VIEWS, write_settings
from tests.runtime.scans import image_of, load

WRITERS = {"nikon": lab.write_nikon, "skyscan": lab.write_skyscan, "waygate": lab.write_waygate}
SETTINGS = {"nikon": lab.NIKON, "skyscan": lab.SKYSCAN, "waygate": lab.WAYGATE}
ZEISS = lab.zeiss_streams()
seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return {vendor: write(tmp_path_factory.mktemp(vendor)) for vendor, write in WRITERS.items()}


@pytest.fixture
def scan_of(originals, tmp_path):
    def copy(vendor, changes=(), **keywords):
        folder = shutil.copytree(originals[vendor].parent, tmp_path / vendor, dirs_exist_ok=True)
        path = folder / originals[vendor].name
        return write_settings(path, SETTINGS[vendor], changes, **keywords)

    return copy


def assert_right_image(path, is_from_below=True, **options):
    """Slices grow with the rows, so where row 0 is the top, the image is seen from below."""
    options.setdefault("scanner", {"beam": "fan-flat"})
    result = ihqsp.reconstruct(path, method="fbp", slices="4", **options)
    assert result.scanner.pixel_mm == pytest.approx(lab.PIXEL_MM)
    truth = image_of(result.scanner, lab.RADIUS_MM)
    truth = truth[:, ::-1] if is_from_below else truth
    is_inside = truth > 0
    error = np.abs(result.image - truth)[is_inside].mean() / truth[is_inside].mean()
    assert error < 0.06  # an axis one cell off gives 0.1, and a mirror image 0.35
    assert result.image[is_inside].mean() == pytest.approx(truth[is_inside].mean(), rel=0.03)
    return "\n".join(result.messages)


@pytest.mark.parametrize("vendor", WRITERS)
def test_the_settings_file_or_its_folder_gives_the_image(originals, vendor):
    assert "warning" not in assert_right_image(originals[vendor])
    assert f"reading {originals[vendor].name}" in assert_right_image(originals[vendor].parent)


@pytest.mark.parametrize(
    ("vendor", "row_mm", "orbit_row"),
    [("nikon", 0.4, 5.5), ("skyscan", 0.5, 5), ("waygate", 0.5, 3)],
)
def test_the_geometry_of_the_rows_is_kept(originals, vendor, row_mm, orbit_row):
    cone = load(originals[vendor]).scan.output_scanner
    assert (cone.beam, cone.detector_rows, cone.image_slices) == ("cone-flat", ROWS, ROWS)
    assert (cone.row_mm, cone.center_offset_rows) == pytest.approx((row_mm, orbit_row - 3.5))
    assert cone.slice_mm == pytest.approx(row_mm * lab.TO_CENTER_MM / lab.TO_DETECTOR_MM)


@pytest.mark.parametrize("vendor", WRITERS)
def test_a_projection_is_read_only_when_it_is_asked_for(scan_of, vendor):
    path = scan_of(vendor)
    source = open_file(Request(path, ExitStack(), print, ScanOptions()))
    tifffile.imwrite(sorted(path.parent.glob("*.tif"))[9], np.full((ROWS, CELLS), 7, "u2"))
    assert source.array[9:10, 2:3, :].tolist() == [[[7] * CELLS]]


def test_an_older_nikon_file_gives_the_axis_at_the_detector(scan_of):
    old = dict.fromkeys(("XTekCT/ObjectOffsetX", "XTekCT/ObjectRoll"))
    old |= {"XTekCT/CentreOfRotationTop": 1.55, "XTekCT/CentreOfRotationBottom": 1.45}
    assert "CentreOfRotationTop=1.55" in assert_right_image(scan_of("nikon", old))


@pytest.mark.parametrize(
    ("name", "heading", "line"),
    [
        ("part 7.ang", "Proj\tAngle(deg)", lambda k, a: f"{k}:\t{(50 - a) % 360:8.3f}"),
        ("part 7.ANG", "Proj Angle(deg)", lambda k, a: f"{k}: {a:.3f}".replace(".", ",")),
        (
            "_ctdata.txt",
            f"Projections\tFrames\tExposure(ms)\n{VIEWS}\t1\t708.00\nProjection\tAngle(deg)\tTime(s)",
            lambda k, a: f"{k}\t{a:08.4f}\t{k * 0.7:08.4f}",
        ),
    ],
)
def test_nikons_measured_angles_are_used(tmp_path, name, heading, line):
    path = lab.write_nikon(tmp_path, IRREGULAR)
    lines = [heading, *(line(k, angle) for k, angle in enumerate([*IRREGULAR, 360], 1))]
    (tmp_path / name).write_text("\n".join(lines))
    assert f"taken from {name}" in assert_right_image(path)
    (tmp_path / name).write_text("\n".join(lines[:30]))
    with pytest.raises(InputError, match="lists 29 angles"):
        load(path)
    write_settings(path, lab.NIKON, {"CTPro/AngleFile_Use": False})
    assert f"{name}, since AngleFile_Use=False" in load(path).messages


def test_of_nikons_files_for_one_scan_the_one_with_the_axis_is_used(scan_of):
    path = scan_of("nikon", {"XTekCT/ObjectOffsetX": 0})
    write_settings(path.with_name("part 7_01.xtekct"), lab.NIKON)
    assert "reading part 7_01.xtekct" in assert_right_image(path.parent)


def test_a_clockwise_skyscan_with_one_file_fewer_and_no_camera_distance(tmp_path):
    changes = {"Rotation Direction": "CW", "Number Of Files": VIEWS + 1}
    changes |= {"Camera to Source (mm)": None, "Reference Intensity": None}
    changes = {f"Acquisition/{name}": value for name, value in changes.items()}
    path = write_settings(lab.write_skyscan(tmp_path, -lab.UNIFORM), lab.SKYSCAN, changes)
    tifffile.imwrite(tmp_path / "bone~00_arc.tif", np.ones((3, 3), "u2"))
    assert "bone~00_arc.tif" in assert_right_image(path)


def test_a_skyscan_with_two_camera_positions_needs_joined_views(scan_of):
    wide = {"Number Of Horizontal Offset Positions": 2, "Horizontal Overlap (pixel)": 16}
    wide = {f"Acquisition/{name}": value for name, value in wide.items()}
    assert_right_image(scan_of("skyscan", wide | {"Acquisition/Number Of Columns": 40}))
    with pytest.raises(InputError, match="2 camera positions"):
        load(scan_of("skyscan", wide))


def test_waygates_record_gives_each_views_angle_and_open_beam(tmp_path):
    path = lab.write_waygate(tmp_path, IRREGULAR, beam=np.linspace(8200, 8600, VIEWS + 1))
    assert "taken from gear_40.pcp" in assert_right_image(path)
    record = path.with_suffix(".pcp")
    record.write_text(record.read_text()[:900].rpartition("\n")[0])
    with pytest.raises(InputError, match="no line for projection"):
        load(path)


def test_two_scans_in_one_folder_are_told_apart(scan_of):
    folder = scan_of("waygate").parent
    lab.write_frames(folder, "gear_4{:05}.tif", np.ones((VIEWS, ROWS, CELLS)), 1)
    write_settings(folder / "gear_4.pca", lab.WAYGATE)
    with pytest.raises(InputError, match=r"gear_4\.pca, gear_40\.pca"):
        load(folder)
    assert_right_image(folder, key="gear_40")
    assert_right_image(folder / "gear_40.pca")


@pytest.mark.parametrize("vendor", WRITERS)
@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_settings_in_any_encoding_case_and_decimal_mark(originals, scan_of, vendor, encoding):
    path = scan_of(vendor)
    text = path.read_text("latin-1").replace(".", ",").replace("=", " = ").lower()
    path.unlink()
    path.with_suffix(path.suffix.upper()).write_text(text, encoding)
    found, expected = load(path.parent, slices="4"), load(originals[vendor], slices="4")
    assert found.scan.scanner == expected.scan.scanner
    np.testing.assert_array_equal(found.sinograms, expected.sinograms)


@pytest.mark.parametrize(
    ("vendor", "name", "value", "message"),
    [
        ("nikon", "XTekCT/ObjectTilt", 90, "give tilt_deg"),
        ("nikon", "XTekCT/SrcToDetector", 30, "no less than SrcToObject=40"),
        ("nikon", "XTekCT/DetectorPixelsX", 2 * CELLS, "8 x 128 pixels, but part 7_0001.tif"),
        ("nikon", "XTekCT/Projections", 70, "9 are missing"),
        ("nikon", "XTekCT/Projections", 30, "holds 61 files"),
        ("nikon", "XTekCT/Projections", 10**11, "from 1 to 16384"),
        ("nikon", "XTekCT/AngularStep", None, "does not state AngularStep"),
        ("nikon", "XTekCT/srctoobject", 41, "both '40.0' and '41'"),
        ("skyscan", "Acquisition/Scanning Trajectory", "SPIRAL", "helical"),
        ("skyscan", "Acquisition/Image Format", "BMP", "only TIFF"),
        ("waygate", "Trajectory/Active", 1, "helical"),
        ("waygate", "Geometry/Magnification", 5, "FDD / FOD"),
        ("waygate", "Geometry/CalibValue", "n/a", "must be a number"),
    ],
)
def test_contradictions_and_other_orbits_are_refused(scan_of, capsys, vendor, name, value, message):
    path = scan_of(vendor, {name: value})
    assert run(f"ihqsp-infer '{path}' -o {path.parent}/out.npy") == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("vendor", "name", "value", "message"),
    [
        ("nikon", "XTekCT/ObjectTilt", 3, "warning: the file states ObjectTilt=3"),
        ("nikon", "XTekCT/CoefX2", 0.25, "beam hardening"),
        ("skyscan", "Reconstruction/Postalignment", -1.5, "Postalignment=-1.5"),
        ("skyscan", "Acquisition/Flat Field Correction", "OFF", "no flat-field correction"),
        ("skyscan", "Acquisition/Camera Offset", "ON", "several positions"),
        ("waygate", "Geometry/Tilt", 0.1, "Tilt=0.1"),
    ],
)
def test_what_is_not_supported_is_named(scan_of, vendor, name, value, message):
    assert message in load(scan_of(vendor, {name: value}), slices="4").messages


def test_a_user_can_still_describe_the_folder_as_plain_tiff_files(scan_of):
    folder = scan_of("skyscan").parent
    for path in sorted(folder.glob("*.tif"))[1::2]:
        path.unlink()
    with pytest.raises(InputError, match="30 are missing"):
        load(folder)
    scanner = {"source_to_center_mm": 40, "source_to_detector_mm": 100, "cell_mm": 0.5}
    loaded = load(folder, scanner | {"views": 30}, intensity=True)
    assert loaded.sinograms.shape == (ROWS, 30, CELLS)
    assert "read without bone~00.log" in loaded.messages


def opens_or_is_refused(path):
    """With little memory, and no error but ours."""
    tracemalloc.start()
    try:
        with ExitStack() as resources:
            opening = ScanOptions(slices="4"), resources, print
            raw = open_raw_scan(open_metadata(path, *opening), *opening)
            assert raw.read(range(1))[0].shape == raw.scanner.sinogram_shape[-2:]
    except InputError:
        pass
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.filterwarnings("error::RuntimeWarning")
@seeded
@given(st.data())
def test_any_value_of_a_setting_opens_or_is_refused(originals, data):
    vendor = data.draw(st.sampled_from(list(WRITERS)))
    names = [f"{section}/{name}" for section, values in SETTINGS[vendor].items() for name in values]
    values = st.one_of(st.none(), st.integers(), st.floats(), st.text(max_size=5))
    changes = data.draw(st.dictionaries(st.sampled_from(names), values, min_size=1, max_size=2))
    path = write_settings(originals[vendor].with_suffix(".changed"), SETTINGS[vendor], changes)
    if data.draw(st.integers(0, 4)) == 4:
        path.write_bytes(path.read_bytes()[: data.draw(st.integers(0, 400))])
    opens_or_is_refused(path)


def write_zeiss(folder, changes=(), name="rock.txrm"):
    streams = {name: data for name, data in (ZEISS | dict(changes)).items() if data is not None}
    return lab.write_compound_file(folder / name, streams)


def whole(number):
    return np.array(number, "<i4").tobytes()


def test_a_zeiss_file_gives_the_image_with_its_reference_exposure_and_shifts(tmp_path):
    write_zeiss(tmp_path, name="rock_Drift.txrm")
    assert "warning" not in assert_right_image(write_zeiss(tmp_path), is_from_below=False)
    assert "reading rock.txrm" in assert_right_image(tmp_path, is_from_below=False)


def test_a_zeiss_reference_may_be_a_file_of_its_own_or_several_images(tmp_path):
    reference = ZEISS["ReferenceData/Image"]
    without = {name: None for name in ZEISS if name.startswith("ReferenceData")}
    assert "no reference image" in load(write_zeiss(tmp_path, without), slices="4").messages
    doubled = (2 * np.frombuffer(reference, "<f4")).tobytes()
    single = {"ImageInfo/NoOfImages": whole(1), "ImageInfo/ImagesTaken": whole(1)}
    single |= {"ImageInfo/DataType": whole(10), "ImageData1/Image1": doubled}
    flat = write_zeiss(tmp_path, single, "open beam.xrm")
    assert_right_image(tmp_path / "rock.txrm", is_from_below=False, flat=flat)
    several = {f"MultiReferenceData/Image{k}": doubled for k in (1, 2)}
    several["MultiReferenceData/DataType"] = whole(10)
    assert_right_image(write_zeiss(tmp_path, without | several), is_from_below=False)


def test_zeiss_images_are_read_in_place_however_they_are_scattered(tmp_path):
    frames = np.random.default_rng(0).integers(1, 60000, (104, 200, 180)).astype("<u2")
    streams = {f"ImageData{k // 100 + 1}/Image{k + 1}": f.tobytes() for k, f in enumerate(frames)}
    for name, value in {"NoOfImages": 104, "ImageHeight": 200, "ImageWidth": 180}.items():
        streams[f"ImageInfo/{name}"] = whole(value)
    streams |= {name: ZEISS[name] for name in ("ImageInfo/DataType", "ImageInfo/PixelSize")}
    streams["ImageInfo/Angles"] = np.arange(104, dtype="<f4").tobytes()
    path = lab.write_compound_file(tmp_path / "large.txrm", streams, is_fragmented=True)
    request = Request(path, ExitStack(), print, ScanOptions())
    open_file(request)  # so that no import is counted
    tracemalloc.start()
    rows = open_file(request).array[:, 7:10, :]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(rows, frames[:, 7:10])
    assert peak < frames.nbytes / 5


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("a.txm", {}, "reconstructed Zeiss volume"),
        ("a.xrm", {"ImageInfo/NoOfImages": whole(1)}, "single Zeiss picture"),
        ("a.txrm", {"ImageInfo/AcquisitionMode": whole(3), "ImageInfo/Angles": None}, "mosaic"),
        ("a.xls", {"ImageInfo/NoOfImages": None}, "no Zeiss scan"),
        ("a.txrm", {"ImageInfo/NoOfImages": whole(2**30)}, "from 1 to 16384"),
        ("a.txrm", {"ImageInfo/ImageWidth": whole(16000)}, "has 1024 bytes"),
        ("a.txrm", {"ImageData1/Image9": None}, "lacks ImageData1/Image9"),
        ("a.txrm", {"ImageInfo/Angles": bytes(40)}, "has 10 values, but needs 60"),
        ("a.txrm", {"ImageInfo/StoRADistance": np.arange(1, 61, dtype="f4").data}, "fixed dist"),
    ],
)
def test_other_and_damaged_zeiss_files_are_named(tmp_path, name, changes, message):
    changes = {stream: data and bytes(data) for stream, data in changes.items()}
    with pytest.raises(InputError, match=message):
        load(write_zeiss(tmp_path, changes, name))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@seeded
@given(st.data())
def test_any_damage_to_a_zeiss_file_opens_or_is_refused(tmp_path_factory, data):
    folder = tmp_path_factory.getbasetemp()
    words = st.one_of(st.binary(min_size=4, max_size=4), st.integers(-2, 300).map(whole))
    if data.draw(st.booleans()):
        name = data.draw(st.sampled_from([n for n in ZEISS if "ImageData" not in n]))
        value = data.draw(st.none() | words | words.map(lambda word: word + ZEISS[name][4:]))
        path = write_zeiss(folder, {name: value})
    else:  # the header, or the tables at the end
        stored = bytearray((path := write_zeiss(folder)).read_bytes())
        place = 4 * data.draw(st.integers(6, 20) | st.integers(-4000, -2))
        stored[place : place + 4] = data.draw(words)
        path.write_bytes(stored)
    opens_or_is_refused(path)


def test_a_zeiss_file_whose_folders_run_in_a_circle_is_refused(tmp_path):
    stored = bytearray((path := write_zeiss(tmp_path)).read_bytes())
    child = stored.index("Root Entry".encode("utf-16-le")) + 76
    stored[child : child + 4] = whole(0)
    path.write_bytes(stored)
    with pytest.raises(InputError, match="circle"):
        load(path)


@pytest.mark.parametrize("kept", [5, 400, 30000, -600])
def test_a_truncated_zeiss_file_is_refused(tmp_path, kept):
    path = write_zeiss(tmp_path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        load(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.vgi", b"{volume1}\n[representation]\nsize = 10 10 10\n", "reconstructed volume"),
        ("IM0001", bytes(128) + b"DICM", "DICOM"),
        ("tilt.rec", bytes(208) + b"MAP ", "MRC"),
        ("C0001.RSQ;1", b"CTDATA-HEADER_V1", "Scanco"),
        ("a.xtekhelixct", b"[XTekHelixCT]\n", "helical Nikon"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    for given_path in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match=message):
            load(given_path)
