"""Every CUDA kernel's own source, run on the CPU through its plugin's enqueue."""

import ctypes

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from ihqsp.engine.backends.self_check import SelfCheck
from ihqsp.engine.errors import InputError
from ihqsp.engine.kernels import BEAMS, Operator, geometry_attributes
from ihqsp.engine.scanner import Scanner
from tests.engine import reference
from tests.engine.gpu import tools
from tests.engine.gpu.cases import (
    BATCHES,
    FAN_OPERATORS,
    MANY_ROWS,
    MANY_SLICES,
    OPERATORS,
    error_from_cpu,
    geometry_for,
    is_cone,
    random_case,
    random_geometry,
    seeds,
    small_cone,
    small_scanner,
)
from tests.engine.gpu.plugin_process import RefusedError

PACKED_OPERATORS = ("Project", "Backproject", "CgSolve")
EVERY_KERNEL = [
    (name, beam) for name in OPERATORS for beam in (BEAMS if name in FAN_OPERATORS else BEAMS[:1])
]


def tall_cone(rows, slices, **changes):
    """The rows just cover the slices on the axis, so some miss the volume and some meet it."""
    plane = {"views": 2, "image_size": 3, "detector_cells": 5}
    levels = {"detector_rows": rows, "image_slices": slices}
    return small_cone().replace(**plane | levels | changes, slice_mm=8 / slices, row_mm=12 / rows)


@pytest.mark.parametrize(
    ("sanitizer", "fault", "status", "report"),
    [
        ("thread", "none", 0, ""),
        ("address", "none", 0, ""),
        ("thread", "race", 66, "ThreadSanitizer: data race"),
        ("thread", "none-in-warp", 0, ""),
        ("thread", "race-in-warp", 66, "ThreadSanitizer: data race"),
        ("thread", "race-between-warps", 66, "ThreadSanitizer: data race"),
        ("address", "skipped-vote", 2, ""),
        ("address", "overrun", 1, "AddressSanitizer: heap-buffer-overflow"),
        ("address", "skipped-barrier", 2, ""),
    ],
)
def test_the_shim_exposes_faulty_kernels(shim_build, sanitizer, fault, status, report):
    process = tools.attempt(shim_build / f"faulty_{sanitizer}", fault)
    assert process.returncode == status
    assert report in process.stdout


@pytest.mark.parametrize(("name", "beam"), EVERY_KERNEL)
@settings(max_examples=10)
@given(seed=seeds)
def test_equals_the_cpu_kernel(plugins, name, beam, seed):
    rng = np.random.default_rng(seed)
    batch = int(rng.choice(BATCHES)) if name in PACKED_OPERATORS else 2
    attributes, inputs = random_case(name, rng, geometry_for(name, rng, beam), batch)
    assert error_from_cpu(plugins(name, attributes, *inputs), name, attributes, inputs) < 1e-4


@pytest.mark.parametrize(
    ("name", "batch"),
    [(name, 2) for name in OPERATORS if name not in PACKED_OPERATORS]
    + [(name, batch) for name in PACKED_OPERATORS for batch in (1, 5)],
)
def test_has_no_race_within_or_between_blocks(plugins, plugins_with_race_checks, name, batch):
    rng = np.random.default_rng(1)
    # More cells than the filter stages at once, and more pixels than one tile.
    cells = 300 if name == "Fbp" else 40
    geometry = random_geometry(rng) | {"beam": 2, "image_size": 35, "detector_cells": cells}
    geometry |= {"cell_mm": 40 / cells, "pixel_mm": 1.0, "angles_deg": (20.0, 100.0)}
    if is_cone(name):  # more rows and slices than one block or segment takes
        scanner = tall_cone(255, 130) if name.startswith(("Cone", "Fdk")) else tall_cone(9, 9)
        geometry = geometry_attributes(scanner)
    attributes, inputs = random_case(name, rng, geometry | {"center_offset_cells": 0.0}, batch)
    found = plugins_with_race_checks(name, attributes, *inputs)
    assert np.array_equal(found, plugins(name, attributes, *inputs, reverse_blocks=True))
    assert error_from_cpu(found, name, attributes, inputs) < 1e-4


@pytest.mark.parametrize("beam", BEAMS)
def test_both_directions_have_josephs_weights(plugins, beam):
    fields = {"source_to_center_mm": 6, "source_to_detector_mm": 9, "cell_mm": 1.1}
    scanner = Scanner(
        beam=beam, detector_cells=11, image_size=7, pixel_mm=1, angles_deg=(0, 45, 200), **fields
    )
    attributes = geometry_attributes(scanner)
    forward = plugins("Project", attributes, np.eye(49).reshape(49, 1, 7, 7)).reshape(49, 33).T
    adjoint = plugins("Backproject", attributes, np.eye(33).reshape(33, 1, 3, 11)).reshape(33, 49)
    np.testing.assert_allclose(forward, reference.system_matrix(scanner), atol=1e-5)
    np.testing.assert_allclose(forward, adjoint, atol=3e-7)


@pytest.mark.parametrize("prefix", ["", "Cone", "Helix", "Orbit"])
@given(seed=seeds)
def test_backprojection_is_the_transpose(plugins, prefix, seed):
    rng, project, backproject = (
        np.random.default_rng(seed),
        f"{prefix}Project",
        f"{prefix}Backproject",
    )
    geometry = geometry_for(project, rng)
    # Positive values, so that a ray that one direction misses cannot cancel out.
    image = abs(random_case(project, rng, geometry, 1)[1][0])
    sinogram = abs(random_case(backproject, rng, geometry, 1)[1][0])
    forward = np.vdot(plugins(project, geometry, image).astype(float), sinogram)
    adjoint = np.vdot(plugins(backproject, geometry, sinogram).astype(float), image)
    assert forward == pytest.approx(adjoint, rel=1e-5 if prefix else 1e-6)


@pytest.mark.parametrize("name", PACKED_OPERATORS)
def test_a_slice_has_the_same_bits_alone_and_among_broken_ones(plugins, name):
    geometry = geometry_attributes(small_scanner(views=5).replace(image_size=8, cell_mm=0.9))
    attributes, inputs = random_case(name, np.random.default_rng(5), geometry, max(BATCHES))
    attributes |= {"iterations": 2} if name == "CgSolve" else {}
    broken = [2, 5]
    inputs[0][broken] = np.nan
    alone = [plugins(name, attributes, *(a[[at]] for a in inputs)) for at in range(max(BATCHES))]
    assert [at for at, one in enumerate(alone) if np.isnan(one).any()] == broken
    for batch in BATCHES[1:]:
        together = plugins(name, attributes, *(array[:batch] for array in inputs))
        assert np.array_equal(together, np.concatenate(alone[:batch]), equal_nan=True)


@pytest.mark.parametrize("name", ["ConeProject", "ConeBackproject"])
@pytest.mark.parametrize(
    "scanner",
    [
        *map(tall_cone, MANY_ROWS, MANY_SLICES),
        tall_cone(509, 63),
        tall_cone(32, 253),
        tall_cone(509, 253, center_offset_rows=-240),
        tall_cone(509, 253, center_offset_slices=130),
        tall_cone(2100, 2000),
        tall_cone(40, 33, views=17),  # a round of the back-projector takes 8 views
        tall_cone(40, 33, cell_mm=0.2, detector_cells=33),  # and 4 rays of each
        tall_cone(5, 4, image_size=67, pixel_mm=0.1),  # one of the projector takes 64 lines
    ],
    ids=lambda scanner: "x".join(map(str, (*scanner.sinogram_shape, scanner.image_slices))),
)
def test_every_level_of_a_cone_is_right_across_the_kernels_boundaries(plugins, name, scanner):
    attributes, (values,) = random_case(
        name, np.random.default_rng(6), geometry_attributes(scanner)
    )
    values = 1 + values / 4  # like attenuation, whose cumulative sums are large
    found, expected = plugins(name, attributes, values), Operator(name, attributes)(values)
    error = np.linalg.norm((found - expected).reshape(len(found), -1), axis=1)
    assert error.max() < 1e-4 * np.linalg.norm(expected.reshape(len(found), -1), axis=1).max()


def test_cg_keeps_an_empty_slice_at_zero_beside_a_broken_one(plugins):
    geometry = geometry_attributes(small_scanner())
    attributes, inputs = random_case("CgSolve", np.random.default_rng(3), geometry, 3)
    alone = plugins("CgSolve", attributes, *(array[2:] for array in inputs))
    for index in (0, 1, 3):
        inputs[index][0], inputs[index][1] = 0, np.nan
    together = plugins("CgSolve", attributes, *inputs)
    assert not together[0].any()
    assert np.array_equal(together[2:], alone)


@pytest.mark.parametrize("tau", [0, -1, 1e-42, 1e30])
def test_prox_at_extreme_thresholds(plugins, tau):
    bands = np.random.default_rng(4).standard_normal((1, 8, 3, 3), np.float32)
    found = plugins("LpProx", {"p": 0.7}, bands, np.full((1, 1, 1, 1), tau))
    assert np.array_equal(found, bands * (tau < 1))


def test_a_workspace_that_wide_loads_cannot_read_is_refused(shim_build, monkeypatch, tmp_path):
    (tmp_path / "ihqsp_native").mkdir()
    (tmp_path / "ihqsp_native" / "libihqsp_shim.so").symlink_to(shim_build / "libshim_cuda.so")
    monkeypatch.syspath_prepend(tmp_path)
    operator = Operator("Project", geometry_attributes(small_scanner()), library="ihqsp_shim")
    tensors, _ = operator.describe([(0, (1, 1, 30, 30))])
    call = operator.handle, tensors, len(tensors), None, ctypes.c_void_p(8), None
    with pytest.raises(InputError, match="multiple of 16 bytes"):
        operator.check(operator.library.ihqsp_op_enqueue(*call))


def test_nodes_of_one_geometry_share_their_tables(plugins):
    geometry = geometry_attributes(small_scanner(views=5))
    sinogram = plugins("Project", geometry, np.ones((1, 1, 30, 30)))
    assert plugins.table_allocations > 0
    plugins("Backproject", geometry, sinogram)
    assert plugins.table_allocations == 0


@pytest.mark.parametrize(
    ("change", "shapes", "method", "message"),
    [
        ({"beam": 7}, [(1, 1, 30, 30)], "createPlugin", "beam must be"),
        ({"beam": 1.0}, [(1, 1, 30, 30)], "createPlugin", "beam has the wrong type"),
        ({"cell_mm": (1.0, 2.0)}, [(1, 1, 30, 30)], "createPlugin", "cell_mm has the wrong"),
        ({"angles_deg": ()}, [(1, 1, 30, 30)], "createPlugin", "angles_deg has the wrong"),
        ({"pixel_mm": b"left out"}, [(1, 1, 30, 30)], "createPlugin", "pixel_mm is missing"),
        ({}, [(1, 1, 30, 30)] * 2, "getOutputShapes", "the number or the rank"),
        ({}, [(1, 1, 30, 29)], "onShapeChange", "expects input 0 of shape"),
    ],
)
def test_malformed_nodes_are_refused(plugins, change, shapes, method, message):
    attributes = geometry_attributes(small_scanner()) | change
    with pytest.raises(RefusedError, match=method):
        plugins("Project", attributes, *map(np.ones, shapes))
    assert message in plugins.log().splitlines()[-1]


def test_a_whole_reconstruction_through_enqueue_passes_the_self_check(plugins, graph):
    ran = []

    class PluginOp(OpRun):
        op_domain = "ihqsp"

        def _run(self, *inputs, **_):
            node = self.onnx_node
            attributes = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
            ran.append(node.op_type)
            return (plugins(node.op_type, attributes, *inputs),)

    evaluator = ReferenceEvaluator(graph, new_ops=[type(n, (PluginOp,), {}) for n in OPERATORS])
    check = SelfCheck(graph, 1)
    (image,) = evaluator.run(None, {"sinogram": check.sinogram})
    assert image.shape == check.expected.shape
    assert reference.relative_error(image, check.expected) < check.tolerance / 2
    assert {"Fbp", "FrameletProx", "CgSolve"} <= set(ran)
