"""Fit the regression of `runtime.estimate.noise` on simulated scans, and print its error."""

import argparse
import json
from collections.abc import Sequence
from itertools import chain, pairwise
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d
from tqdm import trange

from ihqsp.engine.scanner import Scanner
from ihqsp.runtime.estimate.noise import STEEPEST_SLOPE, UNMODELLED_SHARE, regress
from ihqsp.runtime.estimate.noise_signs import (
    all_signs,
    fit_line,
    log_magnitude,
    mean_over,
    object_share,
    octaves,
)
from ihqsp.runtime.estimate.unmeasured import filled, measured_rays
from ihqsp.training.config import Config
from ihqsp.training.simulation.detector import measure, measure_with_scintillator
from ihqsp.training.simulation.samples import Hazards, Sample, draw_sample
from ihqsp.training.simulation.troubles import with_troubles
from ihqsp.training.slices import Slice, load_patients

HIDDEN_WIDTHS = (64, 48)
READINGS_PER_SCAN = 8  # noise is cheaper to draw than an object
THIN_CELLS = 13  # a narrower shadow is itself the fine detail, and no noise
HAZARDS = Hazards(plain_share=0.4, hazy_share=0.3, halo_share=0.5, thin_share=0.2)
TROUBLES = Config(phases=(), metal_share=0.08, truncated_share=0.04, unmeasured_share=0.08)
SCINTILLATOR_SHARE, CLINICAL_SHARE = 0.3, 0.3  # of the further readings
TARGETS = ("sigma", "white_sigma", "log_correlation", "slope")


def example(sample: Sample) -> NDArray[np.float32]:
    """The signs of noise, and then the true values that they should give."""
    weights = np.broadcast_to(sample.weights, sample.sinogram.shape)[None, None]
    data, clean = sample.sinogram[None, None], sample.noise_free[None, None]
    noise, measured = data - clean, None
    if not weights.all():
        data, measured = filled(data, weights, np), measured_rays(data, weights, np)
    data, clean, noise = (one / abs(data).max() for one in (data, clean, noise))
    finest, _, signs = all_signs(data, np, measured)
    places, details = list(octaves(data, np, measured)), [one.detail for one in octaves(noise, np)]
    inside, in_object = places[0].inside, object_share(abs(data), np) * weights

    def size(values: NDArray[np.float32], mask: NDArray[np.float32]) -> float:
        return float(np.exp(mean_over(mask, log_magnitude(values, np), prior_count=1e-3)[0].item()))

    shadow = object_share(abs(clean), np)
    thick_share = min(2 * minimum_filter1d(shadow, THIN_CELLS).sum() / (shadow.sum() + 1e-3), 1)
    unmodelled = UNMODELLED_SHARE * thick_share**2 * size(next(octaves(clean, np)).detail, inside)
    floor = np.hypot(unmodelled, 2e-5)
    bands = [size(detail, place.inside) for detail, place in zip(details, places, strict=True)]
    total, *logs = np.log(np.hypot([size(noise, in_object), *bands], floor))
    line = fit_line(log_magnitude(np.hypot(details[0], floor / 4), np), places[0].level, inside, np)
    relative = np.array([total, (logs[1] + logs[2]) / 2]) - finest.item()
    slope = np.clip(line.slope.item(), -0.5, STEEPEST_SLOPE)
    return np.r_[signs.ravel(), relative, logs[2] - logs[0], slope].astype(np.float32)


def read_again(sample: Sample, rng: np.random.Generator) -> NDArray[np.float32]:
    kind = rng.random()
    if kind < SCINTILLATOR_SHARE:
        return measure_with_scintillator(sample.noise_free, rng)
    is_clinical = kind > 1 - CLINICAL_SHARE
    return measure(sample.noise_free, sample.scanner, is_clinical, rng, HAZARDS.halo_share)


def simulate(slices: Sequence[Slice], scans: int, seed: int) -> torch.Tensor:
    rows = []
    for index in trange(scans, mininterval=10):
        rng = np.random.default_rng([seed, index])
        sample = draw_sample(
            slices, Scanner.paper(), True, 0.6, rng, 0.8, flawed_share=0.55, hazards=HAZARDS
        )
        for _ in range(READINGS_PER_SCAN):
            rows.append(example(with_troubles(sample, TROUBLES, rng)))
            sample = sample._replace(sinogram=read_again(sample, rng))
    return torch.from_numpy(np.stack(rows))


def fit(examples: torch.Tensor, steps: int = 40000) -> list[torch.Tensor]:
    torch.manual_seed(0)
    signs, truth = examples[:, : -len(TARGETS)], examples[:, -len(TARGETS) :]
    layers = []
    for inputs, outputs in pairwise((signs.shape[1], *HIDDEN_WIDTHS, len(TARGETS))):
        layers += [torch.randn(inputs, outputs) / inputs**0.5, torch.zeros(outputs)]
    optimizer = torch.optim.AdamW([layer.requires_grad_() for layer in layers], weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, steps)
    for _ in range(steps):
        batch = torch.randint(len(signs), (256,))
        jittered = signs[batch] + 0.02 * torch.randn(256, signs.shape[1])
        optimizer.zero_grad()
        guess = regress(jittered, layers, torch)
        torch.nn.functional.huber_loss(guess, truth[batch], delta=0.2).backward()
        optimizer.step()
        schedule.step()
    return [layer.detach() for layer in layers]


def print_errors(examples: torch.Tensor, layers: Sequence[torch.Tensor]) -> None:
    """As factors, beside those of taking the finest details for white, constant noise.

    That of the slope is for the noise of the densest ray over that in air.
    """
    signs, truth = examples[:, : -len(TARGETS)], examples[:, -len(TARGETS) :]
    shares = torch.tensor([0.5, 0.95])
    for name, guess in (("finest details", truth * 0), ("fitted", regress(signs, layers, torch))):
        factors = (guess - truth).abs().quantile(shares, 0).exp().T
        for target, (median, high) in zip(TARGETS, factors, strict=True):
            print(f"{name}, {target}: median {median:.2f}, 95th percentile {high:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ihqsp.training.fit_noise", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of CT slices")
    parser.add_argument("validation", type=Path, help="a folder of other patients' slices")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.json")
    parser.add_argument("--scans", type=int, default=2500)
    args = parser.parse_args()
    torch.set_num_threads(1)
    slices, held_out = (
        list(chain(*load_patients(folder).values())) for folder in (args.data, args.validation)
    )
    layers = fit(simulate(slices, args.scans, seed=0))
    args.output.write_text(json.dumps([one.double().numpy().round(5).tolist() for one in layers]))
    print_errors(simulate(held_out, args.scans // 12, seed=1), layers)


if __name__ == "__main__":
    main()
