import gc
import tracemalloc
import weakref
from collections import defaultdict

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from ihqsp import open_scan
from ihqsp.runtime.clock import Clock
from ihqsp.runtime.draw.report import write_report
from ihqsp.runtime.options import ScanOptions
from ihqsp.runtime.scan import Scan
from tests.runtime.cone_scans import CONE, cone, projections_of
from tests.runtime.scans import FAN, fan, image_of, load_array, sinogram_of, stack_of


def test_chunks_do_not_matter_and_one_bad_slice_does_not_lose_the_others(tmp_path):
    counts = 1e4 * np.exp(-stack_of(fan(), 7))
    counts[2], counts[4, 3, 50] = np.nan, np.inf
    whole = load_array(tmp_path, counts, intensity=True, remove_rings=True)
    assert np.isfinite(whole.sinograms).all((1, 2)).tolist() == [k != 2 for k in range(7)]
    with open_scan(counts, scanner=FAN, intensity=True, remove_rings=True) as scan:
        with pytest.warns(UserWarning, match="slice 2 is unusable"):
            parts = [scan[start:stop] for start, stop in ((0, 1), (1, 5), (5, 7), (4, 5))]
        np.testing.assert_array_equal(np.concatenate(parts[:3]), whole.sinograms)
        assert scan.messages == whole.scan.messages
        assert "repaired 1 NaN" in whole.messages


@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.tif"])
@pytest.mark.filterwarnings("ignore:.*cone-beam")
def test_a_stack_of_projections_is_never_held_whole(tmp_path, monkeypatch, name):
    monkeypatch.setattr("ihqsp.runtime.read.unpack._BLOCK_BYTES", 1)
    sinogram = sinogram_of(fan())
    projections = np.repeat(sinogram[:, None], 800, axis=1)
    if name == "a.npy":
        np.save(tmp_path / name, projections)
    elif name == "a.tif":
        tifffile.imwrite(tmp_path / name, projections, compression="zlib")
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("a", data=projections, chunks=(1, 800, 96), compression="lzf")
    open_scan(tmp_path / name, scanner=fan()).close()  # imports are not data
    tracemalloc.start()
    try:
        with open_scan(tmp_path / name, scanner=fan()) as scan:
            last = scan[796:]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(last[-1], sinogram)
    assert peak < projections.nbytes / 4


SCANS = {"fan": (stack_of(fan(), 3), FAN), "cone": (projections_of(cone(views=24)), CONE)}


@pytest.mark.parametrize(
    ("beam", "step"),
    [("fan", "sample slices"), ("cone", "sample frames"), ("cone", "sample views")],
)
def test_long_steps_report_their_progress_to_the_end(beam, step):
    clock, shares = Clock(), defaultdict(list)
    clock.progress = lambda name, share: shares[name].append(share)
    values, scanner = SCANS[beam]
    Scan(values, ScanOptions(scanner=scanner, center="auto"), lambda _: None, clock).close()
    assert len(shares[step]) > 2 and shares[step] == sorted(shares[step])
    assert all(min(one) >= 0 and max(one) == one[-1] == 1 for one in shares.values())


@pytest.mark.parametrize("beam", SCANS)
def test_a_dropped_scan_frees_its_rows_at_once(beam):
    scan = open_scan(SCANS[beam][0], scanner=SCANS[beam][1])
    assert scan[len(scan) // 2].any()
    gc.disable()
    try:
        preparer, scan = weakref.ref(scan._preparer), None
        assert preparer() is None
    finally:
        gc.enable()


def test_the_report_shows_the_result_and_the_residual(tmp_path):
    scanner = fan()
    sinogram, image = sinogram_of(scanner), image_of(scanner)
    write_report(tmp_path / "a.png", scanner, sinogram, image, image.T)
    write_report(tmp_path / "b.png", scanner, sinogram, image / 2, image.T)
    right, wrong = (np.asarray(Image.open(tmp_path / name), float) for name in ("a.png", "b.png"))
    shown = right[600:1112, 536:1048]
    expected = np.asarray(Image.fromarray(image).resize((512, 512)))
    assert np.corrcoef(shown.ravel(), expected.ravel())[0, 1] > 0.98
    assert np.corrcoef(right[600:1112, 1060:1572].ravel(), expected.T.ravel())[0, 1] > 0.98
    assert right[44:556, 536:1048].mean() == pytest.approx(128, abs=10)
    assert wrong[44:556, 536:1048].mean() < 90
