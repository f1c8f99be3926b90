"""Train IHQSp-Net on a folder of CT slices. Run it again after an interruption, and it resumes."""

import argparse
import sys
import zlib
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from ihqsp.engine.errors import InputError
from ihqsp.runtime.commands.console import notify, run_command
from ihqsp.runtime.methods import LEARNED_METHODS
from ihqsp.runtime.options import files_among
from ihqsp.training import require_extra

RECIPES = Path(__file__).parent / "recipes"


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m training.train", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="a folder of DICOM, NIfTI or .npz slices in Hounsfield units")
    add("-o", "--output", type=Path, default=Path("weights.safetensors"), metavar="FILE")
    add("--config", type=Path, metavar="FILE", help="default: recipe net, or fine-tune with --init")
    add("--scanner", type=Path, metavar="FILE", help="default: the paper's, with 90 views")
    add("--init", metavar="WEIGHTS", help="a learned method, or a weights file, to start from")
    add("--validation", type=Path, metavar="FOLDER", help="default: a share of the patients")
    add("--seed", type=int, help="in place of the config's")
    add("--threads", type=int, metavar="N")
    add("--device", choices=("cpu", "cuda"), default="cpu")
    return parser.parse_args(arguments)


def train(args: argparse.Namespace) -> int:
    require_extra()
    import torch

    from ihqsp.engine.atomic import check_distinct, check_writable
    from ihqsp.engine.native import thread_count
    from ihqsp.engine.scanner import Scanner
    from ihqsp.training.architecture import Architecture
    from ihqsp.training.config import LARGEST_SEED, load_config
    from ihqsp.training.model import IHQSpNet
    from ihqsp.training.slices import load_patients, split_patients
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
    check_distinct([args.output, checkpoint], files_among(init, args.config, args.scanner))
    if args.device == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device; use --device cpu")
    torch.set_num_threads(thread_count(args.threads))
    torch.set_flush_denormal(True)
    torch.manual_seed(config.seed)
    given = config.architecture.model_dump(exclude_unset=True) if config.architecture else {}
    if given.setdefault("cone", scanner.is_cone) != scanner.is_cone:
        raise InputError(f"cone in the config does not suit a {scanner.beam} beam; see --scanner")
    changes = Architecture(**given)
    model = with_changes(load_weights(Path(init)), changes) if init else IHQSpNet(changes)
    if config.architecture:  # so that the checkpoint and the weights record every field as used
        config = config.model_copy(update={"architecture": model.architecture})

    patients = load_patients(args.data, scanner.is_cone)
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

    checksum = zlib.crc32((config.model_dump_json() + scanner.model_dump_json()).encode())
    for values in (*slices, *(one.detach().numpy() for one in model.parameters())):
        checksum = zlib.crc32(values.tobytes(), checksum)
    if checkpoint.exists():
        notify(f"resuming from {checkpoint}")
    run = [*patients.values()], checkpoint, f"{checksum:08x}", args.device
    trainer = Trainer(model, config, scanner, *run)

    def validate(phase: int) -> None:
        score_db = trainer.validation_psnr_db([*held_out.values()])
        notify(f"validation after phase {phase}: {score_db:.2f} dB")

    trainer.run(validate)
    save_weights(args.output, model, {"config": config.model_dump()})
    checkpoint.unlink(missing_ok=True)
    flags = f"--weights {args.output}" + f" --scanner {args.scanner}" * scanner.is_cone
    print(f"wrote {args.output}; next: python -m export.build {flags}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    args = parse(arguments)
    return run_command(lambda: train(args))


if __name__ == "__main__":
    sys.exit(main())
