"""Puts a solid, a cone-beam scanner and a detector together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ihqsp.engine.geometry.extent import orbit_row, rows_per_slice, with_rows
from ihqsp.engine.geometry.table import geometry_of
from ihqsp.engine.scanner import MAX_ROWS, Scanner
from ihqsp.training.config import Config, Phase
from ihqsp.training.simulation import flaws
from ihqsp.training.simulation.detector import measure
from ihqsp.training.simulation.draws import happens, log_uniform
from ihqsp.training.simulation.objects import thin_things
from ihqsp.training.simulation.samples import (
    Sample,
    Setting,
    block_means,
    draw_kind,
    line_integrals,
)
from ihqsp.training.simulation.scanners import any_scanner, resized_copy
from ihqsp.training.simulation.solids import random_patient_slab, random_solid
from ihqsp.training.slices import Slice

SMALL_SIZES, LARGE_SIZES = (96, 128, 128, 160), (192, 256, 256)


def draw_slab_setting(
    base: Scanner, config: Config, phase: Phase, rng: np.random.Generator
) -> Setting:
    is_patient, is_small, is_clinical = draw_kind(config.shapes_share, phase.small_share, rng)
    if config.vary_scanner:
        base = _any_cone(base, is_clinical and rng.random() < 0.85, is_small, rng)
    return Setting(_slab_of(base, phase.slab_slices, rng), is_clinical, is_patient)


def scan_slab(
    patients: Sequence[Sequence[Slice]],
    config: Config,
    phase: Phase,
    rng: np.random.Generator,
    setting: Setting,
) -> Sample:
    scanner, is_clinical, is_patient = setting
    fineness = 1 if is_patient else phase.solid_fineness
    if is_patient:
        hu = patients[int(rng.integers(len(patients)))]
        volume = random_patient_slab(hu, scanner.image_shape, config.vary_scanner, rng)
    elif happens(config.thin_share, rng):
        fine = thin_things(tuple(2 * length for length in scanner.image_shape), rng)
        clean = line_integrals(fine, scanner)
        return Sample(scanner, measure(clean, scanner, False, rng), clean, block_means(fine))
    else:
        volume = random_solid(scanner.image_shape, fineness, rng)
    if is_blurred := not is_clinical and rng.random() < 0.5:
        # Along the axis the object itself is blurred, or its scan would pass the slab's ends.
        volume = gaussian_filter1d(volume, log_uniform(rng, 0.3, 1.3) * fineness, 0, mode="nearest")
    clean, truth = line_integrals(volume, scanner), block_means(volume) if fineness > 1 else volume
    if not is_clinical:
        if rng.random() < 0.25 and truth.min() >= 0:
            clean, truth = flaws.hardened(clean, truth, scanner, rng)
        if is_blurred:
            clean, truth = flaws.blurred(clean, truth, scanner, rng)
        if rng.random() < config.flawed_share and truth.min() > -0.2 * truth.max():
            clean, truth = flaws.scattered(clean, truth, scanner, rng)
        if rng.random() < config.flawed_share:
            clean = flaws.shaken(clean, scanner, rng)
    return Sample(scanner, measure(clean, scanner, is_clinical, rng), clean, truth)


def _any_cone(base: Scanner, is_base: bool, is_small: bool, rng: np.random.Generator) -> Scanner:
    sizes = SMALL_SIZES if is_small else LARGE_SIZES
    fan = resized_copy(base.in_plane, int(rng.choice(sizes)), rng) if is_base else None
    while not (fan and fan.beam == "fan-flat" and fan.image_size <= max(sizes)):
        fan = any_scanner(True, rng)
    row_mm, slice_mm = (
        float(pitch_mm * rng.choice([1, log_uniform(rng, 0.7, 2)], p=(0.75, 0.25)))
        for pitch_mm in (fan.cell_mm, fan.pixel_mm)
    )
    return fan.replace(beam="cone-flat", detector_rows=1, row_mm=row_mm, slice_mm=slice_mm)


def _slab_of(cone: Scanner, slices: int, rng: np.random.Generator) -> Scanner:
    """Some slices about the orbit's plane, with the rows that see them."""
    offset_slices = rng.uniform(-0.7, 0.7) * slices
    tall = cone.replace(
        image_slices=slices,
        center_offset_slices=offset_slices,
        detector_rows=min(math.ceil(8 * slices * rows_per_slice(cone)), MAX_ROWS),
        center_offset_rows=rng.uniform(-0.5, 0.5),
    )
    rows = geometry_of(tall).region_for(range(slices)).rows
    if rng.random() < 0.2:  # a long object, whose outer slices some views miss
        heights = np.array([0.15, 0.85]) * slices - slices / 2 - offset_slices
        first, last = np.rint(orbit_row(tall) + heights * rows_per_slice(tall)).astype(int)
        rows = range(first, last + 1)
    return with_rows(tall, rows)
