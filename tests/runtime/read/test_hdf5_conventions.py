import tracemalloc
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ihqsp.engine.errors import InputError
from tests.runtime.read.raw_scans import line_integrals, recorded, write_hdf5
from tests.runtime.scans import fan, parallel, sinogram_of

DEGREES = 10 + np.arange(24) * 7.5
SINOGRAM = sinogram_of(parallel(views=24, angles_deg=DEGREES))
COUNTS = 1000 * np.exp(-SINOGRAM[:, None].repeat(4, 1))
FLAT = np.full((1, 4, 96), 1000.0)
DETECTOR, CIL_DATA, CONFIG = "entry/instrument/detector", "e/t/data/data", "e/t/config"
BEAM = np.linspace(1, 0.7, 24)

NXTOMO = {
    f"{DETECTOR}/data": np.r_[FLAT, COUNTS * BEAM[:, None, None]],
    f"{DETECTOR}/image_key": [1] + [0] * 24,
    f"{DETECTOR}/x_rotation_axis_pixel_position": 49.25,
    f"{DETECTOR}/x_pixel_size": 1500,
    f"{DETECTOR}/x_pixel_size@units": "um",
    f"{DETECTOR}/y_pixel_size": np.full(25, 3.0),
    f"{DETECTOR}/y_pixel_size@units": "mm",
    f"{DETECTOR}/distance": 0.1,
    f"{DETECTOR}/distance@units": "m",
    "entry/instrument/source/distance": -200,
    "entry/instrument/source/distance@units": "mm",
    "entry/sample/rotation_angle": np.r_[0, DEGREES],
    "entry/sample/x_translation": np.arange(25.0),
    "entry/control/data": 80 * np.r_[1, BEAM],
}
NXDATA = {
    "entry/plot/data": COUNTS.transpose(1, 0, 2),
    "entry/plot/stage_set": h5py.ExternalLink("gone.h5", "set"),
    "entry/plot/stage": np.radians(DEGREES),
    "entry/plot/stage@units": "rad",
    "entry/plot@NX_class": "NXdata",
    "entry/plot@axes": [".", "stage_set", "."],
    "entry/plot@stage_indices": 1,
    "entry/camera/preview": np.ones((9, 9)),
}
EXCHANGE = {
    "exchange/data": COUNTS,
    "exchange/data_white": FLAT,
    "exchange/theta": DEGREES,
    "exchange/data_shift_x": np.zeros(24),
    "exchange/data_shift_y": np.zeros(24),
    "measurement/instrument/detector/pixel_size_x": 6.5e-6,
    "measurement/instrument/detector/binning_x": 2,
    "measurement/instrument/objective/magnification": "10",
}
FRAMES = {f"s1/s1_0000_{k}.tif": COUNTS[k : k + 1] for k in range(24)} | {
    "s1/s1bak_0000_0023.tif": FLAT,
    "s1/s1drk_0000_0023.tif": 0 * FLAT + 2,
    "s1@nangles": b"24\r",
    "s1@arange": b"180.000\r",
    "s1@pxsize": b"0.000645\r",
}
CIL = {
    CIL_DATA: SINOGRAM.T,
    f"{CIL_DATA}@data_type": "AcquisitionData",
    f"{CIL_DATA}@dim0": "horizontal",
    f"{CIL_DATA}@dim1": "angle",
    f"{CIL_DATA}@num_pixels_h": 96,
    f"{CIL_DATA}@pixel_size_h": 1.5,
    f"{CIL_DATA}@panel_origin": "bottom-left",
    f"{CONFIG}/angles": np.radians(DEGREES),
    f"{CONFIG}/angles@angle_unit": "radian",
    f"{CONFIG}/angles@initial_angle": 0.25,
    f"{CONFIG}/source/position": [0, -190.0],
    f"{CONFIG}/rotation_axis/position": [0.3, 10],
    f"{CONFIG}/detector/position": [-3, 110.0],
    f"{CONFIG}/detector/direction_x": [1.0, 0],
}
NAMED = {"g": COUNTS, "phis": DEGREES, "DSO": 200, "DSD": 300, "tau": 0.1, "centerCol": 47}
NAMED |= {"numCols": 96, "pixelWidth": 1.5, "pixelHeight": 1, "centerRow": 1, "type": "cone"}
TIGRE = {"g": COUNTS, "angles": DEGREES, "DSO": 200, "DSD": 300, "COR": 0.1}
TIGRE |= {"nDetector": [4, 96], "dDetector": [1, 1.5], "offDetector": [0, 1]}


@pytest.fixture
def read(tmp_path):
    return lambda items, **options: recorded(write_hdf5(tmp_path / "a.h5", items), **options)


def test_nxtomo_states_the_rows_the_axis_the_monitor_and_the_distances(read):
    scan = read(NXTOMO)
    assert scan.scanner.in_plane == fan(views=24, angles_deg=DEGREES, center_offset_cells=1.75)
    assert scan.row_mm == pytest.approx(3)
    np.testing.assert_allclose(scan.values, COUNTS.transpose(1, 0, 2), rtol=1e-6)
    assert "not used from the file: entry/sample/x_translation (one value" in scan.said
    distant = read(NXTOMO | {"entry/instrument/source/distance": -1e5}).scanner
    assert (distant.beam, distant.cell_mm) == ("parallel", pytest.approx(1.5 / 1.001))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"entry/control/data": np.random.default_rng(0).uniform(1, 9, 25)}, "does not follow"),
        ({"entry/control/data": np.zeros(25)}, "reads nothing"),
        ({f"{DETECTOR}/x_pixel_size@units": None}, "x_pixel_size, whose unit is not clear"),
    ],
)
def test_a_doubtful_field_of_nxtomo_is_left_out_and_named(read, changes, named):
    assert named in read(NXTOMO | changes).said.partition("not used from the file")[2]


def test_the_image_key_may_be_kept_elsewhere_or_be_absent(read):
    key, angles = f"{DETECTOR}/image_key", "entry/sample/rotation_angle"
    moved = NXTOMO | {key: None, "entry/instrument/stage/image_key": NXTOMO[key]}
    assert read(moved).scanner == read(NXTOMO).scanner
    alone = NXTOMO | {key: None, f"{DETECTOR}/data": COUNTS, angles: DEGREES}
    assert read(alone).scanner == read(NXTOMO).scanner


def test_a_list_that_could_be_the_missing_angles_is_named(read):
    stage = {"entry/sample/rotation_angle": None, "entry/instrument/stage/value": np.r_[0, DEGREES]}
    assert "one value for each view in entry/instrument/stage/value" in read(NXTOMO | stage).said


def test_a_key_chooses_an_entry(read):
    first = NXTOMO | {"entry/data/data": h5py.SoftLink(f"/{DETECTOR}/data")}
    both = first | {name.replace("entry", "later"): value for name, value in NXTOMO.items()}
    with pytest.raises(InputError, match="several arrays"):
        read(both)
    assert read(both, key="entry").scanner == read(NXTOMO).scanner


def test_nxdata_names_the_angles_and_the_order_and_its_dead_links_make_no_noise(read):
    scan = read(NXDATA, scanner={"cell_mm": 1})
    np.testing.assert_allclose(scan.scanner.view_angles_deg, DEGREES)
    np.testing.assert_array_equal(scan.values, COUNTS.transpose(1, 0, 2))
    assert not scan.said


@pytest.mark.parametrize(
    ("items", "name", "instead"),
    [
        (NXTOMO, f"{DETECTOR}/data", None),
        (NXTOMO, "entry/sample/rotation_angle", {"scanner": {"arc_deg": 180}}),
        (EXCHANGE, "exchange/data", None),
        (EXCHANGE, "exchange/data_white", {"flat": FLAT}),
        (EXCHANGE, "exchange/theta", {"scanner": {"arc_deg": 180}}),
        (NAMED, "g", None),
    ],
)
def test_a_missing_linked_file_is_the_cause_of_the_error(read, items, name, instead):
    items = items | {name: h5py.ExternalLink("gone.h5", "x")}
    with pytest.raises(InputError, match=f"{name} links to gone.h5, which is missing"):
        read(items)
    assert instead is None or read(items, **instead).scanner.views == 24


def test_data_exchange_is_in_metres_unless_it_says_otherwise(read):
    assert read(EXCHANGE).scanner.cell_mm == pytest.approx(0.0013)
    actual = "measurement/instrument/detector/actual_pixel_size_x"
    assert read(EXCHANGE | {actual: 2e-6}).scanner.cell_mm == pytest.approx(0.002)
    assert read(EXCHANGE | {actual: 3, f"{actual}@units": "um"}).scanner.cell_mm == 0.003


@pytest.mark.parametrize("sign", [1, -1])
def test_data_exchange_shifts_are_undone_whatever_their_sign(read, sign):
    shifts = np.random.default_rng(0).integers(-4, 5, 24)
    moved = np.stack(
        [np.roll(frame, shift, 1) for frame, shift in zip(COUNTS, shifts, strict=True)]
    )
    scan = read(EXCHANGE | {"exchange/data": moved, "exchange/data_shift_x": sign * shifts})
    np.testing.assert_allclose(scan.values, COUNTS.transpose(1, 0, 2), rtol=1e-6)


def test_a_dataset_for_each_frame(read):
    scan = read(FRAMES)
    np.testing.assert_array_equal(scan.values, COUNTS.transpose(1, 0, 2))
    assert (scan.flat.mean(), scan.dark.mean(), scan.scanner.cell_mm) == (1000, 2, 0.000645)
    np.testing.assert_allclose(scan.scanner.view_angles_deg, np.linspace(0, 180, 24))
    with pytest.raises(InputError, match="states 24 views, but has 23 frames"):
        read(FRAMES | {"s1/s1_0000_7.tif": None})
    groups = {f"frame{k}/image": COUNTS[k] for k in range(24)}
    groups |= {f"frame{k}/image@angle": DEGREES[k] for k in range(24)}
    scan = read(groups, scanner={"beam": "parallel"})
    np.testing.assert_array_equal(scan.values, COUNTS.transpose(1, 0, 2))
    assert scan.scanner.angles_deg == tuple(DEGREES)


@pytest.mark.parametrize("is_fan", [True, False])
@pytest.mark.parametrize("side", ["left", "right"])
def test_cil(read, is_fan, side):
    # CIL turns the object anticlockwise about the axis, which is the scanner turning clockwise.
    turn = np.exp(-1j * (np.radians(DEGREES)[:, None] + 0.25))
    cells = -3.3 + 100j + 1.5 * (np.arange(96) - 47.5) * (1 if side == "left" else -1)
    starts, ends = ((-0.3 - 200j) if is_fan else cells - 300j) * turn, cells * turn
    if is_fan and side == "right":  # the image is then mirrored
        starts, ends = starts.conjugate(), ends.conjugate()
    sinogram = line_integrals(starts, ends)
    items = CIL | {CIL_DATA: (100 * sinogram.T + 5), f"{CIL_DATA}@panel_origin": f"top-{side}"}
    items |= {f"{CIL_DATA}@scale": 100, f"{CIL_DATA}@offset": 5}
    if not is_fan:
        items |= {f"{CONFIG}/source/position": None, f"{CONFIG}/ray/direction": [0, 1.0]}
    scan = read(items)
    np.testing.assert_allclose(scan.values[0], sinogram, atol=1e-6)
    assert (
        np.abs(sinogram_of(scan.scanner.in_plane) - sinogram).mean() < 0.004
    )  # half a cell gives 0.02
    assert ("mirrored" in scan.said) == (is_fan and side == "right")


def test_the_files_of_diad_and_cil(shared_data):
    if not (folder := shared_data / "instruments").is_dir():
        pytest.skip("the test data have no instruments/")
    diad = recorded(folder / "diad" / "k11-18014.nxs", slices="0")
    assert diad.scanner.view_angles_deg[[0, -1]] == pytest.approx([90, 270], abs=0.04)
    assert "link" not in diad.said and "warning" not in diad.said
    rock = recorded(folder / "cil_rock.nxs").scanner
    assert (rock.views, rock.cell_mm, rock.pixel_mm) == (120, 0.25, pytest.approx(0.065))


DAMAGE = st.one_of(
    st.none(),
    st.floats(),
    st.integers(-3, 100),
    st.sampled_from(["", "x", "m", "cone", "1e999", h5py.Empty("f4")]),
    st.sampled_from([(0,), (2,), (3,), (24,), (25,), (24, 2), (2, 3, 4)]).flatmap(
        lambda shape: st.sampled_from([0, 1, -1, np.nan, 1e300]).map(lambda x: np.full(shape, x))
    ),
)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("items", [NXTOMO, NXDATA, EXCHANGE, FRAMES, CIL, NAMED, TIGRE])
@settings(max_examples=20)
@given(data=st.data())
def test_any_value_of_a_field_opens_or_is_refused(tmp_path_factory, items, data):
    changes = data.draw(
        st.dictionaries(st.sampled_from([*items][-14:]), DAMAGE, min_size=1, max_size=2)
    )
    path = write_hdf5(tmp_path_factory.getbasetemp() / "damaged.h5", items | changes)
    try:
        scan = recorded(path)
    except InputError as error:
        assert error.__cause__ is None  # our own explanation, and not a library's exception
    else:
        assert scan.values.shape[1:] == scan.scanner.sinogram_shape[-2:]
        assert 0 < scan.row_mm < np.inf


@pytest.mark.parametrize(
    ("items", "name"),
    [(items, name) for items in (NXTOMO, EXCHANGE) for name in items if np.size(items[name]) > 9],
)
def test_a_huge_claim_allocates_nothing(tmp_path, items, name):
    path = write_hdf5(tmp_path / "a.h5", items | {name: None})
    shape = (10**10, *np.shape(items[name])[1:])
    with h5py.File(path, "a") as file:
        file.create_dataset(name, shape, "f4", chunks=(1, *shape[1:]))[0] = 1
    tracemalloc.start()
    with suppress(InputError):
        recorded(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
