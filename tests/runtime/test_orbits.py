import functools
import json

import numpy as np
import pytest

import ihqsp
from ihqsp import InputError, Reconstructor, Scanner
from ihqsp.engine.geometry.orbit import orbit_of
from ihqsp.engine.graph import VERSION_KEY, bind, load_model, metadata
from ihqsp.runtime.commands.main import main as ihqsp_main
from ihqsp.runtime.estimate.rays import turned_back
from ihqsp.runtime.jobs import blocks, budget
from ihqsp.runtime.jobs.workers import LocalWorkers
from ihqsp.runtime.methods import model_path
from ihqsp.runtime.simulate.ellipsoids import Ellipsoid, draw, project
from tests.engine.orbits import rays_of, shaken
from tests.engine.reference import relative_error
from tests.runtime.orbit_scans import (
    CIRCLE,
    HELIX,
    PART,
    STACKED,
    TILTED,
    TRUTH,
    psnr_db,
    run,
    scan_of,
    warnings_of,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAKEN = CIRCLE.replace(view_vectors=shaken(orbit_of(CIRCLE).vectors, np.random.default_rng(0)))
PARALLEL = Scanner(
    beam="parallel", views=36, arc_deg=360, detector_cells=56, detector_rows=56, tilt_deg=20,
    image_size=48, image_slices=40,
)  # fmt: skip
ORBITS = {
    "helix": HELIX,
    "stacked": STACKED,
    "shaken": SHAKEN,
    "tilted": TILTED,
    "parallel": PARALLEL,
}


@functools.cache
def solved(scanner, method="net-lite"):
    return run(scan_of(scanner), scanner, method)


@pytest.mark.parametrize("name", ["shaken", "parallel"])
def test_simulated_chords_are_those_of_the_rays(name):
    scanner = ORBITS[name]
    points, rays = rays_of(
        orbit_of(scanner).vectors, *scanner.sinogram_shape[::2], name == "parallel"
    )
    misses_mm = np.linalg.norm(np.cross(points - (6, -3, 5), rays), axis=3)
    ball = Ellipsoid(1, (6 / 24, -3 / 24, 5 / 20), (0.5, 0.5, 0.6))
    expected = 2 * np.sqrt(np.maximum(144 - misses_mm**2, 0))
    assert relative_error(project([ball], scanner, samples=1), expected) < 1e-5


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("method", ["net-lite", "fbp"])
def test_an_orbit_is_about_as_good_as_the_circle(name, method):
    result, is_tilted = solved(ORBITS[name], method), name in ("tilted", "parallel")
    most_lost_db = (6 if is_tilted else 1) * (1.5 if method == "fbp" else 1)
    assert psnr_db(result.image) > psnr_db(solved(CIRCLE, method).image) - most_lost_db
    assert warnings_of(result) == ({"missing-cone"} if is_tilted else set())
    assert ("fdk-approximate" in [one.code for one in result.messages]) == (method == "fbp")


@pytest.mark.parametrize("method", ["net-lite", "ihqsp-cg", "fbp"])
def test_a_long_rod_has_no_bands_along_a_helix(method):
    rod = [Ellipsoid(0.03, (0.1, 0, 0), (0.7, 0.6, 50))]
    volume = run(scan_of(HELIX, rod), HELIX, method).image
    for column in (14, 26, 38):
        levels = volume[4:-4, 20:28, column - 2 : column + 2].mean((1, 2))
        assert np.abs(levels / 0.03 - 1).max() < 0.015


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_reconstructor_takes_a_helix_whole(backend):
    volume = Reconstructor(HELIX, "net-lite", backend=backend)(scan_of(HELIX))
    assert psnr_db(volume) > psnr_db(solved(HELIX).image) - 0.5


def test_a_graph_moves_between_orbits():
    model = load_model(model_path("net-lite", True))
    for_helix = bind(model, HELIX)
    assert metadata(for_helix)[VERSION_KEY] == metadata(bind(for_helix, TILTED))[VERSION_KEY] == "5"
    assert bind(for_helix, CIRCLE) == bind(model, CIRCLE)


@pytest.fixture
def in_slabs(monkeypatch):
    """Of 8 slices. Gives the blocks that were solved."""
    seen, solve = [], LocalWorkers._solve

    def join(self, thinnest, limit):
        return blocks.join_blocks(thinnest, lambda slab: len(slab.numbers) <= 8)

    monkeypatch.setattr(budget.Budget, "_join", join)
    monkeypatch.setattr(LocalWorkers, "_solve", lambda *call: seen.append(call[1]) or solve(*call))
    return seen


@pytest.mark.parametrize(("method", "most"), [("net-lite", 0.01), ("fbp", 1e-4)])
@pytest.mark.parametrize("name", ["helix", "tilted"])
def test_slabs_equal_the_whole(name, method, most, request):
    scanner, whole = ORBITS[name], solved(ORBITS[name], method)
    seen = request.getfixturevalue("in_slabs")
    result = run(scan_of(scanner), scanner, method)
    assert len(seen) == 5 and warnings_of(result) == warnings_of(whole)
    assert relative_error(result.image, whole.image) < most * (1 if name == "helix" else 8)


def test_a_slab_of_a_helix_does_not_grow_with_its_length():
    def largest(turns):
        scanner = HELIX.replace(views=36 * turns, arc_deg=360 * turns, image_slices=12 * turns)
        slabs = blocks.thinnest_blocks(scanner, scanner, range(12 * turns), False)
        return np.max([slab.size_in(scanner) for slab in slabs], 0)

    assert np.array_equal(largest(8), largest(80))


def test_a_helix_resumes(in_slabs, tmp_path, monkeypatch):
    np.save(path := tmp_path / "scan.npy", scan_of(HELIX))
    whole, output = run(path, HELIX, "fbp").image, tmp_path / "volume.npy"

    def stop(step, share):
        if len(in_slabs) == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ihqsp.reconstruct(path, scanner=HELIX, method="fbp", output=output, progress=stop)
    in_slabs.clear()
    run(path, HELIX, "fbp", output=output, resume=True)
    assert len(in_slabs) in (2, 3) and np.array_equal(np.load(output), whole)


@pytest.mark.parametrize("name", ["helix", "shaken"])
def test_the_usual_options_work_on_any_orbit(name, tmp_path):
    scanner = ORBITS[name]
    counts = 1e4 * np.exp(-scan_of(scanner))
    counts[5, :, 20] = 0
    options = {"flat": 1e4, "crop": "2:54", "views": "2:", "every": 2, "slices": "16:24"}
    extras = {"uncertainty": True, "report": tmp_path / "report.png", "strength": "auto"}
    result = run(counts, scanner, **options, **extras)
    assert psnr_db(result.image, TRUTH[16:24]) > 29 and 0 < result.uncertainty.max() < 0.03
    grid = dict.fromkeys(("image_size", "pixel_mm", "image_slices", "slice_mm"), 2)
    coarse = scanner.replace(**grid | {"image_size": 24, "image_slices": 20})
    assert psnr_db(run(counts, coarse, "fbp", flat=1e4, bin=2).image, draw(PART, 20, 24)) > 26


def test_a_truncated_helix_is_right_inside_the_field_of_view():
    narrow = HELIX.replace(detector_cells=30)
    result = run(scan_of(narrow), narrow.replace(image_size=30))
    errors = (result.image - TRUTH[:, 9:39, 9:39])[10:30, 7:23, 7:23]
    assert "truncated" in [one.code for one in result.messages] and errors.std() < 0.002


@pytest.mark.parametrize("name", ["helix", "shaken", "tilted"])
def test_the_axis_is_found(name):
    scanner = ORBITS[name]
    moved = scanner.replace(center_offset_cells=scanner.center_offset_cells + 2.3)
    found = run(scan_of(moved), scanner, "fbp", center="auto").scanner
    assert found.center_offset_cells == pytest.approx(moved.center_offset_cells, abs=0.1)


@pytest.mark.parametrize(("scanner", "field"), [(HELIX, "feed_mm_per_turn"), (TILTED, "tilt_deg")])
def test_a_wrong_sign_is_named(scanner, field):
    result = run(scan_of(scanner), scanner.replace(**{field: -getattr(scanner, field)}), "fbp")
    assert any(one.is_warning and f"negate {field}" in one for one in result.messages)


def test_a_helix_that_is_too_steep_is_named():
    steep = HELIX.replace(feed_mm_per_turn=34)
    assert "orbit-incomplete" in warnings_of(run(scan_of(steep), steep, "fbp"))


def test_frames_on_their_side_are_named():
    scanner = SHAKEN.replace(view_vectors=orbit_of(SHAKEN).vectors[:, [0, 1, 3, 2]])
    assert "rows-across-path" in warnings_of(run(scan_of(scanner), scanner, "fbp"))


def test_an_orbit_about_another_axis_is_solved_whole():
    scanner = CIRCLE.replace(view_vectors=orbit_of(CIRCLE).vectors[..., [2, 0, 1]])
    result = run(scan_of(scanner), scanner)
    assert psnr_db(result.image) > psnr_db(solved(CIRCLE).image) - 3 and not warnings_of(result)


def shifted(scanner, shifts):
    vectors = orbit_of(scanner).vectors.copy()
    vectors[:, 1] -= np.einsum("vs,vsx->vx", shifts, vectors[:, 2:])
    return scanner.replace(view_vectors=vectors)


def wobble(scanner, pixels):
    shifts = np.random.default_rng(1).normal(0, pixels, (scanner.views, 2))
    angles = np.radians(scanner.view_angles_deg)
    circling = np.stack([np.cos(angles), np.sin(angles)], 1)
    return shifts - np.stack(
        [circling @ np.linalg.lstsq(circling, shifts[:, 0])[0], angles * 0 + shifts[:, 1].mean()], 1
    )


@pytest.mark.parametrize("no_resample", [False, True])
def test_align_finds_each_views_shift(no_resample):
    shifts = wobble(CIRCLE, 1.2)
    result = run(scan_of(shifted(CIRCLE, shifts)), CIRCLE, align=True, no_resample=no_resample)
    assert np.std(result.shifts - shifts) < 0.08 and len(result.record["shifts"]) == 36
    assert psnr_db(result.image) > psnr_db(solved(CIRCLE).image) - (2, 0.5)[no_resample]
    assert not warnings_of(result) and result.scanner.is_circular != no_resample


def test_align_follows_a_tilt_series_that_jumps():
    series = PARALLEL.replace(
        views=47, start_deg=-69, arc_deg=141, tilt_deg=1e-9, detector_cells=80, detector_rows=80
    )
    shifts = wobble(series, 5)
    frames = scan_of(shifted(series, shifts)).swapaxes(0, 1)
    scanner = {"beam": "parallel", "angles_deg": series.view_angles_deg, "center_offset_cells": 0}
    result = run(frames, scanner, "fbp", layout="views,slices,cells", align=True, slices=40)
    assert np.std(result.shifts - shifts) < 0.3


def test_a_stated_roll_goes_into_the_geometry():
    vectors, turn = orbit_of(CIRCLE).vectors.copy(), np.radians(3)
    vectors[:, 2:] = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] @ vectors[:, 2:]
    data = scan_of(CIRCLE.replace(view_vectors=vectors))
    resampled, exact = (run(data, CIRCLE, "fbp", roll=3, no_resample=one) for one in (False, True))
    np.testing.assert_allclose(orbit_of(exact.scanner).vectors, vectors, atol=1e-9)
    assert psnr_db(exact.image) == pytest.approx(psnr_db(resampled.image), abs=0.5)
    with pytest.raises(InputError, match="rows and slices"):
        run(data[28], CIRCLE.in_plane, no_resample=True)


@pytest.mark.parametrize("scanner", [HELIX, STACKED], ids=["helix", "stacked"])
def test_a_wrong_direction_is_named(scanner):
    result = run(scan_of(turned_back(scanner)), scanner, "fbp")
    assert any(one.is_warning and "--reverse" in one for one in result.messages)


def test_align_leaves_a_steady_helix_in_place():
    assert np.abs(run(scan_of(HELIX), HELIX, "fbp", align=True).shifts).max() < 0.4


def test_align_does_not_hide_the_direction():
    rng, vectors = np.random.default_rng(0), orbit_of(turned_back(CIRCLE)).vectors.copy()
    vectors[:, 1] += np.einsum("vs,vsx->vx", rng.normal(0, 1, (CIRCLE.views, 2)), vectors[:, 2:])
    unstated = CIRCLE.model_dump(exclude={"arc_deg", "start_deg", "angles_deg"})
    result = run(scan_of(CIRCLE.replace(view_vectors=vectors)), unstated, "fbp", align=True)
    assert result.scanner.arc_deg == -360


def test_a_detector_on_its_side_is_solved():
    scanner = CIRCLE.replace(view_vectors=orbit_of(CIRCLE).vectors[:, [0, 1, 3, 2]])
    result = run(scan_of(scanner), scanner)
    assert psnr_db(result.image) > 30 and "rows-across-path" in warnings_of(result)


def test_a_helix_may_start_each_turn_at_zero():
    wrapped = HELIX.replace(angles_deg=HELIX.view_angles_deg % 360)
    np.testing.assert_allclose(orbit_of(wrapped).heights_mm, orbit_of(HELIX).heights_mm, atol=1e-9)


def test_simulate_counts_the_views_of_an_orbit(tmp_path):
    fields = CIRCLE.replace(view_vectors=orbit_of(TILTED).vectors).model_dump(exclude={"views"})
    (file := tmp_path / "scanner.json").write_text(json.dumps(fields))
    assert ihqsp_main(["simulate", "--scanner", str(file), "-o", str(tmp_path / "scan.npy")]) == 0
    assert np.load(tmp_path / "scan.npy").shape == CIRCLE.sinogram_shape


@pytest.mark.parametrize("repeats", [False, True])
def test_a_repeated_view_is_found_among_many_that_flicker(repeats):
    taken = CIRCLE.replace(views=361, angles_deg=np.linspace(0, 360, 361, endpoint=repeats))
    gains = np.random.default_rng(0).normal(1, 0.03, (361, 1))
    gains[-1] = gains[0]
    unstated = CIRCLE.model_dump(exclude={"views", "arc_deg", "start_deg", "angles_deg"})
    assert run(scan_of(taken) * gains, unstated, "fbp").scanner.views == 361 - repeats
