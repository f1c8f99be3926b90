"""Puts an object, a scanner and a detector together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ihqsp.engine.kernels import Floats
from ihqsp.engine.projector import Projector
from ihqsp.engine.scanner import Scanner
from ihqsp.training.simulation import flaws
from ihqsp.training.simulation.detector import measure
from ihqsp.training.simulation.draws import happens, log_uniform
from ihqsp.training.simulation.objects import (
    hazy,
    plain_part,
    random_object,
    thin_things,
    with_uniform_core,
)
from ihqsp.training.simulation.patients import random_patient
from ihqsp.training.simulation.scanners import any_scanner, sparse_copy


class Sample(NamedTuple):
    scanner: Scanner
    sinogram: Floats
    noise_free: Floats
    truth: Floats
    strength: float = 1  # below 1, the network is told of less noise than its estimate finds
    # Each of these broadcasts: the first to the sinogram's shape, and the others to the truth's.
    weights: Any = 1  # of the rays
    care: Any = 1  # how much each pixel's error counts
    signals: Any = 0  # the planted part of the truth
    signal_labels: Any = 0  # which of them, from 1, each pixel belongs to


class Hazards(NamedTuple):
    """How often a scan tempts the network to invent detail. These are keys of the config."""

    plain_share: float = 0
    hazy_share: float = 0
    halo_share: float = 0
    understated_share: float = 0
    thin_share: float = 0


NO_HAZARDS = Hazards()
CLINICAL_SHARE = 0.85  # of patients' scans, and the share of other objects' scans that is not


class Setting(NamedTuple):
    """The scanner and the kind of detector are shared by the scans of a batch."""

    scanner: Scanner
    is_clinical: bool
    is_patient: bool

    def for_another(self, shapes_share: float, rng: np.random.Generator) -> "Setting":
        """By Bayes' rule, so that a batch has the same mix of scans as single draws have."""
        likelihood = CLINICAL_SHARE if self.is_clinical else 1 - CLINICAL_SHARE
        patients, others = (1 - shapes_share) * likelihood, shapes_share * (1 - likelihood)
        return self._replace(is_patient=rng.random() < patients / (patients + others))


def draw_kind(
    shapes_share: float, small_share: float, rng: np.random.Generator
) -> tuple[bool, bool, bool]:
    """Whether a scan is of a patient, is small, and is clinical."""
    is_patient, is_small = rng.random() >= shapes_share, rng.random() < small_share
    is_clinical = rng.random() < (CLINICAL_SHARE if is_patient else 1 - CLINICAL_SHARE)
    return is_patient, is_small, is_clinical


def line_integrals(image: Floats, scanner: Scanner) -> Floats:
    """On a grid and a detector twice as fine, unlike the projector being inverted.

    The image or volume has the scanner's shape, or twice that.
    """
    doubled, halved = (
        ["image_size", "detector_cells", "center_offset_cells"],
        ["pixel_mm", "cell_mm"],
    )
    if scanner.is_cone:
        doubled += ["image_slices", "detector_rows", "center_offset_rows", "center_offset_slices"]
        halved += ["slice_mm", "row_mm"]
    fine = scanner.replace(
        **{name: getattr(scanner, name) * 2 for name in doubled},
        **{name: getattr(scanner, name) / 2 for name in halved},
    )
    for axis in range(image.ndim) if image.shape != fine.image_shape else ():
        image = image.repeat(2, axis)
    rays = Projector(fine, torch.get_num_threads()).forward(image)
    rays = (rays[..., ::2] + rays[..., 1::2]) / 2
    return (rays[::2] + rays[1::2]) / 2 if scanner.is_cone else rays


def block_means(fine: Floats) -> Floats:
    """Half as many pixels along each axis."""
    pairs = [length for whole in fine.shape for length in (whole // 2, 2)]
    return fine.reshape(pairs).mean(tuple(range(1, len(pairs), 2)))


def draw_sample(
    slices_hu: Sequence[NDArray[np.number]],
    base: Scanner,
    vary_scanner: bool,
    shapes_share: float,
    rng: np.random.Generator,
    small_share: float = 0,
    flawed_share: float = 0,
    hazards: Hazards = NO_HAZARDS,
) -> Sample:
    setting = draw_setting(base, vary_scanner, shapes_share, small_share, rng)
    return scan_slice(slices_hu, vary_scanner, flawed_share, hazards, rng, setting)


def draw_setting(
    base: Scanner,
    vary_scanner: bool,
    shapes_share: float,
    small_share: float,
    rng: np.random.Generator,
) -> Setting:
    is_patient, is_small, is_clinical = draw_kind(shapes_share, small_share, rng)
    scanner = base
    if vary_scanner:
        is_base = is_clinical and rng.random() < 0.88
        scanner = sparse_copy(base, is_small, rng) if is_base else any_scanner(is_small, rng)
    return Setting(scanner, is_clinical, is_patient)


def scan_slice(
    slices_hu: Sequence[NDArray[np.number]],
    may_crop: bool,
    flawed_share: float,
    hazards: Hazards,
    rng: np.random.Generator,
    setting: Setting,
) -> Sample:
    scanner, is_clinical, is_patient = setting
    size = scanner.image_size
    if is_patient:
        hu = slices_hu[int(rng.integers(len(slices_hu)))]
        truth = image = random_patient(hu, size, may_crop, rng)
    elif happens(hazards.thin_share, rng):
        image = thin_things((2 * size, 2 * size), rng)
        truth, is_clinical = block_means(image), False  # at a patient's dose they are all noise
    else:
        is_plain = happens(hazards.plain_share, rng)
        image = (plain_part if is_plain else random_object)(2 * size, rng)
        if flawed_share and not is_plain and rng.random() < flawed_share / 3:
            image = with_uniform_core(image, rng)
        if happens(hazards.hazy_share, rng):
            image = hazy(image, rng)
        truth = block_means(image)
    clean = line_integrals(image, scanner)
    if rng.random() < (0.02 if is_clinical else 0.25) and truth.min() >= 0:
        clean, truth = flaws.hardened(clean, truth, scanner, rng)
    if rng.random() < (0.02 if is_clinical else 0.5):
        clean, truth = flaws.blurred(clean, truth, scanner, rng)
    if flawed_share and not is_clinical:  # no draw otherwise, so that a recipe keeps its scans
        if rng.random() < flawed_share and truth.min() > -0.2 * truth.max():
            clean, truth = flaws.scattered(clean, truth, scanner, rng)
        if rng.random() < flawed_share / 3:
            clean, truth = flaws.banded(clean, truth, scanner, rng)
        if rng.random() < flawed_share:
            clean = flaws.shaken(clean, scanner, rng)
    sinogram = measure(clean, scanner, is_clinical, rng, hazards.halo_share)
    if not (is_patient or is_clinical) and happens(hazards.understated_share, rng):
        return Sample(scanner, sinogram, clean, truth, log_uniform(rng, 0.5, 1))
    return Sample(scanner, sinogram, clean, truth)
