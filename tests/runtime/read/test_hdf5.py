import h5py
import numpy as np
import pytest

from ihqsp.engine.errors import InputError
from tests.runtime.scans import FAN, load, parallel, stack_of

SCANNER = parallel(views=12, start_deg=5)
TRUTH = stack_of(SCANNER, 12)  # as many rows as views: only the format can tell them apart
GAIN = np.random.default_rng(0).uniform(900, 1100, (12, 96))
FRAMES = 50 + GAIN * np.exp(-TRUTH.transpose(1, 0, 2))
FLATS, DARKS = np.stack([GAIN + 40, GAIN + 60]), np.full((3, 12, 96), 50.0)


@pytest.mark.parametrize("axes", [None, "y:theta:x"])
@pytest.mark.parametrize("unit", ["degrees", "rad", None])
def test_data_exchange(tmp_path, axes, unit):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, frames in {"data": FRAMES, "data_white": FLATS, "data_dark": DARKS}.items():
            file[f"exchange/{name}"] = frames.transpose(1, 0, 2) if axes else frames
        file["process/preview"] = np.ones((32, 32))
        angles = SCANNER.view_angles_deg
        file["exchange/theta"] = angles if unit == "degrees" else np.radians(angles)
        file["exchange/theta"].attrs.update({"units": unit} if unit else {})
        file["exchange/data"].attrs.update({"axes": axes} if axes else {})
    loaded = load(tmp_path / "a.h5", slices="1::4")
    np.testing.assert_allclose(loaded.sinograms, TRUTH[1::4], atol=1e-5)
    np.testing.assert_allclose(loaded.scan.scanner.view_angles_deg, angles)
    assert (loaded.scan.slice_numbers, loaded.scan.slice_spacing_mm) == ([1, 5, 9], 4)
    assert load(tmp_path / "a.h5", FAN).scan.scanner.beam == "fan-flat"


def write_nxtomo(folder):
    frames = np.concatenate([DARKS, FLATS[:1], FRAMES[:5], FLATS[1:], FRAMES[5:], 0 * FRAMES[:1]])
    kinds = np.array([2] * 3 + [1] + [0] * 5 + [1] + [0] * 7 + [3])
    angles = np.zeros(len(kinds))
    angles[kinds == 0] = SCANNER.view_angles_deg
    with h5py.File(folder / "frames.h5", "w") as file:
        file["frames"] = frames
    layout = h5py.VirtualLayout(frames.shape, frames.dtype)
    layout[:] = h5py.VirtualSource("frames.h5", "frames", frames.shape)
    with h5py.File(folder / "a.nx", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector.create_virtual_dataset("data", layout)
        detector["image_key"], detector["x_pixel_size"] = kinds, 6.5
        detector["x_pixel_size"].attrs["units"] = np.bytes_("microns")
        file["entry0000/sample/rotation_angle"] = angles
        file["entry0000/data/data"] = h5py.SoftLink(detector["data"].name)
        file["entry0000/data/image_key"] = detector["image_key"]


def test_nxtomo(tmp_path):
    write_nxtomo(tmp_path)
    loaded = load(tmp_path / "a.nx")
    np.testing.assert_allclose(loaded.sinograms, TRUTH, atol=1e-5)
    np.testing.assert_allclose(loaded.scan.scanner.view_angles_deg, SCANNER.view_angles_deg)
    assert loaded.scan.scanner.pixel_mm == pytest.approx(0.0065)
    assert tmp_path / "frames.h5" in loaded.scan.source_paths


def test_a_missing_part_is_not_read_as_zeros(tmp_path):
    write_nxtomo(tmp_path)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(InputError, match=r"frames\.h5, which is missing"):
        load(tmp_path / "a.nx")


@pytest.mark.parametrize(
    ("angles", "message"),
    [(np.arange(15) * 10.0, "12 views|for 12|has 12"), ([*range(0, 110, 10), np.nan], "NaN")],
)
def test_bad_angles_are_named(tmp_path, angles, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = FRAMES, angles
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.h5")
