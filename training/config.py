"""The settings of a training run."""

import json
import tomllib
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ihqsp.engine.errors import InputError
from ihqsp.training.architecture import Architecture

LARGEST_SEED = 2**64 - 1  # that PyTorch takes


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Phase(_Strict):
    """`patches` trains the networks alone; `end-to-end` trains everything through the solves."""

    kind: Literal["patches", "end-to-end"]
    steps: int = Field(ge=1)
    learning_rate: float = Field(default=1e-3, gt=0, le=1)  # it warms up, holds, and falls to 0
    decay_share: float = Field(default=0.6, gt=0, le=1)  # of the steps, over which the rate falls
    small_share: float = Field(default=0, ge=0, le=1)  # of at most 288², with `vary_scanner`
    slab_slices: int = Field(default=10, ge=2, le=1024)  # of each scan, for a cone beam
    # A cone beam's other objects are drawn this many times as fine. With 1, they are made of whole
    # voxels, and the network learns to overshoot at sharper edges.
    solid_fineness: Literal[1, 2] = 2
    # end-to-end
    loss: Literal["psnr", "paper"] = "psnr"  # of the image, or L2 + SSIM of each û
    signal_weight: float = Field(default=0, ge=0, le=1000)  # further, of a planted signal's error
    schedule_learning_rate: float = Field(default=0.01, ge=0, le=1)  # for γ and τ
    # patches
    patches_per_step: int = Field(default=8, ge=1)
    patch_size: int = Field(default=96, ge=16, multiple_of=16)
    steps_per_scan: int = Field(default=30, ge=1)
    buffered_scans: int = Field(default=64, ge=1)


class Config(_Strict):
    format_version: Literal[1] = 1
    architecture: Architecture | None = None  # what it leaves out is that of --init, or net's
    phases: tuple[Phase, ...]  # with none, the weights of --init are only converted
    seed: int = Field(default=0, ge=0, le=LARGEST_SEED)  # for weights, split and scans
    vary_scanner: bool = False  # also train on other beams, sizes and view counts
    # Shares of all scans.
    shapes_share: float = Field(default=0.1, ge=0, le=1)  # of objects that are not patients
    signal_share: float = Field(default=0, ge=0, le=1)  # with planted, faint spots
    # These three need revision 4.
    metal_share: float = Field(default=0, ge=0, le=1)
    truncated_share: float = Field(default=0, ge=0, le=1)
    unmeasured_share: float = Field(default=0, ge=0, le=1)  # with other missing rays
    # Of the other objects. A cone beam uses only the first.
    thin_share: float = Field(default=0, ge=0, le=1)  # wires, beads and grains in air
    plain_share: float = Field(default=0, ge=0, le=1)  # a few uniform materials
    hazy_share: float = Field(default=0, ge=0, le=1)  # with faint, empty cavities
    # Of laboratory scans. A cone beam uses only the first, which is the share with scatter, and
    # with a moving axis. A third as many get wide rings, or a shell and a core.
    flawed_share: float = Field(default=0, ge=0, le=1)
    halo_share: float = Field(default=0, ge=0, le=1)  # with the coarse noise of a scintillator
    understated_share: float = Field(default=0, ge=0, le=1)  # noise told too low, by up to half
    validation_share: float = Field(default=0.1, gt=0, lt=1)  # of the patients
    validation_scans: int = Field(default=8, ge=1)
    checkpoint_every_s: float = Field(default=60, ge=0)


def load_config(path: Path) -> Config:
    try:
        text = path.read_text(encoding="utf-8-sig")
        fields = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
        return Config.model_validate(fields)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    except ValidationError as error:
        faults = [f"{'.'.join(map(str, one['loc']))}: {one['msg']}" for one in error.errors()]
        raise InputError(f"fix the config {path}: {'; '.join(faults)}") from None
    except ValueError as error:
        raise InputError(f"the config {path} is not valid TOML or JSON: {error}") from None
