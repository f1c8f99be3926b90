"""Four balls go through every reader and every writer, and other libraries find them again."""

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import SimpleITK as sitk
import tifffile
import zarr
from PIL import Image

import ihqsp
from ihqsp.runtime.registry import READERS, WRITERS
from tests.runtime.cone_scans import CONE, cone, projections_of
from tests.runtime.read import instruments as lab
from tests.runtime.read import writers
from tests.runtime.read.raw_scans import write_hdf5

SCANNER = cone(views=24, detector_cells=32, detector_rows=24, row_mm=1.8)
VOXEL_MM = 1, 1, 1.2
PLACES_MM = np.array([(-5, -4, -6), (6, -4, -6), (-5, 6, -6), (-5, -4, 6)])  # right-handed
BALLS = tuple((0.03 * k, tuple(at), (3.5,) * 3) for k, at in enumerate(PLACES_MM.tolist(), 2))
IN_PATIENT_MM = PLACES_MM * (1, -1, -1)  # half a turn about x, which keeps the hand
INTEGRALS = projections_of(SCANNER, BALLS)
FRAMES = np.exp(-INTEGRALS).swapaxes(0, 1)
WORDS, BYTES = (6e4 * FRAMES).round().astype("u2"), (250 * FRAMES).round().astype("u1")
ANGLES = SCANNER.view_angles_deg
GIVEN = {"scanner": SCANNER}
DISTANCES = {"DistanceSourceToPatient": 150, "DistanceSourceToDetector": 225}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def balls_in(volume):
    """Their centres as (column, row, slice), from the faintest ball to the densest."""
    volume = np.asarray(volume, np.float64)
    mask = sitk.GetImageFromArray((volume - np.median(volume) > 0.28 * np.ptp(volume)).astype("u1"))
    labels = sitk.GetArrayFromImage(sitk.RelabelComponent(sitk.ConnectedComponent(mask)))
    masks = sorted((labels == k for k in (1, 2, 3, 4)), key=lambda one: volume[one].mean())
    return np.array([np.argwhere(mask).mean(0)[::-1] for mask in masks])


def assert_itk_finds(image, places_mm, unit_mm=1):
    assert np.array(image.GetSpacing()) * unit_mm == pytest.approx(VOXEL_MM, rel=1e-5)
    indices = balls_in(sitk.GetArrayFromImage(image)).tolist()
    found = np.array([*map(image.TransformContinuousIndexToPhysicalPoint, indices)]) * unit_mm
    np.testing.assert_allclose(found, places_mm, atol=0.4)
    assert np.linalg.det(found[1:] - found[0]) > 0


def saved(path, write, *values, **named):
    write(path, *values, **named)
    return path


def nikon(folder):
    lab.write_frames(folder, "a_{:04}.tif", WORDS, 1)
    stated = {"Name": "a", "SrcToObject": 150, "SrcToDetector": 225, "Projections": 24}
    stated |= {"DetectorPixelsX": 32, "DetectorPixelsY": 24, "AngularStep": -15}
    stated |= {"DetectorPixelSizeX": 1.5, "DetectorPixelSizeY": 1.8, "WhiteLevel": 60000}
    return lab.write_settings(folder / "a.xtekct", {"XTekCT": stated}), {}


def skyscan(folder):
    lab.write_frames(folder, "a{:04}.tif", WORDS, 0)
    stated = {"Number of Files": 24, "Number of Rows": 24, "Number of Columns": 32}
    stated |= {"Object to Source (mm)": 150, "Camera to Source (mm)": 225}
    stated |= {"Image Pixel Size (um)": 1000, "Rotation Step (deg)": 15}
    path = lab.write_settings(folder / "a.log", {"Acquisition": stated})
    return path, {"scanner": {"beam": "cone-flat", "row_mm": 1.8}}


def waygate(folder):
    lab.write_frames(folder, "a{:05}.tif", WORDS, 1)
    stated = {"Geometry": {"FDD": 225, "FOD": 150, "VoxelSizeX": 1, "VoxelSizeY": 1.2}}
    stated |= {"CT": {"NumberImages": 24, "RotationSector": 360}, "Image": {"DimX": 32, "DimY": 24}}
    return lab.write_settings(folder / "a.pca", stated), {}


def zeiss(folder):
    whole = {"NoOfImages": 24, "ImageWidth": 32, "ImageHeight": 24, "DataType": 5}
    real = {"PixelSize": 1000, "Angles": -ANGLES, "StoRADistance": -150, "DtoRADistance": 75}
    streams = {f"ImageInfo/{name}": np.int32(one).tobytes() for name, one in whole.items()}
    streams |= {f"ImageInfo/{name}": np.float32(one).tobytes() for name, one in real.items()}
    streams |= {f"ImageData1/Image{k}": frame.tobytes() for k, frame in enumerate(WORDS, 1)}
    path = lab.write_compound_file(folder / "a.txrm", streams)
    return path, {"scanner": {"beam": "cone-flat", "row_mm": 1.8}}


def c_arm(folder):
    """Its angle is the detector's, which moves from anterior to the patient's left."""
    elements = DISTANCES | {"ImagerPixelSpacing": [1.8, 1.5], "PixelIntensityRelationship": "LIN"}
    each = {"PositionerPrimaryAngle": (180 - ANGLES) % 360 - 180}
    return writers.write_dicom_series(folder, WORDS, each, **elements), {}


def rt_image(folder):
    """It is seen from the source, so its first row is our last."""
    elements = {"RadiationMachineSAD": 150, "RTImageSID": 225, "ImagePlanePixelSpacing": [1.8, 1.5]}
    series = writers.write_dicom_series(folder, WORDS[:, ::-1], {"GantryAngle": ANGLES}, **elements)
    return series, {"flat": 6e4}


def table(folder):
    np.savetxt(folder / "angles.csv", ANGLES)
    return INTEGRALS, {"scanner": CONE | {"row_mm": 1.8}, "angles": folder / "angles.csv"}


def metaimage(path):
    sitk.WriteImage(sitk.GetImageFromArray(INTEGRALS.swapaxes(0, 1)), path)
    return path


def pictures(frames, suffix, flat):
    return lambda folder: (writers.write_pictures(folder, frames, suffix), GIVEN | {"flat": flat})


SOURCES = {
    "npy": lambda at: (saved(at / "a.npy", np.save, INTEGRALS), GIVEN),
    "matlab": lambda at: (saved(at / "a.mat", scipy.io.savemat, {"data": INTEGRALS}), GIVEN),
    "hdf5": lambda at: (write_hdf5(at / "a.h5", {"exchange/data": -np.log(FRAMES)}), GIVEN),
    "tiff": pictures(WORDS, ".tif", 6e4),
    "picture png": pictures(WORDS, ".png", 6e4),
    "picture jpeg": pictures(BYTES, ".jpg", 250),
    "picture bmp": pictures(BYTES[..., None].repeat(3, -1), ".bmp", 250),
    "mrc": lambda at: (writers.write_mrc(at / "a.mrc", INTEGRALS.swapaxes(0, 1)), GIVEN),
    "metaimage": lambda at: (metaimage(at / "a.mha"), GIVEN),
    "dicom c-arm": c_arm,
    "dicom rt": rt_image,
    **{write.__name__: write for write in (table, nikon, skyscan, waygate, zeiss)},
}


def test_no_reader_is_left_out():
    assert {name.split()[0] for name in SOURCES} == {*READERS.names}


@pytest.mark.parametrize("name", SOURCES)
def test_every_reader(tmp_path, name):
    (tmp_path / "scan").mkdir()
    source, options = SOURCES[name](tmp_path / "scan")
    ihqsp.reconstruct(source, output=tmp_path / "a.nrrd", method="fbp", threads=1, **options)
    assert_itk_finds(sitk.ReadImage(tmp_path / "a.nrrd"), IN_PATIENT_MM)


def open_zarr(path):
    group = zarr.open_group(path, mode="r")
    scale, shift = group.attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    image = sitk.GetImageFromArray(group["0"][:])
    image.SetSpacing(scale["scale"][::-1])
    image.SetOrigin(shift["translation"][::-1])
    return image


def as_picture(volume, pixel_mm, step_mm, first_mm, column, row):
    """For formats that hold pictures: y points to the top row, from the middle."""
    image = sitk.GetImageFromArray(np.float32(volume))
    image.SetSpacing((pixel_mm, pixel_mm, abs(step_mm)))
    image.SetDirection(np.diag([1.0, -1, np.sign(step_mm)]).ravel())
    image.SetOrigin((-column * pixel_mm, row * pixel_mm, first_mm))
    return image


@pytest.mark.parametrize("slices", ["1:", "22:0:-1"])
@pytest.mark.parametrize(("region", "axis"), [(None, (15.5, 15.5)), ("5:30,3:26", (10.5, 12.5))])
def test_every_writer(tmp_path, slices, region, axis):
    options = GIVEN | {"slices": slices, "region": region}
    result = ihqsp.reconstruct(INTEGRALS, method="fbp", threads=1, **options)
    suffixes = {name: WRITERS[name].FORMAT.suffixes[0] for name in WRITERS.names}
    paths = {n: result.save(tmp_path / f"{n}{end}", format=n) for n, end in suffixes.items()}
    for name in ("nifti", "nrrd"):
        assert_itk_finds(sitk.ReadImage(paths.pop(name)), IN_PATIENT_MM)
    series = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(paths.pop("dicom")))
    assert_itk_finds(sitk.ReadImage(series), IN_PATIENT_MM)
    assert_itk_finds(open_zarr(paths.pop("zarr")), IN_PATIENT_MM)
    assert mrcfile.validate(paths["mrc"])
    places_mm = PLACES_MM if slices == "1:" else IN_PATIENT_MM
    assert_itk_finds(sitk.ReadImage(paths.pop("mrc")), places_mm, 1e-7)

    with h5py.File(paths.pop("hdf5")) as file:
        lengths_mm = [
            file["image"].attrs[f"{n}_mm"] for n in ("pixel", "slice_step", "first_slice")
        ]
        assert tuple(file["image"].attrs["axis_pixel"]) == axis
        volumes = [file["image"][:], np.load(paths.pop("npy"))]
    volumes.append([Image.open(path) for path in sorted(paths.pop("png").iterdir())])
    with tifffile.TiffFile(paths["tiff"]) as file:
        stored = file.imagej_metadata
    assert -stored["zorigin"] * lengths_mm[1] == pytest.approx(lengths_mm[2])
    assert (stored["xorigin"], stored["yorigin"]) == axis
    assert stored["spacing"] == pytest.approx(1200)
    for image in map(
        sitk.ReadImage, (paths.pop("tiff"), sorted(paths.pop("tiff-folder").iterdir()))
    ):
        assert image.GetSpacing()[:2] == pytest.approx(VOXEL_MM[:2])
        volumes.append(sitk.GetArrayFromImage(image))
    for volume in volumes:
        assert_itk_finds(as_picture(volume, *lengths_mm, *axis), PLACES_MM)
    assert not paths


def test_a_stack_in_falling_order_is_no_mirror_image(tmp_path):
    options = {"scanner": SCANNER.in_plane, "method": "fbp", "threads": 1, "slice_spacing": 1.2}
    for slices in (":", "::-1"):
        ihqsp.reconstruct(INTEGRALS, output=tmp_path / "a.nii", slices=slices, **options)
        image = sitk.ReadImage(tmp_path / "a.nii")
        first_mm = 13.8 if slices == ":" else -13.8
        assert_itk_finds(image, IN_PATIENT_MM - (0, 0, first_mm))
