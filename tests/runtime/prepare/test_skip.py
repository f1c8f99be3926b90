"""Each correction can be turned off alone, and says how much of the scan it needs."""

import re
from pathlib import Path

import numpy as np
import pytest

from ihqsp import InputError, open_scan
from ihqsp.runtime.options import CORRECTIONS, ScanOptions
from ihqsp.runtime.prepare import alignment, flat_field
from tests.runtime.cone_scans import BODY, CONE, cone, projections_of
from tests.runtime.scans import FAN, fan, opened, sinogram_of

NOISE = 0.005
PANEL = cone(views=24, detector_rows=16)


def clean(beam, **fields):
    if beam == "cone":
        return projections_of(PANEL.replace(**fields), noise=NOISE)
    return sinogram_of(fan(**fields), noise=NOISE)[None]


def spoiled(beam, where, value):
    values = clean(beam)
    values[where] = value
    return values


def truncated(beam):
    return clean(beam)[..., 24:-24]


def tilted(beam):
    return np.concatenate([clean(beam, center_offset_cells=shift) for shift in (-1, 0, 1)])


# A scan with the fault, and the code of the message that its correction gives.
FAULTS = {
    "dead-pixels": (lambda beam: spoiled(beam, np.s_[..., 40], 0), "dead-pixels"),
    "blank-views": (lambda beam: spoiled(beam, np.s_[:, 7], 0), "views-left-out"),
    "outliers": (lambda beam: spoiled(beam, np.s_[7::-7, 9, 40], 5), "outliers"),
    "beam-drift": (lambda beam: clean(beam) + np.float32(0.3), "beam-drift"),
    "repeated-view": (lambda beam: clean(beam, views=31, arc_deg=372), "repeated-view"),
    "gaps": (lambda beam: spoiled(beam, np.s_[:6, :, 30:36], np.nan), "gaps-filled"),
    "roll": (lambda beam: projections_of(cone(views=24), BODY, NOISE, 2), "roll-found"),
    "truncation": (truncated, "truncated"),
    "axis-tilt": (tilted, "axis-found"),
}
ONLY = {"roll": ["cone"], "axis-tilt": ["fan"]}


def codes(loaded):
    return {message.code for message in loaded.scan.messages}


@pytest.mark.parametrize(
    ("name", "beam"),
    [(name, beam) for name in CORRECTIONS for beam in ONLY.get(name, ["fan", "cone"])],
)
def test_a_correction_is_turned_off_by_its_name_and_by_no_other(name, beam):
    make, code = FAULTS[name]
    values, scanner = make(beam), CONE if beam == "cone" else FAN
    skipped = opened(values, scanner, skip=name)
    is_measured = np.isfinite(values)
    np.testing.assert_array_equal(skipped.sinograms[is_measured], values[is_measured])
    assert np.isfinite(skipped.sinograms).all()
    assert (code in codes(skipped)) == (name == "axis-tilt")  # the common axis is still found
    alone = opened(values, scanner, skip=[other for other in CORRECTIONS if other != name])
    assert code in codes(alone) and not np.array_equal(alone.sinograms, skipped.sinograms)


def test_truncation_that_is_left_gets_a_warning():
    found = opened(truncated("fan"), FAN, skip="truncation")
    assert "truncation-skipped" in codes(found)
    assert found.scan.scanner == found.scan.output_scanner


@pytest.mark.parametrize("beam", ["fan", "cone"])
def test_binning_keeps_stuck_pixels_too(beam):
    values, scanner = spoiled(beam, np.s_[..., 40], 5), CONE if beam == "cone" else FAN
    assert opened(values, scanner, bin=2).sinograms.max() < 2.5
    for options in ({"skip": "dead-pixels,outliers"}, {"no_repair": True}):
        assert opened(values, scanner, bin=2, **options).sinograms[..., 20].min() > 2.5


def test_no_repair_skips_the_first_four():
    options = ScanOptions(no_repair=True, skip=" roll, gaps")
    left = [name for name in CORRECTIONS if options.corrects(name)]
    assert left == ["repeated-view", "truncation", "axis-tilt"]


@pytest.mark.parametrize("wrong", ["zingers", "gaps,rings", ["gaps", 3], True])
def test_a_wrong_name_gets_the_right_ones(wrong):
    with pytest.raises(InputError, match=", ".join(CORRECTIONS)):
        open_scan(clean("fan"), scanner=FAN, skip=wrong)


def test_the_manual_lists_every_name():
    manual = (Path(__file__).parents[3] / "docs/corrections.md").read_text()
    assert sorted(re.findall(r"^- \*\*[^*]+\*\* \(`([a-z-]+)`\)", manual, re.M)) == sorted(
        CORRECTIONS
    )


@pytest.mark.parametrize(
    ("correction", "apply"),
    [
        (alignment.unroll, lambda f, values: f(values, PANEL, 2)),
        (alignment.shift_cells, lambda f, values: np.copyto(values[3], f(values[3], 0.4))),
        (flat_field.mark_dropouts, lambda f, values: f(values)),
        (flat_field.as_readings, lambda f, values: np.copyto(values, f(values, np.float32(1)))),
    ],
)
def test_a_correction_of_frames_needs_no_other_frame(correction, apply):
    given = spoiled("cone", np.s_[3, ::2, 40], 0)
    whole, one_by_one = given.copy(), given.copy()
    apply(correction, whole)
    for view in range(PANEL.views):
        apply(correction, one_by_one[:, view : view + 1])
    assert correction.scope == "frame" and not np.array_equal(whole, given)
    np.testing.assert_allclose(one_by_one, whole, atol=1e-6)
