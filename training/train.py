"""Train a network on a folder of CT slices. Run it again after an interruption, and it resumes."""

import argparse
import math
import sys
import zlib
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import notify, run_command
from ihqsp.runtime.methods import LEARNED_METHODS
from ihqsp.runtime.options import files_among
from ihqsp.training import require_extra

if TYPE_CHECKING:
    from ihqsp.training.trainer import Resources

RECIPES = Path(__file__).parent / "recipes"
GPU_BATCH = 8
MOST_DEFAULT_WORKERS = 15  # more would simulate scans faster than a GPU takes them


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m training.train", description=__doc__)
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("data", type=Path, nargs="?", help="a folder of DICOM, NIfTI or .npz slices in HU")
    source("--phantoms", action="store_true", help="in place of data, to try training out")
    add("-o", "--output", type=Path, default=Path("weights.safetensors"), metavar="FILE")
    add("--config", type=Path, metavar="FILE", help="default: recipe net, or fine-tune with --init")
    add("--scanner", type=Path, metavar="FILE", help="default: the paper's, with 90 views")
    add("--init", metavar="WEIGHTS", help="a learned method, weights or a model to start from")
    add("--network", type=Path, metavar="FILE.py", help="that defines a network of your own")
    add("--validation", type=Path, metavar="FOLDER", help="default: a share of the patients")
    add("--seed", type=int, help="in place of the config's")
    add("--threads", type=int, metavar="N")
    add("--device", choices=("cpu", "cuda"), default="cpu")
    add(
        "--batch",
        type=int,
        metavar="N",
        help=f"scans a step; default: --at-once, or {GPU_BATCH} on a GPU",
    )
    add("--at-once", type=int, default=1, metavar="N", help="scans of a batch that run together")
    add("--workers", type=int, metavar="N", help="processes that simulate; default: 0 on a CPU")
    add("--minutes", type=float, metavar="M", help="end by then, with the learning rate decayed")
    return parser.parse_args(arguments)


def chosen_resources(args: argparse.Namespace, is_cone: bool, cores: int) -> "Resources":
    from ihqsp.training.trainer import Resources

    counts = (
        ("--batch", args.batch, 1),
        ("--at-once", args.at_once, 1),
        ("--workers", args.workers, 0),
    )
    for flag, value, least in counts:
        if value is not None and not least <= value <= 1024:
            raise InputError(f"{flag} must be from {least} to 1024, got {value}")
    if args.minutes is not None and not 0 < args.minutes < math.inf:
        raise InputError(f"--minutes must be a finite number above 0, got {args.minutes}")
    on_gpu = args.device == "cuda"
    if on_gpu and args.at_once > 1:
        raise InputError("--at-once shares a CPU's cores; on a GPU, use --batch")
    batch = args.batch or (GPU_BATCH if on_gpu and not is_cone else args.at_once)
    if batch < args.at_once:
        raise InputError(f"--at-once {args.at_once} needs a --batch of at least that, got {batch}")
    spare_cores = min(cores - 1, MOST_DEFAULT_WORKERS) if on_gpu else 0
    workers = spare_cores if args.workers is None else args.workers
    return Resources(args.device, batch, workers, args.minutes and args.minutes * 60, args.at_once)


def train(args: argparse.Namespace) -> int:
    require_extra()
    import torch

    from ihqsp.engine.atomic import check_distinct, check_writable
    from ihqsp.engine.native import thread_count
    from ihqsp.engine.scanner import Scanner
    from ihqsp.training.architecture import Architecture
    from ihqsp.training.config import LARGEST_SEED, load_config
    from ihqsp.training.models import new_model
    from ihqsp.training.slices import load_patients, phantom_patients, split_patients
    from ihqsp.training.trainer import Trainer
    from ihqsp.training.weights import load_weights, save_weights, shipped_weights, with_changes

    config = load_config(args.config or RECIPES / ("fine-tune.toml" if args.init else "net.toml"))
    if not (config.phases or args.init):
        raise InputError("the config has no phases; add one, or give weights to convert as --init")
    if args.seed is not None:
        if not 0 <= args.seed <= LARGEST_SEED:
            raise InputError(f"--seed must be from 0 to {LARGEST_SEED}, got {args.seed}")
        config = config.model_copy(update={"seed": args.seed})
    scanner = Scanner.load(args.scanner) if args.scanner else Scanner.paper()
    check_writable(args.output)
    checkpoint = args.output.with_suffix(".checkpoint.safetensors")
    init = (
        shipped_weights(args.init, scanner.is_cone) if args.init in LEARNED_METHODS else args.init
    )
    check_distinct(
        [args.output, checkpoint], files_among(init, args.config, args.scanner, args.network)
    )
    cores = thread_count(None)
    resources = chosen_resources(args, scanner.is_cone, cores)
    if args.device == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device; use --device cpu")
    free_cores = max(1, cores - resources.workers)
    threads = free_cores if args.threads is None else thread_count(args.threads)
    torch.set_num_threads(max(1, threads // resources.at_once))
    torch.set_flush_denormal(True)
    torch.manual_seed(config.seed)
    given = config.architecture.model_dump(exclude_unset=True) if config.architecture else {}
    if given.setdefault("cone", scanner.is_cone) != scanner.is_cone:
        raise InputError(f"cone in the config does not suit a {scanner.beam} beam; see --scanner")
    if args.network:
        given["model"] = "own"
    changes = Architecture(**given)
    if init:
        model = with_changes(load_weights(Path(init), args.network), changes)
    else:
        model = new_model(changes, args.network)
    if model.architecture.revision < 4 and (
        config.metal_share or config.truncated_share or config.unmeasured_share
    ):
        raise InputError(
            "metal_share, truncated_share and unmeasured_share need weights for the rays; "
            "set revision = 4 under [architecture]"
        )
    if config.architecture:  # so that the checkpoint and the weights record every field as used
        config = config.model_copy(update={"architecture": model.architecture})

    patients = phantom_patients() if args.phantoms else load_patients(args.data, scanner.is_cone)
    if args.validation:
        held_out = load_patients(args.validation, scanner.is_cone)
        if both := patients.keys() & held_out.keys():
            raise InputError(f"{min(both)} is in both the data and --validation; remove one")
    else:
        patients, held_out = split_patients(patients, config.validation_share, config.seed)
    slices, validation = (list(chain(*group.values())) for group in (patients, held_out))
    notify(
        f"training on {len(slices)} slices of {len(patients)} patients; "
        f"validating on {len(validation)} of {len(held_out)}"
    )

    # Without the defaults, so that a new key leaves earlier checkpoints usable.
    settings = (one.model_dump_json(exclude_defaults=True) for one in (config, scanner))
    checksum = zlib.crc32("".join(settings).encode())
    for values in (*slices, *(one.detach().numpy() for one in model.parameters())):
        checksum = zlib.crc32(values.tobytes(), checksum)
    if checkpoint.exists():
        notify(f"resuming from {checkpoint}")
    identity = f"{checksum:08x}" + f" x {resources.batch}" * (resources.batch > 1)
    trainer = Trainer(model, config, scanner, [*patients.values()], checkpoint, identity, resources)

    def validate(phase: int, took_s: float) -> None:
        steps = f"{trainer.steps_taken[-1]} of {config.phases[phase - 1].steps} steps"
        notify(f"phase {phase} took {steps} in {took_s:.1f} s, with a batch of {resources.batch}")
        score_db = trainer.validation_psnr_db([*held_out.values()])
        notify(f"validation after phase {phase}: {score_db:.2f} dB")

    try:
        trainer.run(validate)
    except torch.cuda.OutOfMemoryError:
        raise InputError("the GPU is out of memory; lower --batch, or use smaller scans") from None
    taken = {"batch": resources.batch, "steps_taken": trainer.steps_taken}
    save_weights(args.output, model, {"config": config.model_dump(), **taken})
    checkpoint.unlink(missing_ok=True)
    flags = f"--weights {args.output}" + f" --scanner {args.scanner}" * scanner.is_cone
    flags += f" --network {args.network}" * bool(args.network)
    print(f"wrote {args.output}; next: python -m export.build {flags}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    args = parse(arguments)
    return run_command(lambda: train(args))


if __name__ == "__main__":
    sys.exit(main())
