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
    learning_rate: float = Field(default=1e-3, gt=0, le=1)
    decay_share: float = Field(default=0.6, gt=0, le=1)  # of the steps, over which the rate falls
    small_share: float = Field(default=0, ge=0, le=1)  # of scans, with `vary_scanner`
    slab_slices: int = Field(default=10, ge=2, le=1024)  # of each scan, for a cone beam
    # end-to-end
    loss: Literal["psnr", "paper"] = "psnr"
    signal_weight: float = Field(default=0, ge=0, le=1000)  # further, of a planted signal's error
    schedule_learning_rate: float = Field(default=0.01, ge=0, le=1)
    # patches
    patches_per_step: int = Field(default=8, ge=1)
    patch_size: int = Field(default=96, ge=16, multiple_of=16)
    steps_per_scan: int = Field(default=30, ge=1)
    buffered_scans: int = Field(default=64, ge=1)


class Config(_Strict):
    format_version: Literal[1] = 1
    architecture: Architecture | None = None  # what it leaves out is that of --init, or net's
    phases: tuple[Phase, ...]  # with none, the weights of --init are only converted
    seed: int = Field(default=0, ge=0, le=LARGEST_SEED)
    vary_scanner: bool = False  # also train on other beams, sizes and view counts
    shapes_share: float = Field(default=0.1, ge=0, le=1)
    flawed_share: float = Field(default=0, ge=0, le=1)  # of laboratory scans, for each flaw
    plain_share: float = Field(default=0, ge=0, le=1)  # of objects that are not patients
    hazy_share: float = Field(default=0, ge=0, le=1)  # of the same
    halo_share: float = Field(default=0, ge=0, le=1)  # of laboratory scans
    understated_share: float = Field(default=0, ge=0, le=1)  # of those, if not of a patient
    thin_share: float = Field(default=0, ge=0, le=1)  # of objects that are not patients
    signal_share: float = Field(default=0, ge=0, le=1)  # of scans, and so are the next three
    metal_share: float = Field(default=0, ge=0, le=1)
    truncated_share: float = Field(default=0, ge=0, le=1)
    unmeasured_share: float = Field(default=0, ge=0, le=1)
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
