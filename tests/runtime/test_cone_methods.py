import pickle

import numpy as np
import pytest

from ihqsp import InputError, Projector, Reconstructor, Scanner, SolverOptions
from ihqsp.engine.backends.cpu import CpuBackend
from ihqsp.engine.cone_graph import chunk_table
from ihqsp.engine.geometry.extent import with_rows
from ihqsp.engine.graph import VERSION_KEY, bind, load_model, metadata
from ihqsp.runtime.estimate.survey import row_energies, survey_rows
from ihqsp.runtime.methods import METHODS, model_path
from ihqsp.runtime.options import MethodOptions
from ihqsp.runtime.reconstructor import load_reconstructor
from tests.engine.reference import relative_error

CONE = Scanner(
    beam="cone-flat",
    source_to_center_mm=150,
    source_to_detector_mm=300,
    views=16,
    detector_cells=52,
    detector_rows=22,
    cell_mm=2,
    center_offset_cells=0.75,
    center_offset_rows=-0.5,
    image_size=44,
    image_slices=17,
)


def sample(slices):
    """A cylinder with a tilted channel and a dense ball, on so many of CONE's slices."""
    z, y, x = np.ogrid[:slices, :44, :44]
    z, y, x = z - (slices - 1) / 2, y - 21.5, x - 21.5
    volume = np.clip(19 - np.hypot(x, y), 0, 1) * np.clip(np.hypot(x - 8 - z / 5, y) - 4, 0, 1)
    return 0.02 * (volume + np.clip(5 - np.sqrt((x + 7) ** 2 + y**2 + z**2), 0, 1))


def scan_of(volume):
    clean = Projector(CONE.replace(image_slices=len(volume))).forward(volume)
    return np.random.default_rng(0).normal(clean, 0.005).astype(np.float32)


TRUTH = sample(17)
PROJECTIONS = scan_of(TRUTH)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "fbp"])
def test_a_method_halves_the_error_of_fdk(method):
    error = relative_error(Reconstructor(CONE, method)(PROJECTIONS), TRUTH)
    assert error < 0.5 * relative_error(Reconstructor(CONE, "fbp")(PROJECTIONS), TRUTH)


def test_the_result_follows_the_unit_and_survives_a_pickle():
    reconstruct = Reconstructor(CONE, "net-lite")
    again = pickle.loads(pickle.dumps(reconstruct))
    assert relative_error(again(PROJECTIONS * 2.0**40) / 2.0**40, reconstruct(PROJECTIONS)) < 1e-5
    assert not reconstruct(PROJECTIONS * 0).any()


def test_a_long_object_is_right_in_python_and_in_a_bound_graph():
    short, projections, truth = CONE.replace(image_slices=9), scan_of(sample(41)), sample(9)
    graph = bind(load_model(model_path("net-lite", True)), short, covers_beam=True)
    assert metadata(graph)[VERSION_KEY] == "4"
    assert relative_error(CpuBackend(graph, 1).run(projections), truth) < 0.08
    assert relative_error(Reconstructor(short, "net-lite")(projections), truth) < 0.08
    assert relative_error(Reconstructor(short, "net-lite", warn=False)(projections), truth) > 0.15


@pytest.mark.parametrize(
    "options", [{"method": "net-lite"}, {"method": "hqs-cg", "max_iterations": 2}]
)
def test_a_given_survey_replaces_the_scans_own(options):
    own = PROJECTIONS[survey_rows(row_energies(PROJECTIONS))]
    noisier = np.random.default_rng(1).normal(own, 0.05).astype(np.float32)
    own, noisier = (np.stack([one, np.ones_like(one)], 1) for one in (own, noisier))
    default, same, other = (
        load_reconstructor(CONE, MethodOptions(**options), survey)(PROJECTIONS)
        for survey in (None, own, noisier[:5])
    )
    assert relative_error(same, default) < 1e-4 < 0.01 < relative_error(other, default)


def test_the_survey_finds_a_thin_object_on_a_tall_detector():
    projections = np.random.default_rng(0).normal(0, 0.01, (500, 4, 30))
    projections[301:305] += 1
    assert set(survey_rows(row_energies(projections))) == {301, 302, 303, 304}


@pytest.mark.parametrize(("slices", "size"), [(1, 32), (17, 44), (7, 300), (3, 2000)])
def test_chunks_hold_every_slice_in_order_with_its_neighbours(slices, size):
    own, below, above, *_ = chunk_table(slices, size).transpose(1, 0, 2).reshape(5, -1)[:, :slices]
    assert own.tolist() == list(range(slices))
    assert below.tolist() == [0, *own[:-1]] and above.tolist() == [*own[1:], slices - 1]


def test_one_row_gives_one_slice():
    single = with_rows(CONE, range(10, 11)).replace(image_slices=1)
    for options in (
        {"method": "net-lite"},
        {"method": "hqs-cg", "solver": SolverOptions(max_iterations=9)},
    ):
        volume = Reconstructor(single, warn=False, **options)(PROJECTIONS[10:11])
        assert relative_error(volume, TRUTH[8:9]) < 0.2


def test_a_model_for_the_other_kind_of_beam_is_refused():
    with pytest.raises(InputError, match="made for fan and parallel"):
        Reconstructor(CONE, model=model_path("net-lite"))
    with pytest.raises(InputError, match="made for a cone"):
        Reconstructor(CONE.in_plane, model=model_path("net-lite", True))


def test_the_profile_counts_a_loop_once():
    _, profile = Reconstructor(CONE, "net-lite").profile(PROJECTIONS)
    assert sum(profile.steps.values()) == pytest.approx(profile.total_s)
    assert "stage6/network" in profile.steps
