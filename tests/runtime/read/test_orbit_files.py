"""Helices, tilts, vectors and matrices, as files state them."""

import json

import h5py
import numpy as np
import pytest
import SimpleITK
import tifffile
from scipy.spatial.transform import Rotation

from ihqsp import InputError, Scanner, open_scan
from ihqsp.engine.geometry.orbit import orbit_of, stated_heights_mm
from ihqsp.runtime.commands.main import main
from tests.engine.orbits import shaken
from tests.runtime.orbit_scans import CIRCLE, HELIX, STACKED, TILTED, scan_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAKEN = CIRCLE.replace(view_vectors=shaken(orbit_of(CIRCLE).vectors, np.random.default_rng(0)))
LENGTHS = {"sod": 150, "sdd": 225, "cell_mm": 1.5, "row_mm": 1.5}


def frames_of(scanner):
    return scan_of(scanner).swapaxes(0, 1)


def rays_of(path, **options):
    with open_scan(path, progress=lambda *_: None, **options) as scan:
        return orbit_of(scan.output_scanner).vectors, [
            one for one in scan.messages if one.is_warning
        ]


def assert_rays(path, scanner, /, **options):
    vectors, warnings = rays_of(path, **options)
    np.testing.assert_allclose(vectors, orbit_of(scanner).vectors, atol=2e-3)
    assert not warnings


def matrices_of(scanner):
    """By least squares, from points on some of the rays."""
    rng, matrices = np.random.default_rng(0), []
    middle = (np.array(scanner.sinogram_shape[::-2]) - 1) / 2
    for source, center, *steps in orbit_of(scanner).vectors:
        pixels, depths = rng.uniform(0, 50, (8, 2)), rng.uniform(0.5, 0.9, (8, 1))
        points = source + depths * (center + (pixels - middle) @ steps - source)
        wanted = np.c_[pixels, np.ones(8)] * depths
        matrices.append(np.linalg.lstsq(np.c_[points, np.ones(8)], wanted)[0].T)
    return np.array(matrices)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("scanner", "name", "value"),
    [
        (HELIX, "table_feed_per_rotation", 12),
        (HELIX, "source_z", stated_heights_mm(HELIX)),
        (STACKED, "stage_height", stated_heights_mm(STACKED)),
        (TILTED, "laminography_angle", 20),
    ],
    ids=["feed", "heights", "stacked", "tilt"],
)
def test_the_data_give_the_sign_that_a_file_leaves_open(tmp_path, scanner, name, value, sign):
    stated = LENGTHS | {"angles": scanner.view_angles_deg, name: sign * value}
    np.savez(path := tmp_path / "scan.npz", projections=frames_of(scanner), **stated)
    assert_rays(path, scanner)


@pytest.mark.parametrize("kind", ["matrices", "view_vectors", "astra", "scanner file"])
def test_each_views_geometry_is_read(tmp_path, kind):
    vectors, options = orbit_of(SHAKEN).vectors.reshape(-1, 12), {}
    stated = {
        "matrices": {"projection_matrices": -3 * matrices_of(SHAKEN), "cell_mm": 1.5},
        "view_vectors": {"view_vectors": vectors},
        "astra": {
            "type": "cone_vec",
            "Vectors": vectors,
            "DetectorColCount": 56,
            "DetectorRowCount": 56,
        },
    }.get(kind, {})
    if not stated:
        fields = {"detector_cells": 56, "detector_rows": 56, "cell_mm": 1.5}
        options["scanner"] = tmp_path / "scanner.json"
        options["scanner"].write_text(
            json.dumps(fields | {"view_matrices": matrices_of(SHAKEN).tolist()})
        )
    np.savez(path := tmp_path / "scan.npz", projections=frames_of(SHAKEN), **stated)
    assert_rays(path, SHAKEN, **options)


def write_rtk(folder, name, is_compressed=False):
    """An OutOfPlaneAngle of 20 degrees, by RTK's definition of its matrices."""
    angles, lines = CIRCLE.view_angles_deg, []
    for angle in angles:
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_euler("ZXY", [0, -20, -angle], degrees=True).as_matrix()
        matrix = np.array([[-225, 0, 0, 0], [0, -225, 0, 0], [0, 0, 1, -150]]) @ turn
        lines.append(
            f"<Projection><Matrix>{' '.join(map(str, matrix.ravel()))}</Matrix></Projection>"
        )
    root = "RTKThreeDCircularGeometry"
    text = f'<!DOCTYPE RTKGEOMETRY>\n<{root} version="3">{"".join(lines)}</{root}>'
    (folder / "geometry.xml").write_text(text)
    scanner = TILTED.replace(center_offset_cells=2)
    image = SimpleITK.GetImageFromArray(frames_of(scanner))
    image.SetSpacing((1.5, 1.5, 1))
    image.SetOrigin((-29.5 * 1.5, -31.5 * 1.5, 0))
    SimpleITK.WriteImage(image, folder / name, is_compressed)
    return scanner


@pytest.mark.parametrize(
    ("name", "is_compressed"), [("p.mha", False), ("p.mhd", False), ("p.mha", True)]
)
def test_rtks_files_are_read(tmp_path, name, is_compressed):
    scanner = write_rtk(tmp_path, name, is_compressed)
    assert_rays(tmp_path / name, scanner)
    assert_rays(tmp_path / "geometry.xml", scanner)
    moved = (tmp_path / "geometry.xml").rename(tmp_path.parent / f"{tmp_path.name}.xml")
    assert_rays(tmp_path / name, scanner, scanner=moved)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("p.mha", lambda text: text[:-9], "truncated"),
        ("p.mha", lambda text: text.replace(b"56 64 36", b"56 64 99999999"), "truncated"),
        ("p.mha", lambda text: text.replace(b"MET_FLOAT", b"MET_STRING"), "no single block"),
        ("geometry.xml", lambda text: text[:-40], "damaged"),
        ("geometry.xml", lambda text: text.replace(b"<Matrix>", b"<Matrix>1 ", 1), "12 numbers"),
        ("geometry.xml", lambda text: text.replace(b"Projection>", b"Other>", 2), "35 projections"),
        (
            "geometry.xml",
            lambda text: text.replace(
                b'"3">', b'"3"><RadiusCylindricalDetector>9</RadiusCylindricalDetector>'
            ),
            "curved detector",
        ),
    ],
)
def test_damaged_rtk_files_are_named(tmp_path, name, change, message):
    write_rtk(tmp_path, "p.mha")
    (tmp_path / name).write_bytes(change((tmp_path / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        rays_of(tmp_path / "p.mha")


@pytest.mark.parametrize("layout", ["nexus", "exchange"])
def test_a_synchrotrons_helix_is_read(tmp_path, layout):
    helix = Scanner(
        beam="parallel", views=108, arc_deg=1080 * 0.98, detector_cells=56, detector_rows=16,
        feed_mm_per_turn=14, image_size=48, image_slices=40,
    )  # fmt: skip
    with h5py.File(path := tmp_path / "scan.h5", "w") as file:

        def put(name, value, units):
            file.create_dataset(name, data=value).attrs["units"] = units

        if layout == "nexus":
            file["entry/instrument/detector/data"] = frames_of(helix)
            put("entry/instrument/detector/x_pixel_size", 1, "mm")
            put("entry/sample/rotation_angle", helix.view_angles_deg, "deg")
            put("entry/sample/y_translation", 7 - stated_heights_mm(helix) / 1000, "m")
        else:
            file["exchange/data"], file["exchange/theta"] = frames_of(helix), helix.view_angles_deg
            file["process/acquisition/scan_type"] = "Helical"
            file["process/acquisition/pixels_y_per_360_deg"] = 14
    assert_rays(path, helix)


def write_connected(folder, positions_mm, axes):
    part = STACKED.replace(views=36, arc_deg=360, heights_mm=None)
    for number, (height_mm, position_mm, axis) in enumerate(
        zip((-10, 10), positions_mm, axes, strict=True)
    ):
        own = part.replace(heights_mm=[height_mm] * 36, center_offset_cells=axis)
        for view, frame in enumerate(frames_of(own)):
            tifffile.imwrite(
                folder / f"a~0{number}{view:04}.tif", (5e4 * np.exp(-frame)).astype("u2")
            )
        (folder / f"a~0{number}.log").write_text(
            f"[System]\nScanner=SkyScan\n[Acquisition]\nFilename Prefix=a~0{number}\n"
            "Number Of Files=36\nNumber Of Rows=32\nNumber Of Columns=56\nRotation Step (deg)=10\n"
            "Object to Source (mm)=150\nCamera to Source (mm)=225\nImage Pixel Size (um)=1000\n"
            f"Reference Intensity=50000\nScanning position={position_mm} mm\n"
            f"Number of connected scans=2\nCurrent scan number={number + 1}\n[Reconstruction]\n"
            f"Sub-scan post alignment [0]={-axes[0]}\nSub-scan post alignment [1]={-axes[1]}\n"
        )


@pytest.mark.parametrize("positions_mm", [(30.5, 50.5), (50.5, 30.5)])
def test_skyscans_connected_scans_are_joined(tmp_path, positions_mm):
    write_connected(tmp_path, positions_mm, (2, -1))
    joined = STACKED.replace(center_offset_cells=2)
    assert_rays(tmp_path, joined)
    with open_scan(tmp_path) as scan:
        assert np.std(scan[:] - scan_of(joined)) < 0.008
    with open_scan(tmp_path / "a~01.log") as scan:
        assert scan.scanner.is_circular and scan.scanner.views == 36
    (tmp_path / "a~02.log").write_text((tmp_path / "a~01.log").read_text())
    with pytest.raises(InputError, match="states 2 connected scans"):
        open_scan(tmp_path)


@pytest.mark.parametrize(
    "scanner", [HELIX, STACKED, TILTED, SHAKEN], ids=["feed", "heights", "tilt", "vectors"]
)
def test_inspect_writes_a_scanner_file_with_the_same_rays(tmp_path, scanner):
    np.save(path := tmp_path / "scan.npy", scan_of(scanner))
    scanner.save(given := tmp_path / "given.json")
    written = tmp_path / "written.toml"
    assert (
        main(["inspect", str(path), "--scanner", str(given), "--every", "2", "-o", str(written)])
        == 0
    )
    assert_rays(path, scanner, scanner=written)
